"""A range against separate solves, and the derivatives against one solve."""

from __future__ import annotations

from functools import partial

import numpy as np

import fluidmatch as fm
from benchmarks.measure import check, markdown, market_named, timed

MARKETS = "expert-novice", "chain", *(f"3x3 #{seed}" for seed in range(300, 305))
"""The warm start was tuned on the first two, and on other seeds."""

POINTS, LIFETIME, REPEATS = 41, 30, 3


def scaled(market: fm.Market, field: str, factor: float) -> fm.Market:
    """The scarcest job's capacity, or the first type's best payoff, times a factor."""
    numbers = getattr(market, field).copy()
    numbers.flat[(-market.capacity if field == "capacity" else market.payoff[0]).argmax()] *= factor
    return market.replaced(**{field: numbers})


def share_of_time(market: fm.Market, field: str) -> float:
    """Of separate solves. Each side's best of a few turns counts."""
    market_at, factors = partial(scaled, market, field), np.linspace(0.5, 1, POINTS)
    apart, together = [], []
    for _ in range(REPEATS):
        alone, seconds = timed(lambda: [fm.solve(market_at(x), LIFETIME) for x in factors])
        apart.append(seconds)
        study, seconds = timed(lambda: fm.vary(market_at, factors, LIFETIME))
        together.append(seconds)
    gaps = [abs(a.value - b.value) for a, b in zip(alone, study.solutions, strict=True) if b]
    check(len(gaps) == POINTS and max(gaps) < 1e-8, "A range differs from separate solves.")
    return min(together) / min(apart)


def run() -> str:
    rows = []
    for name in MARKETS:
        market = market_named(name)
        fm.sensitivity(fm.solve(market, LIFETIME))
        best, solving = timed(partial(fm.solve, market, LIFETIME))
        deriving = timed(partial(fm.sensitivity, best))[1]
        shares = [share_of_time(market, field) for field in ("capacity", "payoff")]
        rows.append([name, *(f"{x:.2f}" for x in (*shares, deriving / solving))])
    header = ["Market", "A range of a capacity", "A range of a payoff", "The derivatives"]
    return markdown(header, rows)
