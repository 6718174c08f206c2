"""A table as it was read, for the user to say which column is which."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from fluidmatch.records.logs.headers import Head
from fluidmatch.records.logs.options import UnsettledError, as_flags
from fluidmatch.support.errors import InputError
from fluidmatch.support.text import listed, table
from fluidmatch.tables.columns import read_columns

MOST_COLUMNS, EXAMPLES, LONGEST_CELL = 60, 3, 24
"""So that it fits a screen or two."""


class UnnamedColumnsError(UnsettledError):
    """A log whose headers leave some `roles` open. No command is suggested, as none is sure.

    `shown` has the reason and the table, and `settled` any options that are needed in any case.
    """

    def __init__(
        self,
        shown: str = "",
        roles: Sequence[str] = (),
        names: Sequence[str] = (),
        settled: Mapping[str, object] | None = None,
    ) -> None:
        self.shown, self.roles, self.names = shown, tuple(roles), tuple(names)
        self.settled = dict(settled or {})
        blanks = self.settled | {f"{role}_column": "COLUMN" for role in roles}
        keywords = listed(f"{name}={value}" for name, value in blanks.items())
        self.cure = f"Fill in each COLUMN with its header or its number: {as_flags(blanks)}"
        super().__init__()
        self.args = (f"{shown}\n{self.cure}\nIn Python: {keywords}" if roles else shown,)

    def with_command(self, command: str) -> str:
        return str(self).rpartition("\nIn Python: ")[0]


def unnamed(head: Head, reason: str, roles: Sequence[str], **settled: object) -> InputError:
    """The refusal of a log that leaves some roles open."""
    return UnnamedColumnsError(f"{reason}\n{as_read(head)}", roles, head.names, settled)


def as_read(head: Head) -> str:
    """Each column, with its number of values and a few of them."""
    wanted = [c for c in range(len(head.names)) if head.names[c] or head.cells(c)][:MOST_COLUMNS]
    try:
        columns = read_columns(head, wanted, [])
        values = [[value for value in column.values if value] for column in columns]
        counted, title = "{:,}", f"The table as it was read, with {len(columns[0].codes):,} rows:"
    except InputError:  # Its first rows can still be shown.
        values = [list(dict.fromkeys(head.cells(c))) for c in wanted]
        counted, title = "at least {:,}", "The table's first rows, as they were read:"
    rows = [
        [c + 1, _short(head.names[c]) if head.line else "", counted.format(len(own)), a_few(own)]
        for c, own in zip(wanted, values, strict=True)
    ]
    more = len(head.names) - wanted[-1] - 1
    lines = [title, table(["column", "header", "values", "such as"], rows)]
    return "\n".join(
        lines + [f"  and {more:,} more columns"] * (len(wanted) == MOST_COLUMNS < len(head.names))
    )


def a_few(values: Sequence[str]) -> str:
    """The first values, with a sign that there are more."""
    return listed(map(_short, values[:EXAMPLES])) + ", ..." * (len(values) > EXAMPLES)


def _short(text: str) -> str:
    shown = repr(text)[1:-1] if not text.isprintable() else text
    return shown if len(shown) <= LONGEST_CELL else shown[: LONGEST_CELL - 1] + "…"
