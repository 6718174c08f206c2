"""The compiled passes over a policy graph, for one type at a time."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel, loose_inlined

U: Any = np.uint64

LEAST_MASS, LEAST_CHANCE = 1e-200, 1e-100
"""Smaller ones count as 0. Their products would be subnormal numbers, which are slow."""


class Jumps(NamedTuple):
    """The distinct ways in which a step can end. Those of one kind and action run from
    `spans[kind, action, 0]` to `spans[kind, action, 1]`."""

    spans: Array
    branches: Array  # [jump]: which of the edge's targets she goes to
    shifts: Array  # [jump]: what is added to her score
    chances: Array  # [type, jump]: of that, and of not quitting


class Course(NamedTuple):
    """A graph's arrays, with what its steps do."""

    first_edge: Array
    actions: Array
    probabilities: Array
    tops: Array
    targets: Array
    steps: Array  # [node]: its position among the steps
    kinds: Array  # [step]
    stays: Array  # [step]: the chance that her life goes on after it
    jumps: Jumps


class Flow(NamedTuple):
    """One type's chances."""

    masses: Array  # [node]: of passing through it
    taking: Array  # [step, action]: of starting that step on that action
    settling: Array  # [step, action]: of keeping that action for life from the end of that step


@inlined
def add_scaled(target: Array, source: Array, scale: float) -> None:
    """target += scale × source."""
    for s in range(U(len(target))):
        target[s] += scale * source[s]


@loose_inlined
def _total(masses: Array) -> float:
    total = 0.0
    for s in range(U(len(masses))):
        total += masses[s]
    return total


@inlined
def _spread(masses: Array, chance: float, first: int, after: Array) -> None:
    """Send a share of some masses to the scores from `first` on. A score stops at either end."""
    low = min(max(-first, 0), len(masses))
    high = max(min(len(after) - first, len(masses)), low)
    add_scaled(after[first + low : first + high], masses[low:high], chance)
    if low > 0:
        after[0] += chance * _total(masses[:low])
    if high < len(masses):
        after[-1] += chance * _total(masses[high:])


@kernel
def forward(
    first: int, stop: int, course: Course, i: int, flow: Flow, start: int, waiting: Array
) -> None:
    """Equations (4)-(6) for type i, at some nodes. `flow.masses` comes in as the chance of starting
    at each, with the score `start`.

    `waiting[node % rows, score]` has those who are on their way to a node. Its rows are a power of
    two, and more than any edge skips.
    """
    first_edge, actions, probabilities, tops, targets, steps, kinds, stays, jumps = course
    masses, taking, settling = flow
    lifelong = taking.shape[1]
    rows, scores = waiting.shape
    for node in range(first, stop):
        here = waiting[node & (rows - 1)]
        here[start] += masses[node]
        for s in range(U(scores)):
            here[s] = here[s] if here[s] > LEAST_MASS else 0.0
        masses[node] = _total(here)
        if masses[node] == 0:
            continue
        step = steps[node]
        for edge in range(first_edge[node], first_edge[node + 1]):
            bottom = tops[edge - 1] if tops[edge - 1] < scores else 0
            served = here[bottom : tops[edge]]
            total = _total(served)
            taking[step, actions[edge]] += probabilities[edge] * total
            span = jumps.spans[kinds[step], actions[edge]]
            for jump in range(span[0], span[1] if total > 0 else 0):
                chance = probabilities[edge] * jumps.chances[i, jump] * stays[step]
                target = targets[edge, jumps.branches[jump]]
                if target < lifelong:
                    settling[step, target] += chance * total
                else:
                    after = waiting[target & (rows - 1)]
                    _spread(served, chance, bottom + jumps.shifts[jump], after)
        here[:] = 0.0


@kernel
def backward(course: Course, i: int, within: Array, after: Array, values: Array) -> None:
    """What type i earns from each node on, if `[step, action]` earns so much `within` that step,
    and so much `after` it for life. The graph must have no score."""
    first_edge, actions, probabilities, _, targets, steps, kinds, stays, jumps = course
    lifelong = within.shape[1]
    for node in range(len(values) - 1, lifelong - 1, -1):
        step = steps[node]
        for edge in range(first_edge[node], first_edge[node + 1]):
            value = within[step, actions[edge]]
            span = jumps.spans[kinds[step], actions[edge]]
            for jump in range(span[0], span[1]):
                target = targets[edge, jumps.branches[jump]]
                later = after[step, target] if target < lifelong else values[target]
                value += stays[step] * jumps.chances[i, jump] * later
            values[node] += probabilities[edge] * value
