"""The belief grid on which a slow job's bound is proven."""

from __future__ import annotations

import math

import numpy as np

from fluidmatch.optimal.grid.beliefs import BeliefGrid
from fluidmatch.optimal.grid.boxes import Boxes
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.two_types.sequential_design import SLOW, evidence, log_ratios
from fluidmatch.support.arrays import Array

WIDEST, MOST_PARTS, MOST_LEVELS, RUNGS = 0.04, 16, 20_000, 100
"""The spacings tried are the parts of the slowest job's shorter step, and so many others."""

EVEN_MARGIN, TAIL_LEVELS, TAIL_DEPTH = 1.0, 40, 8.0
"""Levels are even out to odds of e^EVEN_MARGIN times N. So many more go this much deeper."""

OVERLAP = 0.5
"""Fine levels start this much before the slow job does."""


def even_grid(problem: Problem, slow: int, noise: float, starts: Array) -> BeliefGrid:
    """A grid on which splits add at most the share `noise` to any quick job's evidence. From the
    depth `starts[face]` on, that holds for the slow job too."""
    rates = evidence(problem)
    depth = math.log(problem.lifetime) + EVEN_MARGIN
    coarse = _spacing(problem, rates >= SLOW, noise)
    fine = fine_spacing(problem, slow, noise)
    axes = []
    for start in np.clip(starts - OVERLAP, 0, depth):
        even = np.append(np.arange(0, start, coarse), np.arange(start, depth, fine))
        tail = even[-1] + np.linspace(0, TAIL_DEPTH, TAIL_LEVELS + 1)
        axes.append(np.unique(np.append(0.0, np.exp(-np.append(even, tail)))))
    return BeliefGrid(Boxes([[np.ones(1), axes[0]], [axes[1], np.ones(1)]]).tree)


def fine_spacing(problem: Problem, slow: int, noise: float) -> float:
    """The step in log-odds at which splits add at most that share to the slow job's evidence."""
    rates = evidence(problem)
    return _spacing(problem, rates >= rates[slow], noise)


def slow_starts(problem: Problem, grid: BeliefGrid, rule: Array) -> Array:
    """The least depth on each face at which a rule takes a slow job."""
    rates = np.append(evidence(problem), 0.0)
    chosen = ((rates > 0) & (rates < SLOW))[rule]
    weights = grid.weights[chosen, ::-1]  # On each face, the axis is the other type's.
    return np.asarray(
        -np.log(weights.max(axis=0, initial=1e-300, where=weights <= weights[:, ::-1]))
    )


def _spacing(problem: Problem, jobs: Array, noise: float) -> float:
    """The widest that is good enough for these jobs, or else the best."""
    if not jobs.any():
        return WIDEST
    steps = np.abs(log_ratios(problem))[:, jobs]
    rates = evidence(problem)[jobs]
    chance = problem.wins[problem.rows].mean(axis=0)[jobs]
    finest = (math.log(problem.lifetime) + EVEN_MARGIN) / MOST_LEVELS
    fitting = steps[:, rates.argmin()].min() / np.arange(1, MOST_PARTS + 1)
    spacings = -np.sort(
        -np.append(fitting, np.geomspace(WIDEST, finest, RUNGS)).clip(finest, WIDEST)
    )
    part = steps[..., None] / spacings % 1
    added = np.einsum("oj,ojs->js", [chance, 1 - chance], part * (1 - part)) * spacings**2
    excess = (added / (2 * np.maximum(rates, 1 / problem.lifetime)[:, None])).max(axis=0)
    return float(spacings[np.maximum(excess, noise).argmin()])
