"""A controller on a belief grid, as a component of a mixture."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fluidmatch.optimal.filters import RecentFilters
from fluidmatch.optimal.grid.forward import periods_by_age, routing_of
from fluidmatch.optimal.grid.model import Controller, GridModel, Rules
from fluidmatch.optimal.problem import Losses, Problem
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team

AGE_BITS = 31
"""A change of rule is looked up by a key with its node, and then so many bits for its age."""

Place = tuple[Array, Array]
"""The nodes at which a worker may be after some history, and the chance of each with her jobs."""


@dataclass(frozen=True, eq=False)
class GridPolicy:
    """A controller, with the problem whose beliefs its nodes stand for.

    The node does not depend on the worker's type, given her history. So filtering it along that
    history gives π(H, ·), and this is a WHO policy.
    """

    problem: Problem
    controller: Controller
    own_routing: Array | None = None
    """Its routing in its own problem, if the search that made it has found that."""
    _filters: RecentFilters[Place] = field(default_factory=RecentFilters, init=False, repr=False)

    def routing(self, problem: Problem) -> Array:
        """Equations (4)-(6), by running the controller for each true type."""
        with Team() as team:
            model = GridModel(self.problem, self.controller.grids, team)
            return routing_of(model, self.controller, problem)

    def by_age(self, problem: Problem, ages: int) -> Array:
        """`[age, type, action]`: her chance of being there at that age, and taking that action."""
        with Team() as team:
            model = GridModel(self.problem, self.controller.grids, team)
            return periods_by_age(model, self.controller, problem, ages)

    def choices(self, jobs: Array, outcomes: Array, actions: int) -> Array:
        """The chance of these jobs and then of each action, by filtering the hidden node."""
        nodes, chances = self._filters.after(jobs, outcomes, self._at_start, self._advanced)
        return np.bincount(self._actions(len(jobs), nodes), chances, actions)

    def _at_start(self) -> Place:
        prior = self.problem.distinct_prior[None]
        return _merged(np.ones(1), *self.controller.grids[0].rounded(prior))

    def _advanced(self, place: Place, jobs: Array, outcomes: Array, first: int) -> Place:
        problem, grids = self.problem, self.controller.grids
        grid = self._rules(first).grid
        nodes, chances = place
        for age in range(first, len(jobs)):
            agree = self._actions(age, nodes) == jobs[age]
            nodes, chances = nodes[agree], chances[agree]
            if not len(nodes):
                break
            if jobs[age] < problem.jobs and age < self.controller.settled:
                after = grid.weights[nodes] * problem.distinct_chances[jobs[age], outcomes[age]]
                nodes, chances = _merged(chances, *grid.rounded(after, nodes))
            if age + 1 in grids:
                nodes, chances = _merged(chances, *grids[age + 1].rounded(grid.weights[nodes]))
                grid = grids[age + 1]
        return nodes, chances

    def best_choice(self, belief: Array, age: int, _: Losses) -> Array:
        """What it does at the heaviest corner of a belief's cell."""
        corners, shares, _cell = self._rules(age).grid.split(
            np.bincount(self.problem.places, belief)
        )
        action = self._actions(age, corners.astype(np.int64))[shares.argmax()]
        return np.asarray(np.eye(self.problem.jobs + 1)[action])

    def _rules(self, age: int) -> Rules:
        return next(rules for rules in reversed(self.controller.epochs) if rules.first <= age)

    @cached_property
    def _timetables(self) -> dict[int, tuple[Array, Array]]:
        """For each epoch, the keys and actions of its changes of rule, by node and then by age."""
        tables = {}
        for rules in self.controller.epochs:
            ages, nodes, actions = rules.changes.astype(np.int64).T
            keys = np.append(-1, nodes << AGE_BITS | ages)
            order = keys.argsort()
            tables[rules.first] = keys[order], np.append(0, actions)[order]
        return tables

    def _actions(self, age: int, nodes: Array) -> Array:
        rules = self._rules(age)
        keys, actions = self._timetables[rules.first]
        wanted = nodes << AGE_BITS | min(age, 2**AGE_BITS - 1)
        latest = np.searchsorted(keys, wanted, side="right") - 1
        changed = keys[latest] >> AGE_BITS == nodes
        return np.where(changed, actions[latest], rules.rule[nodes])


def _merged(chances: Array, corners: Array, rounding: Array) -> tuple[Array, Array]:
    """The nodes to which some beliefs with these chances are rounded, and the chance of each."""
    reached, row = np.unique(corners.ravel().astype(np.int64), return_inverse=True)
    total = np.bincount(row, (chances[:, None] * rounding).ravel())
    return reached[total > 0], total[total > 0]
