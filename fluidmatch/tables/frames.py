"""Tables that are already in memory. A column is converted only as far as it is asked for."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from fluidmatch.support.arrays import Array, as_typed
from fluidmatch.support.errors import InputError
from fluidmatch.tables.bulk import Block, arrow_texts, check_cell_count, text_array
from fluidmatch.tables.cells import as_text, tidy
from fluidmatch.tables.reading import Table

SLICE_CELLS = 60_000
"""Rows are made about so many cells at a time, since most often only the first are wanted."""

ALL = slice(None)


@dataclass(frozen=True, eq=False)
class ListColumn:
    """A column of Python's or numpy's own values."""

    name: Any
    source: Any

    @cached_property
    def _cells(self) -> list[Any]:
        return list(self.source)

    def cells(self, rows: slice = ALL) -> list[Any]:
        """Some of its values."""
        return self._cells[rows]

    def texts(self, rows: slice) -> list[str]:
        """The same, as they would be typed."""
        return [as_text(cell) for cell in self.cells(rows)]

    def arrow(self, rows: slice) -> Any:
        """The same, as an Arrow column that can be encoded as a dictionary."""
        return text_array(self.texts(rows))


class RecordColumn(ListColumn):
    """One key of a list of records."""

    def cells(self, rows: slice = ALL) -> list[Any]:
        return [record.get(self.name) for record in self.source[rows]]


class SeriesColumn(ListColumn):
    """A series of any library that narwhals knows."""

    def cells(self, rows: slice = ALL) -> list[Any]:
        # Older releases of narwhals refuse a slice with no ends.
        return list((self.source if rows == ALL else self.source[rows]).to_list())

    def texts(self, rows: slice) -> list[str]:
        column = self._typed(rows)
        return super().texts(rows) if column is None else arrow_texts(column)

    def arrow(self, rows: slice) -> Any:
        import pyarrow as pa

        column = self._typed(rows)
        try:
            column[:1].dictionary_encode()
        except (pa.ArrowException, TypeError):  # It is nested, or mixes kinds of cells.
            return super().arrow(rows)
        return column

    def _typed(self, rows: slice) -> Any:
        """The column with one Arrow type, or None if it has none."""
        import pyarrow as pa

        try:
            column = self.source[rows].to_arrow()
            if pa.types.is_dictionary(column.type):
                column = column.cast(column.type.value_type)
        except (pa.ArrowException, OverflowError, TypeError, ValueError):
            return None
        return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])


@dataclass(frozen=True, eq=False)
class Frame:
    """Columns of one length. `index` has the rows' labels, if those may be ids but have no name.
    `records` are what the columns are the keys of, if they are."""

    columns: list[ListColumn]
    length: int
    index: Array | None = None
    records: Sequence[Mapping[Any, Any]] | None = None

    def table(self, names: bool = True) -> Table:
        """Its rows of text, after one for the header if it has `names`."""
        header = [[str(column.name) for column in self.columns]] * names

        def bulk(first: int, _: int, wanted: Sequence[int]) -> Block | None:
            return self._block(first - len(header), wanted)

        return Table(chain(header, self._rows()), ".", [], self.index, bulk)

    def _rows(self, start: int = 0) -> Iterator[list[str]]:
        step = SLICE_CELLS // max(len(self.columns), 1) + 1
        for first in range(start, self.length, step):
            texts = (column.texts(slice(first, first + step)) for column in self.columns)
            yield from map(list, zip(*texts, strict=True))

    def _block(self, first: int, wanted: Sequence[int]) -> Block | None:
        check_cell_count(self.length, len(wanted))
        if not 0 <= first < self.length:
            return None
        columns = [self.columns[c].arrow(slice(first, None)) for c in wanted]
        last_row = next(self._rows(self.length - 1))
        return Block(columns, last_row, lambda rows: self._empty_among(first + rows) - first)

    def _empty_among(self, rows: Array) -> Array:
        """Those of some rows that are blank in every column."""
        if self.records is not None:
            filled = [tidy("".join(map(as_text, self.records[r].values()))) for r in rows]
            return rows[[not text for text in filled]]
        for column in self.columns:
            if len(rows):
                texts = column.texts(slice(int(rows[0]), int(rows[-1]) + 1))
                rows = rows[[not tidy(texts[r]) for r in rows - rows[0]]]
        return rows


def frame_of(source: Any, names: bool = True) -> Frame:
    """Any data frame that narwhals knows, a dict of columns, or a list of dicts.

    Without `names` it may be an array or a list of rows too.
    """
    if isinstance(source, Frame):
        return source
    rows = as_typed(source).tolist() if isinstance(source, np.ndarray) else source
    if isinstance(rows, list | tuple) and all(isinstance(row, Mapping) for row in rows):
        return of_records(rows)
    if isinstance(rows, list | tuple) and all(isinstance(row, list | tuple) for row in rows):
        if not names:
            return of_records([dict(enumerate(row)) for row in rows])
    elif isinstance(source, Mapping):
        return _of_columns(source)
    elif frame := data_frame(source):
        return frame
    raise InputError(
        f"A log is a path, a data frame or a dict of columns, not {type(source).__name__}."
    )


def of_records(
    records: Sequence[Mapping[Any, Any]], index: Array | None = None, first_keys: Iterable[Any] = ()
) -> Frame:
    """A column for each key that any record has."""
    keys = dict.fromkeys(chain(first_keys, *records))
    return Frame([RecordColumn(name, records) for name in keys], len(records), index, records)


def data_frame(source: Any) -> Frame | None:
    """A data frame, with any named index as its first columns. None for anything else."""
    import narwhals

    index = None
    if hasattr(source, "reset_index") and hasattr(source, "columns"):  # pandas
        if any(source.index.names):
            repeated = set(source.index.names) <= set(source.columns)
            source = source.reset_index(drop=repeated, allow_duplicates=True)
        index = labels_or_none(source.index)
        names = list(source.columns)
        source = source.set_axis([str(c) for c in range(len(names))], axis=1)
    elif hasattr(source, "rename_columns"):  # Arrow
        source, index = _with_pandas_index(source)
        names = source.column_names
        source = source.rename_columns([str(c) for c in range(len(names))])
    else:
        names = None
    wrapped = narwhals.from_native(source, pass_through=True)
    if isinstance(wrapped, narwhals.LazyFrame):
        wrapped = wrapped.collect()
    if not isinstance(wrapped, narwhals.DataFrame):
        return None
    pairs = zip(names or wrapped.columns, wrapped.columns, strict=True)
    columns: list[ListColumn] = [SeriesColumn(name, wrapped.get_column(c)) for name, c in pairs]
    return Frame(columns, len(wrapped), index)


def labels_or_none(labels: Any) -> Array | None:
    """The rows' labels as an array, unless they only count from 0."""
    if isinstance(labels, list):
        counting = all(str(label) == str(row) for row, label in enumerate(labels))
        return None if counting else np.fromiter(labels, object, len(labels))
    return None if np.array_equal(labels, np.arange(len(labels))) else np.asarray(labels)


def _with_pandas_index(table: Any) -> tuple[Any, Array | None]:
    """An Arrow table as pandas meant it. An index that counts in steps is only in the metadata."""
    import pyarrow as pa

    try:
        entries = list(table.schema.pandas_metadata["index_columns"])
    except (TypeError, LookupError, ValueError):
        return table, None
    levels = []
    for entry in entries:
        if isinstance(entry, dict):
            numbers = range(entry["start"], entry["stop"], entry["step"])
            if len(numbers) == len(table) and entry.get("name") is None:
                return table, labels_or_none(np.array(numbers))
            if len(numbers) == len(table):
                table = table.add_column(0, str(entry["name"]), pa.array(numbers))
        elif entry.startswith("__index_level_") and entry in table.column_names:
            levels.append(arrow_texts(table[entry]))
            table = table.drop_columns(entry)
    return table, labels_or_none([" ".join(label) for label in zip(*levels, strict=True)])


def _of_columns(columns: Mapping[Any, Any]) -> Frame:
    import narwhals

    sizes = {
        len(c) if isinstance(c, Sized) and not isinstance(c, str) else -1 for c in columns.values()
    }
    if len(sizes) > 1 or -1 in sizes:
        raise InputError("The columns need distinct names and equal lengths.")
    wrapped = (
        narwhals.from_native(c, series_only=True, pass_through=True) for c in columns.values()
    )
    made = [
        (SeriesColumn if isinstance(cells, narwhals.Series) else ListColumn)(name, cells)
        for name, cells in zip(columns, wrapped, strict=True)
    ]
    return Frame(made, max(sizes, default=0))
