"""A log as it was read: each worker's wins and losses at each job."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fluidmatch.model.entries import MAX_TYPES, RESERVED
from fluidmatch.model.market import POOL
from fluidmatch.records.logs.names import role_word
from fluidmatch.records.logs.options import UnsettledError
from fluidmatch.records.logs.overview import EXAMPLES, a_few
from fluidmatch.support.arrays import Array
from fluidmatch.support.counts import by_outcome
from fluidmatch.support.errors import InputError, TooLargeError
from fluidmatch.support.text import Summary, counted, printable, some_of, table

WIN_OR_LOSS = 0.0, 1.0


class Timeline(NamedTuple):
    """Each match's worker, outcome and job, in the order of the rows, and any time."""

    workers: Array
    outcomes: Array
    times: Array | None
    jobs: Array | None = None


class UsedColumn(NamedTuple):
    """A column's header, and its first few values."""

    name: str
    values: tuple[str, ...]

    @classmethod
    def of(cls, name: str, values: Iterable[str]) -> UsedColumn:
        """One value more is kept than is shown, as a sign that there are more."""
        return cls(name, tuple(islice(filter(None, values), EXAMPLES + 1)))


@dataclass(frozen=True, eq=False, repr=False)
class Log(Summary):
    """Records, reduced to what a fit needs.

    Attributes
    ----------
    counts
        A row per worker: her wins, then losses, at each job. In a graded log, each job has a column
        for each of the `values`, the last first.
    notes
        What was done in reading, such as rows that were set aside.
    workers
        Each row's id. It is empty for a wide log that has none.
    rows
        The rows that were read, those skipped included.
    skipped
        How many rows were left out, by the reason.
    unused_columns
        The columns that were left out.
    pooled
        The rare jobs that were made one.
    warnings
        Signs that the log means something else.
    ignore_case
        Whether ids that differ only in letter case are one worker.
    unpooled
        The log with those rare jobs apart, if there were any.
    values
        What each outcome pays.
    timeline
        The matches one by one, if the log has a row for each.
    columns
        The columns that were used, by their roles. A wide log's outcomes count as one.
    groups
        Each row's group, if a column of groups was named.
    """

    jobs: tuple[str, ...]
    counts: sparse.csr_array
    notes: tuple[str, ...]
    workers: tuple[str, ...] = ()
    rows: int = 0
    skipped: dict[str, int] = field(default_factory=dict)
    unused_columns: tuple[str, ...] = ()
    pooled: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    ignore_case: bool = False
    unpooled: Log | None = None
    values: tuple[float, ...] = WIN_OR_LOSS
    timeline: Timeline | None = None
    columns: dict[str, UsedColumn] = field(default_factory=dict)
    groups: tuple[str, ...] = ()

    @property
    def matches_by_job(self) -> Array:
        """How often each job was done."""
        return self.counts.sum(axis=0).reshape(len(self.jobs), -1).sum(axis=1)

    @property
    def group_names(self) -> tuple[str, ...]:
        """The groups, in order of first appearance."""
        return tuple(dict.fromkeys(self.groups))

    @property
    def group_numbers(self) -> Array:
        """Each row's position among those, or 0 if there are no groups."""
        numbers = {name: number for number, name in enumerate(self.group_names)}
        return np.array([numbers[name] for name in self.groups] or [0] * self.counts.shape[0])

    @property
    def is_graded(self) -> bool:
        """Whether its outcomes are other than wins and losses."""
        return self.values != WIN_OR_LOSS

    @property
    def lengths(self) -> Array:
        """The matches of each worker who has any: her life, as far as the log shows it."""
        done = self.counts.sum(axis=1)
        return done[done > 0].astype(np.int64)

    @property
    def success_share(self) -> float:
        """The share of matches that succeeded. In a graded log it is their mean value."""
        times = by_outcome(self.counts.sum(axis=0), len(self.values)).sum(axis=0)
        return float(times @ self.values / times.sum())

    def overview(self) -> dict[str, Any]:
        """What was read and what was left out, in JSON's types."""
        return {
            "rows": self.rows,
            "matches": int(self.counts.sum()),
            "workers": self.counts.shape[0],
            "jobs": len(self.jobs),
            "success_share": self.success_share,
            "skipped": dict(self.skipped),
            "unused_columns": list(self.unused_columns),
            "pooled": list(self.pooled),
            "columns": {
                role: {"name": name, "values": list(values[:EXAMPLES])}
                for role, (name, values) in self.columns.items()
            },
        }

    def headline(self) -> str:
        """What was read and what was left out, for people."""
        left_out = [f"{counted(rows, 'row')} {why}" for why, rows in self.skipped.items()]
        if columns := self.unused_columns:
            left_out.append(f"the column{'s' * (len(columns) > 1)} {some_of(columns)}")
        mean = self.success_share
        outcomes = f"a mean rating of {mean:.3g}" if self.is_graded else f"{mean:.1%} successes"
        used = [[role_word(r), name, a_few(values)] for r, (name, values) in self.columns.items()]
        return printable(
            f"Log of {counted(int(self.counts.sum()), 'match', 'matches')} by "
            f"{counted(self.counts.shape[0], 'worker')} on {counted(len(self.jobs), 'job type')}, "
            f"from {counted(self.rows, 'row')}: {outcomes}\n"
            f"Left out: {'; '.join(left_out) or 'nothing'}"
            + ("\nColumns used:\n" + table(["as", "column", "such as"], used) if used else "")
        )

    def __str__(self) -> str:
        return "\n".join([self.headline(), *self.notes, *self.warnings])


def tally(
    shape: tuple[int, int, int], who: Array, job: Array, outcome: Array | int, times: Array | None
) -> Any:
    """`Log.counts` for so many workers, jobs and outcomes, from matches that came some `times`."""
    workers, jobs, outcomes = shape
    columns = job.astype(np.int32)  # In place, since each copy of a long column takes time.
    columns *= outcomes
    columns += outcomes - 1
    columns -= outcome
    width = outcomes * jobs
    if workers * width <= len(who):  # Then counting in a full table is quicker than sorting.
        cells = who * np.int64(width)
        cells += columns
        table = np.bincount(cells, times, workers * width)
        return sparse.csr_array(table.reshape(workers, width).astype(float))
    times = np.ones(len(who)) if times is None else times.astype(float)
    counts = sparse.csr_array((times, (who, columns)), shape=(workers, width))
    counts.eliminate_zeros()
    return counts


def _merged_jobs(log: Log, jobs: Sequence[str], places: Array) -> Log:
    """The log with other jobs, where each of its own counts as the one at its place."""
    outcomes = len(log.values)
    columns = (outcomes * places[:, None] + np.arange(outcomes)).ravel()
    entries = np.ones(len(columns)), (np.arange(len(columns)), columns)
    merging = sparse.csr_array(entries, shape=(len(columns), outcomes * len(jobs)))
    if log.timeline and log.timeline.jobs is not None:
        log = replace(
            log, timeline=log.timeline._replace(jobs=places.astype(np.int32)[log.timeline.jobs])
        )
    return replace(log, jobs=tuple(jobs), counts=sparse.csr_array(log.counts @ merging))


def with_rare_pooled(log: Log, least: int) -> Log:
    """The log with the jobs that have under so many matches made one, if there are several."""
    done = log.matches_by_job
    rare = (done < least) | np.array([job.casefold() == POOL for job in log.jobs])
    if rare.sum() < 2:
        return log
    names = np.array(log.jobs, dtype=object)
    places = np.where(rare, (~rare).sum(), np.cumsum(~rare) - 1)
    note = (
        f"{rare.sum():,} jobs were pooled as {POOL!r}, with {done[rare].sum():,.0f} matches: "
        f"{some_of(names[rare].tolist())}."
    )
    log = replace(_merged_jobs(log, [*names[~rare], POOL], places), unpooled=log.unpooled or log)
    return replace(log, notes=(*log.notes, note), pooled=(*log.pooled, *names[rare]))


class TooManyJobsError(UnsettledError, TooLargeError):
    """The log has more jobs than a market can."""


def with_jobs_checked(log: Log, sure: bool) -> Log:
    """The log, if its jobs could be a market's.

    Pooling is suggested only if it is `sure` that the right column was read as the job.
    """
    if len(log.jobs) > MAX_TYPES:
        least = int(np.sort(log.matches_by_job)[-MAX_TYPES]) + 1
        raise TooManyJobsError(
            f"the log has {len(log.jobs):,} job types, and at most {MAX_TYPES} fit. Check "
            "--job-column, or pool the rare ones with --min-matches"
            + f" {least}" * (not sure)
            + ".",
            {"min_matches": least} if sure else None,
        )
    for k, name in enumerate(log.jobs):
        if name.casefold() in RESERVED["jobs"] or name in log.jobs[:k]:
            fault = "is repeated" if name in log.jobs[:k] else "is reserved"
            raise InputError(f"the job name {name!r} {fault}. Rename it.")
    return log
