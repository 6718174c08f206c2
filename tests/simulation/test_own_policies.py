"""Policies that are made for each market, and policies that learn across workers."""

from collections import Counter

import numpy as np
import pytest

import fluidmatch as fm
from tests.helpers import FIG_1, PAIR

SHORT = fm.Scenario(periods=100)


def optimal(market, lifetime):
    return fm.solve(market, lifetime).policy


def test_the_optimal_policy_and_one_that_is_made_for_the_market_are_compared():
    found = fm.compare(FIG_1, 4, {"optimal": "optimal", "made": optimal}, periods=300)
    assert found.ratio["made"] == found.ratio["optimal"] == pytest.approx(found.ceiling, abs=0.02)


def test_a_sweep_gives_paired_differences():
    policies = {"optimal": "optimal", "made": optimal, "ucb": "ucb"}
    found = fm.sweep(4, lifetime=3, policies=policies, scenarios=SHORT, workers=1)
    leads = found.ratios("optimal") - found.ratios("ucb")
    assert found.difference("optimal", "ucb") == pytest.approx(
        (leads.mean(), leads.std(ddof=1) / 2)
    )
    assert found.difference("optimal", "made") == (0, 0)
    assert f"{-leads.mean():+.4f} ± " in str(found) and "indistinguishable" in str(found)


def test_a_sweep_of_other_markets_is_silent_on_indistinguishable_pairs():
    found = fm.sweep([FIG_1, PAIR], lifetime=3, policies=["greedy"], scenarios=SHORT, workers=1)
    assert "indistinguishable" not in str(found)


def test_a_policy_is_told_the_period_the_worker_and_each_outcome():
    class Watcher:
        def __init__(self):
            self.visits, self.told = [], []

        def choose(self, visit):
            self.visits.append((visit.worker, visit.period - visit.age, len(visit.history)))
            return "hard"

        def observe(self, visit, job, outcome):
            self.told.append((visit.worker, outcome))

    watcher = Watcher()
    run = fm.simulate(FIG_1, watcher, 4, periods=200, warmup=0)
    arrivals = {(worker, start) for worker, start, _ in watcher.visits}
    assert sorted(worker for worker, _ in arrivals) == list(range(run.workers["arrived"]))
    assert len(watcher.told) == run.jobs["matched"].sum()
    assert max(Counter(worker for worker, _ in watcher.told).values()) == 4
    assert np.mean([outcome for _, outcome in watcher.told]) == pytest.approx(0.45, abs=0.03)
