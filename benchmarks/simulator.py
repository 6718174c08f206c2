"""The simulator's speed and memory, and how close the planned policy comes to the ceiling."""

from __future__ import annotations

import csv
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

import fluidmatch as fm
from benchmarks.measure import check, isolated, markdown, timed
from benchmarks.plain_market import simulate_greedy

FIGURES = Path(__file__).parents[1] / "figures"


def run_case(policy: str, scale: int, periods: int) -> dict[str, Any]:
    """One run on `chain`, once the kernels and the plan are loaded."""
    chain = fm.load_market("chain")
    fm.simulate(chain, policy, 30)
    run, seconds = timed(
        lambda: fm.simulate(chain, policy, 30, scale=scale, periods=periods, warmup=0), 5
    )
    return {"seconds": seconds, "rate": run.decisions / seconds, "ratio": run.ratio}


def speed() -> str:
    """Decisions a second, beside the same market in plain Python."""
    chain = fm.load_market("chain")
    (payoff, decisions), seconds = timed(
        lambda: simulate_greedy(chain, 30, 30, 100, 2000, 200, 0), 5
    )
    cases = [("greedy", 30, 30_000), ("greedy", 30, 300_000), ("greedy", 300, 30_000)]
    cases += [(policy, 30, 30_000) for policy in ("ucb", "thompson", "deem", "planned")]
    results = [isolated(run_case, *case) for case in cases]
    plain, ratio = decisions / seconds, payoff / 30 / fm.solve_known_types(chain).value
    check(abs(ratio - results[1]["ratio"]) < 0.01, "the plain market earns something else")
    rows = [
        [*case, f"{r['seconds']:.2f} s", f"{r['rate'] / 1e6:.1f} million", f"{r['mb']:.0f} MB"]
        for case, r in zip(cases, results, strict=True)
    ]
    return (
        markdown(["Policy", "Scale", "Periods", "Time", "Decisions a second", "Memory"], rows)
        + f"\n\nGreedy in plain Python makes {plain:,.0f} decisions a second, so the simulator "
        f"is {results[0]['rate'] / plain:.0f} times as fast. Ten times the scale takes "
        f"{results[2]['seconds'] / results[0]['seconds']:.1f} times as long."
    )


def table_1() -> str:
    """Redraw Table 1 and Fig. 3 with their own command, and report its time and its numbers."""
    line = [sys.executable, "-m", "fluidmatch.figures", "table-1", "fig-3", "--out", FIGURES]
    seconds = timed(lambda: subprocess.run(line, check=True, capture_output=True))[1]
    records = list(csv.DictReader((FIGURES / "table-1.csv").read_text().splitlines()))
    by_reading: dict[str, dict[str, str]] = {"The paper": {}}
    for r in (r for r in records if r["scenario"]):
        by_reading["The paper"][r["quantity"]] = r["paper"]
        cell = f"{float(r['ours']):.4f} ± {float(r['standard_error']):.4f}"
        by_reading.setdefault(r["scenario"], {})[r["quantity"]] = cell
    rows = [[reading, *cells.values()] for reading, cells in by_reading.items()]
    return (
        markdown(["Reading", *by_reading["The paper"]], rows)
        + f"\n\nThe whole table took {seconds:.0f} s."
    )


def fresh_markets() -> str:
    """The planned policy on markets that played no part in choosing its response."""
    scenarios = [fm.Scenario(100), fm.Scenario(1000)]
    result = fm.sweep(200, seed=2, policies=["planned"], scenarios=scenarios)
    check(not result.failures, str(result.failures))
    rows = []
    for k, scenario in enumerate(scenarios):
        short = result.ratios("ceiling", k) - result.ratios("planned", k)
        means = [result.mean("planned", k), result.mean("ceiling", k)]
        means.append((short.mean(), short.std(ddof=1) / np.sqrt(len(short))))
        rows.append([scenario, *(f"{mean:.4f} ± {error:.4f}" for mean, error in means)])
    return markdown(["200 markets, seed 2", "planned", "ceiling", "shortfall"], rows)
