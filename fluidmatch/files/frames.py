"""Tables that are already in memory."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sized
from itertools import chain
from typing import Any

import numpy as np

from fluidmatch.files.cells import as_text
from fluidmatch.files.tables import Table
from fluidmatch.support.errors import InputError


def frame_table(frame: Any, names: bool = True) -> Table:
    """The table in any data frame that narwhals knows, a dict of columns, or a list of dicts.

    Without `names` it has no header, and may be an array or a list of rows too.
    """
    if names:
        return _named_table(frame)
    rows = frame.tolist() if isinstance(frame, np.ndarray) else frame
    if isinstance(rows, list | tuple) and all(isinstance(row, list | tuple) for row in rows):
        table = _table([], rows)
    else:
        table = _named_table(frame)
    next(table.rows)
    return table


def _named_table(frame: Any) -> Table:
    if isinstance(frame, list | tuple) and all(isinstance(row, Mapping) for row in frame):
        names = list(dict.fromkeys(name for row in frame for name in row))
        return _table(names, ([row.get(name) for name in names] for row in frame))
    if isinstance(frame, Mapping):
        sizes = {
            len(c) if isinstance(c, Sized) and not isinstance(c, str) else -1
            for c in frame.values()
        }
        if len(sizes) > 1 or -1 in sizes:
            raise InputError("The columns need distinct names and equal lengths.")
        return _table(list(frame), zip(*frame.values(), strict=True))
    return _table(*_contents(frame))


def _contents(frame: Any) -> tuple[list[Any], Iterable[Iterable[Any]]]:
    import narwhals

    if hasattr(frame, "reset_index") and any(getattr(frame.index, "names", ())):
        repeated = set(frame.index.names) <= set(getattr(frame, "columns", ()))
        frame = frame.reset_index(drop=repeated)
    try:
        wrapped = narwhals.from_native(frame, pass_through=True)
    except narwhals.exceptions.DuplicateError:
        raise InputError("The columns need distinct names and equal lengths.") from None
    if isinstance(wrapped, narwhals.LazyFrame):
        wrapped = wrapped.collect()
    if not isinstance(wrapped, narwhals.DataFrame):
        raise InputError(
            f"A log is a path, a data frame or a dict of columns, not {type(frame).__name__}."
        )
    return wrapped.columns, wrapped.iter_rows()


def _table(names: list[Any], rows: Iterable[Iterable[Any]]) -> Table:
    body = ([as_text(cell) for cell in row] for row in rows)
    return Table(chain([[str(name) for name in names]], body), ".", [])
