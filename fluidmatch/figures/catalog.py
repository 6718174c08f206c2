"""The standard figures, each computed afresh."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

from fluidmatch.experiments.curve import regret_curve
from fluidmatch.experiments.sweep import Sweep, sweep
from fluidmatch.experiments.trial import Scenario
from fluidmatch.figures.canvas import DataFigure
from fluidmatch.figures.curves import plot_prices, plot_regret, plot_theorem
from fluidmatch.figures.geometry import plot_polytope, plot_routing_graph
from fluidmatch.figures.policies import plot_policy_map, plot_policy_tree
from fluidmatch.figures.simulations import plot_queues, plot_sweep, plot_table
from fluidmatch.market import example
from fluidmatch.optimal.solve import solve
from fluidmatch.simulation.simulate import simulate

SHORT = (1, 2, 3, 5, 10, 20, 30, 100, 300)
SCENARIOS = (
    Scenario(),
    Scenario(buffer=1000),
    Scenario(may_idle=False),
    Scenario(literal=True, periods=300),  # It has 30 times the workers, so fewer periods do.
)


def _regret() -> DataFigure:
    names = "expert-novice", "difficult-pair"
    return plot_regret({name: regret_curve(example(name), (*SHORT, 1000), 1e-3) for name in names})


def _theorem() -> DataFigure:
    longest = {"expert-novice": 9, "difficult-pair": 9, "priced": 6}
    return plot_theorem(
        {
            name: regret_curve(
                example(name),
                (*SHORT, *(10**k for k in range(3, decades + 1))),
                tolerance=0.04 if name == "priced" else 1e-3,
            )
            for name, decades in longest.items()
        }
    )


def _prices() -> DataFigure:
    lifetimes = (*SHORT, 1000)
    return plot_prices(
        {
            name: regret_curve(example(name), lifetimes, tolerance=0.05, effort=0.02)
            for name in ("expert-novice", "chain", "scarce")
        }
    )


def _policy_tree() -> DataFigure:
    best = solve(example("difficult-pair"), 4)
    return plot_policy_tree(best.market, best.policy, best.lifetime)


@cache
def _section_7() -> Sweep:
    result = sweep(350, scenarios=SCENARIOS)
    if result.failures:
        raise RuntimeError(f"Some markets failed: {result.failures}")
    return result


QUICK: dict[str, Callable[[], DataFigure]] = {
    "regret": _regret,
    "theorem": _theorem,
    "prices": _prices,
    "policy-tree": _policy_tree,
    "policy-map": lambda: plot_policy_map(solve(example("difficult-pair"), 30)),
    "polytope": lambda: plot_polytope(example("expert-novice"), (1, 2, 3, 5, 10, 30)),
    "routing-graph": lambda: plot_routing_graph(example("chain")),
    "queues": lambda: plot_queues(simulate(example("chain"), "greedy", 30, periods=400)),
}
SLOW: dict[str, Callable[[], DataFigure]] = {
    "table-1": lambda: plot_table(_section_7()),
    "fig-3": lambda: plot_sweep(_section_7()),
}
