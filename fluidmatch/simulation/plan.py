"""The planned policy's plan: the action values of the fluid optimum."""

from __future__ import annotations

import math
from functools import lru_cache

from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import Market
from fluidmatch.optimal.action_values import ActionValues, has_grid_values
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.engines import choose_engines
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.solve import run_engines

STATES, TOLERANCE, EFFORT = 2e7, 0.02, 0.05
"""A plan needs only the prices, so it takes the lattice up to this cost, and then a rough grid."""


@lru_cache(maxsize=4)
def make_plan(market: Market, lifetime: Life, deadline: float = math.inf) -> ActionValues:
    """Solve the fluid problem, accurately enough for its prices, and tabulate it."""
    problem = Problem.of(market, lifetime)
    if not has_grid_values(problem):
        return ActionValues.by_points(market, lifetime, deadline)
    engine = choose_engines(problem, states=STATES)[0]
    return ActionValues.of(
        run_engines([engine], market, lifetime, TOLERANCE, Budget(EFFORT, deadline))
    )
