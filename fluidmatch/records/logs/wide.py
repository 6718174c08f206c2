"""A wide log: a row for each worker, and a column for each job."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fluidmatch.model.entries import MAX_TYPES
from fluidmatch.records.logs.headers import Head, words
from fluidmatch.records.logs.log import WIN_OR_LOSS, Log, UsedColumn, tally
from fluidmatch.records.logs.names import (
    check_cells,
    complete_rows,
    note_ignored,
    worker_groups,
    worker_ids,
)
from fluidmatch.records.logs.options import Reading, UnsettledError, as_flags
from fluidmatch.records.logs.outcomes import (
    MISSING,
    ignored_values,
    is_blank,
    is_number,
    is_outcome,
    numbers_in,
    read_outcomes,
)
from fluidmatch.records.logs.overview import EXAMPLES
from fluidmatch.records.logs.roles import only
from fluidmatch.records.logs.shapes import could_be_outcome, id_columns
from fluidmatch.records.logs.vetoes import FEW_ROWS
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError
from fluidmatch.support.text import some_of
from fluidmatch.tables.cells import as_text, is_remarks, tidy
from fluidmatch.tables.columns import Column, read_columns

FAR_OUTSIDE, NARROW = 0.5, 0.25
"""A column is unlike the others if it passes their range by this share, or spans only this one."""

SHOWN_JOBS = 8

MAYBE_LONG = (
    "The ids repeat, so if a row is one match, name its columns with --job-column and "
    "--success-column."
)


def read_wide(head: Head, reading: Reading) -> Log:
    """The log in the rows under a header."""
    names = head.names
    notes = reading.notes
    wanted = [c for c in range(len(names)) if c not in head.ignored | head.groups]
    if not wanted:
        raise InputError("--ignore-column leaves no columns. Name only those that are no job.")
    rivals = id_columns(head, reading)
    found = only(head, "worker", rivals, reading) if rivals else None
    columns = read_columns(head, [*wanted, *head.groups], notes)
    for column in columns:
        check_cells(column)
    labels = [replace(columns.pop(), name=name) for name in head.groups.values()]
    rows = len(columns[0].codes)
    ids = _unheaded_ids(columns, reading) if found is None else columns[wanted.index(found)]
    ids = ids or _index_column(columns[0].lines, reading)
    filled = (c for k, c in zip(wanted, columns, strict=True) if names[k] or c.values != [""])
    jobs = [column for column in filled if column is not ids]
    aside = {column.name: why for column in jobs if (why := _why_no_job(column, reading))}
    notes += [
        f"The column {name!r} holds {why}, so it is not a job." for name, why in aside.items()
    ]
    jobs = [column for column in jobs if column.name not in aside]
    if not jobs:
        raise InputError(f"row {head.line} names no job types. Give each its own column.")
    if ids and not (keep := complete_rows({"worker": ids}, reading)).all():
        ids = ids.among(keep)
        jobs = [column.among(keep) for column in jobs]
        labels = [column.among(keep) for column in labels]

    if reading.ignored:
        jobs = _with_ignored_blank(jobs, reading)
    try:
        outcomes = _outcomes(jobs, head, reading)
    except UnsettledError as error:
        if ids and 2 * len(ids.values) < len(ids.codes):  # It may be a long log after all.
            raise UnsettledError(f"{error.reason} {MAYBE_LONG}") from None
        raise
    ids = worker_ids(ids, reading) if ids else None
    who = ids.codes if ids else np.arange(len(outcomes))
    if who.max() + 1 < len(who):
        notes.append(
            f"{len(who) - who.max() - 1:,} rows repeat an id, and count as the same worker."
        )
    if len(blank := np.flatnonzero((outcomes == MISSING).all(axis=1))):
        notes.append(
            f"Rows with no outcomes tell the fit nothing. There are {len(blank):,}, from row "
            f"{jobs[0].lines[blank[0]]} on."
        )
    row, job = np.nonzero(outcomes != MISSING)
    values = reading.values or WIN_OR_LOSS
    counts = tally((who.max() + 1, len(jobs), len(values)), who[row], job, outcomes[row, job], None)
    if reading.reads_numbers:
        reading.warnings += _unlike_the_others(jobs, reading)
    job_names = [column.name for column in jobs]
    cells = dict.fromkeys(value for column in jobs for value in column.values[: EXAMPLES + 2])
    used = {"worker": UsedColumn.of(ids.name, ids.values)} if ids else {}
    used["success"] = UsedColumn.of(some_of(job_names, SHOWN_JOBS), cells)
    groups: tuple[str, ...] = ()
    for column in labels:
        groups = worker_groups(column, who, ids.values if ids else (), reading)
        used["group"] = UsedColumn.of(column.name, column.values)
    unused = *aside, *head.ignored.values()
    read = tuple(notes), tuple(ids.values if ids else ()), rows, reading.skipped, unused
    return Log(tuple(job_names), counts, *read, values=values, columns=used, groups=groups)


def _unlike_the_others(jobs: list[Column], reading: Reading) -> list[str]:
    """A warning for each column of ratings whose range is far from the others' usual one."""
    if len(jobs) == 1 or len(jobs) > MAX_TYPES:
        return []
    ranges = np.array(
        [(np.nanmin(x), np.nanmax(x)) for x in (numbers_in(c, reading) for c in jobs)]
    )
    warnings = []
    for k, (column, (low, high)) in enumerate(zip(jobs, ranges, strict=True)):
        usual_low, usual_high = np.median(np.delete(ranges, k, axis=0), axis=0)
        span = usual_high - usual_low
        outside = max(usual_low - low, high - usual_high) > FAR_OUTSIDE * span > 0
        narrow = high - low <= NARROW * span and len(column.codes) >= FEW_ROWS and span > 0
        if outside or narrow:
            warnings.append(
                f"The column {column.name!r} runs from {low:g} to {high:g}, and the others mostly "
                f"from {usual_low:g} to {usual_high:g}. If it is no job, leave it out with "
                f"{as_flags({'ignore_column': column.name})}."
            )
    return warnings


def _with_ignored_blank(jobs: list[Column], reading: Reading) -> list[Column]:
    ignored = [ignored_values(column, reading) for column in jobs]
    pairs = list(zip(jobs, ignored, strict=True))
    note_ignored(sum(int(which[column.codes].sum()) for column, which in pairs), "cell", reading)
    return [replace(c, values=np.where(which, "", c.values).tolist()) for c, which in pairs]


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


def _why_no_job(column: Column, reading: Reading) -> str:
    """What a column holds, if that is plainly no outcomes: remarks, or more names for the rows."""
    texts = [value for value in column.values if not is_blank(value)]
    fitting = [could_be_outcome(text, reading) for text in texts]
    if is_remarks(column.name):
        return "" if texts and all(fitting) else "text"
    if not any(fitting) and any(" " in text for text in texts):
        return "text"
    is_text = not any(map(is_number, texts)) and not any(fitting)
    are_ids = is_text or "id" in words(column.name)
    return "ids" if are_ids and _differs_in_every_row(column, reading) else ""


def _differs_in_every_row(column: Column, reading: Reading) -> bool:
    distinct = len(column.values) == len(column.codes) > 2 and "" not in column.values
    return distinct and not all(is_outcome(value, reading.success) for value in column.values)


def _unheaded_ids(columns: list[Column], reading: Reading) -> Column | None:
    """The first column that can be no job, since it differs in every row."""
    for column in sorted(columns, key=lambda column: all(map(is_number, column.values))):
        rated = column is not columns[0] and all(
            could_be_outcome(x, reading) for x in column.values
        )
        if _differs_in_every_row(column, reading) and not rated and not is_remarks(column.name):
            reading.notes.append(
                f"The column {column.name!r} differs in every row, so it was taken as the "
                "worker's id. Pass --worker-column for another."
            )
            return column
    return None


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
        reading.warnings.append(
            "The index repeats some numbers, as it does where two frames were joined. So each row "
            "was taken as another worker, numbered from 1. If they are ids, give the index a name."
        )
        return None
    reading.notes.append("The index was taken as the workers' ids.")
    return Column("index", list(places), np.array([places[x] for x in labels], np.int32), lines)
