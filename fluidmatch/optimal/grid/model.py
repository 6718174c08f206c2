"""Problem (14) on belief grids: the moves between their nodes, and a controller's form."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from fluidmatch.optimal.budget import Budget, Meter
from fluidmatch.optimal.grid.beliefs import BeliefGrid
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team

CALL_WORK = 12_000
"""What a call from Python costs."""

BATCH_WORK = 2e7
"""Compiled code returns after about this much, so that the time limit is looked at."""

SPLIT_WORK = 150_000
"""A step with more work is done in two halves. This depends on the size alone, so the result is
the same on any number of cores."""

ENTRY_WORK = 35.0
"""What it costs to set up one corner of one move."""

FOR_EVER = 2**62
"""As the age at which a controller settles: never. Its last rule then serves at every age."""


class Rules(NamedTuple):
    """What a controller does in the epoch that starts at the age `first`. `rule` is the action at
    each node of the grid at that age, and each row (age, node, action) of `changes` revises it."""

    first: int
    grid: BeliefGrid
    rule: Array
    changes: Array


@dataclass(frozen=True, eq=False)
class Controller:
    """A WHO policy with a hidden node of a belief grid. Each epoch of a life has its own grid.

    The node starts at a random corner of the prior's cell. After each outcome it moves to a random
    corner of the cell of its updated belief, and when an epoch ends, of its cell on the next grid.
    From age `settled` on, neither the node nor the rule changes.
    """

    epochs: tuple[Rules, ...]
    settled: int

    @property
    def grids(self) -> dict[int, BeliefGrid]:
        """By the age at which each takes over."""
        return {rules.first: rules.grid for rules in self.epochs}


class Moves(NamedTuple):
    """Where each outcome leads, as `[job, node, corner of an outcome]`, and with what share.

    Neighbours mostly take the same job, so a pass reads these in order.
    """

    corners: Array
    shares: Array

    def under(self, rule: Array) -> Any:
        """`[node, next node]`, as a sparse matrix. An idle node leads to itself."""
        jobs, nodes, span = self.corners.shape
        every = np.arange(nodes)
        working = (rule < jobs)[:, None]
        job = np.minimum(rule, jobs - 1)
        entries = np.where(working, self.shares[job, every], np.eye(1, span))
        columns = np.where(working, self.corners[job, every], every[:, None])
        return sparse_rows(columns, entries, nodes)

    def expected(self, values: Array) -> Array:
        """`[node, job]`: some values at the nodes, one period later."""
        return np.asarray(np.einsum("jnc,jnc->nj", self.shares, values[self.corners]))


def sparse_rows(columns: Array, entries: Array, width: int) -> Any:
    """The matrix with these entries in each row."""
    starts = columns.shape[1] * np.arange(len(columns) + 1)
    return scipy.sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(columns), width))


class GridModel:
    """One worker's life, with a grid for each epoch, given by the age at which it starts.

    `work` counts about one for each nanosecond of a pass, and a pass cuts itself short, validly, at
    `allowance`.
    """

    def __init__(
        self,
        problem: Problem,
        grids: Mapping[int, BeliefGrid],
        team: Team,
        allowance: float = np.inf,
        meter: Meter | None = None,
    ) -> None:
        self.problem = problem
        self.team = team
        self.allowance = allowance
        self.work = 0.0
        self.pass_work = 0.0
        """The work so far, less that of setting up."""
        self._meter = meter or Meter(Budget(), np.inf)
        self.span = problem.outcomes * len(problem.rows)
        """The corners that one job can lead to."""
        self.epochs: list[Epoch] = []
        for first, grid in grids.items():
            before = self.epochs[-1].grid.weights if first else problem.distinct_prior[None]
            self.epochs.append(Epoch(self, first, grid, before))

    def spend(self, work: float, setting_up: bool = False) -> None:
        """Count some work that is about to be done, unless time is up."""
        self.work += work
        self.pass_work += 0.0 if setting_up else work
        self._meter.spend(work)

    def at_prior(self, regrets: Array) -> float:
        """A new worker's regret, from the first grid's, less what rounding can add in a life."""
        rounding = 1e-15 * (self.problem.lifetime + 100)
        return float(self.epochs[0].on_arrival(regrets)[0]) * (1 - rounding)


class Epoch:
    """The ages from `first` on that share a grid. Workers come to it with one of the beliefs
    `arrivals`, which are the nodes of the grid before, or the prior."""

    def __init__(self, model: GridModel, first: int, grid: BeliefGrid, arrivals: Array) -> None:
        self.first = first
        self.grid = grid
        self.arrivals = arrivals
        self._model = weakref.proxy(model)  # A cycle would keep the tables of an old grid alive.

    @cached_property
    def splits(self) -> Moves:
        """The bound's moves. A share includes the outcome's chance, and that of not quitting."""
        staying = self._model.problem.staying[:-1, None, :, None]

        def split(after: Array, _: Array) -> tuple[Array, Array]:
            corners, shares, _ = self.grid.split(after)
            return corners, shares * staying

        return self._moves(split)

    @cached_property
    def roundings(self) -> Moves:
        """A controller's moves. A share is a chance, given the outcome."""
        return self._moves(self.grid.rounded)

    @cached_property
    def stays(self) -> Array:
        """`[node, job]`: the share of the splits that leads back to the same node."""
        corners, shares = self.splits
        is_same = corners == np.arange(self.grid.nodes, dtype=np.uint32)[:, None]
        stay, away = (np.einsum("jnc,jnc->nj", shares, mask) for mask in (is_same, ~is_same))
        return np.where((away > 0) | self._model.problem.life.quits, stay.clip(max=1 - 1e-16), 1.0)

    @cached_property
    def entry(self) -> Any:
        """`[node, arrival]`: the chance that a controller starts this epoch there."""
        return sparse_rows(*self.grid.rounded(self.arrivals), self.grid.nodes).T

    @cached_property
    def entry_splits(self) -> Any:
        """`[arrival, node]`: the share of each arrival that the bound sends to each node."""
        return sparse_rows(*self.grid.split(self.arrivals)[:2], self.grid.nodes)

    def on_arrival(self, regrets: Array) -> Array:
        """A bound on the regret at each arrival, given one at each node."""
        return np.asarray(self.entry_splits @ regrets)

    def _moves(self, landing: Callable[[Array, Array], tuple[Array, Array]]) -> Moves:
        def fill(start: int, stop: int) -> None:
            chances = model.problem.distinct_chances[:, None]
            found = landing(
                self.grid.weights[start:stop, None] * chances, np.arange(start, stop)[:, None]
            )
            for table, part in zip(moves, found, strict=True):
                table[:, start:stop] = part.reshape(len(table), -1, model.span)

        model = self._model
        shape = model.problem.jobs, self.grid.nodes, model.span
        moves = Moves(np.empty(shape, np.uint32), np.empty(shape))
        node_work = ENTRY_WORK * model.problem.jobs * model.span
        size = int(BATCH_WORK / 4 / node_work) + 1
        for start in range(0, self.grid.nodes, size):
            stop = min(start + size, self.grid.nodes)
            model.spend((stop - start) * node_work + 10 * CALL_WORK, setting_up=True)
            model.team.run(fill, model.team.cuts(start, stop, (stop - start) * node_work / 4))
        return moves
