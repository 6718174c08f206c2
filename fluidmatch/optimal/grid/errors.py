"""Where a belief grid is too coarse, and the next grid. Nothing here affects a bound's validity."""

from __future__ import annotations

import numpy as np

from fluidmatch.optimal.grid.beliefs import BeliefGrid, largest, locate
from fluidmatch.optimal.grid.model import Backward, Forward, GridModel
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import kernel


def cell_errors(model: GridModel, backward: Backward, forward: Forward) -> Array:
    """An estimate of the regret that interpolation hides in each cell of each axis.

    It is the mass that lands in the cell, times the variance of its split, times the curvature
    of the regret to go.
    """
    errors, scratch = np.zeros(model.grid.ladder.shape), np.empty(model.grid.types)
    for age, visits in forward.visits.items():
        rule, regrets = backward.snapshots[age]
        tables = model.weights, model.chances, rule, regrets, visits / model.totals
        _add_errors(*model.grid.arrays, *tables, scratch, errors)
    return errors


def refined(
    grid: BeliefGrid, errors: Array, shrink: float, longest: float, reach: float, most_nodes: float
) -> BeliefGrid:
    """The smallest grid that should cut the error by the factor `shrink`, within a size.

    A cell's error goes as the cube of its width, so levels are spread by the error's cube root.
    An axis with n steps then has the error S³ / n², where S is the sum of those roots.
    Even where no error shows, no step in log-weight exceeds `longest`: long steps make the
    controller overconfident, which the estimate does not see. Axes grow to the depth `reach`.
    """
    axes = [(m, i) for m, i in np.ndindex(grid.sizes.shape) if m != i]
    roots, depths = {}, {}
    for m, i in axes:
        depths[m, i] = -np.log(grid.levels[m][i][:0:-1])
        error = errors[m, i, grid.sizes[m, i] - 2 : 0 : -1]
        if depths[m, i][-1] < reach - 1:
            depths[m, i], error = np.append(depths[m, i], reach), np.append(error, 0.0)
        smooth = np.convolve(np.pad(error, 1, mode="edge"), [0.25, 0.5, 0.25], mode="valid")
        roots[m, i] = np.cbrt(smooth + 1e-12 * errors.sum() + 1e-100)
    # The fewest nodes result when each face's error is in proportion to its nodes.
    need = np.ones(grid.types)
    for m, i in axes:
        need[m] *= roots[m, i].sum() ** (3 / (grid.types + 1))
    allowed = shrink * (errors.sum() + 1e-100) * need / need.sum() / (grid.types - 1)

    for _ in range(1000):
        steps = {
            (m, i): np.maximum.reduce(
                [
                    roots[m, i] * np.sqrt(roots[m, i].sum() / allowed[m]),
                    np.diff(depths[m, i]) / longest,
                    np.full(len(roots[m, i]), 0.5),
                ]
            )
            for m, i in axes
        }
        sizes = np.ones(grid.sizes.shape)
        for axis in axes:
            sizes[axis] = np.ceil(steps[axis].sum() - 1e-9) + 2
        if sizes.prod(axis=1).sum() <= most_nodes:
            break
        allowed, longest = allowed * 1.1, longest * 1.02
    levels = [[np.ones(1)] * grid.types for _ in range(grid.types)]
    for m, i in axes:
        marks = np.append(0.0, steps[m, i].cumsum())
        depth = np.interp(np.linspace(0, marks[-1], int(sizes[m, i]) - 1), marks, depths[m, i])
        levels[m][i] = np.unique(np.append(0.0, np.exp(-depth)))
    return BeliefGrid(levels, grid.forgiving)


def youth_needed(losses: Array, lifetime: int, slack: float) -> int:
    """How many ages need a rule of their own, for the stationary rest to cost under `slack`.

    A geometric life ends early with chance about (age - youth) / (N - youth), and the bound
    then misses the loss at that age.
    """
    missed = losses[::-1].cumsum().cumsum()[::-1] - losses[::-1].cumsum()[::-1]
    enough = missed <= slack * (lifetime - np.arange(len(losses)))
    return int(enough.argmax())


@kernel
def _add_errors(
    ladder: Array,
    sizes: Array,
    strides: Array,
    offsets: Array,
    weights: Array,
    chances: Array,
    rule: Array,
    regrets: Array,
    visits: Array,
    after: Array,
    errors: Array,
) -> None:
    types = len(after)
    for node in range(len(visits)):
        if visits[node] == 0 or rule[node] == len(chances):
            continue
        for outcome in range(2):
            for i in range(types):
                after[i] = weights[node, i] * chances[rule[node], outcome, i]
            face = largest(after)
            if after[face] == 0:
                continue
            nearest = offsets[face]
            for i in range(types):
                if i != face:
                    cell, along = locate(ladder, sizes, face, i, after[i] / after[face])
                    nearest += (cell + (along > 0.5)) * strides[face, i]
            for i in range(types):
                if i == face:
                    continue
                cell, along = locate(ladder, sizes, face, i, after[i] / after[face])
                levels, stride = ladder[face, i], strides[face, i]
                line = nearest - (cell + (along > 0.5)) * stride
                bend = 0.0
                for k in (max(cell, 1), min(cell + 1, sizes[face, i] - 2)):
                    at = line + k * stride
                    left = (regrets[at] - regrets[at - stride]) / (levels[k] - levels[k - 1])
                    right = (regrets[at + stride] - regrets[at]) / (levels[k + 1] - levels[k])
                    bend += abs(left - right) / (levels[k + 1] - levels[k - 1])
                variance = along * (1 - along) * (levels[cell + 1] - levels[cell]) ** 2
                errors[face, i, cell] += visits[node] * after[face] * variance * bend / 2
