"""The table in JSON, in the layouts that pandas and web services write."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from typing import Any

from fluidmatch.records.logs.headers import candidates
from fluidmatch.records.logs.options import Reading
from fluidmatch.support.errors import InputError, TooLargeError
from fluidmatch.support.text import some_of
from fluidmatch.tables.bulk import check_cell_count
from fluidmatch.tables.encodings import as_utf8
from fluidmatch.tables.frames import Frame, labels_or_none, of_columns, of_records

MAX_BYTES = 300_000_000
"""JSON takes about ten times its size in memory."""

ORIENTS = "columns", "index"
"""What the outer keys of an object of objects are, in pandas's words: the columns, or the rows."""


def is_json(data: bytes) -> bool:
    """Whether the bytes open as an object or a list of objects does, in any Unicode encoding."""
    opening = data[:2000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return re.match(rb'(\[\s*)?\{\s*"', opening) is not None


def json_frame(data: bytes, reading: Reading) -> Frame:
    """The records or the columns in one JSON value, or in one for each line."""
    if len(data) > MAX_BYTES:
        raise TooLargeError(
            f"JSON of at most {MAX_BYTES / 1e6:.0f} MB fits. Save the log as CSV or Parquet."
        )
    values = _values(as_utf8(data, reading.encoding, reading.notes).decode())
    whole = values[0] if len(values) == 1 else values
    return _of_object(whole, reading) if isinstance(whole, dict) else _of_list(whole)


def _values(text: str) -> list[Any]:
    """Numbers stay the text that they were, so that no id is rounded."""
    decoder = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: "")
    next_value = re.compile(r"[^\s,\x1a\ufeff]")
    values = []
    place = 0
    try:
        while start := next_value.search(text, place):
            value, place = decoder.raw_decode(text, start.start())
            values.append(value)
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid JSON: {error}. Mend it, or save it as CSV.") from error
    return values


def _of_list(records: list[Any]) -> Frame:
    for number, record in enumerate(records, 1):
        if not isinstance(record, dict):
            raise InputError(f"record {number} is no JSON object. Give each match as one.")
    return of_records(records)


def _of_object(whole: dict[str, Any], reading: Reading) -> Frame:
    columns, rows = whole.get("columns"), whole.get("data")
    if isinstance(columns, list) and _holds(rows, list):
        return _of_split(columns, whole["data"], whole.get("index"))
    if isinstance(whole.get("schema"), dict) and _holds(rows, dict):
        # In its table layout, pandas calls an index that has no name "index".
        is_unnamed = whole["schema"].get("primaryKey") == ["index"]
        labels = [row.pop("index", None) for row in whole["data"] if is_unnamed]
        return of_records(whole["data"], labels_or_none(labels))
    lists = {key: value for key, value in whole.items() if _holds(value, dict)}
    if len(lists) == 1:
        return _of_list(*lists.values())
    if len(lists) == len(whole):  # Each key has its records, and the user says what the keys are.
        return _of_list([{"outer key": key} | row for key, rows in lists.items() for row in rows])
    if _holds(list(whole.values()), list):
        if reading.orient == "columns" or _name_roles(whole, reading):
            return of_columns(whole)
        whole = {key: dict(enumerate(cells)) for key, cells in whole.items()}
    if not _holds(list(whole.values()), dict):
        return _of_list([whole])
    inner = list(dict.fromkeys(key for entries in whole.values() for key in entries))
    check_cell_count(len(inner), len(whole))
    if _orient(list(whole), inner, reading) == "index":
        return of_records(list(whole.values()), labels_or_none(list(whole)))
    cells = [[entries.get(row) for row in inner] for entries in whole.values()]
    return Frame(list(whole), cells, len(inner), labels_or_none(inner))


def _holds(value: Any, kind: type) -> bool:
    """Whether a value is a list of one kind of thing, and not empty."""
    return isinstance(value, list) and bool(value) and all(isinstance(x, kind) for x in value)


def _of_split(columns: list[Any], rows: list[list[Any]], index: Any) -> Frame:
    """A list of the columns' names or descriptions, and a list of rows."""
    names = [c.get("name", c.get("title", "")) if isinstance(c, dict) else c for c in columns]
    for number, row in enumerate(rows, 1):
        if len(row) > len(names):
            raise InputError(f"row {number} has more cells than there are columns. Name them all.")
    cells = [[row[c] if c < len(row) else None for row in rows] for c in range(len(names))]
    labelled = isinstance(index, list) and len(index) == len(rows)
    return Frame(names, cells, len(rows), labels_or_none(index) if labelled else None)


def _orient(outer: list[str], inner: list[Any], reading: Reading) -> str:
    """Whether the outer keys are the columns or the rows. Only their names can settle that."""
    if reading.orient:
        return reading.orient
    for keys, if_headers, if_counting in ((outer, *ORIENTS), (inner, *ORIENTS[::-1])):
        if _name_roles(keys, reading):
            return if_headers
        if isinstance(keys[0] if keys else 0, str) and labels_or_none(keys) is None:
            return if_counting
    outer_keys, inner_keys = (some_of(list(map(str, keys)), 3) for keys in (outer, inner))
    raise InputError(
        f"it is not clear which keys are the workers. The outer keys are {outer_keys}, and the "
        f"inner {inner_keys}. If the outer ones are, pass --orient index, and if the inner ones "
        "are, --orient columns."
    )


def _name_roles(keys: Iterable[Any], reading: Reading) -> bool:
    names = list(map(str, keys))
    by_user = any(name in names for name in reading.named.values() if not name.isdecimal())
    roles = "worker", "success", "truth", "answer"
    return by_user or "id" in names or any(candidates(names, role) for role in roles)
