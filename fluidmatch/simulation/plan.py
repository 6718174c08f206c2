"""The planned policy's plan: what each job is worth to the fluid optimum."""

from __future__ import annotations

from functools import lru_cache

from fluidmatch.market import Market
from fluidmatch.optimal.solve import GRID, checked, choose_method, solve
from fluidmatch.optimal.worths import Worths, worths_of


@lru_cache(maxsize=4)
def make_plan(market: Market, lifetime: int) -> Worths:
    """Solve the fluid problem, accurately enough for its prices, and tabulate it."""
    checked(GRID, market, lifetime)
    method = choose_method(market, lifetime, states=2e7)
    return worths_of(solve(market, lifetime, method, tolerance=0.02, effort=0.05))
