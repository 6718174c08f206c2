"""Money and groups in the simulator, and in the matcher that shares its rules."""

import pytest

import fluidmatch as fm
from fluidmatch.simulation.rules import NAMES
from tests.helpers import FIG_1, LABELLED, LIMITED, UNEVEN
from tests.samples import FULL

pytestmark = pytest.mark.usefixtures("in_a_scratch_folder")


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
