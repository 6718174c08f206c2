"""The nearly best actions of one lattice pass, as a graph on which more passes are cheap.

The best policy reaches about 3% of the lattice, and policies at nearby prices stay close to it.
Policies found here are real ones, so they raise the lower bound. Only a full pass proves a bound.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from fluidmatch.optimal.lattice.kernels import Front, Layer, Layout, U, arrive
from fluidmatch.optimal.lattice.model import Lattice, state_count
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import kernel

MAX_EDGES = 24_000_000
EDGE = np.dtype(
    [
        ("gain", "f8"),  # Σ ρ(i) λ(state | i) A(i, job)
        ("weight", "f8"),  # Σ ρ(i) λ(state | i)
        ("node", "u4"),
        ("job", "u4"),
        ("win", "u4"),
        ("loss", "u4"),
    ]
)
MAX_BYTES = MAX_EDGES * EDGE.itemsize
END = np.uint32(2**32 - 1)


class Criteria(NamedTuple):
    """Which actions get an edge, as `Shortlist` explains."""

    prior: Array  # [type]
    payoff: Array  # [type, job]
    margin: float
    least_mass: float
    worths: Array  # [job]: scratch space


class Shortlist:
    """The states that a worker can reach by actions that lost at most `margin` in the last pass.

    A state whose mass is under `least_mass` keeps its best action alone. Nodes are numbered from
    1 in order of rank, and node 0 stands for the end of a life. Idling is always allowed.
    """

    def __init__(self, lattice: Lattice, prior: Array, margin: float, least_mass: float) -> None:
        self._lifetime, self._jobs = lattice.lifetime, lattice.jobs
        room = min(MAX_EDGES, lattice.jobs * (state_count(lattice.jobs, lattice.lifetime) + 1))
        edges = np.empty(room, dtype=EDGE)
        criteria = Criteria(prior, lattice.payoff, margin, least_mass, np.zeros(lattice.jobs))
        nodes, size, unresolved = 1, 0, 0
        for layer in lattice.walk():
            first = size
            nodes, size = _grow_layer(
                lattice.layout, layer, lattice.front, criteria, edges, nodes, size
            )
            _resolve(edges[unresolved:first], edges[first:size], lattice.front.paths)
            unresolved = first
        self.complete = size <= room - lattice.jobs
        """False if the graph outgrew its room, and must not be used."""
        self._edges = edges[:size]
        self._values, self._choices = np.empty(nodes), np.empty(nodes, dtype=np.uint8)

    def best(self, prices: Array) -> tuple[float, Array, Array]:
        """The best policy in the graph: its payoff rate, its demand and its script."""
        totals, script = np.zeros(self._jobs + 1), np.empty_like(self._choices)
        self._values[:], self._choices[:] = 0.0, self._jobs
        _backward(self._edges, prices, self._values, self._choices)
        self._values[:] = 0.0
        length = _forward(self._edges, self._choices, self._values, totals, script)
        return totals[-1] / self._lifetime, totals[:-1] / self._lifetime, script[:length].copy()


@kernel
def _grow_layer(
    layout: Layout,
    layer: Layer,
    front: Front,
    criteria: Criteria,
    edges: Array,
    nodes: int,
    size: int,
) -> tuple[int, int]:
    """Visit a layer as `forward_layer` does, but along every nearly best action.

    Takes and returns the numbers of nodes and of edges so far.
    """
    _, children, below, inner_weight = layout
    _, height, _, base, child_base, outer_weight, actions, values, child_values = layer
    reached, paths = front
    prior, payoff, margin, least_mass, worths = criteria
    states, living = U(height * (height + 1) // 2), U(height * (height - 1) // 2)
    young, (types, jobs) = living - U(height - 1), payoff.shape
    block, here = U(0), U(base)
    for word in range(U(base) >> U(6), (U(base) + U(len(outer_weight)) * states + U(63)) >> U(6)):
        while reached[word]:
            state = (word << U(6)) + U(trailing_zeros(reached[word]))
            reached[word] &= reached[word] - U(1)
            if state >= here + states:
                block = (state - U(base)) // states
                here = U(base) + block * states
            r = state - here
            count, paths[state] = paths[state], nodes  # From here on the entry names the node.
            nodes += 1
            first = U(actions[block * living + r])
            scaled = 0.0
            for i in range(U(types)):
                scaled += prior[i] * outer_weight[block, i] * inner_weight[i, r]
            if scaled == 0 or size > len(edges) - jobs:
                continue

            weight, next_row = scaled * 2.0**-500, block * states + U(below[r])
            last, cutoff = min(first + U(1), U(jobs)), -np.inf
            if count * weight > least_mass:  # Most states are lighter, and are spared these reads.
                first, last, cutoff = U(0), U(jobs), values[block * states + r] - margin * scaled
                worths[0] = values[next_row] + values[next_row + U(1)]
                chosen = int(worths[0] >= cutoff)
                for job in range(1, jobs):
                    worths[job] = child_values[U(children[block, 2 * job - 2]) * living + r]
                    worths[job] += child_values[U(children[block, 2 * job - 1]) * living + r]
                    chosen += worths[job] >= cutoff
                count /= max(chosen, 1)

            for job in range(first, last):
                if worths[job] < cutoff:
                    continue
                gain = 0.0
                for i in range(U(types)):
                    gain += prior[i] * outer_weight[block, i] * inner_weight[i, r] * payoff[i, job]
                edge = edges[U(size)]
                size += 1
                edge["gain"], edge["weight"] = gain * 2.0**-500, weight
                edge["node"], edge["job"], edge["win"], edge["loss"] = nodes - 1, job, END, END
                if r >= young:
                    continue
                if job == 0:
                    loss = U(base) + next_row
                    win = loss + U(1)
                else:
                    win = U(child_base) + U(children[block, U(2) * job - U(2)]) * living + r
                    loss = U(child_base) + U(children[block, U(2) * job - U(1)]) * living + r
                edge["win"], edge["loss"] = win, loss
                arrive(reached, paths, win, count)
                arrive(reached, paths, loss, count)
    return nodes, size


@kernel
def _resolve(earlier: Array, current: Array, node_at: Array) -> None:
    """Turn places into node numbers, for the edges that end in the layer just visited."""
    for edge in earlier:
        if edge["job"] > 0 and edge["win"] != 0:
            edge["win"], edge["loss"] = node_at[edge["win"]], node_at[edge["loss"]]
    for edge in current:
        if edge["win"] == END:
            edge["win"], edge["loss"] = 0, 0
        elif edge["job"] == 0:
            edge["win"], edge["loss"] = node_at[edge["win"]], node_at[edge["loss"]]


@kernel
def _backward(edges: Array, prices: Array, values: Array, choices: Array) -> None:
    for back in range(U(len(edges))):
        edge = edges[U(len(edges) - 1) - back]
        node, job = edge["node"], edge["job"]
        worth = edge["gain"] - prices[job] * edge["weight"]
        worth += values[edge["win"]] + values[edge["loss"]]
        if worth > values[node]:
            values[node], choices[node] = worth, job


@kernel
def _forward(edges: Array, choices: Array, paths: Array, totals: Array, script: Array) -> int:
    paths[1], payoff = 1.0, 0.0
    for edge in edges:
        count = paths[edge["node"]]
        if count > 0 and choices[edge["node"]] == edge["job"]:
            paths[edge["win"]] += count
            paths[edge["loss"]] += count
            payoff += count * edge["gain"]
            totals[edge["job"]] += count * edge["weight"]
    totals[-1], length = payoff, U(0)
    for node in range(U(1), U(len(paths))):
        script[length] = choices[node]
        length += U(paths[node] > 0)
    return int(length)
