"""The compiled backward pass over the count lattice. `layout.py` explains the tables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fluidmatch.optimal.lattice.layout import Layout, Signed, U
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel
from fluidmatch.support.numba_internals import increment, latest

CHUNK, BLOCK_WORK = 4_000, 8
"""A thread takes about so many states at a time. A block's set-up counts as so many."""

PATIENCE = 300_000
"""A thread looks so often for another to finish a layer, and then gives up its core."""

MARK_SHIFT, MOST_MARKED = 3, 5
"""A state's byte has its best action in the lowest bits, and room to mark so many jobs above."""


class Stopping(NamedTuple):
    """What gives the regret of stopping at a state, which is Σ_i prior(i) λ(i | state) × all that
    type i has lost on her way there, and loses by idling from then on."""

    inner_weight: Array  # [type, inner state], with the prior in it
    losses: Array  # [type, action]: in one period
    first_jobs: Array  # [inner state]: how many of them it counts


class Optimal(NamedTuple):
    """What a backward pass leaves. With a `margin`, it marks the jobs that lose no more."""

    values: Array  # [state]
    actions: Array  # [living state]
    mask: int  # The bits of an action
    margin: float


@kernel
def backward_layers(
    layout: Layout,
    stopping: Stopping,
    optimal: Optimal,
    first: int,
    stop: int,
    counters: Array,
    scratch: Array | None,
) -> bool:
    """Go back through some layers, along with other threads that have the same `counters`.

    False if this thread tired of waiting for another. Calling again then resumes. With a margin,
    `scratch` is this thread's own room for a block. Without one, marking is not even compiled.
    """
    for number in range(stop - 1, first - 1, -1):
        layer = layout.layers[number]
        taken = 2 * number
        done = 2 * number + 1
        blocks, size = Signed(layer["blocks"]), Signed(layer["states"])
        step = 1 + CHUNK // (size + BLOCK_WORK)
        while True:
            start = step * increment(counters, taken)
            if start >= blocks:
                break
            for block in range(U(start), U(min(start + step, blocks))):
                _backward_block(layout, stopping, optimal, number, block)
                if scratch is not None:
                    _mark_block(layout, stopping, optimal, number, block, scratch)
            increment(counters, done)
        looks = 0
        while step * latest(counters, done) < blocks:
            looks += 1
            if looks > PATIENCE:
                return False
    return True


@inlined
def _tagged(value: float, mask: int, action: int) -> float:
    """The value with the action in its last bits, so that a minimum also picks the action."""
    return np.int64(np.float64(value).view(np.int64) & ~mask | action).view(np.float64)


@inlined
def _smaller(a: float, b: float) -> float:
    return a if a < b else b


@inlined
def _outer_losses(layer: int, head: Array, losses: Array, i: int) -> tuple[float, float, float]:
    """What three types from the ith on have lost on a block's outer counts.

    Their sums run side by side, since each addition must wait for the one before.
    """
    a = b = c = 0.0
    left = np.int64(layer)
    last_job = U(losses.shape[1] - 2)
    for job in range(U(1), last_job):
        done = np.int64(head[U(2) * job - U(2)]) + np.int64(head[U(2) * job - U(1)])
        left -= done
        a += losses[i, job] * done
        b += losses[i + 1, job] * done
        c += losses[i + 2, job] * done
    a += losses[i, last_job] * left
    b += losses[i + 1, last_job] * left
    c += losses[i + 2, last_job] * left
    return a, b, c


@inlined
def _backward_block(
    layout: Layout, stopping: Stopping, optimal: Optimal, number: int, block: int
) -> None:
    """Bellman's equation for one block.

    A value is the whole life's regret, weighted by Σ ρ(i) λ(state | i). Then a job is worth the sum
    of its two children. No term is negative, so no digits cancel, whatever the losses' sizes.
    """
    layer = layout.layers[number]
    children = layout.children
    below = layout.below
    values, actions, mask, _ = optimal
    inner_weight, losses, first_jobs = stopping
    size = layer["states"]
    living = layer["living"]
    jobs = children.shape[1] // 2 + 1
    here = layer["first_value"] + block * size
    outer = layout.outer_weight[layer["first_block"] + block]
    head = layout.heads[block]
    periods = float(layer["height"]) - 1.0
    for i in range(0, len(outer), 3):  # The types come padded to a multiple of three.
        lost = _outer_losses(number, head, losses, i)
        a = _scaled(outer[i], lost[0], losses[i])
        b = _scaled(outer[i + 1], lost[1], losses[i + 1])
        c = _scaled(outer[i + 2], lost[2], losses[i + 2])
        for r in range(size):
            done = first_jobs[r]
            left = periods - done
            regret = inner_weight[i, r] * _life_loss(a, done, left)
            regret += inner_weight[i + 1, r] * _life_loss(b, done, left)
            regret += inner_weight[i + 2, r] * _life_loss(c, done, left)
            values[here + r] = _tagged(regret + (values[here + r] if i else 0.0), mask, jobs)
    if living == 0:
        return
    for p in range(1, jobs, 2):  # Two jobs a loop. An odd one out is taken twice.
        q = min(p + 1, jobs - 1)
        pw, pl = _child_values(layout, number, block, p)
        qw, ql = _child_values(layout, number, block, q)
        for r in range(living):
            first = _tagged(values[pw + r] + values[pl + r], mask, p)
            second = _tagged(values[qw + r] + values[ql + r], mask, q)
            values[here + r] = _smaller(values[here + r], _smaller(first, second))
    rank = layer["first_rank"] + block * living
    for back in range(living):
        r = living - U(1) - back
        child = here + U(below[r])
        regret = _tagged(values[child] + values[child + U(1)], mask, 0)
        best = values[here + r] = _smaller(regret, values[here + r])
        actions[rank + r] = np.float64(best).view(np.int64) & mask


@inlined
def _scaled(weight: float, outer_loss: float, losses: Array) -> tuple[float, float, float]:
    """A type's loss on the outer counts, at one first job and in one idle period, by her weight."""
    return weight * outer_loss, weight * losses[0], weight * losses[-1]


@inlined
def _life_loss(scaled: tuple[float, float, float], first_jobs: float, idle: float) -> float:
    return scaled[0] + first_jobs * scaled[1] + idle * scaled[2]


@inlined
def _child_values(layout: Layout, number: int, block: int, job: int) -> tuple[int, int]:
    """Where the values start of the blocks to which a win and a loss at an outer job lead."""
    layer = layout.layers[number + 1]
    children = layout.children
    first, size = layer["first_value"], layer["states"]
    return first + U(children[block, 2 * job - 2]) * size, first + U(
        children[block, 2 * job - 1]
    ) * size


@inlined
def near_jobs(layout: Layout, values: Array, number: int, block: int, r: int, loss: float) -> int:
    """A bit for each job that is within `loss` of a living state's value."""
    layer = layout.layers[number]
    here = layer["first_value"] + block * layer["states"]
    cutoff, child = values[here + r] + loss, here + U(layout.below[r])
    near = int(values[child] + values[child + U(1)] <= cutoff)
    for job in range(1, layout.children.shape[1] // 2 + 1):
        win, defeat = _child_values(layout, number, block, job)
        near |= (values[win + r] + values[defeat + r] <= cutoff) << job
    return near


@inlined
def _mark_block(
    layout: Layout, stopping: Stopping, optimal: Optimal, number: int, block: int, cutoffs: Array
) -> None:
    """Record the nearly best jobs, since the values are about to be overwritten.

    This is `near_jobs` for a whole block, in loops that the compiler can vectorise.
    """
    layer = layout.layers[number]
    values = optimal.values
    inner_weight = stopping.inner_weight
    outer = layout.outer_weight[layer["first_block"] + block]
    living = layer["living"]
    if living == 0:
        return
    here = layer["first_value"] + block * layer["states"]
    rank = layer["first_rank"] + block * living
    for i in range(0, len(outer), 3):
        a = optimal.margin * outer[i]
        b = optimal.margin * outer[i + 1]
        c = optimal.margin * outer[i + 2]
        for r in range(living):
            loss = a * inner_weight[i, r] + b * inner_weight[i + 1, r] + c * inner_weight[i + 2, r]
            cutoffs[r] = (cutoffs[r] if i else values[here + r]) + loss
    for r in range(living):
        child = here + U(layout.below[r])
        near = values[child] + values[child + U(1)] <= cutoffs[r]
        optimal.actions[rank + r] |= near << MARK_SHIFT
    for job in range(1, layout.children.shape[1] // 2 + 1):
        win, defeat = _child_values(layout, number, block, job)
        bit = np.uint8(1 << (MARK_SHIFT + job))
        for r in range(living):
            near = values[win + r] + values[defeat + r] <= cutoffs[r]
            optimal.actions[rank + r] |= bit if near else np.uint8(0)
