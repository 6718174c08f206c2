"""Where a log or its key comes from."""

from __future__ import annotations

import os
import sys
from typing import Any

from fluidmatch.records.logs.json_tables import is_json, json_frame
from fluidmatch.records.logs.options import Reading
from fluidmatch.support.errors import InputError, TooLargeError
from fluidmatch.support.formats import read_bytes
from fluidmatch.support.paths import STANDARD_INPUT
from fluidmatch.tables.containers import MAX_BYTES, unpacked
from fluidmatch.tables.frames import frame_of
from fluidmatch.tables.parquet import is_parquet, parquet_table
from fluidmatch.tables.reading import Table, open_table


def table_of(source: Any, reading: Reading, sheet: str | None = None) -> Table:
    """The table in a file or in memory. The reading takes on its notes, mark and index."""
    table = None
    if isinstance(source, str | os.PathLike):
        data, sheet = unpacked(_bytes_of(source), sheet, reading.notes)
        if is_parquet(data):
            source = parquet_table(data)
        elif is_json(data):
            source = json_frame(data, reading)
        else:
            table = open_table(data, reading.encoding, sheet, spaces=True)
    has_names = not reading.no_header
    table = table or frame_of(source, has_names).table(has_names)
    reading.notes += table.notes
    reading.mark, reading.index = table.mark, table.index
    return table


def _bytes_of(path: str | os.PathLike[str]) -> bytes:
    if path != STANDARD_INPUT:
        return read_bytes(path, MAX_BYTES)
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("nothing is piped to the standard input. Pipe a log in, or name a file.")
    data = sys.stdin.buffer.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise TooLargeError(f"at most {MAX_BYTES / 1e6:,.0f} MB fit. Use a sample of the workers.")
    return data
