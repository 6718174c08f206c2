"""The generalized imbalance condition of section 3.1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fluidmatch.model.market import Market
from fluidmatch.support.arrays import TIE, Array

MAX_SUBSETS = 1 << 18


@dataclass(frozen=True)
class Imbalance:
    """`holds` is None if the search was too large to finish. Otherwise, if the condition fails,
    the masses of `workers` sum to the capacities of `jobs`."""

    holds: bool | None
    workers: tuple[str, ...] = ()
    jobs: tuple[str, ...] = ()


def generalized_imbalance(market: Market) -> Imbalance:
    """Look for worker types whose total mass equals the total capacity of some job types."""
    if (market.mass == 0).any():
        return Imbalance(False, (market.workers[int(market.mass.argmin())],))
    usable = np.flatnonzero(market.capacity <= market.total_mass * (1 + TIE))
    masses, workers, all_workers = _subset_sums(market.prior)
    capacities, jobs, all_jobs = _subset_sums(market.capacity[usable] / market.total_mass)
    above = np.searchsorted(capacities, masses * (1 - TIE)).clip(max=len(capacities) - 1)
    equal = np.flatnonzero((np.abs(capacities[above] - masses) <= TIE * masses) & (masses > 0))
    if not equal.size:
        return Imbalance(True if all_workers and all_jobs else None)
    first = equal[0]
    return Imbalance(
        False,
        tuple(name for k, name in enumerate(market.workers) if workers[first] >> k & 1),
        tuple(market.jobs[j] for k, j in enumerate(usable) if jobs[above[first]] >> k & 1),
    )


def _subset_sums(values: Array) -> tuple[Array, Array, bool]:
    """The distinct sums up to 1 in order, a bit mask for each, and whether that is all of them."""
    sums, masks = np.zeros(1), np.zeros(1, dtype=object)
    for k, value in enumerate(values):
        if len(sums) > MAX_SUBSETS:
            return sums, masks, False
        fits = sums + value <= 1 + TIE
        sums = np.concatenate([sums, sums[fits] + value])
        masks = np.concatenate([masks, masks[fits] + (1 << k)])
        order = np.argsort(sums, kind="stable")
        distinct = order[np.diff(sums[order], prepend=-1.0) > 1e-14 * sums[order]]
        sums = sums[distinct]
        masks = masks[distinct]
    return sums, masks, True
