"""Long lives in which learning is free, and answers that no simple policy beats."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fluidmatch as fm
from fluidmatch.optimal.policy.mixture import MixturePolicy
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.two_types.group_sequential import designs
from tests.helpers import FREE, PAIR, assert_attains, fewer, markets, random_market, replay


def group_sequential_policy(market, lifetime):
    problem, rewards = Problem.of(market, lifetime), market.adjusted_payoff(0.3)
    tests = [d.graph(d.best(problem.gaps(rewards))[1]) for d in designs(problem, rewards)]
    return MixturePolicy(
        market, lifetime, np.zeros(problem.jobs), [(0.9 / len(tests), t) for t in tests]
    )


@given(markets(3, 2), st.integers(1, 60), st.integers(1, 5))
def test_binomial_tails_give_the_routing_of_the_history_tree(market, lifetime, periods):
    policy = group_sequential_policy(market, lifetime)
    assert policy.routing(market, periods) == pytest.approx(
        replay(market, policy, periods), abs=1e-12
    )


@pytest.mark.parametrize("lifetime", [10**4, 10**6, 10**9])
@pytest.mark.parametrize("market", [FREE, random_market(2, 2, 0), random_market(2, 2, 3)])
def test_where_learning_is_free_the_regret_vanishes(market, lifetime, tmp_path):
    best = fm.solve(market, lifetime, effort=0.01)
    fm.save_policy(best.policy, tmp_path / "p.npz")
    again = fm.evaluate(market, fm.load_policy(tmp_path / "p.npz", market), lifetime)
    assert best.converged
    assert again.lifetime_regret < 0.001 * market.total_mass
    assert_attains(market, again.routing, best.value)


@fewer
@given(markets(3, 2), st.sampled_from([20, 1000]), st.sampled_from(["grid", "points"]))
def test_no_simple_policy_beats_an_answer(market, lifetime, method):
    best = fm.solve(market, lifetime, method, effort=1e-6)
    assert_attains(market, fm.evaluate(market, best.policy, lifetime).routing, best.value)
    for kind in (fm.Deem, fm.LearnThenExploit):
        with suppress(fm.TooLargeError):
            baseline = fm.evaluate(market, kind(market, lifetime), lifetime, "lattice")
            assert not baseline.feasible or baseline.value <= best.value + 1e-9 * market.total_mass


def test_a_baseline_that_wins_is_saved_like_any_answer(tmp_path):
    best = fm.solve(PAIR, 10**7, "points", effort=1e-6)
    fm.save_policy(best.policy, tmp_path / "p.npz")
    assert repr(best.policy) == "<Deem for N = 10,000,000>"
    assert_attains(
        PAIR, fm.evaluate(PAIR, fm.load_policy(tmp_path / "p.npz", PAIR), 10**7).routing, best.value
    )
