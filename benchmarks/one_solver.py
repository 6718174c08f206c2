"""The wider model beside the paper's case of the same market, in one run."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

import fluidmatch as fm
from benchmarks.measure import check, markdown, market_named, timed
from fluidmatch.optimal.engines import LATTICE, fits
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.results import Solution
from fluidmatch.support.errors import largest_that_fits

MARKETS = ["chain", *(f"3x3 #{seed}" for seed in range(100, 105))]

EFFORT, LONG, QUITTING = 0.1, 10_000, 1_000


def with_three_grades(market: fm.Market) -> fm.Market:
    """The same payoffs, from two tries at each job that pay a half each."""
    win = market.payoff
    chances = np.stack([(1 - win) ** 2, 2 * win * (1 - win), win**2], axis=2)
    return market.replaced(chances=chances, values=[0, 0.5, 1])


def _reach(market: fm.Market) -> int:
    return largest_that_fits(lambda n: fits(LATTICE, Problem.of(market, n)), 1000)


def _exact_rows(names: list[str]) -> Iterator[list[object]]:
    for name in names:
        market = market_named(name)
        doubled = market.replaced(values=[0, 2])
        cases = (market, 30), (doubled, 30), (market.replaced(values=[1, 5]), 30)
        cases += ((market, fm.Lifetime.fixed(30, [0.05, 0])),)
        solves = [partial(fm.solve, *case, "lattice") for case in cases]
        for solve in solves:  # This loads the kernels.
            check(solve().exact, f"{name} is solved exactly")
        (plain, seconds), (twice, _), *_ = runs = [timed(solve, 5) for solve in solves]
        check(abs(twice.value - 2 * plain.value) <= 2e-9 * twice.stake, f"{name} scales")
        ratios = [f"{other / seconds:.1f}" for _, other in runs[1:]]
        yield [name, f"{seconds:.3f} s", *ratios, f"{_reach(market)}, {_reach(doubled)}"]


def _bracket_rows(names: list[str]) -> Iterator[list[object]]:
    for name in names:
        market = market_named(name)
        cases = [
            (market, LONG),
            (market.replaced(values=[0, 2]), LONG),
            (with_three_grades(market), LONG),
            (market, fm.Lifetime.poisson(LONG)),
            (market, fm.Lifetime.geometric(LONG)),
            (market, fm.Lifetime.fixed(QUITTING, [0.002, 0])),
        ]
        runs = [timed(partial(fm.solve, *case, effort=EFFORT)) for case in cases]
        yield [name, *(f"{_width(best)} in {seconds:.0f} s" for best, seconds in runs)]


def _width(best: Solution) -> str:
    """A regret that vanishes has no relative width, so its bracket closes by the absolute floor."""
    return "vanishes" if best.converged and best.width > 0.5 else f"{best.width:.1%}"


def run() -> str:
    """Two tables: exact solves, and brackets."""
    exact = ["Market", "The paper's case", "Values 0 and 2", "Values 1 and 5", "Quits", "Longest N"]
    wide = ["Market", "The paper's case", "Values 0 and 2", "Three grades", "Poisson", "Geometric"]
    tables = (
        markdown(exact, _exact_rows(MARKETS)),
        markdown([*wide, "Quits"], _bracket_rows(MARKETS)),
    )
    return "\n\n".join(tables)
