"""Each outcome reaches the worker, the job and the question that it belongs to."""

import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fluidmatch as fm
from tests.helpers import FIG_1

GOOD_THEN_BAD = {job: [1] * 10 + [0] * 10 for job in "abc"}


@pytest.mark.parametrize(
    "index",
    [
        [*range(11, 21), *range(1, 11)],
        range(19, -1, -1),
        range(5, 25),
        [f"w{k}" for k in range(20)],
    ],
)
def test_an_unnamed_index_holds_a_wide_frames_ids(index):
    beliefs = fm.fit(pd.DataFrame(GOOD_THEN_BAD, index=index), types=2).beliefs
    assert [round(beliefs[worker]["type1"]) for worker in index] == GOOD_THEN_BAD["a"]


def test_an_index_gives_way_to_a_column_and_keeps_its_place_past_an_empty_row():
    frame = pd.DataFrame({"a": [1, None, 0, 1], "b": [1, None, 0, 0]}, index=[7, 3, 9, 4])
    assert fm.read_log(frame).workers == ("7", "9", "4")
    assert fm.read_log(frame.assign(worker=list("wxyz"))).workers == tuple("wxyz")
    assert fm.read_log(frame.reset_index(drop=True)).workers == ()


def test_the_index_of_joined_frames_is_not_taken_for_ids():
    with pytest.raises(fm.InputError, match=r"index repeats.*reset_index"):
        fm.read_log(pd.concat([pd.DataFrame(GOOD_THEN_BAD)] * 2))


def history_of(*workers):
    return {"worker": workers, "job": ["hard"] * len(workers), "success": [1] * len(workers)}


@pytest.mark.filterwarnings("ignore:.*Every outcome is 1")
@pytest.mark.parametrize(
    "name", ["ann ", "Bo  Lee", unicodedata.normalize("NFD", "José"), "\u200bcy", "'=di", " 7"]
)
def test_a_worker_of_the_history_is_known_as_she_was_written(name, tmp_path):
    first = fm.Matcher(FIG_1, 10, "greedy", history=history_of(name, name, "zed"))
    first.save(tmp_path / "state.json")
    for matcher in (first, fm.Matcher.load(tmp_path / "state.json")):
        matcher.add_jobs("hard", 90)
        made = matcher.assign(name)
        assert (made.age, len(matcher.workers)) == (2, 2)
        assert matcher.belief(name) == made.belief != matcher.belief("stranger")
        assert matcher.record(made.id, True, worker=name)
        assert matcher.leave(name)
        assert matcher.assign(name).age == 0


def test_letter_case_counts_as_it_did_in_the_history(tmp_path):
    history = fm.read_log(history_of("Ann"), ignore_case=True)
    fm.Matcher(FIG_1, 10, "greedy", history=history).save(tmp_path / "state.json")
    assert fm.Matcher.load(tmp_path / "state.json").assign("ANN").age == 1
    exact = fm.Matcher(FIG_1, 10, "greedy", history=history_of("aB"))
    assert [exact.assign(name).age for name in ("Ab", "aB", "AB")] == [0, 1, 0]


def test_pooled_outcomes_come_back_with_their_jobs(tmp_path):
    rows = [(f"w{k}", job, k % 2) for k in range(20) for job in ("a", "b")]
    rows += [("w0", "rare", 1), ("w0", "rare", 1), ("w1", "odd", 0)]
    log = pd.DataFrame(rows, columns=["worker", "job", "success"])
    pooled, whole = fm.fit(log, types=2, min_matches=10, prior=1), fm.fit(log, types=2, prior=1)
    matcher = fm.Matcher(pooled.market, 10, "greedy", history=pooled.log)
    assert matcher.belief("w0") == pytest.approx(pooled.beliefs["w0"])
    matcher.save(tmp_path / "state.json")
    matcher = fm.Matcher.load(tmp_path / "state.json")
    matcher.update(whole.market)
    assert matcher.belief("w0") == pytest.approx(whole.beliefs["w0"])
    assert whole.beliefs["w0"] != pytest.approx(whole.beliefs["w2"])


def test_a_question_goes_by_its_own_spelling_before_any_other():
    log = {"worker": ["w", "w"], "question": ["aB", "Ab"], "answer": ["x", "y"]}
    assert fm.read_log(log, truth={"aB": "x", "Ab": "y"}).success_share == 1
    assert fm.read_log(log, truth={"aB": "x"}, ignore_case=True).success_share == 0.5
    assert fm.read_log(log, truth={"aB": "x"}, exact_ids=True).skipped == {"with no key": 1}
    with pytest.raises(fm.InputError, match="different truths"):
        fm.read_log(log, truth={"ab": "x", "AB": "y"})


def with_ratings(kind):
    return {"worker": list("abc"), "job": list("jjj"), "stars": np.array([0.7, 0.3, 0.9], kind)}


@pytest.mark.parametrize("threshold", [0.7, np.float32(0.7), np.float16(0.7)])
@pytest.mark.parametrize(
    "log",
    [
        with_ratings("f4"),
        pd.DataFrame(with_ratings("f4")),
        pd.DataFrame(with_ratings("f2")),
        pd.DataFrame(with_ratings("f4")).astype({"stars": "Float32"}),
        pd.DataFrame(with_ratings("f4")).astype({"stars": "float32[pyarrow]"}),
        pl.DataFrame(with_ratings("f4")),
        pl.DataFrame(with_ratings("f4")).to_dict(),
        pa.table(with_ratings("f4")),
    ],
)
def test_a_narrow_float_is_the_decimal_that_it_shows(log, threshold):
    assert fm.read_log(log, success_column="stars", threshold=threshold).success_share == 2 / 3


def test_a_market_of_narrow_floats_is_the_one_typed():
    arrays = (np.float32(array) for array in (FIG_1.payoff, FIG_1.mass, FIG_1.capacity))
    assert fm.Market(*arrays, FIG_1.workers, FIG_1.jobs) == FIG_1
