"""A user's own objective, beside the tree's polytope, `solve`, `evaluate` and closed forms."""

import json
import pickle

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import fluidmatch as fm
from fluidmatch.cli import app
from tests.helpers import (
    CHAIN,
    FIG_1,
    PAIR,
    earned,
    fewer,
    markets,
    on_the_tree,
    random_market,
    replay,
)

ENGINES = ["tree", "lattice", "grid", "points"]


def objectives(market):
    shape = len(market.workers), len(market.actions)
    slope, point = np.random.default_rng(0).normal(size=(2, *shape))
    return {
        "linear": lambda x: cp.sum(cp.multiply(slope, x)),
        "max-min": lambda x: cp.min(earned(market, x)),
        "log": lambda x: cp.sum(cp.log(0.05 + earned(market, x))),
        "quadratic": lambda x: -cp.sum_squares(x - point / 3),
    }


def assert_delivered(best, objective):
    """The policy has the routing, the routing has the value, and it meets the capacities."""
    state = fm.evaluate(best.market, best.policy, best.lifetime)
    assert state.feasible
    assert np.allclose(state.routing, best.routing, rtol=0, atol=1e-9)
    assert objective(cp.Constant(best.routing)).value == pytest.approx(best.value, abs=1e-9)
    assert best.payoff_rate == pytest.approx(state.value)
    assert best.value <= best.upper_bound <= best.known_types_value


@given(markets(), st.integers(1, 3), st.sampled_from(list(objectives(FIG_1))), st.booleans())
def test_the_exact_engines_agree_with_the_polytope(market, lifetime, kind, tree):
    objective = objectives(market)[kind]
    best = fm.maximize(market, lifetime, objective, method="tree" if tree else "lattice")
    assert best.exact
    assert best.upper_bound - best.value <= 1e-6
    assert best.value == pytest.approx(on_the_tree(market, lifetime, objective), abs=3e-6)
    assert np.allclose(replay(market, best.policy, lifetime), best.routing, rtol=0, atol=1e-9)
    assert_delivered(best, objective)


@fewer
@given(markets(), st.sampled_from(list(objectives(FIG_1))), st.sampled_from(["grid", "points"]))
def test_a_bracket_holds_the_exact_optimum(market, kind, method):
    objective = objectives(market)[kind]
    exact = fm.maximize(market, 8, objective)
    best = fm.maximize(market, 8, objective, method=method, effort=0.002)
    assert best.value - 1e-8 <= exact.upper_bound
    assert exact.value <= best.upper_bound + 1e-8
    assert_delivered(best, objective)


@fewer
@given(markets(), st.integers(1, 12))
def test_the_payoff_as_an_objective_is_what_solve_finds(market, lifetime):
    best = fm.maximize(market, lifetime, lambda x: market.mass @ earned(market, x))
    optimum, slack = fm.solve(market, lifetime).value, 1e-9 * market.mass.sum() + 1e-10
    assert best.converged
    assert best.value - slack <= optimum <= best.upper_bound + slack
    assert best.value == pytest.approx(best.payoff_rate)
    assert best.known_types_value == pytest.approx(
        fm.solve_known_types(market).value, abs=10 * slack
    )


@pytest.mark.parametrize("kind", objectives(CHAIN))
def test_the_gap_closes_at_the_papers_size(kind):
    best = fm.maximize(CHAIN, 30, objectives(CHAIN)[kind])
    assert best.exact
    assert best.upper_bound - best.value <= 1e-6


@pytest.mark.parametrize("method", ENGINES)
def test_constraints_that_need_learning_are_met_by_every_engine(method, tmp_path):
    def apart(x):
        return [x[0, 1] - x[1, 1] >= 0.4, x[1, 2] == 0.05]

    objective = objectives(FIG_1)["log"]
    best = fm.maximize(FIG_1, 4, objective, apart, method, effort=0.02)
    optimum = on_the_tree(FIG_1, 4, objective, apart)
    assert best.converged
    assert best.value - 1e-6 <= optimum <= best.upper_bound + 1e-6
    assert all(c.violation() <= 1e-7 for c in apart(cp.Constant(best.routing)))
    assert_delivered(best, objective)

    path = tmp_path / ("policy.csv" if best.exact else "policy.npz")
    fm.save_policy(pickle.loads(pickle.dumps(best)).policy, path)
    loaded = fm.load_policy(path, FIG_1)
    assert np.allclose(fm.evaluate(FIG_1, loaded, 4).routing, best.routing, atol=1e-9)
    run = fm.simulate(FIG_1, loaded, 4, scale=20, buffer=200, periods=60)
    assert np.allclose(run.routing, best.routing, atol=0.08)


@pytest.mark.parametrize("method", ENGINES)
def test_an_objective_may_care_for_a_type_that_never_arrives(method):
    market = fm.Market([[0.9, 0.2], [0.5, 0.6], [0.1, 0.8]], [1, 1, 0], [1.2, 1.2])
    objective = objectives(market)["max-min"]
    best = fm.maximize(market, 4, objective, method=method, effort=0.02)
    assert best.converged
    assert best.value - 1e-6 <= on_the_tree(market, 4, objective) <= best.upper_bound + 1e-6
    assert_delivered(best, objective)


def test_a_rare_type_and_a_rare_job_do_not_stall_the_search():
    market = fm.Market([[0, 0.4], [0.9, 0], [0.3, 1], [0.9, 0.8]], [0, 1, 1e-4, 0.5], [1e-5, 1])
    objective = objectives(market)["quadratic"]
    best = fm.maximize(market, 1, objective)
    assert best.converged
    assert best.value == pytest.approx(on_the_tree(market, 1, objective), abs=1e-6)


@pytest.mark.parametrize("scale", [1e-10, 1e10])
def test_numbers_inside_a_minimum_may_have_any_scale(scale):
    scaled = fm.maximize(CHAIN, 6, lambda x: cp.min(scale * earned(CHAIN, x)))
    plain = fm.maximize(CHAIN, 6, objectives(CHAIN)["max-min"])
    assert scaled.value / scale == pytest.approx(plain.value, abs=2e-7)


def test_ties_go_to_the_higher_payoff():
    market = fm.Market([[0.3, 0.3], [0.5, 0.9]], [1, 1], [2, 2])
    worst = objectives(market)["max-min"]
    best = fm.maximize(market, 4, worst)
    richest = on_the_tree(
        market, 4, lambda x: market.mass @ earned(market, x), lambda x: [worst(x) >= best.value]
    )
    poorest = -on_the_tree(
        market, 4, lambda x: -market.mass @ earned(market, x), lambda x: [worst(x) >= best.value]
    )
    assert poorest < richest - 0.05
    assert best.payoff_rate == pytest.approx(richest, abs=0.005)


def test_a_variable_of_ones_own_gives_the_same_optimum():
    least = cp.Variable(nonneg=True)
    best = fm.maximize(CHAIN, 8, lambda x: least, lambda x: earned(CHAIN, x) >= least)
    assert best.converged
    assert best.value == pytest.approx(fm.maximize(CHAIN, 8, objectives(CHAIN)["max-min"]).value)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize("kind", ["max-min", "log"])
def test_the_objectives_scale_and_origin_do_not_matter(scale, kind):
    objective = objectives(CHAIN)[kind]
    scaled = fm.maximize(CHAIN, 6, lambda x: scale * (objective(x) + 100))
    assert scaled.converged
    assert scaled.value / scale - 100 == pytest.approx(
        fm.maximize(CHAIN, 6, objective).value, abs=1e-6
    )


def test_an_objective_whose_domain_needs_learning_is_found():
    def objective(x):
        return cp.log(x[0, 1] - x[1, 1] - 0.4) + cp.sum(earned(FIG_1, x))

    best = fm.maximize(FIG_1, 4, objective)
    assert best.value == pytest.approx(on_the_tree(FIG_1, 4, objective), abs=2e-6)


def test_a_floor_at_the_max_min_is_met_and_a_higher_one_says_how_far_it_is():
    worst, total = objectives(CHAIN)["max-min"], lambda x: cp.sum(earned(CHAIN, x))
    most = on_the_tree(CHAIN, 4, worst)
    edge = fm.maximize(CHAIN, 4, total, lambda x: [worst(x) >= most])
    assert edge.type_payoffs.min() == pytest.approx(most, abs=2e-7)
    with pytest.raises(fm.InputError, match=r"No policy meets.*misses the floor by 0\.02(00\d)?,"):
        fm.maximize(CHAIN, 4, total, lambda x: {"the floor": worst(x) >= most + 0.02})


@pytest.mark.parametrize("method", ENGINES)
def test_every_engine_proves_impossible_constraints_so(method):
    def apart(x):
        return x[0, 1] - x[1, 1]

    miss = f"{0.7 - on_the_tree(FIG_1, 2, apart):.4f}"[:-1]
    with pytest.raises(
        fm.InputError, match=f"No policy meets.*constraint 1 by {miss}.*longer life"
    ):
        fm.maximize(FIG_1, 2, lambda x: 0, lambda x: [apart(x) >= 0.7], method)


CLOSED = fm.Market([[0.5, 0.9], [0.0, 0.0]], [1, 1], [1, 0])
FREE = cp.Variable()


@pytest.mark.parametrize(
    ("objective", "constraints", "message"),
    [
        (lambda x: cp.max(x), None, "not concave. It is convex"),
        (lambda x: x[0, 0] * x[1, 0], None, "not concave. cvxpy's rules"),
        (lambda x: x[:, 0], None, r"not a scalar: its shape is \(2,\)"),
        (lambda x: x[0, 0] * np.inf, None, "not finite"),
        (lambda x: float("nan"), None, "not finite"),
        (lambda x: cp.log(x[0, 1]), None, "not finite"),
        (lambda x: cp.sum(cp.log(earned(CLOSED, x))), None, "not finite"),
        (lambda x: cp.log(x[0, 0] - 2), None, "makes the objective finite.*by 1"),
        (lambda x: FREE + x[0, 0], None, "not finite: it grows"),
        (lambda x: None, None, "returned NoneType"),
        (lambda x: cp.Minimize(x[0, 0]), None, "return -f"),
        (lambda x: cp.sum(cp.multiply(CLOSED.payoff, x)), None, r"x\[:, :-1\] has the shape"),
        (lambda x: np.log(x[0, 0]), None, "cvxpy's functions"),
        (lambda x: cp.Variable(integer=True), None, "integer variable"),
        (lambda x: cp.Parameter() * x[0, 0], None, "no value"),
        ("max-min", None, "must be a function"),
        (lambda x: 0, [], "must be a function"),
        (lambda x: 0, lambda x: [cp.square(x[0, 0]) >= 0.1], "Constraint 1 is not convex"),
        (lambda x: 0, lambda x: [x >= 0, True], "Constraint 2 is bool"),
        (lambda x: 0, lambda x: None, "returned None"),
        (lambda x: 0, lambda x: [x[0, 0] >= np.nan], "not finite|NaN"),
        (lambda x: 0, lambda x: [x[:, 0] >= 0.75], r"by 0\.25.*Even known types"),
        (lambda x: 0, lambda x: [x[0, 0] == 0.1, x[0, 0] == 0.3], "1 by 0.1, constraint 2 by 0.1"),
    ],
)
def test_a_mistake_names_its_cause(objective, constraints, message):
    with pytest.raises(fm.InputError, match=f"(?s){message}"):
        fm.maximize(CLOSED, 3, objective, constraints)


def test_a_solver_that_fails_is_named(monkeypatch):
    settings = clarabel.DefaultSettings

    def hurried():
        given = settings()
        given.max_iter = 2
        return given

    monkeypatch.setattr(clarabel, "DefaultSettings", hurried)
    with pytest.raises(fm.InputError, match="Clarabel failed, with the status MaxIterations"):
        fm.maximize(FIG_1, 3, objectives(FIG_1)["log"])


@pytest.mark.parametrize("method", ENGINES)
def test_with_no_time_the_answer_ignores_outcomes_and_says_so(method):
    objective = objectives(PAIR)["log"]
    best = fm.maximize(PAIR, 5, objective, method=method, time_limit=1e-9)
    assert not best.converged
    assert "stopped short" in str(best)
    assert best.value == pytest.approx(on_the_tree(PAIR, 1, objective), abs=1e-4)
    assert best.upper_bound == best.known_types_value
    assert_delivered(best, objective)


def test_a_large_market_gets_a_narrow_bracket_around_solves():
    market = random_market(6, 6)
    best = fm.maximize(market, 30, lambda x: market.mass @ earned(market, x), effort=0.03)
    solved = fm.solve(market, 30, "points", effort=0.03)
    assert best.method == "points"
    assert best.value <= solved.upper_bound
    assert solved.value <= best.upper_bound
    assert best.upper_bound - best.value <= 0.1 * (best.known_types_value - best.value)


def run(line):
    return CliRunner().invoke(app, line.split())


@pytest.mark.parametrize(
    ("flags", "objective", "floor"),
    [
        ("--objective max-min", lambda x: cp.min(earned(PAIR, x)), 0),
        (
            "--job-values hard=3",
            lambda x: cp.sum(cp.multiply(PAIR.payoff * [0.5, 1.5], x[:, :2])),
            0,
        ),
        (
            "--floor Novice=0.6 --job-values hard=9",
            lambda x: cp.sum(cp.multiply(PAIR.payoff * [0.5, 4.5], x[:, :2])),
            0.6,
        ),
        (
            "--objective max-min --job-values easy=0.1,hard=9 --floor novice=0.5 --floor expert=0",
            lambda x: cp.min(cp.sum(cp.multiply(PAIR.payoff * [0.1, 9], x[:, :2]), axis=1)),
            0.5,
        ),
    ],
)
def test_the_flags_ask_the_common_questions(flags, objective, floor):
    answer = json.loads(run(f"solve difficult-pair -N 4 --json {flags}").stdout)
    expected = on_the_tree(PAIR, 4, objective, lambda x: [earned(PAIR, x)[1] >= floor])
    assert answer["value"] == pytest.approx(expected, abs=1e-6)
    assert answer["payoff_rate"] == pytest.approx(PAIR.value(np.array(answer["routing"])))
    assert answer["type_payoffs"][1] >= floor - 1e-7


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--objective maxmin", "Did you mean 'max-min'"),
        ("--job-values easi=2", "Did you mean 'easy'"),
        ("--job-values easy=-1", "at least 0"),
        ("--job-values easy=nan", "not a number"),
        ("--job-values easy=1,easy=2", "twice"),
        ("--job-values 1,3", "NAME=NUMBER"),
        ("--floor novice=0,4", "a point for decimals"),
        ("--floor hard=0.4", "Unknown worker type"),
        ("--floor novice=0.9", "the floor of 'novice' by 0.1"),
    ],
)
def test_a_mistaken_flag_is_explained(flags, message):
    result = run(f"solve expert-novice -N 4 {flags}")
    assert result.exit_code == 2
    assert message in result.stderr
