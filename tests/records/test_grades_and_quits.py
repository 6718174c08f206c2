"""Grades, lives and quits, from records."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import fluidmatch as fm
from fluidmatch.cli import app
from tests.helpers import FIG_1, SHARED, drawn_log, stars

DATA = SHARED / "data"


def test_a_graded_market_is_recovered_within_its_standard_errors():
    fitted = fm.fit(drawn_log(stars(), [20] * 1500), range(1, 4), graded=True, starts=10)
    order = [fitted.jobs.index(job) for job in stars().jobs]
    misses = (fitted.chances[:, order] - stars().chances) / fitted.chances_error[:, order]
    assert fitted.values.tolist() == [1, 3, 5]
    assert 0.3 < np.sqrt((misses**2).mean()) < 2
    assert (
        np.abs(fitted.payoff[:, order] - stars().payoff) < 4 * fitted.payoff_error[:, order]
    ).all()


def test_one_type_has_the_multinomials_own_errors():
    log = {"worker": range(10), "job": ["a"] * 10, "success": [1] * 2 + [2] * 3 + [4] * 5}
    fitted, shares = fm.fit(log, 1, graded=True, prior=0), np.array([0.2, 0.3, 0.5])
    assert fitted.chances[0, 0] == pytest.approx(shares)
    assert fitted.chances_error[0, 0] == pytest.approx(np.sqrt(shares * (1 - shares) / 10))
    assert fitted.payoff_error[0, 0] == pytest.approx(np.std(log["success"]) / np.sqrt(10))


@pytest.mark.skipif(not DATA.exists(), reason="The public records are not beside the project.")
@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("election", [-18647.31, -17344.92, -16714.66]),
        ("lectures", [-116790.412, -113052.803, -112181.678, -111816.885]),
    ],
)
def test_graded_fits_reach_the_published_likelihoods(name, published):
    options = {"graded": True, "prior": 0, "job_column": "semester" if name == "lectures" else None}
    fitted = fm.fit(DATA / f"{name}.csv", range(1, len(published) + 1), **options)
    assert [likelihood for likelihood, _ in fitted.comparison.values()] == pytest.approx(
        published, abs=0.01
    )


@pytest.mark.parametrize("by_time", [False, True])
def test_quits_and_the_lives_without_them_are_recovered(by_time):
    rng = np.random.default_rng(1)
    log = pd.DataFrame(drawn_log(FIG_1, rng.integers(5, 16, 6000), quit=[0.2, 0]))
    options = {}
    if by_time:  # The log ends while a fifth of the workers are still there.
        log["day"] = rng.integers(0, 50, 6000)[log.worker] + log.groupby("worker").cumcount()
        log, options = log[log.day < 50].sample(frac=1, random_state=0), {"time_column": "day"}
    fitted = fm.fit(log, 1, quit="estimate", **options)
    assert fitted.quit[1] == 0
    assert abs(fitted.quit[0] - 0.2) < 4 * fitted.quit_error[0] < 0.03
    assert fitted.lifetimes.mean == pytest.approx(10, abs=0.3)


@pytest.mark.parametrize("suffix", [".toml", ".json", ".csv", ".xlsx"])
def test_lives_and_assumptions_travel_with_the_market(tmp_path, suffix):
    log, market = tmp_path / "log.csv", str(tmp_path / f"market{suffix}")
    pd.DataFrame(drawn_log(stars(), [2, 3, 7] * 40)).to_csv(log, index=False)

    def run(*line):
        return CliRunner().invoke(app, line, catch_exceptions=False).stdout

    fitted = json.loads(run("fit", str(log), "--types", "2", "--graded", "--out", market, "--json"))
    assert [fitted["lifetimes"][name] for name in ("mean", "median", "longest")] == [4, 3, 7]
    observed = json.loads(run("solve", market, "--lifetimes", "observed", "--json"))
    assert (
        observed["value"] == fm.solve(fm.load_market(market), fm.Lifetime.observed([2, 3, 7])).value
    )
    assert observed["assumptions"] == [
        "Capacity is 1.2 jobs per worker per period (a default). A log does not show it."
    ]
    for command in (["solve"], ["compare", "--policies", "greedy", "--periods", "120"]):
        assert "mean life is 4, and the median 3. That is far from N" in run(
            *command, market, "-N", "9"
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"graded": True, "success_column": "price"},
            "'price' has 300 different values.*20 grades",
        ),
        ({"graded": True, "threshold": 1}, "Keep one"),
        ({"quit": "guess"}, "estimate"),
        ({"quit": "estimate", "time_column": "when"}, "row 2.*two ways"),
        ({"quit": "estimate", "count_column": "price"}, "a row for each match"),
    ],
)
def test_a_fit_that_cannot_be_made_is_refused(options, message):
    log = drawn_log(FIG_1, [3] * 100) | {
        "price": np.arange(300),
        "when": ["03/04/2024", "04/03/2024"] * 150,
    }
    with pytest.raises(fm.InputError, match=message):
        fm.fit(log, 1, **options)
