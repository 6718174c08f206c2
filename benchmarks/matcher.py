"""A durable matcher's cost beside its floor, as its history grows."""

from __future__ import annotations

import sqlite3
import statistics
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from contextlib import closing
from itertools import count
from pathlib import Path

import numpy as np

import fluidmatch as fm
from benchmarks.measure import check, markdown, timed
from fluidmatch.matcher.database import SAFETY
from fluidmatch.matcher.workers import RECORDED, Match, Worker

HISTORIES, LIFETIME, TURNS = (0, 10**5, 10**6), 30, 600


def with_history(market: fm.Market, assignments: int) -> fm.Matcher:
    matcher = fm.Matcher(market, LIFETIME, buffer=10**5)
    ledger = matcher._ledger
    workers = assignments // LIFETIME

    def fill() -> None:
        for name in range(workers):
            ledger.join(Worker.new(name, market))
        ledger.add(
            Match(n + 1, n % workers + 1, RECORDED, n % 3, n % 2) for n in range(assignments)
        )
        ledger.counters.issued = assignments

    ledger.transaction(fill)
    for job in market.jobs:
        matcher.add_jobs(job, 90_000)
    return matcher


def pairs(matcher: fm.Matcher, workers: int) -> Callable[[], None]:
    rng, requests = np.random.default_rng(0), count(time.monotonic_ns())

    def pair() -> None:
        made = matcher.assign(int(rng.integers(max(workers, 100))), request=next(requests))
        check(matcher.record(made.id, bool(rng.random() < 0.6)), "An outcome was lost.")

    return pair


def row(market: fm.Market, history: int, folder: Path) -> list[str]:
    path, workers = folder / f"{history}.db", history // LIFETIME
    fm.Matcher.create(path, with_history(market, history)).close()
    opening = timed(lambda: fm.Matcher.open(path).close(), 5)[1]
    with (
        fm.Matcher.open(path) as durable,
        closing(sqlite3.connect(f"{path}.bare", isolation_level=None)) as bare,
    ):
        bare.executescript(f"{SAFETY}; CREATE TABLE t (x)")

        def two_transactions() -> None:
            for statement in ("BEGIN IMMEDIATE", "INSERT INTO t VALUES (1)", "COMMIT") * 2:
                bare.execute(statement)

        tasks = pairs(durable, workers), pairs(with_history(market, 0), 0), two_transactions
        turns = [[timed(task)[1] for task in tasks] for _ in range(TURNS)]
    on_disk, in_memory, syncing = map(statistics.median, zip(*turns, strict=True))
    tracemalloc.start()
    with fm.Matcher.open(path) as durable:
        pair = pairs(durable, workers)
        for _ in range(100):
            pair()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = (f"{1000 * seconds:.2f} ms" for seconds in (on_disk, in_memory, syncing, opening))
    return [
        f"{history:,}",
        f"{on_disk / (in_memory + syncing):.2f}",
        *times,
        f"{peak / 1e6:.1f} MB",
    ]


def run() -> str:
    header = ["History", "A pair over its floor", "A pair", "In memory", "Two bare transactions"]
    with tempfile.TemporaryDirectory() as folder:
        rows = [row(fm.load_market("chain"), history, Path(folder)) for history in HISTORIES]
    return markdown([*header, "Opening", "Memory"], rows)
