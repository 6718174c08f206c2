"""Closed jobs, small payoffs and rare types, in the simulator and the policies."""

import json

import numpy as np
import pytest

import fluidmatch as fm
from fluidmatch.simulation.plan import make_plan
from fluidmatch.simulation.rules import NAMES
from tests.helpers import CHAIN, FIG_1, PAIR

SMALL = fm.Market(0.03 * FIG_1.payoff, FIG_1.mass, FIG_1.capacity)


def with_closed_job(market):
    return fm.Market(
        np.column_stack([market.payoff, [1.0, 0.3]]), market.mass, [*market.capacity, 0]
    )


@pytest.mark.parametrize("policy", NAMES)
def test_a_job_that_never_arrives_changes_no_simulation(policy):
    plain, closed = (fm.simulate(m, policy, 30).ratio for m in (FIG_1, with_closed_job(FIG_1)))
    assert closed == pytest.approx(plain, abs=0.005 if policy == "planned" else 0)


@pytest.mark.parametrize("kind", [fm.Ucb, fm.Greedy, fm.Thompson, fm.Deem, fm.LearnThenExploit])
def test_a_job_that_never_arrives_changes_no_fluid_policy(kind):
    phased, results = kind in (fm.Deem, fm.LearnThenExploit), []
    for market in (PAIR, with_closed_job(PAIR)):
        policy = kind(market, 1000) if phased else kind(market)
        results.append(fm.evaluate(market, policy, 1000 if phased else 12))
    assert np.delete(results[1].routing, 2, axis=1) == pytest.approx(results[0].routing)
    assert fm.learning_goals(with_closed_job(PAIR)).constant == pytest.approx(
        fm.learning_goals(PAIR).constant
    )


def test_a_matcher_does_not_wait_for_a_closed_job():
    matcher = fm.Matcher(with_closed_job(FIG_1), 10, "ucb")
    assert "job3" not in matcher.assign("ana").scores
    matcher.add_jobs("job3")
    assert "job3" in matcher.assign("ana").scores


@pytest.mark.parametrize(
    "market",
    [
        SMALL,
        FIG_1.replaced(payoff=0.4 * FIG_1.payoff),
        fm.Market([[0.04, 0.03, 0.9], [0.04, 0.01, 0.2]], [0.5, 0.5], [0.6, 0.6, 0.002]),
        FIG_1.replaced(job_values=[1, 30], capacity=[0.9, 0.02]),
    ],
)
def test_prices_follow_what_each_job_pays(market):
    best = fm.solve(market, 10)
    for policy, reach in (("known-types", 1), ("planned", best.value / best.known_types.value)):
        assert fm.simulate(market, policy, 10, periods=20_000).ratio > reach - 0.03
    assert fm.simulate(market, "greedy", 10, periods=20_000).ratio > 0.8


def test_the_markets_of_section_7_keep_the_papers_prices():
    scales = [fm.QueuePolicy("greedy").scales_for(market) for market in fm.random_markets(350)]
    assert (np.array(scales) == 1).all()
    assert fm.simulate(SMALL, fm.QueuePolicy("known-types", price_scale=1), 30).ratio < 0.3


@pytest.mark.parametrize("kind", [fm.Deem, fm.LearnThenExploit, fm.Thompson])
@pytest.mark.parametrize("seed", range(3))
def test_sampling_noise_makes_no_policy_infeasible(kind, seed):
    market = fm.Market([[0.8, 0.3], [0.3, 0.8]], [0.5, 0.5], [0.5, 0.5])  # Both jobs just fill.
    policy = kind(market) if kind is fm.Thompson else kind(market, 60)
    exact, sampled = (
        fm.evaluate(market, policy, 60, method, 20_000, seed) for method in ("lattice", "sampled")
    )
    assert exact.feasible and sampled.feasible
    assert abs(sampled.lifetime_regret - exact.lifetime_regret) < 4 * sampled.standard_error
    tight = market.replaced(capacity=[0.45, 0.45])
    assert not fm.evaluate(tight, policy, 60, "sampled", 20_000, seed).feasible


def test_a_matcher_keeps_the_price_scale_that_it_was_saved_with(tmp_path):
    path, matcher = tmp_path / "state.json", fm.Matcher(SMALL, 5)
    matcher.add_jobs("job1", 10)
    matcher.save(path)
    scores, document = matcher.assign("ana").scores, json.loads(path.read_text())
    assert fm.Matcher.load(path).assign("ana").scores == scores
    del document["policy"]["price_scale"]  # As version 1 has it.
    path.write_text(json.dumps(document | {"version": 1}))
    charged = scores["job1"] - fm.Matcher.load(path).assign("ana").scores["job1"]
    assert charged == pytest.approx(0.03 * (1 - 0.027) * np.log(9))


def test_a_type_that_never_came_has_no_routing():
    with pytest.warns(UserWarning, match="No worker of the type worker2 came"):
        run = fm.simulate(fm.Market(FIG_1.payoff, [1, 1e-9], FIG_1.capacity), "greedy", 10)
    assert run.absent == ("worker2",)
    assert np.isnan(run.routing[1]).all()
    assert "None came of the type worker2" in str(run)


@pytest.mark.parametrize("plan", [lambda: make_plan(FIG_1, 5), lambda: make_plan(CHAIN, 3), dict])
def test_another_problems_plan_is_refused(plan):
    with pytest.raises(fm.InputError, match="Leave it out"):
        fm.simulate(CHAIN, "planned", 5, plan=plan())
