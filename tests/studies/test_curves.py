"""Curves start each lifetime from the last. That may change the time taken, and no answer."""

import numpy as np
import pytest

import fluidmatch as fm
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.engines import GRID, LATTICE
from fluidmatch.optimal.solve import run_engines, solve_with
from fluidmatch.studies.baselines import ERROR_SHARE, Baselines
from fluidmatch.studies.curve import Curve, Point
from fluidmatch.theory.oscillation import period
from tests.helpers import CHAIN, FIG_1, PAIR, assert_attains, random_market


@pytest.mark.parametrize("market", [CHAIN, FIG_1, random_market(3, 3, 1)])
@pytest.mark.parametrize("earlier", [3, 12, 20])
def test_a_warm_lattice_finds_the_cold_optimum(market, earlier):
    warm = run_engines([LATTICE], market, 20, 0.0, Budget(), fm.solve(market, earlier))
    assert warm.exact
    assert warm.value == pytest.approx(fm.solve(market, 20).value, abs=1e-8)


@pytest.mark.parametrize("market", [PAIR, FIG_1])
def test_a_warm_grid_brackets_the_exact_optimum(market):
    earlier = fm.solve(market, 15, "grid")
    warm = run_engines([GRID], market, 60, 0.01, Budget(0.1), earlier)
    assert warm.converged
    assert warm.value - 1e-9 <= fm.solve(market, 60).value <= warm.upper_bound + 1e-9
    assert_attains(market, fm.evaluate(market, warm.policy, 60).routing, warm.value)


def test_a_curves_baselines_are_those_of_evaluate():
    baselines = Baselines(PAIR, 0.01, 2.0)
    for ours, policy in [
        (baselines.deem(1000), fm.Deem(PAIR, 1000)),
        (baselines.learn_then_exploit(1000), fm.LearnThenExploit(PAIR, 1000)),
    ]:
        assert np.allclose(ours.routing, fm.evaluate(PAIR, policy, 1000).routing, atol=1e-12)


def test_a_sampled_baseline_is_as_sharp_as_the_tolerance_asks():
    baselines, lifetime = Baselines(PAIR, 0.05, 2.0), 10_000
    baselines._method = "sampled"  # As it is once a shorter life was too much to follow exactly
    sampled = baselines.deem(lifetime)
    exact = fm.evaluate(PAIR, fm.Deem(PAIR, lifetime), lifetime)
    assert (sampled.method, exact.method) == ("sampled", "lattice")
    assert sampled.standard_error <= ERROR_SHARE * 0.05 * sampled.lifetime_regret
    assert abs(sampled.lifetime_regret - exact.lifetime_regret) <= 4 * sampled.standard_error


def test_no_slope_is_fitted_to_brackets_that_say_nothing():
    hurried = fm.regret_curve(PAIR, [1000, 100_000], time_limit=1e-9)
    assert (hurried.slope, hurried.slope_between) == (None, None)
    assert "No slope is fitted" in str(hurried)


def test_the_cheap_exact_lifetimes_are_solved_however_short_the_time():
    curve = fm.regret_curve(fm.load_market("chain"), [5, 20, 10**4], time_limit=1e-6)
    assert [best.exact for best in curve.solved] == [True, True, False]
    assert curve.solved[1].value == pytest.approx(fm.solve(curve.market, 20).value, abs=1e-9)


def test_the_regret_swings_about_c_log_n_and_whole_periods_give_c():
    best = {n: fm.solve(PAIR, n, tolerance=1e-3) for n in (1000, 3200, 6800, 28_800, 81_000)}
    constant = fm.learning_goals(PAIR).constant
    excess = {n: s.lifetime_regret - constant * np.log(n) for n, s in best.items()}
    assert [excess[n] for n in (1000, 3200, 6800)] == pytest.approx(
        [0.005, -0.075, 0.021], abs=3e-3
    )

    def curve(*lifetimes):
        return Curve(PAIR, constant, tuple(Point(n, best[n], None, None, None) for n in lifetimes))

    whole, broken = curve(*best), curve(3200, 6800)
    assert whole.period == pytest.approx(np.log(9))
    assert whole.slope == pytest.approx(constant, abs=1e-3)
    assert "over whole periods" in str(whole)
    assert broken.slope > 1.5 * constant
    assert "grows 9-fold. Lifetimes that far apart" in str(broken)


def test_there_is_a_period_only_where_evidence_comes_in_whole_steps():
    assert period(PAIR.replaced(payoff=[[0.8, 0.9], [0.8, 0.2]])) is None
    assert period(FIG_1) is None
    assert period(fm.Market([[0.5, 6 / 7], [0.5, 3 / 7]], [1, 1], [3, 3])) == pytest.approx(
        np.log(2)
    )


def test_a_balanced_market_stays_closed_along_a_curve():
    market, best = FIG_1.replaced(capacity=[0.5, 0.6]), None
    lows = []
    for n in (10**6, 10**7, 10**8, 10**9):
        best = solve_with([GRID], market, n, 0.005, Budget(0.01), best)
        assert best.converged
        lows.append(best.lifetime_regret_between[0])
    assert 0.27 < (lows[-1] - lows[0]) / np.log(1000) < fm.learning_goals(market).constant
