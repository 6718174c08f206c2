"""The compiled passes over the count lattice. `model.Lattice` explains the layout."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import kernel

# Indices are unsigned in the hot loops, which spares numba's test for negative ones.
U: Any = np.uint64


class Layout(NamedTuple):
    """What every layer shares."""

    heads: Array  # [block, outer count], without the last count
    children: Array  # [block, outer count]: the next layer's block with one more of that count
    below: Array  # [inner state]: where a loss at the first job leads; a win is one further
    inner_weight: Array  # [type, inner state]: the likelihood of the inner counts


class Layer(NamedTuple):
    """The blocks whose outer counts sum to `number`. Each is a triangle of `height` rows."""

    number: int
    height: int
    first_rank: int
    base: int  # Where this layer starts in a `Front`
    child_base: int  # Where the next one does
    outer_weight: Array  # [block, type]: the likelihood of the outer counts
    actions: Array  # [living state]
    values: Array  # [state]
    child_values: Array  # [state of the next layer]


class Stopping(NamedTuple):
    """Stopping at a state is worth Σ outer_weight × inner_weight × (its outer + inner gains)."""

    outer_weight: Array  # [block, term]; a term is usually a type
    inner_weight: Array  # [term, inner state], with the prior in it
    outer_gain: Array  # [outer count]: what one more of it earns
    inner_gain: Array  # [inner state]


class Front(NamedTuple):
    """The states that a forward walk has reached, in two layers that take turns."""

    reached: Array  # A bit for each entry of `paths`
    paths: Array  # [state]: the histories that lead there


class Trace(NamedTuple):
    """What a forward walk records. All but `periods` have an entry for each reached state."""

    periods: Array  # [action, type]
    script: Array
    ranks: Array
    masses: Array


@kernel
def enumerate_blocks(binomial: Array, sums: Array, heads: Array, children: Array) -> None:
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
def weigh_blocks(layer: int, heads: Array, powers: Array, weights: Array) -> None:
    """The likelihood of each block's outer counts under each type, as scaled in `powers`."""
    for block in range(len(weights)):
        for i in range(len(powers)):
            weight, last = 2.0**250, layer
            for d in range(heads.shape[1]):
                weight *= powers[i, d, heads[block, d]]
                last -= heads[block, d]
            weight *= powers[i, heads.shape[1], last]
            weights[block, i] = weight if weight > 2.0**-400 else 0.0


@kernel
def _tagged(value: float, mask: int, action: int) -> float:
    """The value with the action in its last bits, so that a maximum also picks the action."""
    return np.int64(np.float64(value).view(np.int64) & ~mask | action).view(np.float64)


@kernel
def _larger(a: float, b: float) -> float:
    return a if a > b else b


@kernel
def _block_gain(layer: int, head: Array, outer_gain: Array) -> float:
    """The payoff, net of prices, of a block's outer counts."""
    earned, last = 0.0, layer
    for d in range(len(head)):
        earned += outer_gain[d] * head[d]
        last -= head[d]
    return earned + outer_gain[-1] * last


@kernel
def backward_layer(
    start: int, stop: int, layout: Layout, layer: Layer, stopping: Stopping, mask: int
) -> None:
    """Bellman's equation for the blocks from `start` to `stop` of one layer.

    A value is the whole life's adjusted payoff, weighted by Σ ρ(i) λ(state | i). Then stopping is
    worth the weight times the payoff so far, and a job is worth the sum of its two children.
    """
    children, below, height = layout.children, layout.below, layer.height
    values, child_values, actions = layer.values, layer.child_values, layer.actions
    outer_weight, inner_weight, outer_gain, inner_gain = stopping
    size, living = U(height * (height + 1) // 2), U(height * (height - 1) // 2)
    jobs, types = children.shape[1] // 2 + 1, outer_weight.shape[1]
    for block in range(U(start), U(stop)):
        earned, here = _block_gain(layer.number, layout.heads[block], outer_gain), block * size
        for i in range(0, types, 3):  # The types come padded to a multiple of three.
            a, b, c = outer_weight[block, i], outer_weight[block, i + 1], outer_weight[block, i + 2]
            for r in range(size):
                weight = a * inner_weight[i, r] + b * inner_weight[i + 1, r]
                weight += c * inner_weight[i + 2, r]
                so_far = values[here + r] if i else 0.0
                values[here + r] = _tagged(so_far + weight * (earned + inner_gain[r]), mask, jobs)
        if living == 0:
            continue
        for p in range(1, jobs, 2):  # Two jobs a loop. An odd one out is taken twice.
            q = min(p + 1, jobs - 1)
            pw, pl = U(children[block, 2 * p - 2]) * living, U(children[block, 2 * p - 1]) * living
            qw, ql = U(children[block, 2 * q - 2]) * living, U(children[block, 2 * q - 1]) * living
            for r in range(living):
                first = _tagged(child_values[pw + r] + child_values[pl + r], mask, p)
                second = _tagged(child_values[qw + r] + child_values[ql + r], mask, q)
                values[here + r] = _larger(values[here + r], _larger(first, second))
        for back in range(living):
            r = living - U(1) - back
            child = here + U(below[r])
            worth = _tagged(values[child] + values[child + U(1)], mask, 0)
            best = values[here + r] = _larger(worth, values[here + r])
            actions[block * living + r] = np.float64(best).view(np.int64) & mask


@kernel
def arrive(reached: Array, paths: Array, state: Any, count: float) -> None:
    """Add paths to a state. Until its bit is set, its entry holds leftovers."""
    word, bit = state >> U(6), U(1) << (state & U(63))
    before = paths[state]
    paths[state] = count + (before if reached[word] & bit else 0.0)
    reached[word] |= bit


@kernel
def forward_layer(layout: Layout, layer: Layer, front: Front, trace: Trace, cursor: int) -> int:
    """Push path counts through one layer, and add up each type's periods at each job.

    If the layer has actions, those met are written to the script. Otherwise they are read from
    it, and each state's rank and mass are written out. Returns the cursor in the script.
    """
    _, children, below, inner_weight = layout
    _, height, first_rank, base, child_base, outer_weight, actions, _, _ = layer
    reached, paths = front
    periods, script, ranks, masses = trace
    size, living = U(height * (height + 1) // 2), U(height * (height - 1) // 2)
    young = living - U(height - 1)
    jobs, types = children.shape[1] // 2 + 1, periods.shape[1]
    replaying = len(actions) == 0
    block, here, at = U(0), U(base), U(cursor)
    for word in range(U(base) >> U(6), (U(base) + U(len(outer_weight)) * size + U(63)) >> U(6)):
        while reached[word]:
            state = (word << U(6)) + U(trailing_zeros(reached[word]))
            reached[word] &= reached[word] - U(1)
            if state >= here + size:
                block = (state - U(base)) // size
                here = U(base) + block * size
            r, count = state - here, paths[state]
            job = script[at] if replaying else actions[block * living + r]
            stay = height - int(U(below[r]) - r) if job == jobs else 1
            total = 0.0
            for i in range(types):
                mass = count * (outer_weight[block, i] * inner_weight[i, r] * 2.0**-500)
                periods[job, i] += mass * stay
                total += mass
            if replaying:
                ranks[at], masses[at] = first_rank + int(block * living + r), total
            script[at] = job
            at += U(1)
            if total == 0 or job == jobs or r >= young:
                continue
            if job == 0:
                loss = here + U(below[r])
                win = loss + U(1)
            else:
                win = U(child_base) + U(children[block, 2 * job - 2]) * living + r
                loss = U(child_base) + U(children[block, 2 * job - 1]) * living + r
            arrive(reached, paths, win, count)
            arrive(reached, paths, loss, count)
    return int(at)


@kernel
def merge_flows(
    ranks: Array, masses: Array, script: Array, weight: float, union: Array, flows: Array
) -> None:
    """Add one policy's weighted masses to `flows`. Both lists of ranks are sorted."""
    row = 0
    for n in range(len(ranks)):
        while union[row] < ranks[n]:
            row += 1
        flows[row, script[n]] += weight * masses[n]


@kernel
def decode(ranks: Array, first_rank: Array, inner: Array, heads: Array, counts: Array) -> None:
    """The counts of the states with these sorted ranks."""
    layer, lifetime = 0, len(first_rank) - 2
    for n in range(len(ranks)):
        while ranks[n] >= first_rank[layer + 1]:
            layer += 1
        living = U((lifetime - layer) * (lifetime - layer + 1) // 2)
        block = U(ranks[n] - first_rank[layer]) // living
        r, last = U(ranks[n] - first_rank[layer]) - block * living, layer
        for d in range(heads.shape[1]):
            counts[n, 2 + d] = heads[block, d]
            last -= heads[block, d]
        counts[n, -1] = last
        counts[n, 0], counts[n, 1] = inner[r, 0], inner[r, 1]
