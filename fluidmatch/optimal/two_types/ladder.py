"""Sequential tests as a source of columns: when they suit, and how they respond."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from fluidmatch.optimal.budget import Meter
from fluidmatch.optimal.columns import Column
from fluidmatch.optimal.grid.oracle import GridOracle
from fluidmatch.optimal.oracle import Ladder, Response
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.two_types.sequential_design import NEGLIGIBLE, SLOW, Design, Pace, evidence
from fluidmatch.optimal.two_types.slow_bound import SlowBound
from fluidmatch.support.arrays import Array

SHORTEST_SLOW = 2_000
"""In a shorter life the grid needs no help with a slow job."""


class Round(NamedTuple):
    """The fineness and resolution of a round's tests, and the noise of its bound's grid."""

    fineness: float
    resolution: float
    noise: float


ROUNDS = (
    Round(1, 14, 0.05),
    Round(3, 22, 0.01),
    Round(9, 26, 0.002),
    Round(27, 30, 0.0005),
    Round(81, 36, 0.0001),
)

LEAST_PASSES = 3
"""A round starts only if the budget has room for so many."""

BURSTS, FAST_JOBS = (5.0, 1.5, 15.0), 3
"""After the first round these bursts are tried, on each of so many of the quickest jobs."""

PACE_FINENESS, PACE_RESOLUTION = 2, 8
"""Paces are compared on tests this rough."""


def slow_job(problem: Problem, rewards: Array) -> int | None:
    """The job that long steps should suit, if there is one: of the slow jobs, the slowest among
    those that are best for a type, or else the cheapest. Bursts serve the quicker ones."""
    if not problem.is_binomial or len(problem.rows) != 2 or problem.lifetime < SHORTEST_SLOW:
        return None
    rates = evidence(problem)
    slow = np.flatnonzero((rates < SLOW) & (rates * problem.lifetime > NEGLIGIBLE))
    costs = problem.gaps(rewards)[problem.rows][:, slow].min(axis=0).round(7)
    return int(slow[np.lexsort((rates[slow], costs))[0]]) if len(slow) else None


class GridWithLadder(GridOracle):
    """The grid engine, with the policies and the proofs that serve only two types."""

    def slow_learning(self, rewards: Array) -> Ladder | None:
        if (slow := slow_job(self.problem, rewards)) is None:
            return None
        bound = SlowBound(self.problem, slow, self.meter, self.team)
        return SequentialLadder(self.problem, slow, self.meter, bound.prove)


class SequentialLadder:
    """Ever finer sequential tests, for two types and a job that tells them apart slowly.

    `prove(rewards, noise, goal)` gives a bound.
    """

    _design: Design

    def __init__(
        self,
        problem: Problem,
        slow: int,
        meter: Meter,
        prove: Callable[[Array, float, float], float],
    ) -> None:
        self._problem = problem
        self._meter = meter
        self._prove = prove
        self._pace = Pace(slow, int(evidence(problem).argmax()), BURSTS[0])
        self._rung = -1

    def climb(self, rewards: Array) -> bool:
        """The second rung also chooses the pace, now that the rewards are about right."""
        if self._rung + 1 == len(ROUNDS):
            return False
        self._rung += 1
        if self._rung == 1:
            self._pace = self._best_pace(rewards)
        fineness, resolution, _ = ROUNDS[self._rung]
        self._design = Design(self._problem, self._pace, fineness, resolution)
        return LEAST_PASSES * self._design.work <= self._meter.left

    @property
    def exhausted(self) -> bool:
        """Whether another test would go past the budget."""
        return self._design.work > self._meter.left

    def best_response(self, rewards: Array) -> Response:
        """The best test on this rung."""
        self._meter.spend(self._design.work)
        _, test = self._design.best(self._problem.gaps(rewards), self._meter.budget.check)
        return Response([Column(test, test.routing(self._problem))])

    def bound(self, rewards: Array, goal: float) -> Response:
        """A bound, proven on a grid as fine as this rung."""
        return Response(bound=self._prove(rewards, ROUNDS[self._rung].noise, goal))

    def _best_pace(self, rewards: Array) -> Pace:
        """The pace whose rough test has the least regret."""
        slow = self._pace.slow
        rates = evidence(self._problem)
        gaps = self._problem.gaps(rewards)
        quickest = np.argsort(-rates, kind="stable")[:FAST_JOBS]

        def regret(pace: Pace) -> float:
            design = Design(self._problem, pace, PACE_FINENESS, PACE_RESOLUTION)
            self._meter.spend(design.work)
            return design.best(gaps, self._meter.budget.check)[0]

        choices = product(quickest[rates[quickest] >= rates[slow]], BURSTS)
        return min((Pace(slow, fast, burst) for fast, burst in choices), key=regret)
