"""Where a belief grid is too coarse. Nothing here affects a bound's validity."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, cast

import numpy as np

from fluidmatch.optimal.grid.backward import Backward, EarlyAges
from fluidmatch.optimal.grid.beliefs import box_of, largest, locate
from fluidmatch.optimal.grid.forward import Forward
from fluidmatch.optimal.grid.model import GridModel
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import kernel

BAND, BANDS = 0.5, 90
"""An axis is judged in bands of depth, which is minus the log of the weight."""

LEAST_VISITS = 1e-9
"""Most nodes have fewer, and together add nothing to an estimate."""


@dataclass(frozen=True, eq=False)
class Errors:
    """What the splits of a grid cost, by an estimate that serves for other grids too.

    An outcome at some job moves the depth on an axis by
    `steps[face, axis, outcome]`, and the split that follows has a variance in depth.

    - The bound hides that variance times the curvature of the regret to go. `hidden` is the sum on
      this grid, and `stakes[box, axis, band, outcome]` sums the curvature over those who land.
    - The controller takes the variance for evidence, and grows overconfident even where there is
      no curvature. `noise` is its sum over a life, and `traffic` counts those who land.
    """

    hidden: float
    noise: float
    steps: Array
    stakes: Array
    traffic: Array

    @classmethod
    def of(cls, model: GridModel, backward: Backward, forward: Forward, faintest: float) -> Errors:
        """From one round trip. Noise does not count at weights under `faintest`."""
        grid = model.grid
        outcomes = model.problem.jobs * model.problem.outcomes
        by_cell, totals = np.zeros((*grid.ladder.shape, 2, outcomes)), np.zeros(2)
        for age, visits in forward.visits.items():
            rule, regrets = backward.snapshots[age]
            masses = visits / model.totals
            tables = model.weights, model.chances, model.corners, rule, regrets, masses
            _add_errors(*grid.arrays, *tables, faintest, np.empty(grid.types), by_cell, totals)
        by_band = np.zeros((2, *grid.sizes.shape, BANDS, outcomes))
        borders = np.arange(BANDS + 1)
        for box, i in np.argwhere(grid.sizes > 2):
            depths = -np.log(grid.levels[box][i][:0:-1])
            within = by_cell[box, i, len(depths) - 1 : 0 : -1].cumsum(axis=0)
            for kind, outcome in np.argwhere(within[-1]):
                sums = np.interp(BAND * borders, depths, np.append(0.0, within[:, kind, outcome]))
                by_band[kind, box, i, :, outcome] = np.diff(sums)
        logs = np.log(np.maximum(model.chances.reshape(outcomes, -1).T, 1e-300))
        return cls(totals[0], totals[1], np.abs(logs[:, None] - logs), by_band[0], by_band[1])

    @classmethod
    def mean(cls, weighted: Sequence[tuple[float, Errors]]) -> Errors:
        """The errors of a mixture."""
        weights, parts = zip(*weighted, strict=True)
        names = (field.name for field in fields(cls))
        means = (np.average([getattr(part, name) for part in parts], 0, weights) for name in names)
        return cls(*cast("Any", means))


def unsettled(model: GridModel, backward: Backward, forward: Forward) -> Array:
    """The regret to go of the workers who are still learning, summed over each stretch of ages.

    Its rows are the first age, the sum off the edges, and the sum everywhere.
    """
    rows = [[0.0, 0.0, 0.0]]
    moving = np.column_stack([model.stays < 1, np.zeros(model.grid.nodes, bool)])
    for age, visits in forward.visits.items():
        rule, regrets = backward.snapshots[age]
        seen = np.flatnonzero(visits)
        stakes = visits[seen] * moving[seen, rule[seen]] * regrets[seen] / model.totals[seen]
        rows.append([age, stakes[~model.on_edge[seen]].sum(), stakes.sum()])
    return np.array([*rows, [forward.controller.settled, 0.0, 0.0]]).T


def early_ages_needed(stakes: Array, lifetime: int, slack: float) -> EarlyAges:
    """How many ages need a rule of their own, for the stationary rest to cost under `slack`.

    A geometric life ends with chance 1 / (N - early) in each period, and the bound then misses the
    regret to go. `stakes` is from `unsettled`.
    """
    missed = stakes[1:, ::-1].cumsum(axis=1)[:, ::-1]
    enough = missed <= slack * (lifetime - stakes[0])
    return EarlyAges(*stakes[0, enough.argmax(axis=1)].astype(int).tolist())


@kernel
def _add_errors(
    ladder: Array,
    sizes: Array,
    strides: Array,
    offsets: Array,
    boxes: Array,
    weights: Array,
    chances: Array,
    corners: Array,
    rule: Array,
    regrets: Array,
    visits: Array,
    faintest: float,
    after: Array,
    by_cell: Array,
    totals: Array,
) -> None:
    types = len(after)
    outcomes = chances.shape[1]
    for node in range(len(visits)):
        if visits[node] < LEAST_VISITS or rule[node] == len(chances):
            continue
        for outcome in range(outcomes):
            if corners[node, rule[node], outcome * types] >= offsets[-1]:  # An exact node
                continue
            for i in range(types):
                after[i] = weights[node, i] * chances[rule[node], outcome, i]
            face = largest(after)
            if after[face] == 0:
                continue
            box = box_of(boxes, after, face)
            nearest = offsets[box]
            for i in range(types):
                if sizes[box, i] > 1:
                    cell, along = locate(ladder, sizes, box, i, after[i] / after[face])
                    nearest += (cell + (along > 0.5)) * strides[box, i]
            for i in range(types):
                if sizes[box, i] == 1:
                    continue
                cell, along = locate(ladder, sizes, box, i, after[i] / after[face])
                levels = ladder[box, i]
                stride = strides[box, i]
                line = nearest - (cell + (along > 0.5)) * stride
                bend = 0.0
                for k in (max(cell, 1), min(cell + 1, sizes[box, i] - 2)):
                    at = line + k * stride
                    left = (regrets[at] - regrets[at - stride]) / (levels[k] - levels[k - 1])
                    right = (regrets[at + stride] - regrets[at]) / (levels[k + 1] - levels[k])
                    bend += abs(left - right) / (levels[k + 1] - levels[k - 1])
                variance = along * (1 - along) * (levels[cell + 1] - levels[cell]) ** 2
                if cell > 0:
                    mass, weight = visits[node] * after[face], after[i] / after[face]
                    by_cell[box, i, cell, 0, outcomes * rule[node] + outcome] += (
                        mass * bend / 2 * weight**2
                    )
                    totals[0] += mass * bend / 2 * variance
                if cell > 0 and weight > faintest:
                    by_cell[box, i, cell, 1, outcomes * rule[node] + outcome] += mass
                    totals[1] += mass * variance / weight**2
