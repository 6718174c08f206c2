"""A sequential test as the fields of an archive. Kernels check no bounds, so its reader does."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fluidmatch.optimal.long_life.sequential import KINDS, REST, Schedule, SequentialTest
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.formats import exactly, require

SCHEDULE = ("counts", "periods", "limits", "lines", "strides")

MAX_WINS, MAX_CYCLE, MAX_RULES = 10**7, 10**9, 10**11
"""A file with a wider range of wins, or more entries in a cycle's rules or in all, is damaged."""


def pack_sequential(test: SequentialTest) -> dict[str, Any]:
    """The fields of an archive."""
    schedule = {name: getattr(test.schedule, name) for name in ("start", *SCHEDULE)}
    return schedule | {"opening": test.opening, "runs": test.runs, "last": test.last}


def unpack_sequential(fields: Mapping[str, Any], problem: Problem) -> SequentialTest:
    """The same again, checked."""
    start = fields["start"]
    last = exactly(fields["last"], np.uint8, "last rule")
    require(last.ndim == 1 and last.max() <= problem.jobs, "last rule")
    require(type(start) is int and 0 <= start < len(last), "start")
    tables = (exactly(fields[n], float if n == "lines" else np.int64, n) for n in SCHEDULE)
    schedule = Schedule(len(last), start, *tables)
    _check_schedule(schedule, problem.jobs, problem.lifetime)
    opening = exactly(fields["opening"], np.uint8, "opening")
    test = SequentialTest(schedule, opening, exactly(fields["runs"], np.int32, "runs"), last)
    _check_rules(test, problem.jobs)
    return test


def _check_schedule(schedule: Schedule, jobs: int, lifetime: int) -> None:
    counts, periods, limits = schedule.counts, schedule.periods, schedule.limits
    require((counts.shape, periods.shape) == ((4,), (3,)) and counts[REST] == 1, "steps")
    require((counts >= 0).all() and ((periods >= 0) & (periods <= lifetime)).all(), "steps")
    long, short, rest, joint = counts.astype(float) * periods[list(KINDS)]
    require(0 < long == short + rest <= lifetime - joint, "steps")
    require((1 + counts.sum(dtype=float)) * schedule.scores <= MAX_CYCLE, "steps")
    require(limits.shape == schedule.lines.shape == (3, jobs, 2), "limits")
    require(((limits >= 0) & (limits <= periods[:, None, None])).all(), "limits")
    require(((np.diff(limits) >= 0) & (np.diff(limits) <= MAX_WINS)).all(), "limits")
    require(schedule.strides.shape == (3, jobs) and (np.abs(schedule.lines) < 1e20).all(), "lines")
    require(((schedule.strides >= 1) & (schedule.strides <= schedule.scores)).all(), "strides")


def _check_rules(test: SequentialTest, jobs: int) -> None:
    runs = test.runs
    scores = test.schedule.scores
    require(test.opening.shape[1:] == (scores,) and (test.opening <= jobs).all(), "opening")
    require(runs.ndim == 2 and runs.shape[1] == 2 and runs[:, 0].min() > 0, "runs")
    require(runs[:, 1].min() >= 0 and runs[:, 1].max() <= jobs, "runs")
    size = (1 + int(test.schedule.counts.sum())) * scores
    ends = runs[:, 0].cumsum(dtype=np.int64)
    require(ends[-1] == size * (ends % size == 0).sum() <= MAX_RULES, "runs")
    in_first_row = (ends - runs[:, 0]) % size < scores
    require(runs[in_first_row, 1].max() <= 1, "bursts")
