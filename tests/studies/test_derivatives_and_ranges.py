"""Derivatives against finite differences, and ranges against separate solves."""

import itertools
import json
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import fluidmatch as fm
from fluidmatch.cli import app
from fluidmatch.optimal import derivatives
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.engines import LATTICE
from fluidmatch.optimal.solve import run_engines
from fluidmatch.studies import study as studying
from tests.helpers import CHAIN, FIG_1, LABELLED, LIMITED, PAID, random_market, stars

STEP = 1e-4
KINK = FIG_1.replaced(capacity=[0.4, 0.6])


def difference(market, life, field, direction, step=STEP):
    """Central, with the one-sided ones. They differ where the policy changes within a step."""
    low, here, high = (
        fm.solve(market.replaced(**{field: getattr(market, field) + k * direction}), life).value
        for k in (-step, 0, step)
    )
    return (high - low) / (2 * step), abs(high - 2 * here + low) / step


def assert_matches_differences(market, life, method="auto", seed=0):
    slopes = fm.sensitivity(fm.solve(market, life, method))
    rng = np.random.default_rng(seed)
    fields = ["mass", "capacity", "job_values", "job_costs"]
    for field in [*fields, "chances" if market.is_graded else "payoff"]:
        direction = rng.uniform(-1, 1, getattr(market, field).shape) / 3
        if field == "chances":
            direction[:, :, 0] -= direction.sum(axis=2)
        found, bend = difference(market, life, field, direction)
        allowed = 1e-6 * market.unit + bend * (bend > 10 * STEP * market.unit)
        assert (getattr(slopes, field) * direction).sum() == pytest.approx(found, abs=allowed), (
            field
        )


def test_the_derivatives_of_fig_1_are_those_found_by_differences_elsewhere():
    slopes = fm.sensitivity(fm.solve(FIG_1, 12))
    expected = [[0.146884, 0.398912], [0.453116, -0.025318]]
    np.testing.assert_allclose(slopes.payoff, expected, atol=1e-6)
    np.testing.assert_allclose(slopes.mass, [0.775897, 0.660010], atol=1e-6)
    assert slopes.solution.unique_prices
    np.testing.assert_allclose(slopes.capacity_between.T, [slopes.capacity] * 2)


@pytest.mark.parametrize(
    ("market", "life", "method"),
    [
        (CHAIN, 8, "auto"),
        (FIG_1, 3, "tree"),
        (PAID, 6, "auto"),
        (LIMITED, 5, "auto"),
        (stars(), 5, "auto"),
        (FIG_1, fm.Lifetime.fixed(6, [0.2, 0.05]), "auto"),
        (stars(), fm.Lifetime.observed([1, 2, 2, 5, 6]).with_quit([0.3, 0.1, 0]), "auto"),
    ],
)
def test_derivatives_match_finite_differences(market, life, method):
    assert_matches_differences(market, life, method)


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_derivatives_match_finite_differences_on_random_markets(seed):
    market = random_market(3, 2, seed)
    assert_matches_differences(market.replaced(payoff=0.05 + 0.9 * market.payoff), 5, seed=seed)


def test_at_a_kink_the_range_of_a_price_is_between_the_one_sided_derivatives():
    best = fm.solve(KINK, 30)
    slopes = fm.sensitivity(best)
    less, more = (fm.solve(KINK.replaced(capacity=[0.4 + d, 0.6]), 30).value for d in (-1e-5, 1e-5))
    sides = (more - best.value) / 1e-5, (best.value - less) / 1e-5
    np.testing.assert_allclose(slopes.capacity_between[0], sides, atol=3e-4)
    np.testing.assert_allclose(slopes.capacity_between[0], [0.774, 0.9], atol=5e-4)
    assert "not unique" in str(best)
    assert (slopes.capacity[0], slopes.for_a_fall["capacity"][0]) == pytest.approx(sides, abs=3e-4)
    assert "for a fall" in str(slopes)


def assert_matches_each_side(market, life):
    best = fm.solve(market, life)
    slopes = fm.sensitivity(best)
    for field in ("payoff", "mass", "capacity", "job_costs"):
        for entry in np.ndindex(getattr(market, field).shape):
            sides = []
            for step in (1e-8, -1e-8):
                numbers = getattr(market, field).copy()
                numbers[entry] += step
                try:
                    other = market.replaced(**{field: numbers})
                    sides.append((precise_value(other, life) - precise_value(market, life)) / step)
                except fm.InputError:
                    sides.append(np.nan)
            found = getattr(slopes, field)[entry], slopes.for_a_fall[field][entry]
            expected = sides[int(np.isnan(sides[0]))], sides[1]
            assert found == pytest.approx(expected, abs=1e-4, nan_ok=True), (field, entry)


@cache
def precise_value(market, life):
    return run_engines([LATTICE], market, life, 0.0, Budget(exact_gap=1e-14)).value


@pytest.mark.parametrize(
    ("market", "life"),
    [
        (fm.Market([[0.8, 0.3], [0.3, 0.8]], [0.5, 0.5], [0.7, 0.7]), 6),
        (fm.Market([[0.9, 1], [0.9, 0]], [0.5, 0.5], [0.6, 0.6]), 8),
        (LABELLED.replaced(mass=[0.5, 0.5, 0, 0]), 5),
        (KINK, fm.Lifetime.fixed(4, [0.2, 0])),
    ],
)
def test_at_ties_and_edges_each_side_has_its_own_slope(market, life):
    assert_matches_each_side(market, life)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_each_side_matches_differences_on_markets_in_round_numbers(seed):
    rng = np.random.default_rng(seed)
    mass, capacity = rng.integers([1, 0, 0], 3) / 2, rng.integers(0, 4, 2) / 2
    assert_matches_each_side(fm.Market(rng.integers(0, 5, (3, 2)) / 4, mass, capacity), 4)


def test_away_from_a_kink_the_derivatives_take_two_solves(monkeypatch):
    best, solves = fm.solve(CHAIN, 8), []
    monkeypatch.setattr(derivatives, "run_engines", lambda *a: solves.append(a) or run_engines(*a))
    assert "kink" not in str(fm.sensitivity(best))
    assert len(solves) == 2


@pytest.mark.parametrize(
    "read",
    [
        lambda items: fm.vary(lambda _: FIG_1, items, 3),
        lambda items: fm.regret_curve(FIG_1, items),
        lambda items: fm.sweep(FIG_1 for _ in items),
        lambda items: fm.Market(([0.5] for _ in items), [1], [1]),
        lambda items: fm.Market([[0.5]], items, [1]),
        lambda items: fm.simulate(FIG_1, "greedy", 3, schedule=items),
    ],
)
def test_an_endless_list_is_refused(read):
    with pytest.raises(fm.TooLargeError, match="fit"):
        read(itertools.count(1))


@pytest.mark.parametrize("method", ["grid", "points"])
def test_a_brackets_derivatives_are_its_policys_and_say_so(method):
    best = fm.solve(FIG_1, 60, method, effort=0.05)
    slopes = fm.sensitivity(best)

    def lagrangian(change):
        market = FIG_1.replaced(payoff=FIG_1.payoff + np.diag([0, change]))
        routing = fm.evaluate(market, best.policy, 60).routing
        return market.value(routing) - slopes.capacity @ market.demand(routing)

    assert slopes.payoff[1, 1] == pytest.approx(
        (lagrangian(1e-5) - lagrangian(-1e-5)) / 2e-5, abs=1e-5
    )
    assert "for the policy found" in str(slopes)
    assert best.unique_prices is None


def capacity_at(value):
    return FIG_1.replaced(capacity=[value, 0.6])


def payoff_at(value):
    return CHAIN.replaced(payoff=CHAIN.payoff + np.diag([value, 0, 0]))


@pytest.mark.parametrize(
    ("market_at", "values", "life"),
    [
        (capacity_at, np.linspace(0.3, 1, 15), 30),
        (payoff_at, [0.0, 0.01, 0.02, 0.02, 0.3, -0.5, 0.1], 16),
        (lambda x: LIMITED.replaced(job_costs=[x, 0]), [0, 0.1, 0.2, 0.3], 8),
        (lambda x: stars((x, 0.3)), [0.2, 0.3, 0.4, 0.5], fm.Lifetime.fixed(6, [0.2, 0, 0])),
    ],
)
def test_a_range_gives_what_separate_solves_do(market_at, values, life):
    study = fm.vary(market_at, values, life)
    for value, best, record in zip(values, study.solutions, study.table(), strict=True):
        alone = fm.solve(market_at(value), life)
        assert best.exact and best.feasible and type(best) is type(alone)
        assert record["optimum"] == pytest.approx(alone.value, abs=1e-9)
        assert record["known_types_value"] == alone.known_types.value
        assert record["constant"] == fm.learning_goals(market_at(value)).constant


@pytest.mark.parametrize("method", ["grid", "points"])
def test_brackets_that_start_from_other_markets_still_hold(method):
    study = fm.vary(payoff_at, [0, 0.1, 0.3, -0.6], 12, method=method, effort=0.02)
    for market, best in zip(study.markets, study.solutions, strict=True):
        assert best.value - 1e-9 <= fm.solve(market, 12).value <= best.upper_bound + 1e-9
        assert fm.evaluate(market, best.policy, 12).value == pytest.approx(best.value, abs=1e-9)


@pytest.mark.parametrize(
    ("market_at", "values", "message"),
    [
        (capacity_at, [], "range is empty"),
        (capacity_at, [0.5, -0.25], "Where value is -0.25: .*capacity"),
        (capacity_at, [0.5, np.nan], "A value is nan"),
        (lambda x: None, [1], "return a Market"),
        (lambda x: CHAIN if x else FIG_1, [0, 1], "Where value is 1: the jobs"),
        (FIG_1, [1], "starts with a function"),
    ],
)
def test_a_bad_range_is_refused_before_any_solve(monkeypatch, market_at, values, message):
    monkeypatch.setattr(studying, "solve_with", lambda *_: pytest.fail("It solved."))
    with pytest.raises(fm.InputError, match=message):
        fm.vary(market_at, values)


def test_a_point_that_fails_does_not_lose_the_others(monkeypatch, tmp_path):
    solve_with = studying.solve_with

    def frail(engines, market, *rest):
        if market.capacity[0] == 0.6:
            raise MemoryError("no room")
        return solve_with(engines, market, *rest)

    monkeypatch.setattr(studying, "solve_with", frail)
    with pytest.warns(UserWarning, match="1 of 3 points"):
        study = fm.vary(capacity_at, [0.5, 0.6, 0.7], 5)
    assert study.failures == {0.6: "MemoryError: no room"}
    assert [record["optimum"] is None for record in study.table()] == [False, True, False]
    assert "At 0.6: MemoryError" in str(study)
    study.plot().save(tmp_path / "study.png")


def command(*words):
    return CliRunner().invoke(app, [str(word) for word in words])


def test_the_commands_give_the_same_numbers(tmp_path):
    picture = tmp_path / "slopes.svg"
    for _ in range(2):  # The second replaces the first's data.
        done = command(
            "solve", "expert-novice", "-N", 12, "--sensitivity", "--json", "--plot", picture
        )
    assert json.loads(done.stdout)["sensitivity"]["mass"] == pytest.approx(
        [0.775897, 0.66001], 1e-5
    )
    fm.save_market(stars(), tmp_path / "stars.toml")
    cases = [
        (
            "expert-novice",
            "--payoff",
            "Novice, hard=0.1:0.5",
            FIG_1.replaced(payoff=[[0.9, 0.8], [0.9, 0.5]]),
        ),
        ("expert-novice", "--mass", "expert=0:2", FIG_1.replaced(mass=[2, 0.5])),
        ("expert-novice", "--job-costs", "hard=-1:0.2", FIG_1.replaced(job_costs=[0, 0.2])),
    ]
    for name, flag, text, last in cases:
        done = command("vary", name, flag, text, "--points", 3, "-N", 6, "--json")
        points = json.loads(done.stdout)["points"]
        assert points[-1]["optimum"] == pytest.approx(fm.solve(last, 6).value, abs=1e-9)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "0 ranges"),
        (["--capacity", "easy=1:0.5"], "which is empty"),
        (["--capacity", "easy=0,3:1"], "give a name and a range"),
        (["--payoff", "hard=0:1"], "such as novice,hard="),
        (["--payoff", "novice,hard=0.5:1.5", "--points", "3"], "at hard is 1.5"),
        (["--mass", "nvoice=0:1"], "novice"),
    ],
)
def test_the_command_names_what_is_wrong_with_a_range(words, message):
    done = command("vary", "expert-novice", *words)
    assert done.exit_code == 2
    assert message in done.stderr
