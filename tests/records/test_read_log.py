"""Neither a reading of a log nor a suggestion gives a wrong fit."""

import bz2
import gzip
import io
import json
import lzma
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import fluidmatch as fm
from fluidmatch.cli import app
from fluidmatch.records.logs.options import UnsettledError
from fluidmatch.records.logs.overview import UnnamedColumnsError
from fluidmatch.tables import containers
from tests.helpers import FIG_1, drawn_log

HEADERS = {
    "worker": ["worker", "user_id", "Anon.Student.Id", "anon_id", "helper", "who"],
    "job": ["job", "task_type", "KC..Default.", "skill_name", "area", "what"],
    "success": ["success", "correct", "Outcome", "rating", "ok"],
    "time": ["timestamp", "ts", "at"],
    "date": ["date", "on"],
    "row": ["Row", "id", "n0"],
    "count": ["opportunity", "k"],
    "session": ["Session.Id", "session", "sid"],
    "item": ["id", "item_id", "item", "problem", "what2"],
}


def followed(source, **true):
    """The log, read with no more of the true options than its refusals ask for. Any option that a
    refusal suggests is taken, whether or not it is true."""
    options = {}
    for _ in range(6):
        try:
            return fm.read_log(source, **options)
        except UnsettledError as error:
            asked = {k: x for k, x in true.items() if "--" + k.replace("_", "-") in str(error)}
            options |= asked | error.options
    raise AssertionError(f"The refusals go round in circles: {options}")


def records(log):
    """The counts, whatever the order of the workers and of the jobs."""
    counts = log.counts.toarray().reshape(log.counts.shape[0], -1, 2)
    return sorted(map(str, counts[:, np.argsort(log.jobs)].tolist()))


def generated(seed):
    """A log's text with shuffled columns and decoys, the clean log, and the true options."""
    rng = np.random.default_rng(seed)
    workers, jobs = rng.integers(25, 70), rng.integers(2, 6)
    worker = rng.permutation(np.repeat(np.arange(workers), rng.integers(3, 16, workers)))
    worker = np.sort(worker) if rng.random() < 0.3 else worker
    job, rows = rng.integers(jobs, size=len(worker)), np.arange(len(worker))
    won = (rng.random(len(job)) < rng.random((workers, jobs))[worker, job]).astype(int)
    count = pd.Series(worker).groupby(worker).cumcount().to_numpy()
    stars = np.where(won, rng.integers(4, 6, len(job)), rng.integers(1, 4, len(job)))

    def spelled(numbers, *forms):
        return [forms[seed % len(forms)].format(number) for number in numbers]

    cells = {
        "worker": spelled(worker + 101, "{}", "w{}", "Stu_{}"),
        "job": spelled(job + rng.choice([0, 1, 7]), "{}", "k{}"),
        "success": [won, stars, np.array(["INCORRECT", "CORRECT"])[won]][rng.integers(3)],
        "time": 881250949
        + 3600 * (rows // 2 if rng.random() < 0.5 else rng.permutation(rows) // 3),
        "date": [f"2024-03-{day + 1:02}" for day in rows * 28 // len(rows)],
        "row": rows + rng.integers(2),
        "count": count + 1,
        "session": spelled(worker * 10 + count // 4, "s{}", "{}", "{}", "{}"),
        "item": spelled(
            job * 10 + rng.integers(rng.integers(2, 10), size=len(job)) + 20, "i{}", "{}", "{}"
        ),
    }
    decoys = [name for name in list(cells)[3:] if rng.random() < 0.3]
    order = rng.permutation(["worker", "job", "success", *decoys])
    header = [rng.choice(HEADERS[name]) for name in order]
    frame = pd.DataFrame({name: cells[name] for name in order})
    has_header = rng.random() < 0.65 and len(set(header)) == len(header)
    text = frame.to_csv(
        index=False, header=header if has_header else False, sep=rng.choice(list(",\t;"))
    )
    true = {
        f"{name}_column": order.tolist().index(name) + 1 for name in ("worker", "job", "success")
    }
    true |= {"time_column": order.tolist().index("time") + 1} if "time" in order else {}
    true |= {"ignore_column": [order.tolist().index(name) + 1 for name in decoys]}
    true |= {"threshold": 4} if cells["success"] is stars else {}
    clean = fm.read_log({"worker": cells["worker"], "job": cells["job"], "success": won})
    return text, clean, true | ({} if has_header else {"no_header": True})


@settings(max_examples=3 * settings().max_examples)
@given(st.integers(0, 10**6))
@example(772)  # Jobs 0 and 1 beside an outcome in words could pass for a wide log.
def test_no_reading_and_no_suggestion_gives_a_wrong_fit(tmp_path_factory, seed):
    text, clean, true = generated(seed)
    path = tmp_path_factory.mktemp("log") / "log.txt"
    path.write_text(text)
    log = followed(path, **true)
    assert (records(log), sorted(log.jobs)) == (records(clean), sorted(clean.jobs))


@given(st.integers(0, 10**6))
def test_a_log_that_is_not_settled_is_shown_with_its_true_counts(tmp_path_factory, seed):
    path = tmp_path_factory.mktemp("log") / "log.txt"
    path.write_text(generated(seed)[0])
    try:
        fm.read_log(path, threshold=1)
    except UnnamedColumnsError as error:
        header = None if error.settled else 0
        frame = pd.read_csv(path, sep="[,;\t]", header=header, engine="python")
        rows = [re.split(r"\s\s+", line.strip()) for line in error.shown.splitlines()[3:]]
        assert [int(row[-2].replace(",", "")) for row in rows] == frame.nunique().tolist()
        assert not error.options
    except fm.InputError:
        pass


def test_a_log_with_no_header_is_shown_and_no_column_is_suggested(write):
    rows = [f"doc-{n % 40},worker_{n % 31},{n % 2}" for n in range(300)]
    answer = CliRunner().invoke(app, ["fit", str(write("l.csv", "\n".join(rows))), "--types", "1"])
    assert re.search(r"1 +40 +doc-0, doc-1, doc-2, ...\n +2 +31 +worker_0", answer.stderr)
    assert answer.stderr.endswith(
        "--no-header --worker-column COLUMN --job-column COLUMN --success-column COLUMN\n"
    )


def saved_as(shape):
    """One made-up log in a shape that public logs have: its text, and the options that it needs."""
    log = pd.DataFrame(drawn_log(FIG_1, [8] * 60))
    worker, won = log.worker + 100, log.success.astype(int)
    job, words = log.job.eq("hard").astype(int), np.array(["INCORRECT", "CORRECT"])[won]
    clean = {"worker": worker, "job": job, "success": won}
    by_number = {"worker_column": 2, "job_column": 3, "success_column": 4}

    def text(columns, **style):
        return pd.DataFrame(columns).to_csv(index=False, **style)

    if shape == "ratings with no header":
        cells = {0: worker, 1: job + 7, 2: 2 + 3 * won, 3: 881250949 + 3600 * log.index}
        roles = {role: column - 1 for role, column in by_number.items()}
        return text(cells, header=False, sep="\t"), roles | {"no_header": True, "threshold": 4}
    if shape == "an item's id first":
        return text({"id": log.index % 7, "anon_id": worker, "kind": job, "ok": won}), by_number
    if shape == "sessions":
        cells = {"Row": log.index, "Anon.Student.Id": worker, "KC": job, "Outcome": words}
        return text(cells | {"Session.Id": log.index // 4}), by_number
    if shape == "answers as numbers":
        cells = {"worker": worker, "answer": [f"0{x}" for x in np.where(won, job, 5)]}
        return text(cells | {"truth": 1.0 * job}), {"by_truth": True}
    if shape == "a third outcome":
        cells = {"student": worker, "skill": job, "outcome": words}
        return text(cells) + "100,0,STUDY\n", {"ignore_value": "STUDY"}
    if shape == "a stray quote":
        return text(clean | {"text": "plain"}, sep="\t").replace("plain", '"so', 1), {}
    return text(clean) + f"Total,{job.sum()},{won.sum()}\n" * (shape == "a total"), {}


@pytest.mark.parametrize(
    "shape",
    [
        "ratings with no header",
        "an item's id first",
        "sessions",
        "answers as numbers",
        "a third outcome",
        "a stray quote",
        "a total",
    ],
)
def test_each_usual_shape_of_a_public_log_has_the_clean_counts(write, shape):
    text, options = saved_as(shape)
    clean = fm.read_log(drawn_log(FIG_1, [8] * 60))
    assert records(fm.read_log(write("log.txt", text), **options)) == records(clean)


BIG = 2**53 + 1
FRAME = pd.DataFrame({"worker": [BIG, BIG + 1, BIG], "job": ["a", "b", "b"], "success": [1, 0, 1]})
CSV = FRAME.to_csv(index=False).encode()


def zipped(**files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return stream.getvalue()


CONTAINERS = {
    "parquet": FRAME.to_parquet(),
    "categories": FRAME.astype({"job": "category", "success": bool}).to_parquet(),
    "json lines": FRAME.to_json(orient="records", lines=True).encode(),
    "json records": FRAME.to_json(orient="records", indent=2).encode("utf-8-sig"),
    "json columns": FRAME.to_json().encode("utf-16"),
    "json split": FRAME.to_json(orient="split").encode(),
    "gzip": gzip.compress(CSV),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": zipped(log=CSV, README="about", __MACOSX="junk"),
    "zipped gzip": zipped(log=gzip.compress(FRAME.to_json(orient="records", lines=True).encode())),
    "total": CSV + b"Total,,2\n,,\n",
    "full width": CSV.replace(b",1\n", ",１\n".encode()),
    "padded quotes": CSV.replace(b",a,", b', "a",'),
    "stray quote": b"worker\tjob\tsuccess\tsaid\n"
    + b"".join(row.replace(b",", b"\t") + b'\t"so\n' for row in CSV.split()[1:]),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_each_container_gives_the_same_log_with_exact_ids(write, name):
    log = fm.read_log(write("log", CONTAINERS[name]))
    assert (log.workers, log.jobs) == ((str(BIG), str(BIG + 1)), ("a", "b"))
    assert log.counts.toarray().tolist() == [[1, 0, 1, 0], [0, 0, 0, 1]]


@pytest.mark.parametrize(
    "other", ["007", "+7", "0x7", "７0", "12345678", "123456789", str(2**64 + 7)]
)
def test_short_and_long_ids_keep_their_spelling(write, other):
    ids = ["7", "12"] * 80 + [other]
    text = "worker,job,success\n" + "".join(f"{name},a,{n % 2}\n" for n, name in enumerate(ids))
    assert fm.read_log(write("log.csv", text)).workers == ("7", "12", other)


def test_a_log_may_be_piped_in():
    answer = CliRunner().invoke(
        app, ["fit", "-", "--types", "1", "--json"], input=gzip.compress(CSV)
    )
    assert json.loads(answer.stdout)["matches"] == 3


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (gzip.compress(bytes(10**7)), "unpacks to over"),
        (zipped(log=bytes(10**7)), "unpacks to over"),
        (pd.DataFrame({"worker": ["w" * 10**4] * 1000}).to_parquet(), "unpacks to over"),
        (gzip.compress(CSV)[:-9], "cannot be unpacked"),
        (zipped(a=CSV, b=CSV), "several files: a, b"),
        (b'{"worker": 1}\n{"worker": ', "not valid JSON.*line 2"),
        (b"PAR1 nothing PAR1", "Parquet"),
        (CSV + b"\n\n5,a,maybe\n", "row 7, column 'success'"),
    ],
    ids=range(8),
)
def test_a_bomb_or_a_damaged_file_is_refused(write, monkeypatch, data, message):
    monkeypatch.setattr(containers, "MAX_BYTES", 10**6)
    with pytest.raises(fm.InputError, match=message):
        fm.read_log(write("log", data))


def test_ignored_values_are_left_out_of_long_and_wide_logs():
    long = {"worker": list("aabb"), "job": list("xyxy"), "success": ["yes", "skip", "no", -1]}
    wide = {"id": list("ab"), "x": ["yes", "no"], "y": ["SKIP", "yes"]}
    assert fm.read_log(long, ignore_value=["skip", -1]).skipped == {"with an ignored value": 2}
    assert fm.read_log(wide, ignore_value="skip").counts.toarray().tolist() == [
        [1, 0, 0, 0],
        [0, 1, 1, 0],
    ]


def test_a_markets_total_is_set_aside_and_full_width_digits_are_numbers(write):
    text = "worker,mass,easy,hard\nexpert,０．５,0.9,0.8\nnovice,0.5,0.9,0.1\n"
    text += "capacity,,0.6,0.6\nTotal,1,2.4,1.5\n"
    with pytest.warns(UserWarning, match="Row 5 is a total"):
        assert fm.load_market(write("m.csv", text)) == FIG_1
