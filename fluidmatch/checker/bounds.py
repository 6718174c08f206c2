"""An upper bound on Σ slope(i, j) x(i, j) over X^N, in floating point.

It is the maximum itself where the lattice of counts is small enough. Otherwise the platform is
told each worker's type after the first h periods, which can only help it: an information
relaxation. That bound is valid, and most often weaker than an engine's.
"""

from __future__ import annotations

from math import comb

import numpy as np

from fluidmatch.checker.lattice import Lattice, state_count
from fluidmatch.checker.lives import TAIL, count_chances, known_from, quits_of
from fluidmatch.model.groups import groups_of
from fluidmatch.model.lifetime import Lifetime
from fluidmatch.model.market import Market
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import largest_that_fits

MAX_WORK, HEAD_WORK = 5e8, 60
"""A pass takes about ten seconds at this many states times types and counts. Listing one count of
one head costs so much more."""

RELAXED_SHARE = 0.05
"""A bound that will be weaker anyway gets this share of that work."""

MAX_HORIZON = 900
"""Up to 2^h histories share a state, so past this the likelihoods that underflow could matter."""


def linear_bound(
    market: Market, life: Lifetime, slope: Array, usable: Array | None = None
) -> tuple[float, int | None]:
    """The bound, and the least h for which it holds, or None if it is the maximum.

    X^N is the product of the groups' polytopes, so their bounds add up. Only the jobs that are
    `usable` count, if that is given.
    """
    total = 0.0
    horizons = []
    for group in groups_of(market):
        jobs = group.jobs if usable is None else group.jobs[usable[group.jobs]]
        chances = market.chances[np.ix_(group.types, jobs)]
        bound, horizon = _group_bound(
            chances, life, slope[np.ix_(group.types, np.append(jobs, -1))]
        )
        total += bound
        horizons += [] if horizon is None else [horizon]
    return total, min(horizons, default=None)


def _group_bound(chances: Array, life: Lifetime, slope: Array) -> tuple[float, int | None]:
    types, jobs, outcomes = chances.shape
    quit = quits_of(life, outcomes)
    keep = np.column_stack([1 - chances @ quit, np.ones(types)])
    if jobs == 0:
        return float(slope.sum()), None
    by_count = count_chances(chances, None if life.is_papers else quit)
    width = by_count.shape[1]
    horizon = ages = life.horizon(TAIL)
    if ages > MAX_HORIZON or _work(types, width, ages) > MAX_WORK:
        allowed = RELAXED_SHARE * MAX_WORK
        horizon = largest_that_fits(
            lambda h: _work(types, width, h) <= allowed, min(ages, MAX_HORIZON)
        )
    known = known_from(horizon, life, keep, slope)
    if horizon == 0:
        return float(known.sum()) / life.mean, 0
    lattice = Lattice(by_count, 1, horizon, outcomes)
    if life.is_papers:
        over_idling = (slope[:, :-1] - slope[:, -1:]).repeat(outcomes, axis=1)

        def stop(age: int) -> Array:
            return (lattice.likelihood(age) * (lattice.counts(age) @ over_idling.T)).sum(axis=1)

        total = lattice.best(stop)[0] + horizon * slope[:, -1].sum() + known.sum()
    else:
        there = life.survival(horizon)
        last = lattice.likelihood(horizon) @ known
        total = lattice.best_by_period(
            lambda t: there[t] * (lattice.likelihood(t) @ slope).T, last
        )[0]
    return float(total) / life.mean, None if horizon == ages else horizon


def _work(types: int, counts: int, horizon: int) -> int:
    heads = comb(horizon + counts - 1, horizon)
    return state_count(counts, horizon) * (types + counts) + HEAD_WORK * heads * counts


def out_of_reach(horizon: int | None) -> str:
    """Why a result's own bound was not confirmed."""
    if not horizon:
        return "The lattice is too large for the checker, so its own bound is that for known types."
    return (
        f"The lattice is too large for the checker past N = {horizon}, so its own bound supposes "
        "that types are revealed after that many periods."
    )
