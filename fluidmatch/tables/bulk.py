"""Whole columns at once, by Apache Arrow."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

from fluidmatch.support.arrays import as_typed
from fluidmatch.support.errors import TooLargeError
from fluidmatch.tables.cells import as_text

MAX_CELLS = 100_000_000

BLOCK_BYTES = 1 << 23
"""Arrow parses a block at a time, and no row may be longer."""


def check_cell_count(rows: int, columns: int) -> None:
    """Refuse a log that is too large to read."""
    if rows * columns > MAX_CELLS:
        raise TooLargeError(
            f"the log has over {MAX_CELLS:,} cells. Its first {MAX_CELLS // columns:,} rows would "
            "fit; use a sample of the workers."
        )


def text_columns(
    data: bytes, delimiter: str, first: int, width: int, wanted: Sequence[int]
) -> list[Any] | None:
    """Some columns of delimited UTF-8 from a row on, as text, so that no id is rounded.

    It is None unless each row is one line with `width` cells, and no quote follows a space.
    """
    import pyarrow as pa
    from pyarrow import csv

    has_quotes = b'"' in data
    if has_quotes and (b' "' in data and re.search(rb'[\n,;|\t] +"', data)):
        return None
    tail = data[-10_000:]
    end = len(data) - len(tail) + len(tail.rstrip(b"\r\n"))
    names = [str(c) for c in range(width)]
    try:
        table = csv.read_csv(
            pa.BufferReader(pa.py_buffer(data).slice(0, end)),
            csv.ReadOptions(column_names=names, skip_rows=first, block_size=BLOCK_BYTES),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=[names[c] for c in sorted(set(wanted))],
                check_utf8=False,
            ),
        )
    except (pa.ArrowException, ValueError):
        return None
    if has_quotes and first + len(table) != data.count(b"\n", 0, end) + 1:
        return None
    return [table[names[c]] for c in wanted]


def text_array(texts: Iterable[str]) -> Any:
    """An Arrow column of text. A lone surrogate, which Arrow refuses, becomes a question mark."""
    import pyarrow as pa

    cells = pa.array([text.encode(errors="replace") for text in texts], pa.binary())
    return (cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])).cast(
        pa.string()
    )


def arrow_texts(cells: Any) -> list[str]:
    """An Arrow column's cells as they would be typed.

    Arrow spells its own times. Python's would overflow near the year 9999, or need pandas.
    """
    import pyarrow as pa

    kind = cells.type
    try:
        if pa.types.is_string(kind) and not cells.null_count:
            return list(cells.to_numpy(zero_copy_only=False))
        if str(kind) in ("float", "halffloat"):
            return [as_text(x) for x in as_typed(cells.to_numpy(zero_copy_only=False)).tolist()]
        if pa.types.is_timestamp(kind):
            cells = cells.cast(pa.timestamp(kind.unit))  # In UTC
        if pa.types.is_temporal(kind):
            spelled = cells.cast(pa.string()).to_pylist()
            return [re.sub(r"\.0+$", "", text or "") for text in spelled]
        return [cell if type(cell) is str else as_text(cell) for cell in cells.to_pylist()]
    except (pa.ArrowException, ArithmeticError, LookupError, ImportError, ValueError):
        return [f"({kind})"] * len(cells)
