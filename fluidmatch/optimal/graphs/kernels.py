"""The compiled passes over a policy graph, for one type at a time."""

from __future__ import annotations

from typing import NamedTuple

from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import kernel


class Course(NamedTuple):
    """A graph's arrays, with what its steps do to one type."""

    first_edge: Array
    actions: Array
    probabilities: Array
    targets: Array
    steps: Array  # [node]: its position among the steps
    kinds: Array  # [step]
    stays: Array  # [step]: the chance that her life goes on after it
    moves: Array  # [kind, action, grade]: the chance of showing that grade, and not quitting


class Flow(NamedTuple):
    """One type's chances."""

    masses: Array  # [node]: of passing through it
    taking: Array  # [step, action]: of starting that step on that action
    settling: Array  # [step, action]: of keeping that action for life from the end of that step


@kernel
def forward(course: Course, flow: Flow) -> None:
    """Equations (4)-(6). `flow.masses` comes in as the chance of starting at each node."""
    first_edge, actions, probabilities, targets, steps, kinds, stays, moves = course
    masses, taking, settling = flow
    lifelong = taking.shape[1]
    for action in range(lifelong):
        settling[steps[action], action] = masses[action]
    for node in range(lifelong, len(masses)):
        if masses[node] == 0:
            continue
        step = steps[node]
        for edge in range(first_edge[node], first_edge[node + 1]):
            sent = masses[node] * probabilities[edge]
            taking[step, actions[edge]] += sent
            for grade in range(targets.shape[1]):
                moved = sent * moves[kinds[step], actions[edge], grade] * stays[step]
                target = targets[edge, grade]
                masses[target] += moved
                if target < lifelong:
                    settling[step, target] += moved


@kernel
def backward(course: Course, within: Array, after: Array, values: Array) -> None:
    """What she earns from each node on, if `[step, action]` earns so much `within` that step, and
    so much `after` it for life."""
    first_edge, actions, probabilities, targets, steps, kinds, stays, moves = course
    lifelong = within.shape[1]
    for node in range(len(values) - 1, lifelong - 1, -1):
        step = steps[node]
        for edge in range(first_edge[node], first_edge[node + 1]):
            value = within[step, actions[edge]]
            for grade in range(targets.shape[1]):
                target = targets[edge, grade]
                later = after[step, target] if target < lifelong else values[target]
                value += stays[step] * moves[kinds[step], actions[edge], grade] * later
            values[node] += probabilities[edge] * value
