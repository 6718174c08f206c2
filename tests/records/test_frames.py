"""A data frame's index and its narrow floats."""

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
