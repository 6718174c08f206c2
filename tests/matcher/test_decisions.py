"""What a matcher assigns, however its outcomes arrive."""

import json
import math
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fluidmatch as fm
from fluidmatch.simulation.arrivals import Arrivals
from tests.helpers import CHAIN, FIG_1, PAIR

POLICIES = ["planned", "deem", "greedy", "thompson", "ucb"]


def stocked(market, policy, lifetime=10, seed=0):
    matcher = fm.Matcher(market, lifetime, policy, buffer=10_000, seed=seed)
    for job in market.jobs:
        matcher.add_jobs(job, 10_000)
    return matcher


def drive(matcher, steps):
    """A fixed stream of events, in which outcomes lag."""
    made = []
    for step in steps:
        matcher.add_jobs(matcher.market.jobs[step % 2], 1 + step % 3)
        made.append(matcher.assign([7, "7", "ana", "bo"][step % 4]))
        if len(made) > 2 and made[-3].job and step % 5:
            matcher.record(made[-3], step % 3 == 0)
        if step % 17 == 0:
            matcher.leave("bo")
    return made


def test_outcomes_may_come_late_out_of_order_twice_or_never():
    matcher = stocked(PAIR, "deem")
    first, second, _ = (matcher.assign("ana", unavailable="easy") for _ in range(3))
    assert matcher.belief("ana") == {"expert": 0.5, "novice": 0.5}
    assert matcher.record(second.id, True)
    assert matcher.record(first, 1)
    assert not matcher.record(first, True)
    with pytest.raises(fm.InputError, match="already recorded as a success"):
        matcher.record(first, False)
    assert matcher.belief("ana")["expert"] == pytest.approx(81 / 82)


def test_an_outcome_after_leaving_is_logged_and_does_not_reach_a_namesake():
    matcher = stocked(PAIR, "greedy")
    old = matcher.assign("ana", unavailable=["easy"])
    assert matcher.leave("ana")
    assert not matcher.leave("ana")
    assert matcher.assign("ana").age == 0
    assert matcher.record(old.id, True, "ana")
    assert matcher.log() == [{"worker": "ana", "job": "hard", "success": 1}]
    assert matcher.belief("ana")["expert"] == 0.5


@pytest.mark.parametrize("policy", POLICIES)
def test_unavailable_and_empty_jobs_are_never_assigned(policy):
    matcher = stocked(CHAIN, fm.QueuePolicy(policy, may_idle=False))
    for step in range(60):
        made = matcher.assign(step % 6, unavailable=["text", "code"])
        assert made.job == "data"
        matcher.record(made, step % 4 == 0)
    assert matcher.assign(1, unavailable=CHAIN.jobs).job is None
    empty = fm.Matcher(CHAIN, 10, policy)
    assert empty.assign("ana").job is None
    with pytest.raises(fm.InputError, match="gave no job"):
        empty.record(1, True)


@pytest.mark.parametrize("policy", POLICIES)
def test_ties_are_broken_at_random(policy):
    matcher = fm.Matcher(fm.Market([[0.5] * 3], [1], [math.inf] * 3), 5, policy)
    seen = Counter(matcher.assign(worker).job for worker in range(600))
    assert len(seen) == 3
    assert min(seen.values()) > 150


@pytest.mark.parametrize("policy", POLICIES)
def test_a_restored_matcher_continues_exactly(tmp_path, policy):
    original = fm.Matcher(FIG_1, 10, fm.QueuePolicy(policy, window=7), buffer=20, seed=5)
    pending = [made for made in drive(original, range(70))[-2:] if made.job and made.worker != "bo"]
    original.save(tmp_path / "state.json")
    restored = fm.Matcher.load(tmp_path / "state.json")
    assert pending
    assert restored.record(pending[0], True)
    assert original.record(pending[0], True)
    assert drive(restored, range(70, 200)) == drive(original, range(70, 200))


@pytest.mark.parametrize("policy", POLICIES)
def test_impossible_outcomes_and_overstaying_give_no_nan(policy):
    matcher = stocked(fm.load_market("sharp"), policy, lifetime=3)
    for step in range(50):
        made = matcher.assign("ana")
        matcher.record(made, step % 7 == 0)
        assert sum(made.belief.values()) == pytest.approx(1)
        assert not any(map(math.isnan, made.scores.values()))
    assert made.age == 49


def test_an_assignment_says_why():
    matcher = stocked(PAIR, "deem", lifetime=30)
    matcher.record(matcher.assign("ana", unavailable=["easy"]), False)
    made = matcher.assign("ana")
    assert (made.job, made.phase, made.scores) == ("hard", "confirmation", {"easy": 0, "hard": 1})
    assert made.prices == {"easy": 0, "hard": 1e-4}
    assert "belief: expert 0.1, novice 0.9" in str(made)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "version 99.*Upgrade"),
        ({"format": "other"}, "not a saved matcher"),
        ({"queues": [5, -1]}, "damaged"),
        ({"workers": [{"id": 1, "label": 9, "assignments": []}]}, "damaged"),
        ({"plan": None}, "damaged"),
    ],
)
def test_a_damaged_state_is_refused(tmp_path, change, message):
    path = tmp_path / "state.json"
    stocked(FIG_1, "planned").save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(fm.InputError, match=message):
        fm.Matcher.load(path)


def test_threads_never_share_a_job():
    matcher = fm.Matcher(FIG_1, 10, "ucb", buffer=300)
    matcher.add_jobs("easy", 300)
    with ThreadPoolExecutor(4) as pool:
        made = list(pool.map(lambda worker: matcher.assign(worker, ["hard"]), range(500)))
    assert sum(m.job is not None for m in made) == 300
    assert len({m.id for m in made}) == 500


@pytest.mark.parametrize("policy", ["planned", "deem"])
def test_a_matcher_fed_the_simulators_arrivals_earns_its_payoff(policy):
    lifetime, warmup, periods, rng = 10, 40, 150, np.random.default_rng(0)
    run = fm.simulate(CHAIN, policy, lifetime, periods=periods, warmup=warmup, seed=4)
    batch = Arrivals(CHAIN, fm.Lifetime.fixed(lifetime), 30, seed=4).next(warmup + periods)
    matcher, present, earned = fm.Matcher(CHAIN, lifetime, policy), {}, 0
    for t, (workers, jobs) in enumerate(zip(batch.workers, batch.jobs, strict=True)):
        for job, count in zip(CHAIN.jobs, jobs, strict=True):
            matcher.add_jobs(job, count)
        present |= {f"{t}-{i}-{k}": i for i, count in enumerate(workers) for k in range(count)}
        for worker in rng.permutation(list(present)):
            made = matcher.assign(worker)
            if made.job:
                won = rng.random() < CHAIN.payoff[present[worker], CHAIN.jobs.index(made.job)]
                matcher.record(made, won)
                earned += won and t >= warmup
            if made.age == lifetime - 1:
                matcher.leave(worker)
                del present[worker]
    ratio = earned / periods / (30 * 2.2084)
    assert ratio == pytest.approx(run.ratio, abs=4 * math.sqrt(2) * run.standard_error)


def test_an_assignment_shows_what_the_policy_charged():
    matcher = fm.Matcher(FIG_1, 1, "planned")  # With one period, a job is worth its mean payoff.
    matcher.add_jobs("easy", 30)
    matcher.add_jobs("hard", 60)
    made = matcher.assign("ana")
    action_values = [made.scores[job] + made.charges[job] for job in FIG_1.jobs]
    assert action_values == pytest.approx(FIG_1.prior @ FIG_1.payoff)
    assert made.charges["easy"] != pytest.approx(made.prices["easy"], abs=0.1)
    assert "0.7," not in str(made)
