"""Section 3.2's market, in which jobs expire, and the other ways in which jobs may arrive."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fluidmatch as fm
from fluidmatch.simulation.arrivals import Arrivals, checked_schedule
from tests.helpers import CHAIN, FIG_1, PAID

ONE = fm.Market([[0.5]], [1], [1])
WEEK = [1, 1, 1, 1, 1, 0, 0]


@pytest.mark.parametrize("policy", ["greedy", lambda history: [1, 0]])
def test_when_jobs_expire_each_period_matches_the_lesser_of_workers_and_jobs(policy):
    run = fm.simulate(
        ONE, policy, 1, scale=8, buffer=0, arrivals="poisson", periods=4000, prices=[0]
    )
    counts = np.arange(60)
    expected = (stats.poisson.sf(counts, 8) ** 2).sum() / 8
    assert abs(run.ratio - expected) < 4 * run.standard_error
    assert not run.queues.any()
    assert run.jobs["arrived"] == run.jobs["matched"] + run.jobs["lost"]


def test_with_jobs_that_expire_the_optimal_policy_approaches_the_optimum():
    best = fm.solve(FIG_1, 3)
    answer = functools.cache(best.policy)
    small, large = (
        fm.simulate(
            FIG_1, lambda h: answer(tuple(h)), 3, scale=scale, buffer=0, periods=n, warmup=3
        )
        for scale, n in ((12, 600), (750, 40))
    )
    ceiling = best.value / best.known_types.value
    assert ceiling - small.ratio > 0.05
    assert -3 * large.standard_error < ceiling - large.ratio < 0.02


@pytest.mark.parametrize("market", [FIG_1, PAID])
def test_without_queues_the_prices_are_those_of_the_fluid_model(market):
    fluid = {"planned": fm.solve(market, 10), "greedy": fm.solve_known_types(market)}
    for name, source in fluid.items():
        run = fm.simulate(market, name, 10, buffer=0, periods=100)
        np.testing.assert_allclose(
            run.price_scale * run.prices[-1], source.prices, atol=1e-3 * market.unit
        )


def test_every_policy_runs_without_queues(tmp_path):
    free = CHAIN.replaced(capacity=[1e9, 1.32, 0.5])
    result = fm.compare(free, 6, buffer=0, periods=140, schedule=WEEK)
    assert all(run.turned_away == 0 and run.jobs["matched"].all() for run in result.runs.values())
    result.runs["deem"].plot().save(tmp_path / "fixed.png")
    with pytest.raises(fm.InputError, match="buffer is 0"):
        fm.Matcher(CHAIN, 6, buffer=0)


def test_poisson_arrivals_have_a_variance_equal_to_their_mean():
    batch = Arrivals(FIG_1, fm.Lifetime.fixed(5), 30, 0, "poisson").next(20_000)
    for counts, mean in ((batch.workers, 3), (batch.jobs, 18)):
        np.testing.assert_allclose([counts.mean(axis=0), counts.var(axis=0)], mean, rtol=0.04)


def test_a_schedule_moves_jobs_within_its_cycle_and_keeps_their_mean():
    source = Arrivals(FIG_1, fm.Lifetime.fixed(5), 30, 0, schedule={"Easy": WEEK})
    jobs = np.vstack([source.next(n).jobs for n in (3, 6997)]).reshape(-1, 7, 2).mean(axis=0)
    np.testing.assert_allclose(jobs.T, [np.multiply(WEEK, 18 * 7 / 5), [18] * 7], rtol=0.03)
    # Without a queue nothing is left for the weekend. With one, a week evens out.
    lost, kept = (
        fm.simulate(ONE, "greedy", 1, buffer=b, schedule=WEEK, prices=[0]) for b in (0, 500)
    )
    assert lost.ratio == pytest.approx(5 / 7, abs=0.01)
    assert kept.ratio == pytest.approx(1, abs=0.02)


def test_a_schedule_is_read_alike_in_each_form():
    forms = [
        [[2, 1], [0, 1]],
        np.array([[2, 1], [0, 1]]),
        {"hard": [3, 3], "easy": [1, 0]},
        pd.DataFrame({"hard": [3, 3], "easy": [1, 0]}, index=["day", "night"]),
    ]
    for form in forms:
        assert checked_schedule(FIG_1, form).tolist() == [[2, 1], [0, 1]]
    assert checked_schedule(FIG_1, pd.Series([3, 1], ["day", "night"])).tolist()[0] == [1.5, 1.5]


@pytest.mark.parametrize(
    "schedule",
    [
        [],
        {},
        [0, 0],
        [1, -1],
        [1, np.nan],
        "week",
        3,
        {"medium": [1]},
        {"easy": [1], "hard": [1, 2]},
    ],
)
def test_a_bad_schedule_is_refused(schedule):
    with pytest.raises(fm.InputError, match="chedule"):
        fm.simulate(FIG_1, "greedy", 5, schedule=schedule)


def test_a_run_of_broken_cycles_warns():
    with pytest.warns(UserWarning, match="Use 147"):
        fm.simulate(FIG_1, "greedy", 5, schedule=WEEK, periods=145)


@pytest.mark.parametrize("life", [10, fm.Lifetime.fixed(10, [0.3, 0])])
@pytest.mark.parametrize("name", ["expert-novice", "chain", "scarce"])
def test_known_types_approach_their_optimum_when_jobs_expire(name, life):
    run = fm.simulate(fm.load_market(name), "known-types", life, scale=3000, buffer=0, periods=100)
    assert run.ratio == pytest.approx(1, abs=0.012)


def test_the_planned_policy_approaches_the_optimum_when_jobs_expire():
    best = fm.solve(market := fm.load_market("scarce"), 10)
    run = fm.simulate(market, "planned", 10, scale=3000, buffer=0, periods=100)
    assert run.ratio == pytest.approx(best.value / best.known_types.value, abs=0.012)


@pytest.mark.parametrize("buffer", [0, None])
def test_a_schedule_stops_an_unlimited_job_as_it_does_a_plentiful_one(buffer):
    unlimited, plentiful = (
        fm.simulate(
            FIG_1.replaced(capacity=[c, 0.6]),
            "greedy",
            5,
            schedule={"easy": [1, *[0] * 9]},
            buffer=buffer,
        ).ratio
        for c in (np.inf, 1e5)
    )
    assert unlimited == pytest.approx(plentiful, abs=0.01)
    assert unlimited < 0.9
