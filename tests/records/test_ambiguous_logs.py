"""A log that can be read in two ways is refused, and the flag that it names gives the truth."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import fluidmatch as fm
from fluidmatch.cli import app

RNG = np.random.default_rng(0)
LONG = pd.DataFrame(
    {
        "worker": RNG.integers(100, 140, 600).astype(str),
        "job": RNG.choice(["easy", "hard"], 600),
        "success": RNG.integers(2, size=600),
    }
)
STARS = pd.DataFrame(RNG.integers(1, 6, (40, 3)), columns=["q1", "q2", "q3"])
WIDE = STARS.assign(id=[f"p{n}" for n in range(40)])
MARKS = (STARS > 3).astype(int).assign(id=WIDE.id)
HALF = np.arange(600) % 2 == 1
NAMED = LONG.assign(worker="w" + LONG.worker)
TALLY = LONG.value_counts(sort=False)
AVERAGES = STARS.mean().round(1).to_frame().T


def lost_as(frame, mark):
    return frame.astype(str).replace("0", mark)


def totals(log):
    return sorted(log.counts.sum(axis=1).tolist()), log.success_share, sorted(log.jobs)


CASES = {
    "customers": (
        LONG.rename(columns={"worker": "tutor_id"}).assign(user_id=RNG.integers(99, size=600)),
        {"worker_column": "tutor_id"},
    ),
    "a spare column": (
        LONG.rename(columns={"worker": "user"}).assign(helper="x"),
        {"worker_column": "user"},
    ),
    "counts": (TALLY.reset_index(name="count"), {"count_column": "count"}),
    "counts from SQL": (TALLY.reset_index(name="COUNT(*)"), {"count_column": 4}),
    "unheaded counts": (TALLY.reset_index(name="f0_"), {"count_column": "f0_"}),
    "no counts": (LONG.assign(attempts=3), {"ignore_column": "attempts"}),
    "1 and 2": (LONG.assign(success=2 - LONG.success), {"success_value": 1}),
    "two failures": (
        LONG.assign(success=np.where(LONG.success, "done", np.where(HALF, "late", "no_show"))),
        {"success_value": "done", "failure_values": ["late", "no_show"]},
    ),
    "one case": (
        NAMED.assign(worker=NAMED.worker.mask(HALF, "W" + LONG.worker)),
        {"ignore_case": True},
    ),
    "two cases": (
        LONG.assign(worker=[f"{int(w) // 2}{'aA'[int(w) % 2]}" for w in LONG.worker]),
        {"exact_ids": True},
    ),
    "floats": (
        LONG.assign(worker=LONG.worker.mask(HALF, LONG.worker + ".0")),
        {"ignore_case": True},
    ),
    "full width": (
        LONG.assign(worker=LONG.worker.mask(HALF, "１" + LONG.worker.str[1:])),
        {"ignore_case": True},
    ),
    "a stray mark": (
        LONG.assign(job=LONG.job.mask(HALF & (LONG.index > 400), LONG.job + ".")),
        {"ignore_case": True},
    ),
    "durations": (LONG.assign(time=RNG.integers(60, size=600)), {"ignore_column": "time"}),
    "two times": (
        LONG.assign(date="2024-03-01", timestamp=LONG.index),
        {"time_column": "timestamp"},
    ),
}
WIDE_CASES = {
    "dashes": (lost_as(MARKS, "-"), {"failure_values": "-"}),
    "ticks": (lost_as(MARKS, ""), {"failure_values": ""}),
    "unheaded ids": (
        MARKS.rename(columns={"id": "who"})[["who", *STARS]],
        {"worker_column": "who"},
    ),
    "text": (MARKS.assign(city="Oslo"), {"ignore_column": "city"}),
    "an age": (WIDE.assign(age=RNG.integers(18, 70, 40)), {"job_columns": "q*"}),
    "an unheaded age": (WIDE.assign(x=RNG.integers(18, 70, 40)), {"ignore_column": "x"}),
    "a code": (WIDE.assign(x=RNG.integers(1, 3, 40)), {"job_columns": list(STARS)}),
    "an average": (WIDE.assign(Average=STARS.mean(axis=1).round()), {"job_columns": "q?"}),
    "an unheaded average": (WIDE.assign(x=STARS.mean(axis=1).round(1)), {"ignore_column": "x"}),
}


@pytest.mark.parametrize("name", CASES | WIDE_CASES)
def test_the_refusal_names_the_flag_that_gives_the_clean_log(write, name):
    frame, cure = (CASES | WIDE_CASES)[name]
    given = {"threshold": 4} if "q1" in frame and frame.q1.equals(STARS.q1) else {}
    for source in (frame, write("log.csv", frame.to_csv(index=False))):
        with pytest.raises(fm.InputError) as refusal:
            fm.read_log(source, **given)
        assert all("--" + flag.replace("_", "-") in str(refusal.value) for flag in cure)
        assert not refusal.value.options
        clean = fm.read_log(LONG if name in CASES else MARKS)
        assert totals(fm.read_log(source, **given | cure)) == totals(clean)


@pytest.mark.parametrize(
    "ids",
    [
        [f"{123456000000 + 70001 * int(w):.5E}" for w in LONG.worker],
        [f"{123456000000 + 70001 * int(w):.2E}".replace(".", ",") for w in LONG.worker],
        [f"{1234567890123 * 100 + int(w) // 10}000" for w in LONG.worker],
        [float(2**60 + int(w)) for w in LONG.worker],
    ],
    ids=range(4),
)
def test_ids_that_have_been_rounded_are_refused(ids):
    with pytest.raises(fm.InputError, match="has been rounded"):
        fm.read_log(LONG.assign(worker=ids))


def test_groups_that_differ_in_case_are_refused():
    log = LONG.assign(region=np.where(LONG.worker < "120", "north", "North"))
    with pytest.raises(fm.InputError, match="--ignore-case"):
        fm.read_log(log, group_column="region")
    assert len(fm.read_log(log, group_column="region", ignore_case=True).group_names) == 1
    assert len(fm.read_log(log, group_column="region", exact_ids=True).group_names) == 2


def test_a_markets_groups_that_differ_in_case_are_refused(write):
    text = "worker,mass,group,easy\na,0.5,new,0.9\nb,0.5,NEW,0.1\ncapacity,,,0.7\n"
    with pytest.raises(fm.InputError, match="'new' and 'NEW' look alike"):
        fm.load_market(write("m.csv", text))


def test_a_row_of_averages_is_never_a_worker():
    closing = pd.concat([WIDE, AVERAGES.assign(id="Average")], ignore_index=True)
    assert len(fm.read_log(closing, threshold=4).workers) == 40
    for rows in (
        [AVERAGES.assign(id="Mean"), WIDE],
        [WIDE, AVERAGES.assign(id="All")],
        [STARS, AVERAGES],
    ):
        with pytest.raises(fm.InputError, match="may sum up the other rows"):
            fm.read_log(pd.concat(rows, ignore_index=True), threshold=4)


def test_a_worker_who_is_called_total_is_kept():
    log = pd.concat([LONG, LONG.tail(1).assign(worker="Total")], ignore_index=True)
    assert fm.read_log(log).workers[-1] == "Total"


def test_several_sheets_with_tables_are_refused(tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        LONG[:200].to_excel(book, sheet_name="May", index=False)
        LONG[200:].to_excel(book, sheet_name="June", index=False)
    with pytest.raises(fm.InputError, match=r"May, June.*--sheet"):
        fm.read_log(tmp_path / "log.xlsx")
    assert fm.read_log(tmp_path / "log.xlsx", sheet="June").rows == 400


def test_a_question_in_another_case_is_not_looked_up_unasked():
    log = {"worker": [1, 1], "question": ["aB", "ab"], "answer": ["x", "x"]}
    with pytest.raises(fm.InputError, match="--ignore-case"):
        fm.read_log(log, truth={"ab": "x"})
    assert fm.read_log(log, truth={"ab": "x"}, exact_ids=True).counts.sum() == 1


def test_measurements_are_not_matched_as_answers_unasked():
    log = {"worker": [1, 2] * 15, "answer": np.arange(30) / 4, "truth": np.arange(30) / 2}
    with pytest.raises(fm.InputError, match="look like measurements"):
        fm.read_log(log)
    assert fm.read_log(log, answer_column="answer").success_share == 1 / 30


def test_the_command_takes_lists_and_patterns(write):
    path = write("log.csv", lost_as(MARKS, "-").assign(age=30).to_csv(index=False))
    line = ["fit", str(path), "--types", "1", "--json", "--failure-values=-,no_show"]
    for jobs in ("q*", "q1,q2,q3"):
        answer = json.loads(CliRunner().invoke(app, [*line, "--job-columns", jobs]).stdout)
        assert answer["read"]["success_share"] == (STARS > 3).to_numpy().mean()
