"""The steps of a policy graph in a long life: how long each lasts, and how its wins are graded.

Learning is of two kinds. A job that loses something is tried a few times, with a look after each.
A job that loses nothing may be kept for thousands of periods, while the evidence trickles in. So
long steps, which grow with the age, take turns with short ones. Nothing here affects a bound.
"""

from __future__ import annotations

from bisect import bisect
from typing import Final

import numpy as np

from fluidmatch.optimal.graphs.steps import Grading
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array

GRAPH_TAIL = 1e-4
"""A graph stops learning for this last share of a random life."""


class PACE:
    """How the steps' lengths are chosen."""

    short_life: Final = 200  # Up to this mean life, a graph has room for each period.
    few_types: Final = 4  # With more, a long step's grades take work that is better spent on nodes,
    long_life: Final = 1_000  # up to this mean life.
    most_pairs: Final = 2_000  # With more types times jobs, the grades' chances cost too much.
    opening: Final = 0.1  # The share of the steps that come before any long one
    # The steps of one round, as powers of the longest: like the marks on a ruler.
    ruler: Final = (1, 0, 0.3, 0, 0.6, 0, 0.3, 0)
    ratio: Final = 2**0.5  # Of one kind's length to the last. Steps of a kind share their tables.
    fastest_growth: Final = 100  # A round's longest step is at most so many times the age.
    bisections: Final = 20  # These find that growth to four digits.


class CUTS:
    """Where a long step's wins are cut into grades. Distances are in standard deviations."""

    grades: Final = 12  # Twice as many cost more, and gain little.
    variance: Final = 3.0  # The best quantiser spreads its cuts so much wider.
    marks: Final = np.linspace(-4, 4, 41)  # The places tried, around the middle of two types
    apart: Final = 24.0  # Two types' share of the cuts falls as exp(-distance² / this),
    least_share: Final = 0.05  # down to this.


def reach_of(problem: Problem) -> int:
    """The ages that a graph should cover."""
    return problem.life.horizon(GRAPH_TAIL)


def is_long(problem: Problem) -> bool:
    """Whether a life is too long for a graph to look after each period."""
    few = len(problem.rows) <= PACE.few_types
    return problem.life.mean > (PACE.short_life if few else PACE.long_life)


def takes_long_steps(problem: Problem) -> bool:
    """Whether a problem's graphs do. With quits, what an action loses changes within a step."""
    is_small = problem.types * problem.jobs <= PACE.most_pairs
    return is_long(problem) and is_small and not problem.life.quits


def grading_for(problem: Problem) -> Grading:
    """The kinds of step of a problem's graphs."""
    if not takes_long_steps(problem):
        return Grading.single(problem.jobs, problem.outcomes)
    powers = np.arange(np.log(reach_of(problem)) / np.log(PACE.ratio))
    lengths = np.unique(np.round(PACE.ratio**powers)).astype(np.int64)
    # [type, job, outcome]: the chance of one above it. On this scale, noise is the same everywhere.
    above = problem.chances[problem.rows, :, :0:-1].cumsum(axis=2)[:, :, ::-1].clip(0, 1)
    angles = np.arcsin(np.sqrt(above))
    last_loss = angles.std(axis=0).argmax(axis=1)
    by_job = angles[:, np.arange(problem.jobs), last_loss].T
    count = max(CUTS.grades, problem.outcomes) - 1
    cuts = [[_cuts(own, length, count) for own in by_job] for length in lengths.tolist()]
    return Grading(lengths, np.array(cuts), last_loss + 1)


def kinds_of_steps(grading: Grading, count: int, reach: int) -> Array:
    """The kind of each step. The last one lasts for life, and the others fall just short of
    `reach` by about as much as the longest."""
    if count >= reach or len(grading.lengths) == 1:
        return np.zeros(min(count, reach), np.int64)
    lengths = grading.lengths.tolist()
    opening = int(PACE.opening * count)

    def kinds_at(growth: float) -> Array:
        kinds, age = [0] * opening, opening
        for step in range(count - opening - 1):
            wanted = (growth * age) ** PACE.ruler[step % len(PACE.ruler)]
            kinds.append(max(bisect(lengths, wanted) - 1, 0))
            age += lengths[kinds[-1]]
        return np.array([*kinds, 0])

    low, high = 1 / reach, PACE.fastest_growth
    for _ in range(PACE.bisections):
        middle = (low * high) ** 0.5
        steps = grading.lengths[kinds_at(middle)]
        low, high = (middle, high) if steps.sum() + steps.max() <= reach else (low, middle)
    return kinds_at(low)


def _cuts(angles: Array, length: int, count: int) -> Array:
    """So many for one job, given the arcsine of the root of each type's chance of a win.

    They crowd between the types that a step this long can only just tell apart.
    """
    if length <= count or np.ptp(angles) == 0:
        return np.arange(1, count + 1)
    scale = 2 * np.sqrt(length)
    means = scale * np.unique(angles)
    shares = np.maximum(np.exp(-(np.diff(means) ** 2) / CUTS.apart), CUTS.least_share)
    marks = (((means[1:] + means[:-1]) / 2)[:, None] + CUTS.marks).ravel() / scale
    density = np.outer(shares, np.exp(-(CUTS.marks**2) / (2 * CUTS.variance))).ravel()
    order = np.argsort(marks)
    order = order[(marks[order] >= 0) & (marks[order] <= np.pi / 2)]
    below = (density[order].cumsum() - density[order] / 2) / density[order].sum()
    places = np.interp(np.arange(1, count + 1) / (count + 1), below, marks[order])
    cuts = np.ceil(length * np.sin(places) ** 2).astype(np.int64).clip(min=1)
    ramp = np.arange(count)  # No two are equal, and the last is within reach.
    return np.minimum(np.maximum.accumulate(cuts - ramp) + ramp, length - ramp[::-1])
