"""Tables that are already in memory. A column is converted only as far as it is asked for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from fluidmatch.support.arrays import Array, as_typed
from fluidmatch.support.errors import InputError
from fluidmatch.tables.bulk import arrow_texts, check_cell_count, text_array
from fluidmatch.tables.cells import as_text
from fluidmatch.tables.reading import Table

SLICE_CELLS = 60_000
"""Rows are made about so many cells at a time, since most often only the first are wanted."""


@dataclass(frozen=True, eq=False)
class Frame:
    """Named columns of one length, each a list or a narwhals series. `index` has the rows' labels,
    if those may be ids but have no name."""

    names: list[Any]
    columns: list[Any]
    length: int
    index: Array | None = None

    def table(self, has_header: bool = True) -> Table:
        """The frame as rows of text, of which the first has its names if it has a header."""
        header = [list(map(str, self.names))] * has_header
        step = SLICE_CELLS // max(len(self.columns), 1) + 1

        def rows(first: int) -> Iterator[list[str]]:
            yield from header[first:]
            for start in range(max(first - len(header), 0), self.length, step):
                texts = (arrow_texts(_as_arrow(c[start : start + step])) for c in self.columns)
                yield from map(list, zip(*texts, strict=True))

        def bulk(first: int, _: int, wanted: Sequence[int]) -> list[Any] | None:
            check_cell_count(self.length, len(wanted))
            part = slice(first - len(header), self.length)
            has_rows = 0 <= part.start < part.stop
            return [_as_arrow(self.columns[c][part]) for c in wanted] if has_rows else None

        return Table(rows, bulk, index=self.index)


@dataclass(frozen=True, eq=False)
class _Key:
    """One key of a list of records, as a column."""

    records: Sequence[Mapping[Any, Any]]
    name: Any

    def __getitem__(self, rows: slice) -> list[Any]:
        return [record.get(self.name) for record in self.records[rows]]


def _as_arrow(cells: Any) -> Any:
    """A series in its own Arrow type. A list becomes text, as does a nested or mixed series."""
    import pyarrow as pa

    if isinstance(cells, list):
        return text_array(map(as_text, cells))
    try:
        column = cells.to_arrow()
        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        column[:1].dictionary_encode()
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        try:
            return _as_arrow(cells.to_list())
        except (OverflowError, ValueError):  # Such as a list of times past the year 9999
            return _as_arrow([f"({cells.dtype})"] * len(cells))
    return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])


def frame_of(source: Any, has_header: bool = True) -> Frame:
    """Any data frame that narwhals knows, a dict of columns, or a list of dicts.

    Without a header it may be an array or a list of rows too.
    """
    if isinstance(source, Frame):
        return source
    rows = as_typed(source).tolist() if isinstance(source, np.ndarray) else source
    if isinstance(rows, list | tuple):
        if all(isinstance(row, Mapping) for row in rows):
            return of_records(rows)
        if not has_header and all(isinstance(row, list | tuple) for row in rows):
            return of_records([dict(enumerate(row)) for row in rows])
    if isinstance(source, Mapping):
        return of_columns(source)
    if frame := data_frame(source):
        return frame
    raise InputError(
        f"A log is a path, a data frame or a dict of columns, not {type(source).__name__}."
    )


def of_records(records: Sequence[Mapping[Any, Any]], index: Array | None = None) -> Frame:
    """A column for each key that any record has."""
    keys = list(dict.fromkeys(chain.from_iterable(records)))
    return Frame(keys, [_Key(records, name) for name in keys], len(records), index)


def of_columns(columns: Mapping[Any, Any]) -> Frame:
    """A dict of lists, arrays or series."""
    import narwhals

    own = columns.values()
    sizes = {len(c) if isinstance(c, Sized) and not isinstance(c, str) else -1 for c in own}
    if len(sizes) > 1 or -1 in sizes:
        raise InputError("The columns differ in length. Give each one a cell for every row.")
    wrapped = (narwhals.from_native(c, series_only=True, pass_through=True) for c in own)
    cells = [c if isinstance(c, narwhals.Series) else list(c) for c in wrapped]
    return Frame(list(columns), cells, max(sizes, default=0))


def data_frame(source: Any) -> Frame | None:
    """A data frame, with any named index as its first columns. None for anything else."""
    import narwhals

    names = index = None
    if narwhals.dependencies.is_dask_dataframe(source):
        source = source.compute()
        source = source if any(source.index.names) else source.reset_index(drop=True)
    # narwhals refuses repeated names, so the columns go by their numbers.
    if narwhals.dependencies.is_pandas_like_dataframe(source):
        if any(source.index.names):
            repeated = set(source.index.names) <= set(source.columns)
            source = source.reset_index(drop=repeated, allow_duplicates=True)
        index, names = labels_or_none(source.index), list(source.columns)
        source = source.set_axis([str(c) for c in range(len(names))], axis=1)
    elif narwhals.dependencies.is_pyarrow_table(source):
        source, index = _with_pandas_index(source)
        names = source.column_names
        source = source.rename_columns([str(c) for c in range(len(names))])
    wrapped = narwhals.from_native(source, pass_through=True)
    wrapped = wrapped.collect() if isinstance(wrapped, narwhals.LazyFrame) else wrapped
    if not isinstance(wrapped, narwhals.DataFrame):
        return None
    return Frame(names or wrapped.columns, list(wrapped.iter_columns()), len(wrapped), index)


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
