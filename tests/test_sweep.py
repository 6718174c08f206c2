import json
import os
import signal
import socket
import sys
import threading
import time

import pytest

import fluidmatch as fm
from fluidmatch.experiments import runners, trial
from fluidmatch.support import progress
from tests.helpers import CHAIN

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


@pytest.mark.parametrize(("times", "failed"), [(1, []), (3, [1])])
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
