"""The compiled passes over one step of a policy graph. `graph.PolicyGraph` explains them.

A long step's grades take the place of outcomes.
Types are padded to a multiple of `BLOCK`, so that loops over them have a fixed length.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel, loose_inlined, loose_kernel

U: Any = np.uint64
F: Any = np.float32
BLOCK = 8

CUTOFF = 8.0
"""An action that is this many temperatures worse than the best is never taken."""


class Age(NamedTuple):
    """The nodes of one age."""

    beliefs: Array  # [node, type]
    links: Array  # [node, action, outcome]: the next age's node, after each outcome
    probabilities: Array  # [node, action]
    expected: Array  # [node, action + 1]: those that earlier ages count on, then their entropy
    regrets: Array  # [node, type]: what each type loses from here on


@loose_kernel
def link(start: int, stop: int, age: Age, chances: Array, later: Array, scratch: Array) -> None:
    """Link each outcome to the next node that is best at the belief after it.

    `later[type, node]` must not be negative. `scratch` has two rows as long as its rows.
    """
    vectors = U(later.shape[1])
    weights, after = scratch[0], scratch[1]
    for node in range(start, stop):
        belief = age.beliefs[node]
        for action in range(len(chances)):
            for outcome in range(chances.shape[1]):
                total = F(0)
                for i in range(len(belief)):
                    weights[i] = belief[i] * chances[action, outcome, i]
                    total += weights[i]
                if total > 0:
                    weigh(weights[: len(belief)], later, after)
                    age.links[node, action, outcome] = _least(after, vectors)


@loose_inlined
def weigh(weights: Array, regrets: Array, totals: Array) -> None:
    """The regret of each α-vector at these weights."""
    vectors = U(regrets.shape[1])
    for vector in range(vectors):
        totals[vector] = 0.0
    for block in range(U(0), U(len(weights)), U(BLOCK)):
        w = weights[block:]
        w0 = w[0]
        w1 = w[1]
        w2 = w[2]
        w3 = w[3]
        w4 = w[4]
        w5 = w[5]
        w6 = w[6]
        w7 = w[7]
        r = regrets[block:]
        for vector in range(vectors):
            first = w0 * r[0, vector] + w1 * r[1, vector] + w2 * r[2, vector] + w3 * r[3, vector]
            second = w4 * r[4, vector] + w5 * r[5, vector] + w6 * r[6, vector] + w7 * r[7, vector]
            totals[vector] += first + second


@inlined
def _least(totals: Array, count: int) -> int:
    """Where the first of so many totals is least.

    Floats of one sign sort as their bits do, and a least integer vectorises where a float's won't.
    """
    least = np.int32(2**31 - 1)
    for k in range(count):
        least = min(least, bits(totals[k]))
    place = last = np.int32(count - U(1))
    for k in range(count):
        place = min(place, np.int32(k) if bits(totals[k]) == least else last)
    return int(place)


@kernel
def bits(number: float) -> Any:
    """A single-precision number's bits, as an integer."""
    return F(number).view(np.int32)


@loose_kernel
def choose(
    start: int,
    stop: int,
    age: Age,
    moves: Array,
    outcomes: tuple[int, ...],
    gaps: Array,
    later: Array,
    temperature: float,
    anchored: bool,
) -> None:
    """Fill in each node's probabilities and regrets, given the next age's regrets.

    The regrets include the entropy of the choice, so that all ages minimise one smooth objective,
    and demand moves smoothly with the prices. If `anchored`, they are those of the probabilities
    that were expected before, and not of the new ones.
    """
    beliefs, links, probabilities, expected, regrets = age
    actions = U(len(moves))
    types = U(beliefs.shape[1])
    for node in range(U(start), U(stop)):
        least = F(np.inf)
        for action in range(actions):
            regret = F(0)
            for block in range(U(0), types, U(BLOCK)):
                for lane in range(U(BLOCK)):
                    i = block + lane
                    loss = gaps[action, i] + _later_regret(
                        moves, outcomes, links[node], later, action, i
                    )
                    regret += beliefs[node, i] * loss
            probabilities[node, action] = regret
            least = min(least, regret)
        entropy = _soften(probabilities[node], least, temperature)
        if not anchored:
            for action in range(actions):
                expected[node, action] = probabilities[node, action]
            expected[node, actions] = entropy
        for i in range(types):
            regrets[node, i] = -temperature * expected[node, actions]
        for action in range(actions):
            share = expected[node, action]
            if share > 0:
                for block in range(U(0), types, U(BLOCK)):
                    for lane in range(U(BLOCK)):
                        i = block + lane
                        loss = gaps[action, i] + _later_regret(
                            moves, outcomes, links[node], later, action, i
                        )
                        regrets[node, i] += share * loss


@loose_inlined
def _later_regret(
    moves: Array, outcomes: tuple[int, ...], links: Array, later: Array, action: int, i: int
) -> float:
    """Type i's, after an action."""
    regret = F(0)
    for outcome in range(len(outcomes)):
        regret += moves[action, outcome, i] * later[links[action, outcome], i]
    return regret


@loose_inlined
def _soften(probabilities: Array, least: float, temperature: float) -> float:
    """Take the softmax of some regrets, less its tangent at the cutoff. Returns the entropy."""
    total = F(0)
    entropy = F(0)
    coldness = F(1 / temperature)
    edge = _decay(F(CUTOFF))
    slope = _decay(F(CUTOFF)) / F(1 - CUTOFF / 64)
    for action in range(U(len(probabilities))):
        excess = min((probabilities[action] - least) * coldness, F(CUTOFF))
        weight = _decay(excess) - edge - slope * (F(CUTOFF) - excess)
        weight = weight if weight > F(1e-8) else F(0)
        probabilities[action] = weight
        total += weight
        entropy += weight * excess
    for action in range(U(len(probabilities))):
        probabilities[action] *= F(1) / total
    return entropy / total + math.log(total)


@inlined
def _decay(x: float) -> float:
    """(1 - x / 64)^64, which is near e^-x and runs on vector registers."""
    power = F(1) - x * F(1 / 64)
    for _ in range(6):
        power *= power
    return power


@loose_kernel
def spread(
    age: Age, moves: Array, stay: float, masses: Array, next_masses: Array, periods: Array
) -> None:
    """Move each type's mass on by one period, and add it to `periods[action, type]`: (4)-(6)."""
    _, links, probabilities, _, _ = age
    actions, types = U(len(moves)), U(masses.shape[1])
    for node in range(U(len(probabilities))):
        weight = total = 0.0
        for i in range(types):
            weight += masses[node, i]
        if weight == 0:
            continue
        for action in range(actions):
            total += probabilities[node, action]
        for action in range(actions):
            if probabilities[node, action] > 0:
                share = probabilities[node, action] / total
                for i in range(types):
                    periods[action, i] += share * masses[node, i]
                for outcome in range(moves.shape[1]):
                    target = links[node, action, outcome]
                    for i in range(types):
                        moved = share * stay * masses[node, i] * moves[action, outcome, i]
                        next_masses[target, i] += moved


class Usage(NamedTuple):
    """What `add_curvature` needs beside an age."""

    masses: Array  # [node]
    periods: float  # How long this age's action lasts
    here: Array  # [node, action]: filled with the periods that a worker here will spend on each
    later: Array  # The same for the next age
    least_mass: float  # A lighter choice adds nothing to the curvature


@loose_kernel
def add_curvature(age: Age, moves: Array, usage: Usage, change: Array, curvature: Array) -> None:
    """Add each node's mass times the covariance, over its choice, of the jobs used from there."""
    beliefs, links, probabilities, _, _ = age
    masses, periods, here, later, least_mass = usage
    actions = U(len(moves))
    for node in range(U(len(probabilities))):
        if masses[node] == 0:
            continue
        for centred in (False, True):  # First the mean, and then the deviations from it.
            for action in range(actions):
                share = probabilities[node, action]
                if share == 0 or (centred and (share == 1 or share * masses[node] < least_mass)):
                    continue
                for j in range(actions):
                    change[j] = 0
                for outcome in range(moves.shape[1]):
                    chance = F(0)
                    for i in range(U(beliefs.shape[1])):
                        chance += beliefs[node, i] * moves[action, outcome, i]
                    target = links[node, action, outcome]
                    for j in range(actions):
                        change[j] += chance * later[target, j]
                change[action] += periods
                if not centred:
                    for j in range(actions):
                        here[node, j] += share * change[j]
                    continue
                for j in range(actions):
                    change[j] -= here[node, j]
                _add_square(change, F(share * masses[node]), curvature)


@loose_inlined
def _add_square(vector: Array, weight: float, matrix: Array) -> None:
    for row in range(U(len(matrix))):
        factor = weight * vector[row]
        if factor != 0:
            for column in range(U(len(vector))):
                matrix[row, column] += factor * vector[column]
