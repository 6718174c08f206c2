"""The tree and the lattice, against each other and against independent solvers."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import fluidmatch as fm
from fluidmatch.optimal.lattice import decisions, elimination, model
from fluidmatch.optimal.master.capacities import CapacityMaster
from fluidmatch.optimal.master.simplex import MixtureLp
from fluidmatch.studies.projection import projection
from tests.expected import OPTIMAL_VALUES, cases
from tests.helpers import CHAIN, FIG_1, PAIR, assert_attains, job_values, markets, replay


@pytest.mark.parametrize(("name", "lifetime", "value"), cases(OPTIMAL_VALUES))
def test_optimal_values_match_an_independent_solver(name, lifetime, value):
    market = fm.load_market(name)
    for method in ["auto", "tree"] if lifetime <= 5 else ["auto"]:
        best = fm.solve(market, lifetime, method)
        assert best.value == pytest.approx(value, abs=1e-9)
        assert 0 <= best.upper_bound - best.value <= 1e-9 * market.total_mass


@given(markets(4, 4), st.integers(1, 4))
def test_tree_and_lattice_agree_and_their_policies_replay(market, lifetime):
    solutions = [fm.solve(market, lifetime, method) for method in ("tree", "lattice")]
    assert solutions[0].value == pytest.approx(solutions[1].value, abs=1e-9 * market.total_mass)
    for best in solutions:
        assert best.converged
        assert_attains(market, replay(market, best.policy, lifetime), best.value)


@given(markets(4, 3), st.integers(5, 22))
def test_optimal_policy_attains_its_dual_bound(market, lifetime):
    best = fm.solve(market, lifetime)
    assert best.converged
    assert_attains(market, fm.evaluate(market, best.policy, lifetime).routing, best.value)
    dual = fm.lagrangian_value(market, lifetime, best.prices)
    assert dual == pytest.approx(best.value, abs=1e-9 * market.total_mass)


@pytest.mark.parametrize("number", [215, 244, 264, 265, 292, 294, 326])
def test_markets_with_nearly_parallel_columns_close_their_gap(number):
    market = fm.random_markets()[number]
    best = fm.solve(market, 30)
    assert best.upper_bound - best.value <= 3e-9
    assert_attains(market, fm.evaluate(market, best.policy, 30).routing, best.value)


@given(markets(4, 5), st.integers(1, 4), st.integers(0, 99))
def test_the_lagrangian_matches_textbook_dynamic_programming(market, lifetime, seed):
    prices = np.random.default_rng(seed).random(len(market.jobs)) * np.isfinite(market.capacity)
    rent = prices[prices > 0] @ market.capacity[prices > 0]
    adjusted = job_values(market, prices, market.prior, lifetime).max() / lifetime
    value = fm.lagrangian_value(market, lifetime, prices)
    assert (value - rent) / market.total_mass == pytest.approx(adjusted, abs=1e-10)


def test_the_sharp_market_has_a_closed_form_at_a_long_lifetime():
    assert fm.solve(fm.load_market("sharp"), 120).value == pytest.approx(1 - 0.4 / 121, abs=1e-9)


def test_the_longest_lattice_survives_underflow():
    market = fm.Market([[0.02], [0.3]], [1, 1], [0.7])
    best, bracket = fm.solve(market, 600, "lattice"), fm.solve(market, 600, "grid")
    assert best.converged
    assert bracket.value - 1e-9 <= best.value <= bracket.upper_bound
    assert_attains(market, fm.evaluate(market, best.policy, 600).routing, best.value)


def test_many_jobs_solve_exactly():
    rng = np.random.default_rng(0)
    market = fm.Market(rng.random((3, 28)), [1, 1, 1], rng.uniform(0.05, 0.15, 28))
    assert fm.solve(market, 2).value == pytest.approx(fm.solve(market, 2, "tree").value, abs=3e-9)


@pytest.mark.parametrize(
    ("module", "limit"),
    [
        (elimination, "MAX_EDGES"),
        (elimination, "MAX_KEPT_STATES"),
        (elimination, "PRUNED_STATES"),
        (decisions, "LONGEST_PLAIN"),
        (model, "BATCH_STATES"),
    ],
)
def test_the_ways_of_a_huge_lattice_give_the_same_answer(monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 500)
    assert fm.solve(CHAIN, 30).value == pytest.approx(OPTIMAL_VALUES["chain"][30], abs=1e-9)


def test_an_early_stop_says_so_and_keeps_a_true_bracket(monkeypatch):
    monkeypatch.setattr(CapacityMaster, "stalled", property(lambda master: len(master.columns) > 7))
    best = fm.solve(CHAIN, 10)
    assert "stopped short" in str(best)
    assert best.value < OPTIMAL_VALUES["chain"][10] < best.upper_bound


@pytest.mark.parametrize("method", ["tree", "lattice"])
def test_an_unreached_history_gets_the_best_job_at_the_prices(method):
    best, history = fm.solve(PAIR, 5, method), [("hard", 0), ("hard", 0), ("hard", 1)]
    assert not fm.steady_state(PAIR, best.policy, 5).mass(history).any()
    action_values = job_values(PAIR, best.prices, np.array([0.1, 0.9]), 2)
    assert best.policy(history) @ action_values == pytest.approx(action_values.max())


def test_an_impossible_history_still_gets_an_answer():
    policy = fm.solve(fm.load_market("sharp"), 6).policy
    assert policy([("easy", 0), ("hard", 0)]).tolist() == [1, 0, 0]
    assert policy([("idle", 0)]).tolist() == [0, 0, 1]


def test_the_polytope_serves_a_users_own_problem():
    polytope = fm.RoutingPolytope(FIG_1, 4)
    with pytest.raises(fm.InputError, match="no solution yet"):
        polytope.policy()
    x = polytope.routing
    fairness = cp.Maximize(cp.min(cp.sum(cp.multiply(FIG_1.payoff, x[:, :-1]), axis=1)))
    limits = [FIG_1.mass @ x[:, :-1] <= FIG_1.capacity]
    cp.Problem(fairness, polytope.constraints + limits).solve(solver=cp.HIGHS)
    assert replay(FIG_1, polytope.policy(), 4) == pytest.approx(x.value, abs=1e-7)


def test_the_projection_has_the_polytopes_support():
    corners, polytope = projection(CHAIN, 3, 1, [0, 2], 1e-9), fm.RoutingPolytope(CHAIN, 3)
    for direction in np.random.default_rng(0).normal(size=(8, 2)):
        goal = cp.Maximize(direction @ polytope.routing[[0, 2], 1])
        support = cp.Problem(goal, polytope.constraints).solve(solver=cp.HIGHS)
        assert (corners @ direction).max() == pytest.approx(support, abs=1e-7)


@given(st.integers(1, 6), st.integers(0, 10_000))
def test_the_master_agrees_with_highs(jobs, seed):
    rng, master = np.random.default_rng(seed), MixtureLp(jobs)
    values = np.append(0, rng.random(15).round(1))
    excess = np.vstack([np.zeros(jobs), rng.random((15, jobs)).round(1)]) - 0.4
    for value, row in zip(values, excess, strict=True):
        master.add(value, row)
        weights, prices = master.solve()
    best = -linprog(-values, excess.T, np.zeros(jobs), np.ones((1, 16)), [1]).fun
    assert weights @ values == pytest.approx(best)
    assert (values - excess @ prices).max() == pytest.approx(best)


@pytest.mark.parametrize(
    ("method", "lifetime", "message"),
    [
        ("tree", 30, "variables.*fits is 6.*'lattice'"),
        ("tree", 10**12, "fits is 6"),
        ("lattice", 10**12, r"states.*fits is 1\d\d.*'grid'"),
        ("auto", 10**11, "fits is 1e"),
    ],
)
def test_too_large_a_problem_is_refused_with_what_fits(method, lifetime, message):
    with pytest.raises(fm.TooLargeError, match=message):
        fm.solve(CHAIN, lifetime, method)


def fingerprint(method):
    best = fm.solve(CHAIN, 26, method, tolerance=0.002)
    return best.value, best.upper_bound, best.routing.tobytes()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("method", ["lattice", "grid"])
def test_results_are_the_same_for_any_threads_and_after_a_fork(monkeypatch, method):
    expected = fingerprint(method)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(fingerprint, [method]).get(120) == expected
    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(fingerprint, [method] * 2)) == [expected] * 2
    for count in ("1", "5"):
        monkeypatch.setenv("FLUIDMATCH_THREADS", count)
        assert fingerprint(method) == expected
