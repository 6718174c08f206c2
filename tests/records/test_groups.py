"""Money and groups in fits, assessments and their commands."""

import csv
from pathlib import Path

import numpy as np
import pytest

import fluidmatch as fm
from tests.cli.test_cli import data, run
from tests.helpers import FIG_1, LABELLED, LIMITED, MONEY, PAID, UNEVEN, drawn_log
from tests.records.test_fit import DATA

pytestmark = pytest.mark.usefixtures("in_a_scratch_folder")


def labelled_log(sizes=(400, 400), odds=(0.85, 0.25), matches=12):
    """Two groups of Fig. 1's types, with these shares of experts."""
    logs = []
    for number, (size, share) in enumerate(zip(sizes, odds, strict=True)):
        log = drawn_log(FIG_1.replaced(mass=[share, 1 - share]), [matches] * size, number)
        log["worker"] = log["worker"] + 10_000 * number
        logs.append(log | {"region": np.full(len(log["job"]), f"r{number}")})
    return {name: np.concatenate([log[name] for log in logs]) for name in logs[0]}


def test_a_fit_recovers_each_groups_shares_and_says_that_the_label_helps():
    log = fm.read_log(labelled_log(), group_column="region")
    fitted = fm.fit(log, 2, **MONEY)
    assert any("job_values were taken in the log's order" in note for note in fitted.notes)
    for own, truth in zip(fitted.groups.values(), (0.85, 0.25), strict=True):
        assert own.workers == 400
        assert abs(own.shares[0] - truth) < 3 * own.shares_error[0]
        binomial = np.sqrt(truth * (1 - truth) / 400)
        assert 0.9 * binomial < own.shares_error[0] < 1.3 * binomial
    assert fitted.label_gain.helps
    assert fitted.market.groups == ("r0", "r0", "r1", "r1")
    assert fitted.market.job_costs.tolist() == [1, 4]
    matcher = fm.Matcher(fitted.market, 20, "greedy", history=log)
    assert matcher.belief("10003")["r1: type1"] == pytest.approx(fitted.beliefs["10003"]["type1"])


def test_a_label_that_says_nothing_is_not_said_to_help():
    fitted = fm.fit(labelled_log((150,) * 4, (0.5,) * 4), 2, group_column="region")
    assert not fitted.label_gain.helps


def test_a_prior_pulls_a_small_group_toward_everyone():
    log = labelled_log((300, 4), (0.3, 1.0))
    rough, shrunk = (fm.fit(log, 2, prior=prior, group_column="region") for prior in (0, 4))
    assert any("few workers" in warning for warning in rough.warnings)
    assert rough.groups["r1"].shares[0] > 0.99
    assert shrunk.groups["r1"].shares[0] == pytest.approx((1 + shrunk.mass[0]) / 2, abs=0.03)
    assert shrunk.groups["r0"].shares == pytest.approx(rough.groups["r0"].shares, abs=0.01)


def test_groups_are_read_from_long_and_wide_logs():
    long = "worker,team,job,success\nana,A,x,1\nana,,y,0\nbo,b,x,0\ncy,a ,y,1\n"
    wide = "id,x,team,y\nana,1,A,0\nbo,0,b,\ncy,,a,1\n"
    for text in (long, wide):
        Path("log.csv").write_text(text)
        log = fm.read_log("log.csv", group_column="team", ignore_case=True)
        assert (log.jobs, log.groups) == (("x", "y"), ("A", "b", "A"))
    for text, cause in [
        (long.replace("ana,,", "ana,b,"), "'ana' is in two groups: 'A' in row 2, and 'b' in row 3"),
        (long.replace("bo,b", "bo,"), "'bo' has no group"),
        (long.replace("team", "squad"), "no column 'team'"),
    ]:
        Path("log.csv").write_text(text)
        with pytest.raises(fm.InputError, match=cause):
            fm.read_log("log.csv", group_column="team", ignore_case=True)


@pytest.mark.skipif(not DATA.is_dir(), reason="The public records are not beside the checkout.")
def test_departments_reach_an_independent_fits_likelihoods():
    with (DATA / "lecturers.csv").open() as file:
        departments = dict(csv.reader(file))
    with (DATA / "lectures.csv").open() as file:
        rows = [row | {"department": departments[row["lecturer"]]} for row in csv.DictReader(file)]
    fitted = fm.fit(
        rows, [2, 3], threshold=4, job_column="semester", group_column="department", prior=0
    )
    found = [likelihood for likelihood, _ in fitted.comparison.values()]
    assert found == pytest.approx([-47825.0036, -47331.6549], abs=1e-3)


@pytest.mark.parametrize(("costs", "is_share"), [([1, 4], True), ([9.5, 21], False)])
def test_an_assessment_in_money_agrees_with_the_true_market_and_its_replay(costs, is_share):
    money = {
        "job_values": {"easy": 10, "hard": 30},
        "job_costs": dict(zip(FIG_1.jobs, costs, strict=True)),
    }
    log = labelled_log(matches=30)
    result = fm.assess(
        log, 2, 5, {"easy": 0.5, "hard": 0.6}, group_column="region", effort=0.01, **money
    )
    true = LABELLED.replaced(mass=[0.425, 0.075, 0.125, 0.375], capacity=[0.5, 0.6], **money)
    blind = fm.solve(true, 1).value
    gain = (fm.solve(true, 5).value - blind) / (blind if is_share else 1)
    assert result.is_share == is_share
    assert result.gain_between[0] < gain < result.gain_between[1]
    assert abs(result.replay.gain - result.gain) < 3 * result.replay.standard_error
    assert "a worker a period" in result.verdict
    result.save("report.html")


def test_commands_take_money_and_groups():
    flagged = data(
        "solve expert-novice -N 12 --job-values easy=10,hard=30 --job-costs easy=1,hard=4"
    )
    assert flagged["value"] == pytest.approx(fm.solve(PAID, 12).value)
    assert flagged["prices"] == pytest.approx(fm.solve(PAID, 12).prices)
    assert flagged["payoff_rate"] == pytest.approx(FIG_1.value(np.array(flagged["routing"])))
    assert data("solve scarce -N 5 --floor novice=0.2")["duals"]["the floor of 'novice'"] > 0
    fm.save_market(UNEVEN, "market.csv")
    solved = run("solve market.csv -N 4 --verify --explain --save-policy p.csv --plot p2.png")
    assert "'c' is eligible for no job" in solved.stderr
    assert data("evaluate market.csv -N 4 --policy p.csv")["feasible"]
    assert data("analyze market.csv")["groups"] == ["a", "a", "b", "c"]
    log = labelled_log((40, 40))
    with Path("log.csv").open("w") as file:
        csv.writer(file).writerows([list(log), *zip(*log.values(), strict=True)])
    line = "fit log.csv --types 2 --group-column region --job-values hard=3 --out fitted.toml"
    assert data(line)["groups"]["r0"]["workers"] == 40
    assert "hard" in fm.load_market("fitted.toml").jobs
    assert sorted(fm.load_market("fitted.toml").job_values) == [1, 3]
    assert "Did you mean 'hard'" in run(line.replace("hard", "herd"), 2).stderr


def test_plots_draw_one_group_at_a_time():
    best = fm.solve(LIMITED, 4)
    assert {row[-1] for row in fm.figures.plot_policy_map(best, group="vetted").rows[1:]} == {
        *FIG_1.jobs
    }
    tree = fm.figures.plot_policy_tree(LIMITED, best.policy, 4, group="vetted")
    assert tree.rows[1][1:4] == pytest.approx([1, 0.75, 0.25])
    outline = fm.figures.plot_polytope(LABELLED, [1], "hard", ("worker1", "worker4"))
    assert {tuple(row[1:]) for row in outline.rows[1:]} == {(0, 0), (0, 1), (1, 0), (1, 1)}
