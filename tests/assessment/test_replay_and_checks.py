"""An assessment on logs that would mislead it: its replay, its rivals, its checks and its lives."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import fluidmatch as fm
from benchmarks.assessment import CLEAR, Case, drawn
from fluidmatch.assessment.checks import check_model
from fluidmatch.assessment.gains import Terms
from fluidmatch.cli import app
from fluidmatch.optimal.budget import Budget
from fluidmatch.theory.blind import value_ignoring_outcomes
from tests.helpers import CHAIN, drawn_log

CAPACITY = {"job1": 0.4, "job2": 0.7}


def market_of(payoff):
    return fm.Market(payoff, [0.5, 0.5], CAPACITY, jobs=list(CAPACITY))


@pytest.mark.parametrize(
    "case",
    [
        Case("short", CLEAR, 1500, 5),
        Case("untried", [[0.9, 0.84], [0.4, 0.46]], 800, 30, "untried"),
        Case("adaptive", CLEAR, 600, 15, "greedy"),
    ],
    ids=lambda case: case.name,
)
def test_a_replay_is_right_or_says_that_it_cannot_tell(case):
    market = market_of(case.payoff)
    truth = fm.solve(market, 8).value / value_ignoring_outcomes(market) - 1
    found = fm.assess(drawn(case, 0), 2, 8, CAPACITY, starts=4)
    replay = found.replay
    assert abs(replay.twin_gain - truth) < 3 * replay.standard_error
    if case.rule == "greedy":
        assert "cannot tell, since jobs were assigned by past outcomes" in found.verdict
        assert not found.shows_gain and found.recommended is None
    else:
        assert replay.doubt is None
        assert abs(replay.gain - truth) < 3 * replay.standard_error < 0.6 * truth
        assert (replay.imputed > 0.3) == (case.rule == "untried")


@pytest.fixture(scope="module")
def chosen():
    return fm.assess(
        drawn_log(market_of(CLEAR), [40] * 600), lifetime=8, capacity=CAPACITY, starts=4
    )


def test_the_number_of_types_is_chosen(chosen):
    assert len(chosen.fit.mass) == 2
    assert [check.passed for check in chosen.checks.values()] == [True] * 4 + [None]


@pytest.mark.parametrize("name", ["as-logged", "running-average", "qualification-test"])
def test_a_rival_earns_in_the_simulator_about_what_its_replay_says(chosen, name):
    rival, market = chosen.rivals[name], chosen.fit.market
    run = fm.simulate(market, rival.policy, 8, scale=200, buffer=4000, periods=400, warmup=400)
    gain = run.ratio * fm.solve_known_types(market).value / value_ignoring_outcomes(market) - 1
    assert gain == pytest.approx(rival.gain, abs=3 * rival.standard_error + 0.005)
    assert rival.lead == pytest.approx(chosen.replay.gain - rival.gain)


def test_a_running_average_goes_by_its_formula_and_a_test_freezes_it():
    market = market_of(CLEAR)
    for name, later in (("running-average", (3 + 4 * 0.55) / 7), ("qualification-test", 3.2 / 5)):
        live = fm.Matcher(market, 8, fm.QueuePolicy(name, tests=1))
        for _ in range(3):
            live.add_jobs("job1", 100)
            live.record(live.assign("ana", unavailable="job2"), True)
        live.add_jobs("job1", 100)
        assert live.assign("ana").scores["job1"] == pytest.approx(later)


def test_the_simple_rule_is_recommended_unless_the_optimum_is_shown_to_lead():
    # Skill shows at the first job, and only the model knows what that says of the second.
    telling = fm.Market([[0.95, 0.8], [0.35, 0.5]], [0.5, 0.5], [0.5, 0.5], jobs=list(CAPACITY))
    found = fm.assess(drawn_log(telling, [30] * 800), 2, 6, [0.5, 0.5], starts=4)
    assert found.recommended == "optimum"
    alone = fm.assess(
        drawn_log(fm.Market([[0.9], [0.1]], [1, 1], [1]), [30] * 40), 2, 12, 0.5, starts=4
    )
    assert alone.shows_gain and alone.recommended != "optimum"
    assert "so use the simple rule" in alone.verdict


def faulty_log(fault):
    rng = np.random.default_rng(0)
    skill = np.array([0.65, 0.35] * 200) + (fault == "dispersion") * rng.uniform(-0.3, 0.3, 400)
    rows, won, job = [], np.zeros(400, bool), np.zeros(400, int)
    for age in range(24):
        job = (job + ~won) % 2 if fault == "assignment" else rng.integers(2, size=400)
        more = {"practice": 0.008 * age - 0.1, "streaks": 0.2 * (won - 0.5)}.get(fault, 0)
        won = rng.random(400) < skill + more
        rows.append(pd.DataFrame({"worker": range(400), "job": job, "success": won}))
    return pd.concat(rows).replace({"job": {0: "a", 1: "b"}})


@pytest.mark.parametrize("fault", ["practice", "streaks", "dispersion", "assignment", None])
def test_each_check_finds_its_own_fault(fault):
    checks = check_model(fm.fit(faulty_log(fault), 2, starts=3))
    failed = {name for name, check in checks.items() if check.passed is False}
    # Streaks spread the workers' records too.
    assert failed - {"dispersion" * (fault == "streaks")} == {fault} - {None}


def test_quits_raise_no_alarm_and_totals_leave_four_checks_open():
    log = pd.DataFrame(drawn_log(CHAIN, [20] * 900, quit=[0.25, 0]))
    timed = log.assign(timestamp=log.groupby("worker").cumcount())
    assert all(check.passed for check in check_model(fm.fit(timed, 3, starts=5)).values())
    totals = log.value_counts(sort=False).reset_index()
    checks = check_model(fm.fit(totals, 3, starts=5, count_column="count"))
    assert [check.passed for check in checks.values()] == [None, None, True, None, None]


def test_guessers_promise_nothing_unless_the_truths_are_taken_as_jobs(tmp_path):
    rng = np.random.default_rng(0)
    workers, questions = np.arange(60).repeat(40), rng.integers(200, size=2400)
    log = {
        "worker": workers,
        "question": questions,
        "answer": 1 * (rng.random(2400) < 0.2 + 0.6 * (workers % 2)),
    }
    key = dict(enumerate(rng.integers(2, size=200)))
    found = fm.assess(log, 2, 6, 0.6, truth=key, starts=3)
    assert found.fit.market.capacity.tolist() == [0.6]
    assert not found.shows_gain and "one job type, since" in found.verdict
    assert fm.solve(fm.fit(log, 2, truth=key, starts=3).market, 8).value < 0.55
    fm.save_market(
        fm.fit(log, 2, truth=key, starts=3, by_truth=True).market, tmp_path / "market.toml"
    )
    assert "cannot be collected" in str(fm.solve(fm.load_market(tmp_path / "market.toml"), 3))


def test_a_floor_on_the_demand_served_gives_what_the_convex_program_does():
    market = CHAIN.replaced(mass=CHAIN.prior, capacity=[0.6, 0.6, 0.3], job_values=[0.3, 1, 1])
    best = Terms(6, 0.6).solve(market, Budget())
    other = fm.maximize(
        market,
        6,
        lambda x: sum(market.mass[i] * market.earnings[i] @ x[i, :3] for i in range(3)),
        lambda x: [market.mass @ x[:, :3] >= 0.6 * market.capacity],
    )
    assert fm.solve(market, 6).value > best.value + 0.01
    assert [best.value, best.upper_bound] == pytest.approx([other.value] * 2, abs=1e-6)
    assert best.prices[0] < 0


def test_the_command_and_the_report_lead_with_the_decision(tmp_path):
    weak = fm.Market([[0.8, 0.4, 0.1], [0.3, 0.6, 0.1]], [1, 1], [1, 1, 1])
    pd.DataFrame(drawn_log(weak, [24] * 150)).to_csv(tmp_path / "log.csv", index=False)
    line = f"assess {tmp_path}/log.csv --types 2 -N 4 --starts 3 --capacity 1.8 --json --min-served"
    assert "most that fits is 0.55" in CliRunner().invoke(app, [*line.split(), "0.9"]).stderr
    done = CliRunner().invoke(app, [*line.split(), "0.25", "--out", f"{tmp_path}/r.html"])
    answer = json.loads(done.stdout)
    assert min(answer["served"].values()) == pytest.approx(0.25)
    assert answer["rivals"]["as-logged"].keys() >= {"gain", "standard_error"}
    assert answer["checks"]["streaks"]["passed"] and answer["pilot"]["workers_per_arm"] >= 30
    page = re.sub(r"<style>.*</style>|<[^>]*>", " ", (tmp_path / "r.html").read_text(), flags=re.S)
    body = page.partition("Appendix")[0]
    assert body.index(answer["recommendation"]) < body.index("Success rate") < body.index("Why")
    assert not re.search(r"--|V\*|\bN\b|\bnan\b", body)


def careers(quit=0.2, leave=0.05, per_day=1, end=1000):
    """Oldest row first. The log ends on a day, when some workers are still there."""
    rng = np.random.default_rng(0)
    won = rng.random((1500, 150)) < 0.6
    stays = rng.random(won.shape) < (1 - leave) * np.where(won, 1, 1 - quit)
    days = rng.uniform(0, end, (1500, 1)) + rng.exponential(1 / per_day, won.shape).cumsum(axis=1)
    there = (
        np.pad(stays.cumprod(axis=1), [(0, 0), (1, 0)], constant_values=1)[:, :-1] * (days < end)
        > 0
    )
    columns = {"worker": there.nonzero()[0], "job": "a", "success": won[there], "time": days[there]}
    return pd.DataFrame(columns).sort_values("time", ignore_index=True)


def test_quits_are_found_with_the_newest_row_first_and_with_tied_days():
    log = careers(per_day=8)[::-1]
    days = log.assign(time=log.time.round())
    for table, options in ((log, {}), (days, {}), (days, {"time_column": "time"})):
        assert fm.fit(table, 1, quit="estimate", **options).quit[0] == pytest.approx(0.2, abs=0.03)
    shuffled = days.sample(frac=1, random_state=0)
    assert "same time" in "".join(fm.fit(shuffled, 1, quit="estimate", time_column="time").warnings)


def test_a_column_of_times_orders_shuffled_rows_unasked():
    log = careers().rename(columns={"time": "timestamp"}).sample(frac=1, random_state=0)
    assert fm.fit(log, 1, quit="estimate").quit[0] == pytest.approx(0.2, abs=0.03)


def test_measured_quits_are_used_unless_others_are_stated(tmp_path):
    fitted = fm.fit(careers(), 1, quit="estimate")
    market, stay = fitted.market, 1 - (1 - fitted.payoff.item()) * fitted.quit[0]
    value = fitted.payoff.item() * (1 - stay**5) / (1 - stay) / 5
    assert fm.solve(market, 5).value == pytest.approx(value)
    assert fm.simulate(market, "greedy", 5).lifetime.quit == tuple(fitted.quit)
    loyal = fm.Lifetime.fixed(5, [0, 0])
    assert fm.solve(market, loyal).value == pytest.approx(fitted.payoff.item())
    assert fm.regret_curve(market, [loyal]).solved[0].value == pytest.approx(fitted.payoff.item())
    fm.Matcher(market, loyal).save(tmp_path / "state.json")
    fm.Matcher.load(tmp_path / "state.json").save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text())["lifetime"] == 5


def test_lives_are_the_logs_own():
    market = market_of(CLEAR)
    found = fm.assess(drawn_log(market, [4] * 1500), 2, capacity=CAPACITY, starts=3)
    true = fm.solve(market, 4).value / value_ignoring_outcomes(market, 4) - 1
    assert found.optimum.lifetime == 4
    assert found.gain_between[0] <= true <= found.gain_between[1]


@pytest.mark.parametrize(("change", "spread", "is_drift"), [(0.1, 0, True), (0.06, 0.25, False)])
def test_no_pilot_is_advised_where_the_calendar_could_explain_the_gain(change, spread, is_drift):
    rng = np.random.default_rng(0)
    workers, jobs = np.arange(800).repeat(15), rng.integers(2, size=12_000)
    days = rng.integers(350, size=800)[workers] + np.tile(np.arange(15), 800)
    lead = change * np.sign(days - 182.5) + spread * (2 * (workers % 2) - 1)
    won = rng.random(12_000) < 0.6 + lead * (2 * jobs - 1)
    log = {"date": days, "worker": workers, "job": jobs, "success": won}
    found = fm.assess(log, 2, 6, starts=3, effort=0.01)
    assert found.checks["drift"].passed is False
    assert (found.pilot.gain is None, found.may_be_drift) == (is_drift, is_drift)


def test_a_rare_grade_invents_no_quits():
    log = careers(quit=0, leave=0.2)
    log["stars"] = 1 + 4 * log.pop("success")
    log.loc[log.index[log.duplicated("worker", keep="last")][:3], "stars"] = 3
    fitted = fm.fit(log, 1, graded=True, quit="estimate")
    assert max(fitted.quit) < 0.04
    assert "rests on only 3 matches" in "".join(fitted.warnings)


def test_workers_who_are_still_there_are_not_counted_as_gone():
    log = careers(quit=0, leave=1 / 10, end=40)
    assert "still there" in "".join(fm.fit(log[log.time < 25], 1, ignore_column="time").notes)
    assert fm.fit(log, 1).lifetimes.mean == pytest.approx(10, rel=0.12)
    log.loc[len(log) - 1, "time"] = 4000
    fitted = fm.fit(log, 1, quit="estimate")
    assert fitted.lifetimes.mean == pytest.approx(10, rel=0.12)
    assert "far later than the rest" in "".join(fitted.warnings)
