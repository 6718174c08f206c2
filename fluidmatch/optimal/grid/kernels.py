"""The compiled backward passes over a belief grid. `model.Epoch` explains the tables.

A node's best action seldom changes from one pass to the next, while all regrets only rise. So each
node remembers what its best rival action last lost. While its own action loses no more than that,
no other need be tried.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel

U: Any = np.uint64

TIE = 1e-13
"""An action must be better by this share to replace a node's own, or rounding would flip them."""


class Choices(NamedTuple):
    """What each node can do, and what it does."""

    corners: Array  # [job, node, corner of an outcome]
    shares: Array  # The same
    losses: Array  # [node, action]: in one period
    rule: Array  # [node]
    rivals: Array  # [node]: a lower bound on the regret of every other action


class Periods(NamedTuple):
    """What differs from one age to the next, for the ages from `first` on."""

    first: int
    stays: Array  # [age]: the chance that a life goes on
    losses: Array  # [age, type, action], or no rows if the nodes' losses are the same at every age
    weights: Array  # [node, type]
    rising: bool  # Whether a younger worker surely has no less regret, on any action


@inlined
def _regret(
    choices: Choices, later: Array, stay: float, visits: Array | None, node: int, action: int
) -> float:
    """An action's, now and later. Two sums run side by side, as an addition waits for the last."""
    corners, shares, losses, _, _ = choices
    even, odd = later[node], 0.0
    if action < len(corners):
        span = U(corners.shape[2])
        last = span - U(1)
        even = shares[action, node, last] * later[corners[action, node, last]] if span % U(2) else 0
        for c in range(U(1), span, U(2)):
            even += shares[action, node, c - U(1)] * later[corners[action, node, c - U(1)]]
            odd += shares[action, node, c] * later[corners[action, node, c]]
    regret = losses[node, action] + stay * (even + odd)
    return regret if visits is None else regret * visits[node, action]


@inlined
def _reconsider(
    choices: Choices, later: Array, stay: float, visits: Array | None, node: int, best: float
) -> float:
    """The least regret at a node whose own action has this much."""
    own = choices.rule[node]
    rival = np.inf
    for action in range(U(choices.losses.shape[1])):
        if action != own:
            regret = _regret(choices, later, stay, visits, node, action)
            if regret < best * (1 - TIE):
                choices.rule[node] = action
                best, regret = regret, best
            rival = min(rival, regret)
    choices.rivals[node] = rival
    return min(best, rival)


@inlined
def _weigh_losses(start: int, stop: int, weights: Array, by_type: Array, losses: Array) -> None:
    for node in range(U(start), U(stop)):
        for action in range(U(by_type.shape[1])):
            loss = 0.0
            for i in range(U(len(by_type))):
                loss += weights[node, i] * by_type[i, action]
            losses[node, action] = loss


@kernel
def backward_ages(
    start: int, stop: int, choices: Choices, values: Array, periods: Periods, log: Array
) -> tuple[int, int]:
    """Bellman's equation for the regret to go, back through some periods.

    Age a's regrets are `values[a % 2]`. A change of action is logged as (later age, node, later
    action). Returns the entries in `log`, and how often a node tried all its actions.
    """
    logged = tried = 0
    for step in range(len(periods.stays) - 1, -1, -1):
        age, stay = periods.first + step, periods.stays[step]
        later, regrets = values[1 - age % 2], values[age % 2]
        if len(periods.losses):
            _weigh_losses(start, stop, periods.weights, periods.losses[step], choices.losses)
        for node in range(U(start), U(stop)):
            own = choices.rule[node]
            regret = _regret(choices, later, stay, None, node, own)
            if regret > choices.rivals[node] or not periods.rising:
                regret = _reconsider(choices, later, stay, None, node, regret)
                tried += 1
                if choices.rule[node] != own:
                    log[logged, 0], log[logged, 1], log[logged, 2] = age + 1, node, own
                    logged += 1
            regrets[node] = regret
    return logged, tried


@kernel
def stationary_sweep(
    start: int, stop: int, choices: Choices, visits: Array, survival: float, regrets: Array
) -> tuple[float, int]:
    """A Gauss-Seidel sweep for a life that goes on with the chance `survival` each period.

    `visits[node, action]` is the expected length of a stay there, so staying is solved in closed
    form. Returns the largest rise of a regret, and how often a node tried all its actions.
    """
    rise, tried = 0.0, 0
    for node in range(U(start), U(stop)):
        before = regrets[node]
        regrets[node] = 0.0
        regret = _regret(choices, regrets, survival, visits, node, choices.rule[node])
        if regret > choices.rivals[node]:
            regret = _reconsider(choices, regrets, survival, visits, node, regret)
            tried += 1
        regrets[node] = regret
        rise = max(rise, regret - before)
    return rise, tried
