"""Time limits, small efforts and the choice of engine. A clock that the test winds stands in for
the real one, so that nothing here depends on the machine's speed."""

import gc
import itertools
import json
import re
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import fluidmatch as fm
from fluidmatch.cli import app
from fluidmatch.optimal import budget
from fluidmatch.optimal.engines import ENGINES, choose_engines, fits
from fluidmatch.optimal.oracle import Oracle
from fluidmatch.optimal.problem import Problem
from fluidmatch.support import progress
from tests.helpers import CHAIN, PAIR, assert_attains, blind_value, fewer, markets, random_market


class Clock:
    """It moves on by a second at each reading. It is ahead of the real one, which never expires."""

    def __init__(self):
        self.ticks = itertools.count(int(time.monotonic()) + 10**6)

    def monotonic(self):
        return float(next(self.ticks))


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(budget, "time", Clock())
    return budget.time


@pytest.mark.parametrize("method", ["lattice", "grid", "points", "auto"])
@pytest.mark.parametrize("limit", [2, 15, 60, 200, 700])
def test_a_solve_cut_short_anywhere_returns_a_true_bracket(clock, method, limit):
    exact, start = fm.solve(CHAIN, 24), clock.monotonic()
    best = fm.solve(CHAIN, 24, method, 1e-6, time_limit=limit)
    assert clock.monotonic() - start <= limit + 100  # Finishing reads the clock too.
    assert blind_value(CHAIN) - 1e-12 <= best.value <= exact.upper_bound
    assert exact.value <= best.upper_bound
    assert_attains(CHAIN, fm.evaluate(CHAIN, best.policy, 24).routing, best.value)
    assert best.converged or "ptimal" not in str(best).splitlines()[0]


@pytest.mark.parametrize("method", ENGINES)
def test_with_no_time_at_all_outcomes_are_ignored(method, tmp_path):
    best = fm.solve(CHAIN, 4, method, time_limit=1e-9)
    path = tmp_path / ("p.csv" if ENGINES[method].exact else "p.npz")
    fm.save_policy(best.policy, path)
    assert not best.converged
    assert best.upper_bound == fm.solve_known_types(CHAIN).value
    routing = fm.evaluate(CHAIN, fm.load_policy(path, CHAIN), 4, "tree").routing
    assert_attains(CHAIN, routing, blind_value(CHAIN))
    assert best.policy([(CHAIN.jobs[0], 1), (CHAIN.jobs[1], 0)]).sum() == pytest.approx(1)


def test_an_lp_that_outlasts_the_limit_is_left_behind(monkeypatch):
    monkeypatch.setattr("fluidmatch.optimal.master.exact.solve_lp", lambda *_: time.sleep(3))
    assert fm.solve(CHAIN, 2, "tree", time_limit=0.3).value == pytest.approx(blind_value(CHAIN))


@pytest.mark.parametrize("method", ["lattice", "grid", "points"])
def test_an_engines_tables_are_freed_without_the_garbage_collector(method):
    gc.collect()
    gc.disable()
    try:
        before = sum(issubclass(type(thing), Oracle) for thing in gc.get_objects())
        fm.solve(CHAIN, 20, method, effort=0.001)
        assert sum(issubclass(type(thing), Oracle) for thing in gc.get_objects()) == before
    finally:
        gc.enable()


@fewer
@given(markets(4, 40), st.sampled_from(["grid", "points"]), st.sampled_from([1e-9, 1e-4]))
def test_no_effort_is_worse_than_ignoring_outcomes(market, method, effort):
    best = fm.solve(market, 30, method, effort=effort)
    assert best.value >= blind_value(market) - 1e-9 * market.total_mass
    assert_attains(market, fm.evaluate(market, best.policy, 30).routing, best.value)


@pytest.mark.parametrize("limit", [0, -1, "soon", float("nan")])
def test_a_time_limit_must_be_positive(limit):
    with pytest.raises(fm.InputError, match="time limit, in seconds"):
        fm.solve(PAIR, 5, time_limit=limit)


def test_a_curve_shares_its_limit_among_the_lifetimes(clock):
    start = clock.monotonic()
    curve = fm.regret_curve(CHAIN, [10, 1000, 10**6], time_limit=90)
    assert clock.monotonic() - start <= 90 + 100  # Finishing reads the clock too.
    assert all(point.optimum for point in curve.points)
    assert "out of time" in str(curve)


@pytest.mark.parametrize(
    ("shape", "lifetime", "seconds", "names"),
    [
        ((3, 3), 30, np.inf, "lattice"),
        ((30, 2), 100, np.inf, "lattice"),
        ((3, 3), 60, 2, "grid points grid"),
        ((2, 2), 10**6, np.inf, "grid"),
        ((3, 3), 10**6, np.inf, "grid points grid"),
        ((3, 120), 30, np.inf, "points"),
        ((3, 120), 5000, np.inf, "points grid"),
        ((8, 8), 30, np.inf, "points"),
    ],
)
def test_auto_takes_the_engine_that_suits(shape, lifetime, seconds, names):
    chosen = choose_engines(Problem.of(random_market(*shape), lifetime), seconds)
    assert [engine.name for engine in chosen] == names.split()


def test_the_engines_together_beat_each_alone():
    market = random_market(4, 12)
    grid, points = (
        fm.solve(market, 30, "grid", 1e-4, 0.001),
        fm.solve(market, 30, "points", 1e-4, 0.0005),
    )
    both = fm.solve(market, 30, "auto", 1e-4, 0.001)
    assert both.value > max(grid.value, points.value)
    assert both.upper_bound <= grid.upper_bound + 1e-14
    assert_attains(market, fm.evaluate(market, both.policy, 30).routing, both.value)


@pytest.mark.parametrize("method", ["tree", "lattice", "grid"])
@pytest.mark.parametrize(("shape", "lifetime"), [((12, 10), 30), ((30, 2), 20), ((3, 3), 10**4)])
def test_a_refusal_recommends_only_what_fits(method, shape, lifetime):
    market = random_market(*shape)
    if not fits(ENGINES[method], Problem.of(market, lifetime)):
        with pytest.raises(fm.TooLargeError) as refusal:
            fm.solve(market, lifetime, method)
        advised = re.findall(r"method '(\w+)'", str(refusal.value))
        assert advised
        assert all(fits(ENGINES[name], Problem.of(market, lifetime)) for name in advised)


@pytest.mark.parametrize("method", ["lattice", "grid", "points"])
def test_progress_shows_the_gap_closing(method):
    details = []
    with progress.listening(lambda task, done, detail: details.append(detail)):
        fm.solve(CHAIN, 14, method, effort=0.02)
    gaps = [float(re.findall(r"width (.*)%", detail)[0]) for detail in details if detail]
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[-1] < gaps[0] / 10


def test_a_large_market_goes_from_a_file_to_a_saved_policy_and_back(tmp_path, monkeypatch):
    def run(line):
        return CliRunner().invoke(app, line.split(), catch_exceptions=False)

    monkeypatch.chdir(tmp_path)
    fm.save_market(random_market(12, 10), "m.toml")
    assert "Save it as p.npz" in run("solve m.toml --save-policy p.csv").stderr
    best = json.loads(run("solve m.toml --time-limit 2 --save-policy p.npz --json").stdout)
    again = json.loads(run("evaluate m.toml --policy p.npz --json").stdout)
    assert (best["method"], best["bound_method"], again["feasible"]) == ("points", "points", True)
    assert again["value"] == pytest.approx(best["value"], abs=1e-12)
    assert run("simulate m.toml --policy p.npz --scale 1 --periods 20 --warmup 0").exit_code == 0
