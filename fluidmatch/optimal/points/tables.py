"""Lower bounds on the regret to go, for a worker who is known to be in a small group of types.

A belief is held as weights, scaled so that the largest is 1. Those whose largest weight is type
m's form face m, a box with an axis for each other type and levels (k / steps)². The least regret
is concave in the weights and rises with each, so it is at least its interpolation at any weights
that are no larger. Nothing but the values is stored, so a table costs 4 bytes a node.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from fluidmatch.optimal.points import table_kernels as kernels
from fluidmatch.optimal.points.model import PointsModel, single
from fluidmatch.optimal.points.periods import Period
from fluidmatch.optimal.points.table_kernels import PITCH, Grid, Scratch, Stage
from fluidmatch.support.arrays import Array

ROUNDINGS = 16
"""With one more for each type and outcome, this bounds the roundings from a period to the next."""

GROWTH = 0.5
"""A table's share of the nodes goes as this power of the periods left, as its regrets do."""

MAX_STEPS = 2000
"""Finer levels would not differ in single precision."""

SLICE_WORK = 5e7
"""A table is filled in slices of this much work, so that Ctrl-C and the time limit are prompt."""


def split_work(types: int) -> float:
    """The work of one interpolation in a group of this size."""
    return 1.6 + 1.3 * types


def grid_of(types: int, nodes: float) -> Grid:
    """The finest grid with at most so many nodes, or the coarsest. Earlier axes are finer."""
    even = int(np.clip((nodes / types) ** (1 / max(types - 1, 1)) - 1, 1, MAX_STEPS))
    for finer in reversed(range(types)):
        steps = even + (np.arange(types) < finer)
        sizes = np.where(np.eye(types, dtype=bool), 1, steps + 1)
        if sizes.prod(axis=1).sum() <= nodes:
            break
    strides = (sizes.cumprod(axis=1) // sizes * (sizes > 1)).astype(np.uint32)
    offsets = np.cumsum([0, *sizes.prod(axis=1)]).astype(np.uint32)
    return Grid(steps.astype(np.int32), offsets, strides, sorting_network(types))


@cache
def sorting_network(size: int) -> Array:
    """Batcher's odd-even merge sort: the pairs to compare, in order."""
    pairs = []
    for run in (2**power for power in range(size.bit_length())):
        for gap in (run >> power for power in range(run.bit_length())):
            for start in range(gap % run, size - gap, 2 * gap):
                for low in range(start, min(start + gap, size - gap)):
                    if low // (2 * run) == (low + gap) // (2 * run):
                        pairs.append((low, low + gap))
    return np.array(pairs, np.int64).reshape(-1, 2)


def new_scratch(types: int) -> Scratch:
    """Space for one thread, and groups of up to so many types."""
    return Scratch(
        np.zeros((types, PITCH), np.float32),
        np.zeros((types, PITCH), np.int32),
        np.zeros((types, PITCH), np.float32),
        np.zeros((4, PITCH), np.float32),
        np.zeros((3, PITCH), np.int32),
    )


class GroupTables:
    """A table for each age after the first, with `nodes` nodes in all.

    With geometric lives that is value iteration on ever finer grids, and the last serves every age.
    """

    def __init__(
        self, model: PointsModel, periods: Sequence[Period], members: Sequence[int], nodes: float
    ) -> None:
        self.members = list(members)
        self._model = model
        life = model.problem.life
        sizes = life.survival(len(periods))[:0:-1].cumsum() ** GROWTH
        sizes *= nodes / max(sizes.sum(), 1e-300)
        nothing = grid_of(len(members), 0), np.zeros(0, np.float32)
        stages = [self._stage(periods[-1], *nothing)]
        for period, size in zip(periods[-2::-1], sizes, strict=False):
            grid = grid_of(len(members), size)
            stage = self._stage(period, grid, self._filled(grid, stages[-1]))
            stages = [stage] if life.is_memoryless else [*stages, stage]
        self._stages = stages[::-1]

    def _stage(self, period: Period, grid: Grid, later: Array) -> Stage:
        moves = period.chances[:, :, self.members] * period.stays[:, :, None]
        gaps = single(period.gaps[:, self.members])
        return Stage(single(moves), gaps, single(period.idle_loss[self.members]), grid, later)

    def _filled(self, grid: Grid, stage: Stage) -> Array:
        def fill(start: int, stop: int) -> None:
            kernels.fill(start, stop, grid, stage, new_scratch(len(self.members)), table)

        table = np.empty(grid.offsets[-1], np.float32)
        team = self._model.team
        node_work = max(int(stage.chances.any(axis=2).sum()), 2) * split_work(len(self.members))
        size = int(SLICE_WORK / node_work)
        for start in range(0, len(table), size):
            stop = min(start + size, len(table))
            self._model.meter.spend((stop - start) * node_work + 100_000)
            team.run(fill, team.cuts(start, stop, (stop - start) * node_work))
        return table

    def add_outcomes(self, age: int, beliefs: Array, scratch: Scratch, totals: Array) -> None:
        """Add to `totals[outcome, job, n]` the group's regret after that outcome, for a worker of
        an age with `beliefs[type, n]`."""
        stage = self._stages[min(age, len(self._stages) - 1)]
        if len(stage.later):
            kernels.add_outcomes(stage, beliefs[self.members], scratch, totals)

    def add_regrets(self, age: int, beliefs: Array, scratch: Scratch, totals: Array) -> None:
        """Add the regrets to `totals[n]`, after a period that teaches nothing."""
        stage = self._stages[min(age, len(self._stages) - 1)]
        if len(stage.later):
            blank = stage._replace(chances=np.ones((1, 1, len(self.members)), np.float32))
            kernels.add_outcomes(blank, beliefs[self.members], scratch, totals[None, None])
