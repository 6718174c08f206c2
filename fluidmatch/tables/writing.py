"""The one writer of tables: CSV, TSV and workbooks."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO

from fluidmatch.support.atomic import replacing
from fluidmatch.support.errors import TooLargeError, one_of
from fluidmatch.support.paths import PathLike, named
from fluidmatch.tables.cells import guarded

ENDINGS = ".csv", ".tsv", ".xlsx"
SHEET_ROWS, SHEET_COLUMNS, SHEET_CELL = 1_048_576, 16_384, 32_767
"""Excel's limits, past which xlsxwriter drops or cuts cells without a word."""


def check_table_path(path: PathLike) -> str:
    """The ending of a table's file, if it is one that we write."""
    return one_of(named(path).suffix.lower(), ENDINGS, "file ending for a table,")


def write_table(path: PathLike, rows: Iterable[Sequence[object]]) -> None:
    """Write a table atomically, as CSV, TSV or xlsx by the path's ending."""
    suffix = check_table_path(path)
    with replacing(path) as stream:
        if suffix == ".xlsx":
            _write_sheet(stream, list(rows))
            return
        text = io.TextIOWrapper(stream, "utf-8", "backslashreplace", newline="")
        form: dict[str, Any] = {
            "delimiter": "\t" if suffix == ".tsv" else ",",
            "lineterminator": "\n",
        }
        # Unless it is told to, the csv module leaves a lone carriage return unquoted.
        plain, quoting = csv.writer(text, **form), csv.writer(text, quoting=csv.QUOTE_ALL, **form)
        for row in rows:
            has_return = any(isinstance(cell, str) and "\r" in cell for cell in row)
            cells = [guarded(cell) if isinstance(cell, str) else cell for cell in row]
            (quoting if has_return else plain).writerow(cells)
        text.detach()


def _write_sheet(stream: BinaryIO, rows: list[Sequence[object]]) -> None:
    import xlsxwriter

    if len(rows) > SHEET_ROWS or max(map(len, rows), default=0) > SHEET_COLUMNS:
        raise TooLargeError(
            f"The table has {len(rows):,} rows, and a sheet holds {SHEET_ROWS:,} rows of "
            f"{SHEET_COLUMNS:,} cells. Write it as .csv."
        )
    options = {"in_memory": True, "strings_to_formulas": False, "strings_to_urls": False}
    with xlsxwriter.Workbook(stream, options) as book:
        sheet = book.add_worksheet()
        for r, row in enumerate(rows):
            for c, cell in enumerate(row):
                _write_cell(sheet, r, c, cell)


class _AllDigits(float):
    """xlsxwriter formats a number to 16 digits, and some floats need 17."""

    def __format__(self, _: str) -> str:
        return float.__repr__(self).upper()


def _write_cell(sheet: Any, row: int, column: int, cell: object) -> None:
    if isinstance(cell, float) and math.isfinite(cell):
        sheet.write_number(row, column, _AllDigits(cell))
    elif isinstance(cell, float):  # A workbook has no such numbers.
        sheet.write(row, column, None if math.isnan(cell) else str(cell))
    elif isinstance(cell, str) and len(cell) >= SHEET_CELL:
        raise TooLargeError(
            f"A sheet's cell holds under {SHEET_CELL:,} characters. Write it as .csv."
        )
    elif isinstance(cell, str) and cell.startswith("<r>"):  # xlsxwriter would take it for markup.
        sheet.write_rich_string(row, column, cell[0], cell[1], cell[2:])
    elif isinstance(cell, str):  # Without a guard, reading would strip these marks.
        text = cell.encode(errors="backslashreplace").decode()
        sheet.write_string(row, column, guarded(text) if text.startswith(("'", '="')) else text)
    else:
        sheet.write(row, column, cell)
