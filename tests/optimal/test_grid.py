"""The grid engine: its splits, its bound and its controllers."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fluidmatch as fm
from fluidmatch.optimal.grid.backward import backward
from fluidmatch.optimal.grid.beliefs import BeliefGrid
from fluidmatch.optimal.grid.boxes import Boxes
from fluidmatch.optimal.grid.cutting import Cutter
from fluidmatch.optimal.grid.epochs import first_grid
from fluidmatch.optimal.grid.forward import forward, look_ages
from fluidmatch.optimal.grid.model import GridModel
from fluidmatch.optimal.grid.policy import GridPolicy
from fluidmatch.optimal.policy.mixture import MixturePolicy
from fluidmatch.optimal.problem import Losses, Problem
from fluidmatch.support.compiled import Team
from tests.expected import REGRET_INTERVALS, cases
from tests.helpers import (
    CHAIN,
    FIG_1,
    PAIR,
    STORED,
    assert_attains,
    fewer,
    least_regret,
    markets,
    random_market,
    replay,
)

LIVES = st.integers(1, 5).flatmap(
    lambda n: st.sampled_from(
        [
            fm.Lifetime.fixed(n),
            fm.Lifetime.fixed(n, [0.3, 0.05]),
            fm.Lifetime.observed([1, 2, 2, n]),
        ]
    )
)


def ragged_grid(types, seed):
    """Cut at random, so that many small cells have corners on the sides of large ones."""
    rng, grid = np.random.default_rng(seed), first_grid(types, 100, types * 4.01 ** (types - 1))
    cutter = Cutter(*grid.tree[1:4], *grid.bounds())
    for _ in range(4):
        widths = (cutter.highs > cutter.lows) * rng.random(cutter.lows.shape)
        cells = np.flatnonzero(widths.max(axis=1) > 0.6)
        cutter.halve(cells, widths[cells].argmax(axis=1))
    return cutter.grid(grid.tree.roots)


def ragged_model(problem, team, firsts, seed):
    grids = {first: ragged_grid(len(problem.rows), seed + first) for first in firsts}
    return GridModel(problem, grids, team)


@given(
    st.lists(st.sampled_from([0.0, 1.0]) | st.floats(1e-12, 3), min_size=1, max_size=5),
    st.integers(0, 99),
)
def test_a_split_averages_back_to_the_belief(weights, seed):
    boxes = Boxes.covering(len(weights), 100, 2000).nested()
    for grid in (BeliefGrid(boxes.tree), ragged_grid(len(weights), seed)):
        corners, shares, _ = grid.split(np.array(weights))
        assert (shares >= 0).all()
        assert shares @ grid.weights[corners] == pytest.approx(weights, rel=1e-9, abs=1e-15)


@given(st.lists(st.floats(0.2, 1), min_size=2, max_size=4), st.integers(0, 99))
def test_a_controller_rounds_log_weights_without_bias(weights, seed):
    grid = ragged_grid(len(weights), seed)
    corners, chances = grid.rounded(np.array(weights))
    logs = np.log(grid.weights[corners[chances > 0]])
    assert chances[chances > 0] @ logs == pytest.approx(np.log(weights) - np.log(max(weights)))


def test_neighbouring_cells_share_their_nodes():
    grid = ragged_grid(4, 0)
    assert len(np.unique(grid.weights, axis=0)) == grid.nodes < grid.tree.corners.size / 2


@given(markets(3, 2), st.integers(2, 60), st.sets(st.integers(1, 20)), st.integers(0, 99))
def test_any_epochs_and_a_stationary_rest_give_a_true_bound(market, lifetime, borders, seed):
    market = fm.Market(market.payoff, market.prior + 0.1, np.zeros(len(market.jobs)))
    prices = np.random.default_rng(seed).random(len(market.jobs)) * 0.6
    firsts = [0, *sorted(age for age in borders if age < lifetime)[:3]]
    problem = Problem.of(market, lifetime)
    losses = Losses(problem, market.adjusted_payoff(prices))
    with Team() as team:
        model = ragged_model(problem, team, firsts, seed)
        early = min(firsts[-1] + seed % 3 * 20, lifetime)
        bound = backward(model, losses, early, 1e-9)
    assert bound.regret <= least_regret(market, lifetime, prices) + 1e-9


@pytest.mark.parametrize(
    "life",
    [
        fm.Lifetime.fixed(40),
        fm.Lifetime.fixed(40, [0.1, 0]),
        fm.Lifetime.poisson(20),
        fm.Lifetime.observed([3, 3, 3, 9, 40]),
        fm.Lifetime.geometric(2, [0.1, 0]),
    ],
)
def test_remembering_rival_actions_changes_no_regret(life):
    problem = Problem.of(CHAIN, life)
    losses, ages = Losses(problem, CHAIN.adjusted_payoff([0.3, 0.1, 0])), life.horizon(1e-8)
    with Team() as team:
        model = ragged_model(problem, team, [0], 0)
        (epoch,), found = model.epochs, backward(model, losses, ages, 1e-12)
        regrets = np.zeros(epoch.grid.nodes)
        for age in reversed(range(ages)):
            later = np.column_stack([epoch.splits.expected(regrets), regrets])
            regrets = (epoch.grid.weights @ losses.now(age) + life.stay(age) * later).min(axis=1)
    assert found.regret == pytest.approx(model.at_prior(regrets), rel=1e-7)


@fewer
@given(markets(3, 2), LIVES, st.sets(st.integers(1, 4)), st.integers(0, 99))
def test_a_controller_that_changes_grids_has_the_history_trees_flows(market, life, borders, seed):
    problem, prices = Problem.of(market, life), np.full(len(market.jobs), 0.3)
    losses = Losses(problem, market.adjusted_payoff(prices))
    with Team() as team:
        firsts = [0, *sorted(age for age in borders if age < life.longest)]
        model = ragged_model(problem, team, firsts, seed)
        induced = backward(model, losses, life.longest, 0, look_ages(model))
        run = forward(model, induced, losses, -1.0)
    policy = MixturePolicy(market, life, prices, [(1.0, GridPolicy(problem, run.controller))])
    on_the_tree = fm.evaluate(market, policy, life, "tree").routing
    arrives = market.mass > 0
    assert len(run.controller.epochs) == len(firsts)
    assert run.routing[arrives] == pytest.approx(on_the_tree[arrives], abs=1e-12)


def test_the_bounds_own_workers_lose_what_it_says():
    problem = Problem.of(CHAIN, 12)
    losses = Losses(problem, CHAIN.adjusted_payoff([0.0, 0.1, 0.0]))
    with Team() as team:
        model = ragged_model(problem, team, [0, 4], 0)
        induced = backward(model, losses, 12, 0, look_ages(model))
        run = forward(model, induced, losses, -1.0, relaxed=True)
        (early, _), (second,) = run.traffic, [look for look in run.looks if look.age == 4]
        grid = model.epochs[0].grid
    lost = (early.visits * (grid.weights @ losses.now(0)[:, :-1]) / grid.totals[:, None]).sum()
    assert lost + second.regret == pytest.approx(induced.regret, rel=1e-5)


def test_a_long_lived_policy_starts_as_its_evaluation_says():
    policy = fm.solve(FIG_1, 10**6).policy
    assert fm.evaluate(FIG_1, policy, 5).routing == pytest.approx(replay(FIG_1, policy, 5))


def test_a_long_lived_policy_earns_its_value_on_sampled_workers():
    best, rng, samples = fm.solve(PAIR, 300, "grid"), np.random.default_rng(0), 200_000
    ((weight, component),) = best.policy.components
    controller = component.controller
    epochs = {rules.first: rules for rules in controller.epochs}

    def move(weights):
        corners, rounding = grid.rounded(weights)
        rounding = rounding.cumsum(axis=1)
        picks = (rng.random((len(rounding), 1)) * rounding[:, -1:] > rounding).sum(axis=1)
        return corners[np.arange(len(rounding)), picks].astype(int)

    kind, lost, beliefs = np.arange(samples) % 2, np.zeros(samples), np.full((samples, 2), 0.5)
    for age in range(controller.settled + 1):
        if age in epochs:
            _, grid, rule, changes = epochs[age]
            node, rule = move(beliefs), rule.copy()
        for _, where, action in changes[changes[:, 0] == age]:
            rule[where] = action
        job = rule[node]
        periods = 300 - age if age == controller.settled else 1
        lost += periods * (PAIR.payoff.max(axis=1)[kind] - PAIR.payoff[kind, job])
        won = rng.random(samples) < PAIR.payoff[kind, job]
        chances = np.where(won[:, None], PAIR.payoff.T[job], 1 - PAIR.payoff.T[job])
        node = move(grid.weights[node] * chances)
        beliefs = grid.weights[node]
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


def test_where_each_outcome_leads_to_a_node_the_bracket_has_no_width():
    problem, prices = Problem.of(FIG_1, 6), np.array([0.3, 0.0])
    wins = FIG_1.payoff[:, 1]  # The other job teaches nothing.
    win, loss = np.log(wins[0] / wins[1]), np.log((1 - wins[0]) / (1 - wins[1]))
    depths = np.unique(np.abs(win * np.arange(7)[:, None] + loss * np.arange(7)).round(12))
    losses = Losses(problem, FIG_1.adjusted_payoff(prices))
    with Team() as team:
        grids = first_grid(2, 6, 8), BeliefGrid(Boxes.alike(2, depths).tree)
        rough, fitted = (GridModel(problem, {0: grid}, team) for grid in grids)
        loose, tight = (backward(m, losses, 6, 0, look_ages(m)) for m in (rough, fitted))
        routing = forward(fitted, tight, losses, -1.0).routing
    assert tight.regret == pytest.approx(least_regret(FIG_1, 6, prices), abs=1e-9)
    assert 6 * problem.earned(losses.now(0), routing) == pytest.approx(tight.regret, abs=1e-9)
    assert loose.regret < tight.regret - 1e-3


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("children", lambda children: 0 * children),  # A path that never ends
        ("children", lambda children: children + 10**6),
        ("corners", lambda corners: corners + 1),
        ("axes", lambda axes: axes + 1),
        ("roots", lambda roots: roots[:, 1:]),
        ("weights", lambda weights: weights * np.nan),
    ],
)
def test_a_damaged_tree_is_refused(name, damage, tmp_path):
    arrays = dict(np.load(STORED / "policy-controller-v4.npz"))
    key = next(key for key in arrays if key.startswith(f"1.{name}"))
    np.savez(tmp_path / "bad.npz", **arrays | {key: damage(arrays[key])})
    with pytest.raises(fm.InputError, match="damaged"):
        fm.load_policy(tmp_path / "bad.npz", CHAIN)


def test_workers_go_on_learning_where_that_takes_most_of_a_life():
    best = fm.solve(random_market(3, 3, 0), 10_000, "grid", effort=0.1)
    assert best.converged
