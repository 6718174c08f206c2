"""Derivatives, against finite differences."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fluidmatch as fm
from fluidmatch.optimal import derivatives
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.engines import LATTICE
from fluidmatch.optimal.solve import run_engines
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
