"""V*, the constant C, imbalance, Lemma A.6's paths and the regimes."""

import math
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given

import fluidmatch as fm
from fluidmatch.theory.regime import regime
from tests.expected import CONSTANTS, KNOWN_TYPES
from tests.helpers import CHAIN, FIG_1, PAIR, assert_attains, markets


@pytest.mark.parametrize("name", KNOWN_TYPES)
def test_known_types_match_an_independent_solver(name):
    known = fm.solve_known_types(fm.load_market(name))
    assert known.value == pytest.approx(KNOWN_TYPES[name][0], abs=1e-9)
    assert known.prices == pytest.approx(KNOWN_TYPES[name][1], abs=1e-9)


@pytest.mark.parametrize("name", CONSTANTS)
def test_constants_match_an_independent_solver(name):
    goals = fm.learning_goals(fm.load_market(name))
    assert goals.constant == pytest.approx(CONSTANTS[name][0], abs=1e-9)
    assert goals.type_constants == pytest.approx(CONSTANTS[name][1], abs=1e-9)


@given(markets(4, 4))
def test_known_types_have_no_duality_gap(market):
    result = fm.analyze(market)
    assert_attains(market, result.known.routing, result.known.value)
    low, high = result.price_ranges.T
    for prices in (result.known.prices, low, np.minimum(high, 1)):
        utility = (market.payoff - prices).max(axis=1).clip(min=0)
        dual = market.mass @ utility + prices[prices > 0] @ market.capacity[prices > 0]
        assert dual == pytest.approx(result.known.value, abs=1e-9 * market.total_mass)
    if result.imbalance.holds:
        assert high - low == pytest.approx(0, abs=1e-9) or (market.capacity == 0).any()
        assert all(
            path or market.capacity[market.jobs.index(j)] == 0 for j, path in result.paths.items()
        )


@given(markets(4, 4))
def test_alpha_attains_the_constant_and_no_other_mix_beats_it(market):
    market = fm.Market(
        market.payoff.clip(0.01, 0.99),
        market.mass + 0.01 * market.total_mass * (market.mass == 0),
        market.capacity,
    )
    goals, a = fm.learning_goals(market), market.payoff
    gaps = goals.utility[:, None] - (a - fm.solve_known_types(market).prices)
    others = np.random.default_rng(0).dirichlet(np.full(len(market.jobs), 0.5), 200)
    for i in np.flatnonzero(goals.strong.any(axis=1)):
        b = a[goals.strong[i]]
        kl = a[i] * np.log(a[i] / b) + (1 - a[i]) * np.log((1 - a[i]) / (1 - b))
        kl[:, market.capacity == 0] = 0  # A job that never comes teaches nothing.
        mixes = np.vstack([goals.alpha[i, :-1], others])
        ratios = mixes @ gaps[i] / (mixes @ kl.T).min(axis=1)
        if not goals.is_lower_bound:  # Otherwise C is at other prices than α.
            assert ratios[0] == pytest.approx(goals.type_constants[i], rel=1e-6, abs=1e-8)
        assert ratios.min() >= ratios[0] * (1 - 1e-6) - 1e-8
    hard = {worker for worker, _ in goals.difficult_pairs}
    assert {w for w, c in zip(market.workers, goals.type_constants, strict=True) if c > 0} <= hard
    assert bool(hard) == (goals.constant > 0)


def test_the_constant_has_a_closed_form_with_one_informative_job():
    assert fm.learning_goals(PAIR).constant == pytest.approx(0.5 * 0.7 / (0.8 * math.log(9)))
    assert fm.learning_goals(PAIR).difficult_pairs == (("novice", "expert"),)


def test_alpha_breaks_ties_toward_faster_learning():
    assert fm.learning_goals(FIG_1).alpha.tolist() == [[0, 1, 0], [0, 0, 0]]


def test_an_infinite_divergence_gives_the_limit_and_a_usable_alpha():
    goals = fm.learning_goals(fm.Market([[0.8, 1.0], [0.8, 0.1]], [0.5, 0.5], [0.6, 0.6]))
    assert goals.difficult_pairs == (("worker2", "worker1"),)
    assert goals.constant == 0
    assert goals.alpha[1].tolist() == [0, 1, 0]


@given(markets(4, 4))
def test_imbalance_agrees_with_trying_every_subset(market):
    def sums(values, least):
        sizes = range(least, len(values) + 1)
        return [sum(part) / market.total_mass for n in sizes for part in combinations(values, n)]

    equal = any(abs(a - b) < 1e-9 for a in sums(market.mass, 1) for b in sums(market.capacity, 0))
    assert fm.analyze(market).imbalance.holds is (not equal)


def test_a_large_imbalance_check_says_that_it_was_cut_short():
    capacity = np.random.default_rng(0).uniform(0.01, 0.05, 40)
    result = fm.analyze(fm.Market(np.linspace(0.1, 0.9, 40)[None], [1], capacity))
    assert result.theorem_applies is None
    assert "not completed" in str(result)


def test_broken_assumptions_are_named():
    text = str(fm.analyze(fm.Market(FIG_1.payoff, [0.5, 0.5], [0.5, 0.5], ["a", "b"], ["x", "y"])))
    assert "the mass of a equals the capacity of x" in text
    assert "price of x may be anything from 0.1 to 0.9" in text
    twins = fm.analyze(fm.Market([[0.5], [0.5]], [1, 2], [0.7]))
    assert twins.identical_rows == (("worker1", "worker2"),)
    assert twins.theorem_applies is False


def test_lemma_a6_paths_follow_the_chain():
    assert fm.analyze(CHAIN).paths == {
        "data": ("data", "generalist", "text"),
        "code": ("code", "coder", "data", "generalist", "text"),
    }
    assert fm.routing_graph(CHAIN).number_of_edges() == 5


@pytest.mark.parametrize(
    ("payoff", "capacity", "expected"),
    [
        ([[0.9, 0.8], [0.9, 0.1]], [0.6, 0.6], "levels off"),  # The shared job teaches nothing.
        ([[0.8, 0.9], [0.8, 0.1]], [0.6, 0.6], "grows"),
        ([[0.9, 0.8], [0.5, 0.1]], [0.7, 0.6], "vanishes"),  # Both do the first job, which tells.
        ([[0.9, 0.1], [0.1, 0.9]], [0.6, 0.6], "levels off"),  # They share no job.
        ([[0.9, 0.1], [0.9, 0.1]], [0.6, 0.6], "vanishes"),  # There is nothing to learn.
    ],
)
def test_the_regime_agrees_with_exact_regrets(payoff, capacity, expected):
    curve = fm.regret_curve(fm.Market(payoff, [0.5, 0.5], capacity), [30, 100])
    short, long = (best.lifetime_regret for best in curve.solved)
    seen = (
        "vanishes" if long < 0.2 * short + 1e-6 else "grows" if long > 1.3 * short else "levels off"
    )
    assert curve.regime == seen == expected
    assert expected in str(curve)


BALANCED = FIG_1.replaced(capacity=[0.5, 0.6])


def test_a_balanced_market_grows_although_c_is_0_at_the_usual_prices():
    curve = fm.regret_curve(BALANCED, [100, 10**4])
    assert (curve.is_lower_bound, curve.regime) == (True, "grows")
    assert curve.slope_between[0] > 0.2
    # At the price 0.8 - ε a novice loses 0.7 - ε on the hard job, with a KL of 0.1 from 0.8.
    kl = 0.1 * math.log(0.1 / 0.8) + 0.9 * math.log(0.9 / 0.2)
    study = fm.vary(lambda c: BALANCED.replaced(capacity=[c, 0.6]), [0.5, 0.6], 5)
    constants = [curve.constant, fm.analyze(BALANCED).goals.constant, study.constants[0]]
    assert constants == pytest.approx([0.5 * 0.7 / kl] * 3)
    assert [row["is_lower_bound"] for row in study.table()] == [True, False]
    near, far = curve.table()
    assert far["c_log_n"] == pytest.approx(curve.constant * math.log(10**4))
    assert far["bound_20"] - near["bound_20"] > 0.75 * (far["optimum_low"] - near["optimum_high"])
    assert far["bound_20"] <= far["optimum_high"]
    assert "a lower bound" in str(curve)
    for text in map(str, (curve, fm.analyze(BALANCED))):
        assert "at least as fast as 0.3055 log N" in text
        assert "levels off" not in text


@pytest.mark.parametrize("seed", range(12))
def test_no_nudge_of_a_balanced_market_has_a_greater_constant(seed):
    rng = np.random.default_rng(seed)
    market = fm.Market(rng.integers(1, 4, (3, 2)) / 4, [1, 1, 1], rng.integers(1, 3, 2))
    nudges = rng.uniform(-1e-3, 1e-3, (8, 2))  # Each picks a corner of the range of prices.
    corners = [fm.learning_goals(market.replaced(capacity=market.capacity + d)) for d in nudges]
    assert fm.learning_goals(market).constant >= max(goals.constant for goals in corners) - 1e-9


def test_no_regime_is_stated_without_a_proof():
    market = fm.Market([[0.9, 0.1], [0.1, 0.9]], [0.5, 0.5], [0.5, 0.6])
    assert regime(market).name == "unknown"
    assert "generalized imbalance fails" in regime(market).reason


def test_a_type_that_never_arrives_need_not_be_ruled_out():
    market = PAIR.replaced(mass=[0, 1], capacity=[1.5, 0.6])
    assert fm.learning_goals(market).constant == 0
    assert (regime(market).name, fm.solve(market, 30).regret) == ("vanishes", 0)


def test_splitting_a_type_in_two_changes_no_regime():
    split = fm.Market(PAIR.payoff[[0, 1, 1]], [0.5, 0.2, 0.3], PAIR.capacity)
    assert regime(split) == regime(PAIR)


def test_spare_types_and_jobs_change_no_constant_of_a_balanced_market():
    payoff = [[0.9, 0.8, 0.5], [0.9, 0.1, 0.99], [0.9, 0.3, 0.1]]
    spare = fm.Market(payoff, [0.5, 0.5, 0], [0.5, 0.6, 0])
    found, plain = (fm.regret_curve(market, [20]) for market in (spare, BALANCED))
    assert found.constant == pytest.approx(plain.constant)
    assert found.points[0].bound == pytest.approx(plain.points[0].bound)


def test_where_half_of_the_workers_leave_at_once_the_slope_is_half_of_c():
    curve = fm.regret_curve(PAIR, [fm.Lifetime.observed([1, 2 * n - 1]) for n in (100, 900)])
    assert curve.slope == pytest.approx(curve.constant / 2, rel=0.03)
    assert (curve.regime, curve.table()[0]["c_log_n"]) == ("unknown", None)
    assert "footnote 6" in curve.regime_reason
    assert "log N / N" not in str(fm.analyze(PAIR, fm.Lifetime.observed([1, 199])))
    assert not any("log N" in text.get_text() for text in curve.plot().legends[0].get_texts())


@pytest.mark.parametrize(
    "life", [fm.Lifetime.poisson(50), fm.Lifetime.geometric(50), fm.Lifetime.observed([20, 80])]
)
def test_lives_that_are_nearly_all_long_meet_footnote_6(life):
    assert regime(PAIR, [life]).name == "grows"
