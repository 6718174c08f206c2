"""Success rates that move with the calendar, and the gain that those alone would seem to give.

Workers who are all alike, but who came before and after a change, look like two types. No policy
can collect a gain on those, since only one of them is ever there at a time.
"""

from __future__ import annotations

import numpy as np

from fluidmatch.assessment.gains import Terms
from fluidmatch.model.market import Market
from fluidmatch.optimal.budget import Budget
from fluidmatch.records.fitting.result import Fit
from fluidmatch.support.arrays import Array

ERAS = 8
"""The calendar is cut into so many parts with equally many matches. One change then spoils at most
an eighth of the log, and each part still has enough matches to show its rates."""


def eras_of(times: Array) -> Array:
    """Each match's part of the calendar."""
    return np.searchsorted(np.quantile(times, np.arange(1, ERAS) / ERAS), times)


def drift_in(eras: Array, jobs: Array, surprises: Array) -> float:
    """How far the surprises differ between eras: for each job, and for all jobs together.

    Each is a chi-square over the root of its size. A cube root makes that nearly normal (Wilson and
    Hilferty), so that the twins' spread can judge it.
    """
    total = 0.0
    for own in (jobs, 0 * jobs):
        cells, size = own * ERAS + eras, (own.max() + 1) * ERAS
        sums, counts = (np.bincount(cells, w, size).reshape(-1, ERAS) for w in (surprises, None))
        expected = counts * (sums.sum(axis=1) / counts.sum(axis=1).clip(min=1))[:, None]
        total += ((sums - expected) ** 2 / counts.clip(min=1)).sum() / np.sqrt((counts > 0).sum())
    return float(np.cbrt(total))


def gain_of_drift(fitted: Fit, terms: Terms, budget: Budget) -> float:
    """The gain in a market whose types are the eras, each with everyone's outcomes in it."""
    market, timeline = fitted.market, fitted.log.timeline
    assert timeline is not None and timeline.times is not None and timeline.jobs is not None
    counts = np.zeros((ERAS, *market.chances.shape[1:]))
    np.add.at(counts, (eras_of(timeline.times), timeline.jobs, timeline.outcomes), 1)
    counts = counts[counts.any(axis=(1, 2))]
    sizes, pooled = counts.sum(axis=(1, 2)), counts.sum(axis=0)
    counts += pooled / pooled.sum(axis=1, keepdims=True)  # A prior of one match, as in the fit
    eras = Market.graded(
        counts / counts.sum(axis=2, keepdims=True),
        market.values,
        market.total_mass * sizes / sizes.sum(),
        market.capacity,
        job_values=market.job_values.tolist(),
        job_costs=market.job_costs.tolist(),
    )
    return terms.gain(eras, terms.solve(eras, budget).value)
