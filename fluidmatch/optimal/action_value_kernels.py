"""The compiled look-up of action values. `action_values.py` explains them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fluidmatch.optimal.grid.beliefs import Tree, split
from fluidmatch.optimal.points.graph_kernels import U, bits, weigh
from fluidmatch.optimal.points.model import NEGLIGIBLE
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel


class ValueTables(NamedTuple):
    """What `job_values` reads, with scratch space for one thread.

    An axis of stages has each group's epochs in turn. A distinct type is one within a group.
    """

    ages: Array  # [epoch]: the age at which each epoch starts
    prices: Array  # [job]: p^N
    unit: float  # The market's, in which the tables are
    places: Array  # [type]: its position in a belief
    belief: Array  # [distinct type]: scratch space
    # On a grid
    grid: Tree
    node_values: Array  # [stage, node, job]
    corners: Array  # [distinct type]: scratch space
    shares: Array  # [distinct type]: scratch space
    # From α-vectors. There are none if the grid is in use.
    vectors: Array  # [stage, distinct type, vector]
    chances: Array  # [group, job, outcome, distinct type]
    staying: Array  # [outcome]: the chance of not quitting
    payoff: Array  # [group, job, distinct type]
    leaving: Array  # [group, job, distinct type]: the chance of quitting
    futures: Array  # [stage, distinct type]: what quitting forgoes, with the vectors at 0
    scratch: Array  # [5, the larger of types and vectors]


@kernel
def job_values(tables: ValueTables, group: int, age: int, weights: Array, values: Array) -> None:
    """Put each job's value in `values`, for a worker with these weights on the market's types."""
    ages = tables.ages
    belief = tables.belief
    total = 0.0
    for k in range(len(belief)):
        belief[k] = 0.0
    for i in range(len(weights)):
        belief[tables.places[i]] += weights[i]
        total += weights[i]
    epoch = min(age, len(ages) - 1)
    while ages[epoch] > age:
        epoch -= 1
    while epoch + 1 < len(ages) and ages[epoch + 1] <= age:
        epoch += 1
    stage = group * len(ages) + epoch
    if len(tables.vectors):
        _look_ahead(tables, group, stage, values)
    else:
        _interpolate(tables, stage, values)
    for j in range(len(tables.prices)):
        values[j] *= tables.unit / total


@inlined
def _interpolate(tables: ValueTables, stage: int, values: Array) -> None:
    split(tables.grid, tables.belief, tables.corners, tables.shares, False)
    for j in range(len(tables.prices)):
        value = 0.0
        for c in range(len(tables.belief)):
            value += tables.shares[c] * tables.node_values[stage, tables.corners[c], j]
        values[j] = value


@inlined
def _look_ahead(tables: ValueTables, group: int, stage: int, values: Array) -> None:
    """Each job's payoff, less what a quit would cost, plus what its outcome would teach."""
    vectors = tables.vectors[stage]
    types, count = vectors.shape
    belief = tables.scratch[0, :types]
    weights = tables.scratch[1, :types]
    before = tables.scratch[2, :count]
    after = tables.scratch[3, :count]
    rest = tables.scratch[4, :count]
    for i in range(len(tables.belief)):
        belief[i] = tables.belief[i] if tables.belief[i] > NEGLIGIBLE else 0.0
    weigh(belief, vectors, before)
    unlearned = _least(before)
    for job in range(len(tables.prices)):
        value = unlearned
        for i in range(len(tables.belief)):
            forgone = tables.leaving[group, job, i] * tables.futures[stage, i]
            value += belief[i] * (tables.payoff[group, job, i] - forgone)
        unspent = before
        for outcome in range(1, len(tables.staying)):
            for i in range(types):
                weights[i] = belief[i] * tables.chances[group, job, outcome, i]
            weigh(weights, vectors, after)
            for vector in range(U(count)):  # The first outcome has what the others leave.
                rest[vector] = unspent[vector] - after[vector]
            unspent = rest
            value -= tables.staying[outcome] * _least(after)
        values[job] = value - tables.staying[0] * _least(rest)


@inlined
def _least(totals: Array) -> float:
    least = np.int32(2**31 - 1)
    for vector in range(U(len(totals))):
        least = min(least, bits(totals[vector]))
    return float(np.int32(least).view(np.float32))
