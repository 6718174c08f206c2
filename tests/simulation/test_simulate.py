"""The queueing market and its rules, against the paper's appendices and the fluid model."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import fluidmatch as fm
from benchmarks.plain_market import simulate_greedy
from fluidmatch.simulation import rules
from fluidmatch.simulation.arrivals import Arrivals
from fluidmatch.simulation.plan import make_plan
from fluidmatch.simulation.queues import add_jobs, new_queues, take_job
from fluidmatch.support.randomness import new_stream
from tests.helpers import CHAIN, FIG_1, PAIR, job_values, markets


def choices(market, policy, counts, prices, mean_prices=None, age=0, label=-1, times=1):
    """The share of each action in repeated decisions, the last label and phase, and the scores."""
    policy = fm.QueuePolicy(policy) if isinstance(policy, str) else policy
    rule = policy.rule(market, 30, make_plan(market, 30) if policy.name == "planned" else None)
    counts, a = np.array(counts), market.payoff
    logs = np.log(a) @ counts[::2] + np.log(1 - a) @ counts[1::2]
    seen = np.array(prices, float), np.array(mean_prices or prices, float)
    allowed, stream = np.ones(len(prices), bool), new_stream(0)
    made = [
        rules.decide(rule, 0, logs, counts, age, label, *seen, allowed, stream)
        for _ in range(times)
    ]
    shares = np.bincount([job for job, _, _ in made], minlength=len(prices) + 1) / times
    return shares, *made[-1][1:], rule.scores


def test_ucb_follows_appendix_c():
    shares, _, _, scores = choices(FIG_1, "ucb", [3, 1, 0, 2], [0.1, 0.3])
    bonus = [math.sqrt(2 * math.log(6) / n) for n in (4, 2)]
    assert scores == pytest.approx([0.75 + bonus[0] - 0.1, bonus[1] - 0.3, 0])
    assert shares.tolist() == [1, 0, 0]
    assert choices(FIG_1, "ucb", [3, 1, 0, 0], [0, 0.99])[0].tolist() == [0, 1, 0]


def test_thompson_samples_the_posterior_and_greedy_takes_its_mode():
    market = fm.Market(PAIR.payoff, [1, 3], PAIR.capacity)
    expert = 0.9 / (0.9 + 3 * 0.1)
    shares = choices(market, "thompson", [0, 0, 1, 0], [0, 0], times=4000)[0]
    assert shares == pytest.approx([1 - expert, expert, 0], abs=0.03)
    assert choices(market, "greedy", [0, 0, 1, 0], [0, 0])[0].tolist() == [0, 1, 0]
    assert choices(market, "greedy", [0, 0, 0, 0], [0, 0])[0].tolist() == [1, 0, 0]


def test_a_worker_idles_only_if_she_may():
    assert choices(PAIR, "greedy", [0, 0, 0, 1], [0.8, 0.5])[0].tolist() == [0, 0, 1]
    must_work = fm.QueuePolicy("greedy", may_idle=False)
    assert choices(PAIR, must_work, [0, 0, 0, 1], [0.85, 0.5])[0].tolist() == [1, 0, 0]


def test_practical_deem_goes_through_its_phases():
    shares, label, phase, _ = choices(PAIR, "deem", [0, 0, 0, 0], [0, 0], times=2000)
    assert (label, phase) == (-1, 0)
    assert shares == pytest.approx([0.5, 0.5, 0], abs=0.04)
    shares, label, phase, _ = choices(PAIR, "deem", [0, 0, 0, 1], [0, 0])
    assert (shares.tolist(), label, phase) == ([0, 1, 0], -1, 1)
    shares, label, phase, _ = choices(PAIR, "deem", [0, 0, 0, 2], [0, 0])
    assert (shares.tolist(), label, phase) == ([1, 0, 0], 1, 2)
    assert choices(PAIR, "deem", [0, 0, 0, 9], [0, 0], label=0)[0].tolist() == [0, 1, 0]


def test_practical_deem_sets_goals_by_mean_prices_within_a_tolerance():
    # At a mean price of 0.06 easy is within ε of the expert's best, so Str(novice) is empty.
    assert choices(PAIR, "deem", [0, 0, 0, 1], [0, 0], [0, 0.06])[1:3] == (1, 2)
    assert choices(PAIR, "deem", [0, 0, 0, 1], [0, 0.06], [0, 0.04])[1:3] == (-1, 1)


def test_practical_deem_ignores_types_that_it_cannot_tell_apart():
    market = fm.Market([[0.5, 0.6], [0.6, 0.5]], [1, 1], [1, 1])
    assert choices(market, "deem", [1, 0, 0, 0], [0, 0])[1:3] == (1, 2)
    assert choices(market, fm.QueuePolicy("deem", beta=0), [1, 0, 0, 0], [0, 0])[1:3] == (-1, 0)


@given(st.integers(0, 10_000))
def test_alpha_at_current_prices_solves_footnote_12s_program(seed):
    rng = np.random.default_rng(seed)
    market, prices = fm.Market(rng.random((4, 3)), np.ones(4), np.ones(3)), rng.random(3) / 2
    a, b = market.payoff[0], market.payoff[1:]
    kl = a * np.log(a / b) + (1 - a) * np.log((1 - a) / (1 - b))
    kl *= kl >= 3 * math.log(30) / 30
    rule = fm.QueuePolicy("deem").rule(market, 30, None)
    rule.strong[1:] = kl.any(axis=1)
    rules._confirmation_weights(rule, 0, prices, np.ones(3, bool))
    gaps, kl = max((a - prices).max(), 0) - (a - prices), kl[kl.any(axis=1)]
    assert (kl @ rule.scores[:-1] >= 1 - 1e-9).all()
    assert gaps @ rule.scores[:-1] == pytest.approx(
        linprog(gaps, -kl, -np.ones(len(kl))).fun, abs=1e-7
    )


def test_planned_action_values_match_textbook_dynamic_programming():
    prices, belief = make_plan(FIG_1, 30).prices, np.array([0.2, 0.9]) / 1.1
    action_values = job_values(FIG_1, prices, belief, 8)
    plain = fm.QueuePolicy("planned", response=0)
    scores = choices(FIG_1, plain, [0, 0, 0, 1], [0.3, 0.2], age=22)[3]
    assert scores[:-1] == pytest.approx(
        action_values[:-1] - action_values[-1] + prices - [0.3, 0.2], abs=0.003
    )
    scores = choices(FIG_1, "planned", [0, 0, 0, 1], [0.5, 1.0], age=22)[3]
    assert scores[:-1] == pytest.approx([action_values[0] - action_values[-1], -np.inf], abs=0.003)


def test_queues_price_by_length_and_average_over_a_window():
    queues = new_queues(np.zeros(2, bool), 10, window=2)
    assert add_jobs(queues, 0, 13) == 3
    assert [take_job(queues, job) for job in (0, 1, 0, 2, 0)] == [True, False, True, False, True]
    assert queues.prices == pytest.approx([0.3, 1])
    assert queues.mean_prices == pytest.approx([0.15, 1])


def test_arrivals_have_the_stated_means():
    fixed = Arrivals(FIG_1, fm.Lifetime.fixed(40), 30, 0).next(8000)
    assert fixed.workers.sum(axis=0).tolist() == [3000, 3000]
    assert fixed.jobs.mean(axis=0) == pytest.approx(18, abs=0.15)
    assert fixed.jobs.var(axis=0) == pytest.approx(9, abs=0.6)
    for lifetimes in ("poisson", "geometric"):
        batch = Arrivals(FIG_1, getattr(fm.Lifetime, lifetimes)(40), 300, 0, "binomial").next(8000)
        assert batch.workers.mean(axis=0) == pytest.approx(3.75, abs=0.06)
        assert batch.lives.mean() == pytest.approx(40, abs=0.7)


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(
    markets(),
    st.sampled_from(rules.NAMES),
    st.sampled_from(["fixed", "binomial"]),
    st.sampled_from(["fixed", "poisson", "geometric"]),
)
def test_jobs_and_workers_are_conserved(market, policy, arrivals, lifetimes):
    options = {"scale": 20 / market.total_mass, "buffer": 15, "periods": 60, "warmup": 5}
    if fm.solve_known_types(market).value == 0:
        with pytest.raises(fm.InputError, match=r"V\* is 0"):
            fm.simulate(market, policy, 4, **options)
        return
    run = fm.simulate(market, policy, 4, arrivals=arrivals, lifetimes=lifetimes, **options)
    jobs, workers = run.jobs, run.workers
    out = jobs["matched"] + jobs["lost"] + jobs["queued_after"]
    assert (jobs["queued_before"] + jobs["arrived"] == out).all()
    assert (
        workers["present_before"] + workers["arrived"] == workers["left"] + workers["present_after"]
    )
    assert 0 <= run.queues.min() <= run.queues.max() <= 15
    assert math.isfinite(run.ratio + run.standard_error)


@pytest.mark.filterwarnings("ignore:A buffer")
def test_known_types_tend_to_the_benchmark():
    small, large = (
        fm.simulate(CHAIN, "known-types", 30, buffer=b, periods=20_000) for b in (40, 5000)
    )
    assert small.ratio < 0.995
    assert large.ratio == pytest.approx(1, abs=4 * large.standard_error + 5e-4)


def test_a_who_policy_tends_to_its_steady_state():
    best = fm.solve(FIG_1, 4)
    small, large = (
        fm.simulate(FIG_1, best.policy, 4, scale=s, buffer=2 * s, periods=60, warmup=10)
        for s in (4, 600)
    )
    errors = [np.abs(run.routing - best.routing).max() for run in (small, large)]
    assert errors[1] < min(errors[0], 0.015)
    assert large.ratio == pytest.approx(best.value / 0.86, abs=0.012)


def test_the_compiled_market_agrees_with_a_plain_python_one_and_with_a_plugin():
    class Mode:
        def choose(self, visit):
            belief = visit.belief
            likeliest = visit.rng.choice(np.flatnonzero(belief > belief.max() - 1e-9))
            net = CHAIN.payoff[likeliest] - visit.prices
            return CHAIN.jobs[net.argmax()] if net.max() > 1e-9 else None

    compiled = fm.simulate(CHAIN, "greedy", 10, periods=20_000)
    plugged = fm.simulate(CHAIN, Mode(), 10, periods=250, warmup=40)
    payoff, _ = simulate_greedy(CHAIN, 10, 30, 100, 2000, 40, seed=0)
    assert plugged.ratio == pytest.approx(compiled.ratio, abs=4 * plugged.standard_error)
    assert payoff / (30 * 2.2084) == pytest.approx(compiled.ratio, abs=13 * compiled.standard_error)


def test_the_standard_error_matches_the_spread_between_seeds():
    runs = [fm.simulate(CHAIN, "thompson", 30, seed=seed) for seed in range(40)]
    spread = np.std([run.ratio for run in runs], ddof=1)
    assert np.mean([run.standard_error for run in runs]) == pytest.approx(spread, rel=0.35)
    assert fm.simulate(CHAIN, "thompson", 30, seed=3).ratio == runs[3].ratio


def test_the_planned_policy_comes_close_to_the_ceiling():
    run = fm.simulate(CHAIN, "planned", 30, periods=20_000)
    ceiling = fm.solve(CHAIN, 30).value / 2.2084
    assert ceiling - 0.006 < run.ratio < ceiling + 4 * run.standard_error


def test_the_planned_policy_serves_a_long_life():
    assert fm.simulate(PAIR, "planned", 3000, scale=10).ratio > 0.99


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"buffer": -1}, "buffer is -1"),
        ({"scale": -1}, "scale is -1"),
        ({"scale": math.nan}, "scale is nan"),
        ({"scale": 0.01}, "less than one worker"),
        ({"scale": 1e12}, "largest scale that fits"),
        ({"periods": 3}, "20 or more"),
        ({"periods": 1e13}, "periods fit"),
        ({"warmup": -1}, "warm-up"),
        ({"lifetimes": "long"}, "fixed, poisson, geometric"),
    ],
)
def test_nonsense_is_refused(options, message):
    with pytest.raises(fm.InputError, match=message):
        fm.simulate(CHAIN, "greedy", 30, **options)


def test_a_small_buffer_gets_a_better_size():
    with pytest.warns(UserWarning, match="Try a buffer of 100"):
        fm.simulate(CHAIN, "greedy", 30, buffer=20)
