"""The compiled walk over the count lattice, which visits reached states in order of rank."""

from __future__ import annotations

from typing import NamedTuple

from fluidmatch.optimal.lattice.induction import Optimal
from fluidmatch.optimal.lattice.layout import SCALE, Layout, Signed, U
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel
from fluidmatch.support.numba_internals import trailing_zeros

UNSCALE = SCALE**-2


class Front(NamedTuple):
    """The states that a walk has reached, in two layers that take turns."""

    reached: Array  # A bit for each entry of `paths`
    paths: Array  # [state]: the histories that lead there


@inlined
def words(layout: Layout, number: int) -> tuple[int, int]:
    """Where a layer's bits start and stop in a front."""
    layer = layout.layers[number]
    return layer["base"] >> U(6), (layer["base"] + layer["blocks"] * layer["states"] + U(63)) >> U(
        6
    )


@inlined
def take(
    layout: Layout, number: int, reached: Array, word: int, block: int
) -> tuple[int, int, int]:
    """Clear a word's first bit. Returns that state's place in the front, its block, and its place
    in the block. `block` is that of the layer's state before."""
    base, size = layout.layers[number]["base"], layout.layers[number]["states"]
    state = (word << U(6)) + U(trailing_zeros(reached[word]))
    reached[word] &= reached[word] - U(1)
    if state - base >= (block + U(1)) * size:
        block = (state - base) // size
    return state, block, state - base - block * size


@inlined
def outcomes(layout: Layout, number: int, block: int, r: int, job: int) -> tuple[int, int]:
    """The places in the front to which a win and a loss at a job lead."""
    if job == 0:
        layer = layout.layers[number]
        loss = layer["base"] + block * layer["states"] + U(layout.below[r])
        return loss + U(1), loss
    layer = layout.layers[number + 1]
    children = layout.children
    win, loss = U(children[block, U(2 * job - 2)]), U(children[block, U(2 * job - 1)])
    return layer["base"] + win * layer["states"] + r, layer["base"] + loss * layer["states"] + r


@inlined
def periods_left(layout: Layout, number: int, r: int) -> int:
    """The periods that a worker has left, at a place in any block of a layer."""
    return layout.layers[number]["height"] - (U(layout.below[r]) - r)


@inlined
def reach(reached: Array, state: int) -> bool:
    """Set a state's bit, and say whether it was set. Until then its entry holds leftovers."""
    word, bit = state >> U(6), U(1) << (state & U(63))
    before = reached[word]
    reached[word] = before | bit
    return before & bit != 0


@inlined
def arrive(front: Front, state: int, count: float) -> None:
    """Add paths to a state."""
    before = front.paths[state]
    front.paths[state] = count + (before if reach(front.reached, state) else 0.0)


@kernel
def forward_layers(
    layout: Layout,
    optimal: Optimal,
    front: Front,
    first: int,
    stop: int,
    periods: Array,
    decisions: Array,
    cursor: int,
) -> int:
    """Push path counts through some layers, and add up `periods[action, type]`.

    The actions met are written to the decisions from `cursor` on. Returns the new cursor.
    """
    jobs = U(periods.shape[0] - 1)
    types = U(periods.shape[1])
    at = U(cursor)
    for number in range(first, stop):
        layer = layout.layers[number]
        block = U(0)
        for word in range(*words(layout, number)):
            while front.reached[word]:
                state, block, r = take(layout, number, front.reached, word, block)
                job = U(
                    optimal.actions[layer["first_rank"] + block * layer["living"] + r]
                    & optimal.mask
                )
                outer = layout.outer_weight[layer["first_block"] + block]
                count = front.paths[state]
                stay = periods_left(layout, number, r) if job == jobs else U(1)
                total = 0.0
                for i in range(types):
                    mass = count * (outer[i] * layout.inner_weight[i, r] * UNSCALE)
                    periods[job, i] += mass * stay
                    total += mass
                decisions[at] = job = job if total > 0 else jobs
                at += U(1)
                if job < jobs and r < layer["young"]:
                    win, loss = outcomes(layout, number, block, r, job)
                    arrive(front, win, count)
                    arrive(front, loss, count)
    return Signed(at)
