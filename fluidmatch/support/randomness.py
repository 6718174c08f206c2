"""Random numbers for kernels.

The generator is SplitMix64, whose whole state is one integer in an array. A live matcher can
save that, and a kernel can use it without numba's runtime, which numpy's `Generator` needs.
"""

from __future__ import annotations

import numpy as np

from fluidmatch.support.arrays import TIE, Array
from fluidmatch.support.compiled import inlined, kernel


def new_stream(*seeds: int) -> Array:
    """The state of a generator. Different seeds give unrelated streams."""
    return np.random.SeedSequence(seeds).generate_state(1, np.uint64)


@inlined
def uniform(stream: Array) -> float:
    """A number in [0, 1)."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    z = stream[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@kernel
def draw(weights: Array, stream: Array) -> int:
    """A position, with chance in proportion to its weight."""
    total = 0.0
    for weight in weights:
        total += weight
    mark = uniform(stream) * total
    position = 0
    running = 0.0
    for k in range(len(weights) - 1):
        running += weights[k]
        position += running <= mark
    return position


@inlined
def best_at_random(scores: Array, stream: Array) -> int:
    """The position of the largest score, with ties broken at random."""
    top = scores[0]
    position = 0
    for k in range(1, len(scores)):
        position = k if scores[k] > top else position
        top = max(top, scores[k])
    ties = 0
    for score in scores:
        ties += score >= top - TIE
    if ties > 1:
        skip = int(uniform(stream) * ties)
        for position in range(len(scores)):
            skip -= scores[position] >= top - TIE
            if skip < 0:
                break
    return position


@inlined
def outcome_drawn(above: Array, stream: Array) -> int:
    """An outcome, from `counts.chances_above` and one random number."""
    drawn = uniform(stream)
    outcome = 0
    for chance in above:
        outcome += drawn < chance
    return outcome
