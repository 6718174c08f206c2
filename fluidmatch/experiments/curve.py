"""Regret against lifetime: the curves of Theorem 5.1."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fluidmatch.dynamics.evaluate import evaluate
from fluidmatch.dynamics.evaluation import Evaluation
from fluidmatch.market import Market, check_lifetime, check_market
from fluidmatch.optimal.solution import Solution
from fluidmatch.optimal.solve import (
    GRID,
    LATTICE,
    TOLERANCE,
    choose_method,
    lagrangian_bound,
    lagrangian_value,
    solve,
)
from fluidmatch.policies.deem import Deem
from fluidmatch.policies.learn_then_exploit import LearnThenExploit
from fluidmatch.support import progress
from fluidmatch.support.errors import InputError, TooLargeError
from fluidmatch.support.text import Summary, bracket, number, table
from fluidmatch.theory.goals import learning_goals
from fluidmatch.theory.known_types import solve_known_types

SAMPLES = 400_000


@dataclass(frozen=True, eq=False)
class Point:
    """One lifetime. `bound` is a proven lower bound on N times any policy's regret, from (20) at
    p*. An entry is None where the lifetime is past its limits."""

    lifetime: int
    optimum: Solution | None
    bound: float | None
    deem: Evaluation | None
    learn_then_exploit: Evaluation | None


@dataclass(frozen=True, eq=False, repr=False)
class Curve(Summary):
    """The optimum, DEEM and learn-then-exploit at several lifetimes. `constant` is C."""

    market: Market
    constant: float
    points: tuple[Point, ...]

    @property
    def solved(self) -> list[Solution]:
        """The optima, by rising lifetime."""
        return [point.optimum for point in self.points if point.optimum]

    @property
    def slope_between(self) -> tuple[float, float] | None:
        """A proven interval for the least-squares slope of the optimum's N × regret in log N,
        over the last two decades solved. None with fewer than two lifetimes."""
        fitted = self._fitted()
        if len(fitted) < 2:
            return None
        x = np.log([float(s.lifetime) for s in fitted])
        weights = (x - x.mean()) / ((x - x.mean()) ** 2).sum()
        terms = weights[:, None] * np.array([s.lifetime_regret_between for s in fitted])
        return float(terms.min(axis=1).sum()), float(terms.max(axis=1).sum())

    @property
    def slope(self) -> float | None:
        """The middle of that interval. Theorem 5.1 says that it tends to C."""
        return None if self.slope_between is None else sum(self.slope_between) / 2

    def _fitted(self) -> list[Solution]:
        solved = self.solved
        return [s for s in solved if s.lifetime * 100 >= solved[-1].lifetime or s in solved[-2:]]

    def records(self) -> list[dict[str, Any]]:
        """A flat record for each lifetime. Every regret is N times the regret per period."""
        records = []
        for point in self.points:
            best = point.optimum
            low, high = best.lifetime_regret_between if best else (None, None)
            record: dict[str, Any] = {
                "lifetime": point.lifetime,
                "method": best and best.method,
                "converged": best and best.converged,
                "optimum_low": low,
                "optimum_high": high,
                "bound_20": point.bound,
                "c_log_n": self.constant * math.log(point.lifetime),
            }
            for name in ("deem", "learn_then_exploit"):
                result = getattr(point, name)
                record[name] = result and result.lifetime_regret
                record[f"{name}_feasible"] = result and result.feasible
                record[f"{name}_standard_error"] = result and result.standard_error
            records.append(record)
        return records

    def __str__(self) -> str:
        rows = [
            [
                f"{p.lifetime:,}",
                _optimum(p.optimum),
                p.bound,
                self.constant * math.log(p.lifetime),
                _policy(p.deem),
                _policy(p.learn_then_exploit),
            ]
            for p in self.points
        ]
        lines = [
            "N × regret. A plain number is exact, [low, high] is proven, and ± is a standard "
            "error.",
            table(
                ["N", "optimum", "at least, by (20)", "C log N", "DEEM", "learn-then-exploit"], rows
            ),
        ]
        if self.slope_between:
            first, *_, last = self._fitted()
            lines.append(
                f"Fitted slope of the optimum in log N, from N = {first.lifetime:,} to "
                f"{last.lifetime:,}: {number(self.slope, 4)}, within "
                f"{bracket(*self.slope_between, 4)}."
            )
        return "\n".join([*lines, f"C = {number(self.constant)}"])


def regret_curve(
    market: Market, lifetimes: Iterable[int], tolerance: float = TOLERANCE, effort: float = 0.2
) -> Curve:
    """The optimum's regret, the bound from (20), and DEEM's and learn-then-exploit's regret.

    `tolerance` and `effort` are those of `solve`, for each lifetime that needs the grid.
    """
    check_market(market)
    given = lifetimes if isinstance(lifetimes, Iterable) else [lifetimes]
    wanted = sorted({check_lifetime(lifetime) for lifetime in given})
    if not wanted:
        raise InputError("No lifetimes are given; try [10, 100, 1000].")
    points = [_point(market, n, tolerance, effort) for n in progress.each(wanted, "Lifetimes")]
    return Curve(market, learning_goals(market).constant, tuple(points))


def _point(market: Market, lifetime: int, tolerance: float, effort: float) -> Point:
    optimum = bound = None
    if LATTICE.fits(market, lifetime) or GRID.fits(market, lifetime):
        optimum = solve(market, lifetime, choose_method(market, lifetime, 1e7), tolerance, effort)
        if optimum.method == "lattice":
            relaxed = lagrangian_value(market, lifetime)
        else:
            relaxed = lagrangian_bound(market, lifetime, None, tolerance, effort / 3)
        bound = max(lifetime * (solve_known_types(market).value - relaxed), 0.0)
    results: list[Evaluation | None] = []
    for policy in (Deem, LearnThenExploit):
        try:
            results.append(evaluate(market, policy(market, lifetime), lifetime, samples=SAMPLES))
        except TooLargeError:
            results.append(None)
    return Point(lifetime, optimum, bound, *results)


def _optimum(best: Solution | None) -> str:
    if best is None:
        return "too large"
    if best.method != "grid" and best.converged:
        return number(best.lifetime_regret)
    return bracket(*best.lifetime_regret_between, 5) + (
        "" if best.converged else " (stopped early)"
    )


def _policy(result: Evaluation | None) -> str:
    if result is None or not result.feasible:
        return "too large" if result is None else "infeasible"
    error = f" ± {result.standard_error:.1g}" if result.standard_error else ""
    return number(result.lifetime_regret) + error
