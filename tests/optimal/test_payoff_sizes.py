"""Bounds hold, and "exact" means exact, whatever the sizes of the payoffs."""

from dataclasses import replace
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fluidmatch as fm
from fluidmatch.checker import rational
from fluidmatch.model.lifetime import as_lifetime
from tests.helpers import CHAIN, PAIR

WINS = np.random.default_rng(0).uniform(0, 1, (3, 3)).round(2)
PLAIN = fm.Market(WINS, [0.3, 0.3, 0.4], [0.3, 0.3, 0.3])
METHODS = "lattice", "tree", "grid", "points"


def with_third_outcome(value, chance=0.0):
    chances = np.stack([(1 - WINS) * (1 - chance), WINS * (1 - chance), 0 * WINS + chance], axis=2)
    return fm.Market.graded(chances, [0, 1, value], PLAIN.mass, PLAIN.capacity)


def in_fractions(market, life):
    """The optimum, by the checker's whole numbers. They know no tolerance."""
    problem = rational.ExactMarket(market, as_lifetime(life))
    value, bound, *_ = rational.optimum(problem, np.zeros(len(market.jobs)))
    assert value == bound
    return float(value)


def extreme_market(seed):
    """Values of either sign from 1e-12 to 1e12, on outcomes that are common, rare or impossible."""
    rng = np.random.default_rng(seed)
    types, jobs, outcomes = rng.integers(2, 4), rng.integers(1, 3), rng.integers(2, 4)
    shape = types, jobs, outcomes
    weights = rng.integers(1, 10, shape) * rng.choice([1, 1, 1, 0, 1e-5, 1e-11], shape)
    weights[:, :, 0] += rng.integers(1, 10, shape[:2])
    sizes = 10.0 ** rng.choice(rng.integers(-12, 13, 2), outcomes)
    values = rng.integers(-3, 9, outcomes) * sizes + rng.choice([0, 0, 0, 0, sizes.max()])
    mass, capacity = rng.integers(0, 5, types), rng.integers(0, 9, jobs) / 2
    mass[0] += 1
    chances = weights / weights.sum(axis=2, keepdims=True)
    if outcomes == 2 and rng.random() < 0.4:
        chances[:, :, 1] *= 10.0 ** rng.integers(-12, 1)
        market = fm.Market(chances[:, :, 1], mass, capacity)
    else:
        market = fm.Market.graded(chances, values, mass, capacity)
    quit = rng.choice([0, 0.2], outcomes) if rng.random() < 0.25 else None
    return market, fm.Lifetime.fixed(rng.integers(2, 5), quit)


def check_against_fractions(market, life, method):
    best = fm.solve(market, life, method, effort=0.001)
    optimum = in_fractions(market, life)
    rounding = 1e-12 * optimum
    assert best.value - rounding <= optimum <= best.upper_bound + rounding
    assert optimum <= best.known_types.value + rounding
    assert not best.exact or optimum - best.value <= 1e-8 * best.known_types.value
    # Beside a closed job of vast payoff, the prices may be too coarse to close the gap.
    assert best.exact or method != "lattice" or not market.capacity.all()
    fm.verify(best)


@given(st.integers(0, 10**6), st.sampled_from(METHODS))
def test_every_bound_holds_for_values_of_any_size(seed, method):
    check_against_fractions(*extreme_market(seed), method)


@pytest.mark.parametrize("value", [-1e8, -1e10, -1e12, 1e12, -1e100])
def test_an_outcome_that_never_happens_changes_nothing(value):
    market = with_third_outcome(value)
    best = fm.solve(market, 5)
    assert best.exact
    assert best.value == pytest.approx(fm.solve(PLAIN, 5).value, abs=1e-9)
    assert float(fm.verify(best).value) == pytest.approx(in_fractions(PLAIN, 5), abs=1e-15)
    assert fm.analyze(market).goals.constant == pytest.approx(fm.analyze(PLAIN).goals.constant)
    greedy = (fm.evaluate(each, fm.Greedy(each), 4).value for each in (market, PLAIN))
    assert next(greedy) == pytest.approx(next(greedy))


@pytest.mark.parametrize("lifetime", [5, 20])
def test_chances_of_a_win_near_zero_are_solved_to_their_own_digits(lifetime):
    market = PLAIN.replaced(payoff=1e-10 * WINS)
    best = fm.solve(market, lifetime)
    assert best.exact
    assert 1e10 * best.known_types.value == pytest.approx(fm.solve_known_types(PLAIN).value)
    assert best.value == pytest.approx(in_fractions(market, 5), rel=1e-8, abs=0)


def test_a_large_sum_paid_for_every_job_hides_nothing_of_what_is_learned():
    ample = PLAIN.replaced(capacity=[0.4, 0.4, 0.4])
    market = ample.replaced(values=[1e6, 1e6 + 1])
    best = fm.solve(market, 5)
    assert best.exact
    assert best.value == pytest.approx(in_fractions(market, 5), abs=2e-6, rel=0)


def test_a_rare_jackpot_does_not_loosen_the_tolerance():
    best = fm.solve(with_third_outcome(1000, 1e-5), 6, "grid")
    assert best.converged
    assert best.width <= 0.01


def test_a_rare_type_that_earns_much_is_counted_in_full():
    chances = [[[0, 0, 1], [1, 0, 0]], [[0.5, 0.5, 0], [0.8, 0.2, 0]]]
    market = fm.Market.graded(chances, [0, 1, 1e12], [1e-12, 1], [0.5, 0.3])
    exact = 1 + Fraction(1, 2) * (Fraction(1, 2) - Fraction(1, 10**12)) + Fraction(6, 100)
    assert fm.solve_known_types(market).value == pytest.approx(float(exact), rel=1e-14)


@pytest.mark.parametrize("value", [-1e12, 1e12])
def test_verify_refutes_a_bound_that_is_beaten_beside_a_large_value(value):
    market = with_third_outcome(value)
    best, worse = fm.solve(market, 5), fm.solve(market, 1)
    idle = replace(best, policy=lambda _: [0, 0, 0, 1], routing=np.eye(4)[[3] * 3], value=0.0)
    for wrong in (replace(idle, upper_bound=0.0), replace(idle, upper_bound=worse.value)):
        with pytest.raises(fm.VerificationError):
            fm.verify(replace(wrong, converged=False))


@pytest.mark.parametrize("factor", [1e-12, 3, 1e12])
def test_the_theory_scales_with_the_values(factor):
    for market in (PAIR, CHAIN):
        plain, scaled = fm.analyze(market), fm.analyze(market.replaced(values=[0, factor]))
        assert scaled.goals.constant / factor == pytest.approx(plain.goals.constant)
        assert scaled.price_ranges / factor == pytest.approx(plain.price_ranges)
        assert scaled.known.priced.tolist() == plain.known.priced.tolist()


def test_an_objective_with_one_ruinous_job_is_not_called_exact_when_it_is_not():
    chances = with_third_outcome(0).chances.copy()
    chances[:, 2] = 0.5, 0.4, 0.1
    market = fm.Market.graded(chances, [0, 1, -1e9], PLAIN.mass, PLAIN.capacity)

    def total(x):
        return market.mass @ cp.sum(cp.multiply(market.payoff, x[:, :-1]), axis=1)

    best = fm.maximize(market, 4, total)
    assert best.upper_bound >= in_fractions(market, 4) - 1e-9
    assert not best.exact or best.value == pytest.approx(in_fractions(market, 4), abs=1e-5)
