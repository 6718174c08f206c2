"""Single cells: names, numbers as people type them, and text that must stay text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

from fluidmatch.support.errors import InputError, plain

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a\0"))
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_FORMULA = re.compile(r"'*[=+\-@]")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_TWO_WAYS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}%?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?!\1)([.,]\d+)?")
GAPS = frozenset(["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "\\N"])
"""How programs write a missing value. Letter case matters, since Na and Nan are people's names."""

SHEET_ERROR = re.compile(
    r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|ERROR!|UNCALCULATED!)"
)
UNLIMITED = ("unlimited", "inf", "infinity", "∞")
LONGEST_NUMBER = 400


def tidy(cell: str) -> str:
    """A cell without stray spaces, invisible marks, or the guards that keep it text."""
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
    cell = " ".join(cell.split())
    if cell.startswith('="') and cell.endswith('"') and cell.count('"') == 2:
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def key(cell: str) -> str:
    """A header or keyword, in a form that ignores case and separators."""
    return re.sub(r"[\s_\-]+", "_", tidy(cell).casefold())


def is_remarks(header: str) -> bool:
    """Whether a header is one that people put over free text."""
    return re.fullmatch("(note|remark|comment|description)s?", key(header)) is not None


def is_total(cell: str) -> bool:
    """Whether a cell is the label that a spreadsheet puts on a closing row of sums."""
    words = (
        "(grand_|sub_?)?totals?|sum|summe|gesamt|totale|totaal|total_général|合計|合计|总计|итого"
    )
    return re.fullmatch(f"({words}):?", key(cell)) is not None


def is_summary(cell: str) -> bool:
    """Whether a cell is a label that people put on a row or a column of sums or of averages."""
    words = "(class_|overall_)?(averages?|avg|means?|median)|overall|mittelwert|moyenne|promedio"
    return is_total(cell) or re.fullmatch(f"({words}):?", key(cell)) is not None


def plain_name(name: str) -> str:
    """A name without what two exports of it may differ in: its letters' case and width, a stray
    mark, or the .0 after a whole number."""
    bare = unicodedata.normalize("NFKC", name).casefold()
    return (re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", bare).strip(".,;:!'\"* ")) or bare


def look_alikes(names: Iterable[str]) -> tuple[str, str] | None:
    """The first two names that differ, but not as plain names."""
    spellings = dict[str, str]()
    pairs = ((spellings.setdefault(plain_name(name), name), name) for name in names)
    return next((pair for pair in pairs if pair[0] != pair[1]), None)


def narrowed(cell: str) -> str:
    """The cell with any full-width digits and signs as plain ones."""
    return cell if cell.isascii() else cell.translate(_FULL_WIDTH)


def guarded(text: str) -> str:
    """Text that a spreadsheet will not run as a formula. `tidy` undoes it."""
    return "'" + text if _FORMULA.match(text) else text


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that the unambiguous numbers among these cells use, if they agree on one."""
    marks = {
        match[1]
        for cell in map(narrowed, cells)
        if len(cell) <= LONGEST_NUMBER
        and (match := re.fullmatch(r"[+-]?[\d., ]*?([.,])\d+(e[+-]?\d+)? ?%?", cell.lower()))
        and not _TWO_WAYS.fullmatch(cell)
        and cell.count(match[1]) == 1
    }
    return marks.pop() if len(marks) == 1 else None


def parse_number(cell: str, where: str, mark: str | None = ".") -> float:
    """A tidy cell as a number. `mark` settles cells such as 1,500 that can be read two ways."""
    if len(cell) > LONGEST_NUMBER:
        raise InputError(f"{where}: the cell is too long for a number. Give one such as 0.75.")
    text = narrowed(cell).lower().replace("−", "-")
    if text in UNLIMITED:
        return float("inf")
    percent = text.endswith("%")
    text = text.removesuffix("%").strip()
    two_ways = _TWO_WAYS.fullmatch(text)
    grouped = _GROUPED.fullmatch(text)
    if two_ways and mark is None:
        whole, part = text.split(two_ways[1])
        raise InputError(
            f"{where}: {cell!r} could be {whole}{part}, or {whole} and a fraction. Write it "
            f"without a thousands separator, or as {text}0."
        )
    if grouped and not (two_ways and two_ways[1] == mark):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text):
        problem = f"{cell!r} is not a number" if cell else "the cell is empty"
        raise InputError(f"{where}: {problem}. Give a number, such as 0.75 or 75%.")
    if percent:  # Shifting the exponent gives 7% exactly the float 0.07.
        digits, _, exponent = text.partition("e")
        text = f"{digits}e{int(exponent or 0) - 2}"
    return float(text)


def as_text(cell: object) -> str:
    """A workbook's or a data frame's cell as it would be typed. A missing value is empty."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bytes):
        is_binary = re.search(rb"[\x00-\x1f\x7f]", cell)  # Such as a UUID, which tidying would harm
        return cell.hex() if is_binary else cell.decode(errors="backslashreplace")
    cell = cell.as_py() if hasattr(cell, "as_py") else cell
    cell = plain(cell) if type(cell).__name__ in ("float16", "float32") else cell
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell)) if abs(cell) < 2**53 else f"{cell:.14E}"  # Its last digits are lost.
    text = str(cell)
    return "" if text in ("None", "nan", "<NA>", "NaT") else text
