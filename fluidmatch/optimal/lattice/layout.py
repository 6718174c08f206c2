"""Where each count of outcomes lies in the lattice's arrays.

The wins and losses at the first job are the inner counts, and all others the outer counts. A block
holds the states with the same outer counts, as a triangle whose row n has n first jobs done. A
layer holds the blocks with the same outer total. So the first job leads to the block's next row,
and any other job to the same place in two blocks of the next layer.
"""

from __future__ import annotations

from math import comb
from typing import Any, NamedTuple

import numpy as np

from fluidmatch.dynamics.count_states import COUNT
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import kernel

# Indices are unsigned in the hot loops, which spares numba's test for negative ones.
U: Any = np.uint64
Signed: Any = np.int64

SCALE: float = 2.0**250
LEAST_FACTOR = 2.0**-400
"""Both factors of a likelihood carry this scale, so that their product is never subnormal. A factor
that is smaller than the least even so is dropped."""

LAYER = np.dtype(
    [
        ("height", "u8"),  # The rows in each triangle
        ("blocks", "u8"),
        ("states", "u8"),  # In each block
        ("living", "u8"),  # Those with a period left, which come first
        ("young", "u8"),  # Those with two
        ("first_block", "u8"),
        ("first_rank", "u8"),  # Living states are ranked in order of layer, block and place
        ("first_value", "u8"),
        ("base", "u8"),  # Where the layer starts in a walk's front, which holds two in turn
    ]
)


class Layout(NamedTuple):
    """The tables of a lattice. `layers` ends with an empty one."""

    layers: Array
    inner: Array  # [inner state, inner count]
    below: Array  # [inner state]: where a loss at the first job leads; a win is one further
    heads: Array  # [block of a layer, outer count], without the last count
    children: Array  # [block of a layer, outer count]: the next layer's with one more of that count
    inner_weight: Array  # [type, inner state]: the likelihood of the inner counts
    outer_weight: Array  # [block, type]: the likelihood of the outer counts


def state_count(jobs: int, lifetime: int) -> int:
    """The counts at which a worker still has a period left."""
    return comb(lifetime - 1 + 2 * jobs, 2 * jobs)


def block_counts(jobs: int, lifetime: int) -> list[int]:
    """The blocks in each layer."""
    if jobs == 1:
        return [1] + [0] * lifetime
    return [comb(layer + 2 * jobs - 3, layer) for layer in range(lifetime + 1)]


def front_size(blocks: list[int]) -> int:
    """Room for any two layers, each of which starts on a whole word of bits."""
    widest = max(n * comb(len(blocks) - layer + 1, 2) for layer, n in enumerate(blocks))
    return 2 * -(-widest // 64) * 64


def padded(types: int) -> int:
    """The backward pass takes three types at a time."""
    return -(-types // 3) * 3


def lay_out(chances: Array, lifetime: int, keep_values: bool) -> Layout:
    """Each state's counts, children and likelihood, as an inner and an outer part.

    `chances[type, job]` are those of a win.
    With `keep_values` every layer has its own values. Otherwise they lie as in a front.
    """
    types, jobs = chances.shape
    blocks = block_counts(jobs, lifetime)
    row = np.repeat(np.arange(lifetime + 1), np.arange(1, lifetime + 2))
    wins = np.arange(len(row)) - row * (row + 1) // 2
    by_count = np.stack([chances, 1 - chances], axis=2).reshape(types, -1)
    powers = by_count[:, :, None] ** np.arange(lifetime + 1)
    factor = SCALE * powers[:, 0, wins] * powers[:, 1, row - wins]
    inner_weight = np.zeros((padded(types), len(row)))
    inner_weight[:types] = np.where(factor > LEAST_FACTOR, factor, 0.0)

    outer = 2 * jobs - 2
    layers = _layers(blocks, keep_values)
    heads = np.zeros((max(blocks[-1], 1), max(outer - 1, 0)), dtype=COUNT)
    children = np.zeros((blocks[-2], outer), dtype=np.int32)
    outer_weight = np.full((sum(blocks), padded(types)), SCALE)
    if outer:
        binomial = [[comb(t + d, d) for d in range(outer - 1)] for t in range(lifetime)]
        _enumerate_blocks(np.array(binomial), np.zeros(outer - 1, np.int64), heads, children)
        _weigh_blocks(layers, heads, np.ascontiguousarray(powers[:, 2:]), outer_weight)
    inner = np.column_stack([wins, row - wins]).astype(COUNT)
    below = (np.arange(len(row)) + row + 1).astype(np.uint32)
    return Layout(layers, inner, below, heads, children, inner_weight, outer_weight)


def _layers(counts: list[int], keep_values: bool) -> Array:
    layers = np.zeros(len(counts) + 1, LAYER)
    blocks = np.array([*counts, 0])
    height = np.arange(len(counts), -1, -1)
    states, living = height * (height + 1) // 2, height * (height - 1) // 2
    layers["height"], layers["blocks"] = height, blocks
    layers["states"] = states
    layers["living"] = living
    layers["young"][:-1] = living[1:]
    layers["first_block"][1:] = blocks.cumsum()[:-1]
    layers["first_rank"][1:] = (blocks * living).cumsum()[:-1]
    layers["base"][1::2] = layers["first_value"][1::2] = front_size(counts) // 2
    if keep_values:
        layers["first_value"][1:] = (blocks * states).cumsum()[:-1]
    return layers


@kernel
def _enumerate_blocks(binomial: Array, sums: Array, heads: Array, children: Array) -> None:
    """List the outer counts in rank order, all but the last, and the rank of each one's children.

    With running sums t(d), the rank is Σ C(t(d) + d, d + 1), whichever the layer.
    """
    width = len(sums)
    for block in range(len(heads)):
        for d in range(width):
            heads[block, d] = sums[d] - (sums[d - 1] if d else 0)
        if block < len(children):
            child = block
            children[block, width] = child
            for d in range(width - 1, -1, -1):
                child += binomial[sums[d], d]
                children[block, d] = child
        d = 0
        while d < width - 1 and sums[d] == sums[d + 1]:
            sums[d] = 0
            d += 1
        sums[d] += 1


@kernel
def _weigh_blocks(layers: Array, heads: Array, powers: Array, weights: Array) -> None:
    """The likelihood of each block's outer counts under each type."""
    for number, layer in enumerate(layers):
        for block in range(layer["blocks"]):
            for i in range(len(powers)):
                weight, last = SCALE, number
                for d in range(heads.shape[1]):
                    weight *= powers[i, d, heads[block, d]]
                    last -= heads[block, d]
                weight *= powers[i, heads.shape[1], last]
                weights[layer["first_block"] + block, i] = weight if weight > LEAST_FACTOR else 0.0
