"""The wider model: grades with unequal lives and quits, and geometric lives."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import fluidmatch as fm
from benchmarks.measure import FRESH, markdown, market_named, timed
from fluidmatch.support.text import bracket

SHAPES, DRAWS = ((3, 3, 5), (6, 6, 5), (8, 8, 2)), 2
LONGEST, QUIT = 40, 0.1
MEAN, SECONDS = 30, 60


def graded(types: int, jobs: int, grades: int, seed: int) -> fm.Market:
    """Each type's chances at each job are uniform on the simplex."""
    rng = np.random.default_rng(seed)
    chances = rng.dirichlet(np.ones(grades), (types, jobs))
    values = np.arange(grades) + (grades > 2)
    capacity = rng.uniform(0.5, 1.5, jobs) * types / jobs
    return fm.Market.graded(chances, values, np.ones(types), capacity)


def run(records: Path | None) -> str:
    """The three tables."""
    for method in ("grid", "points"):
        for market in (graded(3, 2, 5, 0), graded(3, 2, 2, 0)):
            fm.solve(market, fm.Lifetime.geometric(5), method, effort=0.002)
    tables = [
        markdown(["Types, jobs, grades", "Unproven, of V*", "Time"], _with_quits()),
        markdown(["Mean life 30, unlimited jobs", "Payoff rate", "Width", "Time"], _short(records)),
        markdown(["Mean life 1e6", "N × regret", "Width", "Time"], _long()),
    ]
    return "\n\n".join(tables)


def _with_quits() -> Iterator[list[str]]:
    for shape in SHAPES:
        life = fm.Lifetime([1 / LONGEST] * LONGEST, QUIT * np.eye(shape[2])[0])
        for seed in range(FRESH, FRESH + DRAWS):
            market = graded(*shape, seed)
            best, seconds = timed(lambda m=market, n=life: fm.solve(m, n))
            gap = (best.upper_bound - best.value) / best.known_types.value
            yield [f"{shape[0]}, {shape[1]}, {shape[2]} #{seed}", f"{gap:.3%}", f"{seconds:.1f} s"]


def _short(records: Path | None) -> Iterator[list[str]]:
    markets = {name: market_named(name) for name in ("chain", f"8x8 #{FRESH}")}
    if records:
        markets["ecpe.csv, 8 types"] = fm.fit(records / "ecpe.csv", 8).market
    life = fm.Lifetime.geometric(MEAN)
    for name, market in markets.items():
        free = fm.Market(market.payoff, market.mass, np.full(len(market.jobs), np.inf))
        best, seconds = timed(lambda m=free: fm.solve(m, life, tolerance=2e-3, time_limit=SECONDS))
        width = f"{best.upper_bound - best.value:.5f}"
        yield [name, bracket(best.value, best.upper_bound, 6), width, f"{seconds:.0f} s"]


def _long() -> Iterator[list[str]]:
    for name in ("expert-novice", "difficult-pair", "sharp"):
        market = fm.load_market(name)
        best, seconds = timed(lambda m=market: fm.solve(m, fm.Lifetime.geometric(1e6)))
        regret = bracket(*best.lifetime_regret_between, 5)
        yield [name, regret, f"{best.width:.2%}", f"{seconds:.1f} s"]
