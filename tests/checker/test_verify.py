"""The checker proves good results, and catches spoiled ones."""

import json
import pickle
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import fluidmatch as fm
from fluidmatch.checker import bounds, rational
from fluidmatch.cli import app
from fluidmatch.dynamics.table import TablePolicy
from fluidmatch.optimal.results import Solution
from tests.helpers import CHAIN, FIG_1, PAIR, earned, markets, near_ties, random_market

SCARCE = fm.load_market("scarce")


def decimals(numbers):
    return np.vectorize(lambda x: Fraction(str(float(x))), otypes=[object])(numbers)


def exact_periods(market, policy, left, history=(), chances=1):
    """The periods that each type spends at each job, by recursion over histories in fractions."""
    payoff = decimals(market.payoff)
    periods = np.zeros(payoff.shape, dtype=object)
    for j, p in enumerate(policy(list(history))[:-1] if left else []):
        periods[:, j] += chances * p
        for won, odds in ((1, payoff[:, j]), (0, 1 - payoff[:, j])) if p else ():
            later = (*history, (market.jobs[j], won))
            periods += exact_periods(market, policy, left - 1, later, chances * p * odds)
    return periods


def exact_best(payoff, prices, weights, left):
    """Textbook induction over histories, in which a worker may idle at any time."""
    if not left:
        return 0
    options = [exact_best(payoff, prices, weights, left - 1)]
    for column, price in zip(payoff.T, prices, strict=True):
        later = (exact_best(payoff, prices, weights * p, left - 1) for p in (column, 1 - column))
        options.append(weights @ (column - price) + sum(later))
    return max(options)


@given(markets() | near_ties(), st.integers(1, 3))
def test_the_fractions_hold_on_the_whole_history_tree(market, lifetime):
    proof = fm.verify(fm.solve(market, lifetime))
    payoff, mass = decimals(market.payoff), decimals(market.mass)
    routing = exact_periods(market, proof.policy, lifetime) * Fraction(1, lifetime)
    limited = np.isfinite(market.capacity)
    capacity, prices = decimals(np.where(limited, market.capacity, 0)), np.array(proof.prices)
    assert proof.exact
    assert mass @ (routing * payoff).sum(axis=1) == proof.value
    assert (mass @ routing <= capacity)[limited].all()
    assert min(prices) >= 0
    assert not prices[~limited].any()
    lagrangian = Fraction(exact_best(payoff, prices, mass, lifetime), lifetime) + prices @ capacity
    assert lagrangian == proof.upper_bound == proof.value


@pytest.mark.parametrize(
    ("market", "lifetime"),
    [
        (fm.Market([[0.99, 0.01], [0.02, 0.97]], [0.5, 0.5], [0.5, 0.5]), 30),
        (fm.Market([[0.5, 0.5, 0.9], [0.2, 0.2, 0.9]], [1, 1], [0.3, 0.3, 0]), 15),
        (random_market(3, 2), 30),
        (random_market(3, 3), 15),
    ],
)
def test_the_proof_reaches_its_stated_sizes(market, lifetime):
    best = fm.solve(market, lifetime)
    proof = fm.verify(best)
    assert proof.exact
    assert not proof.not_proved
    assert best.value - 1e-14 <= proof.value <= best.upper_bound
    assert fm.evaluate(market, pickle.loads(pickle.dumps(proof)).policy, 3).value > 0


def test_a_proof_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(rational, "MAX_COLUMNS", 4)
    best = fm.solve(SCARCE, 8, time_limit=1e-9)
    proof = fm.verify(best)
    assert not proof.exact
    assert proof.value < fm.solve(SCARCE, 8).value < proof.upper_bound
    assert "That the value is W^N" in proof.not_proved[0]


@pytest.mark.parametrize("method", ["tree", "lattice", "grid", "points"])
def test_every_engine_passes(method):
    proof = fm.verify(fm.solve(CHAIN, 4, method, effort=0.02))
    assert (proof.exact, proof.not_proved) == (True, ())
    fair = fm.maximize(CHAIN, 4, lambda x: cp.min(earned(CHAIN, x)), method=method, effort=0.02)
    proof = fm.verify(fair)
    assert fair.value - 1e-9 <= proof.value <= proof.upper_bound <= fair.upper_bound + 1e-9
    near = fm.nearest(CHAIN, 4, method=method, effort=0.02)
    assert near.least_distance - 1e-9 <= -fm.verify(near).upper_bound <= near.distance


def test_past_the_fractions_it_checks_in_floats_and_says_so(monkeypatch):
    monkeypatch.setattr(rational, "MAX_WORK", 1e3)
    best = fm.solve(SCARCE, 20)
    proof = fm.verify(best)
    assert (proof.arithmetic, proof.exact, len(proof.not_proved)) == ("floating point", False, 1)
    assert proof.upper_bound == pytest.approx(best.upper_bound, abs=1e-10)

    monkeypatch.setattr(bounds, "MAX_WORK", 1e5)
    weaker = fm.verify(best)
    assert best.upper_bound + 1e-4 < weaker.upper_bound
    assert "own bound" in weaker.not_proved[0]


def test_a_long_life_lists_what_was_out_of_reach(monkeypatch):
    monkeypatch.setattr(bounds, "MAX_WORK", 1e7)
    best = fm.solve(PAIR, 10**6)
    proof = fm.verify(best)
    assert (proof.proved, len(proof.not_proved)) == ((), 3)
    assert proof.value == pytest.approx(best.value, abs=1e-12)
    assert best.upper_bound <= proof.upper_bound
    with pytest.raises(fm.VerificationError):
        fm.verify(replace(best, policy=fm.solve(FIG_1, 10**6).policy))


def with_a_changed_row(best):
    choices = best.policy.probabilities.copy()
    choices[0] = 0.999999 * choices[0] + [0, 0, 1e-6]
    return replace(best, policy=TablePolicy(best.market, best.policy.counts, choices))


def with_capacity(best, share):
    market = best.market
    tighter = fm.Market(market.payoff, market.mass, share * market.capacity, jobs=market.jobs)
    return replace(best, market=tighter)


def worse_but_called_best(best):
    worse = fm.solve(best.market, best.lifetime, time_limit=1e-9)
    return replace(best, policy=worse.policy, routing=worse.routing, value=worse.value)


SPOILERS = {
    "value up": lambda r: replace(r, value=r.value + 1e-8, upper_bound=r.upper_bound + 1e-8),
    "value down": lambda r: replace(r, value=r.value - 1e-8),
    "value NaN": lambda r: replace(r, value=np.nan),
    "bound under the value": lambda r: replace(r, upper_bound=r.value - 1e-8),
    "bound far up": lambda r: replace(r, upper_bound=r.upper_bound + 1e-4),
    "routing": lambda r: replace(r, routing=r.routing[::-1]),
    "routing's shape": lambda r: replace(r, routing=r.routing[:, :-1]),
    "policy": with_a_changed_row,
    "policy that is none": lambda r: replace(r, policy=lambda history: [0.5, 0.6, 0.0]),
    "longer life": lambda r: replace(r, lifetime=r.lifetime + 1),
    "capacity": lambda r: with_capacity(r, 1 - 1e-6),
    "spare capacity": lambda r: with_capacity(r, 1.001),
}
FOR_SOLVE = {
    "prices": lambda r: replace(r, prices=r.prices + 1e-4),
    "negative price": lambda r: replace(r, prices=-r.prices),
    "open gap": worse_but_called_best,
    "worse policy": lambda r: replace(w := worse_but_called_best(r), upper_bound=w.value),
}


@pytest.mark.parametrize("in_fractions", [True, False])
@pytest.mark.parametrize("how", SPOILERS | FOR_SOLVE)
def test_a_spoiled_solution_is_caught(how, in_fractions, monkeypatch):
    monkeypatch.setattr(rational, "MAX_WORK", 1e6 * in_fractions)
    best = fm.solve(SCARCE, 6)
    assert fm.verify(best).exact == in_fractions
    with pytest.raises(fm.VerificationError):
        fm.verify((SPOILERS | FOR_SOLVE)[how](best))


def with_floor(floor):
    def total(x):
        return SCARCE.mass @ cp.sqrt(earned(SCARCE, x))

    return fm.maximize(SCARCE, 5, total, lambda x: [1e-9 * earned(SCARCE, x)[1] >= 1e-9 * floor])


def with_the_answer_for(result, floor):
    other = with_floor(floor)
    fields = "policy", "routing", "value", "upper_bound"
    return replace(result, **{name: getattr(other, name) for name in fields})


def with_a_lower_plane(result):
    lower = with_the_answer_for(result, 0.21)
    height = result.certificate.height - (result.upper_bound - lower.upper_bound)
    return replace(lower, certificate=replace(result.certificate, height=height))


FOR_MAXIMIZE = {
    "missed floor": lambda r: with_the_answer_for(r, 0.19999),
    "worse policy": lambda r: with_the_answer_for(r, 0.21),
    "plane": with_a_lower_plane,
    "known types": lambda r: replace(r, known_types_value=r.upper_bound),
}


@pytest.mark.parametrize("how", SPOILERS | FOR_MAXIMIZE)
def test_a_spoiled_optimum_is_caught(how):
    best = with_floor(0.2)
    assert "agrees" in fm.verify(best).not_proved[0]
    with pytest.raises(fm.VerificationError):
        fm.verify((SPOILERS | FOR_MAXIMIZE)[how](best))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda r: replace(r, limit=r.limit - 1e-6),
        lambda r: replace(r, weights=2 * r.weights, limit=2 * r.limit),
        lambda r: replace(r, routing=r.target),
        lambda r: replace(r, target=r.routing),
        lambda r: replace(
            r, **{"weights": (w := r.weights[:, ::-1]), "limit": (w * r.routing).sum()}
        ),
        with_a_changed_row,
    ],
)
def test_a_spoiled_nearest_point_is_caught(spoil):
    with pytest.raises(fm.VerificationError):
        fm.verify(spoil(fm.nearest(SCARCE, 5)))


def test_a_result_can_be_checked_in_another_process():
    code = "import pickle, sys, fluidmatch; print(fluidmatch.verify(pickle.load(sys.stdin.buffer)))"
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(with_floor(0.2)), capture_output=True
    )
    assert b"nothing false was found" in done.stdout, done.stderr


def test_an_engines_false_answer_is_repaired_or_not_called_exact():
    best = fm.solve(SCARCE, 4)
    beaten = Solution.of(SCARCE, 4, "lattice", best.policy, best.routing, 0.1, best.prices)
    assert not beaten.converged
    assert beaten.upper_bound == fm.solve_known_types(SCARCE).value
    greedy = np.tile([1.0, 0.0, 0.0], (3, 1))
    assert not Solution.of(SCARCE, 4, "lattice", best.policy, greedy, 1.0, best.prices).converged


def test_the_command_gives_the_proof():
    result = CliRunner().invoke(app, ["solve", "scarce", "-N", "3", "--verify", "--json"])
    proof = json.loads(result.stdout)["proof"]
    assert Fraction(proof["fractions"]["value"]) == fm.verify(fm.solve(SCARCE, 3)).value
    assert (proof["exact"], proof["value"]) == (True, proof["upper_bound"])
    with pytest.raises(fm.InputError, match="use evaluate"):
        fm.verify(fm.Deem(SCARCE, 3))
