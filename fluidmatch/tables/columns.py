"""A long table held compactly: each column as codes into its distinct values."""

from __future__ import annotations

import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError
from fluidmatch.tables.bulk import (
    Block,
    Bulk,
    arrow_texts,
    check_cell_count,
    dictionary_encoded,
    text_array,
)
from fluidmatch.tables.cells import is_total, key, tidy
from fluidmatch.tables.reading import repeat_note, repeats_header

_CHUNK = 600  # Larger chunks outlive the garbage collector's young generation, and cost more.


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


def usual_width(rows: Sequence[list[str]]) -> int:
    """How far across most of these rows reach."""
    ends = Counter(max(c for c, x in enumerate(row, 1) if x) for row in rows if any(row))
    return max(ends, key=lambda width: (ends[width], width), default=0)


@dataclass(frozen=True, eq=False)
class Body:
    """The rows under a header, which is the row `line`. With no header that is 0."""

    names: list[str]
    line: int
    rows: Iterator[list[str]]
    bulk: Bulk


def read_columns(body: Body, wanted: Sequence[int], notes: list[str]) -> list[Column]:
    """Some columns of a body. Only empty rows, the header and a closing total are skipped."""
    header = body.names
    block = body.bulk(body.line, len(header), wanted)
    columns = _encoded(block, body, wanted) if block else []
    # A row that is blank in these columns is empty only if it is so in the others too.
    has_others = len(set(wanted)) < len(header)
    if block is None or (has_others and not block.empty_among and _has_inner_blanks(columns)):
        block, lines = _row_by_row(body, wanted)
        columns = _encoded(block, body, wanted, lines)
    elif (blank := _blank_rows(columns)).any():
        if has_others and block.empty_among and _has_inner_blanks(columns):
            blank = np.isin(np.arange(len(blank)), block.empty_among(np.flatnonzero(blank)))
        columns = [column.among(~blank) for column in columns]
    if not len(columns[0].codes):
        raise InputError(f"there are no records under the header in row {body.line}.")
    columns = _without_total(columns, block.last_row, notes)
    if not body.line:  # The columns' numbers are their names, and a record may equal those.
        return columns
    return _without_headers(columns, [header[c] for c in wanted], header, notes)


def _row_by_row(body: Body, wanted: Sequence[int]) -> tuple[Block, Array]:
    """The columns of a table whose rows may be ragged, and the numbers of its rows."""
    import pyarrow as pa

    width = len(body.names)
    numbered = (pair for pair in enumerate(body.rows, body.line + 1) if tidy("".join(pair[1])))
    parts: list[list[Any]] = [[] for _ in wanted]
    lines = array("i")
    rows: list[list[str]] = [[]]
    while chunk := list(islice(numbered, _CHUNK)):
        lines.extend(line for line, _ in chunk)
        check_cell_count(len(lines), len(wanted))
        rows = [row if len(row) == width else _fitted(row, width, line) for line, row in chunk]
        for c, part in zip(wanted, parts, strict=True):
            part += text_array(row[c] for row in rows).chunks
    columns = [pa.chunked_array(part, pa.string()) for part in parts]
    return Block(columns, rows[-1]), np.array(lines, np.int32)


def _encoded(
    block: Block, body: Body, wanted: Sequence[int], lines: Array | None = None
) -> list[Column]:
    """Arrow's columns as codes into their tidy values, in order of first appearance."""
    if lines is None:
        lines = np.arange(len(block.columns[0]), dtype=np.int32) + np.int32(body.line + 1)
    columns = []
    for c in wanted:
        distinct, codes = dictionary_encoded(block.columns.pop(0))
        values = arrow_texts(distinct)
        if not _is_plain("".join(values)):
            values = [cell if _is_plain(cell) else tidy(cell) for cell in values]
        columns.append(Column(body.names[c] or f"#{c + 1}", values, codes, lines).merged(values))
    return columns


def _is_plain(text: str) -> bool:
    return text.isascii() and text.isalnum()


def _blank_rows(columns: list[Column]) -> Array:
    blank = np.ones(len(columns[0].codes), dtype=bool)
    for column in sorted(columns, key=lambda column: len(column.values)):
        if "" not in column.values:
            return np.zeros(len(blank), dtype=bool)
        blank &= column.codes == column.values.index("")
    return blank


def _has_inner_blanks(columns: list[Column]) -> bool:
    """Whether a blank row comes before the last record."""
    blank = _blank_rows(columns)
    return bool((blank[:-1] & ~blank[1:]).any())


def _without_total(columns: list[Column], last_row: list[str], notes: list[str]) -> list[Column]:
    """Set a closing total aside, unless its label is a name that earlier rows have too."""
    label = next(filter(None, map(tidy, last_row)), "")
    rows = len(columns[0].codes)
    if not is_total(label) or rows < 2:
        return columns
    for column in columns:
        if label in column.values and column.values.index(label) in column.codes[:-1]:
            return columns
    filled = {tidy(cell) for cell in last_row} | {""}
    if any(column.values[column.codes[-1]] not in filled for column in columns):
        return columns  # The total was blank in these columns, so it has gone already.
    notes.append(f"Row {columns[0].lines[-1]} is a total, and was set aside.")
    return [column.among(np.arange(rows) < rows - 1) for column in columns]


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
