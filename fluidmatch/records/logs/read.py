"""The one entry point for reading a log."""

from __future__ import annotations

import os
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from fluidmatch.records.logs.headers import SYNONYMS, Head, candidates, read_head
from fluidmatch.records.logs.json_tables import ORIENTS
from fluidmatch.records.logs.log import Log, UsedColumn, with_jobs_checked, with_rare_pooled
from fluidmatch.records.logs.long import read_long
from fluidmatch.records.logs.options import OwnRecords, Reading, UnsettledError
from fluidmatch.records.logs.outcomes import is_outcome
from fluidmatch.records.logs.overview import unnamed
from fluidmatch.records.logs.roles import is_long, needed_roles
from fluidmatch.records.logs.sources import table_of
from fluidmatch.records.logs.times import DATE_ORDERS
from fluidmatch.records.logs.wide import read_wide
from fluidmatch.support.errors import InputError, one_of, real_number, several, whole_number
from fluidmatch.support.formats import naming
from fluidmatch.support.text import printable
from fluidmatch.tables.cells import as_text, key, parse_number, tidy

ColumnName = str | int | None


def read_log(
    source: Any,
    *,
    worker_column: ColumnName = None,
    job_column: ColumnName = None,
    success_column: ColumnName = None,
    success_value: object = None,
    threshold: float | str | None = None,
    answer_column: ColumnName = None,
    truth_column: ColumnName = None,
    truth: Any = None,
    question_column: ColumnName = None,
    count_column: ColumnName = None,
    trials_column: ColumnName = None,
    time_column: ColumnName = None,
    graded: bool = False,
    ignore_value: object = None,
    no_header: bool = False,
    skip_incomplete: bool = False,
    min_matches: int | None = None,
    exact_ids: bool = False,
    encoding: str | None = None,
    sheet: str | None = None,
    ignore_column: object = None,
    date_order: str | None = None,
    orient: str | None = None,
    group_column: ColumnName = None,
    failure_values: object = None,
    job_columns: object = None,
    ignore_case: bool = False,
    by_truth: bool = False,
) -> Log:
    """Read a log from a file, a data frame, or a dict of columns.

    A file is CSV, TSV, xlsx, Parquet or JSON, perhaps in gzip or zip. "-" is the standard input.
    A column is named by its header, or by its number from 1. Where the headers do not say which
    column is which, the error shows the table as it was read.

    Parameters
    ----------
    source
        A path, a data frame, a dict of columns, or a list of records.
    worker_column, job_column, success_column
        The columns, where their headers differ. A wide log has only the first, which holds the ids.
    success_value
        The outcome that means success, where it is not a word such as yes, or 1 beside 0.
    threshold
        The least rating that is a success.
    answer_column, truth_column
        Success is an answer that equals the truth.
    truth
        A key that has the truths: a file, a data frame, or a dict by question.
    question_column
        The log's column that the key's questions are in.
    count_column
        How many times each row happened.
    trials_column
        Each row is a total, of so many matches.
    time_column
        When each match happened, if its header is not one such as `timestamp`. With no times, the
        rows are in order.
    graded
        Keep each rating as an outcome of its own.
    ignore_value
        One or more outcomes whose rows are no matches.
    no_header
        The first row is a record.
    skip_incomplete
        Drop and count the rows that lack a worker, a job or an outcome.
    min_matches
        Pool the jobs that have fewer matches into one, named "other".
    exact_ids
        Take every id as it is spelled: keep those apart that look alike, and keep NA as a name.
    encoding
        The text's encoding, where the guess is wrong.
    sheet
        A workbook's sheet, where several hold tables.
    ignore_column
        One or more columns to leave out, such as an age in a wide log.
    date_order
        "dmy", "mdy" or "ymd", where the times do not settle it.
    orient
        For JSON that is an object of objects: "index" if its outer keys are the workers, and
        "columns" if they are the jobs.
    group_column
        What was known of each worker when she arrived, such as her department.
    failure_values
        One or more outcomes that mean failure, such as "no_show", or a dash in a wide log.
    job_columns
        The jobs of a wide log, by their headers or by patterns such as "q*".
    ignore_case
        Ids or groups that differ only in letter case, or as 149 and 149.0, are the same.
    by_truth
        Take each question's true answer as its job type. By default there is one job type, since
        no one knows that answer when the question is assigned.

    Returns
    -------
    Log
        The `jobs`, the `workers` and their `counts` of outcomes, with `notes` on what was done.
        `fit`, `assess` and `Matcher` take it.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> log = {"worker": list("aaaabbbb"), "job": list("xxyyxxyy")}
    >>> log["success"] = [1, 1, 0, 0, 0, 0, 1, 1]
    >>> read = fm.read_log(log)
    >>> read.workers, read.jobs, read.rows
    (('a', 'b'), ('x', 'y'), 8)
    """
    columns = {
        "worker": worker_column,
        "job": job_column,
        "success": success_column,
        "answer": answer_column,
        "truth": truth_column,
        "question": question_column,
        "count": count_column,
        "trials": trials_column,
        "time": time_column,
    }
    reading = Reading(
        {role: str(name) for role, name in columns.items() if name not in (None, "")},
        None if success_value is None else str(success_value),
        _threshold(threshold),
        truth,
        graded=bool(graded),
        failures=_texts(failure_values),
        by_truth=bool(by_truth),
        job_columns=_texts(job_columns),
        ignore_case=bool(ignore_case),
        ignored=_texts(ignore_value),
        ignored_columns=_texts(ignore_column),
        orient=orient and one_of(orient, ORIENTS, "orient"),
        date_order=date_order and one_of(date_order, DATE_ORDERS, "order of dates"),
        group_column=None if group_column in (None, "") else str(group_column),
        no_header=bool(no_header),
        skip_incomplete=bool(skip_incomplete),
        exact_ids=bool(exact_ids),
        encoding=encoding,
    )
    _check_together(reading)
    if isinstance(source, OwnRecords):
        _complete(reading, source)
    least = check_min_matches(min_matches)
    with naming(source) if isinstance(source, str | os.PathLike) else nullcontext():
        log = with_rare_pooled(read_any_jobs(source, reading, sheet), least)
        header = log.columns.get("job", UsedColumn("", ())).name
        return with_jobs_checked(log, sure="job" in reading.named or key(header) == "job")


def log_of(source: Any, reading: dict[str, Any]) -> Log:
    """A log that has been read already, or else is read with some options."""
    if not isinstance(source, Log):
        return read_log(source, **reading)
    if reading.get("group_column") and not source.groups:
        raise InputError("This log was read without groups. Pass group_column to read_log.")
    return with_rare_pooled(source, check_min_matches(reading.get("min_matches")))


def _complete(reading: Reading, records: OwnRecords) -> None:
    """Add the options that a matcher knows its own log to need."""
    reading.exact_ids = not reading.ignore_case
    if all(record.get("group") for record in records) and "group" not in reading.ignored_columns:
        reading.group_column = reading.group_column or "group"
    if records.values and reading.threshold is None and reading.success is None:
        reading.graded, reading.values = True, records.values
    reading.named.setdefault("success", "rating" if records.values else "success")


def read_any_jobs(source: Any, reading: Reading, sheet: str | None = None) -> Log:
    """A log with its jobs as they are, however many."""
    head = read_head(table_of(source, reading, sheet), reading)
    if _is_a_record(head, reading):
        raise _headless(head, reading)
    log = (read_long if is_long(head, reading) else read_wide)(head, reading)
    if reading.threshold is not None and log.success_share in (0, 1):
        which = "Every" if log.success_share else "No"
        reading.warnings.append(
            f"{which} rating reaches the threshold {as_text(reading.threshold)}."
        )
    notes, warnings = (tuple(map(printable, texts)) for texts in (log.notes, reading.warnings))
    return replace(log, notes=notes, warnings=warnings, ignore_case=reading.ignore_case)


def _is_a_record(head: Head, reading: Reading) -> bool:
    """Whether the row that was taken as the header names nothing, and is like those under it."""
    given = *reading.named.values(), *reading.job_columns
    names = [name for name in head.names if name]
    if reading.no_header or not all(map(str.isdecimal, given)) or not names:
        return False
    recurring = [name for c, name in enumerate(head.names) if name in head.cells(c)]
    own = [name for name in names if name not in recurring or not is_outcome(name)]  # Not CORRECT
    if any(candidates(own, role) for role in SYNONYMS) or key(names[0]) in ("id", "name"):
        return False
    if len(names) > 2 and names[1:] in [
        list(map(str, range(k, k + len(names) - 1))) for k in (1, 2)
    ]:
        return False  # Jobs are often numbered.
    return bool(recurring) or all(map(is_outcome, names[1:] or names))


def _headless(head: Head, reading: Reading) -> InputError:
    """The refusal of a log with no header."""
    fault = f"row {head.line} looks like a record, and not like a header."
    reading = replace(reading, no_header=True, notes=[])
    head = read_head(head.table, reading)
    is_wide = len(head.names) != 3 and all(is_outcome(x) for row in head.sample for x in row)
    open_roles = [role for role in needed_roles(head, reading) if role not in reading.named]
    if open_roles and not is_wide:
        fault += " If it is a header, name the jobs of a wide log with --job-columns."
        return unnamed(head, fault, open_roles, no_header=True)
    return UnsettledError(fault, {"no_header": True})


def check_min_matches(min_matches: object) -> int:
    """The option as a number. None pools nothing."""
    return 0 if min_matches is None else whole_number(min_matches, "--min-matches", least=0)


def _texts(given: object) -> tuple[str, ...]:
    return () if given is None else tuple(tidy(as_text(x)) for x in several(given))


def _threshold(given: object) -> float | None:
    if isinstance(given, str):
        given = parse_number(tidy(given), "--threshold")
    return None if given is None else real_number(given, "The threshold", low=-1e300)


def _check_together(reading: Reading) -> None:
    """Refuse two options that each say what a success is."""
    ways = {
        "--success-value": reading.success is not None,
        "--threshold": reading.threshold is not None,
        "--graded": reading.graded,
        "--trials-column": "trials" in reading.named,
        "an answer with its truth": reading.truth is not None
        or bool(reading.named.keys() & {"answer", "truth"}),
    }
    if len(given := [way for way, used in ways.items() if used]) > 1:
        raise InputError(f"{given[0]} and {given[1]} each say what a success is. Keep one.")
    clashes = {
        "--question-column is for looking up a key. Give one with --truth.": (
            "question" in reading.named and reading.truth is None
        ),
        "--exact-ids keeps ids apart, and --ignore-case merges them. Keep one.": (
            reading.exact_ids and reading.ignore_case
        ),
        "--failure-values is for outcomes that are wins or losses. Leave it out.": (
            reading.failures and set(given) - {"--success-value", "--threshold"}
        ),
        "--job-columns is for a wide log, which has no other column to name but the worker's.": (
            reading.job_columns and (reading.named.keys() - {"worker"} or reading.truth is not None)
        ),
        "--by-truth and --job-column each say what the job is. Keep one.": (
            reading.by_truth and "job" in reading.named
        ),
    }
    for message in filter(clashes.get, clashes):
        raise InputError(message)
