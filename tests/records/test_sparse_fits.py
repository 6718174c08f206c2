"""Fits on sparse records: the search, held-out workers, the prior, and who is which type."""

import csv
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, xlogy

import fluidmatch as fm
from benchmarks.records import simulated_log
from tests.helpers import CHAIN, PAIR
from tests.records.test_fit import DATA

needs_records = pytest.mark.skipif(
    not DATA.is_dir(), reason="the public records are not ours to ship"
)


def joint_logs(market, counts):
    counts, payoff = counts.toarray()[:, None], market.payoff
    logs = xlogy(counts[..., ::2], payoff) + xlogy(counts[..., 1::2], 1 - payoff)
    return logs.sum(axis=2) + np.log(market.prior)


@needs_records
@pytest.mark.parametrize("seed", [0, 1])
def test_long_records_on_many_jobs_reach_one_peak_from_any_seed(seed):
    result = fm.fit(DATA / "pupils.csv", 3, seed=seed, prior=0)
    assert result.log_likelihood == pytest.approx(-62116.391, abs=0.01)
    assert not any("Only one start" in text for text in result.warnings)


@needs_records
def test_answers_and_their_key_fit_as_they_do_joined():
    result = fm.fit(
        DATA / "dogs-answers.csv", 3, truth=DATA / "dogs-truth.csv", by_truth=True, prior=0
    )
    assert result.log_likelihood == pytest.approx(-4599.7296, abs=1e-3)


def test_a_rugged_likelihood_is_climbed_past_the_true_types():
    rng = np.random.default_rng(3)
    payoff = np.clip(rng.uniform(0.3, 0.8, 60) + rng.normal(0, 0.09, (5, 60)), 0.02, 0.98)
    kinds, workers = np.arange(60) % 5, np.repeat(np.arange(60), 150)
    jobs = rng.integers(60, size=len(workers))
    won = rng.random(len(workers)) < payoff[kinds[workers], jobs]
    log = fm.read_log({"worker": workers, "job": jobs, "success": won})
    tallies = np.eye(5)[kinds].T @ log.counts.toarray()
    told = fm.Market(tallies[:, ::2] / (tallies[:, ::2] + tallies[:, 1::2]), [1] * 5, [1] * 60)
    assert fm.fit(log, 5).log_likelihood >= logsumexp(joint_logs(told, log.counts), axis=1).sum()


def test_the_top_of_the_range_gets_a_warning():
    log = simulated_log(CHAIN, 1500, 20, 0)
    for types, warned in ((range(1, 3), True), (range(1, 5), False), (2, False)):
        assert any("top of the range" in text for text in fm.fit(log, types).warnings) == warned


def test_held_out_workers_are_about_as_likely_as_under_the_true_market():
    result = fm.fit(simulated_log(PAIR, 600, 12, 0), range(1, 4))
    jobs = [PAIR.jobs.index(job) for job in result.jobs]
    truth = fm.Market(PAIR.payoff[:, jobs], PAIR.mass, PAIR.capacity)
    expected = logsumexp(joint_logs(truth, result.log.counts), axis=1).sum()
    one, two, three = pickle.loads(pickle.dumps(result)).held_out.values()
    assert two.log_likelihood == pytest.approx(expected, abs=10)
    assert two.log_likelihood - one.log_likelihood > 5 * one.standard_error > 0
    assert three.log_likelihood - two.log_likelihood < 2 * three.standard_error
    assert all(result.held_out[k].log_likelihood < x for k, (x, _) in result.comparison.items())


def test_with_five_workers_each_is_held_out_alone():
    wins = np.array([0, 1, 3, 4, 4])
    log = {"worker": range(5), "job": ["x"] * 5, "successes": wins, "trials": [4] * 5}
    others = wins.sum() - wins
    usual = (others + (others + 1) / 18) / 17
    rate = (others + usual) / 17
    expected = wins @ np.log(rate) + (4 - wins) @ np.log(1 - rate)
    assert fm.fit(log, 1).held_out[1].log_likelihood == pytest.approx(expected)


def test_a_payoff_of_1_on_few_matches_is_called_an_accident_and_a_prior_shrinks_it():
    log = pd.DataFrame(simulated_log(PAIR, 200, 20, 0))
    few = pd.DataFrame({"worker": range(12), "job": "rare", "success": 1})
    plain, shrunk = (fm.fit(pd.concat([log, few]), 2, prior=prior) for prior in (0, 2))
    assert plain.payoff[:, -1].tolist() == [1, 1]
    assert sum("accident" in text and "rare (" in text for text in plain.warnings) == 2
    assert ((shrunk.payoff[:, -1] > 0.9) & (shrunk.payoff[:, -1] < 1)).all()
    assert np.allclose(shrunk.payoff[:, :-1], plain.payoff[:, :-1], atol=0.002)
    assert shrunk.warnings == ()


@given(st.integers(0, 1000), st.integers(1, 3), st.sampled_from([0, 0.5, 5]))
def test_beliefs_and_the_likelihood_follow_bayes_rule(seed, types, prior):
    result = fm.fit(simulated_log(PAIR, 12, 4, seed), types, starts=6, prior=prior)
    logs = joint_logs(result.market, result.log.counts)
    beliefs = pd.DataFrame(result.beliefs.table()).set_index("worker")
    assert result.log_likelihood == pytest.approx(logsumexp(logs, axis=1).sum(), abs=1e-6)
    assert np.allclose(beliefs, np.exp(logs - logsumexp(logs, axis=1, keepdims=True)))
    assert result.beliefs[7] == result.beliefs["7"] == beliefs.loc["7"].to_dict()


def test_workers_are_saved_by_id_and_stay_text(tmp_path, write):
    rows = [f"{name},x,{won}\n" for name, won in (("007", 1), ("=1+1", 0), ("Ana", 1))]
    log = write("log.csv", "worker,job,success\n" + "".join(rows * 9))
    result = fm.fit(log, 2, save_workers=tmp_path / "workers.csv")
    saved = list(csv.reader((tmp_path / "workers.csv").read_text().splitlines()))
    assert [row[0] for row in saved] == ["worker", "007", "'=1+1", "Ana"]
    assert np.allclose(np.array(saved)[1:, 1:].astype(float), [[1, 0], [0, 1], [1, 0]])
    assert "ANA" not in result.beliefs
    assert 7 not in result.beliefs
    for path, message in ((log, "is the input"), (tmp_path / "workers.npz", "csv, tsv, xlsx")):
        with pytest.raises(fm.InputError, match=message):
            fm.fit(log, 2, save_workers=path)
