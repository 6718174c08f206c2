"""The period, in log N, with which the optimum's N × regret swings about C log N.

A worker is confirmed once her log-likelihood ratio passes about log N. If that ratio moves only by
whole multiples of one step, the best threshold must jump by a step at a time. So the cost of the
rounding repeats whenever log N has grown by a step. This is the lattice case of renewal theory.
"""

from __future__ import annotations

import numpy as np

from fluidmatch.model.market import Market
from fluidmatch.theory.goals import learning_goals

FINEST = 4
"""The common step is sought down to this share of the smallest. Finer swings are too faint."""

COMMENSURATE = 1e-6
"""A step counts as a whole multiple if it is this close to one."""


def period(market: Market) -> float | None:
    """The greatest step common to all the evidence that has a cost, or None if there is none."""
    goals = learning_goals(market)
    if goals.is_lower_bound:  # The regret is then not known to follow C log N at all.
        return None
    steps = list[float]()
    for own, other in goals.difficult_pairs:
        i, k = market.workers.index(own), market.workers.index(other)
        if goals.type_constants[i] * market.mass[i] > 0:
            mine, hers = market.chances[[i, k]][:, goals.alpha[i, :-1] > 0]
            both = (mine > 0) & (hers > 0)
            steps += np.abs(np.log(mine[both] / hers[both])).tolist()
    sizes = np.array([step for step in steps if step > COMMENSURATE])
    for parts in range(1, FINEST + 1) if len(sizes) else ():
        multiples = sizes / sizes.min() * parts
        if np.abs(multiples - multiples.round()).max() < COMMENSURATE:
            return float(sizes.min() / parts)
    return None
