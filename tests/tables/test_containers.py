"""What other programs export is read whole and rightly, or refused with the reason."""

import bz2
import csv
import gzip
import io
import json
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import fluidmatch as fm

LONG = pd.DataFrame(
    {
        "worker": [f"w{n % 5}" for n in range(40)],
        "job": ["ab"[n // 5 % 2] for n in range(40)],
        "success": [int(n % 3 > 0) for n in range(40)],
    }
)
CSV = LONG.to_csv(index=False).encode()
WIDE = pd.DataFrame(
    np.random.default_rng(0).integers(0, 2, (8, 3)), [f"p{n}" for n in range(8)], ["x", "y", "z"]
)


def same(log, frame):
    clean = fm.read_log(frame)
    counts = (each.counts.toarray().tolist() for each in (log, clean))
    return (log.workers, log.jobs, next(counts)) == (clean.workers, clean.jobs, next(counts))


@pytest.mark.parametrize("compress", [lambda data: bz2.compress(data, 3), lzma.compress])
def test_every_stream_is_read_or_the_file_is_refused(write, compress):
    first, second = compress(CSV[:103]), compress(CSV[103:])
    padding = bytes(8 * (compress is lzma.compress))  # Only xz allows any.
    assert same(fm.read_log(write("l", first + padding + second + padding)), LONG)
    damaged = second[:25] + bytes([second[25] ^ 255]) + second[26:]
    for rest in (damaged, second[:-6], b"more rows"):
        with pytest.raises(fm.InputError, match="cannot be unpacked"):
            fm.read_log(write("l", first + rest))


def test_a_table_in_a_zip_is_not_passed_over_for_its_name(tmp_path):
    def zipped(*names):
        with zipfile.ZipFile(tmp_path / "l.zip", "w") as archive:
            for name in names:
                archive.writestr(name, CSV if name == names[0] else "other")
        return tmp_path / "l.zip"

    assert same(fm.read_log(zipped("_out/license_test.csv", "_SUCCESS", "LICENSE.txt")), LONG)
    with pytest.raises(fm.InputError, match="several files"):
        fm.read_log(zipped("license_test.csv", "pilot.csv"))
    assert same(fm.read_log(tmp_path / "l.zip", sheet="license_test.csv"), LONG)


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table", "records"])
@pytest.mark.parametrize("frame", [LONG, WIDE, WIDE.rename_axis("worker")], ids=range(3))
def test_each_of_pandas_layouts_of_json_is_the_frame(write, frame, orient):
    path = write("l.json", frame.to_json(orient=orient))
    if orient in ("index", "columns") and frame is not LONG:
        with pytest.raises(fm.InputError, match=r"not clear which keys.*--orient index"):
            fm.read_log(path)
        assert same(fm.read_log(path, orient=orient), frame)
    else:
        assert same(
            fm.read_log(path), frame.reset_index(drop=True) if orient == "records" else frame
        )


def test_json_with_a_list_of_records_for_each_worker_is_read(write):
    keyed = {name: rows.iloc[:, 1:].to_dict("records") for name, rows in LONG.groupby("worker")}
    log = fm.read_log(write("l.json", json.dumps(keyed)), worker_column="outer key")
    assert same(log, LONG)


def test_keys_that_are_not_used_are_not_converted():
    class Counted:
        conversions = 0

        def __str__(self):
            Counted.conversions += 1
            return "x"

    rows = LONG.to_dict("records") * 1000
    fm.read_log([row | {f"extra{n % 300}": Counted()} for n, row in enumerate(rows)])
    assert 0 < Counted.conversions < len(rows) / 20


@pytest.mark.parametrize(
    "index",
    [
        WIDE.index,
        pd.Index(list("abcd") * 2),
        pd.RangeIndex(10, 26, 2),
        pd.RangeIndex(8, name="student"),
        pd.MultiIndex.from_product([["n", "s"], range(4)]),
    ],
)
def test_parquet_keeps_a_frames_index(write, index):
    frame = WIDE.set_axis(index)
    assert fm.read_log(frame).workers
    assert same(fm.read_log(write("l.parquet", frame.to_parquet())), frame)


@pytest.mark.parametrize(
    "extra",
    [
        pa.array([253402300799000] * 40, pa.timestamp("ms", "Asia/Tokyo")),
        pa.array([2**62] * 40, pa.timestamp("us")),
        pa.array(range(40), pa.duration("ns")),
        pa.array([[2**62]] * 40, pa.list_(pa.timestamp("us"))),
        pa.array([{"tags": ["a"], "by": "web"}] * 40),
    ],
    ids=range(5),
)
def test_no_unused_column_of_parquet_is_an_obstacle(tmp_path, extra):
    table = pa.table(LONG.to_dict("list")).append_column("x", extra).append_column("x", extra)
    parquet.write_table(table, tmp_path / "l.parquet")
    assert same(fm.read_log(tmp_path / "l.parquet"), LONG)


def test_binary_ids_are_kept_apart():
    ids = pa.array([bytes([0, n]) for n in range(100)], pa.binary(2))
    table = pa.table({"worker": ids, "job": ["a"] * 100, "success": [0, 1] * 50})
    assert len(fm.read_log(table).workers) == 100


def test_a_gap_in_a_frame_is_no_empty_row_if_another_column_is_filled():
    rows = [*LONG.to_dict("records")[:3], {}, {"day": 3}, *LONG.to_dict("records")[3:]]
    for log in (rows, pd.DataFrame(rows)):
        assert fm.read_log(log, skip_incomplete=True).skipped == {"with no worker": 1}


@pytest.mark.parametrize("quoting", [csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
@pytest.mark.parametrize(
    "cell", ["a;b;", '{"x":"1;2|3"}', "Fine.\nQuick, cheap, kind, neat", "a\tb"]
)
def test_no_cell_becomes_the_separator(write, quoting, cell):
    text = io.StringIO()
    rows = [[*row, cell] for row in LONG.to_numpy().tolist()]
    csv.writer(text, quoting=quoting).writerows([[*LONG, "text", "approve", "reject"], *rows])
    assert same(fm.read_log(write("l.csv", text.getvalue())), LONG)


def test_a_quote_that_swallows_rows_is_refused(write):
    for text in (CSV.replace(b"w1,a", b'w1,"a', 1), CSV.replace(b"w1,a", b'w1,"a', 2)):
        with pytest.raises(fm.InputError, match="line 3 cannot be split"):
            fm.read_log(write("l.csv", text))


def test_a_record_that_equals_the_columns_numbers_is_kept(write):
    path = write("l.csv", "11,1,5\n1,2,3\n12,2,4\n")
    assert fm.read_log(path, no_header=True, threshold=4).rows == 3


@pytest.mark.parametrize("header", ["id,category,correct,helper", "user,category,correct,driver"])
def test_a_vague_header_or_one_with_a_rival_settles_nothing(write, header):
    rows = "".join(f"i{n % 30},{'ab'[n % 2]},{n % 3 % 2},p{n % 7}\n" for n in range(90))
    with pytest.raises(fm.InputError, match="no header surely names the worker"):
        fm.read_log(write("l.csv", f"{header}\n{rows}"))


def test_a_dask_frame_is_read():
    dask = pytest.importorskip("dask.dataframe")
    assert same(fm.read_log(dask.from_pandas(LONG, npartitions=3)), LONG)


def test_a_log_that_packs_a_thousand_times_over_is_read(write):
    text = b"worker,job,success,notes\n" + b"w,j,1,%b\n" % (b"x" * 6000) * 10_000
    assert fm.read_log(write("l.gz", gzip.compress(text))).rows == 10_000


def test_an_accent_that_comes_late_in_a_code_page_is_read(write):
    text = "worker,job,success\n" + "ana,easy,1\n" * 150_000 + "José,easy,0\n"
    assert fm.read_log(write("l.csv", text, "cp1252")).workers == ("ana", "José")


def test_escape_codes_in_a_log_reach_no_terminal():
    frame = LONG.assign(**{"x\x1b[2J": "\x1b]0;title\x07"})
    fitted = fm.fit(frame, 1)
    with pytest.raises(fm.InputError) as refusal:
        fm.read_log(frame.drop(columns="worker"))
    texts = fitted, fitted.log, fitted.log.headline(), fitted.estimates(), refusal.value
    assert not any("\x1b" in str(text) for text in (*texts, *fitted.notes))


@pytest.mark.parametrize("flag", ["--out", "--save-workers"])
@pytest.mark.parametrize("piped", [False, True])
def test_a_log_on_the_standard_input_is_not_overwritten(write, flag, piped):
    path = write("mine.csv", CSV)
    command = [sys.executable, "-m", "fluidmatch", "fit", "-", "--types", "1", flag, path]
    with path.open("rb") as file:
        source = {"input": CSV} if piped else {"stdin": file}
        assert subprocess.run(command, capture_output=True, **source).returncode == 2
    assert path.read_bytes() == CSV
