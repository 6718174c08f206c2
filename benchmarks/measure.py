"""Timing, and running a case in a process of its own so that its peak memory is its own."""

from __future__ import annotations

import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import fluidmatch as fm
from fluidmatch.theory import goals, known_types

FRESH = 2000
"""The points engine was tuned on seeds under this one, and is reported from this one on."""


def timed(task: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The task's result, and its median time. No run reuses another's V* or learning goals."""
    times = []
    for _ in range(repeats):
        known_types._solve.cache_clear()
        goals._goals.cache_clear()
        start = time.perf_counter()
        result = task()
        times.append(time.perf_counter() - start)
    return result, statistics.median(times)


def isolated(case: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """A case's record, with its process's peak memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_memory, case, *arguments).result()


def _with_memory(case: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    record = case(*arguments)
    # Linux's getrusage would carry over the parent's peak.
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return record | {"mb": int(peak) * 1024 / 1e6}


REGIMES = "free", "costly", "logarithmic", "balanced"
"""Of two types: one job is best for both; each has her own; a difficult pair; or the capacities
equal the masses. Seven in eight plain draws are of the first kind, which is by far the easiest."""


def two_types(kind: str, rng: np.random.Generator) -> fm.Market:
    """A market in one of the regimes; or one in round numbers, which are full of ties; or one whose
    types are alike, and differ by 0.001 to 0.1 at each job."""
    if kind == "alike":
        jobs = rng.integers(2, 4)
        first = rng.uniform(0.15, 0.85, jobs)
        second = first + rng.choice([-1, 1], jobs) * 10 ** rng.uniform(-3, -1, jobs)
        mass, capacity = rng.uniform(0.5, 1.5, 2), rng.uniform(0.5, 1.5, jobs) * 2 / jobs
        return fm.Market([first, second], mass, capacity)
    if kind == "round":
        jobs = rng.integers(2, 4)
        mass, capacity = rng.integers(1, 10, 2) / 10, rng.integers(1, 10, jobs) / 10
        capacity[:2] = mass if rng.random() < 0.5 else capacity[:2]
        return fm.Market(rng.integers(11, size=(2, jobs)) / 10, mass, capacity)
    while True:
        payoff, mass = rng.random((2, 2)), rng.uniform(0.5, 1.5, 2)
        payoff[1, 0] = payoff[0, 0] if kind == "logarithmic" else payoff[1, 0]
        market = fm.Market(payoff, mass, mass if kind == "balanced" else rng.uniform(0.5, 2.5, 2))
        net = payoff - fm.solve_known_types(market).prices
        is_free = (net >= net.max(axis=1, keepdims=True).clip(min=0) - 1e-9).all(axis=0).any()
        if kind == "logarithmic" and fm.learning_goals(market).constant > 0:
            return market
        if kind == "balanced" or kind == ("free" if is_free else "costly"):
            return market


def market_named(name: str) -> fm.Market:
    """An example, or a random market such as "3x4 #0": types by jobs, then the seed."""
    if "#" not in name:
        return fm.load_market(name)
    shape, seed = name.split(" #")
    if shape in (*REGIMES, "round", "alike"):
        return two_types(shape, np.random.default_rng(int(seed)))
    (types, jobs), rng = map(int, shape.split("x")), np.random.default_rng(int(seed))
    payoff = rng.random((types, jobs))
    return fm.Market(payoff, np.ones(types), rng.uniform(0.5, 1.5, jobs) * types / jobs)


def check(condition: object, what: str) -> None:
    """Stop the benchmark if answers disagree, since its times would then mean nothing."""
    if not condition:
        sys.exit(f"Benchmark check failed: {what}")


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table. Rows are echoed as they come, since some take minutes."""
    lines = ["| " + " | ".join(header) + " |", "|" + " --- |" * len(header)]
    for row in rows:
        lines.append("| " + " | ".join(map(str, row)) + " |")
        print(lines[-1], file=sys.stderr, flush=True)
    return "\n".join(lines)
