"""Mutations of valid files give a result or an `InputError`. For a long run, pass
`--hypothesis-profile fuzz`."""

import io
import json
import math
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fluidmatch as fm
from tests.helpers import STORED as STORED_FOLDER
from tests.helpers import workbook
from tests.samples import POLICIES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STORED = {path.name: path.read_bytes() for path in STORED_FOLDER.glob("*.*")}
LOGS = {
    "long.csv": b"worker,job,success\nana,easy,1\nana,hard,0\nbo,easy,yes\nbo,hard,1\n",
    "wide.csv": b'Title\n\nid;easy;"hard"\nana;1;0\nbo;0;NA\ncy;;1\n',
    "wide.xlsx": workbook({"log": [["id", "easy", "hard"], ["ana", 1, 0], ["bo", 1, None]]}),
}
PIECES = [
    *(bytes([c]) for c in b"\0\n\r\t \"',;|=%-.0129eE[]{}<>#\xff\xc3"),
    *b"\xef\xbb\xbf \xff\xfe nan inf 1e999 -1 NA null true sep= mass capacity worker idle".split(),
    *(b"9" * 5000, b"[" * 3000, b"\\ud800", b"#REF!", "٣²".encode(), b' t="e"', b"XFD1048576"),
]
ODD = [
    None,
    True,
    -1,
    0,
    1,
    2,
    1.5,
    10**9,
    10**30,
    1e308,
    math.nan,
    math.inf,
    "",
    "x",
    [],
    {},
    [[]],
]


@st.composite
def mutated(draw, data):
    for _ in range(draw(st.integers(1, 4))):
        at, length = draw(st.integers(0, len(data))), draw(st.sampled_from([0, 0, 1, 3, 12, 10**6]))
        copied = st.integers(0, len(data)).map(lambda start, data=data: data[start : start + 25])
        data = data[:at] + draw(st.sampled_from([b"", *PIECES]) | copied) + data[at + length :]
    return data


@st.composite
def mutated_inside(draw, archive):
    """An archive that is whole, with one damaged entry."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(archive)) as old, zipfile.ZipFile(stream, "w") as new:
        victim = draw(st.sampled_from(old.namelist()))
        for name in old.namelist():
            new.writestr(name, draw(mutated(old.read(name))) if name == victim else old.read(name))
    return stream.getvalue()


@st.composite
def altered(draw, value):
    """JSON with one part replaced, dropped or repeated."""
    if not value or not isinstance(value, dict | list) or draw(st.integers(0, 5)) == 0:
        return draw(st.sampled_from(ODD))
    value = value.copy()
    place = draw(st.sampled_from(list(value) if isinstance(value, dict) else range(len(value))))
    choice = draw(st.integers(0, 9))
    if choice == 9:
        del value[place]
    elif choice == 8 and isinstance(value, list):
        value.append(value[place])
    else:
        value[place] = draw(altered(value[place]))
    return value


@st.composite
def altered_arrays(draw, archive):
    arrays, stream = dict(np.load(io.BytesIO(archive))), io.BytesIO()
    name = draw(st.sampled_from(["header", *arrays]))
    if name == "header":
        arrays[name] = np.array(json.dumps(draw(altered(json.loads(str(arrays[name]))))))
    else:
        with suppress(ValueError):
            array = np.array(draw(altered(arrays[name].tolist())))
            arrays[name] = arrays[name] if array.dtype == object else array
    np.savez(stream, **arrays)
    return stream.getvalue()


def variants(name, data):
    ways = mutated(data)
    if name.endswith((".xlsx", ".npz")):
        ways |= mutated_inside(data)
    if name.endswith(".npz"):
        ways |= altered_arrays(data)
    if name.endswith(".json"):
        ways |= altered(json.loads(data)).map(lambda value: json.dumps(value).encode())
    return ways


def use_market(path):
    market = fm.load_market(path)
    assert fm.Market.from_dict(market.to_dict()) == market


def use_log(path):
    log = fm.read_log(path)
    assert log.counts.sum() > 0
    assert log.counts.shape[1] == 2 * len(log.jobs)


def use_policy(path):
    market = POLICIES[path.name][0]
    policy = fm.load_policy(path, market)
    assert market.groups or sum(policy([(market.jobs[1], 0)])) == pytest.approx(1)
    assert fm.evaluate(market, policy, 3).routing.sum(axis=1) == pytest.approx(1)


def use_matcher(path):
    matcher = fm.Matcher.open(path) if path.suffix == ".db" else fm.Matcher.load(path)
    groups = matcher.market.groups
    for worker in [*matcher.workers, "stranger"]:
        matcher.add_jobs(matcher.market.jobs[0])
        made = matcher.assign(
            worker, **({"group": groups[0]} if groups and worker == "stranger" else {})
        )
        assert not any(map(math.isnan, [*made.scores.values(), *made.belief.values()]))
        assert made.job is None or matcher.record(made, 1)
    matcher.save(path.with_suffix(".json"))
    matcher.close()


def use(path):
    readers = {"market": use_market, "policy": use_policy, "matcher": use_matcher}
    next((reader for word, reader in readers.items() if word in path.name), use_log)(path)


@pytest.mark.parametrize("name", sorted(STORED | LOGS))
def test_each_file_opens_before_it_is_mutated(write, name):
    use(write(name, (STORED | LOGS)[name]))


@pytest.mark.parametrize("name", sorted(STORED | LOGS))
@given(data=st.data())
def test_a_mutated_file_gives_a_result_or_a_clear_error(tmp_path, name, data):
    path = tmp_path / name
    path.write_bytes(data.draw(variants(name, (STORED | LOGS)[name])))
    with suppress(fm.InputError):
        use(path)
