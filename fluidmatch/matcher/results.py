"""What becomes of an assignment: its outcome, its cancellation, or its worker's leaving."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from fluidmatch.matcher.assignments import Assignment, OpenAssignment
from fluidmatch.matcher.ledger import Ledger
from fluidmatch.matcher.workers import (
    CANCELLED,
    RECORDED,
    Match,
    Worker,
    WorkerId,
    checked_id,
    checked_outcome,
    spelling_of,
)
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
    """An assignment of a job and its worker, unless it is unknown."""
    number = _number_of(assignment)
    if not ledger.counters.may_have_issued(number) or number > ledger.counters.issued:
        return None
    match = next(ledger.matches("id = ?", number), None)
    owner = match and next(ledger.workers("key = ?", match.worker), None)
    if not match or not owner:
        return None
    made = assignment if isinstance(assignment, Assignment) else None
    name = made.worker if made and name is None else name
    job = "" if match.job is None else ledger.setup.market.jobs[match.job]
    is_another = name is not None and name != owner.name and not _is_hers(ledger, name, owner)
    if is_another or (made and (made.job or "").casefold() != job.casefold()):
        raise InputError(
            f"This matcher's assignment {number} is another one, for {owner.name!r}. Record an "
            "outcome with the matcher that made its assignment."
        )
    if match.job is None:
        raise InputError(f"Assignment {number} gave no job, so it has no outcome to record.")
    return match, owner


def _is_hers(ledger: Ledger, name: WorkerId, stay: Worker) -> bool:
    return any(own.key == stay.key for own in _stays(ledger, name))


def _stays(ledger: Ledger, name: WorkerId) -> list[Worker]:
    """Each time that a worker has joined, whether or not she has left since."""
    spelling = spelling_of(checked_id(name))
    stays = list(ledger.workers("spelling = ?", json.dumps(spelling)))
    if ledger.setup.any_case:
        stays += ledger.workers("letters = ?", json.dumps(spelling.casefold()))
    return stays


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
    if return_job and match.job is not None:
        ledger.counters.take_back(worker.cell, match.job)
    return True


def erase(ledger: Ledger, name: WorkerId) -> bool:
    """Delete every stay and request of a worker's. Returns whether there were any."""
    stays = _stays(ledger, name)
    for stay in stays:
        ledger.run("DELETE FROM assignments WHERE worker = ?", stay.key)
        ledger.run("DELETE FROM workers WHERE key = ?", stay.key)
    spellings = {json.dumps(spelling_of(own)) for own in [name, *(stay.name for stay in stays)]}
    asked = [ledger.run("DELETE FROM requests WHERE spelling = ?", s).rowcount for s in spellings]
    return bool(stays) or any(asked)


def as_it_stands(ledger: Ledger, answer: dict[str, Any] | None, name: WorkerId) -> Assignment:
    """An earlier answer, for a retry. It is None if its worker has been erased."""
    if answer is None:
        return Assignment(0, name, None, None, 0, {}, {}, "", {}, {}, cancelled=True)
    if next(ledger.matches("id = ? AND state = ?", answer["id"], CANCELLED), None):
        return replace(Assignment(**answer), job=None, cancelled=True)
    return Assignment(**answer)


def still_open(ledger: Ledger, name: WorkerId | None) -> list[OpenAssignment]:
    """Everyone's, or one worker's."""
    keys = "" if name is None else ", ".join(str(stay.key) for stay in _stays(ledger, name))
    rows = ledger.run(
        "SELECT id, name, job FROM assignments JOIN workers ON worker = key WHERE state = 'open' "
        + f"AND worker IN ({keys}) " * (name is not None)
        + "ORDER BY id"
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
