"""The points engine: its policy graphs and its proofs."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fluidmatch as fm
from fluidmatch.optimal.budget import Budget, Meter
from fluidmatch.optimal.engines import ENGINES
from fluidmatch.optimal.master.base import Proposal
from fluidmatch.optimal.points import table_kernels, tables
from fluidmatch.optimal.points.frontier import Frontier
from fluidmatch.optimal.points.model import PointsModel
from fluidmatch.optimal.points.periods import periods_of
from fluidmatch.optimal.points.relaxation import GroupRelaxation
from fluidmatch.optimal.problem import Losses, Problem
from fluidmatch.optimal.solve import best_response
from fluidmatch.support.compiled import Team
from tests.helpers import assert_attains, blind_value, markets, random_market

LARGE = random_market(12, 10)


@pytest.fixture(scope="module")
def large():
    return fm.solve(LARGE, 30, effort=0.03)


@pytest.mark.parametrize(("types", "jobs", "lifetime"), [(8, 3, 20), (40, 2, 24), (200, 2, 9)])
def test_a_bracket_closes_on_the_exact_value(types, jobs, lifetime):
    market = random_market(types, jobs)
    bracket, exact = fm.solve(market, lifetime, "points"), fm.solve(market, lifetime, "lattice")
    assert bracket.width <= 0.01
    assert bracket.value <= exact.value <= bracket.upper_bound


def test_two_arms_with_uniform_priors_earn_the_published_value():
    # Jacko (2019), "BinaryBandit": the Bayes-expected successes in 60 periods.
    published, (points, weights) = 38.562343246635564, np.polynomial.legendre.leggauss(14)
    payoff = list(itertools.product((points + 1) / 2, repeat=2))
    market = fm.Market(payoff, np.outer(weights, weights).ravel() / 4, [2, 2])
    best = fm.solve(market, 60, "points", 0.1, 0.1)
    assert 60 * best.value <= published <= 60 * best.upper_bound
    assert 60 * (best.upper_bound - best.value) < 0.15


@given(markets(9, 3), st.integers(1, 12), st.sampled_from([1e3, 1e6, 3e7]), st.integers(0, 99))
def test_every_stage_of_a_proof_is_under_the_least_regret(market, lifetime, work, seed):
    prices = np.random.default_rng(seed).random(len(market.jobs)) * 0.8
    free = fm.Market(market.payoff, market.prior, np.zeros(len(market.jobs)))
    utility = free.mass @ free.adjusted_payoff(prices).max(axis=1)
    least = lifetime * (utility - fm.lagrangian_value(free, lifetime, prices))
    with Team() as team:
        model = PointsModel(Problem.of(free, lifetime), 0.1, team, Meter(Budget(), np.inf))
        losses = Losses(model.problem, free.adjusted_payoff(prices))
        periods = periods_of(model.problem, losses, lifetime)
        frontier = Frontier(
            model, periods, GroupRelaxation(model, periods, work, model.prior[None])
        )
        for _ in range(15):
            assert frontier.regret <= least + 1e-11
            frontier.grow(np.inf)


@given(st.integers(2, 10), st.integers(0, 99))
def test_interpolation_gives_back_a_linear_function_from_below(types, seed):
    rng, grid, scratch = (
        np.random.default_rng(seed),
        tables.grid_of(types, 3e4),
        tables.new_scratch(types),
    )
    slopes, table = rng.random((1, types)).astype("f4"), np.empty(grid.offsets[-1], "f4")
    idle_only = table_kernels.Stage(
        np.zeros((2, 0, types), "f4"), np.zeros((0, types), "f4"), slopes[0], grid, table
    )
    table_kernels.fill(0, len(table), grid, idle_only, scratch, table)
    weights = (rng.random((types, 200)) ** 8 * (rng.random((types, 200)) < 0.8)).astype("f4")
    scratch.weights[:, :200], totals = weights, np.zeros(200, "f4")
    table_kernels.add_regrets(grid, table, np.ones(types, "f4"), scratch, 200, totals)
    exact = slopes[0].astype(float) @ weights
    assert (totals <= exact * (1 + (tables.ROUNDINGS + types) * 2.0**-24)).all()
    assert totals == pytest.approx(exact, rel=1e-4, abs=1e-20)


@pytest.mark.parametrize("size", range(1, table_kernels.MAX_GROUP + 1))
def test_the_sorting_network_sorts_all_zeros_and_ones(size):
    rows = (np.arange(2**size) >> np.arange(size)[:, None]) & 1
    for first, second in tables.sorting_network(size):
        rows[first], rows[second] = rows[first] | rows[second], rows[first] & rows[second]
    assert (np.diff(rows, axis=0) <= 0).all()


@given(markets(5, 3), st.integers(1, 4), st.integers(0, 99))
def test_all_engines_agree_on_the_best_policy_for_any_rewards(market, lifetime, seed):
    rewards = np.random.default_rng(seed).normal(size=(len(market.workers), len(market.actions)))
    rewards[:, -1] = 0.0
    problem, proposal = Problem.of(market, lifetime), Proposal(rewards)
    best = best_response(ENGINES["tree"], problem, proposal, 0.0, Budget()).upper
    for engine in ENGINES.values():
        found = best_response(engine, problem, proposal, 0.05, Budget(0.002))
        ((_, column),) = found.mixture
        earned = market.prior @ (column.routing * rewards).sum(axis=1)
        assert earned - 1e-12 <= best <= found.upper + 1e-12
        assert not engine.exact or earned == pytest.approx(found.upper, abs=1e-9)


def test_a_large_market_gets_a_narrow_bracket_and_an_honest_heading(large):
    shortfall = 1 - large.value / large.upper_bound
    heading = str(large).splitlines()[0]
    claimed = float(heading.split("a width of ")[1].split("%")[0]) / 100
    assert (large.method, large.converged) == ("points", False)
    assert large.width <= claimed <= 1.1 * large.width
    assert shortfall < 0.036
    assert "ear-optimal" not in heading
    assert_attains(LARGE, fm.evaluate(LARGE, large.policy, 30).routing, large.value)


def test_the_policy_answers_any_history(large):
    rng, policy = np.random.default_rng(0), pickle.loads(pickle.dumps(large.policy))
    for length in (0, 1, 5, 29, 45):
        history = [(LARGE.jobs[j], rng.integers(2)) for j in rng.integers(10, size=length)]
        choice = policy([*history, ("idle", 0)][:length])
        assert choice.min() >= 0
        assert choice.sum() == pytest.approx(1)


def test_after_a_foreign_history_the_policy_still_uses_the_evidence():
    market = fm.Market(0.05 + 0.9 * np.eye(6), np.ones(6), np.full(6, np.inf))
    policy = fm.solve(market, 20, "points", effort=0.01).policy
    for job in range(6):
        assert policy([("idle", 0), *[(market.jobs[job], 1)] * 5]).argmax() == job


def test_the_policy_is_exact_for_other_workers_and_lifetimes(large):
    other = fm.Market(random_market(3, 10, seed=5).payoff, [1, 2, 0], LARGE.capacity)
    on_tree = fm.evaluate(other, large.policy, 3, "tree").routing
    assert fm.evaluate(other, large.policy, 3).routing == pytest.approx(on_tree)


@pytest.mark.parametrize(("lifetime", "share"), [(1000, 0.985), (10**9, 0.995)])
def test_in_a_long_life_the_policy_learns_and_settles(lifetime, share):
    market = random_market(6, 6)
    best = fm.solve(market, lifetime, effort=0.04)
    assert best.value > share * fm.solve_known_types(market).value
    assert_attains(market, fm.evaluate(market, best.policy, lifetime).routing, best.value)


def test_the_largest_market_is_served():
    market = random_market(200, 200)
    best = fm.solve(market, 6, effort=0.03)
    assert blind_value(market) * 1.005 < best.value < best.upper_bound
    assert_attains(market, fm.evaluate(market, best.policy, 6).routing, best.value)


def test_small_payoffs_and_closed_jobs_do_not_hurt():
    plain = random_market(6, 3)
    market = fm.Market(
        np.column_stack([0.03 * plain.payoff, np.eye(6)[0]]), plain.mass, [*plain.capacity, 0]
    )
    best, exact = fm.solve(market, 12, "points", 1e-4, 0.01), fm.solve(market, 12, "lattice")
    assert exact.value * 0.999 < best.value <= exact.value <= best.upper_bound < exact.value * 1.005


def test_the_answer_is_the_same_on_any_number_of_threads(large, monkeypatch):
    monkeypatch.setenv("FLUIDMATCH_THREADS", "3")
    again = fm.solve(LARGE, 30, effort=0.03)
    assert (again.value, again.upper_bound) == (large.value, large.upper_bound)


@pytest.mark.parametrize(
    "name", ["start", "ages", "first_edge", "actions", "probabilities", "targets"]
)
def test_a_damaged_policy_is_refused(large, tmp_path, name):
    name += "0"
    fm.save_policy(large.policy, tmp_path / "good.npz")
    arrays = dict(np.load(tmp_path / "good.npz"))
    for damaged in (arrays[name][:-1], arrays[name] + 12, arrays[name][::-1]):
        np.savez(tmp_path / "bad.npz", **arrays | {name: damaged})
        with pytest.raises(fm.InputError, match="damaged"):
            fm.load_policy(tmp_path / "bad.npz", LARGE)


def test_the_planned_policy_nears_the_fluid_value_in_a_large_market(large, monkeypatch):
    monkeypatch.setattr("fluidmatch.optimal.action_values.POINTS_EFFORT", 0.02)
    run = fm.simulate(LARGE, "planned", 30, scale=50, buffer=1000)
    assert run.ratio > large.value / fm.solve_known_types(LARGE).value - 0.005


def test_a_saved_matcher_of_a_large_market_keeps_its_decisions(tmp_path):
    def drive(matcher):
        made = []
        for step in range(60):
            made.append(matcher.assign(step % 4))
            if made[-1].job:
                matcher.record(made[-1], step % 3 > 0)
        return made

    matcher = fm.Matcher(LARGE, 30)
    for job in LARGE.jobs:
        matcher.add_jobs(job, 60)
    drive(matcher)
    matcher.save(tmp_path / "state.json")
    restored = drive(fm.Matcher.load(tmp_path / "state.json"))
    assert restored == drive(matcher)
    assert len({made.job for made in restored}) > 1
