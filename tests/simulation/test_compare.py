"""Policies side by side, with common random numbers."""

import json
import threading
import warnings

import numpy as np
import pytest
from typer.testing import CliRunner

import fluidmatch as fm
from fluidmatch.cli import app
from tests.helpers import CHAIN, FIG_1, blind_value


def test_the_policies_lie_between_the_yardsticks():
    result, best = fm.compare(CHAIN, 10), fm.solve_known_types(CHAIN).value
    assert result.ignoring_outcomes == pytest.approx(blind_value(CHAIN) / best)
    assert result.ceiling == pytest.approx(fm.solve(CHAIN, 10).value / best)
    assert (result.best, len(result.ratio)) == ("planned", 6)
    error = result.standard_error["planned"]
    assert result.ceiling - 0.01 <= result.ratio["planned"] <= result.ceiling + 4 * error
    assert result.ratio["known-types"] > result.ceiling > result.ignoring_outcomes
    assert f"{result.ratio['planned'] / result.ignoring_outcomes - 1:.1%} more" in str(result)


def test_every_policy_meets_the_same_workers_jobs_and_luck():
    # With one job that never runs out, the policies differ only in the draws that they waste.
    market = fm.Market([[0.7], [0.4]], [1, 1], [np.inf])
    result = fm.compare(market, 5, ["greedy", "thompson", "deem"], periods=100)
    assert len(set(result.ratio.values())) == 1
    alone = fm.simulate(
        market, "thompson", 5, periods=100, scale=45, warmup=result.runs["deem"].warmup, paired=True
    )
    assert alone.ratio == result.ratio["thompson"]


def test_a_differences_standard_error_matches_its_spread_over_seeds():
    results = [fm.compare(FIG_1, 5, ["greedy", "thompson"], periods=400, seed=s) for s in range(40)]
    leads, errors = np.array([result.difference("greedy", "thompson") for result in results]).T
    assert errors.mean() == pytest.approx(leads.std(), rel=0.35)
    assert errors.mean() < np.hypot(*results[0].standard_error.values())


def test_the_scale_lets_a_rare_job_arrive():
    market = fm.Market([[0.6, 0.9], [0.5, 0.1]], [0.5, 0.5], [1, 0.004])
    (run,) = fm.compare(market, 5, "greedy").runs.values()
    assert run.jobs["arrived"][1] == pytest.approx(run.periods, rel=0.1)
    with pytest.warns(UserWarning, match="No job of the type job2 arrived"):
        fm.compare(fm.Market(market.payoff, market.mass, [1, 1e-9]), 5, "greedy")


def test_ones_own_policy_joins_under_its_name():
    policies = {"optimal": fm.solve(FIG_1, 3).policy, "eager": fm.QueuePolicy("greedy", False)}
    result = fm.compare(FIG_1, 3, policies, periods=60)
    assert set(result.ratio) == set(policies)
    assert result.ratio["optimal"] == pytest.approx(result.ceiling, abs=0.04)


@pytest.mark.parametrize(
    ("policies", "message"),
    [([], "No policies"), (["ucb", "ucb"], "same name"), (["gredy"], "greedy")],
)
def test_a_mistaken_list_of_policies_is_refused(policies, message):
    with pytest.raises(fm.InputError, match=message):
        fm.compare(FIG_1, 3, policies)


def test_the_command_gives_the_same_numbers_and_a_figure(tmp_path):
    line = f"compare chain -N 5 --policies greedy,planned --json --plot {tmp_path / 'p.png'}"
    answer = json.loads(CliRunner().invoke(app, line.split()).stdout)
    result = fm.compare(CHAIN, 5, ["greedy", "planned"])
    assert answer["policies"] == result.table()
    assert (answer["ratio"], answer["ceiling"]) == (result.ratio, result.ceiling)
    assert (tmp_path / "p.csv").read_text().count("\n") == 5


def test_random_lives_get_the_ceiling_of_their_own_model():
    market = fm.Market([[0.7, 0.3], [0.3, 0.7]], [0.5, 0.5], [2, 2])
    result = fm.compare(market, 3, "greedy", lifetimes="geometric", periods=100)
    assert result.ceiling == pytest.approx(0.567372154 / 0.7, abs=1e-8)
    assert "3 on average (geometric)" in str(result)


def test_a_time_limit_shortens_every_run_alike():
    with pytest.warns(UserWarning, match="time limit cut the runs|periods are few"):
        result = fm.compare(FIG_1, 5, ["greedy", "planned"], periods=10**7, time_limit=1)
    (periods,) = {run.periods for run in result.runs.values()}
    assert periods < 10**7


def test_other_threads_keep_their_warnings():
    class Interrupted:
        def choose(self, visit):
            if not others:
                others.append(threading.Thread(target=warnings.warn, args=["from elsewhere"]))
                others[0].start()
                others[0].join()
                assert [str(warning.message) for warning in caught] == ["from elsewhere"]

    others = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fm.compare(CHAIN, 2, [Interrupted()], scale=1, periods=20, warmup=0)
    assert others
