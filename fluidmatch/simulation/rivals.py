"""The simple rules that a platform would try first. They need no model of the types.

The simulator, the matcher and an assessment's replay all score jobs with the one kernel here.
"""

from __future__ import annotations

from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined
from fluidmatch.support.counts import count_position

RIVALS: tuple[str, ...] = "as-logged", "running-average", "qualification-test"

WEIGHT, TESTS = 4.0, 2
"""By default a job's mean counts for so many matches, and a test gives so many of each job."""

FIRST = 4.0
"""A job that is still to be tested scores so many times the widest gap in pay more."""


@inlined
def average_score(
    counts: Array, job: int, pay: Array, mean: float, weight: float, tests: int
) -> tuple[float, bool]:
    """Her running average at a job, drawn toward the job's mean, and whether it is still to be
    tested. With `tests`, the counts must hold only her first so many outcomes at each job."""
    outcomes = pay.shape[1]
    tries = 0
    earned = weight * mean
    for outcome in range(outcomes):
        times = counts[count_position(job, outcome, outcomes)]
        tries += times
        earned += times * pay[job, outcome]
    return earned / (tries + weight), tries < tests
