"""Records that could be misread give the right result, or a message that names the doubt."""

import csv

import numpy as np
import pytest

import fluidmatch as fm
from tests.helpers import FIG_1, workbook

LONG = "worker,job,success\nana,easy,1\nana,hard,0\nbo,easy,1\n"
WIDE = [["worker", "easy", "hard"], ["ana", 1, 0], ["bo", 1, None]]
COUNTS = [[1, 0, 0, 1], [1, 0, 0, 0]]


def test_a_column_that_numbers_the_rows_is_not_taken_for_the_workers(write):
    path = write("l.csv", "id,helper,job,success\n1,ana,easy,1\n2,ana,hard,0\n3,bo,easy,1\n")
    with pytest.raises(fm.InputError, match=r"(?s)2 +helper +2 +ana, bo.*--worker-column COLUMN"):
        fm.read_log(path)
    assert fm.read_log(path, worker_column="helper").counts.toarray().tolist() == COUNTS


@pytest.mark.parametrize("gap", ["NA", "#N/A", "NULL", "nan"])
@pytest.mark.parametrize("name", ["bo", "hard"])
def test_a_marked_gap_is_not_a_name(write, gap, name):
    path = write("l.csv", LONG.replace(name, gap))
    with pytest.raises(fm.InputError, match=r"row \d, column .* marks a gap"):
        fm.read_log(path)
    log = fm.read_log(path, exact_ids=True)
    assert gap in log.workers + log.jobs


@pytest.mark.parametrize(
    "text",
    [
        LONG.replace("bo,", "worker,job,success\nbo,"),
        LONG.replace("bo,", '\ufeff"Worker","Job","Success"\nbo,'),
        "worker,easy,hard\nana,1,0\n\nworker,easy,hard\nbo,1,\n",
        "easy,hard\n1,0\neasy,hard\n1,\n",
    ],
)
def test_a_header_that_comes_again_is_skipped(write, text):
    log = fm.read_log(write("l.csv", text))
    assert (log.jobs, log.counts.toarray().tolist()) == (("easy", "hard"), COUNTS)
    assert "header comes again" in log.notes[0]


def test_a_header_in_another_order_is_refused(write):
    with pytest.raises(fm.InputError, match="row 5 repeats the header with the columns in another"):
        fm.read_log(write("l.csv", LONG + "job,worker,success\neasy,cy,1\n"))


@pytest.mark.parametrize(("value", "shown"), [("#DIV/0!", "#DIV/0!"), ("", "#UNCALCULATED!")])
def test_a_workbooks_error_is_named(write, value, shown):
    data = workbook(
        {"log": WIDE}, lambda b: b.worksheets()[0].write_formula(2, 2, "=1/0", None, value)
    )
    with pytest.raises(fm.InputError, match=f"row 3, column 'hard' holds .*{shown}"):
        fm.read_log(write("l.xlsx", data))


def test_a_hidden_sheet_is_read_only_when_named(write):
    def hide(book):
        book.worksheets()[1].activate()
        book.worksheets()[0].hide()

    path = write("l.xlsx", workbook({"2025": [["a", "b"], [1, 0]], "log": WIDE}, hide))
    assert fm.read_log(path).counts.toarray().tolist() == COUNTS
    assert fm.read_log(path, sheet=2025).jobs == ("a", "b")


def test_a_long_comment_is_no_obstacle(write):
    limit, rows = csv.field_size_limit(), LONG.splitlines()
    text = f"{rows[0]},comment\n{rows[1]},{'x' * 200_000}\n{rows[2]},\n{rows[3]},\n"
    assert fm.read_log(write("l.csv", text)).counts.toarray().tolist() == COUNTS
    assert csv.field_size_limit() == limit == 131_072


def test_a_payoff_that_rests_on_no_data_is_named():
    rng, rows = np.random.default_rng(0), []
    for worker in range(400):
        chances = (
            [("easy", 0.9)] * 15 + [("hard", 0.75)] * 5 if worker % 2 else [("easy", 0.2)] * 15
        )
        rows += [{"worker": worker, "job": j, "success": rng.random() < p} for j, p in chances]
    fitted = fm.fit(rows, 2)
    weak = int(fitted.payoff[:, 0].argmin())
    (warning,) = fitted.warnings
    assert f"type{weak + 1} at hard (assumed {fitted.payoff[weak, 1]:.3g})" in warning
    assert np.isnan(fitted.payoff_error).tolist()[weak] == [False, True]


def test_a_repeated_header_in_a_market_is_skipped(write):
    top = "worker,mass,easy,hard\n"
    text = f"{top}expert,0.5,0.9,0.8\n{top}novice,0.5,0.9,0.1\ncapacity,,0.6,0.6\n"
    with pytest.warns(UserWarning, match="header comes again in row 3"):
        assert fm.load_market(write("m.csv", text)) == FIG_1
