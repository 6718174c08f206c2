"""Each outcome reaches the worker, the job and the question that it belongs to."""

import unicodedata

import pandas as pd
import pytest

import fluidmatch as fm
from tests.helpers import FIG_1


def history_of(*workers):
    return {"worker": workers, "job": ["hard"] * len(workers), "success": [1] * len(workers)}


@pytest.mark.filterwarnings("ignore:.*Every outcome is 1")
@pytest.mark.parametrize(
    "name", ["ann ", "Bo  Lee", unicodedata.normalize("NFD", "José"), "\u200bcy", "'=di", " 7"]
)
def test_a_worker_of_the_history_is_known_as_she_was_written(name, tmp_path):
    first = fm.Matcher(FIG_1, 10, "greedy", history=history_of(name, name, "zed"))
    first.save(tmp_path / "state.json")
    for matcher in (first, fm.Matcher.load(tmp_path / "state.json")):
        matcher.add_jobs("hard", 90)
        made = matcher.assign(name)
        assert (made.age, len(matcher.workers)) == (2, 2)
        assert matcher.belief(name) == made.belief != matcher.belief("stranger")
        assert matcher.record(made.id, True, worker=name)
        assert matcher.leave(name)
        assert matcher.assign(name).age == 0


def test_letter_case_counts_as_it_did_in_the_history(tmp_path):
    history = fm.read_log(history_of("Ann"), ignore_case=True)
    fm.Matcher(FIG_1, 10, "greedy", history=history).save(tmp_path / "state.json")
    assert fm.Matcher.load(tmp_path / "state.json").assign("ANN").age == 1
    exact = fm.Matcher(FIG_1, 10, "greedy", history=history_of("aB"))
    assert [exact.assign(name).age for name in ("Ab", "aB", "AB")] == [0, 1, 0]


def test_pooled_outcomes_come_back_with_their_jobs(tmp_path):
    rows = [(f"w{k}", job, k % 2) for k in range(20) for job in ("a", "b")]
    rows += [("w0", "rare", 1), ("w0", "rare", 1), ("w1", "odd", 0)]
    log = pd.DataFrame(rows, columns=["worker", "job", "success"])
    pooled, whole = fm.fit(log, types=2, min_matches=10, prior=1), fm.fit(log, types=2, prior=1)
    matcher = fm.Matcher(pooled.market, 10, "greedy", history=pooled.log)
    assert matcher.belief("w0") == pytest.approx(pooled.beliefs["w0"])
    matcher.save(tmp_path / "state.json")
    matcher = fm.Matcher.load(tmp_path / "state.json")
    matcher.update(whole.market)
    assert matcher.belief("w0") == pytest.approx(whole.beliefs["w0"])
    assert whole.beliefs["w0"] != pytest.approx(whole.beliefs["w2"])


def test_a_question_goes_by_its_own_spelling_before_any_other():
    log = {"worker": ["w", "w"], "question": ["aB", "Ab"], "answer": ["x", "y"]}
    assert fm.read_log(log, truth={"aB": "x", "Ab": "y"}).success_share == 1
    assert fm.read_log(log, truth={"aB": "x"}, ignore_case=True).success_share == 0.5
    assert fm.read_log(log, truth={"aB": "x"}, exact_ids=True).skipped == {"with no key": 1}
    with pytest.raises(fm.InputError, match="different truths"):
        fm.read_log(log, truth={"ab": "x", "AB": "y"})
