"""What becomes of an assignment: its outcome, its cancellation, or its worker's leaving."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any

from fluidmatch.matcher.assignments import Assignment, OpenAssignment
from fluidmatch.matcher.ledger import Ledger
from fluidmatch.matcher.workers import (
    ABANDONED,
    CANCELLED,
    RECORDED,
    Match,
    Worker,
    WorkerId,
    checked_outcome,
)
from fluidmatch.simulation.queues import add_jobs
from fluidmatch.support.counts import count_position
from fluidmatch.support.errors import InputError, plain

DUPLICATE, UNKNOWN = "duplicate", "unknown"


def _number_of(assignment: Any) -> Any:
    number = plain(
        assignment.id if isinstance(assignment, Assignment | OpenAssignment) else assignment
    )
    is_digits = isinstance(number, str) and number.isdecimal() and len(number) < 20
    return int(number) if is_digits else number


def check_issued(ledger: Ledger, assignment: Any, success: Any = 0) -> tuple[int, int]:
    """An assignment's id and its outcome, if a matcher like this one could have given that id."""
    outcome = checked_outcome(ledger.setup.market, success)
    if not ledger.counters.may_have_issued(number := _number_of(assignment)):
        raise InputError(
            f"There is no assignment {number!r}. Pass what assign() returned, or its id."
        )
    return number, outcome


def _found(ledger: Ledger, assignment: Any, name: WorkerId | None) -> tuple[Match, Worker] | None:
    """An assignment of a job and its worker, unless it is unknown or she has left."""
    number = _number_of(assignment)
    if not ledger.counters.may_have_issued(number) or number > ledger.counters.issued:
        return None
    match = next(ledger.matches("id = ?", number), None)
    owner = match and next(ledger.workers("present AND key = ?", match.worker), None)
    if not match or not owner:
        return None
    made = assignment if isinstance(assignment, Assignment) else None
    name = made.worker if made and name is None else name
    job = "" if match.job is None else ledger.setup.market.jobs[match.job]
    is_another = (
        name is not None
        and (type(name), name) != (type(owner.name), owner.name)
        and ledger.find(name).key != owner.key
    )
    if is_another or (made and (made.job or "").casefold() != job.casefold()):
        raise InputError(
            f"This matcher's assignment {number} is another one, for {owner.name!r}. Record an "
            "outcome with the matcher that made its assignment."
        )
    if match.job is None:
        raise InputError(f"Assignment {number} gave no job, so it has no outcome to record.")
    return match, owner


def record(ledger: Ledger, assignment: Any, success: Any, name: WorkerId | None) -> str:
    """Count an outcome if it is news, and say what happened."""
    market = ledger.setup.market
    outcome = int(checked_outcome(market, success))
    if (found := _found(ledger, assignment, name)) is None:
        return UNKNOWN
    match, worker = found
    if match.outcome not in (None, outcome):
        said = "a success" if match.outcome else "a failure"
        said = f"outcome {match.outcome}" if market.is_graded else said
        raise InputError(
            f"Assignment {match.id} is already recorded as {said}, which stands. Check the id."
        )
    if match.state in (RECORDED, CANCELLED):
        return DUPLICATE if match.state == RECORDED else CANCELLED
    worker.counts[count_position(match.job, outcome, len(market.values))] += 1
    ledger.keep(worker)
    ledger.settle(match.id, RECORDED, outcome)
    return RECORDED


def cancel(ledger: Ledger, assignment: Any, return_job: bool) -> bool:
    """Whether the assignment was open."""
    found = _found(ledger, assignment, None)
    if found is None or found[0].state == CANCELLED:
        return False
    match, worker = found
    if match.state == RECORDED:
        raise InputError(f"Assignment {match.id} has an outcome, so it stands. Check the id.")
    worker.age -= 1
    ledger.keep(worker)
    ledger.settle(match.id, CANCELLED)
    add_jobs(ledger.counters.queues[worker.arm], match.job, int(bool(return_job)))
    return True


def leave(ledger: Ledger, worker: Worker, is_kept: bool) -> bool:
    """Whether she was here. Her open assignments' jobs do not go back to their queues."""
    if is_kept:
        ledger.run(
            "UPDATE assignments SET state = ? WHERE worker = ? AND +state = 'open'",
            ABANDONED,
            worker.key,
        )
        ledger.run("UPDATE workers SET present = 0 WHERE key = ?", worker.key)
    else:
        ledger.run("DELETE FROM assignments WHERE worker = ?", worker.key)
        ledger.run("DELETE FROM workers WHERE key = ?", worker.key)
    return worker.key is not None


def still_open(ledger: Ledger, name: WorkerId | None) -> list[OpenAssignment]:
    """Everyone's, or one worker's."""
    whose = () if name is None else (ledger.find(name).key,)
    rows = ledger.run(
        "SELECT id, name, job FROM assignments JOIN workers ON worker = key WHERE state = 'open' "
        f"{'AND worker = ?' * len(whose)} ORDER BY id",
        *whose,
    )
    jobs = ledger.setup.market.jobs
    with ledger.checking():
        return [OpenAssignment(number, json.loads(who), jobs[job]) for number, who, job in rows]


def log_rows(ledger: Ledger) -> Iterator[Sequence[Any]]:
    """A header, and a row for each outcome. A graded one is given by its value."""
    market = ledger.setup.market
    columns = 4 if market.groups else 3
    yield ("worker", "job", "rating" if market.is_graded else "success", "group")[:columns]
    values = market.values.tolist() if market.is_graded else [0, 1]
    rows = ledger.run(
        "SELECT name, job, outcome, known_as FROM assignments JOIN workers ON worker = key "
        "WHERE outcome IS NOT NULL ORDER BY id"
    )
    with ledger.checking():
        for name, job, outcome, group in rows:
            yield (json.loads(name), market.jobs[job], values[outcome], json.loads(group))[:columns]
