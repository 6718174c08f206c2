"""How a log is to be read, and the error that says which option is missing."""

from __future__ import annotations

import os
import shlex
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fluidmatch.support.errors import InputError


@dataclass
class Reading:
    """The options of `read_log`, checked, and what has been noted so far. `named` holds the columns
    that the user named, by their roles. `mark` is the decimal mark that the format implies,
    and `index` is a data frame's, if that has no name.
    `values` are a graded log's, once known."""

    named: dict[str, str]
    success: str | None = None
    threshold: float | None = None
    truth: Any = None
    graded: bool = False
    values: tuple[float, ...] = ()
    failures: tuple[str, ...] = ()
    by_truth: bool = False
    job_columns: tuple[str, ...] = ()
    ignored: tuple[str, ...] = ()
    ignored_columns: tuple[str, ...] = ()
    group_column: str | None = None
    no_header: bool = False
    orient: str | None = None
    date_order: str | None = None
    skip_incomplete: bool = False
    exact_ids: bool = False
    ignore_case: bool = False
    encoding: str | None = None
    mark: str | None = "."
    index: Any = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skipped: dict[str, int] = field(default_factory=dict)

    @property
    def reads_numbers(self) -> bool:
        """Whether the outcomes are ratings."""
        return self.graded or self.threshold is not None


class OwnRecords(list[dict[str, Any]]):
    """A matcher's log. Its ids are exact, any column `group` has the groups, and `values` has
    the grades of a graded market. So it is read with no options."""

    values: tuple[float, ...] = ()


class UnsettledError(InputError):
    """A log that needs another option. `options` is any sure cure, by `read_log`'s names."""

    def __init__(self, message: object = "", options: Mapping[str, object] | None = None) -> None:
        self.reason = str(message)
        self.options = dict(options or {})
        super().__init__(f"{message} Try: {as_flags(options)}" if options else message)

    def with_command(self, command: str) -> str:
        """The message, with a whole command in place of the options."""
        if not self.options:
            return str(self)
        return f"{str(self).rpartition(' Try: ')[0]} Try:\n  {command}"


def as_flags(options: Mapping[str, object]) -> str:
    """Options as they are typed in a shell."""
    words = []
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        for item in value if isinstance(value, list | tuple) else [value]:
            dashed = str(item).startswith("-")
            words += [flag] if item is True else [f"{flag}={item}"] if dashed else [flag, str(item)]
    return as_typed_in_a_shell(words)


def as_typed_in_a_shell(words: list[str]) -> str:
    """Words with the quotes that they need. cmd.exe knows only double quotes."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
