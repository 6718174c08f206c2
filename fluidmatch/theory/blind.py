"""The best that a platform can do if it ignores outcomes, and so learns nothing."""

from __future__ import annotations

import numpy as np

from fluidmatch.model.groups import group_numbers
from fluidmatch.model.lifetime import Life, as_lifetime, has_quits
from fluidmatch.model.market import Market, keep_chances, supply
from fluidmatch.support.arrays import Array
from fluidmatch.theory.linear import GrowingLp, SparseColumns


def shares_ignoring_outcomes(market: Market, lifetime: Life) -> Array:
    """`[group, action]`: the share of each group who keep an action for life, in the best such
    mixture. Without quits no policy that ignores outcomes does better."""
    payoffs, demands = lifelong_totals(market, lifetime)
    if len(payoffs) == 1:
        return _greedily(payoffs[0], demands[0], supply(market))[None]
    groups, jobs = np.nonzero((payoffs > 0)[:, :-1] & (market.capacity > 0))
    given = np.zeros(payoffs.shape)
    if len(groups):
        limits = np.append(supply(market), np.ones(len(payoffs)))
        uses = np.eye(len(market.jobs))[jobs] * demands[groups, jobs, None]
        lp = GrowingLp(np.full(len(limits), -np.inf), limits)
        columns = SparseColumns.of(np.hstack([uses, np.eye(len(payoffs))[groups]]))
        lp.add(payoffs[groups, jobs] / payoffs.max(), columns)
        given[groups, jobs] = lp.solve_precisely()[0]
    given[:, -1] = np.maximum(1 - given.sum(axis=1), 0.0)
    return given


def _greedily(payoffs: Array, demands: Array, room: Array) -> Array:
    """With one group, the LP's answer is to fill first the jobs that suit a random worker best."""
    given = np.zeros(len(payoffs))
    left = 1.0
    for job in np.argsort(-payoffs[:-1], kind="stable"):
        given[job] = min(room[job] / demands[job], left) * (payoffs[job] >= 0)
        left -= given[job]
    given[-1] = left
    return given


def value_ignoring_outcomes(market: Market, lifetime: Life = 1) -> float:
    """The payoff rate of the best policy that ignores outcomes."""
    payoffs, _ = lifelong_totals(market, lifetime)
    return market.total_mass * float((payoffs * shares_ignoring_outcomes(market, lifetime)).sum())


def lifelong_totals(market: Market, lifetime: Life) -> tuple[Array, Array]:
    """`[group, action]`: what it earns and uses per unit of all the mass, if kept for life."""
    there = lifelong_shares(market, lifetime)
    numbers = group_numbers(market)
    members = (np.arange(numbers.max() + 1)[:, None] == numbers) * market.prior
    return members @ (there * market.adjusted_payoff()), members @ there


def lifelong_shares(market: Market, lifetime: Life) -> Array:
    """`[type, action]`: the share of a mean life that she lasts, if she keeps that action."""
    if not has_quits(lifetime):
        return np.ones((len(market.workers), len(market.actions)))
    life = as_lifetime(lifetime)
    return np.asarray(life.periods(keep_chances(market.chances, life), 1)[0] / life.mean)
