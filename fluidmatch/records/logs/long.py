"""A long log: a row for each match, or for each worker's total at a job."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fluidmatch.records.logs.answers import answer_forms, are_right, looked_up, read_key
from fluidmatch.records.logs.headers import Head, candidates, words
from fluidmatch.records.logs.log import WIN_OR_LOSS, Log, Timeline, UsedColumn, tally
from fluidmatch.records.logs.names import (
    check_cells,
    complete_rows,
    distinct_names,
    job_names,
    note_ignored,
    worker_groups,
)
from fluidmatch.records.logs.options import Reading, UnsettledError
from fluidmatch.records.logs.outcomes import among, read_outcomes, whole_numbers
from fluidmatch.records.logs.overview import unnamed
from fluidmatch.records.logs.roles import is_row_number, long_roles
from fluidmatch.records.logs.times import read_times
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError
from fluidmatch.tables.columns import Column, read_columns

Columns = dict[str, Column]


ONE_JOB = "any question"
WHY_ONE_JOB = (
    "All questions count as one job type, since no one knows a question's true answer when it is "
    "assigned."
)

COUNT_WORDS = {"count", "cnt", "freq", "frequency"}
"""A longer header with one of these, such as COUNT(*), may stand over counts."""


def read_long(head: Head, reading: Reading) -> Log:
    """The log in the rows under a header."""
    answer_key = None if reading.truth is None else read_key(head, reading)
    job_in_key = bool(answer_key and "job" in answer_key.columns) or reading.by_truth
    roles = long_roles(head, reading, answer_key.shared if answer_key else {}, job_in_key)
    if reading.by_truth and "answer" not in roles:
        raise InputError("--by-truth is for a log of answers and their truths. Leave it out.")
    if roles.keys() & {"count", "trials", "failures"}:  # Totals have no order.
        roles.pop("time", None)
    if head.groups:
        (roles["group"],) = head.groups
    found = read_columns(head, list(roles.values()), reading.notes)
    columns = dict(zip(roles, found, strict=True))
    for name in head.groups.values():
        columns["group"] = replace(columns["group"], name=name)
    rows = len(found[0].codes)
    del found
    if reading.ignored:
        columns = _among(columns, _matches(columns.get("answer") or columns["success"], reading))
    for column in columns.values():
        check_cells(column)
    needed = {role: column for role, column in columns.items() if role != "group"}
    columns = _among(columns, complete_rows(needed, reading))
    used = {role: UsedColumn.of(column.name, column.values) for role, column in columns.items()}
    if answer_key:
        keep, keyed = looked_up(answer_key, columns.pop("question"), reading)
        columns = _among(columns, keep) | keyed
        columns = _among(columns, complete_rows(keyed, reading))
        used |= {role: UsedColumn.of(f"{c.name} (key)", c.values) for role, c in keyed.items()}
    results = _results(columns, reading)
    if totals := [times for _, times in results if times is not None]:
        if not (done := np.any(totals, axis=0)).any():
            raise InputError("the log has no matches, as every count is 0. Check the columns.")
        columns = _among(columns, done)
        results = [
            (outcome[done], times[done])
            for (outcome, _), times in zip(results, totals, strict=True)
        ]

    unused = [name for c, name in enumerate(head.names) if name and c not in roles.values()]
    worker = distinct_names(columns["worker"], "ids", reading)
    job = _jobs(columns, reading)
    groups: tuple[str, ...] = ()
    if "group" in columns:
        groups = worker_groups(columns["group"], worker.codes, worker.values, reading)
    timeline = None
    if not totals:
        times = read_times(columns["time"], worker.codes, reading) if "time" in columns else None
        timeline = Timeline(worker.codes, results[0][0], times, job.codes)
    if reading.no_header and not reading.named and len(job.values) >= len(worker.values) > 2:
        reason = "the second column has as many values as the first, so either may be the worker."
        raise unnamed(head, reason, ["worker", "job", "success"])
    values = reading.values or WIN_OR_LOSS
    shape = len(worker.values), len(job.values), len(values)
    first, *more = (tally(shape, worker.codes, job.codes, *result) for result in results)
    if not totals:
        _refuse_counts(head, roles, are_distinct=first.max() == 1)
    read = (
        tuple(reading.notes),
        tuple(worker.values),
        rows,
        reading.skipped,
        (*unused, *head.ignored.values()),
    )
    return Log(
        tuple(job.values),
        sum(more, first),
        *read,
        values=values,
        timeline=timeline,
        columns=used,
        groups=groups,
    )


def _among(columns: Columns, keep: Array) -> Columns:
    return columns if keep.all() else {role: column.among(keep) for role, column in columns.items()}


def _matches(column: Column, reading: Reading) -> Array:
    """Which rows hold none of the values that are to be ignored."""
    keep = ~among(column, reading.ignored)[column.codes]
    if not keep.any():
        raise InputError("--ignore-value leaves no rows. Name only the values that are no match.")
    note_ignored(int((~keep).sum()), "row", reading)
    if not keep.all():
        reading.skipped["with an ignored value"] = int((~keep).sum())
    return keep


def _results(columns: Columns, reading: Reading) -> list[tuple[Array, Array | None]]:
    """Each row's outcome, and how often it came if not once. A row of totals has two such."""
    times = whole_numbers(columns["count"], reading) if "count" in columns else None
    if "answer" in columns:
        return [(are_right(columns["answer"], columns["truth"], reading), times)]
    if not columns.keys() & {"trials", "failures"}:
        return [(read_outcomes([columns["success"]], reading)[0], times)]
    wins = whole_numbers(columns["success"], reading)
    if "failures" in columns:
        losses = whole_numbers(columns["failures"], reading)
    else:
        trials = whole_numbers(columns["trials"], reading)
        if (wins > trials).any():
            r = np.argmax(wins > trials)
            raise InputError(
                f"row {columns['trials'].lines[r]} has {wins[r]:.0f} successes in {trials[r]:.0f} "
                "trials. Mend it, or check --success-column and --trials-column."
            )
        losses = trials - wins
    repeats = 1 if times is None else times
    return [(np.full(len(wins), 1), wins * repeats), (np.full(len(wins), 0), losses * repeats)]


def _jobs(columns: Columns, reading: Reading) -> Column:
    if "job" in columns:
        return job_names(columns["job"], reading)
    truth = columns["truth"]
    if reading.by_truth:
        return truth.merged(list(map(answer_forms(job_names(truth, reading)), truth.values)))
    reading.notes.append(f"{WHY_ONE_JOB} --job-column names types that are known in advance.")
    return replace(truth, values=[ONE_JOB], codes=np.zeros_like(truth.codes))


def _refuse_counts(head: Head, roles: dict[str, int], are_distinct: bool) -> None:
    """Refuse a spare column that may say how often its row happened. Its header may suggest that.
    So may rows that `are_distinct` in their worker, job and outcome, as GROUP BY leaves them."""
    for c, name in enumerate(head.names):
        cells = [cell.removesuffix(".0") for cell in head.cells(c)]
        if c in roles.values() or not all(map(str.isdecimal, cells)) or set(cells) <= {"0", "1"}:
            continue
        is_headed = any(candidates([name], role) for role in ("count", "trials"))
        is_a_label = is_row_number(name) or "id" in words(name) or candidates([name], "question")
        numbers_rows = len(set(cells)) == len(cells) > 9
        if (
            is_headed
            or COUNT_WORDS & set(words(name))
            or (are_distinct and not is_a_label and not numbers_rows)
        ):
            raise UnsettledError(
                f"the column {name!r} may hold counts. If it says how often each row happened, "
                "name it with --count-column. If it has the trials behind each row's successes, "
                "name it with --trials-column. If neither, leave it out with --ignore-column."
            )
