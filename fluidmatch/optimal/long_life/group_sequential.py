"""A group-sequential test: a worker does one job in a few long blocks, then one action for life.

Where a job is best for every type, learning on it is free. Everything then ties at p*, so a grid's
controller sees no reason to learn. This test's routing is a sum of binomial tails at any length,
and a mixture of such tests loses next to nothing.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array, shares

GO_ON = -1
BLOCKS, GRADES, DEVIATIONS = 16, 16, 2.5
"""A test has up to so many blocks. Each one's wins get one of so many grades, which reach
this many standard deviations past the types' means."""

JOBS, LENGTH_RATIO = 3, 2.5
"""Tests are tried on the cheapest few jobs, with blocks whose lengths rise by this ratio."""


@dataclass(frozen=True, eq=False)
class GroupSequentialTest:
    """A block is `block` periods on `job`. Its grade is how many of the `cuts` its wins reach, and
    a worker's score is the sum of her grades. After b blocks, `rule[b, score]` is the action that
    she keeps for life, or `GO_ON`."""

    job: int
    block: int
    cuts: Array
    rule: Array

    def grade_chances(self, problem: Problem) -> Array:
        """`[type, grade]`."""
        chances = problem.wins[:, [self.job]]
        at_least = scipy.special.betainc(self.cuts, self.block - self.cuts + 1, chances)
        return shares(np.maximum(-np.diff(at_least, prepend=1.0, append=0.0), 0.0))

    def routing(self, problem: Problem) -> Array:
        """Equations (4)-(6), a block at a time."""
        problem.require_binomial("A group-sequential test")
        grades = self.grade_chances(problem)
        actions = np.arange(problem.jobs + 1)
        periods = np.zeros((len(grades), len(actions)))
        mass: Array = np.ones((len(grades), 1))
        for done, full_rule in enumerate(self.rule):
            rule = full_rule[: mass.shape[1]]
            left = max(problem.lifetime - done * self.block, 0)
            periods += left * mass @ (rule[:, None] == actions)
            mass = mass * (rule == GO_ON)
            periods[:, self.job] += min(self.block, left) * mass.sum(axis=1)
            mass = _after_a_block(mass, grades)
        return shares(periods)

    def choices(self, jobs: Array, outcomes: Array, actions: int) -> Array:
        """1 at what it does after a history, unless it would not have led there."""
        done = score = 0
        while (action := int(self.rule[done, score])) == GO_ON:
            block = slice(done * self.block, (done + 1) * self.block)
            if len(jobs) < block.stop or (jobs[block] != self.job).any():
                action = self.job
                break
            done, score = done + 1, score + int((outcomes[block].sum() >= self.cuts).sum())
        return np.eye(actions)[action] * (jobs[done * self.block :] == action).all()


def _after_a_block(mass: Array, grades: Array) -> Array:
    return np.array([np.convolve(*pair) for pair in zip(mass, grades, strict=True)])


class GroupDesign:
    """A test's blocks and grades, for which the best rule at any prices is quickly found."""

    def __init__(self, problem: Problem, job: int, block: int) -> None:
        means = block * problem.wins[problem.rows, job]
        spread = DEVIATIONS * np.sqrt(means * (1 - means / block))
        marks = np.linspace((means - spread).min(), (means + spread).max(), GRADES - 1)
        cuts = np.unique(np.ceil(marks).clip(1, block)).astype(np.int64)
        self._blank = GroupSequentialTest(job, block, cuts, np.empty(0))
        self._lifetime = problem.lifetime
        self._grades = self._blank.grade_chances(problem)
        self._weights = [problem.prior[:, None]]
        for _ in range(min(BLOCKS, problem.lifetime // block)):
            self._weights.append(_after_a_block(self._weights[-1], self._grades))

    def best(self, gaps: Array) -> tuple[float, GroupSequentialTest]:
        """By backward induction: the lifetime regret, and the test."""
        job = self._blank.job
        block = self._blank.block
        later = None
        rule = np.zeros((len(self._weights), self._weights[-1].shape[1]), np.int16)
        for done, weights in reversed(list(enumerate(self._weights))):
            choice = (gaps.T @ weights).argmin(axis=0)
            regrets = (self._lifetime - done * block) * gaps[:, choice]
            if later is not None:
                reached = sliding_window_view(later, self._grades.shape[1], axis=1)
                onward = block * gaps[:, [job]] + (reached @ self._grades[:, :, None])[..., 0]
                better = (weights * (regrets - onward)).sum(axis=0) > 0
                choice, regrets = np.where(better, GO_ON, choice), np.where(better, onward, regrets)
            rule[done, : len(choice)], later = choice, regrets
        return float(self._weights[0][:, 0] @ regrets[:, 0]), replace(self._blank, rule=rule)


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
