"""The compiled backward passes over a belief grid. `model.GridModel` explains the tables."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel

U: Any = np.uint64


class Periods(NamedTuple):
    """What differs from one age to the next, for the ages from `first` on."""

    first: int
    stays: Array  # [age]: the chance that a life goes on
    losses: Array  # [age, type, action], or no rows if the nodes' losses are the same at every age
    weights: Array  # [node, type]


@inlined
def _later_regret(corners: Array, shares: Array, later: Array, node: int, job: int) -> float:
    """After a job. Two sums run side by side, since each addition must wait for the one before."""
    span = U(corners.shape[2])
    even = (
        shares[node, job, span - U(1)] * later[corners[node, job, span - U(1)]]
        if span % U(2)
        else 0.0
    )
    odd = 0.0
    for c in range(U(1), span, U(2)):
        even += shares[node, job, c - U(1)] * later[corners[node, job, c - U(1)]]
        odd += shares[node, job, c] * later[corners[node, job, c]]
    return even + odd


@inlined
def _weigh_losses(nodes: Array, weights: Array, by_type: Array, losses: Array) -> None:
    for node in nodes:
        for action in range(U(by_type.shape[1])):
            loss = 0.0
            for i in range(U(len(by_type))):
                loss += weights[node, i] * by_type[i, action]
            losses[node, action] = loss


@kernel
def backward_ages(
    nodes: Array,
    corners: Array,
    shares: Array,
    losses: Array,
    values: Array,
    rule: Array,
    periods: Periods,
    age: int,
    log: Array,
) -> tuple[int, int]:
    """Bellman's equation for the regret to go, from `age` back to the first or until `log` fills.

    Age a's regrets are `values[a % 2]`. Near-ties keep the later action, and any other change is
    logged as (later age, node, later action). Returns the age reached, and the entries in `log`.
    """
    jobs = U(corners.shape[1])
    logged = 0
    while age > periods.first and logged + len(nodes) <= len(log):
        later, regrets = values[age % 2], values[1 - age % 2]
        stay = periods.stays[age - 1 - periods.first]
        if len(periods.losses):
            _weigh_losses(nodes, periods.weights, periods.losses[age - 1 - periods.first], losses)
        for node in nodes:
            best = losses[node, jobs] + stay * later[node]
            choice = jobs
            later_choice = rule[node]
            usual = best
            for job in range(jobs):
                regret = losses[node, job] + stay * _later_regret(corners, shares, later, node, job)
                usual = regret if job == later_choice else usual
                choice = job if regret < best else choice
                best = min(regret, best)
            regrets[node] = best
            if usual > best * (1 + 1e-13):
                log[logged, 0] = age
                log[logged, 1] = node
                log[logged, 2] = later_choice
                rule[node] = choice
                logged = logged + 1
        age -= 1
    return age, logged


@kernel
def stationary_sweep(
    nodes: Array,
    corners: Array,
    shares: Array,
    losses: Array,
    visits: Array,
    periods: float,
    regrets: Array,
    rule: Array,
) -> float:
    """A Gauss-Seidel sweep for a life that ends with chance 1 / periods each period.

    `visits` is the expected length of a stay at a node, so staying is solved in closed form.
    Returns the largest rise of a regret.
    """
    jobs = U(corners.shape[1])
    survival = 1 - 1 / periods
    rise = 0.0
    for node in nodes:
        before = regrets[node]
        regrets[node] = 0.0
        best = losses[node, jobs] * periods
        choice = jobs
        for job in range(jobs):
            later = _later_regret(corners, shares, regrets, node, job)
            regret = (losses[node, job] + survival * later) * visits[node, job]
            choice = job if regret < best else choice
            best = min(regret, best)
        regrets[node], rule[node] = best, choice
        rise = max(rise, best - before)
    return rise
