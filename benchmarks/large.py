"""Markets of many types and jobs: the points engine, beside the grid and Storm's POMDP engine."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import fluidmatch as fm
from benchmarks import peer_pomdp
from benchmarks.measure import FRESH, check, isolated, markdown, market_named, timed
from benchmarks.solvers import storm_on_chain
from fluidmatch.optimal.engines import GRID, fits
from fluidmatch.optimal.problem import Problem
from fluidmatch.theory.blind import value_ignoring_outcomes
from fluidmatch.theory.known_types import payoff_gaps

LIFETIME = 30
SHAPES, DRAWS = ("6x6", "8x8", "12x10", "20x60"), 3
QUICK = 0.15
"""The short run's time limit, as a share of T."""

HEADER = [
    "Market",
    "Ignoring outcomes",
    "Gap in 0.15 T",
    "Policy",
    "Bound",
    "Gap",
    "Time",
    "Memory",
]
PEER_HEADER = ["Market", "Points: policy, bound", "Grid", "Storm: priced policy, bound"]


def solve_case(market: fm.Market, method: str, seconds: float | None) -> dict[str, Any]:
    """One solve, once the kernels are loaded."""
    fm.solve(market_named("3x3 #0"), 120, method, effort=0.005)
    best, taken = timed(lambda: fm.solve(market, LIFETIME, method, time_limit=seconds))
    return {"value": best.value, "bound": best.upper_bound, "prices": best.prices, "seconds": taken}


def run(records: Path | None) -> str:
    """Every draw of each size, and a market fitted to public records if they are at hand."""
    _check_the_pomdp()
    limit = QUICK * storm_on_chain()[0]["seconds"]
    names = [f"{shape} #{seed}" for shape in SHAPES for seed in range(FRESH, FRESH + DRAWS)]
    markets = {name: market_named(name) for name in names}
    if records:
        markets["ecpe.csv, 8 types"] = fm.fit(records / "ecpe.csv", 8).market
    ours = dict[str, dict[str, Any]]()

    def rows() -> Iterator[list[str]]:
        for name, market in markets.items():
            ours[name] = isolated(solve_case, market, "points", None)
            yield _row(name, market, ours[name], limit)

    firsts = (name for name in markets if name.endswith(f"#{FRESH}"))
    tables = (
        markdown(HEADER, rows()),
        markdown(PEER_HEADER, (_peers(name, markets[name], ours[name]) for name in firsts)),
    )
    return "\n\n".join(tables)


def _row(name: str, market: fm.Market, ours: dict[str, Any], limit: float) -> list[str]:
    best = fm.solve_known_types(market).value
    quick = ours if ours["seconds"] <= limit else isolated(solve_case, market, "points", limit)
    check(max(quick["value"], ours["value"]) <= min(quick["bound"], ours["bound"]), name)
    gap, quick_gap = (run["bound"] - run["value"] for run in (ours, quick))
    shares = value_ignoring_outcomes(market), quick_gap, ours["value"], ours["bound"], gap
    cost = f"{ours['seconds']:.0f} s", f"{ours['mb']:,.0f} MB"
    return [name, *(f"{value / best:.4f}" for value in shares), *cost]


def _peers(name: str, market: fm.Market, ours: dict[str, Any]) -> list[str]:
    """Each gets the time that the points engine took."""
    best = fm.solve_known_types(market).value

    def pair(*values: float) -> str:
        return ", ".join("none" if np.isnan(x) else f"{x / best:.4f}" for x in values)

    on_a_grid = "refused"
    if fits(GRID, Problem.of(market, LIFETIME)):
        grid = isolated(solve_case, market, "grid", ours["seconds"])
        check(max(grid["value"], ours["value"]) <= min(grid["bound"], ours["bound"]), name)
        on_a_grid = pair(grid["value"], grid["bound"])
    policy, bound = _storm(market, ours["prices"], LIFETIME, ours["seconds"])
    check(not policy > ours["bound"] + 1e-4 and not bound < ours["value"] - 1e-4, name)
    return [name, pair(ours["value"], ours["bound"]), on_a_grid, pair(policy, bound)]


def _storm(market: fm.Market, prices: np.ndarray, lifetime: int, seconds: float) -> list[float]:
    """The value in (20) of Storm's policy, and its bound on (20). NaN if it finished none."""
    tables = market.prior.tolist(), market.payoff.tolist(), payoff_gaps(market, prices).tolist()
    found = peer_pomdp.regrets(peer_pomdp.prism_model(*tables, lifetime), seconds)
    known = market.mass @ market.adjusted_payoff(prices).max(axis=1) + prices @ market.capacity
    regrets = (found[side].get("regret", np.nan) for side in ("upper", "lower"))
    return [known - market.total_mass * regret / lifetime for regret in regrets]


def _check_the_pomdp() -> None:
    """On a small market, Storm's model must give the lattice's value."""
    market = market_named("3x2 #0")
    policy, bound = _storm(market, fm.solve_known_types(market).prices, 6, seconds=3)
    exact = fm.lagrangian_value(market, 6)
    check(abs(policy - exact) < 1e-5 and -1e-5 < bound - exact < 0.01, "Storm's POMDP")
