"""Who is which type."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from fluidmatch.dynamics.policy import posterior
from fluidmatch.model.groups import groups_of, own_market
from fluidmatch.model.market import Market
from fluidmatch.records.logs.log import Log
from fluidmatch.support.arrays import Array, frozen
from fluidmatch.support.errors import InputError, TooLargeError, one_of
from fluidmatch.support.formats import read_bytes
from fluidmatch.support.labels import spelled
from fluidmatch.support.paths import PathLike, check_output, named
from fluidmatch.support.text import counted
from fluidmatch.tables.cells import tidy
from fluidmatch.tables.containers import MAX_BYTES
from fluidmatch.tables.reading import open_table
from fluidmatch.tables.writing import write_table

SHEET_ROWS = 2**20 - 1

DIGITS = 12
"""A saved chance is rounded to so many decimals."""


def type_names(types: int) -> list[str]:
    """The names of a fit's types."""
    return [f"type{i + 1}" for i in range(types)]


class Beliefs(Mapping[str, dict[str, float]]):
    """Each worker's chance of each type, given her record and any group, by her id.

    The number 7 finds the id "7". Where a log has no ids, its records are numbered from 1.
    """

    def __init__(self, market: Market, log: Log) -> None:
        self._market, self._log = market, log
        self._types = type_names(len(groups_of(market)[0].types))

    @cached_property
    def _chances(self) -> Array:
        chances = np.zeros((len(self), len(self._types)))
        numbers = self._log.group_numbers
        for number, group in enumerate(groups_of(self._market)):
            own = np.flatnonzero(numbers == number)
            chances[own] = posterior(own_market(self._market, group), self._log.counts[own])
        return frozen(chances)

    @cached_property
    def _rows(self) -> dict[str, int]:
        ids = self._log.workers or map(str, range(1, len(self) + 1))
        return {name: row for row, name in enumerate(ids)}

    @cached_property
    def _rows_in_any_case(self) -> dict[str, int]:
        rows = {name.casefold(): row for name, row in self._rows.items()}
        return rows if len(rows) == len(self) and self._log.ignore_case else {}

    def __getitem__(self, worker: object) -> dict[str, float]:
        name = tidy(spelled(worker))
        row = (
            self._rows[name] if name in self._rows else self._rows_in_any_case.get(name.casefold())
        )
        if row is None:
            raise KeyError(worker)
        return dict(zip(self._types, self._chances[row].tolist(), strict=True))

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return int(self._log.counts.shape[0])

    def table(self) -> list[dict[str, Any]]:
        """A record for each worker, which a data frame takes."""
        return [{"worker": name, **chances} for name, chances in self.items()]

    def save(self, path: PathLike) -> None:
        """Write that table atomically, as CSV, TSV or xlsx."""
        check_workers_path(path, len(self))
        write_table(path, self._table_rows())

    def _table_rows(self) -> Iterator[Sequence[object]]:
        yield ["worker", *self._types]
        for name, chances in zip(self, self._chances.round(DIGITS), strict=True):
            yield [name, *chances.tolist()]

    def __repr__(self) -> str:
        return f"<Beliefs about {counted(len(self), 'worker')}>"


def check_workers_path(path: PathLike, workers: int = 0) -> None:
    """Refuse a file that cannot hold the beliefs about so many workers."""
    ending = one_of(named(path).suffix.lower().lstrip("."), ("csv", "tsv", "xlsx"), "file ending")
    if ending == "xlsx" and workers > SHEET_ROWS:
        raise TooLargeError(
            f"A sheet holds {SHEET_ROWS:,} workers, and the log has {workers:,}. Save them as CSV."
        )
    check_output(path)


def holds_beliefs(path: PathLike) -> bool:
    """Whether a file is one that `Beliefs.save` wrote."""
    with suppress(InputError):
        return next(open_table(read_bytes(path, MAX_BYTES)).rows(0), [])[:2] == ["worker", "type1"]
    return False
