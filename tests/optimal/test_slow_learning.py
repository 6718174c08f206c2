"""Two types and a job that teaches slowly: sequential tests, and the bound in stages."""

import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import fluidmatch as fm
from fluidmatch.optimal.budget import Budget, Meter
from fluidmatch.optimal.engines import GRID
from fluidmatch.optimal.graphs.graph import Graph
from fluidmatch.optimal.grid.beliefs import BeliefGrid
from fluidmatch.optimal.grid.boxes import Boxes
from fluidmatch.optimal.grid.model import GridModel
from fluidmatch.optimal.master.capacities import CapacityMaster
from fluidmatch.optimal.objectives import total
from fluidmatch.optimal.policy.mixture import MixturePolicy
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.solve import run_engines
from fluidmatch.optimal.two_types.sequential import Schedule, packed
from fluidmatch.optimal.two_types.sequential_design import Design, Pace
from fluidmatch.optimal.two_types.stages import staged_regret
from fluidmatch.optimal.two_types.stencil import stencil_regret
from fluidmatch.support.compiled import Team
from fluidmatch.theory.known_types import payoff_gaps
from tests.helpers import FIG_1, SLOW, STORED, assert_attains, fewer, least_regret, markets, replay

BOTH_SLOW = fm.Market([[0.327, 0.987], [0.319, 0.789]], [1, 1], [1.37, 0.89])


def is_sequential(policy):
    return isinstance(policy, Graph) and policy.grading.score is not None


@given(markets(3, 2), st.integers(2, 60), st.integers(1, 9), st.integers(0, 99))
def test_stages_give_a_true_bound(market, lifetime, stages, seed):
    market = fm.Market(market.payoff, market.prior + 0.1, np.zeros(len(market.jobs)))
    prices = np.random.default_rng(seed).random(len(market.jobs)) * 0.6
    with Team() as team:
        grid = BeliefGrid(Boxes.covering(len(np.unique(market.payoff, axis=0)), lifetime, 600).tree)
        model = GridModel(Problem.of(market, lifetime), {0: grid}, team)
        bound, _ = staged_regret(model, payoff_gaps(market, prices), lifetime, stages, 1e-9)
    assert bound <= least_regret(market, lifetime, prices) + 1e-9


def test_more_stages_approach_the_exact_regret():
    prices = np.array([0.3, 0.0])
    with Team() as team:
        model = GridModel(
            Problem.of(FIG_1, 60), {0: BeliefGrid(Boxes.covering(2, 60, 2000).tree)}, team
        )
        few, many = (
            staged_regret(model, payoff_gaps(FIG_1, prices), 60, n, 1e-9)[0] for n in (1, 60)
        )
    assert few < many == pytest.approx(least_regret(FIG_1, 60, prices), rel=2e-3)


def random_test(seed):
    """Up to 7 periods, with an opening step or none, and a burst that may leave no time over."""
    rng, scores = np.random.default_rng(seed), 7
    shorts, opened = rng.integers(1, 3), rng.integers(2)
    counts, periods = np.array([1, shorts, 1, 1]), np.array([2, 1, 2 - shorts])
    limits = np.zeros((3, 2, 2), np.int64)
    limits[..., 1] = periods[:, None]
    lines, (strides, widths) = rng.normal(size=(3, 2, 2)), rng.integers(1, 3, (2, 3, 2))
    schedule = Schedule(scores, 3, counts, periods, limits, lines, strides, widths)
    opening, cycle, last = (rng.integers(0, 3, (n, scores)) for n in (opened, 4 + shorts, 1))
    cycle[0] %= 2
    graph = schedule.graph(opening, packed(cycle), last[0])
    return MixturePolicy(FIG_1, 7, np.zeros(2), [(0.8, graph)])


@fewer
@given(st.integers(0, 999), st.integers(1, 7))
def test_any_sequential_test_replays_to_its_routing(seed, lifetime):
    policy = random_test(seed)
    assert policy.routing(FIG_1, lifetime) == pytest.approx(replay(FIG_1, policy, lifetime))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "life", [fm.Lifetime.fixed(6, [0.3, 0.1]), fm.Lifetime([0.1, 0.2, 0.0, 0.3, 0.1, 0.3])]
)
def test_a_sequential_test_is_evaluated_in_any_life(seed, life):
    policy = random_test(seed)
    on_the_tree = fm.evaluate(FIG_1, lambda history: policy(history), life, "tree").routing
    assert fm.evaluate(FIG_1, policy, life).routing == pytest.approx(on_the_tree, abs=1e-12)
    periods = policy.by_age(FIG_1, life, 6).sum(axis=0)
    assert periods / life.mean == pytest.approx(on_the_tree, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("tops", lambda tops: tops + 1),
        ("tops", lambda tops: tops[::-1]),
        ("tops", lambda tops: 0 * tops + tops.max()),
        ("lines", lambda lines: lines * np.nan),
        ("strides", lambda strides: 0 * strides),
        ("strides", lambda strides: strides[1:]),
        ("targets", lambda targets: np.hstack([targets, targets])),
    ],
)
def test_a_damaged_score_is_refused(name, damage, tmp_path):
    arrays = dict(np.load(STORED / "policy-score-v5.npz"))
    key = next(key for key in arrays if key.startswith(name))
    np.savez(tmp_path / "bad.npz", **arrays | {key: damage(arrays[key])})
    with pytest.raises(fm.InputError, match="damaged"):
        fm.load_policy(tmp_path / "bad.npz", SLOW)


def test_a_designs_regret_going_back_is_its_tests_going_forward():
    gaps = payoff_gaps(SLOW, fm.solve_known_types(SLOW).prices)
    regret, test = Design(Problem.of(SLOW, 10**5), Pace(0, 1, 5.0), 1, 8).best(gaps, lambda: None)
    lost = 10**5 * SLOW.prior @ (test.routing(Problem.of(SLOW, 10**5)) * gaps).sum(axis=1)
    assert 0 < regret < math.log(10**5) ** 2
    assert lost == pytest.approx(regret, rel=1e-6)


def test_a_slow_market_closes_and_its_policy_is_saved(tmp_path):
    best = fm.solve(SLOW, 10**6, tolerance=0.03)
    fm.save_policy(best.policy, tmp_path / "p.npz")
    again = fm.evaluate(SLOW, fm.load_policy(tmp_path / "p.npz", SLOW), 10**6)
    assert best.converged
    assert again.lifetime_regret == pytest.approx(best.lifetime_regret, abs=1e-6)
    assert_attains(SLOW, again.routing, best.value)


def test_a_slow_job_that_both_types_should_do_closes_at_little_effort():
    best = fm.solve(BOTH_SLOW, 10**4, "grid", effort=0.01)
    assert best.converged
    assert_attains(BOTH_SLOW, fm.evaluate(BOTH_SLOW, best.policy, 10**4).routing, best.value)


def test_sequential_tests_start_from_the_last_lifetimes_prices(monkeypatch):
    known, earlier = fm.solve_known_types(BOTH_SLOW).prices, fm.solve(BOTH_SLOW, 40)
    tried, take = [], CapacityMaster.take

    def recorded(master, proposal, columns, bound):
        if columns and is_sequential(columns[0].policy):
            tried.append(proposal.prices)
        take(master, proposal, columns, bound)

    monkeypatch.setattr(CapacityMaster, "take", recorded)
    warm = run_engines([GRID], BOTH_SLOW, 4000, 0.01, Budget(0.01), earlier)
    assert earlier.prices != pytest.approx(known)
    assert 4000 * (tried[0] - known) == pytest.approx(40 * (earlier.prices - known))
    assert_attains(BOTH_SLOW, fm.evaluate(BOTH_SLOW, warm.policy, 4000).routing, warm.value)


def test_a_users_objective_gets_sequential_tests_too():
    best = fm.maximize(SLOW, 10**6, total(SLOW), tolerance=0.05, effort=0.1)
    payoff = fm.solve(SLOW, 10**6, tolerance=0.05, effort=0.1)
    assert any(map(is_sequential, best.policy.controllers))
    assert best.value <= payoff.upper_bound
    assert payoff.value <= best.upper_bound


@given(markets(2, 3), st.integers(1, 14), st.integers(0, 99))
def test_the_stencil_is_a_true_bound_and_a_close_one(market, lifetime, seed):
    market = fm.Market(market.payoff, market.prior + 0.1, market.capacity)
    problem = Problem.of(market, lifetime)
    assume(len(problem.rows) == 2)
    prices = np.random.default_rng(seed).random(len(market.jobs)) * 0.6
    bound = stencil_regret(problem, payoff_gaps(market, prices), 0.002, Meter(Budget(), np.inf))
    exact = least_regret(fm.Market(market.payoff, market.prior, 0 * prices), lifetime, prices)
    assert exact - 0.01 <= bound <= exact + 1e-9


ALIKE = fm.Market([[0.5374, 0.6869], [0.5534, 0.6824]], [1, 1], [5, 1.05])
"""Both jobs teach slowly. The second is ten times the slower, and costs neither type anything."""


def test_types_who_are_alike_at_every_job_learn_on_the_slowest_that_costs_nothing():
    low, high = fm.solve(ALIKE, 10**6, effort=0.02).lifetime_regret_between
    assert low > 0.7 * high


def test_a_regret_that_vanishes_prints_its_width_as_a_plain_percentage():
    assert "width 100%" in str(fm.solve(ALIKE, 10**7, effort=0.02))
