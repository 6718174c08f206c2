"""A matcher's decisions, and the batches of requests and outcomes that it takes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from fluidmatch.matcher.workers import WorkerId
from fluidmatch.support.errors import InputError, plain
from fluidmatch.support.text import Summary, listed, printable
from fluidmatch.tables.cells import key
from fluidmatch.tables.frames import data_frame

SYNONYMS = {
    "id": ("id", "assignment", "assignment_id", "assignmentid"),
    "worker": ("worker", "worker_id", "workerid"),
    "success": ("success", "outcome"),
    "unavailable": ("unavailable",),
    "group": ("group",),
}

Columns = list[tuple[Any, list[Any]]]
"""Each column's name and cells. Names may repeat."""


@dataclass(frozen=True, repr=False)
class Assignment(Summary):
    """One decision, with its reasons.

    Attributes
    ----------
    id
        What `Matcher.record` takes. It is unique for the life of the matcher. In a file, and from
        the first save on, it holds check digits, so that a restored matcher cannot give it to
        another. It is 0 for a worker who was told to `wait`.
    job
        The job handed out, or None if the worker stays unmatched.
    wanted
        The policy's choice. It differs from `job` if that queue was empty.
    age
        How many times she had asked before, the matches of her history included.
    belief
        The probability of each type, given the outcomes recorded so far.
    prices
        The queue prices that the decision saw. They are not always what it charged.
    phase
        For DEEM "guessing", "confirmation" or "exploitation". For the other policies "learning" if
        the choice is not the best for her likeliest type, else "exploitation".
    scores
        For each available job, the chance of drawing it while DEEM explores, and otherwise the
        score that the policy maximises. Idling scores 0.
    charges
        What the policy took off each job's score. That is its queue price times the price scale, or
        for the planned policy a charge near p^N.
    group
        The worker's, in a market with groups.
    arm
        In a pilot, "treatment" or "control".
    cancelled
        True for the retry of a request whose assignment has since been cancelled, or whose worker
        was erased. `job` is then None. Ask again, with a new request.
    """

    id: int
    worker: WorkerId
    job: str | None
    wanted: str | None
    age: int
    belief: dict[str, float]
    prices: dict[str, float]
    phase: str
    scores: dict[str, float]
    charges: dict[str, float]
    group: str | None = None
    arm: str | None = None
    cancelled: bool = False

    def __str__(self) -> str:
        verdict = self.job or (f"unmatched ({self.wanted} is empty)" if self.wanted else "idle")
        verdict = "cancelled" if self.cancelled else verdict
        reasons = {"belief": self.belief, "charges": self.charges, "scores": self.scores}
        lines = [f"Assignment {self.id}: {printable(str(self.worker))} -> {verdict} ({self.phase})"]
        for name, values in reasons.items():
            lines.append(f"  {name}: " + listed(f"{key} {x:.3g}" for key, x in values.items()))
        return "\n".join(lines)


class OpenAssignment(NamedTuple):
    """A job that was handed out, and whose outcome has not come."""

    id: int
    worker: WorkerId
    job: str


class Assignments(list[Assignment]):
    """The decisions for a batch, in its order."""

    def table(self) -> list[dict[str, Any]]:
        """A record for each, which a data frame takes."""
        names = ["id", "worker", "job", "wanted", "age", "phase"]
        names += [
            name
            for name in ("group", "arm", "cancelled")
            if any(getattr(made, name) for made in self)
        ]
        return [{name: getattr(made, name) for name in names} for made in self]


def batch_rows(batch: Any, needed: list[str], optional: list[str]) -> list[tuple[Any, ...]]:
    """The cells of some columns, by row, with None for a gap."""
    columns = _columns(batch, needed)
    rows = max((len(cells) for _, cells in columns), default=0)
    if any(len(cells) != rows for _, cells in columns):
        raise InputError("The batch's columns differ in length. Give each a cell in every row.")
    found = {role: _column_for(role, columns) for role in needed + optional}
    if rows and (missing := [role for role in needed if found[role] is None]):
        names = listed(str(name) for name, _ in columns)
        raise InputError(f"No column is {missing[0]!r}. Rename one of {names}.")
    return list(zip(*(cells or [None] * rows for cells in found.values()), strict=True))


def _column_for(role: str, columns: Columns) -> list[Any] | None:
    """Its own name settles a role. But `id` is often a table's own key, and settles nothing."""
    found = [(name, cells) for name, cells in columns if key(str(name)) in SYNONYMS[role]]
    if role != "id":
        found = [(name, cells) for name, cells in found if name == role] or found
    readings = [list(map(_cell, cells)) for _, cells in found]
    if any(reading != readings[0] for reading in readings):
        raise InputError(
            f"The columns {listed(repr(name) for name, _ in found)} differ, and each could be "
            f"the {SYNONYMS[role][role == 'id']}. Drop all but one. Nothing was changed."
        )
    return readings[0] if readings else None


def _columns(batch: Any, needed: list[str]) -> Columns:
    if frame := data_frame(batch):
        known = {name for role in SYNONYMS.values() for name in role}
        return [
            (name, cells.to_list() if key(str(name)) in known else [None] * frame.length)
            for name, cells in zip(frame.names, frame.columns, strict=True)
        ]
    if isinstance(batch, Mapping) and not any(
        isinstance(v, str) or not isinstance(v, Iterable) for v in batch.values()
    ):
        return [(name, list(cells)) for name, cells in batch.items()]
    if isinstance(batch, Iterable) and not isinstance(batch, str | bytes | Mapping):
        rows = list(batch)
        if all(isinstance(row, Mapping) for row in rows):
            names = dict.fromkeys(name for row in rows for name in row)
            return [(name, [row.get(name) for row in rows]) for name in names]
        if len(needed) == 1:
            return [(needed[0], rows)]
    raise InputError(
        f"A batch is a data frame with the columns {listed(needed)}, not {batch!r:.60}."
    )


def _cell(cell: Any) -> Any:
    """A whole float is a whole number, since one gap turns a pandas column of those into floats."""
    cell = plain(cell.as_py() if hasattr(cell, "as_py") else cell)
    if not isinstance(cell, str) and str(cell) in ("nan", "<NA>", "NaT"):
        return None
    return (
        int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53 else cell
    )


@contextmanager
def in_row(number: int) -> Iterator[None]:
    """Name the row in any mistake found in this block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Row {number} of the batch: {error} Nothing was changed.") from None
