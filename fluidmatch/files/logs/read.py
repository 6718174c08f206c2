"""Logs of who did which job and how it went: long (a row per match) or wide (a row per worker)."""

from __future__ import annotations

import os
import unicodedata
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
from scipy import sparse

from fluidmatch.files.cells import GAPS, SHEET_ERROR, key, tidy
from fluidmatch.files.columns import Column, read_columns, usual_width
from fluidmatch.files.frames import frame_table
from fluidmatch.files.logs.outcomes import MISSING, is_outcome, read_outcomes
from fluidmatch.files.tables import Table, open_table
from fluidmatch.market import MAX_TYPES, RESERVED
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError, TooLargeError
from fluidmatch.support.formats import naming, read_bytes
from fluidmatch.support.text import Summary

MAX_BYTES = 1_000_000_000
_LIKE_GAPS = {"none", "-", ".", "?", *map(str.casefold, GAPS)}
_HEADERS = {
    "worker": "worker worker_id workerid user user_id annotator rater person respondent name id",
    "job": "job job_type jobtype task_type task category item",
    "success": "success outcome correct result succeeded passed",
}


@dataclass(frozen=True, eq=False, repr=False)
class Log(Summary):
    """`counts` has a row per worker: her wins, then losses, at each job. `notes` lists the
    guesses that were made in reading."""

    jobs: tuple[str, ...]
    counts: sparse.csr_array
    notes: tuple[str, ...]

    def __str__(self) -> str:
        size = f"{self.counts.sum():,.0f} matches by {self.counts.shape[0]:,} workers"
        return "\n".join([f"Log of {size} on {len(self.jobs)} job types", *self.notes])


def read_log(
    source: Any,
    *,
    worker_column: str | None = None,
    job_column: str | None = None,
    success_column: str | None = None,
    success_value: object = None,
    exact_ids: bool = False,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Log:
    """Read a log from a CSV, TSV or xlsx file, a data frame, or a dict of columns.

    Args:
        worker_column, job_column, success_column: The columns, where their headers differ. A
            wide log has only the first, which holds the ids.
        success_value: The outcome that means success, where the default is wrong.
        exact_ids: Keep worker ids apart that differ only in letter case, and keep NA as a name.
    """
    given = {"worker": worker_column, "job": job_column, "success": success_column}
    named = {role: None if name is None else str(name) for role, name in given.items()}
    success = None if success_value is None else str(success_value)
    if not isinstance(source, str | os.PathLike):
        return _read(frame_table(source), named, success, exact_ids)
    data = read_bytes(source, MAX_BYTES)
    with naming(source):
        return _read(open_table(data, encoding, sheet), named, success, exact_ids)


def _read(table: Table, named: dict[str, str | None], success: str | None, exact_ids: bool) -> Log:
    top, notes = list(islice(table.rows, 200)), table.notes
    line, header = _find_header([[tidy(cell) for cell in row] for row in top], named, notes)
    rows = chain(top[line:], table.rows)
    roles = {role: _find_column(header, role, name) for role, name in named.items()}
    if (roles["job"] and roles["success"]) or named["job"] or named["success"]:
        wanted = [_only(header, role, found, named[role], notes) for role, found in roles.items()]
        if len(set(wanted)) < 3:
            raise InputError("the worker, job and success columns must be three different ones.")
        columns = read_columns(rows, header, line, wanted, notes)
        left_out = [name for c, name in enumerate(header) if name and c not in wanted]
        return _long(columns, left_out, bool(named["worker"]), success, exact_ids, notes)

    if sum(map(bool, header)) > MAX_TYPES + 1:
        raise _too_many_jobs(len(header))
    columns = read_columns(rows, header, line, range(len(header)), notes)
    for column in columns:
        _check_cells(column)
    ids = _id_column(header, columns, roles["worker"], named["worker"], success, notes)
    jobs = [c for k, c in enumerate(columns) if c is not ids and (header[k] or c.values != [""])]
    if not jobs:
        raise InputError(f"row {line} names no job types. Give each its own column.")
    outcomes = np.column_stack(read_outcomes(jobs, success, notes))
    for column, tried in zip(jobs, (outcomes != MISSING).any(axis=0), strict=True):
        if not tried or column.name not in header:
            fault = "has no name" if tried else "has no outcomes"
            raise InputError(
                f"row {line}, column {column.name!r} {fault}. Fill it in or delete it."
            )
    who = _ids(ids, exact_ids, notes).codes if ids else np.arange(len(outcomes))
    if who.max() + 1 < len(who):
        notes.append(
            f"{len(who) - who.max() - 1:,} rows repeat an id, and count as the same worker."
        )
    if len(blank := np.flatnonzero((outcomes == MISSING).all(axis=1))):
        notes.append(
            f"Rows with no outcomes tell the fit nothing. There are {len(blank):,}, from row "
            f"{jobs[0].lines[blank[0]]} on."
        )
    row, kind = np.nonzero(outcomes != MISSING)
    return _log([c.name for c in jobs], who.max() + 1, who[row], kind, outcomes[row, kind], notes)


def _long(
    columns: list[Column],
    left_out: list[str],
    worker_named: bool,
    success: str | None,
    exact_ids: bool,
    notes: list[str],
) -> Log:
    for column in columns:
        _check_cells(column)
    worker, job, result = columns
    job = _without_case(_filled(job, exact_ids, notes), "job names", "", notes)
    (outcome,) = read_outcomes([result], success, notes)
    if (outcome == MISSING).any():
        empty = result.codes[(outcome == MISSING).argmax()]
        raise InputError(f"{result.where(empty)} has no outcome. Fill it in, or delete the row.")
    worker = _ids(worker, exact_ids, notes)
    guessed = not worker_named and key(worker.name) != "worker"
    if (
        guessed
        and len(worker.values) == len(worker.codes)
        and (left_out or key(worker.name) == "id")
    ):
        raise InputError(
            f"the column {worker.name!r} never repeats, so it may number the rows and not the "
            f"workers. Name the workers' column with --worker-column: "
            f"{', '.join([*left_out, worker.name])}."
        )
    if left_out:
        notes.append(
            f"Each row counts as one match. These columns were left out: {', '.join(left_out)}."
        )
    return _log(job.values, len(worker.values), worker.codes, job.codes, outcome, notes)


def _check_cells(column: Column) -> None:
    """Refuse a spreadsheet's error, which is neither a name nor an outcome nor a gap."""
    for k, value in enumerate([*column.values, column.name]):
        if value.startswith("#") and SHEET_ERROR.fullmatch(value):
            where = column.where(k) if k < len(column.values) else "the header"
            raise InputError(
                f"{where} holds the spreadsheet error {value}. Mend its formula and save the "
                "file from a spreadsheet, or clear the cell."
            )


def _find_header(
    top: list[list[str]], named: dict[str, str | None], notes: list[str]
) -> tuple[int, list[str]]:
    """The header's row number and cells: the first row that names the columns or spans them."""
    filled = [(n, row) for n, row in enumerate(top, 1) if any(row)]
    if not filled:
        raise InputError("the log is empty. It needs a header and at least one row.")
    width = usual_width(top)
    left = min(next(c for c, cell in enumerate(row) if cell) for _, row in filled)
    long = (
        x for x in filled if all(_find_column(x[1], role, named[role], False) for role in named)
    )
    spanning = (
        x for x in filled if len(x[1]) >= width and all(x[1][left + 1 : width]) and x[1][width - 1]
    )
    line, header = next(long, None) or next(spanning, filled[0])
    names = [cell for cell in header if cell]
    if all(map(is_outcome, names[1:] or names)) and (len(set(names)) < len(names) or "0" in names):
        raise InputError(f"row {line} holds outcomes, not names. Add a full header row above them.")
    if filled[0][0] < line:
        notes.append(f"Row {line} was taken as the header, and the text above it as a title.")
    return line, header


def _find_column(header: list[str], role: str, name: str | None, insist: bool = True) -> list[int]:
    """The columns that could play a role. Its own name beats the other names for it."""
    keys = [key(cell) for cell in header]
    for names in (
        [[key(name)]] if name else [[role], _HEADERS[role].split()[:-1], _HEADERS[role].split()]
    ):
        if found := [c for c, cell in enumerate(keys) if cell in names]:
            return found
    if name and insist:
        raise InputError(
            f"there is no column {name!r}. Pass one of these as --{role}-column: "
            f"{', '.join(filter(None, header))}."
        )
    return []


def _only(
    header: list[str], role: str, found: list[int], named: str | None, notes: list[str]
) -> int:
    if len(found) != 1:
        options = " and ".join(f"{header[c]!r} (column {c + 1})" for c in found)
        fault = f"{options} could each be" if found else f"none of {', '.join(header)} is named as"
        raise InputError(f"{fault} the {role} column. Rename one, or name it with --{role}-column.")
    if not named and key(header[found[0]]) != role:
        notes.append(
            f"The column {header[found[0]]!r} was taken as the {role}. Pass --{role}-column for "
            "another."
        )
    return found[0]


def _id_column(
    header: list[str],
    columns: list[Column],
    found: list[int],
    named: str | None,
    success: str | None,
    notes: list[str],
) -> Column | None:
    if found:
        return columns[_only(header, "worker", found, named, notes)]
    for column in columns:
        distinct = len(column.values) == len(column.codes) > 2 and "" not in column.values
        if distinct and not all(is_outcome(value, success) for value in column.values):
            notes.append(
                f"The column {column.name!r} differs in every row, so it was taken as the "
                "worker's id. Pass --worker-column for another."
            )
            return column
    return None


def _ids(column: Column, exact: bool, notes: list[str]) -> Column:
    column = _filled(column, exact, notes)
    return (
        column
        if exact
        else _without_case(column, "ids", " Pass --exact-ids to keep them apart.", notes)
    )


def _filled(column: Column, exact: bool, notes: list[str]) -> Column:
    if "" in column.values:
        raise InputError(f"{column.where(column.values.index(''))} is empty. Fill it in.")
    for k, value in enumerate(column.values):
        if value in GAPS and not exact:
            raise InputError(
                f"{column.where(k)} is {value}, which marks a gap. Fill it in or delete the row, "
                "or pass --exact-ids if that is a real name."
            )
        if len(value) < 5 and value.casefold() in _LIKE_GAPS:
            notes.append(f"{column.where(k)}: {value!r} was kept as a name, and not as a gap.")
    return column


def _without_case(column: Column, what: str, cure: str, notes: list[str]) -> Column:
    merged = column.merged([value.casefold() for value in column.values])
    if merged is not column:
        kept = set(merged.values)
        sample = next(value for value in column.values if value not in kept)
        notes.append(
            f"Some {what} differ only in letter case, such as {sample!r}, and were merged.{cure}"
        )
    return merged


def _log(
    jobs: list[str], workers: int, who: Array, job: Array, won: Array, notes: list[str]
) -> Log:
    if len(jobs) > MAX_TYPES:
        raise _too_many_jobs(len(jobs))
    for k, name in enumerate(jobs):
        if name.casefold() in RESERVED["jobs"] or name in jobs[:k]:
            fault = "is repeated" if name in jobs[:k] else "is reserved"
            raise InputError(f"the job name {name!r} {fault}. Rename it.")
    spellings: dict[str, str] = {}
    for name in jobs:
        bare = unicodedata.normalize("NFKC", name).casefold().strip(".,;:!'\"*_ ")
        if (other := spellings.setdefault(bare, name)) != name:
            notes.append(f"The job names {other!r} and {name!r} look alike, and were kept apart.")
    places = who, (2 * job + 1 - won).astype(np.int32)
    counts = sparse.csr_array((np.ones(len(who)), places), shape=(workers, 2 * len(jobs)))
    return Log(tuple(jobs), counts, tuple(notes))


def _too_many_jobs(found: int) -> TooLargeError:
    return TooLargeError(
        f"the log has {found:,} job types, and at most {MAX_TYPES} fit. Group the jobs into types, "
        "or check --job-column."
    )
