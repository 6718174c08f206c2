"""A user's own objective: beside the tree's LP, a program on counts, Storm and `solve`."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

import fluidmatch as fm
from benchmarks import peer_counts, peer_storm
from benchmarks.measure import FRESH, check, isolated, markdown, market_named, timed
from benchmarks.solvers import PEER_HEADER, beside
from fluidmatch.optimal import objectives

KINDS = ("job values", "max-min", "log", "quadratic")
DRAWS, LIFETIME = 10, 30
LARGE, LARGE_EFFORT = [f"{shape} #{FRESH}" for shape in ("6x6", "8x8", "12x10")], 0.2

CONIC_SOLVERS = {
    "Clarabel": peer_counts.SOLVERS["Clarabel"],
    "SCS": {"solver": "SCS", "eps": 1e-4, "time_limit_secs": 300},
}
PEER_SOLVERS: dict[str, dict[str, Any]] = {"max-min": peer_counts.SOLVERS, "log": CONIC_SOLVERS}
"""The solvers that come with cvxpy and take each objective."""


def job_values(market: fm.Market) -> np.ndarray:
    """1, 2, 3 and so on."""
    return np.arange(1.0, len(market.jobs) + 1)


def objective_of(market: fm.Market, kind: str) -> Callable[[Any], Any]:
    """One of `KINDS`."""
    known = fm.solve_known_types(market).routing
    return {
        "job values": objectives.total(market.replaced(job_values=job_values(market))),
        "max-min": objectives.worst_off(market),
        "log": lambda x: market.prior @ cp.log(objectives.earned(market, x)),
        "quadratic": lambda x: -cp.sum_squares(x - known),
    }[kind]


def ours(name: str, lifetime: int, kind: str) -> dict[str, Any]:
    """One answer, once the kernels are loaded."""
    market = market_named(name)
    fm.maximize(market, 3, objective_of(market, kind))
    best, seconds = timed(lambda: fm.maximize(market, lifetime, objective_of(market, kind)), 5)
    return {"value": best.value, "seconds": seconds}


def in_cvxpy(name: str, lifetime: int, kind: str, form: str, solver: str) -> dict[str, Any]:
    """One program over every history, or over every count. Its time is infinite if it fails."""
    market = market_named(name)

    def solve() -> Any:
        if form == "tree":
            polytope = fm.RoutingPolytope(market, lifetime)
            x, constraints = polytope.routing, polytope.constraints
        else:
            x, constraints = peer_counts.routings(market, lifetime)
        limits = [*constraints, market.mass @ x[:, :-1] <= market.capacity]
        problem = cp.Problem(cp.Maximize(objective_of(market, kind)(x)), limits)
        problem.solve(**PEER_SOLVERS[kind][solver])
        return problem

    try:
        problem, seconds = timed(solve)
    except cp.SolverError:
        return {"value": np.nan, "seconds": np.inf}
    return {"value": problem.value, "seconds": seconds, "finished": problem.status == cp.OPTIMAL}


def run(records: Path | None) -> str:
    """All three tables."""
    large = {name: market_named(name) for name in LARGE}
    if records:
        large["ecpe.csv, 8 types"] = fm.fit(records / "ecpe.csv", 8).market
    speeds = ["Objective", "Closed", "Widest gap", "Median time over `solve`'s", "Worst"]
    brackets = ["Market", "Objective", "Value", "Bound", "With known types", "Time"]
    tables = (PEER_HEADER, _peers()), (speeds, _beside_solve()), (brackets, _brackets(large))
    return "\n\n".join(markdown(*table) for table in tables)


def _peers() -> Iterator[list[str]]:
    for form, lifetime in (("tree", 6), ("counts", 12)):
        for kind, solvers in PEER_SOLVERS.items():
            tries = {s: isolated(in_cvxpy, "chain", lifetime, kind, form, s) for s in solvers}
            solver = min(tries, key=lambda s: tries[s]["seconds"])
            work, peer = f"{kind}, `chain`, N = {lifetime}", f"cvxpy on the {form} ({solver})"
            if tries[solver]["seconds"] == np.inf:
                yield [work, peer, "failed", *[""] * 5]
            else:
                peer += "" if tries[solver]["finished"] else ", stopped early"
                yield beside(
                    work, peer, tries[solver], isolated(ours, "chain", lifetime, kind), 1e-4
                )
    market, methods = market_named("chain"), peer_storm.METHODS
    tries = [isolated(peer_storm.solve, market, 20, m, job_values(market)) for m in methods]
    storm = min(tries, key=lambda found: found["seconds"])
    found = isolated(ours, "chain", 20, "job values")
    yield beside("job values, `chain`, N = 20", "Storm", storm, found, 1e-3)


def _beside_solve() -> Iterator[list[str]]:
    markets = [market_named(f"3x3 #{seed}") for seed in range(DRAWS)]
    fm.maximize(markets[0], 20, objective_of(markets[0], "log"))
    solves = [timed(lambda m=market: fm.solve(m, LIFETIME), 5)[1] for market in markets]
    for kind in KINDS:
        found = [
            timed(lambda m=m, k=kind: fm.maximize(m, LIFETIME, objective_of(m, k)), 3)
            for m in markets
        ]
        ratios = [seconds / solve for (_, seconds), solve in zip(found, solves, strict=True)]
        gap = max(best.upper_bound - best.value for best, _ in found)
        closed = f"{sum(best.converged for best, _ in found)} of {DRAWS}"
        yield [kind, closed, f"{gap:.0e}", f"{statistics.median(ratios):.1f}", f"{max(ratios):.1f}"]


def _brackets(markets: dict[str, fm.Market]) -> Iterator[list[str]]:
    fm.maximize(markets[LARGE[0]], LIFETIME, lambda x: x[0, 0] - x[1, 0], effort=0.005)
    for name, market in markets.items():
        for kind in ("max-min", "log"):
            objective = objective_of(market, kind)
            best, seconds = timed(
                lambda m=market, f=objective: fm.maximize(m, LIFETIME, f, effort=LARGE_EFFORT)
            )
            routing = fm.evaluate(market, best.policy, LIFETIME).routing
            check(np.allclose(routing, best.routing), f"the policy of {name} has another routing")
            values = best.value, best.upper_bound, best.known_types_value
            yield [name, kind, *(f"{value:.4f}" for value in values), f"{seconds:.0f} s"]
