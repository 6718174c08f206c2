"""The rows of one sheet of a workbook."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator

from fluidmatch.files.cells import as_text
from fluidmatch.support.errors import InputError, TooLargeError, one_of

MAX_WORKBOOK_CELLS = 20_000_000
MAX_WORKBOOK_BYTES = 1_000_000_000


def is_workbook(data: bytes) -> bool:
    """Whether the bytes are a workbook's, whatever the file is called."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def workbook_rows(data: bytes, sheet: str | None, notes: list[str]) -> Iterator[list[str]]:
    """The named sheet, or else the first one with a table, as text."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_workbook_size(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [one_of(sheet, book.sheet_names, "sheet")] if sheet else book.sheet_names
        sheets = [book.get_sheet_by_name(name) for name in names]
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"the workbook cannot be read ({error}). Save it again as xlsx or CSV."
        ) from error
    filled = [s for s in sheets if s.height > 1 and s.width > 1] or sheets
    if len(filled) > 1:
        notes.append(
            f"The workbook has several tables. The sheet {filled[0].name!r} was read; pass --sheet "
            f"for another ({', '.join(s.name for s in filled[1:])})."
        )
    return ([as_text(cell) for cell in row] for row in filled[0].to_python(skip_empty_area=False))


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
            width = max(
                (sum((c - 64) * 26**k for k, c in enumerate(x[::-1])) for x in letters), default=0
            )
            height = max((int(m[1]) for m in re.finditer(rb'row r="(\d+)"[^/>]*>', xml)), default=0)
            if width * height > MAX_WORKBOOK_CELLS:
                raise TooLargeError(
                    f"a sheet spans {height:,} rows by {width:,} columns, and at most "
                    f"{MAX_WORKBOOK_CELLS:,} cells fit. Clear stray cells, or save the table as "
                    "CSV."
                )
