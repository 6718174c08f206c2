"""Names, labels and values as users give them, and results that can be kept."""

import copy
import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from typer.testing import CliRunner

import fluidmatch as fm
from fluidmatch.cli import app
from tests.helpers import CHAIN, FIG_1

FRAME = pd.DataFrame(FIG_1.payoff, ["expert", "novice"], ["easy", "hard"])
MASS, CAPACITY = pd.Series({"novice": 0.8, "expert": 0.2}), pd.Series({"hard": 0.1, "easy": 0.7})
NUMBERED = fm.Market(FIG_1.payoff, FIG_1.mass, FIG_1.capacity, ["1", "0"], ["1", "0"])
LOG = {"worker": list("aabbcc"), "job": ["x, y", "z"] * 3, "success": [1, 0, 1, 1, 0, 0]}


def stocked(market=FIG_1):
    matcher = fm.Matcher(market, 10, "greedy")
    for job in market.jobs:
        matcher.add_jobs(job, 90)
    return matcher


@pytest.mark.parametrize("one", [1, np.int64(1), 1.0, "1"])
def test_a_number_that_spells_a_name_means_that_name(one):
    matcher = fm.Matcher(NUMBERED, 5, "greedy")
    matcher.add_jobs(one, 5)
    assert matcher.queues == {"1": 5, "0": 0}
    assert list(matcher.assign("ana", unavailable=one).scores) == ["0"]
    state = fm.steady_state(NUMBERED, lambda history: [1, 0, 0], 2)
    assert state.mass([(one, 1)], one) == pytest.approx(0.25 * 0.9)


def test_a_policy_is_simulated_alike_whatever_its_jobs_are_called():
    runs = [fm.simulate(m, fm.solve(m, 3).policy, 3, periods=30) for m in (FIG_1, NUMBERED)]
    assert runs[0].ratio == runs[1].ratio


def test_a_position_among_numbered_names_is_flagged():
    matcher = fm.Matcher(fm.Market(FIG_1.payoff, [1, 1], [1, 1], jobs=[1, 2]), 5, "greedy")
    with pytest.warns(UserWarning, match="read as a position"):
        matcher.add_jobs(0)


@pytest.mark.parametrize(
    "arguments",
    [
        (FRAME, MASS, CAPACITY),
        (FRAME, MASS.to_dict(), CAPACITY.to_dict()),
        (FRAME, MASS, CAPACITY, ["good", "bad"], ["simple", "tough"]),
        (FRAME.iloc[::-1, ::-1], MASS, CAPACITY, ["expert", "novice"], ["easy", "hard"]),
        (FIG_1.payoff, MASS, CAPACITY, ["expert", "novice"], ["easy", "hard"]),
        ([FRAME.iloc[0], FRAME.iloc[1, ::-1]], pd.Series([0.2, 0.8]), CAPACITY),
        (pd.DataFrame(FIG_1.payoff), pd.Series([0.2, 0.8])[::-1], [0.7, 0.1]),
    ],
)
def test_a_market_is_aligned_by_its_labels(arguments):
    market = fm.Market(*arguments)
    assert (market.mass.tolist(), market.capacity.tolist()) == ([0.2, 0.8], [0.7, 0.1])
    assert (market.payoff == FIG_1.payoff).all()


def test_labels_that_do_not_match_are_named():
    with pytest.raises(
        fm.InputError, match="mass is labelled novice, master, where expert, novice"
    ):
        fm.Market(FRAME, MASS.rename({"expert": "master"}), CAPACITY)


def test_prices_capacities_and_a_policys_answer_are_aligned_too():
    assert fm.lagrangian_value(FIG_1, 3, CAPACITY) == fm.lagrangian_value(FIG_1, 3, [0.7, 0.1])
    assert fm.fit(LOG, 1, pd.Series({"z": 1, "x, y": 2})).market.capacity.tolist() == [2, 1]
    answer = pd.Series({"idle": 0.0, "hard": 0.25, "easy": 0.75})
    assert fm.evaluate(FIG_1, lambda history: answer, 2).routing[0].tolist() == [0.75, 0.25, 0]


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table])
def test_any_data_frame_is_a_log(kind):
    log = fm.read_log(kind(LOG), success_value=True)
    assert log.counts.toarray().tolist() == [[1, 0, 0, 1], [1, 0, 1, 0], [0, 1, 0, 1]]


def test_a_job_with_a_comma_gets_its_capacity(tmp_path):
    pd.DataFrame(LOG).to_csv(tmp_path / "log.csv", index=False)
    line = [
        "fit",
        str(tmp_path / "log.csv"),
        "--types",
        "1",
        "--capacity",
        "z=2,x, y=0.5",
        "--json",
    ]
    assert json.loads(CliRunner().invoke(app, line).stdout)["capacity"] == [0.5, 2]


def test_a_generator_or_none_is_a_seed():
    def run(seed):
        return fm.simulate(FIG_1, "greedy", 3, periods=30, seed=seed)

    assert run(np.random.default_rng(3)).ratio == run(np.random.default_rng(3)).ratio
    assert (fresh := run(None)).ratio == run(fresh.seed).ratio
    assert fm.random_markets(1, None) != fm.random_markets(1, None)


def test_one_item_needs_no_list():
    done = fm.sweep(CHAIN, lifetime=2, policies="greedy", scenarios=fm.Scenario(periods=20))
    assert (done.columns, len(done.records)) == (("greedy", "ceiling"), 1)


def test_a_matcher_takes_numpy_outcomes_and_none():
    matcher = stocked()
    made = matcher.assign(7, unavailable=None)
    assert matcher.record(np.int64(made.id), np.float32(0))
    assert matcher.assign("7").age == 1


@pytest.mark.parametrize("restore", ["file", "pickle"])
def test_an_outcome_never_reaches_another_worker(tmp_path, restore):
    matcher = stocked()
    earlier = matcher.assign("cy")
    if restore == "file":
        matcher.save(tmp_path / "state.json")
        restored = fm.Matcher.load(tmp_path / "state.json")
    else:
        restored = pickle.loads(pickle.dumps(matcher))
    ana, bo = matcher.assign("ana", "easy"), restored.assign("bo", "easy")
    assert [restored.record(lost, False) for lost in (ana, ana.id, str(ana.id))] == [False] * 3
    assert restored.belief("bo")["expert"] == 0.5
    assert restored.record(bo.id, False)
    assert restored.record(earlier.id, True)
    with pytest.raises(fm.InputError, match="for 'cy'"):
        restored.record(replace(earlier, worker="ana"), True)
    with pytest.raises(fm.InputError, match="for 'cy'"):
        restored.record(earlier.id, True, worker="ana")


RESULTS = {
    "known": lambda: fm.solve_known_types(CHAIN),
    "analysis": lambda: fm.analyze(CHAIN),
    **{m: lambda m=m: fm.solve(FIG_1, 3, m) for m in ("tree", "lattice", "grid", "points")},
    "steady state": lambda: fm.steady_state(FIG_1, fm.Ucb(FIG_1), 3),
    "transient": lambda: fm.transient(FIG_1, fm.Greedy(FIG_1), 3, 5),
    "deem": lambda: fm.Deem(FIG_1, 100),
    "curve": lambda: fm.regret_curve(FIG_1, [2, 5]),
    "simulation": lambda: fm.simulate(FIG_1, "ucb", 3, periods=30),
    "sweep": lambda: fm.sweep(1, lifetime=2, policies="ucb"),
    "log": lambda: fm.read_log(LOG),
    "fit": lambda: fm.fit(LOG, 1),
    "matcher": lambda: fm.Matcher(FIG_1, 5),
    "assignment": lambda: stocked().assign("ana"),
    "figure": lambda: fm.figures.plot_routing_graph(CHAIN),
    "error": lambda: fm.TooLargeError("too large"),
}


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_pickles_and_copies(name):
    result = RESULTS[name]()
    for twin in (pickle.loads(pickle.dumps(result)), copy.copy(result), copy.deepcopy(result)):
        assert str(twin) == str(result)
        if name in ("tree", "lattice", "grid", "points"):
            assert fm.evaluate(FIG_1, twin.policy, 3).value == pytest.approx(result.value)


def test_a_copied_matcher_goes_its_own_way():
    matcher = stocked()
    twin = copy.copy(matcher)
    assert twin.assign("ana") == matcher.assign("ana")
    twin.assign("bo")
    assert matcher.workers == ("ana",)
