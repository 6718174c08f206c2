"""The compiled passes over one depth of the expanded counts. `frontier.Frontier` explains them.

A move is an outcome of a job, numbered outcome × jobs + job.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel, loose_kernel

U: Any = np.uint64
NONE = -1

CUTOFF = 6.0
"""No worker takes a job whose bound is this many temperatures over the least."""


class Depth(NamedTuple):
    """The expanded counts of one age. All is per unit of a node's mass."""

    beliefs: Array  # [node, type]
    keys: Array  # [node]: the sum of its moves' codes
    bounds: Array  # [node, move]: on the regret, now and later, of the workers with that outcome
    children: Array  # [node, move]: the next depth's node, or NONE
    values: Array  # [node]: the bound on its regret
    slots: Array  # A hash table of the nodes, whose size is a power of two


class Moves(NamedTuple):
    """The model at one age, by move."""

    chances: Array  # [move, type]
    stays: Array  # [move]: the chance of being there in the next period
    gaps: Array  # [job, type]
    idle_loss: Array  # [type]: that of idling for good
    codes: Array  # [move]: random 64-bit numbers
    temperature: float


class Candidates(NamedTuple):
    """Moves to counts that are not expanded yet."""

    parents: Array
    moves: Array
    priorities: Array


@loose_kernel
def back_up(start: int, stop: int, depth: Depth, later: Array, moves: Moves) -> None:
    """Bellman's equation, with the next depth's values wherever they prove more."""
    beliefs, _, bounds, children, values, _ = depth
    jobs = len(moves.gaps)
    types = U(beliefs.shape[1])
    for node in range(U(start), U(stop)):
        for move in range(bounds.shape[1]):
            if children[node, move] != NONE:
                value = moves.stays[move] * later[children[node, move]]
                gaps = moves.gaps[move % jobs]
                bound = 0.0
                for i in range(types):
                    bound += beliefs[node, i] * moves.chances[move, i] * (gaps[i] + value)
                bounds[node, move] = max(bounds[node, move], bound)
        least = 0.0
        for i in range(types):
            least += beliefs[node, i] * moves.idle_loss[i]
        for job in range(jobs):
            least = min(least, _job_bound(bounds, node, job, jobs))
        values[node] = least


@inlined
def _job_bound(bounds: Array, node: int, job: int, jobs: int) -> float:
    total = bounds[node, job] + bounds[node, job + jobs]
    move = job + 2 * jobs
    while move < bounds.shape[1]:
        total += bounds[node, move]
        move += jobs
    return total


@loose_kernel
def send(
    depth: Depth,
    moves: Moves,
    masses: Array,
    next_masses: Array,
    least_priority: float,
    found: Candidates,
) -> int:
    """Move the workers on, and note each move out of the tree that is over `least_priority`.

    A priority is the workers' mass times the bound on their later regret. Returns how many
    there are, which may be more than `found` can hold.
    """
    beliefs, _, bounds, children, values, _ = depth
    jobs = len(moves.gaps)
    count = 0
    for node in range(len(values)):
        if masses[node] * values[node] <= least_priority:
            continue
        total = 0.0
        for job in range(jobs):
            total += _weight(_job_bound(bounds, node, job, jobs) - values[node], moves.temperature)
        for job in range(jobs):
            weight = _weight(_job_bound(bounds, node, job, jobs) - values[node], moves.temperature)
            if weight == 0:
                continue
            sent = masses[node] * weight / max(total, 1.0)
            for move in range(job, bounds.shape[1], jobs):
                chance = loss = 0.0
                for i in range(U(beliefs.shape[1])):
                    chance += beliefs[node, i] * moves.chances[move, i]
                    loss += beliefs[node, i] * moves.chances[move, i] * moves.gaps[job, i]
                priority = sent * (bounds[node, move] - loss)
                if children[node, move] != NONE:
                    next_masses[children[node, move]] += sent * chance * moves.stays[move]
                elif priority > least_priority and chance > 1e-12:
                    if count < len(found.parents):
                        found.parents[count], found.moves[count] = node, move
                        found.priorities[count] = priority
                    count += 1
    return count


@inlined
def _weight(excess: float, temperature: float) -> float:
    return math.exp(-excess / temperature) if excess < CUTOFF * temperature else 0.0


@kernel
def insert(depth: Depth, first: int) -> None:
    """Put the nodes from `first` on into the hash table."""
    mask = U(len(depth.slots) - 1)
    for node in range(first, len(depth.keys)):
        slot = depth.keys[node] & mask
        while depth.slots[slot] != NONE:
            slot = (slot + U(1)) & mask
        depth.slots[slot] = node


@inlined
def _find(depth: Depth, key: int) -> int:
    mask = U(len(depth.slots) - 1)
    slot = key & mask
    while depth.slots[slot] != NONE and depth.keys[depth.slots[slot]] != key:
        slot = (slot + U(1)) & mask
    return int(depth.slots[slot])


@kernel
def join_parents(start: int, stop: int, above: Depth, below: Depth, moves: Moves) -> None:
    """Link some nodes of `below` to every node that leads to them."""
    for child in range(start, stop):
        for move in range(len(moves.codes)):
            parent = _find(above, below.keys[child] - moves.codes[move])
            if parent != NONE:
                _join(above, parent, move, below, child, moves)


@kernel
def join_children(start: int, stop: int, above: Depth, below: Depth, moves: Moves) -> None:
    """Link some nodes of `above` to every node that they lead to."""
    for parent in range(start, stop):
        for move in range(len(moves.codes)):
            child = _find(below, above.keys[parent] + moves.codes[move])
            if child != NONE:
                _join(above, parent, move, below, child, moves)


@inlined
def _join(above: Depth, parent: int, move: int, below: Depth, child: int, moves: Moves) -> None:
    """Link two nodes if the beliefs agree, so that no proof rests on keys being unique."""
    chance = 0.0
    for i in range(above.beliefs.shape[1]):
        chance += above.beliefs[parent, i] * moves.chances[move, i]
    for i in range(above.beliefs.shape[1]):
        weight = above.beliefs[parent, i] * moves.chances[move, i]
        if chance * below.beliefs[child, i] > weight * (1 + 1e-9):
            return
    above.children[parent, move] = child
