"""The best that a platform can do if it ignores outcomes, and so learns nothing."""

from __future__ import annotations

import numpy as np

from fluidmatch.lifetime import Life, as_lifetime, has_quits
from fluidmatch.market import Market, keep_chances, supply
from fluidmatch.support.arrays import Array


def shares_ignoring_outcomes(market: Market, lifetime: Life) -> Array:
    """The share of workers who keep each action for life, in the best such mixture.

    Without quits no policy that ignores outcomes does better, and the jobs that suit a random
    worker best fill first.
    """
    room = supply(market)
    payoffs, demands = _lifelong_totals(market, lifetime)
    given = np.zeros(len(market.actions))
    left = 1.0
    for job in np.argsort(-payoffs[:-1], kind="stable"):
        given[job] = min(room[job] / demands[job], left) * (payoffs[job] >= 0)
        left -= given[job]
    given[-1] = left
    return given


def value_ignoring_outcomes(market: Market, lifetime: Life = 1) -> float:
    """That policy's payoff rate."""
    payoffs, _ = _lifelong_totals(market, lifetime)
    return market.total_mass * float(payoffs @ shares_ignoring_outcomes(market, lifetime))


def _lifelong_totals(market: Market, lifetime: Life) -> tuple[Array, Array]:
    """What each action earns and uses per unit of mass, if it is kept for life."""
    if not has_quits(lifetime):
        return market.prior @ market.adjusted_payoff(), np.ones(len(market.actions))
    life = as_lifetime(lifetime)
    there = life.periods(keep_chances(market.chances, life), 1)[0] / life.mean
    return market.prior @ (there * market.adjusted_payoff()), market.prior @ there
