"""A group-sequential test: a worker does one job in a few long blocks, then one action for life.

Where a job is best for every type, learning on it is free. Everything then ties at p*, so a grid's
controller sees no reason to learn. This test is a small policy graph at any length, and a mixture
of such tests loses next to nothing.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fluidmatch.optimal.columns import Lifelong
from fluidmatch.optimal.graphs.building import Edges, assembled, for_life, reachable
from fluidmatch.optimal.graphs.graph import Graph
from fluidmatch.optimal.graphs.steps import Grading
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array

GO_ON = -1
BLOCKS, GRADES, DEVIATIONS = 16, 16, 2.5
"""A test has up to so many blocks. Each one's wins get one of so many grades, which reach
this many standard deviations past the types' means."""

JOBS, LENGTH_RATIO = 3, 2.5
"""Tests are tried on the cheapest few jobs, with blocks whose lengths rise by this ratio."""


def block_grading(jobs: int, block: int, cuts: Array) -> Grading:
    """Besides the single period, one kind of step: a block, with these cuts on every job."""
    return Grading(np.array([1, block]), np.tile(cuts, (2, jobs, 1)), np.ones(jobs, np.int64))


def graph_of_test(grading: Grading, job: int, rule: Array) -> Graph:
    """A worker's score is the sum of her grades on the job. After b blocks, `rule[b, score]` is the
    action that she keeps for life, or `GO_ON`."""
    if rule[0, 0] != GO_ON:
        return assembled([(1.0, Lifelong(int(rule[0, 0])))], grading)

    def edges_from(done: int, scores: Array) -> Edges:
        later = scores[:, None] + np.arange(grading.grades)
        verdicts = rule[done + 1, later]
        links = np.where(verdicts == GO_ON, later, for_life(verdicts))
        return Edges(
            np.arange(len(scores)), np.full(len(scores), job), np.ones(len(scores)), links, 1
        )

    return reachable(edges_from, grading)


def _after_a_block(mass: Array, grades: Array) -> Array:
    return np.array([np.convolve(*pair) for pair in zip(mass, grades, strict=True)])


class GroupDesign:
    """A test's blocks and grades, for which the best rule at any prices is quickly found."""

    def __init__(self, problem: Problem, job: int, block: int) -> None:
        means = block * problem.wins[problem.rows, job]
        spread = DEVIATIONS * np.sqrt(means * (1 - means / block))
        marks = np.linspace((means - spread).min(), (means + spread).max(), GRADES - 1)
        cuts = np.unique(np.ceil(marks).clip(1, block)).astype(np.int64)
        self._job = job
        self._block = block
        self._grading = block_grading(problem.jobs, block, cuts)
        self._lifetime = problem.lifetime
        self._grades = self._grading.moves(problem)[:, 1, job]
        self._weights = [problem.prior[:, None]]
        for _ in range(min(BLOCKS, problem.lifetime // block)):
            self._weights.append(_after_a_block(self._weights[-1], self._grades))

    def graph(self, rule: Array) -> Graph:
        """The test with that rule."""
        return graph_of_test(self._grading, self._job, rule)

    def best(self, gaps: Array) -> tuple[float, Array]:
        """By backward induction: the lifetime regret, and the rule."""
        job, block = self._job, self._block
        later = None
        rule = np.zeros((len(self._weights), self._weights[-1].shape[1]), np.int16)
        for done, weights in reversed(list(enumerate(self._weights))):
            choice = (gaps.T @ weights).argmin(axis=0)
            regrets = (self._lifetime - done * block) * gaps[:, choice]
            if later is not None:
                reached = [np.correlate(*pair) for pair in zip(later, self._grades, strict=True)]
                onward = block * gaps[:, job, None] + reached
                better = (weights * (regrets - onward)).sum(axis=0) > 0
                choice, regrets = np.where(better, GO_ON, choice), np.where(better, onward, regrets)
            rule[done, : len(choice)], later = choice, regrets
        return float(self._weights[0][:, 0] @ regrets[:, 0]), rule


def designs(problem: Problem, rewards: Array) -> Iterator[GroupDesign]:
    """Blocks of every scale, on the informative jobs that lose the least of these rewards."""
    costs = problem.prior @ problem.gaps(rewards)[:, :-1]
    useless = ~informative_jobs(problem)
    cheapest = np.lexsort((costs, useless))[: np.clip((~useless).sum(), 1, JOBS)]
    longest = problem.lifetime / BLOCKS
    steps = np.arange(np.log(max(longest, 1)) / np.log(LENGTH_RATIO) + 1)
    blocks = np.unique(np.ceil(longest / LENGTH_RATIO**steps)).astype(np.int64)
    for job in cheapest.tolist():
        yield from (GroupDesign(problem, job, block) for block in blocks.tolist())


def informative_jobs(problem: Problem) -> Array:
    """Which jobs are open, and tell some types apart."""
    return problem.open_jobs & (np.ptp(problem.wins[problem.rows], axis=0) > 0)
