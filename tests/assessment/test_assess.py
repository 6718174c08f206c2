"""From a log to a gain, its interval, its replay and its report."""

import json
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import fluidmatch as fm
from fluidmatch.cli import app
from fluidmatch.theory.blind import value_ignoring_outcomes
from tests.helpers import drawn_log, stars

SCRIPT = "<script>$x</script>"
MARKET = fm.Market([[0.8, 0.4], [0.3, 0.6]], [0.5, 0.5], [0.4, 0.7], jobs=[SCRIPT, "plain"])
CAPACITY = dict(zip(MARKET.jobs, MARKET.capacity, strict=True))


def true_gain(market, life):
    return fm.solve(market, life).value / value_ignoring_outcomes(market, life) - 1


@pytest.fixture(scope="module")
def report():
    return fm.assess(drawn_log(MARKET, [40] * 400), 2, 8, CAPACITY, starts=10)


def test_the_promise_and_the_replay_are_within_chance_of_the_true_gain(report):
    truth, (low, high) = true_gain(MARKET, 8), report.gain_between
    assert 0.7 * truth < low < report.gain < high < 1.3 * truth
    assert abs(report.gain - truth) < 0.75 * (high - low)  # About three standard errors
    assert abs(report.replay.gain - truth) < 3 * report.replay.standard_error < 0.3 * truth
    assert report.replay.overuse < 0.05
    assert report.verdict.startswith("Learning would gain")


def test_each_other_assumption_gets_its_own_optimum(report):
    fitted = report.fit.market
    scarce = fm.Market(fitted.payoff, fitted.mass, 0.4 * fitted.capacity)
    assert report.by_capacity[0]["gain"] == pytest.approx(true_gain(scarce, 8))
    assert [row["lifetime"] for row in report.by_lifetime] == [2, 4, 8, 16, 40]
    assert report.by_lifetime[1]["gain"] == pytest.approx(true_gain(fitted, 4))
    job, price = next(iter(report.prices.items()))
    more = fm.Market(
        fitted.payoff, fitted.mass, fitted.capacity + 1e-4 * (np.array(fitted.jobs) == job)
    )
    assert fm.solve(more, 8).value - report.optimum.value == pytest.approx(1e-4 * price, rel=0.02)


@pytest.mark.parametrize("matches", [2, 8, 40])
def test_where_all_workers_are_alike_the_records_show_no_gain(matches):
    alike = fm.Market([[0.6, 0.55]], [1], [1, 1])
    report = fm.assess(drawn_log(alike, [matches] * 150), 2, 8, starts=4)
    assert report.replay.gain < 2.5 * report.replay.standard_error + 1e-9
    assert report.gain_between[0] == 0
    assert report.verdict.startswith("The records show no gain")


def test_grades_random_lives_and_quits_are_replayed():
    life = fm.Lifetime([0.25] * 4, [0.3, 0.05, 0])
    capacity = {"job1": 0.4, "job2": 0.3}
    report = fm.assess(
        drawn_log(stars(), [30] * 600), 2, life, capacity, graded=True, starts=4, effort=0.01
    )
    assert abs(report.replay.gain - true_gain(stars(), life)) < 3 * report.replay.standard_error


def test_the_report_fetches_nothing_and_names_stay_text(report, tmp_path):
    class Page(HTMLParser):
        def handle_starttag(self, tag, attributes):
            assert tag not in ("script", "link", "a", "iframe")
            assert dict(attributes).get("src", "data:").startswith("data:")

        def handle_data(self, data):
            texts.append(data)

    texts = []
    report.save(tmp_path / "report.html")
    Page().feed((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert texts.index(report.verdict) < texts.index(report.assumptions[0]) < texts.index(SCRIPT)
    with pytest.raises(fm.InputError, match=r"\.html"):
        report.save(tmp_path / "report.pdf")


def test_a_time_limit_says_what_it_cut_short(tmp_path):
    pd.DataFrame(drawn_log(MARKET, [10] * 100)).to_csv(tmp_path / "log.csv", index=False)
    line = (
        f"assess {tmp_path}/log.csv --types 2 -N 8 --time-limit 1e-6 --json --out {tmp_path}/r.html"
    )
    answer = json.loads(CliRunner().invoke(app, line.split(), catch_exceptions=False).stdout)
    assert (answer["replay"], answer["gain_between"], len(answer["left_out"])) == (None, None, 4)
    assert "time limit" in answer["verdict"]
