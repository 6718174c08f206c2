"""What an earlier release stored still opens, whole."""

import json

import numpy as np
import pytest

import fluidmatch as fm
from fluidmatch.files.markets import FORMATS
from tests.helpers import CHAIN, STORED, replay
from tests.samples import FULL, MARKETS, POLICIES, QUITTING


def test_the_table_lists_every_stored_market_and_policy():
    assert {path.name for path in STORED.glob("*policy*")} == set(POLICIES)
    assert {path.stem for path in STORED.glob("market*")} == set(MARKETS)


@pytest.mark.parametrize("ending", FORMATS)
@pytest.mark.parametrize("name", MARKETS)
def test_a_stored_market_is_the_one_that_was_saved(name, ending):
    stored = fm.load_market(STORED / f"{name}{ending}")
    assert stored == MARKETS[name]
    if name == "market-v2":
        assert stored.origin.lifetimes == QUITTING
        assert stored.origin.assumed == ("Capacity is a guess.",)


@pytest.mark.parametrize("name", POLICIES)
def test_a_stored_policy_earns_what_it_did_and_can_be_saved_again(tmp_path, name):
    market, life, value = POLICIES[name]
    policy = fm.load_policy(STORED / name, market)
    fm.save_policy(policy, tmp_path / "again.npz")
    old = fm.evaluate(market, policy, life)
    new = fm.evaluate(market, fm.load_policy(tmp_path / "again.npz", market), life)
    assert old.value == pytest.approx(value, abs=1e-10)
    assert new.routing == pytest.approx(old.routing, abs=1e-15 if name.endswith(".csv") else 0)
    header = json.loads(str(np.load(tmp_path / "again.npz")["header"]))
    assert header["format"] == "fluidmatch-policy"


def test_a_stored_policy_with_exact_nodes_acts_as_it_is_evaluated():
    policy = fm.load_policy(STORED / "mixture-policy-v1-exact.npz", CHAIN)
    assert fm.evaluate(CHAIN, policy, 4).routing == pytest.approx(replay(CHAIN, policy, 4))


def test_stored_matchers_go_on_where_they_stopped():
    warm = fm.Matcher.load(STORED / "matcher-history-v3.json")
    assert warm.belief("ana")["expert"] == pytest.approx(0.2**2 / (0.2**2 + 0.9**2))
    assert warm.assign("ana").age == 5
    made = fm.Matcher.load(STORED / "matcher-planned-v2.json").assign("ana")
    assert (made.age, made.job) == (1, "job2")
    assert made.scores == pytest.approx(
        {"job1": -0.2207378, "job2": 0.0753298, "job3": -0.1168451}, abs=1e-6
    )
    for policy in ("planned", "deem"):
        matcher = fm.Matcher.load(STORED / f"matcher-{policy}-v1.json")
        assert matcher.queues == {"easy": 8, "hard": 6}
        assert matcher.belief("ana")["expert"] == pytest.approx(0.9)
        assert matcher.record(2, True)
        made = matcher.assign("ana")
        assert (made.id, made.age, made.belief["expert"]) == (3, 2, pytest.approx(81 / 82))
    graded = fm.Matcher.load(STORED / "matcher-v4.json")
    assert graded.belief("bo")["worker1"] == pytest.approx(0.8 / 1.4)
    grouped = fm.Matcher.load(STORED / "matcher-groups-v5.json")
    assert (grouped.market, grouped.assign("bo").group) == (FULL, "new")
    assert grouped.belief("ana")["worker1"] == pytest.approx(0.3 * 0.8 / (0.3 * 0.8 + 0.1 * 0.1))
