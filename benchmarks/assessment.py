"""How often `assess` is right, on made-up logs whose true gain is known."""

from __future__ import annotations

from typing import Any

import numpy as np

import fluidmatch as fm
from benchmarks.measure import markdown
from fluidmatch.theory.blind import value_ignoring_outcomes

LIFETIME, LOGS = 10, 100

CASES = [  # A name, the payoffs, the workers and the matches of each
    ("two clear types", [[0.8, 0.4], [0.3, 0.6]], 300, 40),
    ("two close types, short records", [[0.7, 0.5], [0.45, 0.6]], 200, 12),
    ("all alike", [[0.6, 0.55], [0.6, 0.55]], 200, 12),
]


def drawn(market: fm.Market, workers: int, matches: int, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    worker = np.arange(workers).repeat(matches)
    job = rng.integers(len(market.jobs), size=len(worker))
    chance = market.payoff[rng.choice(len(market.mass), workers, p=market.prior)[worker], job]
    return {
        "worker": worker,
        "job": np.array(market.jobs)[job],
        "success": rng.random(len(job)) < chance,
    }


def row(name: str, payoff: Any, workers: int, matches: int, logs: int = LOGS) -> list[str]:
    market = fm.Market(payoff, [0.5, 0.5], [0.4, 0.7])
    truth = round(fm.solve(market, LIFETIME).value / value_ignoring_outcomes(market) - 1, 9)
    capacity = dict(zip(market.jobs, market.capacity, strict=True))
    found = [
        fm.assess(drawn(market, workers, matches, seed), 2, LIFETIME, capacity, starts=8)
        for seed in range(logs)
    ]
    replays = [each.replay.gain for each in found]
    return [
        f"{name}: {workers} workers, {matches} matches each",
        f"{truth:.4f}",
        f"{sum(each.gain_between[0] <= truth <= each.gain_between[1] for each in found)} of {logs}",
        f"{np.mean(replays):.4f} ± {np.std(replays, ddof=1) / np.sqrt(logs):.4f}",
        f"{sum(each.shows_gain for each in found)} of {logs}",
    ]


def run() -> str:
    """Coverage of the interval, and the replay where there is and is not a gain."""
    header = ["Logs", "True gain", "The interval holds it", "Mean replay", "A gain is shown"]
    return markdown(header, (row(*case) for case in CASES))
