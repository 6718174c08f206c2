"""A wide log: a row for each worker, and a column for each job."""

from __future__ import annotations

from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from fluidmatch.records.logs.headers import Head, candidates, named_columns, words
from fluidmatch.records.logs.log import WIN_OR_LOSS, Log, UsedColumn, tally
from fluidmatch.records.logs.names import (
    check_cells,
    complete_rows,
    distinct_names,
    note_ignored,
    worker_groups,
)
from fluidmatch.records.logs.options import Reading, UnsettledError
from fluidmatch.records.logs.outcomes import MISSING, among, blanked, is_outcome, read_outcomes
from fluidmatch.records.logs.overview import EXAMPLES, unnamed
from fluidmatch.records.logs.roles import is_row_number
from fluidmatch.records.logs.strays import check_cells_are_plain, check_columns, check_rows
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError
from fluidmatch.support.text import some_of
from fluidmatch.tables.cells import as_text, is_remarks, key, tidy
from fluidmatch.tables.columns import Column, read_columns

SHOWN_JOBS = 8


def read_wide(head: Head, reading: Reading) -> Log:
    """The log in the rows under a header."""
    worker = _id_column(head, reading)
    wanted = _job_columns(head, reading, worker)
    found = read_columns(head, [*worker, *wanted, *head.groups], reading.notes)
    for column in found:
        check_cells(column)
    rows = len(found[0].codes)
    if not worker and (index := _index_column(found[0].lines, reading)):
        found.insert(0, index)
    ids = None
    if len(found) > len(wanted) + len(head.groups):
        if not (keep := complete_rows({"worker": found[0]}, reading)).all():
            found = [column.among(keep) for column in found]
        ids = distinct_names(found.pop(0), "ids", reading)
    labels = [replace(found.pop(), name=name) for name in head.groups.values()]
    jobs = _without_ignored(found, reading)
    if not reading.job_columns:
        check_columns(head, jobs, ids if worker else None, reading)
    check_rows(jobs, ids, reading)
    check_cells_are_plain(jobs, reading)

    outcomes = _outcomes(jobs, head, reading)
    who = ids.codes if ids else np.arange(len(outcomes))
    if len(blank := np.flatnonzero((outcomes == MISSING).all(axis=1))):
        reading.notes.append(
            f"Rows with no outcomes tell the fit nothing. There are {len(blank):,}, from row "
            f"{jobs[0].lines[blank[0]]} on."
        )
    row, job = np.nonzero(outcomes != MISSING)
    values = reading.values or WIN_OR_LOSS
    counts = tally((who.max() + 1, len(jobs), len(values)), who[row], job, outcomes[row, job], None)
    job_names = [column.name for column in jobs]
    cells = dict.fromkeys(value for column in jobs for value in column.values[: EXAMPLES + 2])
    used = {"worker": UsedColumn.of(ids.name, ids.values)} if ids else {}
    used["success"] = UsedColumn.of(some_of(job_names, SHOWN_JOBS), cells)
    groups: tuple[str, ...] = ()
    for column in labels:
        groups = worker_groups(column, who, ids.values if ids else (), reading)
        used["group"] = UsedColumn.of(column.name, column.values)
    aside = [name for c, name in enumerate(head.names) if name and c not in {*worker, *wanted}]
    unused = *aside, *head.ignored.values()
    read = tuple(reading.notes), tuple(ids.values if ids else ()), rows, reading.skipped, unused
    return Log(tuple(job_names), counts, *read, values=values, columns=used, groups=groups)


def _is_a_label(name: str) -> bool:
    """Whether a header is one such as `id` or `First name`, which stands over no job."""
    return words(name)[-1:] in (["id"], ["name"], ["email"])


def _matching(head: Head, patterns: tuple[str, ...]) -> list[int]:
    """The columns that the user named as jobs, each by its header, its number or a pattern."""
    found = []
    for pattern in patterns:
        like = [c for c, x in enumerate(head.names) if x and fnmatchcase(key(x), key(pattern))]
        if not (own := candidates(head.names, "", pattern) or like):
            raise InputError(
                f"no column is like {pattern!r}. Name some of these with --job-columns: "
                f"{some_of(head.names, 40)}."
            )
        found += own
    return sorted(set(found))


def _id_column(head: Head, reading: Reading) -> list[int]:
    """The column of the workers, if a flag or a header names one."""
    if "worker" in reading.named:
        return named_columns(head.names, reading.named["worker"], "worker")
    jobs = _matching(head, reading.job_columns)
    names = ["" if c in jobs else name for c, name in enumerate(head.names)]
    found = candidates(names, "worker")
    if [key(names[c]) for c in found] != ["worker"]:
        found = sorted({*found, *(c for c, name in enumerate(names) if _is_a_label(name))})
    if not found and is_row_number(head.names[0]) and head.cells(0):
        return [0]
    if len(found) > 1:
        raise unnamed(head, "no header surely names the worker.", ["worker"])
    return found


def _job_columns(head: Head, reading: Reading, worker: list[int]) -> list[int]:
    """The columns that the user named, or else all whose headers say nothing else of them."""
    names = head.names
    others = {*worker, *candidates(names, "time")} | head.ignored.keys() | head.groups.keys()
    others |= {c for c, x in enumerate(names) if _is_a_label(x) or is_remarks(x)}
    others |= {c for c, x in enumerate(names) if is_row_number(x) and not (c and head.cells(c))}
    if reading.job_columns:
        jobs = [c for c in _matching(head, reading.job_columns) if c not in worker]
    else:
        jobs = [c for c in range(len(names)) if c not in others]
        for c in (c for c, name in enumerate(names) if is_remarks(name) and head.cells(c)):
            if all(map(is_outcome, head.cells(c))):
                raise UnsettledError(
                    f"the column {names[c]!r} may be remarks, or a job. Name the jobs with "
                    "--job-columns."
                )
    if not jobs:
        raise InputError(f"row {head.line} names no job types. Give each its own column.")
    return jobs


def _without_ignored(jobs: list[Column], reading: Reading) -> list[Column]:
    if not reading.ignored:
        return jobs
    pairs = [(column, among(column, reading.ignored)) for column in jobs]
    note_ignored(sum(int(which[column.codes].sum()) for column, which in pairs), "cell", reading)
    return [blanked(*pair) for pair in pairs]


def _outcomes(jobs: list[Column], head: Head, reading: Reading) -> Array:
    """`[row, job]`."""
    outcomes = np.column_stack(read_outcomes(jobs, reading))
    for column, tried in zip(jobs, (outcomes != MISSING).any(axis=0), strict=True):
        if not tried or column.name not in head.names:
            fault = "has no name" if tried else "has no outcomes"
            raise InputError(
                f"row {head.line}, column {column.name!r} {fault}. Fill it in or delete it."
            )
    return outcomes


def _index_column(lines: Array, reading: Reading) -> Column | None:
    """A data frame's unnamed index as the ids of the rows that were read."""
    if reading.index is None:
        return None
    labels = [
        tidy(" ".join(map(as_text, label)) if isinstance(label, tuple) else as_text(label))
        for label in reading.index[lines - (1 if reading.no_header else 2)]
    ]
    places = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    if len(places) < len(labels) and all(label.isdecimal() for label in places):
        raise UnsettledError(
            "the index repeats some numbers. If two frames were joined, and each row is another "
            "worker, call reset_index(drop=True). If they are ids, call rename_axis('worker')."
        )
    return Column("index", list(places), np.array([places[x] for x in labels], np.int32), lines)
