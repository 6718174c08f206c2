"""One worker's life, as the points engine computes on it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fluidmatch.optimal.budget import Meter
from fluidmatch.optimal.graphs.steps import Grading
from fluidmatch.optimal.points.graph_kernels import BLOCK
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team
from fluidmatch.support.resources import memory_left

TYPICAL_STAKES = 0.1
"""A temperature is meant for these stakes, and falls with them."""

NEGLIGIBLE = 1e-15
"""A smaller weight or chance counts as 0 in single precision, where subnormal numbers are slow."""

GRAPH_TAIL, LEAST_WIDTH = 1e-4, 12
"""A graph stops learning for this last share of a random life. No age has fewer nodes."""

PEAK_BYTES = 1.7e9

LINK_WORK, CHOICE_WORK, CALL_WORK = 0.25, 12.0, 60_000
"""The work for each block of types: to compare one α-vector, to score one action, and to start."""


@dataclass(frozen=True, eq=False)
class PointsModel:
    """One worker's life, and the means to compute on it. Only distinct types are kept.

    `stakes` is about what learning can gain in a period.
    """

    problem: Problem
    stakes: float
    team: Team
    meter: Meter
    room: float = field(default_factory=lambda: min(memory_left() / PEAK_BYTES, 1.0))
    """What each limit on memory is multiplied by, where less is free than they add up to."""

    @property
    def scale(self) -> float:
        """What every temperature is multiplied by, so that small stakes get sharp choices."""
        return float(np.clip(self.stakes / TYPICAL_STAKES, 1e-6, 1.0))

    @property
    def lifetime(self) -> int:
        """N."""
        return self.problem.lifetime

    @property
    def rows(self) -> Array:
        """The problem's row for each distinct type."""
        return self.problem.rows

    @property
    def prior(self) -> Array:
        """The share of each distinct type."""
        return self.problem.distinct_prior

    @property
    def actions(self) -> int:
        """The jobs, and idle."""
        return self.problem.jobs + 1

    @cached_property
    def grading(self) -> Grading:
        """The kinds of step that its graphs have."""
        return Grading.single(self.problem.jobs, self.problem.outcomes)

    @cached_property
    def chances(self) -> Array:
        """`[action, outcome, type]`, padded: each outcome's chance."""
        return padded(self.problem.shown[self.rows].transpose(1, 2, 0))

    @cached_property
    def moves(self) -> Array:
        """The same, of showing that outcome and not quitting."""
        return self.chances * self.problem.staying[:, :, None]

    @cached_property
    def rough_chances(self) -> Array:
        """`chances` in single precision, which is enough for choosing."""
        return single(self.chances)

    @cached_property
    def rough_moves(self) -> Array:
        """`moves` in single precision."""
        return single(self.moves)

    @cached_property
    def summed_moves(self) -> Array:
        """The same, with the total over the outcomes in place of the first."""
        return single(np.hstack([self.moves.sum(axis=1, keepdims=True), self.moves[:, 1:]]))

    @cached_property
    def outcomes(self) -> tuple[int, ...]:
        """As a tuple, their number is known when a kernel is compiled."""
        return tuple(range(self.problem.outcomes))

    def pass_work(self, nodes: float, next_nodes: float = 0) -> float:
        """The work of one age of a pass, which links anew if given the next age's nodes."""
        actions, outcomes, types = self.chances.shape
        choices = nodes * actions * types / BLOCK
        linking = LINK_WORK * (outcomes - 1) * next_nodes
        return CALL_WORK + choices * (CHOICE_WORK * (outcomes + 2) / 4 + linking)

    def widths(self, width: int, horizon: int) -> list[int]:
        """The nodes of each age of a graph. An age that fewer workers reach gets fewer."""
        life = self.problem.life
        there = life.survival(min(horizon, life.horizon(GRAPH_TAIL)))
        return np.maximum(width * np.sqrt(there), min(width, LEAST_WIDTH)).astype(int).tolist()


def padded(table: Array) -> Array:
    """The table with its last axis, of types, filled up with zeros to a whole number of blocks."""
    result = np.zeros((*table.shape[:-1], -(-table.shape[-1] // BLOCK) * BLOCK), table.dtype)
    result[..., : table.shape[-1]] = table
    return result


def single(table: Array) -> Array:
    """A table that is not negative, in single precision."""
    return np.ascontiguousarray(np.where(table < NEGLIGIBLE, 0, table), dtype=np.float32)
