"""Bringing older states up to date: a database of version 1, and JSON up to version 6.

Those had two arms with one set of queues each, a cap of 100 by default, and requests in plain text.
They threw away an outcome that came after its worker left, and called its assignment abandoned.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fluidmatch.matcher import requests
from fluidmatch.matcher.counters import Counters
from fluidmatch.matcher.database import BY_NAME, REQUESTS
from fluidmatch.matcher.ledger import Ledger
from fluidmatch.matcher.setup import Setup
from fluidmatch.support.errors import whole_number
from fluidmatch.support.formats import require

OLD_DEFAULT_BUFFER = 100

ABANDONED = "abandoned"


def old_setup(document: Mapping[str, Any]) -> Setup:
    """A cap of 100 is lifted, since it was the default and the file does not say who set it."""
    buffer = None if document["buffer"] == OLD_DEFAULT_BUFFER else document["buffer"]
    return Setup.from_document({**document, "buffer": buffer, "salt": ""})


def old_cell(setup: Setup, arm: int) -> int:
    """Unequal arms were not alike, so their workers go on in the cells that are not compared."""
    return arm + 2 * (setup.holdout not in (0, 0.5))


def count_old_workers(ledger: Ledger) -> None:
    """Enrol those who have asked. In an uncompared cell, only those still here need jobs."""
    for cell, count in ledger.run(
        "SELECT cell, count(DISTINCT spelling) FROM workers WHERE asked AND (present OR cell < 2) "
        "GROUP BY cell"
    ).fetchall():
        ledger.counters.enrolled[cell] = count


def old_requests(rows: Iterable[Sequence[str]]) -> Iterator[requests.Row]:
    """Today's rows for theirs, which had a name, its arguments and its answer."""
    for name, arguments, text in rows:
        answer = json.loads(text)
        yield from requests.rows_of(
            name, arguments, answer if isinstance(answer, list) else [answer]
        )


def upgrade_database(ledger: Ledger) -> None:
    """Call this inside a transaction on a database of version 1."""
    with ledger.checking():
        _upgrade(ledger)


def _upgrade(ledger: Ledger) -> None:
    run = ledger.run
    setup = old_setup(json.loads(run("SELECT document FROM setup").fetchone()[0]))
    counters, jobs = Counters(setup), len(setup.market.jobs)
    numbers = np.frombuffer(run("SELECT numbers FROM counters").fetchone()[0], "<i8")
    counters.issued = whole_number(numbers[0], "issued", 0, 2**62)
    counters.stream[:] = numbers[3:4].view(np.uint64)
    counters.start_check_digits()
    for arm, own in enumerate(numbers[4 + jobs :].reshape(len(setup.policies), 4 * jobs + 1)):
        queues = counters.queues(old_cell(setup, arm))
        queues.lengths[:], queues.recent_total[:] = own[: 2 * jobs].reshape(2, jobs)
        queues.served[0], queues.mean_prices[:] = own[2 * jobs], own[-jobs:].view(float)
        require(own[: 2 * jobs + 1].min() >= 0, "queues")
        for slot, lengths in run("SELECT slot, lengths FROM recent WHERE arm = ?", arm):
            queues.recent[slot] = np.frombuffer(lengths, "<i8")
    counters.price_queues()
    for statement in (
        "ALTER TABLE recent RENAME arm TO cell",
        "ALTER TABLE workers RENAME arm TO cell",
        f"UPDATE workers SET cell = cell + {old_cell(setup, 0)}",
        f"UPDATE assignments SET state = 'open' WHERE state = '{ABANDONED}'",
        "ALTER TABLE requests RENAME TO old_requests",
        "DROP INDEX by_spelling",
        "DROP INDEX by_letters",
        *BY_NAME,
        REQUESTS,
    ):
        run(statement)
    requests.store(ledger, old_requests(run("SELECT * FROM old_requests")))
    run("DROP TABLE old_requests")
    ledger.set_up(setup, counters)
    count_old_workers(ledger)
    ledger.write_counters()
