"""How often `assess` is right, on made-up logs whose true gain is known."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

import fluidmatch as fm
from benchmarks.measure import markdown
from fluidmatch.theory.blind import value_ignoring_outcomes

LIFETIME, LOGS, SEED = 10, 100, 1000
"""The replay and the checks were developed on seeds under this, and the allowance for adaptive
assignment on those under twice this."""

CLEAR = [[0.8, 0.4], [0.3, 0.6]]


class Case(NamedTuple):
    """`rule` says how the log's own jobs were assigned."""

    name: str
    payoff: Any
    workers: int
    matches: int
    rule: str = "random"
    seed: int = SEED


CASES = [
    Case("two clear types", CLEAR, 300, 40),
    Case("all alike", [[0.6, 0.55], [0.6, 0.55]], 200, 12),
    Case("short records", CLEAR, 600, 5),
    Case("three in four never try one job", [[0.9, 0.8], [0.4, 0.5]], 400, 30, "untried"),
    Case("a loss changes the job", CLEAR, 400, 60, "switching", 2 * SEED),
    Case("the job with the best average", CLEAR, 400, 15, "greedy", 2 * SEED),
]


def drawn(case: Case, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    everyone = np.arange(case.workers)
    chances = np.array(case.payoff)[rng.integers(2, size=case.workers)]
    confined = rng.random(case.workers) < 0.75 * (case.rule == "untried")
    wins, tries = np.zeros((2, case.workers, 2))
    jobs, outcomes = [], []
    for age in range(case.matches):
        job = rng.integers(2, size=case.workers) * ~confined
        if case.rule == "switching" and age:
            job = np.where(outcomes[-1], jobs[-1], 1 - jobs[-1])
        if case.rule == "greedy":
            job = ((wins + 1) / (tries + 2) + 1e-6 * rng.random(wins.shape)).argmax(axis=1)
        won = rng.random(case.workers) < chances[everyone, job]
        wins[everyone, job] += won
        tries[everyone, job] += 1
        jobs.append(job)
        outcomes.append(won)
    names = np.array(["job1", "job2"])[np.ravel(jobs)]
    days = rng.integers(365, size=case.workers) + np.arange(case.matches)[:, None]
    log = {"worker": np.tile(everyone, case.matches), "job": names, "success": np.ravel(outcomes)}
    return log | {"date": days.ravel()}


def judged(case: Case, truth: float, seed: int) -> list[float]:
    found = fm.assess(drawn(case, seed), 2, LIFETIME, {"job1": 0.4, "job2": 0.7}, starts=8)
    replay, (low, high) = found.replay, found.gain_between
    expected = {"assignment"} if case.rule in ("switching", "greedy") else set()
    failed = {name for name, check in found.checks.items() if check.passed is False}
    return [
        low <= truth <= high,
        replay.doubt is not None,
        replay.doubt is None and abs(replay.gain - truth) > 3 * replay.standard_error + 1e-9,
        found.shows_gain,
        bool(failed - expected),
        "assignment" in failed,
        replay.gain,
        replay.twin_gain,
    ]


def row(case: Case, logs: int = LOGS) -> list[str]:
    market = fm.Market(case.payoff, [0.5, 0.5], [0.4, 0.7])
    truth = round(fm.solve(market, LIFETIME).value / value_ignoring_outcomes(market) - 1, 9)
    tasks = (delayed(judged)(case, truth, case.seed + k) for k in range(logs))
    *counts, replays, twins = np.transpose(Parallel(-1)(tasks))
    return [
        f"{case.name}: {case.workers} workers, {case.matches} matches each",
        f"{truth:.3f}",
        *(f"{x.mean():.3f} ± {x.std(ddof=1) / np.sqrt(logs):.3f}" for x in (replays, twins)),
        *(f"{x.sum():.0f}" for x in counts),
    ]


def run() -> str:
    """Coverage of the interval, the replay's errors, and the checks' alarms."""
    header = ["Logs", "True gain", "Mean replay", "Mean twin", "The interval holds it"]
    header += ["No verdict", "A verdict over 3 errors off", "A gain is shown", "A false alarm"]
    return markdown([*header, "An alarm on assignment"], map(row, CASES))
