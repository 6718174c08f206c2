"""Columns of names, and the rows in which something is missing."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

import numpy as np

from fluidmatch.records.logs.options import Reading, UnsettledError
from fluidmatch.records.logs.outcomes import is_blank
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError
from fluidmatch.support.text import counted, listed
from fluidmatch.tables.cells import GAPS, SHEET_ERROR
from fluidmatch.tables.columns import Column

NAME_ROLES = ("worker", "job", "question", "answer", "truth")
"""In these a dash or a dot may be meant. In any other it is a gap."""

_LIKE_GAPS = {"none", "-", ".", "?", *map(str.casefold, GAPS)}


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
            gaps = {""} if reading.exact_ids else GAPS
            is_gap = np.array([value in gaps for value in column.values])
        else:
            is_gap = np.array([is_blank(value) for value in column.values])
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


def worker_ids(column: Column, reading: Reading) -> Column:
    """The workers, whose ids are the same in any letter case unless they are to be exact."""
    _note_odd_names(column, reading)
    _note_look_alikes(column, reading)
    cure = " Pass --exact-ids to keep them apart."
    return column if reading.exact_ids else _without_case(column, "ids", cure, reading)


def job_names(column: Column, reading: Reading) -> Column:
    """The jobs, in any letter case."""
    _note_odd_names(column, reading)
    return _without_case(column, "job names", "", reading)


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
    return UnsettledError(
        f"{column.where(value)} {fault}.{cure} Fill it in, or drop the "
        f"{counted(int(lacking.sum()), 'row')} with no {role_word(role)} by --skip-incomplete.",
        {"skip_incomplete": True},
    )


def _note_odd_names(column: Column, reading: Reading) -> None:
    for k, value in enumerate(column.values):
        if len(value) < 5 and value.casefold() in _LIKE_GAPS:
            reading.notes.append(
                f"{column.where(k)}: {value!r} was kept as a name, and not as a gap."
            )


def _note_look_alikes(column: Column, reading: Reading) -> None:
    """Point out an id that is another one in full-width or other special letters."""
    special = [value for value in column.values if not value.isascii()]
    every = set(column.values) if special else set()
    for value in special:
        if (usual := unicodedata.normalize("NFKC", value)) != value and usual in every:
            reading.notes.append(
                f"The ids {usual!r} and {value!r} look alike, and were kept apart."
            )
            return


def _without_case(column: Column, what: str, cure: str, reading: Reading) -> Column:
    if (text := "".join(column.values)) == text.casefold():
        return column
    merged = column.merged([value.casefold() for value in column.values])
    if merged is not column:
        kept = set(merged.values)
        sample = next(value for value in column.values if value not in kept)
        reading.notes.append(
            f"Some {what} differ only in letter case, such as {sample!r}, and were merged.{cure}"
        )
    return merged


def worker_groups(
    column: Column, who: Array, ids: Sequence[str], reading: Reading
) -> tuple[str, ...]:
    """Each worker's group, given the worker of each row. One of her rows is enough to say it."""
    column = _without_case(column, "groups", "", reading)
    gaps = {""} if reading.exact_ids else GAPS
    said = np.flatnonzero(~np.array([value in gaps for value in column.values])[column.codes])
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
