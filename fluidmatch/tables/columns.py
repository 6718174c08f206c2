"""A long table held compactly: each column as codes into its distinct values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError
from fluidmatch.support.resources import core_count
from fluidmatch.tables.bulk import arrow_texts, check_cell_count, text_array
from fluidmatch.tables.cells import is_summary, key, tidy
from fluidmatch.tables.reading import Table, repeat_note, repeats_header

_CHUNK = 600  # Larger chunks outlive the garbage collector's young generation, and cost more.

_UNTIDY = r"[^ -~]|^[ '=]| $|  "
"""Only a cell that matches this can be changed by `tidy`."""


@dataclass(frozen=True, eq=False)
class Column:
    """`values[codes[r]]` is the tidy text in the spreadsheet's row `lines[r]`."""

    name: str
    values: list[str]
    codes: Array
    lines: Array

    def where(self, value: int) -> str:
        """The first cell that holds a value."""
        return f"row {self.lines[(self.codes == value).argmax()]}, column {self.name!r}"

    def among(self, keep: Array) -> Column:
        """The column at some rows, by a mask or by their places, with only the values there."""
        codes = self.codes[keep]
        first = np.full(len(self.values), len(codes))
        first[codes[::-1]] = np.arange(len(codes))[::-1]
        used = np.argsort(first, kind="stable")[: (first < len(codes)).sum()]
        renumbered = np.zeros(len(self.values), np.int32)
        renumbered[used] = np.arange(len(used))
        return Column(
            self.name, [self.values[k] for k in used], renumbered[codes], self.lines[keep]
        )

    def merged(self, keys: Sequence[str]) -> Column:
        """The column with the values that share a key made one, in their commonest spelling."""
        if len(set(keys)) == len(keys):
            return self
        index = {key: k for k, key in enumerate(dict.fromkeys(keys))}
        group = np.array([index[key] for key in keys], dtype=np.int32)
        spelling = [""] * len(index)
        for value in np.argsort(-np.bincount(self.codes), kind="stable")[::-1]:
            spelling[group[value]] = self.values[value]
        return Column(self.name, spelling, group[self.codes], self.lines)


@dataclass(frozen=True, eq=False)
class Body:
    """The rows of a table under its header, which is the row `line`. With no header that is 0."""

    names: list[str]
    line: int
    table: Table


def read_columns(body: Body, wanted: Sequence[int], notes: list[str]) -> list[Column]:
    """Some columns of a body. Only empty rows, the header and a closing total are skipped."""
    import pyarrow as pa

    cells = body.table.bulk(body.line, len(body.names), wanted) or _row_by_row(body, wanted)
    check_cell_count(len(cells[0]), len(wanted))
    lines = np.arange(body.line + 1, body.line + 1 + len(cells[0]), dtype=np.int32)
    names = [body.names[c] or f"#{c + 1}" for c in wanted]
    with ThreadPoolExecutor(core_count()) as pool:  # Arrow works without the interpreter's lock.
        columns = list(pool.map(_encoded, names, cells, [lines] * len(names)))
    cells.clear()
    pa.default_memory_pool().release_unused()  # Arrow would hold on to the text's memory.
    if (empty := _empty_rows(columns, body)).any():
        columns = [column.among(~empty) for column in columns]
    if not len(columns[0].codes):
        raise InputError(f"there are no records under the header in row {body.line}.")
    while _ends_in_a_summary(columns, body):
        notes.append(f"Row {columns[0].lines[-1]} sums up the others, and was set aside.")
        columns = [column.among(column.lines < column.lines[-1]) for column in columns]
    if not body.line:  # The columns' numbers are their names, and a record may equal those.
        return columns
    return _without_headers(columns, [body.names[c] for c in wanted], body.names, notes)


def _row_by_row(body: Body, wanted: Sequence[int]) -> list[Any]:
    """The Arrow columns of a table whose rows may be ragged."""
    import pyarrow as pa

    width = len(body.names)
    numbered = enumerate(body.table.rows(body.line), body.line + 1)
    parts: list[list[Any]] = [[] for _ in wanted]
    while chunk := list(islice(numbered, _CHUNK)):
        check_cell_count(chunk[-1][0] - body.line, len(wanted))
        rows = [row if len(row) == width else _fitted(row, width, line) for line, row in chunk]
        for c, part in zip(wanted, parts, strict=True):
            part += text_array(row[c] for row in rows).chunks
    return [pa.chunked_array(part, pa.string()) for part in parts]


def _encoded(name: str, cells: Any, lines: Array) -> Column:
    """An Arrow column as codes into its tidy values, in order of first appearance."""
    from pyarrow import compute

    encoded = cells.dictionary_encode("encode").combine_chunks()
    distinct = encoded.dictionary
    column = Column(name, arrow_texts(distinct), encoded.indices.to_numpy(), lines)
    is_text = str(distinct.type) == "string" and not distinct.null_count
    if is_text and not compute.any(compute.match_substring_regex(distinct, _UNTIDY)).as_py():
        return column
    column.values[:] = map(tidy, column.values)
    return column.merged(column.values)


def _empty_rows(columns: list[Column], body: Body) -> Array:
    """Which rows are blank in these columns, and in the table's others too."""
    if not all("" in column.values for column in sorted(columns, key=lambda c: len(c.values))):
        return np.zeros(len(columns[0].codes), dtype=bool)
    empty: Array = np.all([c.codes == c.values.index("") for c in columns], axis=0)
    if len(columns) < len(body.names) and len(blank := np.flatnonzero(empty)):
        rows = body.table.rows(body.line + blank[0])
        for r, row in zip(range(blank[0], blank[-1] + 1), rows, strict=False):
            empty[r] = empty[r] and not tidy("".join(row))
    return empty


def _ends_in_a_summary(columns: list[Column], body: Body) -> bool:
    """Whether the last row has a label such as Total, and is no record of a worker of that name.

    Such a record has nothing new but her name.
    """
    last = [c.values[c.codes[-1]] for c in columns]
    if len(columns[0].codes) < 2 or not ("" in last or any(map(is_summary, last))):
        return False
    new = [x for x, c in zip(last, columns, strict=True) if c.codes[-1] not in c.codes[:-1]]
    if len(columns) < len(body.names) and not any(map(is_summary, last)):
        last = next(body.table.rows(columns[0].lines[-1] - 1))
    label = next(filter(None, map(tidy, last)), "")
    is_a_name = any(label in c.values and c.values.index(label) in c.codes[:-1] for c in columns)
    return is_summary(label) and not is_a_name and bool(set(new) - {label})


def _without_headers(
    columns: list[Column], names: list[str], header: list[str], notes: list[str]
) -> list[Column]:
    """Drop the rows that repeat the header. One of small numbers could be a record, so it stays."""
    words = {key(cell) for cell in header}
    if not any(re.search(r"[^\d.]|\d\d|[3-9]", word) for word in words):
        return columns
    suspect = np.ones(len(columns[0].codes), dtype=bool)
    for column in sorted(columns, key=lambda column: len(column.values)):
        if not suspect.any():
            return columns
        spelled = np.zeros(len(column.values), dtype=bool)
        for k in range(len(spelled)) if suspect.all() else np.unique(column.codes[suspect]):
            spelled[k] = key(column.values[k].strip('"')) in words
        suspect &= spelled.any() and spelled[column.codes]
    lines = columns[0].lines
    for r in np.flatnonzero(suspect):
        suspect[r] = repeats_header([c.values[c.codes[r]] for c in columns], names, lines[r])
    if suspect.all():
        raise InputError("there are no records under the header.")
    notes += repeat_note(lines[suspect].tolist())
    return [column.among(~suspect) for column in columns] if suspect.any() else columns


def _fitted(row: list[str], width: int, line: int) -> list[str]:
    for c in range(width, len(row)):
        if tidy(row[c]):
            raise InputError(
                f"row {line}, column {c + 1} holds {row[c]!r}, past the header's last column. Name "
                "the column, or put quotes around cells that hold the separator."
            )
    return row + [""] * (width - len(row))
