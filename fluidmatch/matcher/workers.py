"""What a matcher knows of one worker, and of one assignment."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from fluidmatch.files.cells import tidy
from fluidmatch.market import POOL, Market
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError, plain

WorkerId = str | int
Past = tuple[tuple[Any, ...], ...]

OPEN, RECORDED, CANCELLED, IDLE, UNMATCHED, ABANDONED = STATES = (
    "open",
    "recorded",
    "cancelled",
    "idle",
    "unmatched",
    "abandoned",
)
"""An idle worker was told to wait, and an unmatched one found her job's queue empty. An assignment
is abandoned if its worker left while it was open."""


def checked_id(worker: object) -> WorkerId:
    """A user's id for a worker."""
    if isinstance(worker, Integral) and not isinstance(worker, bool):
        return int(worker)
    if not isinstance(worker, str):
        raise InputError(f"The worker's id is {worker!r}; give a string or a whole number.")
    return str(worker)


def spelling_of(name: WorkerId) -> str:
    """As in a log, stray spaces and Unicode forms do not count, and 7 is the text "7"."""
    return tidy(str(name))


@lru_cache(maxsize=4096)
def place_of(jobs: tuple[str, ...], name: str) -> int | None:
    """The job that a name in a log stands for: itself in any letter case, or else the pool."""
    folded = [job.casefold() for job in jobs]
    for names, wanted in ((jobs, name), (folded, name.casefold()), (folded, POOL)):
        if wanted in names:
            return names.index(wanted)
    return None


def checked_outcome(market: Market, given: Any) -> int:
    """An outcome's position. A win or a loss is True or False, as a saved matcher has it."""
    given = plain(given)
    last = len(market.values) - 1
    is_position = isinstance(given, Real) and given in range(last + 1)
    if not market.is_graded:
        if not is_position:
            raise InputError(f"success is {given!r}; give True or False.")
        return bool(given)
    if not is_position or (isinstance(given, bool) and last > 1):
        raise InputError(
            f"The outcome is {given!r}; give its position among the values "
            f"{market.values.tolist()}, from 0 to {last}."
        )
    return int(given)


class Match(NamedTuple):
    """An assignment as it is stored. `worker` is her key, and `expected` the mean outcome that her
    belief then gave the job."""

    id: int
    worker: int
    state: str
    job: int | None = None
    outcome: int | None = None
    expected: float | None = None


@dataclass
class Worker:
    """`past` has her counts from before she came: a job's name in their log, its wins and losses,
    or its outcomes from the last to the first. They are part of `counts`. `key` is her row's."""

    name: WorkerId
    counts: Array
    past: Past = ()
    group: str | None = None
    age: int = 0
    label: int = -1
    asked: bool = False
    arm: int = 0
    present: bool = True
    key: int | None = None

    @classmethod
    def new(cls, name: WorkerId, market: Market, past: Past = ()) -> Worker:
        """A worker who has not asked for a job yet. Her past counts toward her age."""
        counts = np.zeros(market.chances.shape[1:], dtype=np.int64)
        worker = cls(name, counts.ravel(), past)
        for job_name, *earlier in past:
            worker.age += sum(earlier)
            if (job := place_of(market.jobs, job_name)) is not None:
                counts[job] += earlier
        return worker
