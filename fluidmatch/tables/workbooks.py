"""The rows of one sheet of a workbook."""

from __future__ import annotations

import io
import re
import zipfile
from typing import Any

from fluidmatch.support.errors import InputError, TooLargeError, one_of
from fluidmatch.support.text import some_of
from fluidmatch.tables.cells import as_text
from fluidmatch.tables.containers import check_unpacked_size

MAX_WORKBOOK_CELLS = 20_000_000

_UNCALCULATED = re.compile(
    rb'(<c r="\w+")(?: s="\d+")?(?: t="n")?><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
"""A formula that a program saved with no value. It would be read as a blank, or "not tried"."""


def is_workbook(data: bytes) -> bool:
    """Whether the bytes are a workbook's, whatever the file is called."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def workbook_rows(data: bytes, sheet: str | None) -> list[list[str]]:
    """The named sheet, or else the one visible sheet with a table, as text."""
    from python_calamine import CalamineWorkbook, CellError

    try:
        stream = _checked(data) if data.startswith(b"PK") else io.BytesIO(data)
        chosen = _chosen_sheet(CalamineWorkbook.from_filelike(stream), sheet)
        rows = chosen.to_python(False, preserve_errors=True) if chosen.width else []
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # A panic in the reader's Rust is not an Exception.
        raise InputError(
            f"the workbook cannot be read ({error}). Save it again as xlsx or CSV."
        ) from error
    return [[x.value if isinstance(x, CellError) else as_text(x) for x in row] for row in rows]


def _chosen_sheet(book: Any, sheet: str | None) -> Any:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    grids = [entry for entry in book.sheets_metadata if entry.typ == SheetTypeEnum.WorkSheet]
    names = [entry.name for entry in grids]
    if sheet is not None and sheet != "":
        return book.get_sheet_by_name(one_of(str(sheet), names, "sheet"))
    shown = [book.get_sheet_by_name(x.name) for x in grids if x.visible == SheetVisibleEnum.Visible]
    filled = [each for each in shown if each.height > 1 and each.width > 1]
    if len(filled) > 1:
        raise InputError(
            f"several sheets hold tables: {some_of([each.name for each in filled])}. Name one with "
            "--sheet, or save what is wanted as one table in a file of its own."
        )
    if not filled and len(shown) < len(names):
        raise InputError(
            f"no visible sheet holds a table. Name one with --sheet: {some_of(names)}."
        )
    return (filled or shown)[0]


def _checked(data: bytes) -> io.BytesIO:
    """A zipped workbook that is not too large, with an error in each formula that has no value."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(stream, "w") as new:
        check_unpacked_size(sum(entry.file_size for entry in old.infolist()))
        for name in dict.fromkeys(old.namelist()):
            xml = old.read(name)
            if "worksheets/" in name:
                _check_span(xml)
                xml = _UNCALCULATED.sub(rb'\1 t="str"><v>#UNCALCULATED!</v></c>', xml)
            new.writestr(name, xml)
    stream.seek(0)
    return stream


def _check_span(xml: bytes) -> None:
    """One stray cell in a far corner would make the reader allocate the whole rectangle."""
    columns = {m[1] for m in re.finditer(rb'<(?:\w+:)?c r="([A-Z]+)\d+"[^/>]*>', xml)}
    numbers = (sum((x - 64) * 26**k for k, x in enumerate(name[::-1])) for name in columns)
    rows = re.finditer(rb'(?:row r="|c r="[A-Z]+)(\d+)"[^/>]*>', xml)
    width, height = max(numbers, default=0), max((int(m[1]) for m in rows), default=0)
    if width * height > MAX_WORKBOOK_CELLS:
        raise TooLargeError(
            f"a sheet spans {height:,} rows by {width:,} columns, and at most "
            f"{MAX_WORKBOOK_CELLS:,} cells fit. Clear stray cells, or save the table as CSV."
        )
