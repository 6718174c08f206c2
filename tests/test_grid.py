import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fluidmatch as fm
from fluidmatch.optimal.grid.backward import EarlyAges, backward
from fluidmatch.optimal.grid.beliefs import BeliefGrid
from fluidmatch.optimal.grid.forward import routing_of
from fluidmatch.optimal.grid.model import GridModel
from fluidmatch.optimal.grid.opening import exact_beliefs
from fluidmatch.optimal.problem import Losses, Problem
from fluidmatch.support.compiled import Team
from fluidmatch.theory.known_types import payoff_gaps
from tests.expected import REGRET_INTERVALS, cases
from tests.helpers import (
    CHAIN,
    FIG_1,
    PAIR,
    assert_attains,
    least_regret,
    markets,
    random_market,
    replay,
)


@given(st.lists(st.sampled_from([0.0, 1.0]) | st.floats(1e-12, 3), min_size=1, max_size=5))
def test_a_split_averages_back_to_the_belief(weights):
    grid = BeliefGrid.covering(len(weights), 100, 2000).nested()
    corners, shares = grid.split(np.array(weights))
    assert (shares >= 0).all()
    assert shares @ grid.weights(corners.astype(int)) == pytest.approx(weights, rel=1e-9, abs=1e-15)


@given(markets(4, 3), st.integers(1, 16))
def test_a_bracket_holds_the_exact_value(market, lifetime):
    bracket, exact = fm.solve(market, lifetime, "grid", 0.02, 0.005), fm.solve(market, lifetime)
    slack = 1e-12 * market.total_mass
    assert bracket.value <= exact.upper_bound + slack
    assert exact.value <= bracket.upper_bound + slack
    relaxed = fm.lagrangian_value(market, lifetime)
    assert fm.lagrangian_bound(market, lifetime, None, 0.05, 0.005) >= relaxed - 100 * slack


@given(markets(3, 2), st.integers(2, 60), st.integers(0, 3), st.integers(0, 20), st.integers(0, 99))
def test_the_stationary_rule_gives_a_true_bound(market, lifetime, young, more_on_edges, seed):
    market = fm.Market(market.payoff, market.prior + 0.1, np.zeros(len(market.jobs)))
    prices = np.random.default_rng(seed).random(len(market.jobs)) * 0.6
    early = EarlyAges(min(young, lifetime), min(young + more_on_edges, lifetime))
    with Team() as team:
        grid = BeliefGrid.covering(len(np.unique(market.payoff, axis=0)), lifetime, 3000).nested()
        problem = Problem.of(market, lifetime)
        losses = Losses(problem, market.adjusted_payoff(prices))
        bound = backward(GridModel(problem, grid, team), losses, early, 1e-9)
    assert bound.regret <= least_regret(market, lifetime, prices) + 1e-9


@given(markets(3, 2), st.integers(1, 4))
def test_a_brackets_policy_replays_to_its_value(market, lifetime):
    best = fm.solve(market, lifetime, "grid", 0.05, 0.005)
    assert_attains(market, replay(market, best.policy, lifetime), best.value)


def test_a_long_lived_policy_starts_as_its_evaluation_says():
    policy = fm.solve(FIG_1, 10**6).policy
    assert fm.evaluate(FIG_1, policy, 5).routing == pytest.approx(replay(FIG_1, policy, 5))


def test_a_long_lived_policy_earns_its_value_on_sampled_workers():
    best, rng, samples = fm.solve(PAIR, 300, "grid"), np.random.default_rng(0), 200_000
    ((weight, component),) = best.policy.components
    controller = component.controller
    grid, rule = controller.grid, controller.rule.copy()

    def move(weights):
        corners, rounding = grid.rounded(weights)
        rounding = rounding.cumsum(axis=1)
        picks = (rng.random((len(rounding), 1)) * rounding[:, -1:] > rounding).sum(axis=1)
        return corners[np.arange(len(rounding)), picks].astype(int)

    kind, lost = np.arange(samples) % 2, np.zeros(samples)
    node = move(np.full((samples, 2), 0.5))
    for age in range(controller.settled + 1):
        for _, where, action in controller.changes[controller.changes[:, 0] == age]:
            rule[where] = action
        job = rule[node]
        periods = 300 - age if age == controller.settled else 1
        lost += periods * (PAIR.payoff.max(axis=1)[kind] - PAIR.payoff[kind, job])
        won = rng.random(samples) < PAIR.payoff[kind, job]
        chances = np.where(won[:, None], PAIR.payoff.T[job], 1 - PAIR.payoff.T[job])
        node = move(grid.weights(node) * chances)
    assert weight == pytest.approx(1)
    assert abs(lost.mean() - best.lifetime_regret) < 4 * lost.std() / math.sqrt(samples)


@pytest.mark.parametrize(("name", "lifetime", "interval"), cases(REGRET_INTERVALS))
def test_brackets_overlap_independent_ones(name, lifetime, interval):
    market = fm.load_market(name)
    tolerance = 1e-3 if len(market.workers) == 2 else 0.02
    best = fm.solve(market, lifetime, "grid", tolerance)
    low, high = best.lifetime_regret_between
    assert (high - low) / high <= tolerance
    assert low <= interval[1]
    assert high >= interval[0]


def test_the_optimums_slope_is_the_constant():
    curve = fm.regret_curve(PAIR, [1e5, 1e6], tolerance=2e-4)
    assert curve.slope_between == pytest.approx([curve.constant] * 2, rel=0.03)


def test_a_billion_periods_keep_the_capacities_to_a_fraction_of_a_job():
    best = fm.solve(FIG_1, 10**9, tolerance=1e-3)
    again = fm.evaluate(FIG_1, best.policy, 10**9)
    assert best.width <= 1e-3
    assert again.lifetime_regret == pytest.approx(best.lifetime_regret, abs=1e-4)
    assert 1e9 * (FIG_1.mass @ again.routing[:, 0] - 0.6) < 1e-4


def test_few_types_and_many_jobs_go_to_the_grid():
    rng = np.random.default_rng(0)
    market = fm.Market(rng.random((3, 28)), [1, 1, 1], rng.uniform(0.05, 0.15, 28))
    best = fm.solve(market, 30, tolerance=0.05)
    assert (best.method, best.converged) == ("grid", True)
    assert_attains(market, fm.evaluate(market, best.policy, 30).routing, best.value)


def test_a_width_out_of_reach_is_reported():
    best = fm.solve(CHAIN, 300, tolerance=1e-6, effort=0.002)
    assert not best.converged
    assert "stopped short" in str(best)
    assert best.value < best.upper_bound < fm.solve_known_types(CHAIN).value


def test_too_many_types_are_refused_with_what_fits():
    market = fm.Market(np.random.default_rng(0).random((30, 2)), np.ones(30), [5, 5])
    with pytest.raises(fm.TooLargeError, match=r"30 worker types.*at most \d+ fit"):
        fm.solve(market, 1000, "grid")


def test_with_an_exact_node_for_every_count_the_bracket_has_no_width():
    problem, gaps = Problem.of(CHAIN, 6), payoff_gaps(CHAIN, np.array([0.3, 0.1, 0.0]))
    with Team() as team:
        rough = GridModel(problem, BeliefGrid.covering(3, 6, 30).nested(), team)
        every = exact_beliefs(rough, gaps, np.zeros(rough.grid.nodes), 1e9, 1e5)
        models = rough, GridModel(problem, rough.grid.with_exact(every), team)
        loose, tight = (
            backward(model, Losses(problem, -gaps), EarlyAges(6, 6), 0) for model in models
        )
        routing = routing_of(models[1], tight.controller, problem)
    assert tight.regret == pytest.approx(least_regret(CHAIN, 6, np.array([0.3, 0.1, 0])), abs=1e-9)
    assert 6 * problem.earned(gaps, routing) == pytest.approx(tight.regret, abs=1e-9)
    assert loose.regret < tight.regret - 1e-3


def test_a_policy_with_exact_nodes_and_small_boxes_is_stored_whole(tmp_path):
    stored = fm.load_policy(Path(__file__).parent / "stored" / "mixture-policy-v1-exact.npz", CHAIN)
    fm.save_policy(stored, tmp_path / "again.npz")
    policy = fm.load_policy(tmp_path / "again.npz", CHAIN)
    grid = policy.components[-1][1].controller.grid
    assert len(grid.exact) > 100
    assert len(grid.levels) == 9
    assert fm.evaluate(CHAIN, policy, 300).value == pytest.approx(2.201150256900, abs=1e-10)
    assert fm.evaluate(CHAIN, policy, 4).routing == pytest.approx(replay(CHAIN, policy, 4))


def test_workers_go_on_learning_where_that_takes_most_of_a_life():
    best = fm.solve(random_market(3, 3, 0), 10_000, "grid", effort=0.1)
    assert best.converged
