"""Interpolation on a grid of beliefs, for a batch at a time. `tables.py` explains the grid.

Each loop but one runs across the batch, and so on vector registers. Every rounding here either
lowers a weight, or is relative and so is covered by `tables.ROUNDINGS`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel

U: Any = np.uint64
F: Any = np.float32
INT: Any = np.int32

BATCH, PITCH = 256, 272
"""Rows of scratch space are longer than a batch, so that they do not share cache sets."""

TAG_BITS, FRACTION_BITS = 4, 26
"""A sort key holds how far along its cell a weight lies, and then its axis."""

MAX_GROUP, AXIS = 2**TAG_BITS, 2**TAG_BITS - 1
TINY = 1e-25
"""A belief with less weight than this counts as having no regret."""


class Grid(NamedTuple):
    """The shape of one table."""

    steps: Array  # [type]: the cells along its axis
    offsets: Array  # [face + 1]: each face's first node
    strides: Array  # [face, type], which is 0 for the face's own type
    network: Array  # [comparison, 2]: a sorting network for the axes


class Scratch(NamedTuple):
    """One thread's space."""

    weights: Array  # [type, PITCH]: the batch
    keys: Array  # [type, PITCH]
    corners: Array  # [type, PITCH]: the values at the corners of each belief's cell
    reals: Array  # [4, PITCH]
    integers: Array  # [3, PITCH]


@inlined
def add_regrets(
    grid: Grid, table: Array, chances: Array, scratch: Scratch, count: int, totals: Array
) -> None:
    """Add to `totals` the table's regret at the weights times the chances of one outcome."""
    possible = False
    for chance in chances:
        possible |= chance > 0
    if not possible:
        return
    _locate(grid, chances, scratch, U(count))
    _, keys, corners, reals, integers = scratch
    types = len(chances)
    batch = U(count)
    for comparison in range(len(grid.network)):
        first, second = keys[grid.network[comparison, 0]], keys[grid.network[comparison, 1]]
        for n in range(batch):
            first[n], second[n] = max(first[n], second[n]), min(first[n], second[n])

    # Kuhn's simplex: from the cell's lowest corner, step up the axes by falling fraction.
    faces = integers[0]
    nodes = integers[1]
    strides = grid.strides
    for n in range(batch):
        face = U(np.uint32(faces[n]))
        node = U(np.uint32(nodes[n])) + U(grid.offsets[face])
        for corner in range(U(types)):
            corners[corner, n] = table[node]
            node += strides[face, U(keys[corner, n] & AXIS)]
    scales = reals[0]
    sums = reals[1]
    before = integers[2]
    for n in range(batch):
        sums[n] = 0.0
        before[n] = 1 << FRACTION_BITS
    for corner in range(types):
        key = keys[corner]
        values = corners[corner]
        for n in range(batch):
            fraction = INT(key[n] >> TAG_BITS)
            sums[n] += F(INT(before[n] - fraction)) * values[n]
            before[n] = fraction
    for n in range(batch):
        totals[n] += sums[n] * F(2.0**-FRACTION_BITS) * scales[n]


@inlined
def _locate(grid: Grid, chances: Array, scratch: Scratch, batch: int) -> None:
    """Find each belief's largest weight, its face, its cell's place on that face, and its keys."""
    weights, keys, _, reals, integers = scratch
    scales, inverses = reals[0], reals[1]
    faces, nodes, strides = integers[0], integers[1], integers[2]
    for n in range(batch):
        faces[n] = 0
        nodes[n] = 0
        strides[n] = 1
    # Floats that are not negative sort as their bits do, so one maximum finds the face too.
    for axis in range(len(chances)):
        row = weights[axis]
        chance = chances[axis]
        tag = INT(axis)
        for n in range(batch):
            faces[n] = max(faces[n], INT(INT(F(row[n] * chance).view(np.int32) & INT(~AXIS)) | tag))
    for n in range(batch):
        largest = INT(faces[n] & INT(~AXIS)).view(np.float32)
        inverses[n] = F(1) / max(largest, F(TINY))
        scales[n] = largest if largest > F(TINY) else F(0)
        faces[n] = faces[n] & AXIS
    for axis in range(len(chances)):
        row = weights[axis]
        key = keys[axis]
        steps = grid.steps[axis]
        tag = INT(axis)
        factor = chances[axis] * F(steps * steps)
        last_cell = F(steps - 1)
        for n in range(batch):
            other = F(faces[n] != tag)
            square = row[n] * inverses[n] * factor * other
            cell = min(np.floor(math.sqrt(square)), last_cell)
            along = (square - cell * cell) / (cell + cell + F(1))
            fraction = INT(min(max(along, F(0)), F(1)) * F(2**FRACTION_BITS))
            key[n] = INT(fraction << TAG_BITS) | tag
            nodes[n] += INT(INT(cell) * strides[n])
            strides[n] *= INT(other * F(steps) + F(1))


class Stage(NamedTuple):
    """One period of one group's model."""

    chances: Array  # [outcome, job, type]: of showing that outcome, and staying
    gaps: Array  # [job, type]
    idle_loss: Array  # [type]: that of idling for good
    later_grid: Grid
    later: Array  # [node]: the next period's table, which is empty after the last


@kernel
def fill(start: int, stop: int, grid: Grid, stage: Stage, scratch: Scratch, table: Array) -> None:
    """Bellman's equation at some nodes."""
    weights = scratch.weights
    best, totals = scratch.reals[2], scratch.reals[3]
    for first in range(start, stop, BATCH):
        count = min(BATCH, stop - first)
        _node_weights(grid, first, count, weights)
        _weigh(weights, stage.idle_loss, count, best)
        for job in range(len(stage.gaps)):
            _weigh(weights, stage.gaps[job], count, totals)
            for outcome in range(len(stage.chances) if len(stage.later) else 0):
                chances = stage.chances[outcome, job]
                add_regrets(stage.later_grid, stage.later, chances, scratch, count, totals)
            for n in range(U(count)):
                best[n] = min(best[n], totals[n])
        for n in range(count):
            table[first + n] = best[n]


@inlined
def _weigh(weights: Array, losses: Array, count: int, totals: Array) -> None:
    for n in range(U(count)):
        totals[n] = 0.0
    for axis in range(len(losses)):
        row = weights[axis]
        loss = losses[axis]
        for n in range(U(count)):
            totals[n] += loss * row[n]


@inlined
def _node_weights(grid: Grid, first: int, count: int, weights: Array) -> None:
    face = 0
    for n in range(count):
        while first + n >= grid.offsets[face + 1]:
            face += 1
        rest = np.uint32(first + n - grid.offsets[face])
        for axis in range(len(grid.steps)):
            level = steps = np.uint32(grid.steps[axis])
            if axis != face:
                size = np.uint32(steps + 1)
                rest, level = np.uint32(rest // size), np.uint32(rest % size)
            weights[axis, n] = F(level * level) / F(steps * steps)


@kernel
def add_outcomes(stage: Stage, beliefs: Array, scratch: Scratch, totals: Array) -> None:
    """Add to `totals[outcome, job, n]` the later regret at `beliefs[type, n]` and that outcome."""
    for first in range(0, beliefs.shape[1], BATCH):
        count = min(BATCH, beliefs.shape[1] - first)
        for axis in range(len(beliefs)):
            for n in range(count):
                scratch.weights[axis, n] = beliefs[axis, first + n]
        for outcome in range(len(totals)):
            for job in range(totals.shape[1]):
                chances = stage.chances[outcome, job]
                part = totals[outcome, job, first:]
                add_regrets(stage.later_grid, stage.later, chances, scratch, count, part)
