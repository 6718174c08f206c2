"""Problem (14) on a belief grid: the moves between its nodes, and a controller's form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from fluidmatch.optimal.budget import Budget, Meter
from fluidmatch.optimal.grid.beliefs import BeliefGrid
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team

CALL_WORK = 12_000
"""What a call from Python costs."""

ENTRY_WORK, SLICE_ENTRIES = 60.0, 400_000
"""What it costs to set up one corner of one move. So many are set up at a time."""


@dataclass(frozen=True, eq=False)
class Controller:
    """A WHO policy with a hidden node of a belief grid.

    The node starts at a random corner of the prior's cell. After each outcome it moves to a
    random corner of the cell of its updated belief. `rule` is the action at each node at age 0,
    and each row (age, node, action) of `changes` revises it. From age `settled` on, neither the
    node nor the rule changes.
    """

    grid: BeliefGrid
    rule: Array
    changes: Array
    settled: int


def _types_left(grid: BeliefGrid, weights: Array) -> Array:
    """At each node. Where the edges have boxes of their own, no other node counts as on one."""
    left = np.count_nonzero(weights, axis=1)
    if len(grid.levels) > grid.types:
        edge_boxes = (grid.sizes > 1).sum(axis=1) == 1
        inside = np.append(~edge_boxes, True).repeat(np.diff([*grid.offsets, grid.nodes]))
        left[inside] = np.maximum(left[inside], 3)
    return np.asarray(left)


class GridModel:
    """The moves between the nodes of a grid.

    `corners[node, job]` lists where each outcome leads. `shares` holds the matching
    weights, which include its chance and that of not quitting. `targets` and `rounding` say the
    same of a controller, given the outcome, and `start` is where it begins. `work` counts about
    one for each nanosecond of a pass, and a pass cuts itself short, validly, at `allowance`.
    """

    def __init__(
        self,
        problem: Problem,
        grid: BeliefGrid,
        team: Team,
        allowance: float = np.inf,
        meter: Meter | None = None,
    ) -> None:
        self.problem = problem
        self.grid = grid
        self.team = team
        self.allowance = allowance
        self.work = 0.0
        self._meter = meter or Meter(Budget(), np.inf)
        self.rows = problem.rows
        self.chances = problem.distinct_chances
        every = np.arange(grid.nodes)
        self.weights = grid.weights(every)
        self.totals = self.weights.sum(axis=1)
        self.types_left = _types_left(grid, self.weights)
        self.on_edge = self.types_left <= 2
        self.node_work = problem.jobs * problem.outcomes * grid.types
        shape = grid.nodes, problem.jobs, problem.outcomes * grid.types
        self.corners = np.empty(shape, dtype=np.uint32)
        self.shares = np.empty(shape)
        self.targets = np.empty(shape, dtype=np.uint32)
        self.rounding = np.empty(shape)
        self.stays = np.empty(shape[:2])
        for nodes in np.array_split(every, self.corners.size // SLICE_ENTRIES + 1):
            work = ENTRY_WORK * len(nodes) * self.node_work
            self.spend(work)
            team.run(self._fill_moves, team.cuts(nodes[0], nodes[-1] + 1, work / 10))
        self._prior = grid.split(problem.distinct_prior, True)
        self.start = np.bincount(*grid.rounded(problem.distinct_prior, True), grid.nodes)
        self.spend(1e7)

    def _fill_moves(self, start: int, stop: int) -> None:
        nodes = np.arange(start, stop)
        from_exact = nodes[:, None, None] >= self.grid.first_exact
        here = nodes[:, None, None, None]
        flat = len(nodes), *self.corners.shape[1:]
        after = self.weights[nodes, None, None] * self.chances
        corners, weights = self.grid.split(after, from_exact)
        weights *= self.problem.staying[:-1, :, None]
        self.corners[nodes] = corners.reshape(flat)
        self.shares[nodes] = weights.reshape(flat)
        away = (corners != here) & (weights > 0)
        stay = np.minimum((weights * ~away).sum(axis=(2, 3)), 1 - 1e-16)
        may_leave = away.any(axis=(2, 3)) | self.problem.life.quits
        self.stays[nodes] = np.where(may_leave, stay, 1.0)

        corners, rounding = self.grid.rounded(after, from_exact)
        ruled_out = ~rounding.any(axis=3, keepdims=True)  # Then the controller stays put.
        self.targets[nodes] = np.where(ruled_out, here, corners).reshape(flat)
        self.rounding[nodes] = np.where(ruled_out, 1 / self.grid.types, rounding).reshape(flat)

    def moves_under(self, rule: Array, corners: Array, shares: Array) -> Any:
        """`[node, next node]`, as a sparse matrix. An idle node leads to itself."""
        nodes, jobs, span = corners.shape
        every = np.arange(nodes)
        working = (rule < jobs)[:, None]
        job = np.minimum(rule, jobs - 1)
        entries = np.where(working, shares[every, job], np.eye(1, span))
        columns = np.where(working, corners[every, job], every[:, None])
        starts = span * np.arange(nodes + 1)
        return scipy.sparse.csr_array((entries.ravel(), columns.ravel(), starts), (nodes, nodes))

    def spend(self, work: float) -> None:
        """Count some work that is about to be done, unless time is up."""
        self.work += work
        self._meter.spend(work)

    def at_prior(self, regrets: Array) -> float:
        """A new worker's regret, less what rounding can add in a life."""
        rounding = 1e-15 * (self.problem.lifetime + 100)
        return float(self._prior[1] @ regrets[self._prior[0]]) * (1 - rounding)
