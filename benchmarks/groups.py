"""What job values, costs and groups add to the time of a solve."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

import fluidmatch as fm
from benchmarks.measure import check, markdown, market_named, timed
from fluidmatch.model.groups import groups_of, own_market

SIZES = 2, 5, 14
SEED = 200
"""The search for groups was tuned on seeds under this."""


class Case(NamedTuple):
    """A size of group, and how to solve it. The effort is that of each group."""

    shape: str
    lifetime: int
    method: str
    effort: float


CASES = (
    Case("3x3", 30, "lattice", 1),
    Case("3x3", 1000, "grid", 0.1),
    Case("6x6", 30, "points", 0.02),
)


def grouped(shape: str, groups: int, same: bool, seed: int = SEED) -> fm.Market:
    """Groups with random shares of their types, whose payoffs are the `same` or each their own."""
    first = market_named(f"{shape} #{seed}")
    types = len(first.workers)
    others = [market_named(f"{shape} #{seed + k * (not same)}") for k in range(groups)]
    shares = np.random.default_rng(seed).dirichlet([3] * types, groups)
    return fm.Market(
        np.vstack([market.payoff for market in others]),
        types * shares.ravel(),
        groups * first.capacity,
        groups=np.arange(groups).repeat(types).tolist(),
    )


def _ratio(market: fm.Market, case: Case) -> str:
    """The time over G times that of a group alone, which has its share of the capacities."""
    groups = groups_of(market)
    alone = [own_market(market, g).replaced(capacity=market.capacity / len(groups)) for g in groups]
    solve = partial(fm.solve, lifetime=case.lifetime, method=case.method)
    repeats = 3 if case.method == "lattice" else 1
    runs = [timed(partial(solve, own, effort=case.effort), repeats) for own in alone]
    best, seconds = timed(partial(solve, market, effort=len(groups) * case.effort), repeats)
    check(best.feasible and (best.exact or case.method != "lattice"), "groups are solved")
    widths = f" ({best.width:.1%}; {statistics.median(own.width for own, _ in runs):.1%})"
    return f"{seconds / sum(time for _, time in runs):.2f}" + widths * (not best.exact)


def group_rows(seed: int = SEED) -> Iterator[list[object]]:
    """A row for each engine and kind of groups."""
    for case in CASES:
        fm.solve(grouped(case.shape, 2, False), 12, case.method, effort=0.001)  # Loads the kernels
        for same in (False, True):
            ratios = [_ratio(grouped(case.shape, size, same, seed), case) for size in SIZES]
            where = f"{case.method}, {case.shape}, N = {case.lifetime:,}"
            yield [where, "the same" if same else "their own", *ratios]


def _money_rows() -> Iterator[list[object]]:
    for name in (f"3x3 #{seed}" for seed in range(SEED, SEED + 5)):
        paid = market_named(name).replaced(job_values=[10, 20, 30], job_costs=[1, 2, 3])
        plain = market_named(name)
        times = [timed(partial(fm.solve, market, 30), 5)[1] for market in (plain, paid)]
        yield [name, f"{times[0]:.3f} s", f"{times[1] / times[0]:.2f}"]


def run() -> str:
    """Two tables: money, and groups."""
    fm.solve(market_named("chain"), 30)
    money = markdown(["Market", "Wins and losses", "With values and costs"], _money_rows())
    header = ["Engine", "Chances", *(f"{size} groups" for size in SIZES)]
    return money + "\n\n" + markdown(header, group_rows())
