"""The answers to earlier requests, which make a retry safe.

A request's name and arguments are stored as digests, since either may hold a worker's id. Each of
its answers has a row of its own, under its worker's spelling, so that she can be erased.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fluidmatch.matcher.ledger import Ledger
from fluidmatch.matcher.workers import spelling_of
from fluidmatch.support.errors import InputError

Row = tuple[str, int, str, str, str]


def once(
    ledger: Ledger, request: object, arguments: list[Any], act: Callable[[], list[Any]]
) -> tuple[dict[int, Any], bool]:
    """Act, unless this request has been answered. Returns the answers by position, in JSON's types,
    and whether they are those of an earlier call. Any for a worker since erased is missing."""
    if request is None:
        return dict(enumerate(act())), False
    if (
        isinstance(request, bool)
        or not isinstance(request, str | int | np.integer)
        or request == ""
    ):
        raise InputError(f"The request is {request!r}; give a string that no other call has.")
    name, asked = json.dumps(str(request)), json.dumps(arguments)
    columns = "position, arguments, answer"
    earlier = ledger.run(
        f"SELECT {columns} FROM requests WHERE request = ?", _digest(name)
    ).fetchall()
    if not earlier:
        store(ledger, rows_of(name, asked, answers := act()))
        return dict(enumerate(answers)), False
    if earlier[0][1] != _digest(asked):
        raise InputError(
            f"The request {request!r} was made before with other arguments. Repeat those, or give "
            "this call a request of its own."
        )
    with ledger.checking():
        return {position: json.loads(answer) for position, _, answer in earlier}, True


def rows_of(name: str, arguments: str, answers: list[Any]) -> Iterator[Row]:
    """The rows for one request. Its name and its arguments are in JSON."""
    request, asked = _digest(name), _digest(arguments)
    for position, answer in enumerate(answers):
        whose = json.dumps(spelling_of(answer["worker"])) if isinstance(answer, dict) else ""
        yield request, position, asked, whose, json.dumps(answer)


def store(ledger: Ledger, rows: Any) -> None:
    """Add some rows to the table."""
    ledger.database.connection.executemany("INSERT INTO requests VALUES (?, ?, ?, ?, ?)", rows)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]
