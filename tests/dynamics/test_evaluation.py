"""Equations (1)-(6) for any policy: on the tree, on the lattice and in samples."""

import pickle
import zlib

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import fluidmatch as fm
from tests.helpers import CHAIN, FIG_1, LIMITED, markets, replay, stars


def erratic(market):
    """A policy that depends on the order of the whole history."""

    def policy(history):
        rng = np.random.default_rng(zlib.crc32(repr(list(history)).encode()))
        return rng.dirichlet(np.ones(len(market.actions)))

    return policy


def test_steady_state_follows_equations_4_to_6():
    state = fm.steady_state(FIG_1, lambda history: [0.25, 0.5, 0.25], 3)
    assert state.mass([]) == pytest.approx([0.5 / 3] * 2)
    assert state.mass([("hard", 1)], "novice") == pytest.approx(0.5 / 3 * 0.5 * 0.1)
    assert state.mass([("idle", 0), ("hard", 0)], "expert") == pytest.approx(0.5 / 3 / 8 * 0.2)
    assert state.masses.sum(axis=0) == pytest.approx(FIG_1.mass)
    assert state.value == pytest.approx(0.25 * 0.9 + 0.5 * 0.45)


@given(markets(jobs=2), st.integers(1, 4))
def test_the_tree_agrees_with_plain_recursion(market, lifetime):
    result = fm.evaluate(market, erratic(market), lifetime)
    assert result.routing == pytest.approx(replay(market, erratic(market), lifetime), abs=1e-12)
    if result.feasible:
        regret = fm.solve_known_types(market).value - result.value
        assert result.regret == pytest.approx(regret, abs=1e-9 * market.total_mass)


@given(markets(jobs=2), st.integers(1, 4))
@example(market=fm.Market([[0, 0], [0, 1]], [0, 1], [1, 1]), lifetime=2)
def test_any_policy_saves_as_a_table_with_the_same_routing(tmp_path, market, lifetime):
    fm.save_policy(erratic(market), tmp_path / "p.csv", market, lifetime)
    table = fm.load_policy(tmp_path / "p.csv", market)
    expected = replay(market, erratic(market), lifetime)
    assert fm.evaluate(market, table, lifetime).routing == pytest.approx(expected, abs=1e-12)


def test_an_infeasible_policy_is_a_result_that_names_the_job():
    result = fm.evaluate(FIG_1, lambda history: [1, 0, 0], 4)
    assert not result.feasible
    assert result.overused == pytest.approx({"easy": 0.4})
    assert result.regret is None
    assert result.lifetime_regret is None
    assert result.priced_lifetime_regret == pytest.approx(0)


@pytest.mark.parametrize(
    ("answer", "message"),
    [([0.5, 0.4, 0], "sum to 0.9"), ([1, 0], "give 3"), ([2, -1, 0], "0 to 1"), (None, "give 3")],
)
def test_a_bad_answer_names_the_history(answer, message):
    with pytest.raises(fm.InputError, match=rf"history \[\('easy', 1\)\].*{message}"):
        fm.evaluate(FIG_1, lambda history: answer if history else [1, 0, 0], 3)


def test_a_huge_tree_is_refused_early_with_what_fits():
    calls = []
    with pytest.raises(fm.TooLargeError, match=r"About N = 8 fits.*CountPolicy"):
        fm.evaluate(CHAIN, lambda history: calls.append(1) or [0.25] * 4, 30)
    assert len(calls) < 10_000


def test_the_transient_reaches_the_steady_state_after_one_lifetime():
    state, run = (
        fm.steady_state(FIG_1, erratic(FIG_1), 4),
        fm.transient(FIG_1, erratic(FIG_1), 4, 6),
    )
    assert run.payoff[3:] == pytest.approx(state.value)
    assert run.payoff[2] < state.value
    assert np.array([run.profiles[5][h] for h in state.histories]) == pytest.approx(state.masses)


def test_a_time_varying_policy_sees_the_period_and_the_profile():
    run = fm.transient(FIG_1, lambda history, t: [t % 2, 1 - t % 2, 0], 2, 3)
    assert run.demand.tolist() == [[0, 0.5], [1, 0], [0, 1]]
    assert not run.feasible

    def ration(history, t, profile):
        share = min(0.6 / sum(profile.values()), 1)
        return [share, 0, 1 - share]

    assert fm.transient(FIG_1, ration, 2, 3).payoff == pytest.approx([0.45, 0.54, 0.54])


@given(markets(), st.sampled_from([fm.Greedy, fm.Thompson, fm.Ucb]), st.integers(1, 4))
def test_count_policies_agree_on_the_lattice_and_the_tree(market, kind, lifetime):
    result = fm.evaluate(market, kind(market), lifetime)
    assert result.method == "lattice"
    assert result.routing == pytest.approx(replay(market, kind(market), lifetime), abs=1e-9)


def test_a_users_count_policy_reaches_long_lifetimes():
    class UntilFirstLoss(fm.CountPolicy):
        def decide(self, counts):
            return np.eye(3)[np.where(counts[:, 3] > 0, 2, 1)]

    result = fm.evaluate(FIG_1, UntilFirstLoss(FIG_1), 500)
    assert result.routing[:, 1] * 500 == pytest.approx([1 / 0.2, 1 / 0.9])
    assert result.truncation < 1e-12


@pytest.mark.parametrize("kind", [fm.Greedy, fm.Thompson, fm.Ucb])
def test_sampling_agrees_with_the_lattice(kind):
    exact = fm.evaluate(CHAIN, kind(CHAIN), 12)
    sampled = fm.evaluate(CHAIN, kind(CHAIN), 12, "sampled", samples=30_000)
    assert 0 < sampled.standard_error < 0.05
    error = sampled.priced_lifetime_regret - exact.priced_lifetime_regret
    assert abs(error) < 4 * sampled.standard_error


def _solved(market, life, method):
    return market, life, lambda: fm.solve(market, life, method, effort=0.02).policy


@pytest.mark.parametrize(
    ("market", "life", "made"),
    [
        *(_solved(FIG_1, 4, method) for method in ("tree", "lattice", "grid", "points")),
        *(_solved(LIMITED, 4, method) for method in ("tree", "lattice", "grid")),
        *(
            _solved(stars(), fm.Lifetime.observed([1, 3, 4]).with_quit([0.3, 0, 0.1]), m)
            for m in ("lattice", "grid")
        ),
        (FIG_1, 5, lambda: fm.Deem(FIG_1, 5)),
        (FIG_1, fm.Lifetime.fixed(5, [0.1, 0]), lambda: fm.Deem(FIG_1, 5)),
        (
            FIG_1.replaced(capacity=[0.2, 0.2]),
            5,
            lambda: fm.solve(FIG_1.replaced(capacity=[0.2, 0.2]), 5).policy,
        ),
    ],
)
def test_a_transient_by_ages_is_the_one_on_the_tree(market, life, made):
    policy = made()

    def plain(history, group=None):
        return policy(history, group=group) if group else policy(history)

    quick, listed = (fm.transient(market, each, life, 7) for each in (policy, plain))
    np.testing.assert_allclose(quick.payoff, listed.payoff, atol=1e-12)
    np.testing.assert_allclose(quick.demand, listed.demand, atol=1e-12)
    assert pickle.loads(pickle.dumps(quick)).profiles[2].keys() == listed.profiles[2].keys()


@pytest.mark.parametrize(
    ("life", "method", "periods"),
    [
        (30, "auto", 31),
        (300, "grid", 300),
        (60, "points", 70),
        (fm.Lifetime.geometric(30), "auto", 900),
    ],
)
def test_a_long_transient_ends_in_the_steady_state(life, method, periods, tmp_path):
    best = fm.solve(FIG_1, life, method, effort=0.02)
    run = fm.transient(FIG_1, best.policy, life, periods)
    assert run.feasible
    assert run.table()[-1]["payoff"] == pytest.approx(best.value, abs=1e-9)
    np.testing.assert_allclose(run.demand[-1], FIG_1.demand(best.routing), atol=1e-9)
    if life == 30:
        run.plot().save(tmp_path / "filling.png")
