"""A matcher's batches are its single calls in turn, or nothing."""

import copy

import pandas as pd
import polars as pl
import pytest

import fluidmatch as fm
from tests.helpers import FIG_1


def stocked():
    matcher = fm.Matcher(FIG_1, 10, "thompson")
    for job in FIG_1.jobs:
        matcher.add_jobs(job, 95)
    matcher.assign("first")
    return copy.copy(matcher)


def state(matcher, path):
    matcher.save(path / "state.json")
    return (path / "state.json").read_text()


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, dict])
def test_a_batch_is_its_rows_one_by_one(frame, tmp_path):
    together, singly = stocked(), stocked()
    waiting = {"worker": ["ana", "bo", "ana"], "unavailable": [None, "easy", None]}
    made = together.assign_many(frame(waiting))
    assert made == [singly.assign(*row) for row in zip(*waiting.values(), strict=True)]
    outcomes = {"id": [row["id"] for row in made.table()] * 2, "success": [True, False, True] * 2}
    news = together.record_many(frame(outcomes))
    assert news == [singly.record(*row) for row in zip(*outcomes.values(), strict=True)]
    assert news == [True] * 3 + [False] * 3
    assert state(together, tmp_path) == state(singly, tmp_path)


@pytest.mark.parametrize(
    ("method", "batch", "message"),
    [
        ("assign_many", ["ana", None], "Row 2"),
        ("assign_many", {"worker": ["ana", "bo"], "unavailable": [None, "eazy"]}, "Row 2.*'easy'"),
        ("assign_many", {"name": ["ana"]}, "No column is 'worker'"),
        ("assign_many", "ana", "A batch is a data frame"),
        ("record_many", {"id": [1, 99.5], "success": [1, 1]}, "Row 2.*no assignment"),
        ("record_many", {"id": [1, 1], "success": [1, 0]}, "Row 2.*another outcome"),
        ("record_many", {"id": [1, 1], "success": [1, float("nan")]}, "Row 2.*True or False"),
        ("record_many", {"id": [1], "success": [1], "worker": ["ana"]}, "Row 1.*for 'first'"),
    ],
)
def test_a_bad_row_changes_nothing(method, batch, message, tmp_path):
    matcher = stocked()
    before = state(matcher, tmp_path)
    with pytest.raises(fm.InputError, match=message):
        getattr(matcher, method)(batch)
    assert state(matcher, tmp_path) == before


def test_two_columns_that_could_be_the_assignment_must_agree():
    matcher = stocked()
    ana, bo = matcher.assign("ana").id, matcher.assign("bo").id
    with pytest.raises(fm.InputError, match="'id', 'assignment_id' differ"):
        matcher.record_many({"id": [ana, bo], "assignment_id": [bo, ana], "success": [0, 1]})
    assert matcher.record_many({"id": [bo], "Assignment ID": [bo], "success": [0]}) == [True]


def test_a_batch_may_have_its_workers_in_the_index_or_a_column_twice():
    indexed = pd.DataFrame({"worker": ["a", "b"]}).set_index("worker")
    assert [made.worker for made in stocked().assign_many(indexed)] == ["a", "b"]
    with pytest.raises(fm.InputError, match="Drop all but one"):
        stocked().assign_many(pd.DataFrame([["a", "b"]], columns=["worker"] * 2))
