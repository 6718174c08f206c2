"""Sweeps: in processes, on a cluster, and resumed from a folder."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import fluidmatch as fm
from fluidmatch.simulation import runners, trial
from fluidmatch.simulation.fingerprint import fingerprint
from fluidmatch.support import progress
from fluidmatch.support.resources import core_count
from tests.helpers import CHAIN, STORED

QUICK = {"lifetime": 8, "scenarios": [fm.Scenario(periods=200)]}


@pytest.fixture(scope="module")
def serial():
    return fm.sweep(12, workers=1, **QUICK)


def test_a_sweep_reports_each_markets_ceiling(serial):
    market = fm.random_markets(12)[5]
    ceiling = fm.solve(market, 8).value / fm.solve_known_types(market).value
    assert serial.ratios("ceiling")[5] == pytest.approx(ceiling, abs=1e-9)
    assert serial.mean("ucb")[0] < serial.mean("planned")[0] < serial.mean("known-types")[0]


def test_results_do_not_depend_on_the_number_of_workers(serial):
    assert fm.sweep(4, workers=2, **QUICK).records == serial.records[:4]


def test_a_killed_sweep_resumes_and_loses_nothing(tmp_path, serial):
    def kill(task, done, detail):
        if task == "Markets" and done >= 5 / 12:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), progress.listening(kill):
        fm.sweep(12, tmp_path, workers=1, **QUICK)
    (tmp_path / "market-00002.json").write_text('{"number": 2, "mar')
    resumed = fm.sweep(12, tmp_path, workers=1, **QUICK)
    assert (resumed.resumed, resumed.records) == (4, serial.records)
    with pytest.raises(fm.InputError, match="buffer was 100, now 500"):
        fm.sweep(12, tmp_path, lifetime=8, scenarios=[fm.Scenario(500, periods=200)])
    assert json.loads((tmp_path / "settings.json").read_text())["scenarios"][0]["buffer"] == 100


def test_one_failure_is_reported_by_number_and_ends_nothing():
    result = fm.sweep([CHAIN, fm.Market([[0.0]], [1], [1]), CHAIN], workers=1, **QUICK)
    assert [record["number"] for record in result.records] == [0, 2]
    assert "Market 1 failed: InputError: V* is 0" in str(result)


def test_a_cluster_that_loses_a_worker_gives_the_serial_results(monkeypatch, serial):
    from distributed import LocalCluster

    def slowly(*arguments):
        time.sleep(0.3)
        return trial.run_trial(*arguments)

    monkeypatch.setattr(runners, "run_trial", slowly)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster:
        victim, killed = cluster.workers[0].process.process, threading.Event()

        def kill(task, done, detail):
            if task == "Markets" and 0.2 < done < 0.7 and not killed.is_set():
                killed.set()
                victim._process.kill()

        with progress.listening(kill):
            result = fm.sweep(12, scheduler=cluster.scheduler_address, **QUICK)
        assert killed.is_set()
        assert not victim.is_alive()
    assert (result.failures, result.records) == ({}, serial.records)


def dying(folder, times):
    """A trial whose process is killed so many times at market 1."""

    def run(number, *arguments):
        if number == 1 and len(list(folder.iterdir())) < times:
            (folder / str(os.getpid())).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return trial.run_trial(number, *arguments)

    return run


@pytest.mark.parametrize(("times", "failed"), [(1, []), (2, []), (99, [1])])
def test_a_sweep_outlives_a_killed_process(tmp_path, monkeypatch, serial, times, failed):
    monkeypatch.setattr(runners, "run_trial", dying(tmp_path, times))
    result = fm.sweep(3, workers=2, **QUICK)
    assert list(result.failures) == failed
    assert list(result.records) == [r for r in serial.records[:3] if r["number"] not in failed]


@pytest.mark.parametrize(
    ("mishap", "message"),
    [("worker", "has no workers"), ("scheduler", "has gone"), ("version", "has fluidmatch 0.0.1")],
)
def test_a_cluster_that_fails_ends_in_one_clear_error(tmp_path, monkeypatch, mishap, message):
    import dask
    from distributed import Client, LocalCluster

    def stuck(number, *_):
        time.sleep(0 if mishap == "version" else 60)
        return {"number": number}

    monkeypatch.setattr(runners, "run_trial", stuck)
    monkeypatch.setattr(runners, "WORKER_SECONDS", 1)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    impatient = dask.config.set({"distributed.comm.timeouts.connect": "3s"})
    with impatient, LocalCluster(n_workers=1, **options) as cluster:
        if mishap == "version":
            with Client(cluster) as client:
                client.run(exec, "import fluidmatch; fluidmatch.__version__ = '0.0.1'", {})
        else:
            victim = cluster.workers[0] if mishap == "worker" else cluster.scheduler
            ending = {"timeout": 1} if mishap == "worker" else {}
            threading.Timer(1, lambda: cluster.sync(victim.close, **ending)).start()
        with pytest.raises(fm.InputError, match=message):
            fm.sweep(2, tmp_path, scheduler=cluster.scheduler_address, **QUICK)
    assert [path.name for path in tmp_path.iterdir()] == ["settings.json"]


def test_an_unreachable_scheduler_says_so(monkeypatch):
    monkeypatch.setattr(runners, "CONNECT_SECONDS", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(fm.InputError, match="Cannot reach a Dask scheduler"):
            fm.sweep(2, scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(fm.InputError, match="'dask' extra"):
        fm.sweep(2, scheduler="unused")


class Myopic:
    """The best job for the belief, at prices of some weight."""

    def __init__(self, weight=1.0):
        self.weight = weight
        self.visits = 0

    def choose(self, visit):
        self.visits += 1
        net = visit.belief @ visit.market.payoff - self.weight * visit.prices
        return (int(net.argmax()) + (self.visits < 50)) % 3


BRIEF = {"lifetime": fm.Lifetime.geometric(3), "scenarios": fm.Scenario(20, 3, periods=40)}
MIXED = {"mine": Myopic(), "plain": fm.QueuePolicy("deem", beta=0), "planned": "planned"}


@pytest.fixture(scope="module")
def own():
    return fm.sweep(2, policies=MIXED, workers=1, **BRIEF)


def test_a_sweep_runs_a_users_policy_as_simulate_does(own, tmp_path):
    market, life = fm.random_markets(2)[1], BRIEF["lifetime"]
    seed = int(np.random.SeedSequence([1, 1]).generate_state(1)[0])
    for name, policy in (("mine", Myopic()), ("plain", MIXED["plain"])):
        run = fm.simulate(
            market, policy, life, scale=3, buffer=20, periods=40, seed=seed, paired=True
        )
        assert own.ratios(name)[1] == run.ratio
    assert MIXED["mine"].visits == 0
    own.plot().save(tmp_path / "own.png")


def test_a_users_policy_gives_the_same_on_a_cluster(own):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with LocalCluster(n_workers=1, threads_per_worker=1, protocol="tcp", **options) as cluster:
        result = fm.sweep(2, policies=MIXED, scheduler=cluster.scheduler_address, **BRIEF)
    assert result.records == own.records


def test_a_resumed_sweep_refuses_another_policy_of_the_same_name(tmp_path):
    settings = BRIEF | {"lifetime": 3, "workers": 1}
    first = {"mine": Myopic(), "greedy": "greedy"}
    fm.sweep(1, tmp_path, policies=first, **settings)
    assert fm.sweep(2, tmp_path, policies=first | {"mine": Myopic()}, **settings).resumed == 1
    others = [{"mine": Myopic(0.5)}, {"mine": "ucb"}, {"greedy": fm.QueuePolicy("greedy", False)}]
    for other in others:
        with pytest.raises(fm.InputError, match=f"of the policy '{next(iter(other))}' was"):
            fm.sweep(2, tmp_path, policies=first | other, **settings)


SOURCE = """
import dataclasses, functools, math, threading, numpy as np
LIMITS = {"low": 0.25, "names": {"a", "b", "c"}}
@functools.lru_cache
def helper(x):
    return math.sqrt(x) + 1
def made(slope):
    return lambda x: slope * x
@dataclasses.dataclass
class Base:
    size: int = 5
    @property
    def twice(self):
        return 2 * self.size
class Mine(Base):
    def choose(self, visit):
        return [helper(k) for k in range(3)] > LIMITS["low"]
policy = Mine()
policy.parts = made(7), functools.partial(max, 11), np.arange(13), np.random.default_rng(17)
policy.more = policy, threading.Lock()
"""


def test_a_fingerprint_sees_every_change_to_what_a_policy_does():
    def of(source):
        space = {"__name__": "__main__"}
        exec(source, space)
        return fingerprint(space["policy"])

    changes = ["0.25 0.26", "sqrt log", "slope*x slope+x", "=5 =6", "2*self 3*self", ">L <L"]
    changes += ["(7) (8)", "11 12", "13 14", "17 18", '"c" "d"']
    tight = SOURCE.replace(" * ", "*").replace(" = 5", "=5").replace("> L", ">L")
    assert len({of(tight), *(of(tight.replace(*c.split())) for c in changes)}) == len(changes) + 1
    assert of(tight) == of("# A comment\n" + SOURCE)
    script = f"{SOURCE}from {fingerprint.__module__} import *\nprint(fingerprint(policy))"
    elsewhere = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert elsewhere.stdout.strip() == of(SOURCE)


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        ({"ceiling": "greedy"}, "Choose another"),
        ([Myopic], "an instance of a class"),
        ([Myopic(), Myopic(2)], "same name"),
        ({"locked": Myopic(threading.Lock())}, "cannot be sent"),
    ],
)
def test_a_policy_that_cannot_run_is_refused_at_once(policies, message):
    with pytest.raises(fm.InputError, match=message):
        fm.sweep(2, policies=policies, workers=2)


@pytest.mark.parametrize(
    ("version", "settings"),
    [(1, {"policies": "greedy", "lifetime": 3}), (2, {"policies": {"plain": MIXED["plain"]}})],
)
def test_a_stored_sweep_resumes(tmp_path, version, settings):
    folder = shutil.copytree(STORED / f"sweep-v{version}", tmp_path / "s")
    before = (folder / "results.csv").read_text()
    assert fm.sweep(1, folder, **BRIEF | settings).resumed == 1
    assert (folder / "results.csv").read_text() == before


def test_a_sweep_sizes_each_buffer_as_a_simulation_does(tmp_path):
    large = fm.Market([[0.8, 0.7], [0.8, 0.3]], [40, 60], [70, 45])
    given = {"policies": "planned", "lifetime": 5, "workers": 1}
    given["scenarios"] = fm.Scenario(periods=100)
    result = fm.sweep([large, *fm.random_markets(1)], tmp_path, **given)
    assert result.ratios("planned") == pytest.approx(result.ratios("ceiling"), abs=0.04)
    assert fm.sweep(1, **given).settings.scenarios[0].buffer == 100


def test_each_process_of_a_sweep_takes_its_share_of_the_cores(monkeypatch):
    def report_cores(history):
        raise ValueError(f"{core_count()} cores")

    monkeypatch.setenv("FLUIDMATCH_THREADS", "6")
    result = fm.sweep(2, policies=[report_cores], lifetime=2, workers=4)
    assert list(result.failures.values()) == ["ValueError: 3 cores"] * 2


def test_a_stored_sweep_whose_buffers_differ_resumes(tmp_path):
    folder = shutil.copytree(STORED / "sweep-v3", tmp_path / "s")
    markets = [fm.Market([[0.5]], [n], [n]) for n in (1, 30)]
    brief = fm.Scenario(scale=3, periods=40)
    assert fm.sweep(markets, folder, policies="greedy", lifetime=3, scenarios=brief).resumed == 2
