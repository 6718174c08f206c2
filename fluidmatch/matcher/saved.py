"""A matcher's whole state as one JSON document."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from fluidmatch.matcher import requests, upgrades
from fluidmatch.matcher.counters import FOR_ALL_JOBS, FOR_EACH_JOB, Counters
from fluidmatch.matcher.ledger import Ledger
from fluidmatch.matcher.setup import Setup
from fluidmatch.matcher.workers import (
    CANCELLED,
    IDLE,
    OPEN,
    RECORDED,
    UNMATCHED,
    Match,
    Worker,
    checked_outcome,
    spelling_of,
)
from fluidmatch.model.market import Market
from fluidmatch.simulation.queues import Queues
from fluidmatch.support.arrays import Array
from fluidmatch.support.counts import count_position
from fluidmatch.support.errors import whole_number
from fluidmatch.support.formats import check_version, require

FORMAT, VERSION = "fluidmatch-matcher", 7
MAX_BYTES = 2 * 10**9


def document_of(ledger: Ledger) -> dict[str, Any]:
    """Call this inside a transaction that writes."""
    counters = ledger.counters
    counters.start_check_digits()
    ledger.read_rings()
    first, *others = map(_queue_entries, counters.every_queue)
    return {
        "format": FORMAT,
        "version": VERSION,
        **ledger.setup.to_document(),
        **first,
        "other_cells": others,
        "stock": {name: getattr(counters, name).tolist() for name in FOR_ALL_JOBS + FOR_EACH_JOB},
        "random_state": str(counters.stream[0]),
        "issued": counters.issued,
        "workers": [_worker_entry(ledger, worker) for worker in list(ledger.workers("1"))],
        "requests": ledger.run("SELECT * FROM requests").fetchall(),
    }


def _queue_entries(queues: Queues) -> dict[str, Any]:
    recent = queues.recent * (np.arange(len(queues.recent)) < queues.served[0])[:, None]
    return {
        "queues": queues.lengths.tolist(),
        "served": int(queues.served[0]),
        "mean_prices": queues.mean_prices.tolist(),
        "recent_queues": recent.tolist(),
    }


def _worker_entry(ledger: Ledger, worker: Worker) -> dict[str, Any]:
    market = ledger.setup.market
    assignments: list[list[Any]] = [
        [
            match.id,
            match.job,
            None if match.outcome is None else checked_outcome(market, match.outcome),
            match.state,
            match.expected,
        ]
        for match in ledger.matches("worker = ?", worker.key)
    ]
    more: dict[str, Any] = {"past": worker.past, "group": worker.group, "left": not worker.present}
    more |= {"asked": bool(worker.asked), "cell": worker.cell}
    entry = {"id": worker.name, "label": worker.label, "assignments": assignments}
    return entry | {key: value for key, value in more.items() if value}


def ledger_of(document: Mapping[str, Any]) -> Ledger:
    """One in memory. Call this inside `opening`, since a damaged document may raise anything."""
    check_version(document, FORMAT, VERSION)
    is_old = document["version"] < VERSION
    setup = upgrades.old_setup(document) if is_old else Setup.from_document(document)
    counters = _read_counters(setup, document, is_old)
    ledger = Ledger.new(setup)
    present = [entry["id"] for entry in document["workers"] if not entry.get("left")]
    require(len(set(present)) == len(present), "worker ids")
    numbers = [row[0] for entry in document["workers"] for row in entry["assignments"]]
    require(len(set(numbers)) == len(numbers), "assignment ids")
    require(all(type(n) is int and 1 <= n <= counters.issued for n in numbers), "assignment id")
    rows = document.get("requests", ())
    rows = list(upgrades.old_requests(rows) if is_old else rows)
    for name, position, *texts in rows:
        require(type(position) is int and 0 <= position < 2**31, "requests")
        require([x.isascii() for x in (name, *texts)] == [True] * 4, "requests")
        json.loads(texts[-1])

    def fill() -> None:
        ledger.set_up(setup, counters)
        for entry in document["workers"]:
            worker, matches = _read_worker(setup.market, entry)
            arm = setup.cell_of(spelling_of(worker.name)) % 2
            cell = upgrades.old_cell(setup, arm) if is_old else entry.get("cell", 0)
            key = ledger.join(worker, whole_number(cell, "A cell", 0, len(setup.shares) - 1))
            ledger.add(match._replace(worker=key) for match in matches)
        requests.store(ledger, {tuple(row[:2]): row for row in rows}.values())
        if is_old:
            upgrades.count_old_workers(ledger)

    ledger.transaction(fill)
    return ledger


def _read_counters(setup: Setup, document: Mapping[str, Any], is_old: bool) -> Counters:
    counters = Counters(setup)
    counters.issued = whole_number(document["issued"], "issued", 0, 2**62)
    counters.stream[0] = int(document["random_state"])
    if is_old:
        for arm in range(len(setup.policies)):
            entries = document["control_queues"] if arm else document
            _read_queues(counters.queues(upgrades.old_cell(setup, arm)), entries)
    else:
        for queues, entries in zip(
            counters.every_queue, [document, *document["other_cells"]], strict=True
        ):
            _read_queues(queues, entries)
        for name in FOR_ALL_JOBS + FOR_EACH_JOB:
            _read_amounts(getattr(counters, name), document["stock"], name)
        require(counters.depths.all(), "depths")
    require(counters.waiting.sum(axis=0).max() <= (setup.buffer or 2**53), "queues")
    counters.price_queues()
    return counters


def _read_amounts(amounts: Array, entries: Mapping[str, Any], name: str) -> None:
    given = np.reshape(np.array(entries[name], float), amounts.shape)
    require(((given >= 0) & (given < 2**53)).all(), name)
    amounts[:] = given
    require((amounts == given).all(), name)


def _read_queues(queues: Queues, document: Mapping[str, Any]) -> None:
    _read_amounts(queues.lengths, document, "queues")
    _read_amounts(queues.recent, document, "recent_queues")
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
        (UNMATCHED, IDLE) if job is None else (OPEN, CANCELLED) if success is None else (RECORDED,)
    )
    state = OPEN if state == upgrades.ABANDONED else state
    require(state in (None, *states), "state")
    require(expected is None or np.isfinite(float(expected)), "expected outcome")
    outcome = None if success is None else int(checked_outcome(market, success))
    return Match(
        number, 0, state or states[0], job, outcome, None if expected is None else float(expected)
    )
