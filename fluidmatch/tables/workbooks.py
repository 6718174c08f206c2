"""The rows of one sheet of a workbook."""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from fluidmatch.support.errors import InputError, TooLargeError, one_of
from fluidmatch.tables.cells import as_text

MAX_WORKBOOK_CELLS = 20_000_000
MAX_WORKBOOK_BYTES = 1_000_000_000


def is_workbook(data: bytes) -> bool:
    """Whether the bytes are a workbook's, whatever the file is called."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def workbook_rows(data: bytes, sheet: str | None, notes: list[str]) -> Iterator[list[str]]:
    """The named sheet, or else the first visible one with a table, as text."""
    try:
        _check_workbook_size(data)
        name, rows = _chosen_sheet(data, sheet, notes)
        for (r, c), text in _faulty_cells(data, name):
            rows += ([] for _ in range(len(rows), r + 1))
            rows[r] += [""] * (c + 1 - len(rows[r]))
            rows[r][c] = rows[r][c] or text
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # A panic in the reader's Rust is not an Exception.
        raise InputError(
            f"the workbook cannot be read ({error}). Save it again as xlsx or CSV."
        ) from error
    return ([as_text(cell) for cell in row] for row in rows)


def _chosen_sheet(data: bytes, sheet: str | None, notes: list[str]) -> tuple[str, list[list[Any]]]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    grids = [entry for entry in book.sheets_metadata if entry.typ == SheetTypeEnum.WorkSheet]
    names = [entry.name for entry in grids if entry.visible == SheetVisibleEnum.Visible]
    hidden = [entry.name for entry in grids if entry.name not in names]
    if sheet is not None and sheet != "":
        names, hidden = [one_of(str(sheet), names + hidden, "sheet")], []
    sheets = [book.get_sheet_by_name(name) for name in names]
    filled = [s for s in sheets if s.height > 1 and s.width > 1]
    if hidden and not filled:
        raise InputError(
            f"no visible sheet holds a table. Pass --sheet for a hidden one ({', '.join(hidden)})."
        )
    if len(filled) > 1:
        notes.append(
            f"The workbook has several tables. The sheet {filled[0].name!r} was read; pass --sheet "
            f"for another ({', '.join(s.name for s in filled[1:])})."
        )
    chosen = (filled or sheets)[0]
    return chosen.name, chosen.to_python(skip_empty_area=False) if chosen.width else []


def _faulty_cells(data: bytes, sheet: str) -> Iterator[tuple[tuple[int, int], str]]:
    """The row, column and text of each error, and of each formula that was saved with no value.

    The reader gives both as empty cells, which in a log would mean "not tried".
    """
    xml = _sheet_xml(data, sheet)
    if not re.search(rb"""t=["']e["']|<(\w+:)?f[ >]""", xml):
        return
    r = -1
    for _, row in ElementTree.iterparse(io.BytesIO(xml)):
        if row.tag.rpartition("}")[2] != "row":
            continue
        r = int(row.get("r", r + 2)) - 1
        c = -1
        for cell in row.iterfind("{*}c"):
            letters = cell.get("r", "").rstrip("0123456789").encode()
            c = _column_number(letters) - 1 if letters else c + 1
            value = cell.findtext("{*}v")
            if cell.get("t") == "e":
                yield (r, c), value or "#ERROR!"
            elif cell.find("{*}f") is not None and not value and cell.get("t") != "str":
                yield (r, c), "#UNCALCULATED!"
        row.clear()


def _sheet_xml(data: bytes, sheet: str) -> bytes:
    """A sheet of an xlsx workbook. It is empty for the other formats."""
    if not data.startswith(b"PK"):
        return b""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return b""
        sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        entry = next(entry for entry in sheets if entry.get("name") == sheet)
        link = next(value for name, value in entry.items() if name.endswith("}id"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(entry.attrib["Target"] for entry in links if entry.get("Id") == link)
        return archive.read(posixpath.normpath(posixpath.join("/xl", target))[1:])


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters)))


def _check_workbook_size(data: bytes) -> None:
    """One stray cell in a far corner would make the reader allocate the whole rectangle."""
    if not data.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise TooLargeError("the workbook unpacks to over 1 GB. Save the table as CSV.")
        for name in archive.namelist():
            xml = archive.read(name) if "worksheets/" in name else b""
            letters = {m[1] for m in re.finditer(rb'<(?:\w+:)?c r="([A-Z]+)\d+"[^/>]*>', xml)}
            width = max(map(_column_number, letters), default=0)
            rows = re.finditer(rb'(?:row r="|c r="[A-Z]+)(\d+)"[^/>]*>', xml)
            height = max((int(m[1]) for m in rows), default=0)
            if width * height > MAX_WORKBOOK_CELLS:
                raise TooLargeError(
                    f"a sheet spans {height:,} rows by {width:,} columns, and at most "
                    f"{MAX_WORKBOOK_CELLS:,} cells fit. Clear stray cells, or save the table as "
                    "CSV."
                )
