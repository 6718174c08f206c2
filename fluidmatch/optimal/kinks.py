"""Where W^N has a kink in the capacities, so that its shadow prices are a range.

Optimal prices make every policy in the best mixture earn the same, and are 0 for a job with room.
Usually those equations fix them. Where they leave some directions free, as when the capacities add
up to the workers exactly, the prices can move until another policy would earn more.
"""

from __future__ import annotations

from contextlib import suppress
from itertools import product

import numpy as np

from fluidmatch.optimal.budget import OutOfTimeError
from fluidmatch.optimal.columns import group_rows
from fluidmatch.optimal.master.capacities import CapacityMaster
from fluidmatch.optimal.oracle import Oracle
from fluidmatch.optimal.results import EXACT
from fluidmatch.support.arrays import Array

NEGLIGIBLE = 1e-7
"""A smaller weight, spare capacity or difference in demand does not pin the prices: a move of 1%
against it costs under the accuracy of an exact answer."""

PROBE = 0.01
"""So prices count as unique unless they can move this far, in units of what is at stake."""


def free_directions(master: CapacityMaster) -> Array:
    """`[direction, job]`: a basis of the moves in the prices that those equations allow."""
    used = [(weight, column) for weight, column in master.mixture if weight > NEGLIGIBLE]
    weights = np.array([weight for weight, _ in used])
    columns = [column for _, column in used]
    demands = np.array([master.demand_of(column) for column in columns])
    rows = group_rows(columns)
    differences = demands - rows.T @ (rows * weights @ demands / (rows @ weights)[:, None])
    spare = master.supply - weights @ demands > NEGLIGIBLE
    equations = np.vstack([differences, np.diag(1.0 * spare)])
    _, sizes, directions = np.linalg.svd(equations, full_matrices=False)
    return np.asarray(directions[sizes <= NEGLIGIBLE])


def are_unique(master: CapacityMaster, oracle: Oracle, directions: Array) -> bool | None:
    """False if a move in a free direction proves the same bound, and None if time ran out.

    A job with no capacity can always have a higher price, and that does not count.
    """
    moves = directions * (master.supply > 0)
    sizes = np.abs(moves).max(axis=1, keepdims=True)
    moves = (moves / np.maximum(sizes, NEGLIGIBLE))[sizes[:, 0] > NEGLIGIBLE]
    with suppress(OutOfTimeError):
        for sign, move in product((1, -1), moves):
            prices = master.proof.prices + sign * PROBE * move
            if prices.min() >= -NEGLIGIBLE:
                proposal = master.at(np.maximum(prices, 0.0))
                if proposal.offset + oracle.bound(proposal.rewards).bound <= master.upper + EXACT:
                    return False
        return True
    return None
