"""A least share of each job's demand that must be served, by an active set.

A job that the optimum would leave short is pinned: its capacity is cut to its floor, and a bonus
makes sure that it fills. So the usual solver serves. A pinned job's true price is the solver's
less the bonus. That is under 0, and weak duality then bounds the problem with the floors.

`maximize` could take the floors as constraints. But it gives no `Solution`, and with a dozen jobs
or more it is slower, or finds a poorer policy for the same effort.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import Market, widest_pay_gap
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.results import Solution
from fluidmatch.support.arrays import Array, frozen
from fluidmatch.theory.blind import lifelong_totals, shares_ignoring_outcomes

T = TypeVar("T")

BONUS = 3.0
"""In units of the widest gap in pay. A match at another job earns at most one such gap more, and
the rest is for what it would have taught."""

SHORT = 1e-3
"""A job may miss its floor by this share, which a bracket's policy can."""


def solved_with_floors(
    market: Market,
    life: Life,
    share: float,
    solve: Callable[[Market, Budget], Solution],
    budget: Budget,
) -> Solution:
    """The solution in the market itself. Its `prices` are under 0 where a floor binds."""
    if not share:
        return solve(market, budget)

    def solved(own: Market) -> tuple[Solution, Array]:
        best = solve(own, budget.part(seconds=0.4))
        return best, own.demand(best.routing)

    best, pinned = _pinning(market, share, solved)
    bonus = market.job_costs - pinned.job_costs
    net = best.prices - bonus
    rents = np.where(net > 0, net, 0.0) @ np.where(net > 0, market.capacity, 0.0)
    rents += np.minimum(net, 0.0) @ floors(market, share)
    paid = best.prices @ np.where(best.prices > 0, pinned.capacity, 0.0)
    value = market.value(best.routing)
    bound = float(np.clip(best.upper_bound - paid + rents, value, None))
    closed = bound - value <= best.allowed_gap + best.upper_bound - best.value
    prices = getattr(best.policy, "prices", best.prices) - bonus
    found = replace(best, market=market, value=value, upper_bound=bound, prices=frozen(prices))
    return replace(found, converged=best.converged and closed, free_directions=None)


def blind_shares(market: Market, life: Life, share: float) -> Array:
    """`[group, action]`, for the best policy that ignores outcomes and meets the floors."""

    def solved(own: Market) -> tuple[Array, Array]:
        given = shares_ignoring_outcomes(own, life)
        return given, own.total_mass * (lifelong_totals(own, life)[1] * given).sum(axis=0)[:-1]

    return _pinning(market, share, solved)[0]


def floors(market: Market, share: float) -> Array:
    """The least use of each job. One with no limit has no floor."""
    return share * np.where(np.isfinite(market.capacity), market.capacity, 0.0)


def most_served(market: Market, life: Life) -> float:
    """The greatest share that workers who each keep one job for life could serve of every job."""
    periods = lifelong_totals(market, life)[1].sum(axis=0)[:-1]
    return float(market.total_mass / max((floors(market, 1.0) / periods).sum(), market.total_mass))


def _pinning(
    market: Market, share: float, solved: Callable[[Market], tuple[T, Array]]
) -> tuple[T, Market]:
    """Pin the jobs that fall short, until no more do. `solved` gives an answer and its demand."""
    least = floors(market, share)
    bonus = BONUS * widest_pay_gap(market)
    own, pinned = market, np.zeros(len(least), bool)
    while True:
        answer, demand = solved(own)
        short = ~pinned & (demand < (1 - SHORT) * least)
        if not short.any():
            return answer, own
        pinned |= short
        capacity = np.where(pinned, least, market.capacity)
        own = market.replaced(capacity=capacity, job_costs=market.job_costs - bonus * pinned)
