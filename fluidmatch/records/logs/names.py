"""Columns of names, and the rows in which something is missing."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from fluidmatch.records.logs.options import Reading, UnsettledError
from fluidmatch.records.logs.outcomes import among, is_blank
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError
from fluidmatch.support.text import counted, listed
from fluidmatch.tables.cells import GAPS, SHEET_ERROR, look_alikes, plain_name
from fluidmatch.tables.columns import Column

NAME_ROLES = ("worker", "job", "question", "answer", "truth")
"""In these a dash or a dot may be meant. In any other it is a gap."""

_LIKE_GAPS = {"none", "-", ".", "?", *map(str.casefold, GAPS)}

_ROUNDED = re.compile(r"\n(\d(?:[.,](\d+))?[Ee]\+(\d+))(?=\n)")
"""How a spreadsheet shows a long number, and then saves it."""

SHEET_DIGITS = 15
"""A spreadsheet turns a number's later digits to 0."""


def check_cells(column: Column) -> None:
    """Refuse a spreadsheet's error, which is neither a name nor an outcome nor a gap."""
    cells = [*column.values, column.name]
    for k, value in enumerate(cells if "#" in "".join(cells) else ()):
        if value.startswith("#") and SHEET_ERROR.fullmatch(value):
            where = column.where(k) if k < len(column.values) else "the header"
            raise InputError(
                f"{where} holds the spreadsheet error {value}. Mend its formula and save the "
                "file from a spreadsheet, or clear the cell."
            )


def complete_rows(columns: dict[str, Column], reading: Reading) -> Array:
    """Which rows have a cell for every role. Any other is refused, unless it may be skipped."""
    keep = np.ones(len(next(iter(columns.values())).codes), dtype=bool)
    for role, column in columns.items():
        if role in NAME_ROLES:
            is_gap = _gaps(column, reading)
        else:
            is_gap = np.array([is_blank(value) for value in column.values])
            is_gap &= ~among(column, reading.failures * (role == "success"))
        if is_gap.any() and (lacking := is_gap[column.codes] & keep).any():
            if not reading.skip_incomplete:
                raise _gap(role, column, lacking)
            reading.skipped[f"with no {role_word(role)}"] = int(lacking.sum())
            reading.notes.append(
                f"Skipped {counted(int(lacking.sum()), 'row')} with no {role_word(role)}, from row "
                f"{column.lines[lacking.argmax()]} on."
            )
            keep &= ~lacking
    if not keep.any():
        raise InputError("every row is incomplete. Check that the right columns are named.")
    return keep


def _gaps(column: Column, reading: Reading) -> Array:
    """Which of a column's names mark a gap."""
    is_gap = ({""} if reading.exact_ids else GAPS).__contains__
    return np.fromiter(map(is_gap, column.values), bool, len(column.values))


def distinct_names(column: Column, what: str, reading: Reading) -> Column:
    """A column of ids or groups. Two that may be one are refused, unless the user says which."""
    text = "\n".join(["", *column.values, ""])
    if reading.exact_ids:
        return column
    _refuse_rounded(column, text)
    if not _LIKE_GAPS.isdisjoint(text[1:-1].casefold().split("\n")):
        k, name = next(x for x in enumerate(column.values) if x[1].casefold() in _LIKE_GAPS)
        if what != "groups" and not name.istitle():  # Na and Nan are people's names.
            raise UnsettledError(
                f"{column.where(k)}: {name!r} may be a name, or may mark a gap. If it is a name, "
                "pass --exact-ids. If not, clear those cells and pass --skip-incomplete."
            )
    is_plain = text in (text.lower(), text.upper()) and not re.search(r"[^\n\w-]", text, re.ASCII)
    if is_plain or not (pair := look_alikes(column.values)):
        return column
    if not reading.ignore_case:
        raise UnsettledError(
            f"{column.where(column.values.index(pair[1]))}: the {what} {pair[0]!r} and {pair[1]!r} "
            "look alike. Pass --ignore-case if such are the same, or --exact-ids if they differ."
        )
    return column.merged(list(map(plain_name, column.values)))


def job_names(column: Column, reading: Reading) -> Column:
    """The jobs. Easy, easy and EASY are one word, whereas codes such as aB and Ab are like ids."""

    def word(name: str) -> str:
        is_word = len(name) > 2 and name.replace(" ", "").isalpha()
        usual = name.lower(), name.upper(), name.title(), name.capitalize()
        return name.casefold() if is_word and name in usual and not reading.exact_ids else name

    return distinct_names(column.merged(list(map(word, column.values))), "job names", reading)


def _refuse_rounded(column: Column, text: str) -> None:
    """R writes 100000 as 1e+05, and loses nothing. A spreadsheet shortens only longer numbers."""
    shortened = (m for m in _ROUNDED.finditer(text) if m[2] or int(m[3]) > 10)
    rounded = [m[1] for m in shortened if len(m[2] or "") < int(m[3])]
    long = [x for x in column.values if len(x) > SHEET_DIGITS and x.isdecimal()]
    if len(long) > 2 and not any(x[SHEET_DIGITS:].strip("0") for x in long):
        rounded += long
    if rounded:
        raise UnsettledError(
            f"{column.where(column.values.index(rounded[0]))}: {rounded[0]!r} is a long number "
            "that has been rounded, so different ids may have become one. Export the log again, "
            "with this column as text. If the ids really are spelled so, pass --exact-ids."
        )


def note_ignored(count: int, what: str, reading: Reading) -> None:
    """Say how many rows or cells --ignore-value left out."""
    values = listed(map(repr, reading.ignored))
    if count:
        reading.notes.append(f"Left out {counted(count, what)} with {values}.")
    else:
        reading.warnings.append(f"No outcome is {values}, so --ignore-value left nothing out.")


def role_word(role: str) -> str:
    """What a message calls a role."""
    return "outcome" if role == "success" else role


def _gap(role: str, column: Column, lacking: Array) -> UnsettledError:
    value = int(column.codes[lacking.argmax()])
    fault = f"has no {role_word(role)}"
    cure = ""
    if role in NAME_ROLES and column.values[value]:
        fault = f"is {column.values[value]}, which marks a gap"
        cure = " A real name needs --exact-ids."
    elif role in NAME_ROLES:
        fault = "is empty"
    elif role == "time":
        cure = " If the times do not matter, leave their column out with --ignore-column."
    elif role == "success":
        cure = " If that is a failure, say so with --failure-values."
    is_sure = role != "time" and column.values[value] in GAPS
    return UnsettledError(
        f"{column.where(value)} {fault}.{cure} Fill it in, or drop the "
        f"{counted(int(lacking.sum()), 'row')} with no {role_word(role)} by --skip-incomplete.",
        {"skip_incomplete": True} if is_sure else None,
    )


def worker_groups(
    column: Column, who: Array, ids: Sequence[str], reading: Reading
) -> tuple[str, ...]:
    """Each worker's group, given the worker of each row. One of her rows is enough to say it."""
    column = distinct_names(column, "groups", reading)
    said = np.flatnonzero(~_gaps(column, reading)[column.codes])
    first = np.full(who.max() + 1, -1)
    first[who[said[::-1]]] = said[::-1]

    def worker(row: int) -> str:
        return f"the worker {ids[who[row]]!r}" if ids else "the worker"

    if (lacking := first[who] < 0).any():
        row = int(lacking.argmax())
        raise InputError(
            f"row {column.lines[row]}: {worker(row)} has no group in the column {column.name!r}. "
            f"Give the {counted(int((first < 0).sum()), 'worker')} with none a group, such as "
            "'unknown'."
        )
    if (differs := column.codes[said] != column.codes[first[who[said]]]).any():
        row = int(said[differs.argmax()])
        earlier = first[who[row]]
        one, other = (column.values[column.codes[r]] for r in (earlier, row))
        raise InputError(
            f"{worker(row)} is in two groups: {one!r} in row {column.lines[earlier]}, and "
            f"{other!r} in row {column.lines[row]}. A group is what is seen on arrival, so give "
            "each worker one, or check that this column describes workers and not jobs."
        )
    return tuple(column.values[code] for code in column.codes[first].tolist())
