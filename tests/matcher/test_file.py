"""A matcher in a file: against the one in memory, against faults, and as a pilot."""

import json
import multiprocessing
import os
import pickle
import shutil
import sqlite3
import tempfile
import time
from contextlib import closing
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule
from typer.testing import CliRunner

import fluidmatch as fm
from fluidmatch.cli import app
from tests.helpers import FIG_1, LIMITED, STORED

OTHER = fm.Market(
    [[0.2, 0.9, 0.5], [0.7, 0.8, 0.5]], [1, 1], [1, 1, 1], jobs=["hard", "easy", "new"]
)
WORKERS = st.sampled_from(["ana", "bo", 7, "7", "\ud800", 2**70])
JOBS, IDS, REQUESTS = (
    st.sampled_from(FIG_1.jobs),
    st.integers(0, 8),
    st.sampled_from([None, None, "r", "s"]),
)

forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="It forks its writers.")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


class SameAsInMemory(RuleBasedStateMachine):
    """Two handles on one file take the calls in turn."""

    @initialize(
        name=st.sampled_from(["deem", "thompson", "qualification-test"]),
        holdout=st.sampled_from([0, 0.5]),
    )
    def start(self, name, holdout):
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name) / "live.db"
        options = {"policy": fm.QueuePolicy(name, window=2), "buffer": 8, "holdout": holdout}
        self.memory = fm.Matcher(FIG_1, 5, **options)
        self.issued = []
        self.files = [fm.Matcher.create(self.path, self.memory), fm.Matcher.open(self.path)]
        for job in FIG_1.jobs:
            self.both(lambda m, job=job: m.add_jobs(job, 8))

    def both(self, call):
        answers = []
        self.files.reverse()
        for matcher in (self.memory, self.files[0]):
            try:
                answers.append(call(matcher))
            except fm.InputError as error:
                answers.append(str(error))
        assert answers[0] == answers[1]
        self.issued += [made.id for made in self.memory.open_assignments()]

    def some_id(self, number):
        return self.issued[-1 - number] if number < len(self.issued) else number

    @rule(
        job=JOBS,
        number=st.integers(0, 6),
        request=REQUESTS,
        call=st.sampled_from(["add_jobs", "withdraw_jobs"]),
    )
    def change_a_queue(self, job, number, request, call):
        self.both(lambda m: getattr(m, call)(job, number, request=request))

    @rule(worker=WORKERS, request=REQUESTS, wait=st.booleans())
    def assign(self, worker, request, wait):
        self.both(lambda m: m.assign(worker, request=request, wait=wait))

    @rule(workers=st.lists(WORKERS | st.just(1.5), max_size=4))
    def assign_many(self, workers):
        self.both(lambda m: m.assign_many(workers))

    @rule(number=IDS, won=st.booleans())
    def record(self, number, won):
        self.both(lambda m: m.record_status(self.some_id(number), won))

    @rule(number=IDS)
    def cancel(self, number):
        self.both(lambda m: m.cancel(self.some_id(number)))

    @rule(worker=WORKERS, erase=st.booleans())
    def leave(self, worker, erase):
        self.both(lambda m: m.leave(worker, erase=erase))

    @rule(market=st.sampled_from([FIG_1, OTHER]))
    def update(self, market):
        self.both(lambda m: m.update(market))

    @rule()
    def reopen(self):
        self.files.pop().close()
        self.files.append(fm.Matcher.open(self.path))

    @invariant()
    def agree(self):
        self.both(lambda m: (m.queues, m.prices, m.workers, m.open_assignments(), m.log()))

    def teardown(self):
        if hasattr(self, "files"):
            self.memory = pickle.loads(pickle.dumps(self.memory))
            self.files[0].save(self.path.with_suffix(".json"))
            self.both(lambda m: m.assign_many(["ana", "cy"]))
            for matcher in self.files:
                matcher.close()
            self.folder.cleanup()


TestSameAsInMemory = SameAsInMemory.TestCase
TestSameAsInMemory.settings = settings(max_examples=25, stateful_step_count=25, deadline=None)


def stocked(path, jobs=10**6):
    matcher = fm.Matcher.create(path, FIG_1, 5, fm.QueuePolicy("greedy", False), buffer=10**6)
    matcher.add_jobs("easy", jobs)
    fm.Matcher(FIG_1, 5, "greedy").assign("so that the children need not load any kernel")
    return matcher


def write(path, name, room=None):
    """Until the jobs or the disk run out. Each call that returns is noted in a file."""
    with fm.Matcher.open(path) as live, Path(f"{path}.{name}").open("w", buffering=1) as told:
        if room:
            import resource

            resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
        for k in count():
            try:
                made = live.assign(f"{name}{k % 7}", "hard", request=f"{name}-{k}")
                if made.job is None:
                    return
                told.write(f"{made.id} open\n")
                live.record(made, True)
                told.write(f"{made.id} recorded\n")
            except OSError as error:
                told.write(f"0 {'full' if 'disk may be full' in str(error) else 'other'}\n")
                return


def started(*arguments):
    process = multiprocessing.get_context("fork").Process(target=write, args=arguments)
    process.start()
    return process


def assert_nothing_is_lost(path, jobs):
    lines = [
        line.split()
        for told in path.parent.glob("live.db.*")
        for line in told.read_text().splitlines()
    ]
    given = [int(number) for number, state in lines if state == "open"]
    with fm.Matcher.open(path) as live:
        assert len(set(given)) == len(given) > 0
        assert live.queues["easy"] + len(live.log()) + len(live.open_assignments()) == jobs
        recorded = [int(number) for number, state in lines if state == "recorded"]
        assert not any(live.record_many([{"id": n, "success": True} for n in recorded]))
        assert "unknown" not in {live.record_status(n, True) for n in {*given} - {*recorded}}
    with closing(sqlite3.connect(path)) as raw:
        assert raw.execute("PRAGMA integrity_check").fetchone() == ("ok",)
    return lines


@forks
def test_three_processes_never_share_a_job(tmp_path):
    stocked(path := tmp_path / "live.db", 300).close()
    for process in [started(path, name) for name in "abc"]:
        process.join(60)
    assert sum(state == "open" for _, state in assert_nothing_is_lost(path, 300)) == 300


@forks
def test_writers_that_are_killed_at_random_lose_no_call(tmp_path):
    stocked(path := tmp_path / "live.db").close()
    for turn, wait in enumerate(np.random.default_rng(0).uniform(0, 0.04, 8)):
        writers = [started(path, f"{name}{turn}") for name in "ab"]
        while not any(told.stat().st_size for told in tmp_path.glob(f"live.db.?{turn}")):
            assert all(writer.is_alive() for writer in writers)
            time.sleep(0.002)
        time.sleep(wait)
        for writer in writers:
            writer.kill()
            writer.join()
    assert_nothing_is_lost(path, 10**6)


@forks
def test_a_full_disk_fails_the_call_and_loses_nothing(tmp_path):
    stocked(path := tmp_path / "live.db").close()
    started(path, "a", 300_000).join(60)
    assert assert_nothing_is_lost(path, 10**6)[-1] == ["0", "full"]


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda data: data[:60] + (9).to_bytes(4) + data[64:], "Upgrade fluidmatch"),
        (lambda data: data[:68] + bytes(4) + data[72:], "not a matcher's file"),
        (lambda data: b"", "not a matcher's file"),
        (lambda data: b'{"format": "fluidmatch-matcher"}' * 40, "For JSON, use load"),
        (lambda data: data[: len(data) // 2], "damaged"),
        (lambda data: data.replace(b'"market"', b'"marker"'), "damaged"),
    ],
)
def test_a_file_that_is_not_a_sound_matcher_is_refused_and_left_alone(tmp_path, harm, message):
    stocked(path := tmp_path / "live.db").close()
    path.write_bytes(data := harm(path.read_bytes()))
    with pytest.raises(fm.InputError, match=message):
        fm.Matcher.open(path)
    with pytest.raises(fm.InputError, match="exists"):
        fm.Matcher.create(path, FIG_1, 5, "greedy")
    assert path.read_bytes() == data


def test_retries_polls_and_cancellations(tmp_path):
    with stocked(path := tmp_path / "live.db", 0) as live:
        assert {live.assign("ana", wait=True).id for _ in range(30)} == {0}
        assert [live.add_jobs("easy", 2, request="a"), live.add_jobs("easy", 2, request="a")] == [
            0,
            0,
        ]
        made = live.assign("ana", request="b")
        assert (made.age, made.job, live.queues["easy"]) == (0, "easy", 1)
        assert live.assign(" ana", request="b") == made
        with pytest.raises(fm.InputError, match="other arguments"):
            live.assign("bo", request="b")
        assert live.open_assignments() == [(made.id, "ana", "easy")]
        assert [live.cancel(made), live.cancel(made), live.record_status(made, 1)] == [
            True,
            False,
            "cancelled",
        ]
        assert (live.withdraw_jobs("easy", 5), live.assign("ana").age) == (2, 0)
        with pytest.raises(fm.InputError):
            live.save(path)


def run(live, truth, workers, periods, seed=0):
    rng = np.random.default_rng(seed)
    groups = [truth.groups[w % len(truth.mass)] if truth.groups else None for w in range(workers)]
    for _ in range(periods):
        for job, rate in zip(truth.jobs, truth.capacity, strict=True):
            live.add_jobs(job, round(rate * workers))
        for w in rng.permutation(workers).tolist():
            if (made := live.assign(w, group=groups[w])).job:
                live.record(
                    made,
                    rng.random() < truth.payoff[w % len(truth.mass), truth.jobs.index(made.job)],
                )


def test_a_solved_policy_earns_its_value_and_survives_a_file(tmp_path):
    best = fm.solve(FIG_1, 4)
    live = fm.Matcher(FIG_1, 4, best, buffer=10**4)
    run(live, FIG_1.replaced(capacity=[2, 2]), 500, 4)
    arm = live.report().arms["treatment"]
    assert abs(arm.mean - 4 * best.value) < 3 * arm.standard_error < 0.2
    with fm.Matcher.create(tmp_path / "live.db", live) as copy:
        assert copy.assign_many(range(9)) == live.assign_many(range(9))
        with pytest.raises(fm.InputError, match="for its own market"):
            copy.update(OTHER)
    grouped = fm.Matcher(LIMITED, 3, fm.solve(LIMITED, 3).policy)
    run(grouped, LIMITED, 20, 3)
    assert {row["job"] for row in grouped.log() if row["group"] == "new"} == {"easy"}


def test_a_pilot_shows_a_gain_and_says_when_to_refit(tmp_path):
    market = fm.Market([[0.9, 0.2], [0.2, 0.9]], [0.5, 0.5], [0.6, 0.6], jobs=["<a>", "b"])
    live = fm.Matcher(market, 8, "greedy", holdout=0.3)
    assert "too early" in str(live.report())
    run(live, market, 300, 8)
    live.leave(0)
    report = live.report()
    control = report.arms["control"]
    assert 65 < control.workers < 115 and abs(control.mean - 8 * 0.55) < 3 * control.standard_error
    assert 0 < report.gain_between[0] < report.gain < report.gain_between[1]
    assert not report.needs_refit
    assert np.sort(fm.fit(live.log(), 2, starts=3).payoff, axis=None) == pytest.approx(
        [0.2, 0.2, 0.9, 0.9], abs=0.08
    )
    live.update(market.replaced(mass=[0.49, 0.51]))
    run(live, market.replaced(payoff=[[0.9, 0.2], [0.2, 0.5]]), 200, 2)
    fm.Matcher.create(tmp_path / "live.db", live).close()
    words = ["matcher", "report", f"{tmp_path}/live.db", "--json", "--out", f"{tmp_path}/r.html"]
    answer = json.loads(CliRunner().invoke(app, words).stdout)
    assert answer["needs_refit"] and [job["fits"] for job in answer["jobs"]] == [True, False]
    assert "&lt;a&gt;" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize("name", ["matcher-database-v1.db", "matcher-pilot-v6.json"])
def test_the_stored_samples_go_on_as_they_were(tmp_path, name):
    path = shutil.copy(STORED / name, tmp_path)
    with (
        fm.Matcher.open(path)
        if name.endswith("db")
        else fm.Matcher.create(tmp_path / "new.db", path) as live
    ):
        assert live.queues == {"easy": 39, "hard": 38}
        assert live.assign("ana", "easy", request="first").id == 1
        assert [row["worker"] for row in live.log()] == ["ana", "bo"]
        assert (live.workers, len(live.open_assignments())) == (("ana", "cy"), 1)
