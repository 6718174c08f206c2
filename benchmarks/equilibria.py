"""An exact equilibrium, beside a simulation that is as close to it as 0.001 of V*."""

from __future__ import annotations

import warnings
from functools import partial

import fluidmatch as fm
from benchmarks.measure import markdown, market_named, timed

CASES = [
    ("expert-novice", 8),
    ("expert-novice", 30),
    ("expert-novice", 100),
    ("chain", 8),
    ("chain", 15),
]
BUFFER, ERROR = 10_000, 0.001


def _row(name: str, lifetime: int, rule: str) -> list[object]:
    market = market_named(name)
    cleared, exact = timed(partial(fm.equilibrium, market, rule, lifetime), 3)
    periods = 20 * lifetime
    simulate = partial(fm.simulate, market, rule, lifetime, buffer=BUFFER)
    while simulate(periods=periods).standard_error > ERROR:
        periods *= 2
    run, sampled = timed(partial(simulate, periods=periods), 3)
    share = cleared.value / fm.solve_known_types(market).value
    figures = f"{share:.4f}", f"{run.ratio:.4f} ± {run.standard_error:.4f}"
    return [name, lifetime, rule, *figures, f"{exact:.2f} s", f"{sampled / exact:.2g}"]


def run() -> str:
    """Each rule's share of V* both ways, and how long each way takes."""
    warnings.simplefilter("ignore", UserWarning)
    header = [
        "Market",
        "N",
        "Rule",
        "Exact",
        "Simulated",
        "Exact time",
        "Simulation's time over it",
    ]
    return markdown(
        header, (_row(*case, rule) for case in CASES for rule in ("greedy", "thompson"))
    )
