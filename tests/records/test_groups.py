"""Money and groups in files, the simulator, the matcher, fits and commands."""

import csv
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given

import fluidmatch as fm
from fluidmatch.simulation.rules import NAMES
from tests.cli.test_cli import data, run
from tests.helpers import FIG_1, LABELLED, LIMITED, PAID, STORED, drawn_log, fewer
from tests.optimal.test_groups import MONEY, assert_keeps_to_its_jobs, cases
from tests.records.test_fit import DATA
from tests.samples import FULL

UNEVEN = fm.Market(
    [[0.9, 0.8], [0.9, 0.1], [0.6, 0.5], [0.3, 0.9]],
    [0.3, 0.3, 0.2, 0.2],
    [0.4, 0.35],
    jobs=FIG_1.jobs,
    groups=["a", "a", "b", "c"],
    eligible={"b": ["hard"], "c": []},
    **MONEY,
)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def labelled_log(sizes=(400, 400), odds=(0.85, 0.25), matches=12):
    """Two groups of Fig. 1's types, with these shares of experts."""
    logs = []
    for number, (size, share) in enumerate(zip(sizes, odds, strict=True)):
        log = drawn_log(FIG_1.replaced(mass=[share, 1 - share]), [matches] * size, number)
        log["worker"] = log["worker"] + 10_000 * number
        logs.append(log | {"region": np.full(len(log["job"]), f"r{number}")})
    return {name: np.concatenate([log[name] for log in logs]) for name in logs[0]}


@fewer
@given(cases())
def test_a_market_survives_every_format(tmp_path_factory, case):
    market = case[0]
    for ending in ("toml", "json", "csv", "tsv", "xlsx"):
        path = tmp_path_factory.mktemp("markets") / f"market.{ending}"
        fm.save_market(market, path)
        assert fm.load_market(path) == market
    assert pickle.loads(pickle.dumps(market)) == market


@pytest.mark.parametrize("ending", ["toml", "csv", "xlsx"])
def test_awkward_names_are_not_taken_for_the_terms(ending):
    market = fm.Market(
        [[0.5, 0.2], [0.1, 0.3], [0.4, 0.4]],
        [1, 2, 0],
        [1, 2],
        ["cost", "eligible", "job_value"],
        ["group", "yes"],
        job_costs=[-1, 0.125],
        groups=["=1+1", "a b.c", "007"],
        eligible={"a b.c": ["group"], "=1+1": []},
    )
    for version in (market, market.replaced(groups=None, eligible=None, job_costs=0)):
        fm.save_market(version, f"market.{ending}")
        assert fm.load_market(f"market.{ending}") == version


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("yes,no", "yes,maybe", "holds 'maybe'; give yes or no"),
        ("eligible,,new", "eligible,,", "names no group"),
        ("eligible,,new", "eligible,,old", "group in eligible, 'old'"),
        ("0.4,new", "0.4,", "'worker4' has no group"),
        ("10.0,30.0", "10.0,inf", "'hard' has inf, which is not finite"),
        ("job_cost", "Job Value", "both give the job_values"),
    ],
)
def test_a_mistake_in_a_tables_terms_names_its_cause(old, new, cause):
    Path("market.csv").write_text((STORED / "market-v3.csv").read_text().replace(old, new))
    with pytest.raises(fm.InputError, match=cause):
        fm.load_market("market.csv")


@pytest.mark.parametrize(
    ("method", "ending", "life"),
    [
        ("tree", "csv", 3),
        ("lattice", "csv", 6),
        ("lattice", "npz", fm.Lifetime.fixed(4, [0.1, 0])),
        ("tree", "npz", fm.Lifetime([0.5, 0, 0.5])),
        ("grid", "npz", 30),
        ("points", "npz", 8),
    ],
)
def test_a_saved_policy_keeps_its_routing_and_its_jobs(method, ending, life):
    best = fm.solve(UNEVEN, life, method, effort=0.003)
    fm.save_policy(best.policy, f"policy.{ending}")
    loaded = fm.load_policy(f"policy.{ending}", UNEVEN)
    assert fm.evaluate(UNEVEN, loaded, life).routing == pytest.approx(best.routing)
    assert_keeps_to_its_jobs(UNEVEN, loaded, 0 if ending == "csv" else 2)


def test_any_policy_for_groups_is_saved_as_a_table():
    fm.save_policy(fm.Thompson(FULL), "policy.csv", lifetime=4)
    loaded, original = fm.load_policy("policy.csv", FULL), fm.Thompson(FULL)
    assert fm.evaluate(FULL, loaded, 4).value == pytest.approx(fm.evaluate(FULL, original, 4).value)
    with pytest.raises(fm.InputError, match="'hard' to the group 'vetted'"):
        fm.load_policy("policy.csv", FULL.replaced(eligible={"vetted": ["easy"]}))


@pytest.mark.parametrize("life", [8, fm.Lifetime.geometric(5, [0.1, 0])])
def test_the_simulator_approaches_the_optimum(life):
    best = fm.solve(UNEVEN, life, effort=0.02)
    ceiling = best.value / best.known_types.value
    played = fm.simulate(UNEVEN, best.policy, life, scale=60, periods=250, buffer=400, warmup=60)
    assert played.ratio == pytest.approx(ceiling, abs=0.01 + 4 * played.standard_error)
    planned = fm.simulate(UNEVEN, "planned", life, scale=300, periods=1000)
    assert planned.ratio == pytest.approx(ceiling, abs=0.015)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("may_idle", [True, False])
def test_no_queue_policy_gives_an_ineligible_job_even_when_her_queue_is_empty(name, may_idle):
    market = FULL.replaced(capacity=[0.1, 3])
    result = fm.simulate(market, fm.QueuePolicy(name, may_idle), 6, periods=200)
    assert not result.routing[2:, 1].any()
    assert result.routing[:2, 1].any()
    if name != "known-types":
        matcher = fm.Matcher(market, 6, fm.QueuePolicy(name, may_idle))
        matcher.add_jobs("hard", 90)
        assert [matcher.assign("bo", group="new").job for _ in range(8)] == [None] * 8


def test_the_plan_gains_from_the_label():
    def earned(market):
        return fm.compare(market, 3, ["planned"], scale=400, periods=400)

    seen, unseen = earned(LABELLED), earned(LABELLED.replaced(groups=None))
    assert seen.ratio["planned"] == pytest.approx(seen.ceiling, abs=0.006)
    assert seen.ratio["planned"] > unseen.ceiling + 0.005
    assert seen.ignoring_outcomes > unseen.ignoring_outcomes


def test_a_python_policy_sees_the_group_and_is_held_to_its_jobs():
    class Hard:
        def choose(self, visit):
            assert visit.belief[2:].sum() == pytest.approx(float(visit.group == "new"))
            return "hard"

    assert fm.simulate(LABELLED, Hard(), 2, periods=30).routing[:, 1].all()
    with pytest.raises(fm.InputError, match="'hard' to the group 'new'"):
        fm.simulate(LIMITED, Hard(), 2, periods=30)


def test_the_matcher_remembers_one_group_for_each_worker():
    matcher = fm.Matcher(FULL, 6)
    matcher.add_jobs("easy", 50)
    for call, cause in [
        (lambda: matcher.assign("ana"), "group='vetted'"),
        (lambda: matcher.assign("ana", group="old"), "Unknown group 'old'"),
        (lambda: matcher.assign_many({"worker": ["a", "a "], "group": ["new", "vetted"]}), "Row 2"),
        (lambda: fm.Matcher(FIG_1, 6).assign("ana", group="new"), "no groups"),
    ]:
        with pytest.raises(fm.InputError, match=cause):
            call()
    assert matcher.workers == ()
    made = matcher.assign_many({"worker": ["ana", "bo", "ana"], "group": ["new", "vetted", None]})
    assert [row["group"] for row in made.table()] == ["new", "vetted", "new"]
    with pytest.raises(fm.InputError, match="'ana' is in the group 'new'"):
        matcher.assign("ana", group="vetted")
    with pytest.raises(fm.InputError, match="in the groups new"):
        matcher.update(LABELLED.replaced(groups=["vetted", "vetted", "old", "old"]))
    matcher.save("state.json")
    assert fm.Matcher.load("state.json").assign("bo").scores == matcher.assign("bo").scores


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


def test_groups_that_look_alike_get_a_warning():
    text = (STORED / "market-v3.csv").read_text().replace("0.1,vetted", "0.1,Vetted.")
    Path("market.csv").write_text(text.replace(",", ";").replace("#version;", "#version,"))
    with pytest.warns(UserWarning, match="'vetted' and 'Vetted.' look alike"):
        assert len(set(fm.load_market("market.csv").groups)) == 3
