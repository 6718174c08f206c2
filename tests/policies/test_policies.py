"""DEEM, learn-then-exploit and the rules at fixed prices."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fluidmatch as fm
from tests.expected import DEEM_REGRETS, DEEM_SAMPLES, cases
from tests.helpers import CHAIN, FIG_1, PAIR, markets, replay


@pytest.mark.parametrize(("name", "lifetime", "regret"), cases(DEEM_REGRETS))
def test_deem_matches_an_independent_solver(name, lifetime, regret):
    market = fm.load_market(name)
    result = fm.evaluate(market, fm.Deem(market, lifetime), lifetime)
    assert result.standard_error == 0
    if regret is None:
        assert (result.feasible, result.value, result.regret) == (False, None, None)
        assert any(job in result.note for job in market.actions)
        assert "regret" not in str(result)
    else:
        assert result.lifetime_regret == pytest.approx(regret, abs=1e-6)
        assert sum(result.regret_split.values()) == pytest.approx(regret, abs=1e-6)
        assert result.truncation < 1e-9


@pytest.mark.parametrize(("name", "lifetime", "sample"), cases(DEEM_SAMPLES))
def test_sampled_deem_matches_an_independent_sample(name, lifetime, sample):
    market = fm.load_market(name)
    result = fm.evaluate(market, fm.Deem(market, lifetime), lifetime, "sampled", samples=300_000)
    assert 0 < result.standard_error < 0.01
    assert abs(result.lifetime_regret - sample[0]) < 4 * math.hypot(
        result.standard_error, sample[1]
    )


@pytest.mark.parametrize("kind", [fm.Deem, fm.LearnThenExploit])
def test_sampling_sees_mislabels_that_have_one_chance_in_a_trillion(kind):
    exact, sampled = (
        fm.evaluate(PAIR, kind(PAIR, 1e12), 1e12, m, 100_000) for m in ("lattice", "sampled")
    )
    cause = list(exact.regret_split)[-1]
    assert exact.regret_split[cause] > 1e-3
    assert sampled.regret_split[cause] == pytest.approx(exact.regret_split[cause], rel=0.1)


@given(markets(jobs=2), st.integers(1, 5), st.sampled_from([fm.Deem, fm.LearnThenExploit]))
def test_phased_policies_agree_on_the_tree_and_the_lattice(market, lifetime, kind):
    policy = kind(market, lifetime) if kind is fm.Deem else kind(market, lifetime, rounds=1)
    result = fm.evaluate(market, policy, lifetime)
    assert result.feasible == policy.exists
    if policy.exists:
        assert result.routing == pytest.approx(replay(market, policy, lifetime), abs=1e-9)
        assert result.value <= fm.solve(market, lifetime).upper_bound + 1e-9 * market.total_mass


def test_y_star_fills_the_priced_jobs_from_the_best_jobs_alone():
    market = fm.load_market("scarce")
    deem = fm.Deem(market, 100)
    assert market.demand(fm.evaluate(market, deem, 100).routing) == pytest.approx(market.capacity)
    assert not deem.exploitation[~fm.learning_goals(market).best_jobs].any()


def test_deem_guesses_then_confirms_then_keeps_its_label():
    deem = fm.Deem(PAIR, 30)
    assert deem([("easy", 1)]).tolist() == [0.5, 0.5, 0]
    assert deem([("hard", 0)]).tolist() == [0, 1, 0]  # A ratio of 9 is between log 30 and 30.
    assert deem([("hard", 0)] * 2).tolist() == [1, 0, 0]
    assert deem([("hard", 1)] * 2 + [("hard", 0)] * 9).tolist() == [0, 1, 0]
    assert fm.Deem(PAIR, 30, confirm_threshold=9)([("hard", 0)]).tolist() == [1, 0, 0]


def test_deem_can_be_evaluated_among_other_workers():
    deem, other = fm.Deem(PAIR, 5), fm.Market([[0.5, 0.6]], [1], [1, 1], jobs=PAIR.jobs)
    assert fm.evaluate(other, deem, 4).routing == pytest.approx(replay(other, deem, 4))


def test_deem_refuses_to_explore_for_ever():
    twins = fm.Market([[0.5, 0.6], [0.5, 0.6]], [1, 1], [3, 3])
    with pytest.raises(fm.TooLargeError, match="so alike"):
        fm.evaluate(twins, fm.Deem(twins, 1e12), 1e12, "sampled")


@pytest.mark.parametrize("life", [7, 10**12, fm.Lifetime.geometric(1e6)])
def test_deem_guesses_for_life_between_types_that_no_job_tells_apart(life):
    twins = fm.Market([[0.5, 0.6], [0.5, 0.6]], [1, 1], [3, 3])
    result = fm.evaluate(twins, fm.Deem(twins, life), life, "lattice")
    assert result.routing == pytest.approx(np.array([[0.5, 0.5, 0]] * 2), abs=1e-12)


def test_learn_then_exploit_has_a_closed_form():
    policy = fm.LearnThenExploit(PAIR, 10**6)
    assert policy.rounds == math.ceil(math.log(1e6) / -math.log(0.6))
    split = fm.evaluate(PAIR, policy, 10**6).regret_split
    assert split["learning"] == pytest.approx(policy.rounds * 0.5 * (0.1 + 0.7))
    assert split["exploitation"] < 1


@pytest.mark.parametrize("kind", [fm.Greedy, fm.Thompson])
@pytest.mark.parametrize("ties", ["uniform", "first", "last"])
def test_fixed_prices_break_a_capacity_or_lose_a_constant(kind, ties):
    result = fm.evaluate(FIG_1, kind(FIG_1, ties=ties), 80)
    assert sum(result.overused.values()) > 0.01 or result.regret > 0.01


def test_bandit_rules_follow_appendix_c():
    history, prices = [("text", 1), ("data", 1), ("code", 0), ("code", 1)], [0, 0.2, 0]
    weights = np.array(
        [0.64 * 0.27 * 0.96 * 0.04, 0.02 * 0.81 * 0.09 * 0.91, 0.61 * 0.73 * 0.46 * 0.54]
    )
    writer, coder, generalist = weights / weights.sum()
    assert fm.Thompson(CHAIN, prices)(history) == pytest.approx([writer + generalist, 0, coder, 0])
    assert fm.Greedy(CHAIN, prices)(history).tolist() == [1, 0, 0, 0]
    assert fm.Ucb(CHAIN, prices)(history[:1]).tolist() == [0, 0.5, 0.5, 0]
    # The indices are 1 + 1.665 - p, 1 + 1.665 - p and 0.5 + 1.177 - p.
    assert fm.Ucb(CHAIN, [1, 1, 0])(history).tolist() == [0, 0, 1, 0]
    assert fm.Ucb(CHAIN, [0.98, 1, 0])(history).tolist() == [1, 0, 0, 0]
