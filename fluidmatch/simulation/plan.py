"""The planned policy's table: what each job is worth to the fluid optimum, learning included."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fluidmatch.market import Market
from fluidmatch.optimal.grid.beliefs import BeliefGrid
from fluidmatch.optimal.grid.model import GridModel, distinct_types
from fluidmatch.optimal.grid.refiner import check_grid, most_nodes
from fluidmatch.optimal.solution import Solution
from fluidmatch.optimal.solve import choose_method, solve
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team

LONGEST_BY_AGE = 2_000
"""Longer lives get one stationary table, since nearly all learning ends long before they do."""


@dataclass(frozen=True, eq=False)
class Plan:
    """`worths[e, node, j]` is job j's worth over idling, times the node's total weight, from age
    `ages[e]` on. `prices` are p^N."""

    grid: BeliefGrid
    ages: Array
    worths: Array
    prices: Array


@lru_cache(maxsize=4)
def make_plan(market: Market, lifetime: int) -> Plan:
    """Solve the fluid problem, accurately enough for its prices, and tabulate it."""
    check_grid(market, lifetime)
    method = choose_method(market, lifetime, states=2e7)
    return plan_from(solve(market, lifetime, method, tolerance=0.02, effort=0.05))


def plan_from(solution: Solution) -> Plan:
    """One pass over a belief grid at the solution's prices."""
    market, lifetime, prices = solution.market, solution.lifetime, solution.prices
    youth = lifetime if lifetime <= LONGEST_BY_AGE else 0
    left = np.geomspace(1, max(youth, 1), 60).round() if youth > 60 else np.arange(youth) + 1
    ages = {0, *(max(youth - int(periods), 0) for periods in left)}
    rows = distinct_types(market)[0]
    nodes = min(
        100 * 8.0 ** (len(rows) - 1),
        8e6 / (len(ages) * len(market.jobs)),
        most_nodes(market, len(rows)) / 8,
    )
    with Team() as team:
        model = GridModel(market, BeliefGrid.covering(len(rows), lifetime, nodes), team, 5e9)
        snapshots = model.backward(prices, lifetime, youth, 1e-3, ages).snapshots
    payoff = model.weights @ market.payoff[rows]
    worths = np.empty((len(ages), *payoff.shape), dtype=np.float32)
    for epoch, age in enumerate(sorted(ages)):
        later = snapshots[age][1]
        after = np.einsum("njc,njc->nj", model.shares, later[model.corners])
        worths[epoch] = payoff + (later[:, None] - after)
    return Plan(model.grid, np.array(sorted(ages)), worths, prices.copy())
