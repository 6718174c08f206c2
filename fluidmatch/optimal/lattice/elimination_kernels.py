"""The compiled passes of action elimination. `elimination.py` explains the graph."""

from __future__ import annotations

from typing import NamedTuple

from fluidmatch.optimal.lattice.induction import MARK_SHIFT, Optimal, near_jobs
from fluidmatch.optimal.lattice.layout import Layout, Signed, U
from fluidmatch.optimal.lattice.walking import UNSCALE, Front, arrive, outcomes, take, words
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel
from fluidmatch.support.numba_internals import trailing_zeros

MORE = 128
"""This bit of an edge's job says that the next edge leaves the same state."""

TRACE = 1e-200
"""Every move carries this much more, so that a state has a mass exactly if it is reached."""


class Edges(NamedTuple):
    """An entry for each job that a state may take, or one for a state that can only idle.

    States come in order of rank, and each goes by the number of its first edge. Edge 0 stands for
    the end of a life.
    """

    job: Array
    chance: Array  # Of a win, given the state
    reward: Array  # The mean one, given the state
    targets: Array  # [edge, win or loss]


class Criteria(NamedTuple):
    """An action gets an edge if it lost at most `margin`. A state whose mass is under `heavy`
    keeps its best action alone, and one under `negligible` none."""

    prior: Array  # [type]
    wins: Array  # [job, type]
    rewards: Array  # [action, type]
    margin: float
    heavy: float
    negligible: float


@kernel
def grow(
    layout: Layout,
    optimal: Optimal,
    front: Front,
    criteria: Criteria,
    edges: Edges,
    first: int,
    stop: int,
    size: int,
    unresolved: int,
) -> tuple[int, int]:
    """Walk some layers along every nearly best action.

    Takes and returns the number of edges, and the first whose targets may be places in the front.
    """
    for number in range(first, stop):
        start = size
        block = U(0)
        for word in range(*words(layout, number)):
            while front.reached[word]:
                state, block, r = take(layout, number, front.reached, word, block)
                count, front.paths[state] = front.paths[state], size  # Now it names the state.
                if size <= len(edges.job) - len(criteria.wins):
                    place = number, block, r
                    size = _add_edges(layout, optimal, front, criteria, edges, place, count, size)
        for edge in range(U(unresolved), U(size)):  # The first job stays within its layer.
            leads_on = edges.targets[edge, 0] + edges.targets[edge, 1] > 0
            if leads_on and (edges.job[edge] % MORE == 0) == (edge >= start):
                edges.targets[edge, 0] = front.paths[edges.targets[edge, 0]]
                edges.targets[edge, 1] = front.paths[edges.targets[edge, 1]]
        unresolved = start
    return size, unresolved


@inlined
def _add_edges(
    layout: Layout,
    optimal: Optimal,
    front: Front,
    criteria: Criteria,
    edges: Edges,
    place: tuple[int, int, int],
    count: float,
    size: int,
) -> int:
    """Add the edges of a state that `count` paths reach. Returns the new number of edges."""
    (number, block, r), (prior, chances, rewards, margin, heavy, negligible) = place, criteria
    layer = layout.layers[number]
    jobs = len(chances)
    outer = layout.outer_weight[layer["first_block"] + block]
    weight = 0.0
    for i in range(U(len(prior))):
        weight += prior[i] * outer[i] * layout.inner_weight[i, r]
    action = optimal.actions[layer["first_rank"] + block * layer["living"] + r]
    mass, near = count * (weight * UNSCALE), 1 << (action & optimal.mask)
    if mass > heavy and optimal.margin > 0:
        near |= action >> MARK_SHIFT
    elif mass > heavy:  # Lighter states are spared these reads.
        near |= near_jobs(layout, optimal.values, number, block, r, margin * weight)
    near &= (1 << jobs) - 1
    if near == 0 or mass <= negligible:
        edges.job[U(size)] = jobs
        edges.chance[U(size)] = edges.reward[U(size)] = 0.0
        edges.targets[U(size), 0] = edges.targets[U(size), 1] = 0
        return size + 1
    count /= 2 if near & (near - 1) else 1
    while near:
        job = U(trailing_zeros(near))
        edge = U(size)
        wins = reward = 0.0
        near, size = near & (near - 1), size + 1
        for i in range(U(len(prior))):
            share = prior[i] * outer[i] * layout.inner_weight[i, r]
            wins += share * chances[job, i]
            reward += share * rewards[job, i]
        edges.reward[edge] = reward / weight
        edges.job[edge], edges.chance[edge] = job + U(MORE if near else 0), wins / weight
        edges.targets[edge, 0] = edges.targets[edge, 1] = 0
        if r < layer["young"]:
            win, loss = outcomes(layout, number, block, r, job)
            edges.targets[edge, 0], edges.targets[edge, 1] = win, loss
            arrive(front, win, count)
            arrive(front, loss, count)
    return size


@kernel
def backward(edges: Edges, costs: Array, values: Array, taken: Array) -> None:
    """An edge's value is the better of taking it, and of passing on to the next or to idling."""
    value = values[0] = 0.0
    for back in range(U(1), U(len(values))):
        edge = U(len(values)) - back
        job = edges.job[edge]
        chance = edges.chance[edge]
        won = values[edges.targets[edge, 0]]
        lost = values[edges.targets[edge, 1]]
        worth = edges.reward[edge] - costs[job % MORE] + lost + chance * (won - lost)
        otherwise = value if job >= MORE else 0.0
        taken[edge] = worth > otherwise
        value = values[edge] = worth if worth > otherwise else otherwise


@kernel
def forward(edges: Edges, taken: Array, masses: Array, totals: Array, decisions: Array) -> int:
    """Add up each job's demand and then the rewards. Returns the number of decisions written."""
    masses[:] = 0.0
    masses[1] = 1.0
    idle = len(totals) - 1
    payoff = 0.0
    length = U(0)
    run, demand = 0, 0.0  # Neighbours share a job, so add up each run.
    for edge in range(U(1), U(len(masses))):
        mass = masses[edge]
        job = Signed(edges.job[edge])
        if mass == 0:
            continue
        if taken[edge]:
            job, wins = job % MORE, mass * edges.chance[edge]
            masses[edges.targets[edge, 0]] += wins + TRACE
            masses[edges.targets[edge, 1]] += max(mass - wins, 0.0) + TRACE
            if job != run:
                totals[run] += demand
                run = job
                demand = 0.0
            payoff, demand = payoff + mass * edges.reward[edge], demand + mass
            decisions[length] = job
        elif job >= MORE:
            masses[edge + U(1)] = mass
            continue
        else:
            decisions[length] = idle
        length += U(1)
    totals[run] += demand
    totals[idle] = payoff
    return Signed(length)
