"""Plain-text tables and summaries."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterable, Sequence

from rich.cells import cell_len


def printable(text: str) -> str:
    """Text with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(
        repr(c)[1:-1] if unicodedata.category(c) == "Cc" and c != "\n" else c for c in text
    )


def number(value: float | None, digits: int = 6) -> str:
    """A number for people to read."""
    if value is None or math.isnan(value):
        return "-"
    return "unlimited" if value == math.inf else f"{value + 0.0:.{digits}g}"


def bracket(low: float, high: float, digits: int = 7) -> str:
    """An interval rounded outward, so that the printed ends still hold."""
    size = max(abs(low), abs(high))
    unit = 10.0 ** (math.floor(math.log10(size)) - digits + 1) if size > 1e-300 else 1.0
    ends = math.floor(low / unit) * unit, math.ceil(high / unit) * unit
    return f"[{number(ends[0], digits)}, {number(ends[1], digits)}]"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns, indented by two spaces. An empty header is left out."""
    cells = [
        [number(cell) if cell is None or isinstance(cell, float) else str(cell) for cell in row]
        for row in ([header, *rows] if header else rows)
    ]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  "
        + "  ".join(c + " " * (w - cell_len(c)) for c, w in zip(row, widths, strict=True)).rstrip()
        for row in cells
    )


def listed(names: Iterable[str]) -> str:
    """Names joined by commas, or "none"."""
    return ", ".join(names) or "none"


def some_of(names: Sequence[str], most: int = 6) -> str:
    """The first few names, and how many more there are."""
    return listed(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def counted(count: int, one: str, many: str = "") -> str:
    """A number with its noun: "1 row" or "2 rows"."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


class Summary:
    """A result that shows its `str` at the prompt too."""

    def __repr__(self) -> str:
        return str(self) if type(self).__str__ is not object.__str__ else super().__repr__()
