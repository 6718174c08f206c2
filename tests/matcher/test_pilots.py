"""A pilot's verdict, against made-up platforms that keep their own books."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import fluidmatch as fm
from benchmarks.pilots import Platform, World, looks, made_up_log, succeeds
from fluidmatch.cli import app
from fluidmatch.matcher import sequences
from fluidmatch.tables.writing import write_table
from fluidmatch.theory.blind import value_ignoring_outcomes
from tests.helpers import FIG_1, LIMITED, PAID


def piloted(market, world, days=4, workers=300, **options):
    platform = Platform(fm.Matcher(market, days, holdout=world.holdout, **options), world, 0)
    names = platform.join(workers)
    for day in range(days):
        for part in np.array_split(names, 10):
            platform.deliver(len(part))
            platform.serve(part.tolist(), day)
        platform.end_day(day)
    return platform


@pytest.mark.parametrize("polls", [False, True])
def test_the_measure_is_what_each_enrolled_worker_earned(polls):
    platform = piloted(FIG_1.replaced(capacity=[0.3, 0.3]), World(quit=0.5, polls=polls))
    report = platform.live.report()
    for cell, arm in enumerate(report.arms.values()):
        own = [w for w in platform.kinds if platform.live._setup.cell_of(str(w)) == cell]
        assert arm.mean == pytest.approx(np.mean([platform.earned[w] for w in own]))
        assert (arm.workers, arm.left) == (len(own), len(platform.gone & {*own}))
        assert (arm.idle_periods > 0) != polls
    assert sum(arm.unused_jobs for arm in report.arms.values()) == sum(
        platform.live.queues.values()
    )
    assert "the control, 'as-logged'" in report.verdict


def test_there_is_no_verdict_while_open_outcomes_could_turn_it():
    market = fm.Market([[0.9, 0.4]], [1], [1, 1])
    control = fm.QueuePolicy("as-logged", mix=(0, 1))
    platform = piloted(market, World(lag=9), policy="greedy", control=control)
    early = platform.live.report()
    assert early.difference_between is None or early.difference_between[0] <= 0
    for day in range(13):
        platform.end_day(day)
    late = platform.live.report()
    assert (early.open > 0, late.open) == (True, 0)
    assert 0 < late.gain_between[0] < late.gain < late.gain_between[1]


@pytest.mark.parametrize("world", [World(holdout=0.1, jobs=0.25), World(success=0.07)])
def test_equal_arms_get_no_winner(world):
    days = [day for seed in range(3) for day, _ in looks(world, "greedy", "greedy", seed) if day]
    assert len(days) > 9 and all(low <= 0 <= high for low, high in days)


@pytest.mark.parametrize("chance", [0.04, 0.5])
def test_the_interval_holds_although_it_is_looked_at_every_day(chance):
    rng, misses, ordinary = np.random.default_rng(0), 0, 0
    for _ in range(100):
        wins = rng.random((2, 3000)) < [[2 * chance * 0.75], [chance]]
        days = [(n, sequences.width(2 * n)) for n in range(30, 3001, 60)]
        errors = np.array(
            [
                sequences.difference_between(*(sequences.Mean.of(1.0 * x[:n], 1, t) for x in wins))
                for n, width in days
                for t in (width, 1.96)
            ]
        )
        missed = ((errors - chance / 2).prod(axis=1) > 0).reshape(-1, 2).any(axis=0)
        misses, ordinary = misses + missed[0], ordinary + missed[1]
    assert misses <= 5 < 15 < ordinary


@pytest.mark.parametrize("holdout", [0.1, 0.5, 0.8])
def test_the_compared_cells_are_alike_and_have_as_many_jobs_a_head(holdout):
    live = fm.Matcher(FIG_1, 5, "as-logged", holdout=holdout)
    live.add_jobs("easy", 100_000)
    live.assign_many(range(2000), wait=True)
    arms = live.report().arms.values()
    for arm, share in zip(arms, (1 - holdout, holdout), strict=True):
        assert arm.workers == pytest.approx(2000 * share, abs=70)
        assert arm.compared == pytest.approx(2000 * min(holdout, 1 - holdout), abs=70)
        assert arm.unused_jobs / arm.workers == pytest.approx(49, rel=0.02)


def test_each_seed_draws_its_own_arms():
    def controls(seed):
        made = fm.Matcher(FIG_1, 5, "greedy", seed=seed, holdout=0.2).assign_many(range(500))
        return {each.worker for each in made if each.arm == "control"}

    assert controls(1) == controls(1)
    assert len(controls(1) & controls(2)) == pytest.approx(20, abs=15)


@pytest.mark.parametrize("life", [6, fm.Lifetime.fixed(6, [0.4, 0])])
@pytest.mark.parametrize("market", [PAID, LIMITED])
def test_the_control_earns_the_value_of_ignoring_outcomes(market, life):
    run = fm.simulate(market, "ignoring-outcomes", life, scale=100, buffer=2000)
    best = value_ignoring_outcomes(market, life) / fm.solve_known_types(market, life).value
    assert run.ratio == pytest.approx(best, abs=0.02)


def test_an_assessment_makes_a_pilot_that_shows_its_gain(tmp_path):
    log = made_up_log([[0.9, 0.2], [0.2, 0.9]], 0)
    found = fm.assess(log, 2, 5, starts=3)
    assert sum(succeeds(found, seed, World()) for seed in range(10)) >= 7
    write_table(
        tmp_path / "log.csv", [list(log), *zip(*(x.tolist() for x in log.values()), strict=True)]
    )
    words = ["assess", f"{tmp_path}/log.csv", "--types", "2", "-N", "5", "--starts", "3"]
    words += ["--pilot", f"{tmp_path}/pilot.db"]
    assert [CliRunner().invoke(app, words).exit_code for _ in range(2)] == [0, 2]
    fm.Matcher.open(tmp_path / "pilot.db").save(tmp_path / "pilot.json")
    state = json.loads((tmp_path / "pilot.json").read_text())
    rule = found.rivals[found.recommended].policy if found.recommended != "optimum" else None
    assert state["policy"] == (rule or fm.QueuePolicy("planned")).to_dict()
    assert (state["holdout"], state["control"]["name"]) == (0.5, "ignoring-outcomes")


def test_no_pilot_is_made_where_none_is_advised():
    with pytest.raises(fm.InputError, match="No pilot is advised"):
        fm.assess(made_up_log([[0.5, 0.5]] * 2, 0), 1, 3).matcher()
