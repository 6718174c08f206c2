"""The lives that a log shows, and the chance of quitting after each outcome.

A worker stays after a match with the chance s(age) × (1 - quit[outcome]). Only the ratios between
outcomes can be told from a log, so the least quit is set to 0. They are Mantel and Haenszel's risk
ratios, with a stratum for each age.
"""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from fluidmatch.model.lifetime import MAX_AGES, Lifetime
from fluidmatch.records.fitting.order import in_order
from fluidmatch.records.logs.log import Log, Timeline
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError
from fluidmatch.support.text import number

LONG_GAP = 0.99
"""Whether a worker stayed is unknown, if the log ends sooner after her match than this quantile
of the gaps between a worker's matches."""

LATEST, STRAY = 0.995, 0.5
"""The log ends at this quantile of its times, so that a few mistyped ones cannot move its end. A
time is pointed out if it is later by this share of the log's span."""

FEW_MATCHES = 30
"""A chance of quitting that rests on fewer is pointed out."""

RECENT, MANY_PRESENT = 2.0, 0.25
"""A worker may still be there if her last row is within so many of the mean gaps of the log's end.
If this share of the workers are, the lives that were counted are too short."""


class Quits(NamedTuple):
    """The lives with their quits, those quits' standard errors, and a note on the estimate."""

    lifetime: Lifetime
    errors: Array
    note: str
    warnings: list[str]


def observed_lives(log: Log) -> Lifetime | None:
    """Each worker's number of matches. None if some are too many to hold.

    With times, a worker who is still there when the log ends counts as living at least so long.
    """
    lengths: dict[int, Any] = Counter(log.lengths.tolist())
    if log.timeline and log.timeline.times is not None and 1 < max(lengths) <= MAX_AGES:
        seen, stayed, _ = _tables(log.timeline, len(log.values))
        lengths = _lengths(seen, stayed, np.ones(len(log.values)))
    return Lifetime.from_frequencies(lengths, None) if max(lengths) <= MAX_AGES else None


def cut_short(log: Log) -> list[str]:
    """A note, if lives were only counted and many workers seem not to have left."""
    if not log.timeline or log.timeline.times is not None:
        return []
    workers = log.timeline.workers
    rows = np.arange(len(workers))
    first, last = np.zeros((2, workers.max() + 1), np.int64)
    last[workers], first[workers[::-1]] = rows, rows[::-1]
    gap = (last - first).sum() / max(len(workers) - len(last), 1)
    present = (last >= len(workers) - RECENT * gap).mean()
    return [
        f"If the rows are in order of time, about {present:.0%} of the workers were still there "
        "when the log ends, so their lives are cut short. A column of times allows for that."
    ] * bool(present > MANY_PRESENT and len(last) >= FEW_MATCHES)


def estimate_quits(log: Log) -> Quits:
    """The chance of quitting after each outcome, from a log with a row for each match."""
    if log.timeline is None:
        raise InputError(
            "Quits can be estimated only from a log with a row for each match, in order. This one "
            "has totals, or a row for each worker. Leave out --quit."
        )
    seen, stayed, unknown = _tables(log.timeline, len(log.values))
    if not stayed.any():
        raise InputError(
            "No worker has a second match, so the log shows no quits. Leave out --quit."
        )
    share = (stayed.sum(axis=0) + 1) / (seen.sum(axis=0) + 2)  # By Laplace's rule, so never 1
    variances = (1 - share) / np.maximum(stayed.sum(axis=0), 1)  # Of each log share
    ratios = _risk_ratios(seen, stayed)
    # The surest high ratio is the one with no quits. A rare outcome's may be higher by luck.
    safest = int((ratios * np.exp(-2 * np.sqrt(variances))).argmax())
    keep = np.minimum(ratios / ratios[safest], 1.0)
    errors = ratios / ratios[safest] * np.sqrt(variances + variances[safest])
    errors[safest] = np.nan
    order = "by their times" if log.timeline.times is not None else "in the order of the rows"
    note = (
        f"Quits were estimated from each worker's matches {order}, and the least is set to 0. "
        f"The {unknown:,} matches too near the log's end to show who stayed were left out of that."
    )
    warnings = [
        f"The chance of quitting after the outcome {number(value)} rests on only {count} matches."
        for value, count in zip(log.values, seen.sum(axis=0).tolist(), strict=True)
        if count < FEW_MATCHES
    ]
    times = log.timeline.times
    if times is not None and (
        late := int((times > (1 + STRAY) * _span(times)[1] - STRAY * _span(times)[0]).sum())
    ):
        warnings.append(
            f"{late} of the times are far later than the rest. Check them for typing errors."
        )
    lives = Lifetime.from_frequencies(_lengths(seen, stayed, keep), 1 - keep)
    return Quits(lives, errors, note, warnings)


def _span(times: Array) -> tuple[float, float]:
    """When the log starts and ends."""
    start = np.quantile(times, 1 - LATEST, method="higher")
    return float(start), float(max(np.quantile(times, LATEST, method="lower"), start))


def _tables(timeline: Timeline, outcomes: int) -> tuple[Array, Array, int]:
    """`[age, outcome]`: the matches, and those after which the worker stayed. Then the others."""
    times = np.arange(len(timeline.workers)) if timeline.times is None else timeline.times
    start, end = (0, len(times) - 1) if timeline.times is None else _span(times)
    order = in_order(timeline)
    workers = timeline.workers[order]
    times = times[order]
    stays = np.append(workers[1:] == workers[:-1], False)
    ages = np.arange(len(workers)) - np.searchsorted(workers, workers)
    gaps = np.diff(times)[stays[:-1]]
    window = min(np.quantile(gaps, LONG_GAP), (end - start) / 2) if len(gaps) else 0
    known = times <= end - window
    cells = (ages * outcomes + timeline.outcomes[order])[known]
    size = (ages[known].max() + 1) * outcomes
    seen, stayed = (np.bincount(cells, w, size).reshape(-1, outcomes) for w in (None, stays[known]))
    return seen, stayed, int((~known).sum())


def _risk_ratios(seen: Array, stayed: Array) -> Array:
    """Each outcome's chance of staying against the usual one's."""
    usual = int(stayed.sum(axis=0).argmax())
    pairs = np.maximum(seen + seen[:, [usual]], 1)
    own = (stayed * seen[:, [usual]] / pairs).sum(axis=0)
    usuals = (stayed[:, [usual]] * seen / pairs).sum(axis=0)
    return np.divide(own, usuals, out=np.ones(len(own)), where=usuals > 0)


def _lengths(seen: Array, stayed: Array, keep: Array) -> dict[int, float]:
    """The chance of each length if no one quit: Kaplan and Meier's estimate, made to fall."""
    expected = seen @ keep
    stays = np.divide(stayed.sum(axis=1), expected, out=np.zeros(len(seen)), where=expected > 0)
    weights = np.maximum(seen.sum(axis=1), 1)
    survival = isotonic_regression(stays.cumprod(), weights=weights, increasing=False).x.clip(0, 1)
    chances = -np.diff(survival, prepend=1.0, append=0.0)
    return {length: float(f"{c:.6g}") for length, c in enumerate(chances, 1) if c > 1e-12}
