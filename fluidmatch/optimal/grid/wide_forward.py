"""A controller run for each true type, in any model: equations (4)-(6), summed by node."""

from __future__ import annotations

import numpy as np

from fluidmatch.optimal.grid.model import CALL_WORK, Controller, GridModel
from fluidmatch.optimal.grid.stationary import rule_matrix, solve_life
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array, shares
from fluidmatch.support.compiled import kernel
from fluidmatch.support.errors import TooLargeError

FOR_EVER = 2**62
"""As the age at which a controller settles: never. Its rule is then the same at every age."""

TAIL = 1e-15
"""The share of a life that is not followed."""

LEAST_MASS = 1e-13
"""A node with less than this, over the mean life, is dropped."""

MAX_VISITS = 1e11
"""Nodes times ages: a few minutes."""


def wide_routing(model: GridModel, controller: Controller, problem: Problem) -> Array:
    """The exact routing, for any workers who do the same jobs."""
    life = problem.life
    moves = problem.ranked * problem.staying
    if controller.settled == FOR_EVER and life.is_memoryless:
        periods = np.array([_stationary(model, controller.rule, own, life.mean) for own in moves])
    else:
        periods = _by_age(model, controller, problem, moves.transpose(1, 2, 0).copy())
    return periods / life.mean if life.quits else shares(periods)


def _stationary(model: GridModel, rule: Array, moves: Array, mean: float) -> Array:
    """One type's periods at each action."""
    chances = model.rounding * moves[:-1].repeat(model.grid.types, axis=1)
    matrix = rule_matrix(rule, model.targets, chances)
    visits = solve_life(model, (1 - 1 / mean) * matrix.T.tocsr(), model.start)
    return np.bincount(rule, np.maximum(visits, 0.0), len(moves))


def _by_age(model: GridModel, controller: Controller, problem: Problem, moves: Array) -> Array:
    life = problem.life
    last = min(controller.settled, life.horizon(TAIL) - 1)
    if last * model.grid.nodes > MAX_VISITS:
        raise TooLargeError(
            f"This policy never settles, and N = {life:,} is too long to follow it. About "
            f"{int(MAX_VISITS / model.grid.nodes):,} periods fit, and any geometric life."
        )
    rule = controller.rule.copy()
    ages, changed, actions = controller.changes.T
    ends = np.searchsorted(ages, np.arange(last + 2)) if len(ages) else None
    masses: Array = np.repeat(model.start[:, None], problem.types, axis=1)
    after: Array = np.zeros(masses.shape)
    periods = np.zeros((problem.jobs + 1, problem.types))
    least = problem.rarity * LEAST_MASS / (life.mean * model.grid.nodes)
    for age in range(last + 1):
        if ends is not None:
            rule[changed[ends[age] : ends[age + 1]]] = actions[ends[age] : ends[age + 1]]
        if age < last:
            tables = model.targets, model.rounding, moves, life.stay(age), rule, least
            moved = _step(*tables, masses, after, periods)
            model.spend(
                masses.size + 2 * moved * model.targets.shape[2] * problem.types + CALL_WORK
            )
            masses, after = after, masses
    kept = np.array([np.bincount(rule, mass, len(periods)) for mass in masses.T])
    return np.asarray(periods.T + kept * problem.periods_left(last))


@kernel
def _step(
    targets: Array,
    rounding: Array,
    moves: Array,
    stay: float,
    rule: Array,
    least: float,
    masses: Array,
    after: Array,
    periods: Array,
) -> int:
    """Move the masses on by one period, and clear them. Returns how many nodes had any."""
    _, jobs, span = targets.shape
    _, outcomes, types = moves.shape
    corners = span // outcomes
    moved = 0
    for node in range(len(masses)):
        total = 0.0
        for i in range(types):
            total += masses[node, i]
        if total > least:
            moved += 1
            action = rule[node]
            for i in range(types):
                periods[action, i] += masses[node, i]
                after[node, i] += stay * masses[node, i] * (action == jobs)
            for rank in range(outcomes if action < jobs else 0):
                for corner in range(rank * corners, (rank + 1) * corners):
                    share = stay * rounding[node, action, corner]
                    target = targets[node, action, corner]
                    for i in range(types):
                        after[target, i] += share * masses[node, i] * moves[action, rank, i]
        for i in range(types):
            masses[node, i] = 0.0
    return moved
