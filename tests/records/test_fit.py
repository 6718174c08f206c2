"""Fits, against published likelihoods and markets whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

import fluidmatch as fm
from benchmarks.records import simulated_log
from fluidmatch.tables import bulk
from tests.helpers import CHAIN, PAIR, SHARED

DATA = SHARED / "data"
LONG = "worker,job,success\n007,easy,1\n7,hard,0\nana,hard,1\n007,hard,0\nana,hard,1\n"
COUNTS = [[1, 0, 0, 1], [0, 0, 0, 1], [0, 0, 2, 0]]
WIDE = "id,easy,hard\n007,1,0\n7,,0\nana,0,1\n"


@pytest.mark.parametrize(
    ("name", "types", "best"),
    [
        ("carcinoma", 2, -317.2568),
        ("carcinoma", 3, -293.7050),
        ("carcinoma", 4, -289.2858),
        ("bluebirds", 2, -2329.0170),
        ("bluebirds", 3, -2191.0919),
        ("bluebirds", 4, -2136.9994),
        ("ecpe", 2, -42972.7406),
        ("ecpe", 3, -42547.8322),
    ],
)
def test_public_records_reach_their_best_known_likelihood(name, types, best):
    if not DATA.is_dir():
        pytest.skip("the public records are not ours to ship, and are not beside this checkout")
    coding = {"success_value": 2} if name == "carcinoma" else {}
    fitted = fm.fit(DATA / f"{name}.csv", types, prior=0, **coding)
    assert fitted.log_likelihood == pytest.approx(best, abs=1e-3)


def test_a_known_market_is_recovered_and_bic_finds_its_types():
    result = fm.fit(simulated_log(CHAIN, 5000, 20, 0), range(1, 5))
    order, jobs = [2, 1, 0], [CHAIN.jobs.index(job) for job in result.jobs]
    assert (np.abs(result.payoff - CHAIN.payoff[order][:, jobs]) < 4 * result.payoff_error).all()
    assert (np.abs(result.mass - 1 / 3) < 4 * result.mass_error).all()
    assert result.warnings == ()


def test_standard_errors_match_the_spread_over_repeated_logs():
    market = fm.Market([[0.8, 0.7], [0.5, 0.2]], [0.4, 0.6], [1, 1], jobs=["a", "b"])
    fits = [
        fm.fit(pd.DataFrame(simulated_log(market, 400, 10, s)).sort_values("job"), 2, starts=4)
        for s in range(60)
    ]
    for estimate, error in (("payoff", "payoff_error"), ("mass", "mass_error")):
        spread = np.std([getattr(f, estimate) for f in fits], axis=0)
        assert np.mean([getattr(f, error) for f in fits], axis=0) == pytest.approx(spread, rel=0.3)


@given(st.integers(0, 1000), st.integers(1, 3))
def test_the_reported_likelihood_is_the_estimates_own(seed, types):
    log = fm.read_log(simulated_log(PAIR, 12, 4, seed))
    result, counts = fm.fit(log, types, starts=6), log.counts.toarray()[:, None]
    chances = result.payoff ** counts[..., ::2] * (1 - result.payoff) ** counts[..., 1::2]
    assert result.log_likelihood == pytest.approx(
        np.log(chances.prod(axis=2) @ result.mass).sum(), abs=1e-6
    )


@pytest.mark.parametrize(
    ("market", "matches"), [(fm.Market([[0.5, 0.7]], [1], [1, 1]), 10), (PAIR, 1)]
)
def test_data_that_cannot_tell_types_apart_get_a_warning(market, matches):
    assert any(
        "cannot tell" in text for text in fm.fit(simulated_log(market, 500, matches, 1), 2).warnings
    )


def test_capacities_are_given_split_or_assumed(write):
    path = write("log.csv", LONG)
    assert fm.fit(path, 1, 2).market.capacity == pytest.approx([0.4, 1.6])
    assert fm.fit(path, 1, {"HARD": 1, "easy": 3}).market.capacity.tolist() == [3, 1]
    assert "assumes 1.2 jobs per worker" in fm.fit(path, 1).notes[0]
    for capacity, message in (([1, 2, 3], "give 2"), ({"easy": 1}, "hard"), (-1, "0 or more")):
        with pytest.raises(fm.InputError, match=message):
            fm.fit(path, 1, capacity)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (LONG, ""),
        (LONG.replace(",", "\t").encode("utf-16"), ""),
        (LONG.replace(",", ";").replace(";1\n", ";1,0\n"), ""),
        (LONG.replace(",1\n", ",YES\n").replace(",0\n", ",no\n"), ""),
        (LONG.replace(",1\n", ",True\n").replace(",0\n", ",FALSE\n"), ""),
        (LONG.replace("ana", "ana\0\0", 1), ""),
        (LONG.replace(",", " , ").replace("\n", "\n\n,,\n"), ""),
        (LONG.replace("\n", ',"a, b\nc"\n'), ""),
        ("Export, May, 2026\n\n" + LONG, "Row 3 was taken as the header"),
        (LONG.replace("worker,job,success", "User ID,Task,Correct"), ""),
        (LONG.replace("7,hard", "7,HARD", 1), ""),
    ],
)
def test_a_log_as_people_save_it_has_the_same_counts(write, content, note):
    log = fm.read_log(write("log.csv", content))
    assert (log.jobs, log.counts.toarray().tolist()) == (("easy", "hard"), COUNTS)
    assert note in " ".join(log.notes) if note else log.notes == ()


def test_frames_workbooks_and_flags_give_the_same_counts(tmp_path, write):
    path = write("log.csv", LONG.replace("worker,job,success", "a,b,c").replace(",1\n", ",ok\n"))
    flags = {"worker_column": "A", "job_column": "b", "success_column": "c", "success_value": "OK"}
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        book.add_worksheet().write("A1", "Read me")
        sheet = book.add_worksheet()
        for r, line in enumerate(LONG.splitlines()):
            worker, job, won = line.split(",")
            sheet.write_row(r + 2, 1, [worker, job, won == "1" if r else won])
    frame = pd.read_csv(write("clean.csv", LONG), dtype={"worker": str})
    for log in (fm.read_log(path, **flags), fm.read_log(tmp_path / "log.xlsx"), fm.read_log(frame)):
        assert log.counts.toarray().tolist() == COUNTS


@pytest.mark.parametrize(
    "content",
    [
        WIDE,
        WIDE.replace("id", ""),
        WIDE.replace("id", "Student ID"),
        "easy,hard\n1,0\nNA,0\n0,1\n",
        "Results\n" + WIDE,
    ],
)
def test_a_wide_log_finds_its_ids_and_blanks(write, content):
    log = fm.read_log(write("log.csv", content))
    assert log.counts.toarray().tolist() == [[1, 0, 0, 1], [0, 0, 0, 1], [0, 1, 1, 0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LONG.replace("7,hard,0", "7,hard,maybe", 1), "row 3, column 'success': 'maybe'"),
        (LONG.replace("easy,1", "easy,2"), "row 2, column 'success': '2'"),
        (LONG.replace("easy,1", "easy,"), "row 2, column 'success' has no outcome"),
        (LONG.replace("\n7,", "\n,"), "row 3, column 'worker' is empty"),
        (LONG.replace("easy,1", "easy,1,1"), "row 2, column 4"),
        (
            LONG.replace("success\n", "success,note\n").replace("easy,1", 'easy,1,"open'),
            "unclosed quote",
        ),
        (LONG.replace("worker", "who"), "--worker-column"),
        (LONG.replace("worker,job,success", "a,b,c"), "--job-column"),
        (LONG.replace("easy", "idle"), "reserved"),
        ("worker,job,success\n", "no records"),
        ("1,0,1\n0,0,1\n", "looks like a record"),
        ("a,b\n1,\n0,\n", "column 'b' has no outcomes"),
        ("a,,c\n1,0,1\n0,1,1\n", "row 1|row 2"),
    ],
)
def test_a_wrong_log_names_the_place(write, content, message):
    with pytest.raises(fm.InputError, match=message):
        fm.read_log(write("log.csv", content))


def test_a_log_past_the_limits_is_refused(write, monkeypatch):
    with pytest.raises(fm.TooLargeError, match="300 job types"):
        fm.read_log({"worker": [1] * 300, "job": range(300), "success": [1] * 300})
    monkeypatch.setattr(bulk, "MAX_CELLS", 9)
    with pytest.raises(fm.TooLargeError, match="first 3 rows"):
        fm.read_log(write("log.csv", LONG))
