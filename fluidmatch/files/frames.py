"""Tables that are already in memory."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from fluidmatch.files.cells import as_text
from fluidmatch.files.tables import Table
from fluidmatch.support.errors import InputError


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
            yield [as_text(cell) for cell in row]

    return Table(rows(), ".", [])
