"""The one reader and the one writer of tables: CSV, TSV, workbooks and data frames."""

from __future__ import annotations

import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from fluidmatch.files.cells import guarded
from fluidmatch.files.encodings import find_encoding
from fluidmatch.support.atomic import replacing
from fluidmatch.support.errors import InputError, TooLargeError, one_of
from fluidmatch.support.paths import PathLike, named

MAX_WORKBOOK_CELLS = 20_000_000
MAX_WORKBOOK_BYTES = 1_000_000_000


@dataclass
class Table:
    """Rows of raw text, as a spreadsheet would number them from 1. `mark` is the decimal mark
    that the format implies, if any, and `notes` lists the guesses made in opening it."""

    rows: Iterator[list[str]]
    mark: str | None
    notes: list[str]


def is_workbook(data: bytes) -> bool:
    """Whether the bytes are a workbook's, whatever the file is called."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def open_table(data: bytes, encoding: str | None = None, sheet: str | None = None) -> Table:
    """The table in a file's bytes."""
    notes: list[str] = []
    if is_workbook(data):
        return Table(_workbook_rows(data, sheet, notes), ".", notes)
    text = io.TextIOWrapper(io.BytesIO(data), find_encoding(data, encoding, notes), newline="")
    sample = text.read(65536).lstrip("\ufeff")
    text.seek(0)
    declared = re.match(r'"?sep=(.)"?[\r\n]', sample, re.IGNORECASE)
    if declared:
        text.readline()
    delimiter = declared[1] if declared else max("\t;|,", key=lambda d: _regularity(sample, d))
    return Table(_csv_rows(text, delimiter), "." if delimiter == "," else None, notes)


def frame_table(frame: Any) -> Table:
    """The table in a pandas or polars data frame, or in a dict of columns."""
    if not (isinstance(frame, Mapping) or hasattr(frame, "columns")):
        raise InputError(
            f"A log is a path, a data frame or a dict of columns, not {type(frame).__name__}."
        )
    if any(getattr(getattr(frame, "index", None), "names", ())):
        frame = frame.reset_index()
    names = list(frame if isinstance(frame, Mapping) else frame.columns)
    if len(set(names)) < len(names) or len({len(frame[name]) for name in names}) > 1:
        raise InputError("The columns need distinct names and equal lengths.")

    def rows() -> Iterator[list[str]]:
        yield [str(name) for name in names]
        for row in zip(*(frame[name] for name in names), strict=True):
            yield [_text(cell) for cell in row]

    return Table(rows(), ".", [])


def write_table(path: PathLike, rows: Iterable[Sequence[object]]) -> None:
    """Write a table atomically: xlsx or TSV by the path's ending, and otherwise CSV."""
    suffix = named(path).suffix.lower()
    with replacing(path) as stream:
        if suffix == ".xlsx":
            import xlsxwriter

            options = {"in_memory": True, "strings_to_formulas": False, "strings_to_urls": False}
            with xlsxwriter.Workbook(stream, options) as book:
                sheet = book.add_worksheet()
                for r, row in enumerate(rows):
                    for c, cell in enumerate(row):
                        # A workbook keeps 16 digits, so a number that needs 17 is stored as text.
                        if isinstance(cell, float) and float(f"{cell:.16g}") != cell:
                            cell = repr(cell)
                        elif isinstance(cell, str) and cell.startswith("'"):
                            cell = guarded(cell)  # Or reading would strip the apostrophe.
                        (sheet.write_string if isinstance(cell, str) else sheet.write)(r, c, cell)
            return
        text = io.TextIOWrapper(stream, "utf-8", newline="")
        writer = csv.writer(text, delimiter="\t" if suffix == ".tsv" else ",", lineterminator="\n")
        writer.writerows([guarded(c) if isinstance(c, str) else c for c in row] for row in rows)
        text.detach()


def _regularity(sample: str, delimiter: str) -> int:
    """How many of the first rows this delimiter splits into the same number of cells."""
    try:
        rows = islice(csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter), 60)
        widths = Counter(len(row) for row in rows if len(row) > 1)
    except csv.Error:
        return 0
    return 2 * max(widths.values(), default=0) + (delimiter == "," and not widths)


def _csv_rows(text: io.TextIOWrapper, delimiter: str) -> Iterator[list[str]]:
    reader, line = csv.reader(text, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for row in reader:
            if reader.line_num > line + 1:
                # An unclosed quote swallows the lines after it, which then look like rows.
                inner = [part for cell in row for part in cell.splitlines()[1:]]
                if inner and all(
                    part.count(delimiter) >= max(len(row) - 2, 1) for part in inner if part
                ):
                    raise csv.Error("a quoted cell runs on over whole rows")
            line = reader.line_num
            yield row
    except csv.Error as error:
        raise InputError(
            f"line {line + 1} cannot be split into cells: {error}. Look for an unclosed quote."
        ) from error


def _workbook_rows(data: bytes, sheet: str | None, notes: list[str]) -> Iterator[list[str]]:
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
    return ([_text(cell) for cell in row] for row in filled[0].to_python(skip_empty_area=False))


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


def _text(cell: object) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    text = str(cell)
    return "" if text in ("None", "nan", "<NA>", "NaT") else text
