"""Columns, which are policies with their routings, and mixtures of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import scipy

from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array

LEAST_WEIGHT = 1e-11
"""An interior-point solver gives every routing some weight. Less than this counts as none."""

SAME = 1e-11
"""A mixture of fewer columns replaces another if no feature differs by more."""


class Component(Protocol):
    """A policy in a mixture. It may also have a `best_choice(belief, age, losses)`, for any
    history."""

    def routing(self, problem: Problem) -> Array:
        """Its exact routing, for any workers who do the same jobs."""

    def choices(self, jobs: Array, outcomes: Array, actions: int) -> Array:
        """The chance that it gives these jobs, given these outcomes, and then each action."""


@dataclass(frozen=True)
class Lifelong:
    """The policy that keeps one action for life."""

    action: int

    def routing(self, problem: Problem) -> Array:
        """The routing of one action for life, which differs by type only if workers quit."""
        return problem.lifelong_routing(self.action)

    def choices(self, jobs: Array, outcomes: Array, actions: int) -> Array:
        """1 at its action, unless it would not have led here."""
        return np.eye(actions)[self.action] * (jobs == self.action).all()


@dataclass(frozen=True, eq=False)
class Column:
    """A policy, in whatever form its engine can rebuild it from, and its routing.

    It is for the workers of one `group`, so the routing of all other types is 0.
    """

    policy: Any
    routing: Array
    group: int = field(default=0, kw_only=True)

    @property
    def lifelong(self) -> bool:
        """Whether it keeps one action for life. Every engine must be able to rebuild those."""
        return isinstance(self.policy, Lifelong)

    def totals(self, prior: Array, rewards: Array) -> tuple[float, Array]:
        """What it earns of some rewards, and its use of each job, per unit of mass and period."""
        return float(prior @ (self.routing * rewards).sum(axis=1)), prior @ self.routing[:, :-1]


Mixture = list[tuple[float, Column]]
"""Each new worker draws one of her group's columns with these chances. That is a WHO policy too."""


def lifelong_columns(problem: Problem, actions: Array) -> list[Column]:
    """For each group, the policies that keep one of these actions for life, if it may."""
    return [
        Column(Lifelong(a), problem.lifelong_routing(a) * own[:, None], group=number)
        for number, group in enumerate(problem.every_group)
        for own in [group.among(problem.types)]
        for a in group.actions[actions[group.actions]].tolist()
    ]


def idle_columns(problem: Problem) -> list[Column]:
    """Each group's policy that idles."""
    return lifelong_columns(problem, np.arange(problem.jobs + 1) == problem.jobs)


def group_rows(columns: Sequence[Column]) -> Array:
    """`[group, column]`: 1 where the column is the group's. These are the convexity rows."""
    groups = np.array([column.group for column in columns])
    return 1.0 * (np.arange(groups.max() + 1)[:, None] == groups)


def best_in_each_group(values: Array, rows: Array) -> Array:
    """`[group]`: the most of the columns' values, given their `group_rows`."""
    return np.where(rows > 0, values, -np.inf).max(axis=1)


def lifelong_shares(mixture: Mixture, actions: int) -> Array:
    """The share of workers who keep each action for life."""
    given = np.zeros(actions)
    for weight, column in mixture:
        if column.lifelong:
            given[column.policy.action] += weight
    return given


def stacked(columns: Sequence[Column]) -> Array:
    """`[column, type, action]`."""
    return np.array([column.routing for column in columns])


def mixture_of(weights: Array, columns: Sequence[Column]) -> Mixture:
    """The mixture with about these weights."""
    kept = np.flatnonzero(weights > LEAST_WEIGHT).tolist()
    totals = np.bincount([columns[k].group for k in kept], weights[kept])
    return [(float(weights[k] / totals[columns[k].group]), columns[k]) for k in kept]


def mean_routing(mixture: Mixture) -> Array:
    """A mixture's routing."""
    return np.tensordot([weight for weight, _ in mixture], stacked([c for _, c in mixture]), 1)


def thinned(mixture: Mixture, features: Array) -> Mixture:
    """A mixture with the same `features[feature, column]`, over no more columns than their rank."""
    target = features @ [weight for weight, _ in mixture]
    try:
        weights = scipy.optimize.nnls(features, target, maxiter=30 * len(mixture))[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return mixture
    same = np.abs(features @ weights - target).max() <= SAME
    return mixture_of(weights, [column for _, column in mixture]) if same else mixture


def within_capacity(problem: Problem, mixture: Mixture, prior: Array, supply: Array) -> Mixture:
    """The mixture, with what the solver's tolerance let through sent to idle."""
    weights = np.array([w for w, _ in mixture])
    columns = [column for _, column in mixture]
    demands = prior @ stacked(columns)[:, :, :-1]
    for demand, room in zip(demands.T, supply, strict=True):
        for k in np.argsort(-demand):  # The heaviest user gives up the least weight.
            if weights @ demand > room and demand[k] > 0:
                weights[k] -= min(weights[k], (weights @ demand - room) / demand[k])
    weights = np.append(weights, 1 - group_rows(columns) @ weights)
    columns += idle_columns(problem)
    return [(float(w), column) for w, column in zip(weights, columns, strict=True) if w > 1e-15]
