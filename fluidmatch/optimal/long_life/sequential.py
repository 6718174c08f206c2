"""A sequential test: a policy that keeps a score, and looks at it only now and then.

The score is the log of the odds between two types, in whole units. A worker takes one action for a
step of many periods, and her wins then move the score, which is rounded up or down at random. A
step moves every score alike, so a million periods take some thousands of convolutions.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from fluidmatch.optimal.long_life import sequential_kernels as kernels
from fluidmatch.optimal.long_life.sequential_kernels import Moves
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array, shares

LONG, SHORT, REST, JOINT = range(4)
KINDS = LONG, SHORT, REST, LONG
"""The parts of a cycle, and the kind of step that each is made of."""


@dataclass(frozen=True, eq=False)
class Schedule:
    """The steps of a life, and how each moves the score. Scores run from 0 to `scores` - 1.

    A life opens with short steps, and then has some cycles of equal length. A cycle forks. A
    worker takes either `counts[LONG]` long steps, or a burst: `counts[SHORT]` short steps, and one
    for the rest of that time. All then take `counts[JOINT]` long steps. A step of a kind lasts
    `periods[kind]`.

    Its wins are held within `limits[kind, job]`. With (offset, slope) = `lines[kind, job]`, the
    score then moves by offset + slope × wins, rounded to a multiple of `strides[kind, job]`.
    """

    scores: int
    start: int
    counts: Array
    periods: Array
    limits: Array
    lines: Array
    strides: Array

    @property
    def cycle(self) -> int:
        """The periods in a cycle."""
        return self.span(LONG) + self.span(JOINT)

    def span(self, part: int) -> int:
        """The periods in a part of a cycle."""
        return int(self.counts[part] * self.periods[KINDS[part]])

    def rows(self, part: int) -> slice:
        """Where a part's steps are among the rules of a cycle."""
        first = 1 + int(self.counts[:part].sum())
        return slice(first, first + int(self.counts[part]))

    def shifts(self, kind: int, job: int, wins: Array) -> tuple[Array, Array]:
        """The two shifts that each count of wins can bring, with chances: `[down or up, n]`."""
        (offset, slope) = self.lines[kind, job]
        stride = self.strides[kind, job]
        exact = np.clip(offset + slope * wins.clip(*self.limits[kind, job]), -1e9, 1e9) / stride
        down = np.floor(exact)
        shifts = np.clip(stride * np.array([down, down + 1]), -self.scores, self.scores)
        return shifts.astype(np.int64), np.array([1 - (exact - down), exact - down])

    def moves(self, payoff: Array, kind: int) -> Moves:
        """The moves of a kind of step, for workers with these chances of success."""
        periods = int(self.periods[kind])
        shifts = []
        chances = []
        for job, (fewest, most) in enumerate(self.limits[kind]):
            wins = np.arange(fewest, most + 1)
            at_least = scipy.special.betainc(wins[1:], periods - wins[1:] + 1, payoff[:, [job]])
            binomial = np.maximum(-np.diff(at_least, prepend=1.0, append=0.0), 0.0)
            possible, rounding = self.shifts(kind, job, wins)
            distinct, place = np.unique(possible.ravel(), return_inverse=True)
            table = np.array([np.bincount(place, (rounding * row).ravel()) for row in binomial])
            shifts.append(distinct[table.any(axis=0)])
            chances.append(shares(table[:, table.any(axis=0)]))
        shifts.append(np.zeros(1, np.int64))  # Idling teaches nothing.
        chances.append(np.ones((len(payoff), 1)))
        first = np.cumsum([0, *map(len, shifts)])
        return Moves(periods, first, np.concatenate(shifts), np.hstack(chances).copy(order="C"))


@lru_cache(maxsize=2)
def moves_of(schedule: Schedule, problem: Problem) -> list[Moves]:
    """The moves of each kind of step."""
    return [schedule.moves(problem.wins, kind) for kind in (LONG, SHORT, REST)]


@dataclass(frozen=True, eq=False)
class SequentialTest:
    """A schedule with its rules: `opening[step, score]` is an action. After the last cycle, a
    worker keeps `last[score]` for life.

    A cycle's rules are `[row, score]`. Row 0 is 1 for a burst, and each other has a step's actions.
    All the cycles are stored end to end, as `runs` of equal entries: [length, entry].
    """

    schedule: Schedule
    opening: Array
    runs: Array
    last: Array

    @staticmethod
    def packed(rules: Array) -> Array:
        """One cycle's rules as runs."""
        flat = rules.ravel()
        ends = np.append(np.flatnonzero(flat[1:] != flat[:-1]) + 1, len(flat))
        return np.column_stack([np.diff(ends, prepend=0), flat[ends - 1]]).astype(np.int32)

    def cycles(self) -> Iterator[Array]:
        """The rules of each cycle in turn."""
        size = (1 + int(self.schedule.counts.sum())) * self.schedule.scores
        ends = np.flatnonzero(self.runs[:, 0].cumsum(dtype=np.int64) % size == 0) + 1
        for runs in np.split(self.runs, ends)[:-1]:
            flat = np.repeat(runs[:, 1].astype(np.uint8), runs[:, 0])
            yield flat.reshape(-1, self.schedule.scores)

    def routing(self, problem: Problem) -> Array:
        """Equations (4)-(6), a step at a time."""
        problem.require_binomial("A sequential test")
        schedule = self.schedule
        types = problem.types
        actions = problem.jobs + 1
        lifetime = problem.lifetime
        moves = moves_of(schedule, problem)
        masses, scratch = np.zeros((2, types, schedule.scores))
        masses[:, schedule.start] = 1.0
        periods = np.zeros((types, actions))
        kernels.forward(moves[SHORT], self.opening, lifetime, masses, scratch, periods)
        left = max(lifetime - len(self.opening) * int(schedule.periods[SHORT]), 0)

        def walk(part: int, rules: Array, mass: Array, remaining: int) -> None:
            steps = rules[schedule.rows(part)]
            kernels.forward(moves[KINDS[part]], steps, remaining, mass, scratch, periods)

        for rules in self.cycles():
            bursting, masses = masses * rules[0], masses * (1 - rules[0])
            walk(LONG, rules, masses, left)
            walk(SHORT, rules, bursting, left)
            walk(REST, rules, bursting, left - schedule.span(SHORT))
            masses += bursting
            walk(JOINT, rules, masses, left - schedule.span(LONG))
            left = max(left - schedule.cycle, 0)
        return shares(periods + left * masses @ np.eye(actions)[self.last])

    def choices(self, jobs: Array, outcomes: Array, actions: int) -> Array:
        """The chance of these jobs and then of each action, by filtering the hidden score."""
        schedule = self.schedule
        choice = np.zeros(actions)
        mass = np.eye(1, schedule.scores, schedule.start)[0]

        def follow(kind: int, steps: Array, mass: Array, age: int) -> Array:
            return self._filter(kind, steps, jobs[age:], outcomes[age:], mass, choice)

        mass = follow(SHORT, self.opening, mass, 0)
        age = len(self.opening) * schedule.periods[SHORT]
        for rules in self.cycles():
            if not mass.any():
                return choice
            long, short, rest, joint = (rules[schedule.rows(part)] for part in range(len(KINDS)))
            bursting = follow(SHORT, short, mass * rules[0], age)
            bursting = follow(REST, rest, bursting, age + schedule.span(SHORT))
            mass = follow(LONG, long, mass * (1 - rules[0]), age) + bursting
            mass = follow(LONG, joint, mass, age + schedule.span(LONG))
            age = age + schedule.cycle
        return choice + np.bincount(self.last, mass * _agrees(self.last, jobs[age:]), actions)

    def _filter(
        self, kind: int, steps: Array, jobs: Array, wins: Array, mass: Array, choice: Array
    ) -> Array:
        """The mass after some steps. If the history ends within one, it goes to `choice`."""
        schedule = self.schedule
        periods = self.schedule.periods[kind]
        for rule in steps:
            mass = mass * _agrees(rule, jobs[:periods])
            if len(jobs) < periods or not mass.any():
                choice += np.bincount(rule, mass, len(choice))
                return np.zeros(len(mass))
            if periods and jobs[0] < len(choice) - 1:
                shifts, rounding = schedule.shifts(kind, jobs[0], wins[:periods].sum(keepdims=True))
                scores = np.clip(np.arange(len(mass)) + shifts, 0, len(mass) - 1)
                mass = np.bincount(scores.ravel(), (rounding * mass).ravel(), len(mass))
            jobs = jobs[periods:]
            wins = wins[periods:]
        return mass


def _agrees(rule: Array, jobs: Array) -> Array:
    """The scores at which a rule would have given all these jobs."""
    return (rule == jobs[0]) & (jobs == jobs[0]).all() if len(jobs) else np.ones(len(rule), bool)
