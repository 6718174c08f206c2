"""Plain-text tables and summaries."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import wraps

from rich.cells import cell_len

_STEERING = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
"""Control characters but the newline, and the marks that turn the direction of writing."""


def printable(text: str) -> str:
    """Text with control characters spelled out, so that it cannot steer a terminal."""
    return _STEERING.sub(lambda match: repr(match[0])[1:-1], text)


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
    """A result that shows its `str` at the prompt too. That may quote a user's file, so it is made
    printable."""

    def __init_subclass__(cls) -> None:
        if "__str__" in vars(cls):
            own = cls.__str__
            cls.__str__ = wraps(own)(lambda self: printable(own(self)))  # type: ignore[method-assign]

    def __repr__(self) -> str:
        return str(self) if type(self).__str__ is not object.__str__ else super().__repr__()


def rows_of(records: Sequence[Mapping[str, object]]) -> list[Sequence[object]]:
    """A result's table as a header and rows."""
    return [list(records[0]), *(list(record.values()) for record in records)]
