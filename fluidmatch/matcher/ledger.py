"""A matcher's whole state, read from and written to its database one row at a time.

Nothing is trusted from one transaction to the next but the setup, whose revision is checked. So a
call that fails leaves no trace, and each process sees what the others did.
"""

from __future__ import annotations

import json
import secrets
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from fluidmatch.matcher.counters import Counters
from fluidmatch.matcher.database import Database
from fluidmatch.matcher.setup import Setup
from fluidmatch.matcher.workers import (
    Match,
    Worker,
    WorkerId,
    check_new_id,
    checked_id,
    spelling_of,
)
from fluidmatch.simulation.queues import take_job
from fluidmatch.support.errors import InputError
from fluidmatch.support.formats import opening, require

_WORKERS = "SELECT name, counts, past, known_as, age, label, asked, cell, present, key FROM workers"

T = TypeVar("T")


class Ledger:
    """Use it only inside `transaction`. Users' text is stored as JSON, which can hold any."""

    setup: Setup
    counters: Counters

    def __init__(self, database: Database) -> None:
        self.database = database
        self._revision: int | None = None

    @classmethod
    def new(cls, setup: Setup) -> Ledger:
        """One in memory, with empty queues and no workers."""
        ledger = cls(Database())

        def fill() -> None:
            ledger.run("INSERT INTO setup VALUES ('')")
            ledger.run("INSERT INTO counters VALUES (0, x'')")
            ledger.set_up(setup, Counters(setup))
            ledger.write_counters()

        ledger.database.transaction(fill)
        return ledger

    def run(self, statement: str, *values: Any) -> Any:
        """One statement's cursor."""
        return self.database.connection.execute(statement, values)

    def transaction(self, act: Callable[[], T], write: bool = True) -> T:
        """Act, with the counters read before, and written after if they changed."""

        def with_counters() -> T:
            before = self._read_counters(), self._revision
            answer = act()
            if (self.counters.numbers.tobytes(), self._revision) != before:
                self.write_counters()
            return answer

        if not self.database.is_within_a_call:
            return self.database.transaction(with_counters, write)
        if write:  # It would be undone, though it had returned, if the other call then failed.
            raise InputError("This call was made inside another of the matcher's. Make it after.")
        return act()

    def _read_counters(self) -> bytes:
        row = self.run("SELECT revision, numbers FROM counters").fetchone()
        if row is None or row[0] != self._revision or len(row[1]) != self.counters.numbers.nbytes:
            with self.checking():
                self._revision = None
                self.setup = Setup.from_document(
                    json.loads(self.run("SELECT document FROM setup").fetchone()[0])
                )
                self.counters = Counters(self.setup)
                require(len(row[1]) == self.counters.numbers.nbytes, "counters")
            self._revision = row[0]
        self.counters.numbers[:] = np.frombuffer(row[1], "<i8")
        return bytes(row[1])

    def write_counters(self) -> None:
        """Store them, with the revision of the setup that they belong to."""
        numbers = self.counters.numbers.tobytes()
        self.run("UPDATE counters SET revision = ?, numbers = ?", self._revision, numbers)

    def checking(self) -> Any:
        """A block in which any sign of damage becomes one clear error."""
        return opening(self.database.path or "The matcher", "a matcher's file")

    def set_up(self, setup: Setup, counters: Counters) -> None:
        """Go on with others, whose rings of recent lengths are whole."""
        document = json.dumps(setup.to_document(), allow_nan=False)
        self._revision = secrets.randbits(62)  # One that was rolled back is then never seen again.
        self.run("UPDATE setup SET document = ?", document)
        self.run("DELETE FROM recent")
        self.setup, self.counters = setup, counters
        for cell, queues in enumerate(counters.every_queue):
            for slot in range(min(len(queues.recent), queues.served[0])):
                self._write_slot(cell, slot)

    def read_rings(self, where: str = "1", *values: int) -> None:
        """Bring the rings of recent lengths up to date, or some of their slots."""
        for cell, slot, lengths in self.run(f"SELECT * FROM recent WHERE {where}", *values):
            with self.checking():
                self.counters.queues(cell).recent[slot] = np.frombuffer(lengths, "<i8")

    def _write_slot(self, cell: int, slot: int) -> None:
        lengths = self.counters.queues(cell).recent[slot].astype("<i8").tobytes()
        self.run("REPLACE INTO recent VALUES (?, ?, ?)", cell, slot, lengths)

    def take_job(self, cell: int, job: int) -> bool:
        """Hand out a job. It needs only the one slot of the ring that it replaces."""
        queues = self.counters.queues(cell)
        slot = int(queues.served[0] % max(len(queues.recent), 1))
        if len(queues.recent):
            queues.recent[slot] = 0
            self.read_rings("cell = ? AND slot = ?", cell, slot)
        if not take_job(queues, job):
            return False
        if len(queues.recent):
            self._write_slot(cell, slot)
        self.counters.note_handed_out(cell, job)
        return True

    def workers(self, where: str = "present", *values: Any) -> Iterator[Worker]:
        """The workers whom a condition picks, in the order in which they came."""
        market = self.setup.market
        for name, counts, past, group, *rest in self.run(
            f"{_WORKERS} WHERE {where} ORDER BY key", *values
        ):
            try:
                earlier = () if past == "[]" else tuple(map(tuple, json.loads(past)))
                own = np.frombuffer(counts, "<i8").astype(np.int64).reshape(market.chances[0].size)
                worker = Worker(json.loads(name), own, earlier, json.loads(group), *rest)
                require(worker.age >= 0 and -1 <= worker.label < len(market.workers), "worker")
                require(0 <= worker.cell < len(self.setup.shares), "cell")
            except (TypeError, ValueError):
                with self.checking():
                    raise
            yield worker

    def find(self, given: object) -> Worker:
        """The worker that an id stands for, or else a stranger with that id.

        With `any_case`, letter case does not count for the workers who came from a history.
        """
        name = checked_id(given)
        spelling = spelling_of(name)
        if alike := list(self.workers("present AND spelling = ?", json.dumps(spelling))):
            return next((worker for worker in alike if worker.name == name), alike[-1])
        if self.setup.any_case:
            for worker in self.workers("present AND letters = ?", json.dumps(spelling.casefold())):
                return worker
        return Worker.new(name, self.setup.market)

    def enrol(self, worker: Worker) -> int:
        """Take in a worker who asks for a job. One who has been here before keeps her cell.

        Returns her key.
        """
        if not worker.asked:
            cell, has_asked = self.run(
                "SELECT max(cell), max(asked) FROM workers WHERE spelling = ?",
                json.dumps(spelling_of(worker.name)),
            ).fetchone()
            if worker.key is None:
                check_new_id(worker.name)
                self.join(worker, cell)
            if not has_asked:
                self.counters.enrol(worker.cell)
            worker.asked = True
        assert worker.key is not None
        return worker.key

    def join(self, worker: Worker, cell: int | None = None) -> int:
        """Store a new worker, by default in the cell that her id gives. Returns her key."""
        spelling = spelling_of(worker.name)
        worker.cell = self.setup.cell_of(spelling) if cell is None else cell
        texts = [json.dumps(x) for x in (worker.name, spelling, worker.past, worker.group)]
        letters = json.dumps(spelling.casefold()) if worker.past and self.setup.any_case else None
        row = *texts[:2], letters, worker.present, worker.cell, *texts[2:], *self._changing(worker)
        worker.key = key = int(
            self.run(f"INSERT INTO workers VALUES (NULL{', ?' * 11})", *row).lastrowid
        )
        return key

    def keep(self, worker: Worker) -> None:
        """Store what has changed of a worker."""
        columns = "known_as = ?, age = ?, asked = ?, label = ?, counts = ?"
        values = json.dumps(worker.group), *self._changing(worker), worker.key
        self.run(f"UPDATE workers SET {columns} WHERE key = ?", *values)

    @staticmethod
    def _changing(worker: Worker) -> tuple[Any, ...]:
        return worker.age, worker.asked, worker.label, worker.counts.astype("<i8").tobytes()

    def names(self) -> list[WorkerId]:
        """The ids of the workers who are present."""
        return [
            json.loads(name)
            for (name,) in self.run("SELECT name FROM workers WHERE present ORDER BY key")
        ]

    def matches(self, where: str = "1", *values: Any) -> Iterator[Match]:
        """The assignments that a condition picks, in order."""
        jobs, outcomes = self.setup.market.chances.shape[1:]
        for match in map(
            Match._make, self.run(f"SELECT * FROM assignments WHERE {where} ORDER BY id", *values)
        ):
            if (match.job or 0) not in range(jobs) or (match.outcome or 0) not in range(outcomes):
                with self.checking():
                    raise ValueError("bad assignment")
            yield match

    def add(self, matches: Iterable[Match]) -> None:
        """Store new assignments."""
        self.database.connection.executemany(
            "INSERT INTO assignments VALUES (?, ?, ?, ?, ?, ?)", matches
        )

    def settle(self, number: int, state: str, outcome: int | None = None) -> None:
        """End an open assignment."""
        self.run(
            "UPDATE assignments SET state = ?, outcome = ? WHERE id = ?", state, outcome, number
        )
