"""Every shape that a log is kept in has the counts of the clean log."""

import json
import shlex
from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import fluidmatch as fm
from fluidmatch.cli import app, asking

MATCHES = [
    ("ana", "cat", 1),
    ("bo", "dog", 0),
    ("ana", "dog", 1),
    ("007", "cat", 0),
    ("ana", "cat", 1),
    ("bo", "dog", 1),
    ("007", "dog", 0),
    ("007", "dog", 0),
]
OTHER = {"cat": "dog", "dog": "cat"}


def outcomes(log):
    counts = log.counts.toarray()
    return {
        (log.workers[row], log.jobs[column // 2], 1 - column % 2): counts[row, column]
        for row, column in np.argwhere(counts)
    }


def shapes(matches):
    """Each shape's header, rows and options."""
    tally, pairs = Counter(matches), dict.fromkeys(match[:2] for match in matches)
    totals = [(w, j, tally[w, j, 1], tally[w, j, 0]) for w, j in pairs]
    answers = [(f"q{n}", w, j if won else OTHER[j], j) for n, (w, j, won) in enumerate(matches)]
    key = {question: truth for question, *_, truth in answers}
    stars = [(w, j, 4 + n % 2 / 2 if won else 3.5 - n % 3) for n, (w, j, won) in enumerate(matches)]
    gaps = [("", "cat", 1), ("ana", "NA", 0), ("bo", "cat", ""), ("NULL", "dog", "NA")]
    return {
        "stars": ("freelancer category stars", stars, {"threshold": 4}),
        "answers": ("worker answer truth", [row[1:] for row in answers], {"by_truth": True}),
        "answers by item": ("item worker label gold", answers, {"by_truth": True}),
        "named answers": (
            "worker said was",
            [row[1:] for row in answers],
            {"answer_column": "said", "truth_column": "was", "by_truth": True},
        ),
        "key": (
            "question worker answer",
            [*(row[:3] for row in answers), ("unkeyed", "ana", "cat")],
            {"truth": key, "by_truth": True},
        ),
        "counts": (
            "worker job success n",
            [*((*match, n) for match, n in tally.items()), ("nobody", "cat", 1, 0)],
            {"count_column": "n"},
        ),
        "trials": ("worker job successes trials", [(w, j, a, a + b) for w, j, a, b in totals], {}),
        "named trials": (
            "worker job success of",
            [(w, j, a, a + b) for w, j, a, b in totals],
            {"trials_column": "of"},
        ),
        "failures": ("worker job wins losses", totals, {}),
        "no header": ("", matches, {"no_header": True}),
        "numbered": (
            "",
            [(won, "x", w, j) for w, j, won in matches],
            {"no_header": True, "worker_column": 3, "job_column": 4, "success_column": 1},
        ),
        "gaps": ("worker job success", [*gaps, *matches], {"skip_incomplete": True}),
        "pupils": ("student_id skill_name correct", matches, {}),
    }


def as_text(header, rows, separator=","):
    lines = [header.split()] * bool(header) + [list(map(str, row)) for row in rows]
    text = "".join(separator.join(line) + "\n" for line in lines)
    return text.replace(".", ",") if separator == ";" else text


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("shape", shapes(MATCHES))
def test_a_file_of_each_shape_has_the_clean_counts(write, shape, separator):
    header, rows, options = shapes(MATCHES)[shape]
    log = fm.read_log(write("log.csv", as_text(header, rows, separator)), **options)
    assert outcomes(log) == Counter(MATCHES)
    assert log.rows == len(rows)


@given(
    st.lists(
        st.tuples(
            st.sampled_from(["a", "b", "07"]), st.sampled_from(list(OTHER)), st.integers(0, 1)
        ),
        max_size=12,
    ),
    st.sampled_from(list(shapes(MATCHES))),
    st.booleans(),
)
def test_a_frame_of_each_shape_has_the_clean_counts(more, shape, polars):
    header, rows, options = shapes(MATCHES + more)[shape]
    frame = pd.DataFrame(rows, columns=header.split() or None)
    if polars:
        frame = pl.from_pandas(frame.astype(str).rename(columns=str))
    assert outcomes(fm.read_log(frame, **options)) == Counter(MATCHES + more)


@pytest.mark.parametrize("shape", shapes(MATCHES))
def test_the_command_fits_each_shape_as_it_does_the_clean_log(write, shape):
    header, rows, options = shapes(MATCHES)[shape]
    line = ["fit", str(write("log.csv", as_text(header, rows))), "--types", "2", "--json"]
    for name, value in options.items():
        if name == "truth":
            value = write("key.csv", as_text("question truth", value.items()))
        line += ["--" + name.replace("_", "-"), *[str(value)] * (value is not True)]
    answer = json.loads(CliRunner().invoke(app, line).stdout)
    clean = fm.fit(pd.DataFrame(MATCHES, columns=["worker", "job", "success"]), 2)
    assert answer["log_likelihood"] == pytest.approx(clean.log_likelihood)
    read = answer["read"]
    assert (read["rows"], read["workers"], read["jobs"]) == (len(rows), 3, 2)
    assert read["success_share"] == 0.5


@pytest.mark.parametrize("separator", [" ", "   ", " \t", "\t "])
@pytest.mark.parametrize("shape", ["no header", "numbered", "stars"])
def test_spaces_and_tabs_split_cells(write, shape, separator):
    header, rows, options = shapes(MATCHES)[shape]
    text = as_text(header, rows, separator).replace("\n", " \r\n ").replace(".", ",")
    assert outcomes(fm.read_log(write("log.txt", text), **options)) == Counter(MATCHES)


def test_names_with_spaces_are_not_split(write):
    text = "Ana Lopez,easy job,1\nBo Li,hard job,0\nAna Lopez,hard job,1\n"
    assert fm.read_log(write("l.csv", text), no_header=True).jobs == ("easy job", "hard job")


@pytest.mark.parametrize(
    "key",
    [
        "question,truth\n{}",
        "Gold labels\n\nitem id;label\n{}",
        "id,breed\n{}",
    ],
)
def test_a_key_is_matched_by_question_however_it_is_headed(write, key):
    header, rows, options = shapes(MATCHES)["key"]
    pairs = [(q.upper(), truth.title()) for q, truth in reversed(options["truth"].items())]
    body = as_text("", [*pairs, pairs[0], ("unkeyed", "")], ";" if ";" in key else ",")
    key = write("k.csv", key.format(body))
    log = fm.read_log(write("l.csv", as_text(header, rows)), truth=key, by_truth=True)
    assert {(w, j.lower(), x): n for (w, j, x), n in outcomes(log).items()} == Counter(MATCHES)
    assert log.skipped == {"with no key": 1}
    assert any("1 answer with no key" in note for note in log.notes)


def test_an_answer_is_right_however_it_is_typed():
    answers = ["CAT", "cat.", "\uff43\uff41\uff54", "2.0", "dog"]
    log = fm.read_log(
        {"worker": [1] * 5, "answer": answers, "truth": ["cat"] * 3 + [2, "cat"]}, by_truth=True
    )
    assert outcomes(log) == {("1", "cat", 1): 3, ("1", "cat", 0): 1, ("1", "2", 1): 1}


def test_a_job_column_beats_the_true_class():
    answers = {"worker": [1, 1, 2], "question": [5, 6, 5], "answer": [1.0, 0, 0]}
    expected = {("1", "x", 1): 1, ("1", "y", 0): 1, ("2", "x", 0): 1}
    key = {"question": [5, 6], "truth": [1, 1]}
    for log in (
        fm.read_log(answers | {"category": list("xyx")}, truth=pd.Series({5: 1, 6: 1})),
        fm.read_log(answers | {"z": list("xyx"), "truth": [1, 1, 1]}, job_column="z"),
        fm.read_log(answers, truth=pd.DataFrame(key | {"category": list("xy")})),
    ):
        assert outcomes(log) == expected


@pytest.mark.parametrize("header", ["notes", "Comment", "Timestamp", "First name"])
def test_a_wide_log_sets_its_remarks_aside(write, header):
    text = f"id,easy,{header},hard\nana,1,,0\nbo,0,came late,\ncy,1,no show,1\n"
    log = fm.read_log(write("l.csv", text), worker_column="id")
    assert (log.jobs, log.unused_columns) == (("easy", "hard"), (header,))
    assert log.counts.toarray().tolist() == [[1, 0, 0, 1], [0, 1, 0, 0], [1, 0, 1, 0]]


def test_a_wide_log_may_hold_ratings_or_lack_a_header(write):
    expected = [[1, 0, 0, 1], [0, 1, 0, 0], [1, 0, 1, 0]]
    for text, options in (
        ("id,easy,hard\n1,5,2\n2,3,\n3,4,4.5\n", {"threshold": 4}),
        ("driver,cook\n1,0\n0,NA\n1,1\n", {"job_columns": "*"}),
        ("1 0\n0 NA\n1 1\n", {"no_header": True}),
    ):
        assert fm.read_log(write("l.csv", text), **options).counts.toarray().tolist() == expected


def test_what_was_left_out_is_counted():
    header, rows, options = shapes(MATCHES)["gaps"]
    log = fm.read_log(pd.DataFrame(rows, columns=header.split()).assign(day=1), **options)
    assert log.skipped == {"with no worker": 2, "with no job": 1, "with no outcome": 1}
    assert "8 matches by 3 workers on 2 job types, from 12 rows: 50.0%" in str(log)
    assert "1 row with no outcome; the column day" in str(log)


@pytest.mark.parametrize(
    ("shape", "header"),
    [
        ("stars", None),
        ("gaps", None),
    ],
)
def test_the_command_that_a_refusal_prints_settles_it(write, shape, header):
    own, rows, _ = shapes(MATCHES)[shape]
    path = write("my log.csv", as_text(header or own, rows))
    refusal = CliRunner().invoke(app, ["fit", str(path), "--types", "1", "--json"])
    assert refusal.exit_code == 2
    program, *line = shlex.split(refusal.stderr.splitlines()[-1])
    answer = json.loads(CliRunner().invoke(app, line).stdout)
    assert program == "fluidmatch"
    assert (answer["jobs"], answer["read"]["success_share"]) == (["cat", "dog"], 0.5)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("worker;job;stars\na;x;4,5\nb;x;2\n", {}, "found are 2, 4.5.*--threshold"),
        ("worker,job,stars\na,x,2\nb,x,1\nb,x,2\n", {}, "--threshold"),
        ("worker,job,stars\na,x,5\nb,x,3\nb,x,1\n", {"success_value": 5}, "--threshold"),
        ("id,easy,hard\na,5,3\nb,1,4\n", {}, "--threshold"),
        ("worker,job,stars\na,x,5\nb,x,good\n", {"threshold": 4}, "row 3.*'good' is not a number"),
        ("worker,job,stars\na,x,inf\n", {"threshold": 4}, "row 2.*is infinite"),
        (
            "user,film,rating\n1,7,5\n1,8,3\n",
            {"threshold": 4},
            "(?s)2 +film +2 +7, 8.*--job-column COLUMN.*job_column=",
        ),
        ("worker,job,successes,trials\na,x,3,2\n", {}, "row 2 has 3 successes in 2"),
        ("worker,job,successes,trials\na,x,0.5,2\n", {}, "row 2.*not a count"),
        ("worker,job,success,n\na,x,1,-1\n", {"count_column": "n"}, "not a count"),
        ("worker,job,success,n\na,x,1,0\n", {"count_column": "n"}, "no matches"),
        ("worker,job,success\na,x,\n", {"skip_incomplete": True}, "every row is incomplete"),
        ("worker,answer,truth\na,x,\n", {}, "--skip-incomplete"),
        ("worker,answer,truth\na,A,cat\nb,B,dog\n", {}, "no answer is ever right"),
        ("question,worker,answer\n1,a,x\n2,a,y\n", {}, "--truth"),
        ("question,worker,answer\n1,a,x\n", {"truth": {"q1": "x"}}, "no question of the log"),
        (
            "question,worker,answer\n1,a,x\n",
            {"truth": {"question": [1, 1], "truth": ["x", "y"]}},
            "rows 2 and 3 of the key",
        ),
        ("worker,job,success\na,x,1\n", {"threshold": 1, "success_value": 1}, "Keep one"),
        ("worker,job,success\na,x,1\n", {"threshold": "high"}, "--threshold"),
        ("a x 1\n", {"no_header": True, "job_column": 4}, "no column '4'"),
    ],
)
def test_a_log_that_could_mislead_is_refused(write, text, options, message):
    with pytest.raises(fm.InputError, match=message):
        fm.read_log(write("l.csv", text), **options)


@pytest.mark.parametrize(
    ("shape", "header", "typed"),
    [
        ("no header", None, "1\n2\n3\n"),
        ("pupils", "a b c", "a\nnone such\n2\nC\n"),
        ("pupils", "helper job success", "helper\n"),
    ],
)
def test_a_terminal_is_asked_for_the_columns_and_told_the_command(
    write, monkeypatch, shape, header, typed
):
    own, rows, _ = shapes(MATCHES)[shape]
    line = ["fit", str(write("my log.csv", as_text(header or own, rows))), "--types", "1", "--json"]
    assert CliRunner().invoke(app, line, input=typed).exit_code == 2
    monkeypatch.setattr(asking, "_is_a_terminal", lambda: True)
    assert CliRunner().invoke(app, line, input="").exit_code == 2
    asked = CliRunner().invoke(app, line, input=typed)
    assert json.loads(asked.stdout)["read"]["columns"]["job"]["values"] == ["cat", "dog"]
    command = next(text for text in asked.stderr.splitlines() if text.startswith("  fluidmatch "))
    assert CliRunner().invoke(app, shlex.split(command)[1:]).stdout == asked.stdout


def test_pooling_lets_in_a_log_of_many_jobs():
    jobs = [f"j{n}" for n in range(250)] + ["common"] * 5 + ["Other"] * 5
    log = {"worker": np.arange(260) % 7, "job": jobs, "success": np.arange(260) % 2}
    with pytest.raises(fm.TooLargeError, match="--min-matches 2"):
        fm.read_log(log)
    pooled = fm.read_log(log, min_matches=2)
    by_hand = log | {"job": [job if job == "common" else "other" for job in jobs]}
    assert (pooled.jobs, len(pooled.pooled)) == (("common", "other"), 251)
    assert outcomes(pooled) == outcomes(fm.read_log(by_hand))
