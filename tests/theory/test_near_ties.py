"""Exact balance, and types that nearly tie."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fluidmatch as fm
from tests.helpers import assert_attains, fewer, near_ties


def test_a_balanced_market_does_not_stall():
    payoff = np.array([[1, 3, 2, 3], [3, 4, 1, 3], [3, 2, 3, 4], [0, 2, 3, 3]]) / 4
    best = fm.solve(fm.Market(payoff, np.ones(4), np.ones(4)), 8)
    assert best.exact
    assert best.value == pytest.approx(2.9618303782, abs=1e-9)


@pytest.mark.parametrize("gap", [1e-6, 1e-7, 1e-8, 2e-9])
def test_the_constant_of_a_near_tie_has_its_closed_form(gap):
    market = fm.Market([[0.9, 0.3], [0.1, 0.3 + gap]], [0.5, 0.5], [0.6, 0.6])
    assert fm.analyze(market).goals.constant == 0
    # Here the first type loses `gap` on each job that tells her apart, with a KL of 8 gap².
    market = fm.Market([[0.5, 0.5 - gap], [0.5, 0.5 + gap]], [0.5, 0.5], [2, 2])
    assert fm.analyze(market).goals.constant == pytest.approx(0.5 * gap / (8 * gap**2), rel=1e-4)


@fewer
@given(near_ties(), st.integers(1, 4))
def test_near_ties_work_in_every_function(market, lifetime):
    assert "Learning goals" in str(fm.analyze(market))
    exact, slack = fm.solve(market, lifetime), 1e-9 * market.total_mass
    assert exact.exact
    for method in ("tree", "grid", "points"):
        other = fm.solve(market, lifetime, method, 0.05, 0.002)
        assert_attains(market, fm.evaluate(market, other.policy, lifetime).routing, other.value)
        assert other.value - slack <= exact.value <= other.upper_bound + slack
    for kind in (fm.Deem, fm.LearnThenExploit):
        result = fm.evaluate(market, kind(market, 12), 12)
        assert not result.feasible or result.lifetime_regret >= -100 * slack
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for policy in ("deem", "planned") if exact.value > 0 else ():
            assert fm.simulate(market, policy, lifetime, periods=20).ratio >= 0
