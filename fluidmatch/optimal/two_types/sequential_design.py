"""The schedule of a sequential test for a problem, and its best rules for some rewards."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from fluidmatch.optimal.graphs.graph import Graph
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.two_types import sequential_kernels as kernels
from fluidmatch.optimal.two_types.sequential import (
    JOINT,
    KINDS,
    LONG,
    REST,
    SHORT,
    Schedule,
    packed,
)
from fluidmatch.support.arrays import Array

SLOW = 0.004
"""A job is slow if a period on it adds less than this to the log-odds."""

STEP_EVIDENCE = 0.3
"""At fineness 1, a step adds this to the log-odds on average."""

LEAST_STEPS, SHORT_STEPS = 30, 2_000
"""At fineness 1, a life has at least so many long steps, and about so many short ones."""

MARGIN = 6.0
"""The score reaches odds of e^MARGIN times N either way."""

HORIZON, OPENING = 3.0, 4.0
"""The long steps of a life, and the short ones that open it, bring so many times those log-odds."""

DEVIATIONS = 5.0
"""Wins further than this from both types' means say no more."""

MOST_GRADES = 2_000
"""A wider range of wins is counted in batches, which are still finer than the score's rounding."""

NEGLIGIBLE = 1e-3
"""A job that adds less to the log-odds in a whole life does not set the length of a step."""

LEAST_CHANCE = 1e-30
ENTRY_WORK, CYCLE_WORK = 0.3, 1e5
"""The work for each jump from each score, and for each cycle's calls from Python."""


def log_ratios(problem: Problem) -> Array:
    """What a win and a loss add to the log-odds of the first type: `[outcome, job]`."""
    payoff = problem.wins[problem.rows]
    logs = np.log(np.maximum([payoff, 1 - payoff], LEAST_CHANCE))
    return logs[:, 0] - logs[:, 1]


def evidence(problem: Problem) -> Array:
    """What a period on each job adds to the log-odds of the true type, on average."""
    (first, second) = problem.wins[problem.rows]
    (win, loss) = log_ratios(problem)
    return np.where(problem.open_jobs, (first - second) * (win - loss) / 2, 0.0)


class Pace(NamedTuple):
    """Long steps suit the job `slow`, and short ones the job `fast`. A burst on that job adds
    about `burst` to the log-odds: the longer it is, the less often one is offered."""

    slow: int
    fast: int
    burst: float


class Design:
    """A schedule whose steps shorten, and whose work grows, as the `fineness` rises from 1.

    A step's standard deviation is `resolution` units of the score. Rounding to whole units blurs
    the evidence, and under a resolution of 10 or so that loses more than long steps do.
    """

    def __init__(self, problem: Problem, pace: Pace, fineness: float, resolution: float) -> None:
        lifetime = problem.lifetime
        prior = problem.distinct_prior
        depth = math.log(lifetime) + MARGIN
        self._rows = problem.rows
        rates = np.maximum(evidence(problem), NEGLIGIBLE / lifetime)
        self._opening, self._cycles, counts, periods = _steps(rates, pace, lifetime, fineness)
        unit = math.sqrt(2 * STEP_EVIDENCE / fineness) / resolution
        prior_log_odds = float(np.clip(math.log(prior[0] / prior[1]), -depth, depth))
        start = math.ceil((depth + prior_log_odds) / unit)
        log_odds = prior_log_odds + unit * (np.arange(math.ceil(2 * depth / unit) + 2) - start)
        self._beliefs = scipy.special.expit(np.array([log_odds, -log_odds]))
        scoring = _scoring(problem, periods, unit, len(log_odds), resolution)
        self.schedule = Schedule(len(log_odds), start, counts, periods, *scoring)
        self._left = lifetime - self._opening * periods[SHORT] - self._cycles * self.schedule.cycle
        spans, _, shifts, chances = self.schedule.grading.jumps(problem)
        self._moves = [
            kernels.Moves(length, own, shifts, chances[self._rows])
            for length, own in zip(periods.tolist(), spans[1:-1], strict=True)
        ]
        entries = (np.diff(spans[1:-1]) + 4).sum(axis=(1, 2))
        per_score = self._cycles * counts @ entries[list(KINDS)] + self._opening * entries[SHORT]
        self.work = ENTRY_WORK * len(log_odds) * float(per_score) + CYCLE_WORK * self._cycles
        """What `best` and the routing of its test cost together."""

    def best(self, gaps: Array, checkpoint: Callable[[], None]) -> tuple[float, Graph]:
        """The lifetime regret, and the test. Backward induction keeps each type's exact regret,
        and weighs them by the belief that a score stands for."""
        schedule = self.schedule
        beliefs = self._beliefs
        gaps = gaps[self._rows]
        last = (beliefs.T @ gaps).argmin(axis=1).astype(np.uint8)
        regrets = self._left * gaps.take(last, axis=1)
        rules = np.zeros((1 + schedule.counts.sum(), schedule.scores), np.uint8)
        scratch = np.zeros((5, schedule.scores))
        runs = []

        def induct(part: int, values: Array) -> None:
            steps = rules[schedule.rows(part)]
            kernels.backward(self._moves[KINDS[part]], gaps, beliefs, values, scratch, steps)

        for _ in range(self._cycles):
            checkpoint()
            induct(JOINT, regrets)
            bursting = regrets.copy()
            for part, values in ((LONG, regrets), (REST, bursting), (SHORT, bursting)):
                induct(part, values)
            rules[0] = (beliefs * (regrets - bursting)).sum(axis=0) > 0
            regrets = np.where(rules[0], bursting, regrets)
            runs.append(packed(rules))
        opening = np.zeros((self._opening, schedule.scores), np.uint8)
        kernels.backward(self._moves[SHORT], gaps, beliefs, regrets, scratch, opening)
        regret = float(beliefs[:, schedule.start] @ regrets[:, schedule.start])
        return regret, schedule.graph(opening, np.concatenate(runs[::-1]), last)


def _steps(
    rates: Array, pace: Pace, lifetime: int, fineness: float
) -> tuple[int, int, Array, Array]:
    """The opening steps, the cycles, and the count and length of each kind of step in a cycle."""
    slow = rates[pace.slow]
    fast = rates[pace.fast]
    depth = math.log(lifetime) + MARGIN
    horizon = min(lifetime, math.ceil(HORIZON * depth / slow))
    long = max(min(STEP_EVIDENCE / slow, horizon / LEAST_STEPS) / fineness, 1)
    short = int(np.clip(STEP_EVIDENCE / fineness / fast, 1, long))
    opening = min(math.ceil(OPENING * depth / (fast * short)), horizon // (2 * short))
    horizon -= opening * short
    shorts = max(min(math.ceil(pace.burst / (fast * short)), horizon // short), 1)
    cycles = max(int(min(SHORT_STEPS * fineness / shorts, horizon / max(long, shorts * short))), 1)
    longs = min(math.ceil(horizon / cycles / long), horizon // cycles)
    long = horizon // (cycles * longs)
    shorts = min(shorts, long * longs // short)
    forked = math.ceil(short * shorts / long)
    counts = [forked, shorts, 1, longs - forked]
    rest = long * forked - short * shorts
    return opening, cycles, np.array(counts), np.array([long, short, rest])


def _scoring(
    problem: Problem, periods: Array, unit: float, scores: int, resolution: float
) -> tuple[Array, Array, Array, Array]:
    """The limits, lines, strides and widths of a schedule."""
    payoff = problem.wins[problem.rows]
    (win, loss) = log_ratios(problem) / unit
    length = periods[:, None].astype(float)
    means = length * payoff[:, None]
    deviations = np.sqrt(means * (1 - payoff[:, None]))
    offset = length * loss
    slope = np.broadcast_to(win - loss, means.shape[1:])
    with np.errstate(divide="ignore", invalid="ignore"):  # Past these, the score is at an end.
        ends = np.nan_to_num([(-scores - offset) / slope, (scores - offset) / slope], True, 0, 0, 0)
    spread = DEVIATIONS * deviations + 2
    fewest = np.maximum((means - spread).min(axis=0), ends.min(axis=0))
    most = np.maximum(np.minimum((means + spread).max(axis=0), ends.max(axis=0)), fewest)
    limits = np.stack([np.floor(fewest), np.ceil(most)], axis=-1).clip(0, length[..., None])
    strides = np.clip(np.abs(slope) * deviations.max(axis=0) / resolution, 1, scores / 16)
    limits, lines = limits.astype(np.int64), np.stack([offset, slope], axis=-1)
    return limits, lines, strides.astype(np.int64), 1 + np.ptp(limits, axis=-1) // MOST_GRADES
