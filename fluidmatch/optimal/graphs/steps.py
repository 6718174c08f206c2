"""Steps of a life that last many periods.

Some types take thousands of periods to tell apart, and a policy need not look at each outcome. As
in a group-sequential test, a worker keeps one action for a whole step, and the policy then sees
only a grade of her wins. The chance of a grade is a binomial tail, so equations (4)-(6) stay exact,
and a life of any length is a few hundred steps.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from fluidmatch.optimal.graphs.kernels import LEAST_CHANCE, Jumps
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array, shares


class Score(NamedTuple):
    """A whole number under `size` that a worker carries from node to node.

    With (offset, slope) = `lines[kind, action]`, a step adds offset + slope × its grade. That is
    rounded at random, without bias, to a multiple of `strides[kind, action]`.
    """

    size: int
    start: int
    lines: Array
    strides: Array

    def shifts(self, kinds: Array, actions: Array, grades: Array | int) -> tuple[Array, Array]:
        """`[down or up, step]`: what each of some steps can add, and with what chance."""
        offset, slope = self.lines[kinds, actions].T
        stride = self.strides[kinds, actions]
        exact = np.clip(offset + slope * grades, -1e9, 1e9) / stride
        down = np.floor(exact)
        shifts = np.clip(stride * np.array([down, down + 1]), -self.size, self.size)
        return shifts.astype(np.int64), np.array([1 - (exact - down), exact - down])


@dataclass(frozen=True, eq=False)
class Grading:
    """The kinds of step. Kind 0 lasts one period, and its grade is the outcome. The grade of any
    other is how many of its cuts the wins reach. Idling always shows grade 0.

    A grade picks the next node. If there is a `score`, it moves that instead.
    """

    lengths: Array  # [kind]: its periods
    cuts: Array  # [kind, job, cut]: counts of wins, in rising order
    least_win: Array  # [job]: the lowest outcome that counts as a win
    score: Score | None = None
    _known: dict[Problem, tuple[Array, Jumps]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def single(cls, jobs: int, outcomes: int) -> Grading:
        """The grading of a policy which looks at every outcome."""
        cuts = np.ones((1, jobs, outcomes - 1), np.int64)
        return cls(np.ones(1, np.int64), cuts, np.ones(jobs, np.int64))

    @property
    def grades(self) -> int:
        """The most that a step has."""
        return int(self.cuts.shape[2]) + 1

    @property
    def branches(self) -> int:
        """How many targets an edge has."""
        return 1 if self.score else self.grades

    @property
    def scores(self) -> int:
        """How many a worker can have. With no score, she always has 0."""
        return self.score.size if self.score else 1

    def is_win(self, actions: Array, outcomes: Array) -> Array:
        """Whether each of these outcomes counts as one."""
        return np.asarray(outcomes >= np.append(self.least_win, np.inf)[actions])

    def grade(self, kinds: Array, actions: Array, wins: Array, last_outcome: Array) -> Array:
        """What each of some steps shows."""
        jobs = len(self.least_win)
        reached = wins[:, None] >= self.cuts[kinds, np.minimum(actions, jobs - 1)]
        return np.asarray(
            np.where(kinds == 0, last_outcome, reached.sum(axis=1)) * (actions < jobs)
        )

    def moves(self, problem: Problem) -> Array:
        """`[type, kind, action, grade]`: the chance of showing that grade, and not quitting."""
        return self._tables(problem)[0]

    def jumps(self, problem: Problem) -> Jumps:
        """The chances of the moves, summed over the grades that lead to one place."""
        return self._tables(problem)[1]

    def _tables(self, problem: Problem) -> tuple[Array, Jumps]:
        """A problem's tables. The last problem's are kept."""
        if (tables := self._known.get(problem)) is None:
            self._known.clear()
            moves = _moves(self, problem)
            tables = self._known[problem] = moves, _jumps(self, moves)
        return tables


def _moves(grading: Grading, problem: Problem) -> Array:
    moves = np.zeros((problem.types, len(grading.lengths), problem.jobs + 1, grading.grades))
    moves[:, 0, :, : problem.outcomes] = problem.moves
    lengths = grading.lengths[1:, None, None]
    keep = problem.keep[:, None, :-1, None]
    is_win = np.arange(problem.outcomes) >= grading.least_win[:, None]
    wins = (shares(problem.moves[:, :-1] + 5e-324) * is_win).sum(axis=2)
    chances = _grade_chances(wins[:, None, :, None].clip(0, 1), lengths, grading.cuts[1:])
    moves[:, 1:, :-1] = chances * keep**lengths
    moves[:, 1:, -1, 0] = 1.0
    return moves


def _jumps(grading: Grading, moves: Array) -> Jumps:
    _, kinds, actions, _ = moves.shape
    kind, action, grade = np.nonzero(moves.any(axis=0))
    branch, shifts, rounding = grade, np.zeros((1, 1), np.int64), np.ones((1, 1))
    if grading.score:
        branch, (shifts, rounding) = 0 * grade, grading.score.shifts(kind, action, grade)
    shape = kinds * actions, grading.branches, 2 * grading.scores + 1
    keys = np.ravel_multi_index((kind * actions + action, branch, shifts + grading.scores), shape)
    distinct, place = np.unique(keys.ravel(), return_inverse=True)
    chances = np.array(
        [np.bincount(place, (rounding * row).ravel()) for row in moves[:, kind, action, grade]]
    )
    chances[chances < LEAST_CHANCE] = 0.0
    happens = chances.any(axis=0)
    owners, branches, shifts = np.array(np.unravel_index(distinct[happens], shape))
    spans = owners.searchsorted(
        np.arange(kinds * actions).reshape(kinds, actions, 1) + np.arange(2)
    )
    return Jumps(spans, branches, shifts - grading.scores, chances.compress(happens, axis=1))


def _grade_chances(wins: Array, lengths: Array, cuts: Array) -> Array:
    """Each is a difference of the smaller tails, so a rare grade keeps all its digits."""
    possible = cuts <= lengths
    rest = lengths - cuts + 1
    shape = np.broadcast_shapes(cuts.shape, wins.shape)
    reached = scipy.special.betainc(cuts, rest, wins, out=np.zeros(shape), where=possible)
    missed = scipy.special.betaincc(cuts, rest, wins, out=np.ones(shape), where=possible)
    from_above = -np.diff(reached, prepend=1.0, append=0.0)
    from_below = np.diff(missed, prepend=0.0, append=1.0)
    is_low = from_below.cumsum(axis=-1) < 0.5
    return shares(np.maximum(np.where(is_low, from_below, from_above), 0.0))


class Steps:
    """Some steps, as a problem's workers live them. A step that starts at the age -1 stands for
    her arrival."""

    def __init__(self, problem: Problem, grading: Grading, ages: Array, kinds: Array) -> None:
        self.problem = problem
        self.grading = grading
        self.ages = ages
        self.kinds = kinds
        self.lengths = grading.lengths[kinds]
        self.ends = ages + self.lengths
        spans = zip(ages.tolist(), self.lengths.tolist(), strict=True)
        self.stays = np.array([problem.life.stay(*span) if span[0] >= 0 else 1.0 for span in spans])

    @cached_property
    def periods_after(self) -> Array:
        """`[step, type, action]`: her mean periods on an action that she keeps from its end on."""
        return self._periods_from(self.ends)

    @cached_property
    def periods(self) -> Array:
        """`[step, type, action]`: her mean periods within it."""
        problem = self.problem
        lengths = self.lengths[:, None, None]
        periods = 1.0 * lengths
        if (lengths > 1).any():
            own = slice(None if problem.life.quits else 1)  # Without quits, all are alike.
            onward = self.stays[:, None, None] * problem.keep[own, own] ** lengths
            from_start = self._periods_from(self.ages.clip(min=0))[:, own, own]
            within = from_start - onward * self.periods_after[:, own, own]
            periods = np.where(lengths > 1, within.clip(min=0), periods)
        return np.broadcast_to(periods, (len(lengths), *problem.keep.shape))

    def _periods_from(self, ages: Array) -> Array:
        life, keep = self.problem.life, self.problem.keep
        if life.quits:
            ages = np.minimum(ages, life.longest).astype(np.int64)
            return np.asarray(life.periods(keep, int(ages.max()) + 1)[ages])
        left = np.array([life.remaining(age) for age in ages.tolist()], float)
        return np.broadcast_to(left[:, None, None], (len(ages), *keep.shape))
