"""Calls, outcomes, jobs, terms and ids are all kept, and an erased worker is not."""

import csv
import json
import os
import shutil
import signal
import sys
import threading
from contextlib import suppress
from itertools import count

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fluidmatch as fm
from fluidmatch.tables import writing as tables
from tests.helpers import FIG_1, LIMITED, STORED, stars

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="It forks.")


def stocked(path=None, market=FIG_1, **options):
    live = fm.Matcher(market, 10, "as-logged", **options)
    for job in market.jobs:
        live.add_jobs(job, 5000)
    return fm.Matcher.create(path, live) if path else live


def in_a_child(work):
    if not (child := os.fork()):
        status = 1
        try:
            signal.alarm(20)
            work()
            status = 0
        finally:
            os._exit(status)
    return child


@forks
@pytest.mark.parametrize("parent_closes_first", [True, False])
def test_a_forked_childs_calls_are_in_the_file(tmp_path, parent_closes_first):
    live, (wait, go) = stocked(path := tmp_path / "live.db"), os.pipe()
    child = in_a_child(lambda: (os.read(wait, 1), live.assign_many(range(5)), live.close()))
    if parent_closes_first:
        live.close()
    os.write(go, b"x")
    assert os.waitpid(child, 0)[1] == 0
    if not parent_closes_first:
        live.assign("late")
    shutil.copy(path, tmp_path / "copy.db")
    assert len(fm.Matcher.open(tmp_path / "copy.db").workers) == 6 - parent_closes_first


@forks
def test_a_fork_waits_for_the_call_of_another_thread(tmp_path):
    live, began = stocked(tmp_path / "live.db"), threading.Event()

    def slowly():
        began.set()
        threading.Event().wait(0.2)
        yield "hard"

    thread = threading.Thread(target=live.assign, args=("ana", slowly()))
    thread.start()
    began.wait()
    assert os.waitpid(in_a_child(lambda: live.assign("bo")), 0)[1] == 0
    thread.join()
    assert live.workers == ("ana", "bo")


def test_no_other_call_reads_or_replaces_the_file(tmp_path):
    live = stocked(path := tmp_path / "live.csv")
    live.record(live.assign("ana"), True)
    for is_open in (True, False):
        for call in (fm.read_log, fm.load_market, fm.Matcher.load, stocked().save, stocked().log):
            with pytest.raises(fm.InputError, match="is a database"):
                call(path)
        if is_open:
            live.close()
    assert len(fm.Matcher.open(path).log()) == 1


def test_an_interrupt_at_any_line_loses_no_later_call(tmp_path):
    live, kept = stocked(path := tmp_path / "live.db"), []
    live.assign("warm")
    for line in count():
        lines = count()

        def interrupt(frame, event, _, lines=lines, line=line):
            is_ours = frame.f_code.co_filename.endswith(("database.py", "ledger.py"))
            if is_ours and event == "line" and next(lines) == line:
                raise KeyboardInterrupt
            return interrupt if is_ours else None

        sys.settrace(interrupt)
        try:
            live.assign("warm")
            break
        except KeyboardInterrupt as error:
            kept.append(error)  # While it lives, so does whatever it stranded.
        finally:
            sys.settrace(None)
        live.assign(line)
    with fm.Matcher.open(path) as other:
        assert line > 30 and set(other.workers) == {"warm", *range(line)}
        assert sum(other.queues.values()) + len(other.open_assignments()) == 10_000


def test_a_call_inside_another_may_read_but_not_write():
    live = stocked()
    assert live.assign("ana", (job for job in ["easy"] if live.queues[job])).job == "hard"
    with pytest.raises(fm.InputError, match="inside another"):
        live.assign("bo", (job for job in ["easy"] if live.add_jobs(job)))


def test_an_outcome_from_after_a_plain_copy_reaches_no_one_else(tmp_path):
    live = stocked(tmp_path / "live.db")
    restored = fm.Matcher.open(shutil.copy(tmp_path / "live.db", tmp_path / "backup.db"))
    hers = live.assign("ana").id
    restored.assign("bo")
    assert (restored.record_status(hers, False), restored.log()) == ("unknown", [])


def test_a_retry_says_that_its_assignment_was_cancelled():
    live = stocked()
    first, second = live.assign_many(["ana", "bo"], request="r")
    live.cancel(first)
    again = live.assign_many(["ana", "bo"], request="r")
    assert (again[0].job, again[0].cancelled, again[1]) == (None, True, second)


@pytest.mark.parametrize("policy", ["planned", "greedy", "running-average"])
@pytest.mark.parametrize(("size", "expire"), [(1, False), (0.05, True)])
def test_a_days_jobs_at_once_are_kept_and_handed_out(policy, size, expire):
    market = FIG_1.replaced(payoff=size * FIG_1.payoff)
    live, rng = fm.Matcher(market, 10, policy), np.random.default_rng(0)
    for _ in range(3):
        assert [live.add_jobs(job, 600) for job in market.jobs] == [0, 0]
        made = [each for each in live.assign_many(rng.permutation(1000).tolist()) if each.job]
        assert len(made) > 900
        chances = [market.payoff[each.worker % 2, market.jobs.index(each.job)] for each in made]
        live.record_many(
            {"id": [each.id for each in made], "success": rng.random(len(made)) < chances}
        )
        for job in market.jobs * expire:
            live.withdraw_jobs(job, 600)


def test_a_cap_is_on_all_the_cells_together():
    live = fm.Matcher(FIG_1, 10, "greedy", buffer=50, holdout=0.02)
    assert (live.add_jobs("easy", 50), live.add_jobs("easy", 7), live.queues["easy"]) == (0, 7, 50)


def worked(market, workers=60, unavailable=()):
    live, rng = stocked(market=market), np.random.default_rng(0)
    for worker in [*range(workers)] * 5:
        kind = worker % len(market.mass)
        made = live.assign(worker, unavailable, market.groups[kind] if market.groups else None)
        chances = market.chances[kind, market.jobs.index(made.job)]
        live.record(made, rng.choice(len(chances), p=chances))
    return live


@pytest.mark.parametrize("through_a_file", [False, True])
@pytest.mark.parametrize("unavailable", [(), "hard"])
def test_a_refit_keeps_what_was_stated(tmp_path, through_a_file, unavailable):
    market = LIMITED.replaced(mass=10 * LIMITED.mass, job_values=[10, 30], job_costs=[1, 4])
    live = worked(market, unavailable=unavailable)
    log = live.log(tmp_path / "log.csv")
    fitted = fm.fit(tmp_path / "log.csv" if through_a_file else log, 2, starts=3)
    live.update(fitted.market)
    order = [live.market.jobs.index(job) for job in market.jobs]
    for name in ("capacity", "job_values", "job_costs"):
        assert getattr(live.market, name)[order] == pytest.approx(getattr(market, name))
    assert (live.market.eligible, live.market.total_mass) == (market.eligible, pytest.approx(10))
    assert live.market.payoff[:2, : len(fitted.jobs)] == pytest.approx(fitted.payoff)
    assert live.assign("newcomer", "easy", "new").job is None


def test_a_refit_brings_what_it_was_told():
    live = worked(FIG_1.replaced(job_costs=[0.1, 0.2]))
    live.update(fm.fit(live.log(), 2, {"easy": 1, "hard": 2}, 3, job_values={"hard": 5}).market)
    own = live.market
    terms = dict(
        zip(own.jobs, np.transpose([own.capacity, own.job_values, own.job_costs]), strict=True)
    )
    assert (terms["easy"].tolist(), terms["hard"].tolist()) == ([1, 1, 0.1], [2, 5, 0.2])


def test_a_graded_matcher_is_refitted_with_no_option():
    live = worked(stars())
    live.update(fm.fit(live.log(), 2, starts=3).market)
    assert live.market.values.tolist() == stars().values.tolist()


def test_an_erased_worker_is_in_no_byte(tmp_path):
    live = stocked(tmp_path / "live.db", holdout=0.5)
    names = [f"worker-{k:03}-zq" for k in np.random.default_rng(0).permutation(600)]
    first = live.assign_many(names, request="all")
    for name in names[:12]:
        live.record(live.assign(name, request=f"{name}-1"), True)
        live.leave(name)
        live.assign(name, request=f"{name}-2")
    for name in names[:6]:
        live.leave(name)
    assert all(live.leave(name, erase=True) for name in names[:12])
    live.save(tmp_path / "live.json")
    fm.Matcher.create(tmp_path / "copy.db", live).close()
    stored = b"".join(path.read_bytes() for path in tmp_path.iterdir())
    assert [name for name in names if name.encode() not in stored] == names[:12]
    again = live.assign_many(names, request="all")
    assert again[12:] == first[12:] and all(made.cancelled for made in again[:12])
    assert (live.log(), len(live.workers)) == ([], 588)


@pytest.mark.parametrize(
    "name",
    ["", " ", "null", "NA", "#REF!", "a\0b", "a\nb", "\ud800", "x" * 1001, 10**1000],
    ids=range(10),
)
def test_an_id_that_no_log_could_give_back_is_refused(name):
    with pytest.raises(fm.InputError, match="worker's id"):
        stocked().assign(name)


AWKWARD = [
    "007",
    2**70,
    -5,
    "=1+1",
    '="x"',
    "+44 20",
    "<r>a</r>",
    "_x000D_",
    'a,"b',
    "Total",
    "TRUE",
]


@given(st.lists(st.text(max_size=6) | st.integers(), max_size=6), st.sampled_from(tables.ENDINGS))
def test_every_export_gives_back_every_id(tmp_path_factory, names, ending):
    live = stocked()
    for k, name in enumerate([*names, *AWKWARD]):
        with suppress(fm.InputError):
            live.record(live.assign(name), k % 2)
    live.log(path := tmp_path_factory.mktemp("log") / f"log{ending}")
    known = fm.Matcher(FIG_1, 10, "greedy", history=fm.read_log(path, exact_ids=True))
    assert {*map(str, AWKWARD)} <= {*known.workers}
    assert len(known.workers) == len(live.workers)
    assert all(known.assign(name).age > 0 for name in live.workers)


def test_a_table_that_cannot_be_written_whole_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "SHEET_ROWS", 100)
    live = worked(FIG_1)
    for name, message in (("log.xlsx", "Write it as .csv"), ("log.parquet", "file ending")):
        with pytest.raises(fm.InputError, match=message):
            live.log(tmp_path / name)
    tables.write_table(tmp_path / "t.csv", [["x\r=1+1", 2]])
    with (tmp_path / "t.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [["x\r=1+1", "2"]]
    assert [path.name for path in tmp_path.iterdir()] == ["t.csv"]


@pytest.mark.parametrize(
    "name",
    [
        "matcher-unequal-database-v1.db",
        "matcher-unequal-v6.json",
        "matcher-database-v2.db",
        "matcher-v7.json",
    ],
)
def test_a_stored_pilot_keeps_its_arms_its_requests_and_its_open_outcomes(tmp_path, name):
    path, names = shutil.copy(STORED / name, tmp_path), [f"w{k}" for k in range(12)]
    live = fm.Matcher.open(path) if name.endswith("db") else fm.Matcher.load(path)
    made = live.assign_many(names, request="batch")
    assert sum(live.queues.values()) == 120 - sum(each.job is not None for each in made)
    assert live.record_status(made[2].id, True) == "recorded"
    assert [row["worker"] for row in live.log()] == names[:3]
    assert (live.add_jobs("easy", 60, request="stock"), live.add_jobs("easy", 500)) == (0, 0)
    assert [each.arm for each in live.assign_many(names)] == [each.arm for each in made]
    arms = live.report().arms.values()
    assert sum(arm.workers for arm in arms) == 12
    assert any(arm.compared for arm in arms) == ("unequal" not in name)
    live.leave("w11", erase=True)
    live.save(tmp_path / "later.json")
    assert "w11" not in json.dumps(json.loads((tmp_path / "later.json").read_text())["requests"])
    assert {own.name for own in tmp_path.iterdir()} == {name, "later.json"}
