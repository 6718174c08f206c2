"""The bound for two types, period by period, on evenly spaced log-odds.

Give the first type the weight 1 and the second x. An outcome multiplies x by a constant, so on the
levels x(n) = x(0) e^(n h) it moves every node by the same number of places. Bellman's equation is
then a stencil, which needs no tables and runs on vector registers:

    R_t(n) = min_a [ g(first, a) + x(n) g(second, a) + Σ_k share(a, k) R_{t-1}(n + shift(a, k)) ].

The sum has the two corners of a win, and those of a loss. Past either end the regret counts as 0.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from fluidmatch.optimal.budget import Meter
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import loose_kernel

U: Any = np.uint64

MARGIN = 7.0
"""The levels reach odds of e^MARGIN times N either way, where little regret is left to lose."""

ACTION_WORK, BATCH_WORK = 0.3, 2e7
"""The work for each action at each node, and how much is done between looks at the clock."""

BLOCK = 512
"""So many nodes stay in the fastest cache while all the actions are tried."""


class Stencil(NamedTuple):
    """One period."""

    weights: Array  # [node]: x
    gaps: Array  # [type, action]
    shifts: Array  # [job, corner]
    shares: Array  # [job, corner]


def stencil_work(problem: Problem, spacing: float) -> float:
    """The work of `stencil_regret`."""
    return ACTION_WORK * (problem.jobs + 1) * problem.lifetime * 2 * _reach(problem, spacing)


def stencil_regret(problem: Problem, gaps: Array, spacing: float, meter: Meter) -> float:
    """A lower bound on any policy's lifetime regret per unit of mass."""
    lifetime = problem.lifetime
    first, second = problem.distinct_prior
    reach = _reach(problem, spacing)
    weights = second / first * np.exp(spacing * np.arange(-reach, reach + 1))
    stencil = Stencil(weights, gaps[problem.rows], *_moves(problem, spacing, len(weights)))
    border = int(np.abs(stencil.shifts).max())
    regrets = np.zeros((2, len(weights) + 2 * border))
    period_work = stencil_work(problem, spacing) / lifetime
    batch = math.ceil(BATCH_WORK / period_work)
    for done in range(0, lifetime, batch):
        meter.spend(batch * period_work)
        _induct(stencil, regrets, done, min(done + batch, lifetime))
    return float(first * regrets[lifetime % 2, border + reach]) * (1 - 2e-15 * (lifetime + 100))


def _reach(problem: Problem, spacing: float) -> int:
    """The levels on either side of the prior's."""
    first, second = problem.distinct_prior
    return math.ceil(
        (math.log(problem.lifetime) + MARGIN + abs(math.log(second / first))) / spacing
    )


def _moves(problem: Problem, spacing: float, nodes: int) -> tuple[Array, Array]:
    """The shifts and shares. An outcome that leads past the ends from every node gets no share."""
    first, second = problem.chances[problem.rows]
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.log(second / first) / spacing
    within = np.abs(steps) < nodes
    steps = np.where(within, steps, 0.0)
    lower = np.floor(steps)
    along = np.expm1((steps - lower) * spacing) / np.expm1(spacing)
    shares = np.hstack([first * within * (1 - along), first * within * along])
    return np.hstack([lower, lower + 1]).astype(np.int64), shares


@loose_kernel
def _induct(stencil: Stencil, regrets: Array, done: int, until: int) -> None:
    """Go on from so many periods left to more. Those for t periods are in `regrets[t % 2]`."""
    weights, gaps, shifts, shares = stencil
    border = (regrets.shape[1] - len(weights)) // 2
    for period in range(done, until):
        later = regrets[period % 2]
        for first in range(0, len(weights), BLOCK):
            x = weights[first : first + BLOCK]
            here = border + first
            best = regrets[1 - period % 2, here:]
            unmoved = later[here:]
            g, h = gaps[0, -1], gaps[1, -1]
            for n in range(U(len(x))):
                best[n] = g + h * x[n] + unmoved[n]
            for job in range(len(shares)):
                g, h = gaps[0, job], gaps[1, job]
                a, b = later[here + shifts[job, 0] :], later[here + shifts[job, 1] :]
                c, d = later[here + shifts[job, 2] :], later[here + shifts[job, 3] :]
                p, q, r, s = shares[job, 0], shares[job, 1], shares[job, 2], shares[job, 3]
                for n in range(U(len(x))):
                    regret = g + h * x[n] + p * a[n] + q * b[n] + r * c[n] + s * d[n]
                    best[n] = regret if regret < best[n] else best[n]
