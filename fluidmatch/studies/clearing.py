"""The search for prices at which a rule's demand for each job meets its supply.

It is tatonnement, with a step for each job that grows while the job's excess demand keeps its sign
(the Rprop rule). Where the demand is smooth, its slopes turn each step into Newton's, damped so
that it is never much longer. So flat stretches are crossed as queues would cross them, and the end
is quick.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from fluidmatch.support.arrays import Array

GROWTH, SHRINKAGE = 1.3, 0.5
"""A step grows by the first while it points one way, and shrinks by the second when it turns."""

STALE = 0.3
"""Slopes are measured again after a step that leaves more than this share of the excess."""


def price_steps(
    demand: Callable[[Array], Array],
    prices: Array,
    least: Array,
    most: Array,
    step: float,
    nudge: float | None = None,
) -> Iterator[tuple[Array, Array]]:
    """Ever better prices, each with its excess demand, for as long as the caller asks.

    A price above 0 aims at the `most` that may be used of its job, and one under 0 at the `least`.
    With a `nudge`, slopes are measured by moving each price so far.
    """
    steps, last = np.full(len(prices), step), np.zeros(len(prices))
    slopes: dict[int, Array] = {}
    while True:
        asked = demand(prices)
        excess = asked - np.where(
            prices > 0, most, np.where(prices < 0, least, asked.clip(least, most))
        )
        yield prices, excess
        turn = np.sign(excess * last)
        steps *= np.where(turn < 0, SHRINKAGE, np.where(turn > 0, GROWTH, 1))
        move = np.sign(excess) * steps
        if nudge:
            free = np.flatnonzero((prices != 0) | (excess != 0))
            slopes = slopes if np.abs(excess).max() < STALE * np.abs(last).max() else {}
            for job in set(free.tolist()) - slopes.keys():
                slopes[job] = (
                    demand(prices + nudge * (np.arange(len(prices)) == job)) - asked
                ) / nudge
            damping = np.diag(np.abs(excess).max() / steps[free])
            move[free] = np.linalg.solve(
                damping - np.array([slopes[j][free] for j in free.tolist()]).T, excess[free]
            )
            move = move.clip(-2 * steps.max(), 2 * steps.max())
        moved = prices + move
        is_barred = (moved * prices < 0) | ((moved < 0) & (least == 0))
        prices, last = np.where(is_barred, 0.0, moved), excess
