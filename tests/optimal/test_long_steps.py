"""Policy graphs whose steps last many periods, and policies that are carried into a new search."""

from dataclasses import replace

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import fluidmatch as fm
from fluidmatch.assessment.runs import _GraphWalk
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.engines import POINTS
from fluidmatch.optimal.graphs.building import Edges, for_life, joined, reachable
from fluidmatch.optimal.graphs.steps import Grading
from fluidmatch.optimal.points.pace import grading_for, kinds_of_steps
from fluidmatch.optimal.policy.graph import table_graph
from fluidmatch.optimal.policy.mixture import MixturePolicy
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.solve import carried_forward, run_engines, solve_with
from tests.helpers import CHAIN, PAIR, assert_attains, fewer
from tests.samples import TIED

LIVES = [6, fm.Lifetime.fixed(5, [0.3, 0.0, 0.1]), fm.Lifetime([0.1, 0.2, 0.0, 0.3, 0.1, 0.3]), 2]


def graded(seed):
    chances = np.random.default_rng(seed).dirichlet(np.ones(3), (2, 2))
    return fm.Market.graded(chances, [0, 1, 2], [1, 2], [3, 3])


def random_policy(market, lifetime, seed):
    """Two graphs of three steps, whose lengths, choices and links are all drawn at random."""
    rng = np.random.default_rng(seed)
    cuts = np.sort(rng.integers(1, 5, (3, 2, 3)))
    grading = Grading(np.array([1, 2, 3]), cuts, rng.integers(1, 3, 2))

    def edges_from(step, nodes):
        rows = np.arange(len(nodes)).repeat(2)
        actions = np.concatenate([rng.permutation(3)[:2] for _ in nodes])
        links = rng.integers(3, size=(len(rows), 4))
        links = np.where((step == 2) | (rng.random(links.shape) < 0.2), for_life(links), links)
        return Edges(rows, actions, np.tile([0.3, 0.7], len(nodes)), links, rng.integers(3))

    graph = joined([(w, reachable(edges_from, grading)) for w in (0.25, 0.75)], grading)
    return MixturePolicy(market, lifetime, np.zeros(2), [(1.0, graph)])


@fewer
@given(st.integers(0, 999), st.sampled_from(LIVES))
def test_long_steps_have_the_flows_of_the_history_tree(seed, life):
    market = graded(seed)
    policy = random_policy(market, life, seed)
    on_the_tree = fm.evaluate(market, lambda history: policy(history), life, "tree").routing
    assert policy.routing(market, life) == pytest.approx(on_the_tree, abs=1e-12)
    periods = policy.by_age(market, life, 6).sum(axis=0)
    assert periods / getattr(life, "mean", life) == pytest.approx(on_the_tree, abs=1e-12)


def test_an_answer_does_not_depend_on_the_histories_asked_before():
    market = graded(0)
    policy, history = random_policy(market, 9, 0), []
    for age in range(8):
        choice = policy(history)
        assert random_policy(market, 9, 0)(history) == pytest.approx(choice)
        action = choice.argmax()
        history.append((market.actions[action], age % 3 * (action < 2)))


def test_sampled_workers_walk_long_steps_as_the_flows_say():
    market, runs, rng = graded(1), 40_000, np.random.default_rng(0)
    policy = random_policy(market, 8, 1)
    walk, shown = _GraphWalk(policy, runs, rng), Problem.of(market, 8).shown[0]
    for expected in policy.by_age(market, 8, 8)[:, 0]:
        actions = walk.actions()
        assert np.bincount(actions, minlength=3) / runs == pytest.approx(expected, abs=0.01)
        walk.observe(actions, (rng.random((runs, 1)) > shown[actions].cumsum(axis=1)).sum(axis=1))


def test_a_rare_grade_keeps_its_digits_in_either_tail():
    market = fm.Market([[0.5]], [1], [1])
    grading = Grading(np.array([1, 1000]), np.array([[[1, 1]], [[300, 701]]]), np.ones(1, int))
    tail = scipy.stats.binom.cdf(299, 1000, 0.5)
    moves = grading.moves(Problem.of(market, 5000))[0, 1, 0]
    assert moves == pytest.approx([tail, 1, tail], rel=1e-9, abs=0)


@pytest.mark.parametrize("lifetime", [201, 10**4, 10**10])
@pytest.mark.parametrize("count", [150, 600])
def test_steps_cover_most_of_a_life_and_no_more(lifetime, count):
    grading = grading_for(Problem.of(TIED, lifetime))
    lengths = grading.lengths[kinds_of_steps(grading, count, lifetime)]
    assert lifetime / 4 < lengths.sum() <= lifetime


def test_graphs_come_close_to_the_optimum_in_a_billion_periods():
    low, high = fm.solve(PAIR, 10**9, "grid", 0.001).lifetime_regret_between
    assert low <= fm.solve(PAIR, 10**9, "points", effort=0.01).lifetime_regret <= 1.01 * high


@pytest.fixture(scope="module")
def tied():
    return run_engines([POINTS], TIED, 10**4, 0.01, Budget(0.015, proofs=False))


def test_slow_learning_among_three_types_gets_a_good_policy(tied, tmp_path):
    # A graph that stops learning after 600 periods loses 15 or more here.
    assert tied.lifetime_regret < 6
    fm.save_policy(tied.policy, tmp_path / "p.npz")
    again = fm.evaluate(TIED, fm.load_policy(tmp_path / "p.npz", TIED), 10**4)
    assert_attains(TIED, again.routing, tied.value)


def test_workers_who_follow_the_policy_get_the_jobs_that_it_claims():
    lifetime, workers, rng = 250, 60, np.random.default_rng(0)
    best = run_engines([POINTS], TIED, lifetime, 0.01, Budget(0.002, proofs=False))
    assert best.policy.graph.kinds.any()
    periods = np.zeros((workers, 4))
    for own in periods:
        history = []
        for _ in range(lifetime):
            action = rng.choice(4, p=best.policy(history))
            won = action < 3 and rng.random() < TIED.payoff[3, action]
            history.append((TIED.actions[action], int(won)))
            own[action] += 1 / lifetime
    error = periods.std(axis=0) / workers**0.5
    assert (np.abs(periods.mean(axis=0) - best.routing[3]) <= 4 * error + 0.02).all()


def test_the_engines_share_a_market_with_groups():
    market = fm.Market(
        np.vstack([TIED.payoff, CHAIN.payoff]),
        np.ones(7),
        [2, 2, 2.5],
        groups=["a"] * 4 + ["b"] * 3,
    )
    best = fm.solve(market, 1000, effort=0.004)
    assert 0 < best.lifetime_regret_between[0] < best.lifetime_regret
    assert_attains(market, fm.evaluate(market, best.policy, 1000).routing, best.value)


@pytest.mark.parametrize("method", ["lattice", "grid", "points"])
def test_a_search_that_failed_falls_back_on_a_shorter_lifes_policy(method, tmp_path):
    market = CHAIN.replaced(capacity=[4, 4, 4])  # So that the old policy stays feasible
    shorter = fm.solve(market, 30, method, effort=0.002)
    failed = fm.solve(market, 300, "grid", time_limit=1e-9)
    best = carried_forward(failed, shorter)
    assert best.value >= fm.evaluate(market, _kept_on(shorter), 300).value - 1e-12 > failed.value
    assert best.upper_bound == failed.upper_bound
    fm.save_policy(best.policy, tmp_path / "p.npz")
    again = fm.evaluate(market, fm.load_policy(tmp_path / "p.npz", market), 300)
    assert_attains(market, again.routing, best.value)


def _kept_on(solution):
    if solution.method != "lattice":
        return solution.policy
    return MixturePolicy(
        solution.market, 30, solution.prices, [(1.0, table_graph(solution.policy))]
    )


def test_no_point_of_a_curve_falls_far_behind_the_one_before(monkeypatch):
    def failing_late(engines, market, lifetime, tolerance, budget, previous):
        budget = replace(budget, deadline=0.0) if lifetime > 1000 else budget
        return solve_with(engines, market, lifetime, tolerance, budget, previous)

    monkeypatch.setattr("fluidmatch.studies.curve.solve_with", failing_late)
    first, second = fm.regret_curve(TIED, [1000, 1100], effort=0.004).solved
    assert second.lifetime_regret < 3 * first.lifetime_regret
    assert_attains(TIED, fm.evaluate(TIED, second.policy, 1100).routing, second.value)
