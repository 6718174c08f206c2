"""Whole columns at once, by Apache Arrow."""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from fluidmatch.support.arrays import Array, as_typed
from fluidmatch.support.errors import TooLargeError
from fluidmatch.support.resources import core_count
from fluidmatch.tables.cells import as_text

MAX_CELLS = 100_000_000

BLOCK_BYTES = 1 << 23
"""Arrow parses a block at a time, and no row may be longer."""

LEAST_PART = 100_000
"""Fewer cells are not worth a thread."""

_FIRST_BYTES = np.array([256**count - 1 for count in range(9)], "<u8")


class Block(NamedTuple):
    """Some columns of consecutive rows as Arrow arrays, and the last row that is not empty.

    `empty_among` tells which of some rows are blank in the other columns too, if that is known.
    """

    columns: list[Any]
    last_row: list[str]
    empty_among: Callable[[Array], Array] | None = None


Bulk = Callable[[int, int, Sequence[int]], Block | None]


def no_bulk(first: int, width: int, wanted: Sequence[int]) -> None:
    """For a table that only has rows."""


def check_cell_count(rows: int, columns: int) -> None:
    """Refuse a log that is too large to read."""
    if rows * columns > MAX_CELLS:
        raise TooLargeError(
            f"the log has over {MAX_CELLS:,} cells. Its first {MAX_CELLS // columns:,} rows would "
            "fit; use a sample of the workers."
        )


def text_columns(
    data: bytes,
    encoding: str,
    delimiter: str,
    preamble: int,
    first: int,
    width: int,
    wanted: Sequence[int],
) -> Block | None:
    """The columns of delimited text, if each row is one line with `width` cells.

    `preamble` lines are no rows. Arrow reads the rest as text, so that no id is rounded.
    """
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    if codecs.lookup(encoding).name not in ("utf-8", "utf-8-sig"):
        data = data.decode(encoding).encode()
    start = len(codecs.BOM_UTF8) * data.startswith(codecs.BOM_UTF8)
    for _ in range(preamble + first):
        line = data[start : (end := data.find(b"\n", start) + 1)]
        if not end or line.count(b'"') % 2 or b"\r" in line[:-2]:
            return None
        start = end
    # Arrow would keep the quotes of a cell that has a space before them.
    if not delimiter.isascii() or (b'"' in data and _pads_quotes(data, delimiter)):
        return None
    lines = _line_ends(data, start) + (not data.endswith(b"\n"))
    check_cell_count(lines, len(wanted))
    names = [str(c) for c in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data).slice(start)),
            arrow_csv.ReadOptions(column_names=names, block_size=BLOCK_BYTES),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=[names[c] for c in sorted(set(wanted))],
                check_utf8=False,
            ),
        )
    except pa.ArrowException:
        return None
    if len(table) != lines:  # Some quote runs over a line's end.
        return None
    tail = data[-10_000:].decode(errors="replace").rstrip(f"{delimiter} \r\n").rpartition("\n")[2]
    last_row = next(csv.reader([tail.replace("\r", " ")], delimiter=delimiter), [])
    return Block([table[names[c]] for c in wanted], last_row)


def _line_ends(data: bytes, start: int) -> int:
    """Several times as fast as `bytes.count`."""
    letters = np.frombuffer(data, np.uint8)[start:]
    pieces = np.array_split(letters, len(letters) // 200_000 + 1)
    return sum(int(np.count_nonzero(piece == ord("\n"))) for piece in pieces)


def _pads_quotes(data: bytes, delimiter: str) -> bool:
    padded = rb'(^|[\n%b]) +"' % re.escape(delimiter.encode())
    return b' "' in data and re.search(padded, data) is not None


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


def dictionary_encoded(column: Any) -> tuple[Any, Array]:
    """An Arrow column's distinct values in order of first appearance, and each cell's place.

    Each core encodes a part, as Arrow works without the interpreter's lock.
    """
    import pyarrow as pa

    size = max(-(-len(column) // core_count()), LEAST_PART)
    parts = [column[start : start + size] for start in range(0, len(column), size)]
    if not parts:
        return column, np.zeros(0, np.int32)
    codes = np.empty(len(column), np.int32)
    views = [codes[start : start + size] for start in range(0, len(column), size)]
    with ThreadPoolExecutor(len(parts)) as pool:
        dictionaries = list(pool.map(_encode, parts, views))
    joined = pa.chunked_array(dictionaries).dictionary_encode("encode").chunks
    for own, view in zip(joined[1:], views[1:], strict=True):
        view[:] = own.indices.to_numpy().take(view)
    return joined[-1].dictionary, codes


def _encode(part: Any, codes: Array) -> Any:
    """Fill in the codes, and return their values."""
    import pyarrow as pa

    words = [_packed(chunk) for chunk in part.chunks if len(chunk)]
    is_short = all(each is not None for each in words)
    chunks = (pa.chunked_array(words) if is_short else part).dictionary_encode("encode").chunks
    np.concatenate([chunk.indices.to_numpy() for chunk in chunks], out=codes)
    values = chunks[-1].dictionary
    return pa.array(values.to_numpy().view("S8").tolist()).view(part.type) if is_short else values


def _packed(cells: Any) -> Array | None:
    """Each cell's bytes as a 64-bit word, if all fit. Words hash thrice as fast as text."""
    if str(cells.type) != "string" or cells.null_count:
        return None
    _, offsets, text = cells.buffers()
    starts = np.frombuffer(offsets, np.int32)[cells.offset : cells.offset + len(cells) + 1]
    lengths = np.diff(starts)
    letters = np.frombuffer(text or b"", np.uint8)[starts[0] : starts[-1]]
    if lengths.max() > 8 or not letters.all():  # A zero byte would pass for padding.
        return None
    padded = np.pad(letters, (0, 8))
    from_each_byte = np.ndarray(len(letters) + 1, "<u8", padded, strides=(1,))
    words: Array = from_each_byte[starts[:-1] - starts[0]]
    words &= _FIRST_BYTES.take(lengths)
    return words
