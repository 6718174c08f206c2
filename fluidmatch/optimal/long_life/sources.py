"""The long-life policies as sources of columns: when each suits, and its steps of the loop."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from fluidmatch.optimal.budget import Meter
from fluidmatch.optimal.columns import Column
from fluidmatch.optimal.long_life.group_sequential import designs, informative_jobs
from fluidmatch.optimal.long_life.sequential_design import NEGLIGIBLE, SLOW, Design, Pace, evidence
from fluidmatch.optimal.master.base import Master, Proposal
from fluidmatch.optimal.oracle import Response, Step
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array

SHORTEST_FREE, SHORTEST_SLOW = 101, 2_000
"""In a shorter life the grid needs no help: with free learning, and with a slow job."""

FREE = 1e-7
"""A job that loses less than this in a period is free. A convex solver's rewards are no sharper."""

GROUP_COLUMNS = 4
"""Each response holds the best few group-sequential tests, since they cost little."""

GROUP_SLACK, SEQUENTIAL_SLACK = 0.25, 0.1
"""Either kind of test goes on until the master's slack is this share of its goal."""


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

STILL_RISING = 10
"""A round that gained so many times the goal leaves too much to gain for a proof to close."""

BURSTS, FAST_JOBS = (5.0, 1.5, 15.0), 3
"""After the first round these bursts are tried, on each of so many of the quickest jobs."""

PACE_FINENESS, PACE_RESOLUTION = 2, 8
"""Paces are compared on tests this rough."""


def learning_is_free(problem: Problem, rewards: Array) -> bool:
    """Whether the life is long, and some job that tells types apart is best for them all."""
    best_for_all = problem.gaps(rewards)[problem.rows, :-1].max(axis=0) <= FREE
    free = best_for_all & informative_jobs(problem)
    return problem.lifetime >= SHORTEST_FREE and bool(free.any())


def group_sequential_steps(problem: Problem, master: Master, meter: Meter) -> Iterator[Step]:
    """Group-sequential tests. They bring no bound, but the one for known types is then close."""
    candidates = list(designs(problem, master.start.rewards))

    def respond(proposal: Proposal) -> Response:
        meter.budget.check()
        gaps = problem.gaps(proposal.rewards)
        found = sorted((design.best(gaps) for design in candidates), key=lambda pair: pair[0])
        return Response([Column(test, test.routing(problem)) for _, test in found[:GROUP_COLUMNS]])

    yield Step(respond)
    while master.slack > GROUP_SLACK * master.goal and not master.stalled:
        yield Step(respond)


def slow_job(problem: Problem, rewards: Array) -> int | None:
    """The job that long steps should suit, if there is one: of the slow jobs, the quickest among
    those that are best for a type, or else the cheapest."""
    if len(problem.rows) != 2 or problem.lifetime < SHORTEST_SLOW:
        return None
    rates = evidence(problem)
    slow = np.flatnonzero((rates < SLOW) & (rates * problem.lifetime > NEGLIGIBLE))
    costs = problem.gaps(rewards)[problem.rows][:, slow].min(axis=0).round(7)
    return int(slow[np.lexsort((-rates[slow], costs))[0]]) if len(slow) else None


class SequentialSource:
    """Ever finer sequential tests, for two types and a job that tells them apart slowly."""

    def __init__(self, problem: Problem, slow: int, master: Master, meter: Meter) -> None:
        self._problem = problem
        self._master = master
        self._meter = meter
        self._pace = Pace(slow, int(evidence(problem).argmax()), BURSTS[0])

    def steps(self, prove: Callable[[Array, float, float], float]) -> Iterator[Step]:
        """Rounds of tests, most of them followed by `prove(rewards, noise, goal)` at the centre."""
        master = self._master
        for number, (fineness, resolution, noise) in enumerate(ROUNDS):
            design = Design(self._problem, self._pace, fineness, resolution)
            if LEAST_PASSES * design.work > self._meter.left:
                return
            before = master.lower
            yield from self._tests(design)
            if number == 0 or master.lower - before < STILL_RISING * master.goal:
                centre = master.centre
                bound = prove(centre.rewards, noise, master.goal / centre.scale)
                yield Step.ready(centre, Response(bound=bound))
            if number == 0:
                self._pace = self._best_pace()
            master.restart()

    def _tests(self, design: Design) -> Iterator[Step]:
        master = self._master
        step = Step(partial(self._respond, design))
        yield step
        while master.slack > SEQUENTIAL_SLACK * master.goal:
            if master.stalled or design.work > self._meter.left:
                return
            yield step

    def _respond(self, design: Design, proposal: Proposal) -> Response:
        self._meter.spend(design.work)
        _, test = design.best(self._problem.gaps(proposal.rewards), self._meter.budget.check)
        return Response([Column(test, test.routing(self._problem))])

    def _best_pace(self) -> Pace:
        """The one whose test has the least regret at the centre."""
        slow = self._pace.slow
        rates = evidence(self._problem)
        gaps = self._problem.gaps(self._master.centre.rewards)
        quickest = np.argsort(-rates, kind="stable")[:FAST_JOBS]

        def regret(pace: Pace) -> float:
            design = Design(self._problem, pace, PACE_FINENESS, PACE_RESOLUTION)
            self._meter.spend(design.work)
            return design.best(gaps, self._meter.budget.check)[0]

        choices = product(quickest[rates[quickest] >= rates[slow]], BURSTS)
        return min((Pace(slow, fast, burst) for fast, burst in choices), key=regret)
