"""A controller on a belief grid, as a component of a mixture."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fluidmatch.optimal.grid.beliefs import BeliefGrid
from fluidmatch.optimal.grid.forward import FOR_EVER, periods_by_age, routing_of
from fluidmatch.optimal.grid.model import Controller, GridModel
from fluidmatch.optimal.problem import Losses, Problem
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team
from fluidmatch.support.formats import exactly, require

AGE_BITS = 31
"""A change of rule is looked up by a key with its node, and then so many bits for its age."""


@dataclass(frozen=True, eq=False)
class GridPolicy:
    """A controller, with the problem whose beliefs its nodes stand for.

    The node does not depend on the worker's type, given her history. So filtering it along that
    history gives π(H, ·), and this is a WHO policy.
    """

    problem: Problem
    controller: Controller
    own_routing: Array | None = None
    """That in its own problem, if the search that made it has found it."""

    def routing(self, problem: Problem) -> Array:
        """Equations (4)-(6), by running the controller for each true type."""
        with Team() as team:
            model = GridModel(self.problem, self.controller.grid, team)
            return routing_of(model, self.controller, problem)

    def by_age(self, problem: Problem, ages: int) -> Array:
        """`[age, type, action]`: the same, for each of the first ages."""
        with Team() as team:
            model = GridModel(self.problem, self.controller.grid, team)
            return periods_by_age(model, self.controller, problem, ages)

    def choices(self, jobs: Array, outcomes: Array, actions: int) -> Array:
        """The chance of these jobs and then of each action, by filtering the hidden node."""
        controller = self.controller
        moves = self.problem.distinct_chances
        prior = self.problem.distinct_prior[None]
        nodes, chances = self._move(np.array([controller.grid.first_exact]), np.ones(1), prior)
        for age, (job, outcome) in enumerate(zip(jobs.tolist(), outcomes.tolist(), strict=True)):
            agree = self._actions(age, nodes) == job
            nodes = nodes[agree]
            chances = chances[agree]
            if not len(nodes):
                return np.zeros(actions)
            if job < self.problem.jobs and age < controller.settled:
                after = controller.grid.weights(nodes) * moves[job, outcome]
                nodes, chances = self._move(nodes, chances, after)
        return np.bincount(self._actions(len(jobs), nodes), chances, actions)

    def best_choice(self, belief: Array, age: int, _: Losses) -> Array:
        """What it does at the heaviest corner of a belief's cell."""
        weights = np.bincount(self.problem.places, belief)
        corners, shares = self.controller.grid.split(weights)
        action = self._actions(age, corners.astype(np.int64))[shares.argmax()]
        return np.asarray(np.eye(self.problem.jobs + 1)[action])

    def _move(self, nodes: Array, chances: Array, after: Array) -> tuple[Array, Array]:
        grid = self.controller.grid
        corners, rounding = grid.rounded(after, nodes >= grid.first_exact)
        ruled_out = ~rounding.any(axis=1)
        corners[ruled_out, 0] = nodes[ruled_out]
        rounding[ruled_out, 0] = 1.0
        reached, row = np.unique(corners.ravel().astype(np.int64), return_inverse=True)
        total = np.bincount(row, (chances[:, None] * rounding).ravel())
        return reached[total > 0], total[total > 0]

    @cached_property
    def _timetable(self) -> tuple[Array, Array]:
        """The keys and actions of the changes of rule, sorted by node and then by age."""
        ages, nodes, actions = self.controller.changes.astype(np.int64).T
        keys = np.append(-1, nodes << AGE_BITS | ages)
        order = keys.argsort()
        return keys[order], np.append(0, actions)[order]

    def _actions(self, age: int, nodes: Array) -> Array:
        keys, actions = self._timetable
        wanted = nodes << AGE_BITS | min(age, 2**AGE_BITS - 1)
        latest = np.searchsorted(keys, wanted, side="right") - 1
        changed = keys[latest] >> AGE_BITS == nodes
        return np.where(changed, actions[latest], self.controller.rule[nodes])


def pack_grid(policy: GridPolicy) -> dict[str, Any]:
    """The fields of an archive."""
    controller = policy.controller
    return {
        "prior": policy.problem.prior,
        "settled": controller.settled,
        "forgiving": controller.grid.forgiving,
        "log_rounding": controller.grid.log_rounding,
        "levels": controller.grid.ladder,
        "sizes": controller.grid.sizes,
        "exact": controller.grid.exact,
        "rule": controller.rule,
        "changes": controller.changes,
    }


def unpack_grid(fields: Mapping[str, Any], problem: Problem) -> GridPolicy:
    """The same again, checked."""
    prior = exactly(fields.get("prior", problem.prior), float, "prior")
    require(prior.shape == (problem.types,) and 0 <= prior.min() <= prior.max() <= 1, "prior")
    problem = replace(problem, prior=prior)
    flags = bool(fields["forgiving"]), bool(fields["log_rounding"])
    grid = BeliefGrid.stored(fields["levels"], fields["sizes"], len(problem.rows), *flags)
    exact = exactly(fields.get("exact", grid.exact), float, "exact nodes")
    require(exact.ndim == 2 and exact.shape[1] == grid.types, "exact nodes")
    require((exact >= 0).all() and (exact.max(axis=1) == 1).all(), "exact nodes")
    grid = grid.with_exact(exact)
    settled = int(fields["settled"])
    rule = exactly(fields["rule"], np.uint8, "rule")
    changes = exactly(fields["changes"], np.int32, "changes")
    require(rule.shape == (grid.nodes,) and rule.max() <= problem.jobs, "rule")
    require(changes.ndim == 2 and changes.shape[1] == 3, "changes")
    largest = [settled, grid.nodes - 1, problem.jobs]
    require(((changes >= 0) & (changes <= largest)).all(), "changes")
    stationary = settled == FOR_EVER and problem.life.is_memoryless and not len(changes)
    require(stationary or 0 <= settled <= problem.life.horizon(1e-15), "ages")
    require((np.diff(changes[:, 0]) >= 0).all(), "ages")
    return GridPolicy(problem, Controller(grid, rule, changes, settled))
