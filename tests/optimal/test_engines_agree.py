"""Each engine serves every market, any rewards and one archive."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fluidmatch as fm
from fluidmatch.optimal.budget import Budget, Meter
from fluidmatch.optimal.engines import ENGINES, LATTICE, fits
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.compiled import Team
from fluidmatch.support.counts import as_rows, by_outcome, chances_above, count_position
from tests.helpers import (
    CHAIN,
    FIG_1,
    PAIR,
    assert_attains,
    blind_value,
    fewer,
    markets,
    replay,
    replay_wide,
    stars,
    wide_problem,
)

Lifetime = fm.Lifetime


@pytest.mark.parametrize(("method", "lifetime"), [("lattice", 12), ("grid", 300), ("points", 20)])
def test_doubling_the_values_doubles_the_bracket_and_keeps_the_routing(method, lifetime):
    plain, doubled = (
        fm.solve(market, lifetime, method, effort=0.003)
        for market in (CHAIN, CHAIN.replaced(values=[0, 2]))
    )
    assert (doubled.method, type(doubled.policy)) == (plain.method, type(plain.policy))
    assert (doubled.value / 2, doubled.upper_bound / 2) == pytest.approx(
        (plain.value, plain.upper_bound), abs=1e-12
    )
    assert doubled.routing == pytest.approx(plain.routing, abs=1e-9)


@pytest.mark.parametrize("values", [[0, 2], [1, 5], [-1, 3], [1, 0]])
def test_two_outcomes_of_any_values_have_the_papers_reach_and_a_table(tmp_path, values):
    market = CHAIN.replaced(values=values)
    assert [fits(LATTICE, Problem.of(market, n)) for n in (105, 106)] == [True, False]
    best = fm.solve(market, 4)
    assert best.value == pytest.approx(fm.solve(market, 4, "tree").value, abs=1e-8)
    fm.save_policy(best.policy, tmp_path / "p.csv")
    again = fm.load_policy(tmp_path / "p.csv", market)
    assert replay_wide(market, again, Lifetime.fixed(4)) == pytest.approx(best.routing)


def best_reward(market, life, rewards):
    """Problem (14) by recursion over histories, with idling allowed at any age."""
    staying = life.staying(len(market.values))

    def from_here(age, masses):
        if age == life.longest:
            return 0.0
        there = masses * life.stay(age)
        later = [
            sum(from_here(age + 1, there * moves) for moves in (chances * staying).T)
            for chances in market.chances.transpose(1, 0, 2)
        ]
        return max(masses @ rewards + [*later, from_here(age + 1, there)])

    return from_here(0, market.prior) / life.mean


@fewer
@given(st.integers(0, 10**6), st.sampled_from(list(ENGINES)))
def test_an_engines_first_response_serves_rewards_that_no_prices_give(seed, name):
    market, life = wide_problem(seed)
    market = market.replaced(capacity=np.ones(len(market.jobs)))
    rewards = np.random.default_rng(seed).normal(size=(len(market.workers), len(market.actions)))
    rewards[:, -1] = 0
    problem = Problem.of(market, life)
    with Team() as team:
        engine = ENGINES[name].variant(problem)(
            problem, Meter(Budget(0.003), ENGINES[name].WORK), team
        )
        columns, bound = engine.best_response(rewards).columns, engine.bound(rewards).bound
    earned = max(market.prior @ (column.routing * rewards).sum(axis=1) for column in columns)
    best = best_reward(market, life, rewards)
    slack = 1e-9 if engine.exact else 0.25  # A first mesh is coarse, and a first graph soft.
    assert best - slack <= earned <= best + 1e-9
    assert best - 1e-9 <= bound <= best + slack


def with_three_grades(market):
    win = market.payoff
    chances = np.stack([(1 - win) ** 2, 2 * win * (1 - win), win**2], axis=2)
    return market.replaced(chances=chances, values=[0, 0.5, 1])


@pytest.mark.parametrize(
    ("market", "life"),
    [
        (with_three_grades(PAIR), 25),
        (PAIR, Lifetime.poisson(25)),
        (FIG_1, Lifetime.poisson(3, [0.1, 0])),
        (PAIR, Lifetime.observed([3, 20, 20, 45])),
        (PAIR, Lifetime.fixed(50, [0.02, 0])),
        (FIG_1, Lifetime.geometric(2, [0.1, 0])),
    ],
)
def test_the_grid_closes_on_the_exact_value_of_a_wider_model(market, life):
    bracket, exact = fm.solve(market, life, "grid", effort=0.02), fm.solve(market, life, "lattice")
    assert bracket.value - 1e-10 <= exact.value <= bracket.upper_bound + 1e-10
    assert bracket.converged


@pytest.mark.parametrize("mean", [100, 300])
def test_the_grid_closes_where_a_poisson_life_is_far_from_fixed(mean):
    assert fm.solve(FIG_1, Lifetime.poisson(mean), "grid", effort=0.01).width <= 0.01


def test_quits_after_every_outcome_only_shorten_a_geometric_life():
    """With unlimited jobs no one idles. `PAIR` has a job that teaches nothing, yet ends lives."""
    market = PAIR.replaced(capacity=[np.inf, np.inf])
    mean, quit = 10_000, 0.002
    shorter = 1 / (1 - (1 - 1 / mean) * (1 - quit))
    quitting = fm.solve(market, Lifetime.geometric(mean, [quit, quit]), "grid", effort=0.01)
    plain = fm.solve(market, Lifetime.geometric(shorter), "grid", effort=0.01)
    assert quitting.converged
    assert quitting.value * mean <= plain.upper_bound * shorter
    assert plain.value * shorter <= quitting.upper_bound * mean


@pytest.mark.parametrize("method", ENGINES)
def test_each_engines_policy_is_saved_evaluated_and_simulated(tmp_path, method):
    market, life = stars([2, 2]), Lifetime([0.25, 0, 0.25, 0.5], [0.3, 0.05, 0])
    best = fm.solve(market, life, method, effort=0.003)
    fm.save_policy(best.policy, tmp_path / "p.npz")
    policy = fm.load_policy(tmp_path / "p.npz", market)
    assert fm.evaluate(market, policy, life).routing == pytest.approx(best.routing, abs=1e-9)
    run = fm.simulate(market, policy, life, scale=40, periods=60)
    assert run.routing == pytest.approx(best.routing, abs=0.08)


def test_a_row_of_counts_has_each_jobs_wins_first():
    assert by_outcome(np.array([5, 2, 0, 1]), 2).tolist() == [[2, 5], [1, 0]]
    table = np.arange(24).reshape(2, 4, 3)
    rows = as_rows(table)
    assert (by_outcome(rows, 3) == table).all()
    for job, outcome in itertools.product(range(4), range(3)):
        assert rows[1, count_position(job, outcome, 3)] == table[1, job, outcome]
    assert chances_above(np.array([0.5, 0.25, 0.25])).tolist() == [0.5, 0.25]


@pytest.mark.parametrize(("method", "types"), [("grid", 4), ("points", 14)])
@given(data=st.data(), lifetime=st.integers(1, 15))
def test_a_bracket_holds_the_exact_value(method, types, data, lifetime):
    market = data.draw(markets(types, 3))
    bracket = fm.solve(market, lifetime, method, 0.02, 0.005)
    exact, slack = fm.solve(market, lifetime, "lattice"), 1e-12 * market.total_mass
    assert blind_value(market) - 1000 * slack <= bracket.value <= exact.upper_bound + slack
    assert exact.value <= bracket.upper_bound + slack
    if method == "grid":
        relaxed = fm.lagrangian_value(market, lifetime)
        assert fm.lagrangian_bound(market, lifetime, None, 0.05, 0.005) >= relaxed - 100 * slack


@pytest.mark.parametrize(("method", "types"), [("grid", 3), ("points", 7)])
@fewer
@given(data=st.data(), lifetime=st.integers(1, 4))
def test_a_brackets_saved_policy_replays_to_its_value(
    tmp_path_factory, method, types, data, lifetime
):
    market, path = data.draw(markets(types, 3)), tmp_path_factory.mktemp("p") / "policy.npz"
    best = fm.solve(market, lifetime, method, 0.05, 0.005)
    fm.save_policy(best.policy, path)
    policy = fm.load_policy(path, market)
    assert_attains(market, replay(market, policy, lifetime), best.value)
    assert fm.evaluate(market, policy, lifetime, "tree").routing == pytest.approx(best.routing)
