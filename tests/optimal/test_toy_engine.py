"""A whole engine in one short class, as docs/architecture.md describes it."""

from dataclasses import dataclass
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import fluidmatch as fm
from fluidmatch.optimal.columns import Column
from fluidmatch.optimal.engines import ENGINES
from fluidmatch.optimal.oracle import Oracle, Response
from tests.helpers import CHAIN, FIG_1, replay


@dataclass
class TwoPeriods:
    """A first action, and a second one for each outcome."""

    first: int
    second: tuple

    def routing(self, problem):
        actions = np.eye(problem.jobs + 1)
        idle = np.tile([1.0, 0.0], (problem.types, 1, 1))
        outcomes = np.concatenate([problem.chances, idle], axis=1)[:, self.first]
        return (actions[self.first] + outcomes @ actions[list(self.second)]) / 2

    def choices(self, jobs, outcomes, actions):
        if not len(jobs):
            return np.eye(actions)[self.first]
        return np.eye(actions)[self.second[outcomes[0]]] * (jobs[0] == self.first)


class Enumeration(Oracle):
    name = "enumeration"
    exact = True

    @classmethod
    def obstacle(cls, problem):
        return None if problem.lifetime == 2 else "Only N = 2 fits."

    def best_response(self, rewards):
        every = product(range(self.problem.jobs + 1), repeat=3)
        policies = [TwoPeriods(first, tuple(second)) for first, *second in every]
        columns = [Column(policy, policy.routing(self.problem)) for policy in policies]
        earned = [self.problem.earned(rewards, column.routing) for column in columns]
        return Response([columns[np.argmax(earned)]], max(earned))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(ENGINES, Enumeration.name, Enumeration)


@pytest.mark.parametrize("market", [FIG_1, CHAIN])
def test_it_serves_solve(market):
    best = fm.solve(market, 2, "enumeration")
    assert (best.method, best.exact) == ("enumeration", True)
    assert best.value == pytest.approx(fm.solve(market, 2, "tree").value, abs=1e-9)
    assert replay(market, best.policy, 2) == pytest.approx(best.routing)


def test_it_serves_maximize():
    def worst_off(x):
        return cp.min(cp.sum(cp.multiply(CHAIN.payoff, x[:, :-1]), axis=1))

    best = fm.maximize(CHAIN, 2, worst_off, method="enumeration")
    assert best.exact
    assert best.value == pytest.approx(fm.maximize(CHAIN, 2, worst_off).value, abs=1e-6)
    assert replay(CHAIN, best.policy, 2) == pytest.approx(best.routing)


def test_it_serves_nearest():
    near = fm.nearest(FIG_1, 2, method="enumeration")
    assert near.learnable is False
    assert near.distance == pytest.approx(fm.nearest(FIG_1, 2).distance, abs=1e-6)


def test_its_limits_are_those_of_any_engine():
    with pytest.raises(fm.TooLargeError, match=r"Only N = 2 fits.*'lattice'"):
        fm.solve(FIG_1, 3, "enumeration")
