"""The one reader of tables: CSV, TSV and workbooks."""

from __future__ import annotations

import importlib.util
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any

from fluidmatch.support.errors import InputError
from fluidmatch.tables.bulk import text_columns
from fluidmatch.tables.cells import key, tidy
from fluidmatch.tables.encodings import as_utf8
from fluidmatch.tables.workbooks import is_workbook, workbook_rows


def _own_csv() -> Any:
    """A private copy of the csv module's engine. Its limit on a cell's length is global, so it
    cannot be lifted on the shared one without changing the user's own program."""
    spec = importlib.util.find_spec("_csv")
    assert spec is not None and spec.loader is not None
    engine = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(engine)
    engine.field_size_limit(2**31 - 1)
    return engine


_CSV = _own_csv()
_QUOTED_CELL = re.compile(r'(?<![^\t;|,\r\n])"(?:[^"]|"")*+(?:"(?![^\t;|,\r\n])|\Z)')


@dataclass
class Table:
    """Cells of raw text, whose rows a spreadsheet would number from 1.

    `rows(first)` gives the rows that follow the first so many. `bulk(first, width, wanted)` gives
    some of their columns as Arrow arrays, or None where they are too irregular for that. `mark` is
    the decimal mark that the format implies, if any. `index` labels a data frame's rows, where it
    may hold ids though it is no column.
    """

    rows: Callable[[int], Iterator[list[str]]]
    bulk: Callable[[int, int, Sequence[int]], list[Any] | None] = lambda *_: None
    mark: str | None = "."
    notes: list[str] = field(default_factory=list)
    index: Any = None


def open_table(
    data: bytes, encoding: str | None = None, sheet: str | None = None, spaces: bool = False
) -> Table:
    """The table in a file's bytes. With `spaces`, runs of spaces and tabs may split the cells."""
    if is_workbook(data):
        cells = workbook_rows(data, sheet)
        return Table(lambda first: iter(cells[first:]))
    notes: list[str] = []
    data = as_utf8(data, encoding, notes)
    if declared := re.match(rb'"?sep=([^"\r\n \x80-\xff])"?(\r\n?|\n)', data, re.IGNORECASE):
        data = data[declared.end() :]
    sample = _QUOTED_CELL.sub("q", data[:65536].decode(errors="ignore"))  # No separator is in one.
    likeliest = max("\t;|,", key=lambda each: _regularity(sample, each))
    delimiter = declared[1].decode() if declared else likeliest
    is_spaced = spaces and not declared and _is_spaced(sample, delimiter)

    def rows(first: int) -> Iterator[list[str]]:
        text = io.TextIOWrapper(io.BytesIO(data), "utf-8", "replace", newline="")
        split = _csv_rows(_spaced(text), " ") if is_spaced else _csv_rows(text, delimiter)
        return islice(split, first, None)

    if is_spaced:
        return Table(rows, mark=None, notes=notes)
    mark = "." if delimiter == "," else None
    return Table(rows, partial(text_columns, data, delimiter), mark, notes)


def repeats_header(row: Sequence[str], header: Sequence[str], line: int) -> bool:
    """Whether a row is the header again, as where two exports were joined. One that has the
    columns in another order is refused."""
    again, names = ([key(tidy(cell).strip('"')) for cell in cells] for cells in (row, header))
    if again != names and any(names) and sorted(filter(None, again)) == sorted(filter(None, names)):
        if list(filter(None, again)) != list(filter(None, names)):
            raise InputError(
                f"row {line} repeats the header with the columns in another order. Put them in "
                "the same order in both parts of the file."
            )
        return True
    return again == names


def repeat_note(lines: Sequence[int]) -> list[str]:
    """What to say of the rows that repeat the header, if there are any."""
    more = f" and {len(lines) - 1:,} more" * (len(lines) > 1)
    return [f"The header comes again in row {line}{more}, which was skipped." for line in lines[:1]]


def _widths(lines: Iterable[str], delimiter: str) -> Counter[int]:
    """How many of the first rows this delimiter splits into each number of cells past 1."""
    try:
        rows = _CSV.reader(lines, delimiter=delimiter, skipinitialspace=delimiter == " ")
        return Counter(len(row) for row in islice(rows, 60) if len(row) > 1)
    except _CSV.Error:
        return Counter()


def _regularity(sample: str, delimiter: str) -> tuple[int, int, bool]:
    """How many of the first rows this delimiter splits into the same number of cells, and how many
    it splits at all, as it does a header that is longer than the rows."""
    widths = _widths(io.StringIO(sample, newline=""), delimiter)
    return max(widths.values(), default=0), widths.total(), delimiter == "," and not widths


def _spaced(lines: Iterable[str]) -> Iterator[str]:
    return (line.replace("\t", " ").strip() for line in lines)


def _is_spaced(sample: str, delimiter: str) -> bool:
    """Whether spaces split the rows better than the best delimiter. A comma that is only ever
    between two digits at a row's end may be a decimal one."""
    lines = sample.splitlines()[:60]
    splits = _widths(lines, delimiter), _widths(_spaced(lines), " ")
    (width, rows), (spaced_width, spaced_rows) = (
        (split.most_common(1) or [(1, 0)])[0] for split in splits
    )
    if 2 * spaced_rows <= sum(map(bool, map(str.strip, lines))):
        return False
    if delimiter == "\t" or width == 1:
        return spaced_rows > rows or (spaced_rows == rows and width < 3 <= spaced_width)
    marked = [line for line in lines if delimiter in line]
    decimal = all(re.fullmatch(r"[^,]*\s\d+,\d+\s*", line) for line in marked)
    return (decimal and spaced_width >= 3) or 2 * len(marked) < spaced_rows


def _csv_rows(text: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    raw: list[str] = []  # The lines of the present row

    def recorded() -> Iterator[str]:
        for line in text:
            raw.append(line)
            yield line

    reader = _CSV.reader(recorded(), delimiter=delimiter, skipinitialspace=True)
    line = width = 0
    try:
        for row in reader:
            if len(raw) == 1:
                width = len(row) or width
                yield row
            elif delimiter == "\t" and _are_whole_rows(raw, width):
                yield from map(_split_at_tabs, raw)  # In TSV a quote may be plain text.
            elif _runs_on(raw, delimiter, width):
                raise _CSV.Error("a quoted cell runs on over whole rows")
            else:
                yield row
            line = reader.line_num
            raw.clear()
    except _CSV.Error as error:
        raise InputError(
            f"line {line + 1} cannot be split into cells: {error}. Look for an unclosed quote."
        ) from error


def _runs_on(lines: list[str], delimiter: str, width: int) -> bool:
    """Whether a row of several lines comes of a stray quote, which swallowed the rows after it."""
    swallowed = [line.count(delimiter) for line in lines[1:] if line.strip()]
    try:
        list(_CSV.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except _CSV.Error:  # The quote never closes, or does in the middle of a cell.
        return any(swallowed)
    return len(swallowed) > 1 and set(swallowed) == {width - 1} != {0}


def _are_whole_rows(lines: list[str], width: int) -> bool:
    tabs = {line.count("\t") for line in lines if line.strip()}
    return len(tabs) == 1 and (tabs == {width - 1} or not width) and tabs != {0}


def _split_at_tabs(line: str) -> list[str]:
    cells = line.rstrip("\r\n").split("\t")
    quoted = [len(cell) > 1 and cell[0] == cell[-1] == '"' for cell in cells]
    return [c[1:-1].replace('""', '"') if q else c for c, q in zip(cells, quoted, strict=True)]
