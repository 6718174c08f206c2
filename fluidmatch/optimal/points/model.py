"""One worker's life, as the points engine computes on it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fluidmatch.optimal.budget import Meter
from fluidmatch.optimal.graphs.steps import Grading, Steps
from fluidmatch.optimal.points.graph_kernels import BLOCK
from fluidmatch.optimal.points.pace import grading_for, kinds_of_steps, reach_of
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team
from fluidmatch.support.resources import memory_left

TYPICAL_STAKES = 0.1
"""A temperature is meant for these stakes, and falls with them."""

NEGLIGIBLE = 1e-15
"""A smaller weight or chance counts as 0 in single precision, where subnormal numbers are slow."""

LEAST_WIDTH = 12
"""No step has fewer nodes."""

PEAK_BYTES = 1.7e9
"""What the limits of a graph and a proof add up to."""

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
    _plans: dict[int, Plan] = field(default_factory=dict, init=False, repr=False)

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

    @property
    def has_long_steps(self) -> bool:
        """Whether some steps last more than a period."""
        return len(self.grading.lengths) > 1

    @cached_property
    def grading(self) -> Grading:
        """The kinds of step that its graphs have."""
        return grading_for(self.problem)

    @cached_property
    def _stages(self) -> list[Stage]:
        """The tables of moves, for each kind of step."""
        stages = []
        for kind, table in enumerate(
            self.grading.moves(self.problem)[self.rows].transpose(1, 2, 3, 0)
        ):
            grades = self.grading.grades if kind else self.problem.outcomes
            moves = padded(table[:, :grades])
            stages.append(Stage(moves, single(moves), tuple(range(grades))))
        return stages

    def plan(self, count: int) -> Plan:
        """The plan of a graph with up to so many steps."""
        if count not in self._plans:
            kinds = kinds_of_steps(self.grading, count, reach_of(self.problem))
            ages = np.append(0, self.grading.lengths[kinds[:-1]].cumsum())
            steps = Steps(self.problem, self.grading, ages, kinds)
            self._plans[count] = Plan(steps, [self._stages[kind] for kind in kinds])
        return self._plans[count]


class Stage(NamedTuple):
    """One kind of step."""

    moves: Array  # [action, grade, type], padded: the chance of showing it, and not quitting
    rough_moves: Array  # The same in single precision, which is enough for choosing
    grades: tuple[int, ...]  # As a tuple, their number is known when a kernel is compiled.

    def work(self, nodes: float, next_nodes: float = 0) -> float:
        """This step's work in a pass, which links anew if given the next step's nodes."""
        actions, grades, types = self.moves.shape
        choices = nodes * actions * types / BLOCK
        linking = LINK_WORK * (grades - 1) * next_nodes
        return CALL_WORK + choices * (CHOICE_WORK * (grades + 2) / 4 + linking)


class Plan(NamedTuple):
    """A graph's steps. The last one's action is kept for life."""

    steps: Steps
    stages: list[Stage]

    def widths(self, width: int) -> list[int]:
        """The nodes of each step. One that fewer workers reach gets fewer."""
        there = np.append(1.0, self.steps.stays[:-1].cumprod())
        return np.maximum(width * np.sqrt(there), min(width, LEAST_WIDTH)).astype(int).tolist()


def padded(table: Array) -> Array:
    """The table with its last axis, of types, filled up with zeros to a whole number of blocks."""
    result = np.zeros((*table.shape[:-1], -(-table.shape[-1] // BLOCK) * BLOCK), table.dtype)
    result[..., : table.shape[-1]] = table
    return result


def single(table: Array) -> Array:
    """A table that is not negative, in single precision."""
    return np.ascontiguousarray(np.where(table < NEGLIGIBLE, 0, table), dtype=np.float32)
