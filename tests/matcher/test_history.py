"""A matcher that starts from a log, and that takes a new market."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fluidmatch as fm
from benchmarks.records import simulated_log
from tests.helpers import FIG_1, PAIR

POLICIES = ["planned", "deem", "greedy", "thompson", "ucb"]
WIDER = fm.Market(
    [[0.5, 0.8, 0.9], [0.6, 0.1, 0.9], [0.9, 0.4, 0.3]],
    [1, 1, 1],
    [1, 1, 1],
    ["expert", "novice", "artist"],
    ["design", "hard", "easy"],
)
HISTORY = {
    "worker": ["ana", "ana", "ana", "7"],
    "job": ["hard", "easy", "HARD", "hard"],
    "success": [0, 1, 0, 1],
}


def stocked(market=FIG_1, policy="greedy", **options):
    matcher = fm.Matcher(market, 10, policy, **options)
    for job in market.jobs:
        matcher.add_jobs(job, 70)
    return matcher


def bayes(market, outcomes):
    weights = market.prior
    for job, won in outcomes:
        chance = market.payoff[:, market.jobs.index(job)]
        weights = weights * (chance if won else 1 - chance)
    return pytest.approx(dict(zip(market.workers, weights / weights.sum(), strict=True)))


def test_a_history_gives_the_fits_beliefs():
    log = simulated_log(PAIR, 60, 8, 0)
    fitted = fm.fit(log, 2)
    matcher = fm.Matcher(fitted.market, 10, "greedy", history=log)
    assert len(matcher.workers) == 60
    for worker in range(60):
        assert matcher.belief(worker) == pytest.approx(fitted.beliefs[worker])


@pytest.mark.parametrize("policy", POLICIES)
def test_a_known_worker_is_no_stranger_even_after_a_save(policy, tmp_path):
    matcher = stocked(policy=policy, history=fm.read_log(HISTORY))
    matcher.save(tmp_path / "matcher.json")
    made, again = (m.assign("ana") for m in (matcher, fm.Matcher.load(tmp_path / "matcher.json")))
    assert made == again
    assert (made.age, made.job) == (3, "easy")
    assert made.belief == bayes(FIG_1, [("hard", 0), ("hard", 0), ("easy", 1)])
    assert matcher.leave(7)


def test_jobs_that_the_market_lacks_count_as_its_pool_or_wait_for_it():
    log = {"worker": ["ana"] * 2, "job": ["hard", "design"], "success": ["yes", "yes"]}
    with pytest.warns(UserWarning, match="lacks the history's jobs design"):
        matcher = stocked(history=log)
    assert matcher.belief("ana") == bayes(FIG_1, [("hard", 1)])
    matcher.update(WIDER)
    assert matcher.belief("ana") == bayes(WIDER, [("hard", 1), ("design", 1)])
    pooled = fm.Market([[0.9, 0.7], [0.2, 0.3]], [1, 1], [1, 1], jobs=["hard", "other"])
    with pytest.warns(UserWarning, match="count as 'other'"):
        matcher = stocked(pooled, history=log)
    assert matcher.belief("ana") == bayes(pooled, [("hard", 1), ("other", 1)])


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ({"easy": [1, 0, 1], "hard": [0, 0, 1]}, "no workers' ids"),
        ({"worker": [1], "job": ["x"], "success": [0]}, "the market's are easy, hard"),
    ],
)
def test_a_history_that_cannot_serve_is_refused(history, message):
    with pytest.raises(fm.InputError, match=message):
        stocked(history=history)


@pytest.mark.parametrize("policy", POLICIES)
def test_an_update_keeps_workers_outcomes_open_assignments_and_queues(policy, tmp_path):
    matcher = stocked(policy=policy)
    done, waiting = matcher.assign("ana", "easy"), matcher.assign("ana", "hard")
    matcher.record(done, False)
    matcher.update(WIDER)
    assert matcher.market == WIDER
    assert matcher.queues == {"design": 0, "hard": 69, "easy": 69}
    assert matcher.belief("ana") == bayes(WIDER, [("hard", 0)])
    assert not matcher.record(done, False)
    matcher.save(tmp_path / "matcher.json")
    loaded = fm.Matcher.load(tmp_path / "matcher.json")
    for each in (matcher, loaded):
        assert each.record(waiting, True)
        assert each.belief("ana") == bayes(WIDER, [("hard", 0), ("easy", 1)])
    assert matcher.assign("ana") == loaded.assign("ana")


@pytest.mark.parametrize("policy", POLICIES)
def test_an_update_to_the_same_market_changes_no_decision(policy):
    kept, updated, rng = stocked(policy=policy), stocked(policy=policy), np.random.default_rng(0)
    for step in range(60):
        made, success = kept.assign(step % 4), bool(rng.integers(2))
        assert updated.assign(step % 4) == made
        updated.update(FIG_1)
        assert made.job is None or (kept.record(made, success) and updated.record(made, success))


def test_an_update_that_would_lose_a_queue_is_refused_and_changes_nothing():
    matcher = stocked(WIDER)
    with pytest.raises(fm.InputError, match=r"lacks the jobs design.*capacity of 0"):
        matcher.update(FIG_1)
    assert (matcher.market, matcher.queues["design"]) == (WIDER, 70)


def test_updates_lose_nothing_among_threads():
    matcher, turned = (
        stocked(WIDER, buffer=70),
        fm.Market.from_dict(WIDER.to_dict() | {"jobs": WIDER.jobs[::-1]}),
    )

    def work(step):
        matcher.update(turned if step % 2 else WIDER)
        made = matcher.assign(step % 5)
        return made.job is not None and matcher.record(made, True)

    with ThreadPoolExecutor(4) as pool:
        matched = sum(pool.map(work, range(100)))
    assert sum(matcher.queues.values()) == 210 - matched < 210


GRADES = np.array([[[0.1, 0.2, 0.7]], [[0.6, 0.3, 0.1]]])


def graded_matcher(lifetime=5):
    market = fm.Market.graded(GRADES, [1, 3, 5], [1, 1], [1], jobs=["e"])
    history = {"worker": ["bo", "bo", "cy"], "job": ["e"] * 3, "success": [1, 3, 5]}
    matcher = fm.Matcher(market, lifetime, "greedy", history=history)
    matcher.add_jobs("e", 90)
    matcher.record(matcher.assign("ana"), 2)
    return matcher


@pytest.mark.parametrize(
    ("chances", "values"),
    [
        (GRADES[:, :, ::-1], [5, 3, 1]),
        (np.insert(GRADES, 1, 0, axis=2), [1, 2, 3, 5]),
        (GRADES, [10, 30, 50]),
    ],
)
def test_an_update_keeps_what_each_recorded_grade_means(chances, values, tmp_path):
    matcher = graded_matcher()
    before = {name: matcher.belief(name) for name in matcher.workers}
    matcher.update(matcher.market.replaced(chances=chances, values=values))
    matcher.save(tmp_path / "state.json")
    for updated in (matcher, fm.Matcher.load(tmp_path / "state.json")):
        assert all(updated.belief(name) == pytest.approx(before[name]) for name in before)


@pytest.mark.parametrize("values", [[1, 2, 3], [3, 5, 7], [1, 3, 4]])
def test_an_update_to_grades_that_cannot_be_matched_is_refused(values):
    matcher = graded_matcher()
    with pytest.raises(fm.InputError, match="not clear which is which"):
        matcher.update(matcher.market.replaced(values=values))


def test_the_chances_of_quitting_move_with_their_grades(tmp_path):
    matcher = graded_matcher(fm.Lifetime.fixed(5, [0.3, 0.1, 0]))
    matcher.update(matcher.market.replaced(chances=GRADES[:, :, [1, 2, 0]], values=[3, 5, 1]))
    matcher.save(tmp_path / "state.json")
    assert json.loads((tmp_path / "state.json").read_text())["lifetime"]["quit"] == [0.1, 0, 0.3]
