"""Optimal policies, regret curves and simulations for "Matching while Learning".

Notation, after Johari, Kamble and Kanoria: `payoff` is A, `mass` is ρ, `capacity` is μ and
`lifetime` is N. A routing matrix has a row per worker type and a column per job type, idle last.

Names load on first use, so that importing the package and `--help` are quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from fluidmatch.dynamics.evaluate import evaluate
    from fluidmatch.dynamics.policy import CountPolicy
    from fluidmatch.dynamics.tree import steady_state, transient
    from fluidmatch.experiments.curve import regret_curve
    from fluidmatch.experiments.sweep import sweep
    from fluidmatch.experiments.trial import Scenario, random_markets
    from fluidmatch.files.logs import read_log
    from fluidmatch.files.markets import load_market, save_market
    from fluidmatch.files.policies import load_policy, save_policy
    from fluidmatch.fitting.fit import fit
    from fluidmatch.market import Market
    from fluidmatch.optimal.solve import lagrangian_bound, lagrangian_value, solve
    from fluidmatch.optimal.tree.polytope import RoutingPolytope
    from fluidmatch.policies.deem import Deem
    from fluidmatch.policies.fixed_prices import Greedy, Thompson, Ucb
    from fluidmatch.policies.learn_then_exploit import LearnThenExploit
    from fluidmatch.simulation.matcher import Matcher
    from fluidmatch.simulation.queue_policy import QueuePolicy
    from fluidmatch.simulation.simulate import simulate
    from fluidmatch.support.errors import InputError, TooLargeError
    from fluidmatch.theory.analysis import analyze
    from fluidmatch.theory.goals import learning_goals
    from fluidmatch.theory.known_types import solve_known_types
    from fluidmatch.theory.paths import routing_graph

_HOMES = {
    "support.errors": "InputError TooLargeError",
    "market": "Market",
    "theory.known_types": "solve_known_types",
    "theory.goals": "learning_goals",
    "theory.analysis": "analyze",
    "theory.paths": "routing_graph",
    "dynamics.policy": "CountPolicy",
    "dynamics.tree": "steady_state transient",
    "dynamics.evaluate": "evaluate",
    "optimal.tree.polytope": "RoutingPolytope",
    "optimal.solve": "lagrangian_bound lagrangian_value solve",
    "policies.deem": "Deem",
    "policies.learn_then_exploit": "LearnThenExploit",
    "policies.fixed_prices": "Greedy Thompson Ucb",
    "simulation.queue_policy": "QueuePolicy",
    "simulation.simulate": "simulate",
    "simulation.matcher": "Matcher",
    "files.markets": "load_market save_market",
    "files.policies": "load_policy save_policy",
    "files.logs": "read_log",
    "fitting.fit": "fit",
    "experiments.curve": "regret_curve",
    "experiments.trial": "Scenario random_markets",
    "experiments.sweep": "sweep",
}
__all__ = [
    "CountPolicy",
    "Deem",
    "Greedy",
    "InputError",
    "LearnThenExploit",
    "Market",
    "Matcher",
    "QueuePolicy",
    "RoutingPolytope",
    "Scenario",
    "Thompson",
    "TooLargeError",
    "Ucb",
    "analyze",
    "evaluate",
    "fit",
    "lagrangian_bound",
    "lagrangian_value",
    "learning_goals",
    "load_market",
    "load_policy",
    "random_markets",
    "read_log",
    "regret_curve",
    "routing_graph",
    "save_market",
    "save_policy",
    "simulate",
    "solve",
    "solve_known_types",
    "steady_state",
    "sweep",
    "transient",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"fluidmatch.{module}"), name)
    if name == "figures":
        return import_module("fluidmatch.figures")
    raise AttributeError(f"module 'fluidmatch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
