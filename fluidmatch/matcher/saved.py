"""A matcher's whole state as one JSON document."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from fluidmatch.market import Market, uses_terms
from fluidmatch.matcher.counters import Counters
from fluidmatch.matcher.ledger import Ledger
from fluidmatch.matcher.setup import SOLVED, Setup
from fluidmatch.matcher.workers import (
    ABANDONED,
    CANCELLED,
    IDLE,
    OPEN,
    RECORDED,
    UNMATCHED,
    Match,
    Worker,
    checked_outcome,
)
from fluidmatch.simulation.queues import Queues
from fluidmatch.simulation.rivals import RIVALS
from fluidmatch.support.counts import count_position
from fluidmatch.support.errors import whole_number
from fluidmatch.support.formats import check_version, require

FORMAT, VERSION = "fluidmatch-matcher", 6
MAX_BYTES = 2 * 10**9


def document_of(ledger: Ledger) -> dict[str, Any]:
    """Call this inside a transaction that writes. It has the oldest version that can hold the
    state, so that older releases read what they can."""
    setup, counters = ledger.setup, ledger.counters
    counters.start_check_digits()
    ledger.read_rings()
    workers = list(ledger.workers("1"))
    requests = ledger.run("SELECT * FROM requests").fetchall()
    is_cancelled = ledger.run("SELECT 1 FROM assignments WHERE state = ?", CANCELLED).fetchone()
    has_new_policy = setup.holdout or setup.policies[0].name in (*RIVALS, SOLVED)
    needs = [
        True,
        getattr(setup.policies[0], "price_scale", 1) != 1 or (setup.plan and not setup.plan.grid),
        any(worker.past for worker in workers),
        setup.market.is_graded or not isinstance(setup.lifetime, int),
        any(worker.group for worker in workers) or uses_terms(setup.market),
        has_new_policy or requests or is_cancelled or not all(w.present for w in workers),
    ]
    version = max(number for number, needed in enumerate(needs, 1) if needed)
    document = {"format": FORMAT, "version": version} | setup.to_document()
    if version < 3:
        document.pop("any_case", None)
    document |= _queue_entries(counters.queues[0])
    document |= {"random_state": str(counters.stream[0]), "issued": counters.issued}
    document["workers"] = [_worker_entry(ledger, worker, version) for worker in workers]
    if version >= 6:
        document |= {"since": setup.since, "requests": requests}
    if setup.holdout:
        document["control_queues"] = _queue_entries(counters.queues[1])
        document |= {"askers": counters.askers.tolist(), "owed": counters.owed.tolist()}
    return document


def _queue_entries(queues: Queues) -> dict[str, Any]:
    recent = queues.recent * (np.arange(len(queues.recent)) < queues.served[0])[:, None]
    return {
        "queues": queues.lengths.tolist(),
        "served": int(queues.served[0]),
        "mean_prices": queues.mean_prices.tolist(),
        "recent_queues": recent.tolist(),
    }


def _worker_entry(ledger: Ledger, worker: Worker, version: int) -> dict[str, Any]:
    market = ledger.setup.market
    assignments: list[list[Any]] = [
        [
            match.id,
            match.job,
            None if match.outcome is None else checked_outcome(market, match.outcome),
            *(match.state, match.expected) * (version >= 6),
        ]
        for match in ledger.matches("worker = ?", worker.key)
    ]
    more = {"past": worker.past, "group": worker.group, "left": not worker.present}
    more["asked"] = version >= 6 and bool(worker.asked)
    entry = {"id": worker.name, "label": worker.label, "assignments": assignments}
    return entry | {key: value for key, value in more.items() if value}


def ledger_of(document: Mapping[str, Any]) -> Ledger:
    """One in memory. Call this inside `opening`, since a damaged document may raise anything."""
    check_version(document, FORMAT, VERSION)
    setup = Setup.from_document(document)
    counters = Counters(setup)
    counters.issued = whole_number(document["issued"], "issued", 0, 2**62)
    counters.stream[0] = int(document["random_state"])
    _read_queues(counters.queues[0], document)
    if setup.holdout:
        _read_queues(counters.queues[1], document["control_queues"])
        counters.askers[:] = [whole_number(n, "askers", 0, 2**62) for n in document["askers"]]
        counters.owed[:] = document["owed"]
        require((np.abs(counters.owed) <= 1).all(), "owed")
    ledger = Ledger.new(setup)
    present = [entry["id"] for entry in document["workers"] if not entry.get("left")]
    require(len(set(present)) == len(present), "worker ids")
    numbers = [row[0] for entry in document["workers"] for row in entry["assignments"]]
    require(len(set(numbers)) == len(numbers), "assignment ids")
    require(all(type(n) is int and 1 <= n <= counters.issued for n in numbers), "assignment id")
    requests = {key: (key, *rest) for key, *rest in document.get("requests", ())}.values()
    require(
        all(len(row) == 3 and all(type(x) is str and x.isascii() for x in row) for row in requests),
        "requests",
    )
    with ledger.transaction():
        ledger.set_up(setup, counters)
        for entry in document["workers"]:
            worker, matches = _read_worker(setup.market, entry)
            key = ledger.join(worker)
            ledger.add(match._replace(worker=key) for match in matches)
        for row in requests:
            json.loads(row[2])
            ledger.run("INSERT INTO requests VALUES (?, ?, ?)", *row)
    return ledger


def _read_queues(queues: Queues, document: Mapping[str, Any]) -> None:
    for name, counts in (("queues", queues.lengths), ("recent_queues", queues.recent)):
        given = np.reshape(np.array(document[name], float), counts.shape)
        require(((given >= 0) & (given <= queues.buffer) & (given == given.round())).all(), name)
        counts[:] = given
    queues.prices[:] = (queues.buffer - queues.lengths) / queues.buffer
    queues.mean_prices[:] = np.reshape(document["mean_prices"], queues.mean_prices.shape)
    require((np.abs(queues.mean_prices - 0.5) <= 0.5 + 1e-9).all(), "mean_prices")
    queues.recent_total[:] = queues.recent.sum(axis=0)
    queues.served[0] = whole_number(document["served"], "served", least=0, most=2**62)


def _read_worker(market: Market, entry: Mapping[str, Any]) -> tuple[Worker, list[Match]]:
    past = tuple(map(tuple, entry.get("past", ())))
    for name, *counts in past:
        require(type(name) is str and len(counts) == len(market.values), "past")
        require(all(type(n) is int and 0 <= n < 2**48 for n in counts), "past")
    require(type(entry["id"]) in (str, int), "worker ids")
    worker = Worker.new(entry["id"], market, past)
    worker.label, worker.group = int(entry["label"]), entry.get("group")
    worker.present = not entry.get("left")
    worker.asked = bool(entry.get("asked") or entry["assignments"])
    require(-1 <= worker.label < len(market.workers), "label")
    require(worker.group is None or type(worker.group) is str, "group")
    require(
        not (market.groups and worker.present) or worker.group in (None, *market.groups), "group"
    )
    matches = [_read_match(market, *row) for row in entry["assignments"]]
    for match in matches:
        worker.age += match.state != CANCELLED
        if match.outcome is not None:
            worker.counts[count_position(match.job, match.outcome, len(market.values))] += 1
    return worker, matches


def _read_match(
    market: Market, number: int, job: Any, success: Any, state: Any = None, expected: Any = None
) -> Match:
    require(job is None or (type(job) is int and 0 <= job < len(market.jobs)), "job")
    require(
        success is None or (success in range(len(market.values)) and job is not None), "outcome"
    )
    states = (
        (UNMATCHED, IDLE)
        if job is None
        else (OPEN, CANCELLED, ABANDONED)
        if success is None
        else (RECORDED,)
    )
    require(state in (None, *states), "state")
    require(expected is None or np.isfinite(float(expected)), "expected outcome")
    outcome = None if success is None else int(checked_outcome(market, success))
    return Match(
        number, 0, state or states[0], job, outcome, None if expected is None else float(expected)
    )
