"""Checks of the model against twin logs: the same workers and jobs, with outcomes from the fit.

Each match has a surprise: its outcome, less what the fit expected given her earlier matches. If the
model is true, nothing known before a match predicts its surprise, however jobs were assigned and
whoever quit. So each of three checks is the slope of the surprise on one such thing. The fourth is
the slope of her next jobs on the surprise, and the fifth is how far the surprise moves with the
calendar. The twins show how far each strays by chance.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fluidmatch.assessment.drift import drift_in, eras_of
from fluidmatch.assessment.runs import drawn
from fluidmatch.model.groups import group_priors
from fluidmatch.records.fitting.order import in_order
from fluidmatch.records.fitting.result import Fit
from fluidmatch.records.logs.log import Log
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import kernel
from fluidmatch.support.counts import by_outcome

NAMES = "practice", "streaks", "dispersion", "assignment", "drift"

TWINS, ALARM = 40, 3.0
"""A check fails if it is so many of the twins' standard deviations from their mean. By Student's t
that happens to 1 sound log in 200, and so to about 1 in 50 over the five checks, of which three
fail on one side only."""

MOST_MATCHES, LONGEST, FEWEST = 120_000, 2_000, 50
"""A larger log is checked on a sample of its workers, and on each one's first so many matches. A
slope needs at least the last so many."""

PRACTICE_TRIES, EARLY_TRIES, NEXT_JOBS, SMOOTHING = 10, 3, 10, 4.0
"""Practice is followed over so many tries at a job. The assignment is judged by her next so many
jobs after each early try, since those are what shape her record. Her lead is shrunk as if she had
so many more matches."""

MEANINGS = {
    "practice": (
        "Workers get {} with practice at a job, which fixed types cannot describe. Part of what "
        "looks like a type is experience, so the true gain may be smaller."
    ),
    "streaks": (
        "Outcomes come in streaks{}. A run of luck then looks like a type, so the promise and the "
        "replay may both be too high."
    ),
    "dispersion": (
        "Workers differ more than the fitted types allow. More types, or a rule with no types, may "
        "gain more than is promised."
    ),
    "assignment": (
        "Jobs were assigned by past outcomes, or workers chose those that suit them. The fit "
        "allows for the first, but the log already holds some of the gain."
    ),
    "drift": (
        "Success rates move with the calendar. Workers who came at different times then look like "
        "different types, and a gain on those cannot be collected."
    ),
}


@dataclass(frozen=True)
class Check:
    """One check of the model.

    Attributes
    ----------
    passed
        None if the log cannot tell.
    found, twins, twins_spread
        The log's statistic, and the mean and standard deviation of the twins'.
    meaning
        For a failed check, what is wrong and what that means for the gain.
    """

    passed: bool | None = None
    found: float | None = None
    twins: float | None = None
    twins_spread: float | None = None
    meaning: str | None = None


class _Matches(NamedTuple):
    """Some workers' matches, each worker's in order. `workers` count from 0."""

    workers: Array
    ages: Array
    jobs: Array
    outcomes: Array
    eras: Array


def check_model(fitted: Fit) -> dict[str, Check]:
    """A log of totals has no order, so only its dispersion can be checked."""
    log, market = fitted.log, fitted.market
    rng = np.random.default_rng([fitted.estimation.seed, 3])
    shuffled = rng.permutation(np.flatnonzero(log.counts.sum(axis=1)))
    sizes = np.minimum(log.counts.sum(axis=1)[shuffled], LONGEST)
    rows = np.sort(shuffled[sizes.cumsum() <= MOST_MATCHES])
    records = by_outcome(log.counts[rows].toarray(), len(log.values)).astype(np.int64)
    matches = _matches(log, rows, records, rng)
    groups = log.group_numbers[rows]
    priors = group_priors(market)[groups]
    slopes = _Slopes(matches, priors, market.chances, market.values)
    cuts = market.chances.cumsum(axis=2)[:, :, :-1]
    twins = []
    for _ in progress.each(range(TWINS), "Twin logs"):
        own = cuts[drawn(priors, rng)[matches.workers], matches.jobs]
        twins.append(slopes((rng.random((len(own), 1)) >= own).sum(axis=1)))
    found = slopes(matches.outcomes)
    return {
        name: _judged(name, found[k], np.array(twins)[:, k], log)
        if log.timeline or name == "dispersion"
        else Check()
        for k, name in enumerate(NAMES)
    }


def _judged(name: str, found: float, twins: Array, log: Log) -> Check:
    mean, spread = float(twins.mean()), float(twins.std(ddof=1))
    if np.isnan(found) or not spread > 1e-9:
        return Check()
    lead = (found - mean) / spread
    if (lead if name in ("dispersion", "streaks", "drift") else abs(lead)) < ALARM:
        return Check(True, float(found), mean, spread)
    has_times = log.timeline is not None and log.timeline.times is not None
    words = {
        "practice": ("better" if lead > 0 else "worse",),
        "streaks": ("" if has_times else ", going by the order of the rows",),
    }
    return Check(False, float(found), mean, spread, MEANINGS[name].format(*words.get(name, ())))


def _matches(log: Log, rows: Array, records: Array, rng: np.random.Generator) -> _Matches:
    """The matches of the workers in some rows, in their own order or else a random one."""
    if (timeline := log.timeline) and timeline.jobs is not None:
        order = in_order(timeline)
        order = order[np.isin(timeline.workers[order], rows)]
        workers = np.searchsorted(rows, timeline.workers[order])
        jobs, outcomes = timeline.jobs[order], timeline.outcomes[order]
        eras = 0 * jobs if timeline.times is None else eras_of(timeline.times)[order]
    else:
        flat = records.reshape(len(rows), -1).copy()
        for row in np.flatnonzero(flat.sum(axis=1) > LONGEST):
            flat[row] = rng.multinomial(LONGEST, flat[row] / flat[row].sum())
        cells = np.repeat(np.arange(flat.size), flat.ravel())
        cells = cells[np.lexsort((rng.random(len(cells)), cells // flat.shape[1]))]
        workers, jobs, outcomes = np.unravel_index(cells, records.shape)
        eras = 0 * jobs
    ages = np.arange(len(workers)) - np.searchsorted(workers, workers)
    columns = workers, ages, jobs, outcomes, eras
    return _Matches(*(x[ages < LONGEST].astype(np.int64) for x in columns))


class _Slopes:
    """The five statistics, for any outcomes of the same matches. Outcomes are scaled to [0, 1]."""

    def __init__(self, matches: _Matches, priors: Array, chances: Array, values: Array) -> None:
        self._matches, self._priors = matches, priors
        self._chances = np.ascontiguousarray(chances.clip(min=1e-9).transpose(1, 2, 0))
        self._values = (values - values.min()) / (np.ptp(values) or 1.0)
        self._payoff = np.ascontiguousarray((chances @ self._values).T)
        workers, jobs = matches.workers, matches.jobs
        cells = workers * chances.shape[1] + jobs
        order = np.argsort(cells, kind="stable")
        self._tries = np.empty(len(cells), np.int64)
        self._tries[order] = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
        same, later = np.zeros((2, len(cells)))
        for k in range(1, NEXT_JOBS + 1):
            later[:-k] += workers[k:] == workers[:-k]
            same[:-k] += cells[k:] == cells[:-k]
        self._early = (self._tries < EARLY_TRIES) & (later > 0)
        self._kept = (same / later.clip(min=1))[self._early]

    def __call__(self, outcomes: Array) -> list[float]:
        workers, ages, jobs, _, eras = self._matches
        surprises, streaks, leads = np.zeros((3, len(jobs)))
        tables = self._priors, self._chances, self._payoff, self._values
        scratch = np.zeros(self._priors.shape[1]), np.zeros(len(self._payoff))
        matches = workers, ages, jobs, outcomes, self._tries
        _follow(*matches, *tables, *scratch, surprises, streaks, leads)
        return [
            _slope(self._tries.clip(max=PRACTICE_TRIES) / PRACTICE_TRIES, surprises),
            _slope(streaks[ages > 1], surprises[ages > 1]),
            _slope(leads[ages > 0], surprises[ages > 0]),
            _slope(surprises[self._early], self._kept),
            drift_in(eras, jobs, surprises) if len(eras) >= FEWEST and np.ptp(eras) else np.nan,
        ]


def _slope(x: Array, y: Array) -> float:
    if len(x) < FEWEST or not np.ptp(x):
        return np.nan
    centred = x - x.mean()
    return float((centred * y).sum() / (centred**2).sum())


@kernel
def _follow(
    workers: Array,
    ages: Array,
    jobs: Array,
    outcomes: Array,
    tries: Array,
    priors: Array,
    chances: Array,
    payoff: Array,
    values: Array,
    belief: Array,
    by_job: Array,
    surprises: Array,
    streaks: Array,
    leads: Array,
) -> None:
    """Each match's surprise, and two things that were known before it.

    A streak is how far her last outcome was above her earlier ones, each against its job's mean.
    A lead is her mean surprise so far, at this job and at all jobs.
    """
    total = earlier = last = 0.0
    for t in range(len(jobs)):
        job, age, prior = jobs[t], ages[t], priors[workers[t]]
        if age == 0:
            total = earlier = last = 0.0
            for i in range(len(belief)):
                belief[i] = prior[i]
        if tries[t] == 0:
            by_job[job] = 0.0
        streaks[t] = last - earlier / max(age - 1, 1)
        leads[t] = by_job[job] / (tries[t] + SMOOTHING) + total / (age + SMOOTHING)
        expected = usual = evidence = 0.0
        for i in range(len(belief)):
            expected += belief[i] * payoff[job, i]
            usual += prior[i] * payoff[job, i]
            belief[i] *= chances[job, outcomes[t], i]
            evidence += belief[i]
        for i in range(len(belief)):
            belief[i] /= evidence
        surprises[t] = values[outcomes[t]] - expected
        by_job[job] += surprises[t]
        total += surprises[t]
        earlier += last
        last = values[outcomes[t]] - usual
