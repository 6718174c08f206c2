"""The optimal prices of a balanced market, which are a range, and those at which C is greatest."""

from __future__ import annotations

import numpy as np

from fluidmatch.model.market import closed_jobs
from fluidmatch.support.arrays import TIE, Array
from fluidmatch.theory.known_types import KnownTypes, payoff_gaps, price_differences
from fluidmatch.theory.linear import SolverFailedError, solve_lp

LARGEST_GAP = 1e10
"""No optimum learns on a job that loses so many stakes, and HiGHS needs larger losses cut."""


def central_prices(known: KnownTypes) -> Array | None:
    """Optimal prices inside their range, where each type has as few best jobs as she can.

    They are the mean of some corners, among which each difference of two prices is at its greatest
    and at its least. A job that never comes keeps its price in p*. None if p* is unique.
    """
    is_open = np.append(~closed_jobs(known.market), True)
    most = price_differences(known)[np.ix_(is_open, is_open)]
    if (most + most.T <= TIE * known.unit).all():
        return None
    prices = known.prices.copy()
    prices[is_open[:-1]] = np.maximum((most[:-1] - most[-1]).mean(axis=1), 0.0)
    return prices


def dearest_prices(known: KnownTypes, kl: Array, costly: Array) -> Array:
    """The optimal prices at which it costs most to tell the `costly` pairs apart.

    By duality C(i) is the most that weights y on her pairs can sum to, if at each job the sum of
    y × KL is within her gap. The gaps are linear in the prices, so one LP finds both.
    """
    import cvxpy as cp

    market = known.market
    rise = cp.Variable(len(market.actions))  # Over p*, in units
    owners, others = costly.nonzero()
    sizes = kl[owners, others].max(axis=1)
    weights = cp.Variable(len(owners), nonneg=True)
    gaps = np.minimum(payoff_gaps(market, known.prices) / known.unit, LARGEST_GAP)
    prices = np.append(known.prices, 0.0) / known.unit
    limits = [rise + prices >= 0, rise[np.flatnonzero(~np.append(known.full, False))] == 0]
    for i in np.flatnonzero(market.mass):
        sent = known.routing[i] > TIE
        gap = gaps[i] + rise - rise[int(sent.argmax())]
        limits += [gap >= 0, gap[np.flatnonzero(sent)] == 0]
        if len(own := np.flatnonzero(owners == i)):
            limits.append((kl[i, others[own]].T / sizes[own]) @ weights[own] <= gap[:-1])
    worth = market.prior[owners] / sizes
    if not solve_lp(cp.Problem(cp.Maximize(worth / worth.max() @ weights), limits)):
        raise SolverFailedError("HiGHS found no optimal prices.")
    return np.maximum(known.prices + known.unit * rise.value[:-1], 0.0)
