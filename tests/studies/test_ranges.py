"""Ranges, against separate solves."""

import itertools
import json

import numpy as np
import pytest
from typer.testing import CliRunner

import fluidmatch as fm
from fluidmatch.cli import app
from fluidmatch.studies import study as studying
from tests.helpers import CHAIN, FIG_1, LIMITED, stars


@pytest.mark.parametrize(
    "read",
    [
        lambda items: fm.vary(lambda _: FIG_1, items, 3),
        lambda items: fm.regret_curve(FIG_1, items),
        lambda items: fm.sweep(FIG_1 for _ in items),
        lambda items: fm.Market(([0.5] for _ in items), [1], [1]),
        lambda items: fm.Market([[0.5]], items, [1]),
        lambda items: fm.simulate(FIG_1, "greedy", 3, schedule=items),
    ],
)
def test_an_endless_list_is_refused(read):
    with pytest.raises(fm.TooLargeError, match="fit"):
        read(itertools.count(1))


def capacity_at(value):
    return FIG_1.replaced(capacity=[value, 0.6])


def payoff_at(value):
    return CHAIN.replaced(payoff=CHAIN.payoff + np.diag([value, 0, 0]))


@pytest.mark.parametrize(
    ("market_at", "values", "life"),
    [
        (capacity_at, np.linspace(0.3, 1, 15), 30),
        (payoff_at, [0.0, 0.01, 0.02, 0.02, 0.3, -0.5, 0.1], 16),
        (lambda x: LIMITED.replaced(job_costs=[x, 0]), [0, 0.1, 0.2, 0.3], 8),
        (lambda x: stars((x, 0.3)), [0.2, 0.3, 0.4, 0.5], fm.Lifetime.fixed(6, [0.2, 0, 0])),
    ],
)
def test_a_range_gives_what_separate_solves_do(market_at, values, life):
    study = fm.vary(market_at, values, life)
    for value, best, record in zip(values, study.solutions, study.table(), strict=True):
        alone = fm.solve(market_at(value), life)
        assert best.exact and best.feasible and type(best) is type(alone)
        assert record["optimum"] == pytest.approx(alone.value, abs=1e-9)
        assert record["known_types_value"] == alone.known_types.value
        assert record["constant"] == fm.learning_goals(market_at(value)).constant


@pytest.mark.parametrize("method", ["grid", "points"])
def test_brackets_that_start_from_other_markets_still_hold(method):
    study = fm.vary(payoff_at, [0, 0.1, 0.3, -0.6], 12, method=method, effort=0.02)
    for market, best in zip(study.markets, study.solutions, strict=True):
        assert best.value - 1e-9 <= fm.solve(market, 12).value <= best.upper_bound + 1e-9
        assert fm.evaluate(market, best.policy, 12).value == pytest.approx(best.value, abs=1e-9)


@pytest.mark.parametrize(
    ("market_at", "values", "message"),
    [
        (capacity_at, [], "range is empty"),
        (capacity_at, [0.5, -0.25], "Where value is -0.25: .*capacity"),
        (capacity_at, [0.5, np.nan], "A value is nan"),
        (lambda x: None, [1], "return a Market"),
        (lambda x: CHAIN if x else FIG_1, [0, 1], "Where value is 1: the jobs"),
        (FIG_1, [1], "starts with a function"),
    ],
)
def test_a_bad_range_is_refused_before_any_solve(monkeypatch, market_at, values, message):
    monkeypatch.setattr(studying, "solve_with", lambda *_: pytest.fail("It solved."))
    with pytest.raises(fm.InputError, match=message):
        fm.vary(market_at, values)


def test_a_point_that_fails_does_not_lose_the_others(monkeypatch, tmp_path):
    solve_with = studying.solve_with

    def frail(engines, market, *rest):
        if market.capacity[0] == 0.6:
            raise MemoryError("no room")
        return solve_with(engines, market, *rest)

    monkeypatch.setattr(studying, "solve_with", frail)
    with pytest.warns(UserWarning, match="1 of 3 points"):
        study = fm.vary(capacity_at, [0.5, 0.6, 0.7], 5)
    assert study.failures == {0.6: "MemoryError: no room"}
    assert [record["optimum"] is None for record in study.table()] == [False, True, False]
    assert "At 0.6: MemoryError" in str(study)
    study.plot().save(tmp_path / "study.png")


def command(*words):
    return CliRunner().invoke(app, [str(word) for word in words])


def test_the_commands_give_the_same_numbers(tmp_path):
    picture = tmp_path / "slopes.svg"
    for _ in range(2):  # The second replaces the first's data.
        done = command(
            "solve", "expert-novice", "-N", 12, "--sensitivity", "--json", "--plot", picture
        )
    assert json.loads(done.stdout)["sensitivity"]["mass"] == pytest.approx(
        [0.775897, 0.66001], 1e-5
    )
    fm.save_market(stars(), tmp_path / "stars.toml")
    cases = [
        (
            "expert-novice",
            "--payoff",
            "Novice, hard=0.1:0.5",
            FIG_1.replaced(payoff=[[0.9, 0.8], [0.9, 0.5]]),
        ),
        ("expert-novice", "--mass", "expert=0:2", FIG_1.replaced(mass=[2, 0.5])),
        ("expert-novice", "--job-costs", "hard=-1:0.2", FIG_1.replaced(job_costs=[0, 0.2])),
    ]
    for name, flag, text, last in cases:
        done = command("vary", name, flag, text, "--points", 3, "-N", 6, "--json")
        points = json.loads(done.stdout)["points"]
        assert points[-1]["optimum"] == pytest.approx(fm.solve(last, 6).value, abs=1e-9)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "0 ranges"),
        (["--capacity", "easy=1:0.5"], "which is empty"),
        (["--capacity", "easy=0,3:1"], "give a name and a range"),
        (["--payoff", "hard=0:1"], "such as novice,hard="),
        (["--payoff", "novice,hard=0.5:1.5", "--points", "3"], "at hard is 1.5"),
        (["--mass", "nvoice=0:1"], "novice"),
    ],
)
def test_the_command_names_what_is_wrong_with_a_range(words, message):
    done = command("vary", "expert-novice", *words)
    assert done.exit_code == 2
    assert message in done.stderr
