"""A long log: a row for each match, or for each worker's total at a job."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fluidmatch.records.logs.answers import Key, answer_forms, are_right, looked_up, read_key
from fluidmatch.records.logs.headers import Head, candidates
from fluidmatch.records.logs.log import WIN_OR_LOSS, Log, Timeline, UsedColumn, tally
from fluidmatch.records.logs.names import (
    check_cells,
    complete_rows,
    job_names,
    note_ignored,
    worker_groups,
    worker_ids,
)
from fluidmatch.records.logs.options import Reading, UnsettledError, as_flags
from fluidmatch.records.logs.outcomes import ignored_values, read_outcomes, whole_numbers
from fluidmatch.records.logs.roles import is_rating, long_roles
from fluidmatch.records.logs.times import read_times
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError
from fluidmatch.support.text import some_of
from fluidmatch.tables.cells import key
from fluidmatch.tables.columns import Column, read_columns

Columns = dict[str, Column]


def _roles(head: Head, reading: Reading) -> tuple[dict[str, int], Key | None]:
    """The column of each role, and the key to the answers if there is one."""
    if reading.truth is None:
        return long_roles(head, reading, {}), None
    answer_key = read_key(head, reading)
    truths = frozenset(answer_key.columns["truth"].values)
    known = {"question": answer_key.joint}
    return long_roles(head, reading, known, "job" in answer_key.columns, truths), answer_key


def read_long(head: Head, reading: Reading) -> Log:
    """The log in the rows under a header."""
    roles, answer_key = _roles(head, reading)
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
    worker = worker_ids(columns["worker"], reading)
    job = _jobs(columns, reading)
    groups: tuple[str, ...] = ()
    if "group" in columns:
        groups = worker_groups(columns["group"], worker.codes, worker.values, reading)
    timeline = None
    if not totals:
        _check_workers_repeat(worker, unused, reading)
        _note_unused(unused, reading)
        times = read_times(columns["time"], reading) if "time" in columns else None
        timeline = Timeline(worker.codes, results[0][0], times, job.codes)
    values = reading.values or WIN_OR_LOSS
    shape = len(worker.values), len(job.values), len(values)
    first, *more = (tally(shape, worker.codes, job.codes, *result) for result in results)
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
    keep = ~ignored_values(column, reading)[column.codes]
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
        rated = "success" not in reading.named and is_rating(columns["success"].name)
        return [(read_outcomes([columns["success"]], reading, rated)[0], times)]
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
    reading.notes.append(
        "A success is a right answer, and the job type is the true class. Pass --job-column for "
        "other types."
    )
    truth = columns["truth"]
    return truth.merged(list(map(answer_forms(truth), truth.values)))


def _check_workers_repeat(worker: Column, unused: list[str], reading: Reading) -> None:
    guessed = "worker" not in reading.named and key(worker.name) != "worker"
    if guessed and len(worker.values) == len(worker.codes) and (unused or key(worker.name) == "id"):
        raise UnsettledError(
            f"the column {worker.name!r} never repeats, so it may number the rows and not the "
            f"workers. Name the workers' column with --worker-column: "
            f"{', '.join([*unused, worker.name])}.",
        )


def _note_unused(unused: list[str], reading: Reading) -> None:
    if unused:
        reading.notes.append(
            f"Each row counts as one match. These columns were left out: {some_of(unused, 40)}."
        )
    for role, meaning in (("count", "says how often a row happened"), ("trials", "has the trials")):
        for c in candidates(unused, role)[:1]:
            cure = as_flags({f"{role}_column": unused[c]})
            reading.warnings.append(f"If the column {unused[c]!r} {meaning}, pass {cure}.")
            return
