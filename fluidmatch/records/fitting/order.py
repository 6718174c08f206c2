"""The order of each worker's matches, which quits and the checks of the model depend on."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fluidmatch.records.logs.headers import candidates
from fluidmatch.records.logs.log import Log, Timeline, with_rare_pooled
from fluidmatch.records.logs.read import check_min_matches, read_log
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError, several

SORTED = 0.95
"""Rows count as sorted by time if this share of each worker's steps go one way."""

MANY_TIES = 0.05
"""If this share of steps have no order, the estimates that need one are in doubt."""


def log_of(source: Any, reading: dict[str, Any], ordered: bool) -> Log:
    """The log to fit. If its order matters, a column of times is used even if it was not named."""
    if isinstance(source, Log):
        if reading.get("group_column") and not source.groups:
            raise InputError("This log was read without groups. Pass group_column to read_log.")
        log = with_rare_pooled(source, check_min_matches(reading.get("min_matches")))
    else:
        log = read_log(source, **reading)
    if not ordered or (timeline := log.timeline) is None:
        return log
    if timeline.times is None:
        log, doubt = _with_found_times(log, source, reading)
    else:
        steps = _steps(timeline)
        doubt = _tie_warning(steps) if steps.size and not _direction(steps) else ""
    return replace(log, warnings=tuple(dict.fromkeys(filter(None, (*log.warnings, doubt)))))


def _with_found_times(log: Log, source: Any, reading: dict[str, Any]) -> tuple[Log, str]:
    """A column called `time` may hold how long a job took. It is trusted only if it is sorted."""
    names = [
        name for name in log.unused_columns if name not in several(reading.get("ignore_column"))
    ]
    is_stream = isinstance(source, str | os.PathLike) and not Path(source).is_file()
    for name in (names[c] for c in candidates(names, "time")):
        timed = log
        if not is_stream and not isinstance(source, Log):  # Those cannot be read again.
            options: dict[str, Any] = reading | {"time_column": name}
            with suppress(InputError):
                timed = read_log(source, **options)
        if (
            timed.timeline
            and timed.timeline.times is not None
            and _direction(_steps(timed.timeline))
        ):
            note = f"The column {name!r} was taken as the time. Pass --time-column for another."
            return replace(timed, notes=(*timed.notes, note)), ""
        return log, (
            f"Matches were taken in the order of the rows, oldest first. If the column {name!r} "
            "says when each happened, name it with --time-column."
        )
    return log, ""


def _tie_warning(steps: Array) -> str:
    ties = (steps == 0).mean()
    return (
        f"{ties:.0%} of a worker's matches have the same time as another of hers, and the rows are "
        "not sorted, so their order is unknown. That hides quits and streaks. Give finer times."
    ) * bool(ties > MANY_TIES)


def _steps(timeline: Timeline) -> Array:
    """The change in time from each row to the same worker's next."""
    order = np.argsort(timeline.workers, kind="stable")
    assert timeline.times is not None
    return np.asarray(np.diff(timeline.times[order])[np.diff(timeline.workers[order]) == 0])


def _direction(steps: Array) -> int:
    """1 if the rows are oldest first, -1 if newest first, and 0 if neither."""
    signs = np.sign(steps[steps != 0])
    return int(np.sign(signs.sum())) if len(signs) and abs(signs.mean()) >= 2 * SORTED - 1 else 0


def in_order(timeline: Timeline) -> Array:
    """The rows by worker and then by time. Equal times go the way that the rows do."""
    if timeline.times is None:
        return np.argsort(timeline.workers, kind="stable")
    rows = np.arange(len(timeline.workers)) * (_direction(_steps(timeline)) or 1)
    return np.lexsort((rows, timeline.times, timeline.workers))
