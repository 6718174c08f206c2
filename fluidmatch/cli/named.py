"""The fluid policies by name."""

from __future__ import annotations

from collections.abc import Callable

from fluidmatch.dynamics.policy import Policy
from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import Market
from fluidmatch.optimal.solve import solve
from fluidmatch.policies.deem import Deem
from fluidmatch.policies.fixed_prices import Greedy, Thompson, Ucb
from fluidmatch.policies.learn_then_exploit import LearnThenExploit

FLUID_POLICIES: dict[str, Callable[[Market, Life], Policy]] = {
    "optimal": lambda market, lifetime: solve(market, lifetime).policy,
    "deem": Deem,
    "learn-then-exploit": LearnThenExploit,
    "greedy": lambda market, _: Greedy(market),
    "thompson": lambda market, _: Thompson(market),
    "ucb": lambda market, _: Ucb(market),
}
