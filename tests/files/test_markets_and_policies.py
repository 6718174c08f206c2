"""Markets and policies, as we save them and as people do."""

import math

import numpy as np
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

import fluidmatch as fm
from fluidmatch.files import markets as market_files
from fluidmatch.support.atomic import replacing
from fluidmatch.tables.cells import parse_number
from tests.helpers import CHAIN, FIG_1, PAIR, STORED, markets

CSV = "worker,mass,easy,hard\nexpert,0.5,0.9,0.8\nnovice,0.5,0.9,0.1\ncapacity,,0.6,0.6\n"


@pytest.mark.parametrize(
    "content",
    [
        CSV.encode("utf-8-sig"),
        CSV.replace(",", "\t").encode("utf-16"),
        CSV.encode("utf-16-be"),
        CSV.replace("\n", "\r"),
        CSV.replace(",", ";").replace(".", ","),
        "sep=|\n" + CSV.replace(",", "|"),
        CSV.replace("0.9", "90%").replace("0.8", "80 %"),
        CSV.replace("worker,mass", "WORKER,Mass").replace("capacity", "CAPACITY"),
        CSV.replace(",", " ,\xa0"),
        "Our market, 2026\n\n" + CSV.replace("\n", ",,\n,,,\n"),
        "".join(f",{line}\n" for line in CSV.splitlines()),
        "mass,worker,easy,hard\n,capacity,0.6,0.6\n0.5,expert,0.9,0.8\n0.5,novice,.9,1e-1",
    ],
)
def test_a_table_as_people_save_it_is_the_same_market(write, content):
    assert fm.load_market(write("m.csv", content)) == FIG_1


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("débutant", "cp1252"), ("Anfänger", "cp1252"), ("новичок на рынке", "cp1251")],
)
def test_a_legacy_code_page_is_read_and_the_guess_is_stated(write, name, encoding):
    path = write("m.csv", CSV.replace("novice", name), encoding)
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert fm.load_market(path).workers[1] == name
    assert fm.load_market(path, encoding=encoding).workers[1] == name


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.replace("0.8", "80"), "row 2, column 'hard': '80' is out of range"),
        (CSV.replace("0.1", "low"), "row 3, column 'hard': 'low' is not a number"),
        (CSV.replace(",0.1", ""), "row 3, column 'hard': the cell is empty"),
        (CSV.replace("0.1", "0,1"), "row 3, column 5"),
        (CSV.replace("novice", "expert"), "row 3, column 1 repeats"),
        (CSV.replace("capacity,,0.6,0.6\n", ""), "no row is named 'capacity'"),
        (CSV.replace("capacity,,", "capacity,"), "capacity row has no mass"),
        ("worker;mass;a\nx;1.500;1\ncapacity;;2\n", "could be 1500"),
        (CSV.replace("expert", "expért").encode() + b"\xff", "line 5 is not utf-8"),
        ("", "no row has a column named 'mass'"),
        (b"\x89PNG\x00\x00\x00\x1a" * 9 + b"\x00\x01\x00", "not (a text file|utf)"),
        (b"PK\x03\x04 cut short", "workbook cannot be read"),
        ('{"mass": [1], "mass": [2]}', "given twice"),
        ("payoff = [[0.5]", "not valid TOML"),
    ],
)
def test_a_wrong_table_names_the_place(write, content, message):
    with pytest.raises(fm.InputError, match=f"(?s)m.csv.*{message}"):
        fm.load_market(write("m.csv", content))


@pytest.mark.parametrize(
    ("text", "mark", "value"),
    [
        ("1,500", ".", 1500),
        ("1,500", ",", 1.5),
        ("1.234.567,5", None, 1234567.5),
        ("2 000 000", None, 2e6),
        ("0,125", None, 0.125),
        ("7%", None, 0.07),
        ("∞", None, math.inf),
    ],
)
def test_numbers_as_people_type_them(text, mark, value):
    assert parse_number(text, "here", mark) == value


@given(markets(), st.sampled_from(market_files.FORMATS), st.integers(1, 99))
def test_a_saved_market_comes_back_whole(tmp_path, market, suffix, divisor):
    workers = ["=1+1", "007", 'a "b", c; é'][: len(market.workers)]
    jobs = ["@SUM(A1)", "'-x", "worker"][: len(market.jobs)]
    market = fm.Market(market.payoff / divisor, market.mass, market.capacity, workers, jobs)
    fm.save_market(market, tmp_path / f"m{suffix}")
    assert fm.load_market(tmp_path / f"m{suffix}") == market


def test_a_column_of_remarks_is_set_aside_with_a_warning(write):
    with pytest.warns(UserWarning, match="'Notes' holds text"):
        path = write("m.csv", CSV.replace("hard", "hard,Notes").replace("0.1", "0.1,new"))
        assert fm.load_market(path) == FIG_1


def test_formulas_stay_text(tmp_path):
    market = fm.Market([[0.5]], [1], [1], ["=cmd()"], ["+job"])
    fm.save_market(market, tmp_path / "m.csv")
    fm.save_policy(fm.solve(market, 2).policy, tmp_path / "p.csv")
    assert (tmp_path / "m.csv").read_text().startswith("worker,mass,'+job\n'=cmd()")
    assert (tmp_path / "p.csv").read_text().startswith("'+job_wins")
    assert fm.load_policy(tmp_path / "p.csv", market)([]).tolist() == [1, 0]


def test_files_past_the_limits_are_refused(tmp_path, write, monkeypatch):
    with xlsxwriter.Workbook(tmp_path / "m.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "worker")
        sheet.write("XFD1048576", "stray")
    with pytest.raises(fm.TooLargeError, match="stray cells"):
        fm.load_market(tmp_path / "m.xlsx")
    monkeypatch.setattr(market_files, "MAX_BYTES", 10)
    with pytest.raises(fm.TooLargeError, match="at most"):
        fm.load_market(write("m.csv", CSV))


def test_a_failed_write_loses_nothing(write):
    path = write("m.csv", CSV)
    with pytest.raises(KeyboardInterrupt), replacing(path) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in path.parent.iterdir()] == [CSV]


@pytest.mark.parametrize(
    ("method", "lifetime", "name"),
    [("tree", 4, "p.csv"), ("lattice", 12, "p.csv"), ("grid", 50, "p.npz")],
)
def test_a_saved_policy_earns_the_same(tmp_path, method, lifetime, name):
    best = fm.solve(CHAIN, lifetime, method)
    fm.save_policy(best.policy, tmp_path / name)
    result = fm.evaluate(CHAIN, fm.load_policy(tmp_path / name, CHAIN), lifetime)
    assert result.routing == pytest.approx(best.routing, abs=1e-12)
    with pytest.raises(fm.InputError, match="easy"):
        fm.load_policy(tmp_path / name, FIG_1)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,0,0,0,0.5,0.4,0", "row 2.*sum to 0.9"),
        ("0,0,0,0.5,1,0,0", "row 2, column 'hard_losses'"),
        ("0,0,0,0,nan,1,0", "row 2"),
        ("0,0,0,0,1,0,0\n0,0,0,0,0,1,0", "rows 2 and 3"),
        ("0,0,0,0,1,0,0", "no row for easy 1 won"),
    ],
)
def test_a_wrong_policy_names_the_row(write, rows, message):
    path = write("p.csv", "easy_wins,easy_losses,hard_wins,hard_losses,easy,hard,idle\n" + rows)
    with pytest.raises(fm.InputError, match=message):
        fm.evaluate(FIG_1, fm.load_policy(path, FIG_1), 2)


def test_a_damaged_grid_policy_is_refused(tmp_path, write):
    stored = STORED / "grid-policy-v1.npz"
    with pytest.raises(fm.InputError, match="damaged"):
        fm.load_policy(write("cut.npz", stored.read_bytes()[:900]), PAIR)
    arrays = dict(np.load(stored))
    np.savez(tmp_path / "bad.npz", **arrays | {"rule0": arrays["rule0"] + 7})
    with pytest.raises(fm.InputError, match="bad rule"):
        fm.load_policy(tmp_path / "bad.npz", PAIR)
