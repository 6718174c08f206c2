"""The engines, beside Storm, a plain LP and QuantEcon. T is Storm's time on `chain` at N = 30."""

from __future__ import annotations

import time
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np

import fluidmatch as fm
from benchmarks import peer_counts, peer_storm
from benchmarks.measure import REGIMES, check, isolated, markdown, market_named, timed
from fluidmatch.support.text import bracket

EXACT = [("3x2 #0", 200), ("chain", 60), ("3x3 #0", 60), ("3x4 #0", 25), ("chain", 100)]
BRACKETS = [
    *((name, n, 0.001) for n in (10**6, 10**9) for name in ("difficult-pair", "expert-novice")),
    *((name, 10**4, 0.01) for name in ("priced", "scarce", "chain")),
]
PEER_HEADER = [
    "Work",
    "Peer",
    "Its time",
    "Ours",
    "Ratio",
    "Its memory",
    "Ours",
    "Answers differ by",
]
DRAWS = [
    *((regime, 10**9, range(7000, 7004)) for regime in REGIMES),
    ("round", 10**9, range(7000, 7016)),
    ("alike", 10**6, range(7000, 7010)),
    ("alike", 10**9, range(7000, 7010)),
    ("3x3", 10**4, range(7000, 7040)),
    ("3x3", 10**6, range(7000, 7040)),
    ("4x3", 10**4, range(7000, 7040)),
]
"""The engines were tuned on seeds under 7000."""

CURVE_LIFETIMES, CURVE_DRAWS = [10**power for power in range(1, 10)], 12


def solve_case(
    name: str, lifetime: int, method: str, tolerance: float = 0.01, repeats: int = 1
) -> dict[str, Any]:
    """One solve, once the kernels are loaded."""
    fm.solve(fm.load_market("chain"), 18 if method == "lattice" else 120, method, 0.5)
    market = market_named(name)
    best, seconds = timed(lambda: fm.solve(market, lifetime, method, tolerance), repeats)
    gap = (best.upper_bound - best.value) / market.total_mass
    fields = ("value", "prices", "width", "converged", "lifetime_regret_between")
    return {key: getattr(best, key) for key in fields} | {"seconds": seconds, "gap": gap}


def deem_case() -> dict[str, Any]:
    """DEEM at N = 1e12, once the kernels are loaded."""
    market = fm.load_market("difficult-pair")
    result, seconds = timed(lambda: fm.evaluate(market, fm.Deem(market, 1e12), 1e12), 5)
    return {"seconds": seconds, "exact": result.method == "lattice"}


@cache
def storm_on_chain() -> tuple[dict[str, Any], str]:
    """The run that gives T, and Storm's fastest method. All the sections of a run share it."""
    chain = fm.load_market("chain")
    methods = peer_storm.METHODS
    method = min(methods, key=lambda m: isolated(peer_storm.solve, chain, 14, m)["seconds"])
    return isolated(peer_storm.solve, chain, 30, method), method


def run() -> str:
    """All the solver tables, from one run."""
    storm, method = storm_on_chain()
    limit = storm["seconds"]
    parts = [
        f"T = {limit:.0f} s, of which Storm spent {storm['build_seconds']:.0f} s on building its "
        f"model. Its fastest solver at N = 14 was {method.lower().replace('_', ' ')}.",
        markdown(PEER_HEADER, _beside_storm(storm, method)),
        markdown(["Exact solve", "N", "Time", "Share of T", "Memory", "Gap"], _exact(limit)),
        markdown(
            [
                "Bracket",
                "N",
                "Width asked",
                "Reached",
                "N × regret",
                "Time",
                "Share of T",
                "Memory",
            ],
            _brackets(BRACKETS, limit),
        ),
    ]
    deem = isolated(deem_case)
    check(deem["exact"], "DEEM was sampled")
    parts.append(
        f"DEEM on `difficult-pair` at N = 1e12, exact: {deem['seconds']:.3f} s, which is "
        f"T / {limit / deem['seconds']:,.0f}."
    )
    return "\n\n".join(parts)


def every_draw() -> str:
    """How many random markets close at the default tolerance and a tenth of the effort."""
    _compile_brackets()
    header = [
        "Size",
        "Seeds",
        "N",
        "Closed",
        "Median CPU time",
        "Worst CPU time",
        "Left open, with N × regret and width",
    ]
    return markdown(header, (_draws(*size) for size in DRAWS))


def _compile_brackets() -> None:
    fm.solve(market_named("chain"), 30, "points", effort=0.01)
    for name, method in (("chain", "grid"), ("chain", "points"), ("2x2 #6", "grid")):
        fm.solve(market_named(name), 10**4, method, effort=0.01)


def _draws(shape: str, lifetime: int, seeds: range) -> list[str]:
    times, still_open = [], []
    for seed in seeds:
        market = market_named(f"{shape} #{seed}")
        began = time.process_time()
        best = fm.solve(market, lifetime, effort=0.1)
        times.append(time.process_time() - began)
        if not best.converged:
            between = bracket(*best.lifetime_regret_between, 3)
            still_open.append(f"#{seed} {between}, {best.width:.1%}")
    return [
        shape,
        f"{seeds[0]} to {seeds[-1]}",
        f"{lifetime:,}",
        f"{len(seeds) - len(still_open)} of {len(seeds)}",
        f"{np.median(times):.1f} s",
        f"{max(times):.1f} s",
        "; ".join(still_open),
    ]


def curves() -> str:
    """Whole curves of two types, with the bound, DEEM and learn-then-exploit at each lifetime."""
    draws = [f"2x2 #{seed}" for seed in range(CURVE_DRAWS)]
    _compile_brackets()
    fm.regret_curve(fm.load_market("expert-novice"), CURVE_LIFETIMES)
    sets = {"The two examples": ["difficult-pair", "expert-novice"], f"{len(draws)} of 2x2": draws}
    rows = ([title, *_curves(names)] for title, names in sets.items())
    return markdown(["Markets", "Closed", "Median time", "Worst time"], rows)


def _curves(names: list[str]) -> list[str]:
    runs = [timed(partial(fm.regret_curve, market_named(n), CURVE_LIFETIMES)) for n in names]
    closed = [best.converged for curve, _ in runs for best in curve.solved]
    times = [seconds for _, seconds in runs]
    cost = f"{np.median(times):.1f} s", f"{max(times):.1f} s"
    return [f"{sum(closed)} of {len(closed)}", *cost]


def section_7_ceilings() -> str:
    """All 350 markets at N = 30."""
    markets = fm.random_markets()
    fm.solve(markets[0], 30)
    solved = []
    for market in markets:
        best, seconds = timed(lambda m=market: fm.solve(m, 30))
        ratio = best.value / fm.solve_known_types(market).value
        solved.append((ratio, (best.upper_bound - best.value) / 3, seconds))
    ratios, gaps, times = np.array(solved).T
    check(gaps.max() <= 1e-9, "a gap stayed open")
    return (
        f"All {len(markets)} markets solve at N = 30. The largest gap per unit of mass is "
        f"{gaps.max():.1e}, and the mean of W^30 / V* is {ratios.mean():.4f}. The median time is "
        f"{np.median(times):.2f} s, and the longest {times.max():.2f} s."
    )


def other_peers() -> str:
    """A plain LP on the count states, and one backward pass by QuantEcon."""
    chain = fm.load_market("chain")
    tries = {s: isolated(peer_counts.linear_program, chain, 12, s) for s in peer_counts.SOLVERS}
    solver = min(tries, key=lambda s: tries[s]["seconds"])
    ours = isolated(solve_case, "chain", 12, "lattice", 0.01, 15)
    rows = [beside("`chain`, N = 12", f"cvxpy LP ({solver})", tries[solver], ours, 1e-4)]
    prices = fm.solve(chain, 30).prices
    passes = isolated(peer_counts.backward_pass, chain, 30, prices), isolated(pass_case, prices)
    rows.append(beside("One pass, `chain`, N = 30", "QuantEcon", *passes, 1e-9))
    return markdown(PEER_HEADER, rows)


def beside(work: str, peer: str, theirs: dict, ours: dict, allowed: float) -> list[str]:
    """A row of `PEER_HEADER`, if the answers agree."""
    difference = abs(theirs["value"] - ours["value"])
    check(difference <= allowed, f"{peer} differs by {difference} on {work}")
    times = f"{theirs['seconds']:.3g} s", f"{ours['seconds']:.3g} s"
    speed = theirs["seconds"] / ours["seconds"]
    memory = f"{theirs['mb']:,.0f} MB", f"{ours['mb']:,.0f} MB"
    return [
        work,
        peer,
        *times,
        f"{speed:,.{0 if speed > 20 else 1}f}",
        *memory,
        f"{difference:.0e}",
    ]


def _beside_storm(storm: dict[str, Any], method: str) -> Iterator[list[str]]:
    ours = isolated(solve_case, "chain", 30, "lattice", 0.01, 15)
    yield beside("`chain`, N = 30", "Storm", storm, ours, 3e-4)
    storm = isolated(peer_storm.solve, market_named("3x3 #0"), 20, method)
    ours = isolated(solve_case, "3x3 #0", 20, "lattice", 0.01, 15)
    yield beside("3x3 #0, N = 20", "Storm", storm, ours, 3e-4)


def pass_case(prices: np.ndarray) -> dict[str, Any]:
    """One backward pass, with the building of the lattice."""
    chain = fm.load_market("chain")
    value, seconds = timed(lambda: fm.lagrangian_value(chain, 30, prices), 15)
    return {"value": value, "seconds": seconds}


def _exact(limit: float) -> Iterator[list[object]]:
    for name, lifetime in EXACT:
        r = isolated(solve_case, name, lifetime, "lattice")
        check(r["converged"], f"{name} did not converge")
        cost = f"{r['seconds']:.1f} s", f"{r['seconds'] / limit:.1%}", f"{r['mb']:,.0f} MB"
        yield [name, lifetime, *cost, f"{r['gap']:.0e}"]


def _brackets(cases: list[tuple[str, int, float]], limit: float) -> Iterator[list[str]]:
    for name, lifetime, tolerance in cases:
        r = isolated(solve_case, name, lifetime, "grid", tolerance)
        low, high = r["lifetime_regret_between"]
        yield [
            name,
            f"{lifetime:,}",
            f"{tolerance:.1%}",
            f"{r['width']:.2%}" + ("" if r["converged"] else " (missed)"),
            f"[{np.floor(low * 1e4) / 1e4:.4f}, {np.ceil(high * 1e4) / 1e4:.4f}]",
            f"{r['seconds']:.2f} s",
            f"{r['seconds'] / limit:.1%}",
            f"{r['mb']:,.0f} MB",
        ]
