"""What a matcher knows of one worker, and of one assignment."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from fluidmatch.model.market import POOL, Market
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError, plain
from fluidmatch.tables.cells import GAPS, SHEET_ERROR, tidy

WorkerId = str | int
Past = tuple[tuple[Any, ...], ...]

OPEN, RECORDED, CANCELLED, IDLE, UNMATCHED = "open", "recorded", "cancelled", "idle", "unmatched"
"""An idle worker was told to wait, and an unmatched one found her job's queue empty."""

LONGEST_ID = 1000
"""An e-mail address or a URL fits, and a request's whole body sent by mistake does not."""

_TOO_LARGE = 10**LONGEST_ID


def checked_id(worker: object) -> WorkerId:
    """A user's id for a worker."""
    if isinstance(worker, Integral) and not isinstance(worker, bool):
        if abs(number := int(worker)) >= _TOO_LARGE:
            raise InputError(f"The worker's id has over {LONGEST_ID:,} digits. Give a shorter one.")
        return number
    if not isinstance(worker, str):
        raise InputError(f"The worker's id is {worker!r}; give a string or a whole number.")
    return str(worker)


def check_new_id(name: WorkerId) -> None:
    """Refuse an id that the matcher's own log could not give back."""
    text, spelling = str(name), spelling_of(name)
    if len(text) > LONGEST_ID:
        fault = f"has over {LONGEST_ID:,} characters"
    elif spelling in GAPS or SHEET_ERROR.fullmatch(spelling):
        fault = "is how a table shows a missing value"
    elif any(unicodedata.category(c) in ("Cc", "Cs") or c in "\ufffe\uffff" for c in text):
        fault = "holds a character that no table can, such as a line break"
    else:
        return
    raise InputError(f"The worker's id {text[:60]!r} {fault}. Give her another.")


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
    cell: int = 0
    present: bool = True
    key: int | None = None

    @property
    def arm(self) -> int:
        """0 for the treatment, and 1 for the control."""
        return self.cell % 2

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
