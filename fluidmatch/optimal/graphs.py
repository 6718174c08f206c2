"""A mixture of policy graphs, as one sparse graph that can be stored and run exactly."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fluidmatch.optimal.columns import Mixture, lifelong_shares
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import kernel
from fluidmatch.support.formats import exactly, require

FOR_LIFE = -1
"""As a link: she keeps the edge's action for life."""


class Graph(NamedTuple):
    """A worker starts at a random node. Each period she takes one of its edges at random, does
    that action, and moves to the edge's target for the outcome.

    Node a, for each action a, keeps that action for life. Every other node belongs to one age, and
    leads to later nodes of the next age or to those first ones.
    """

    start: Array  # [node]: the chance of starting there
    ages: Array  # [node], which is -1 for the lifelong nodes
    first_edge: Array  # [node + 1]
    actions: Array  # [edge]
    probabilities: Array  # [edge]
    targets: Array  # [edge, outcome]


class Part(NamedTuple):
    """The reachable nodes of one graph, numbered as if they followed the lifelong ones."""

    ages: Array
    degrees: Array
    actions: Array
    probabilities: Array
    targets: Array


class Edges(NamedTuple):
    """Those that leave some nodes of one age, in the order of their nodes."""

    rows: Array  # [edge]: the position of its node
    actions: Array
    probabilities: Array
    links: Array  # [edge, outcome]: any number for a node of the next age, or FOR_LIFE


def reachable(edges_from: Callable[[int, Array], Edges], actions: int) -> Part:
    """The part that some history reaches from node 0 of age 0."""
    nodes = np.zeros(1, np.int64)
    numbered = actions
    pieces: list[tuple[Array, ...]] = []
    while len(nodes):
        age = len(pieces)
        edges = edges_from(age, nodes)
        numbered += len(nodes)
        ages = np.full(len(nodes), age, np.int32)
        onward = edges.links != FOR_LIFE
        nodes, place = np.unique(edges.links[onward], return_inverse=True)
        targets = np.repeat(edges.actions[:, None].astype(np.int32), onward.shape[1], axis=1)
        targets[onward] = numbered + place
        degrees = np.bincount(edges.rows).astype(np.int32)
        pieces.append((ages, degrees, edges.actions.astype(np.uint8), edges.probabilities, targets))
    return Part._make(map(np.concatenate, zip(*pieces, strict=True)))


def joined(lifelong: Array, parts: Sequence[tuple[float, Part]], outcomes: int) -> Graph:
    """The mixture that gives each action for life, and each part, its chance."""
    every = np.arange(len(lifelong))
    ones = np.ones(len(every), np.int64)
    pieces = [Part(-ones, ones, every, 1.0 * ones, np.column_stack([every] * outcomes))]
    starts = [lifelong]
    for chance, part in parts:
        shift = sum(map(len, starts[1:]))
        targets = np.where(part.targets < len(every), part.targets, part.targets + shift)
        pieces.append(part._replace(targets=targets))
        starts.append(chance * np.eye(1, len(part.ages))[0])
    ages, degrees, *edges = map(np.concatenate, zip(*pieces, strict=True))
    return _typed(np.concatenate(starts), ages, np.append(0, degrees.cumsum()), *edges)


def mixed(mixture: Mixture, part_of: Callable[[Any], Part], problem: Problem) -> Graph:
    """The graph of a mixture of columns. `part_of` gives that of each policy which learns."""
    parts = [(weight, part_of(column.policy)) for weight, column in mixture if not column.lifelong]
    return joined(lifelong_shares(mixture, problem.jobs + 1), parts, problem.outcomes)


def _typed(*arrays: Array) -> Graph:
    kinds = float, np.int32, np.int32, np.uint8, float, np.int32
    return Graph._make(map(exactly, arrays, kinds, Graph._fields))


def unpack_graph(arrays: Mapping[str, Array], problem: Problem) -> Graph:
    """The graph with an archive's arrays, checked."""
    graph = _typed(*(arrays[name] for name in Graph._fields))
    actions = problem.jobs + 1
    start, ages, first_edge, taken, probabilities, targets = graph
    nodes = len(start)
    edges = len(taken)
    degrees = first_edge[1:] - first_edge[:-1]
    require(start.shape == ages.shape == degrees.shape == (nodes,) and nodes >= actions, "nodes")
    require(
        taken.shape == probabilities.shape == (edges,)
        and targets.shape == (edges, problem.outcomes),
        "edges",
    )
    require(
        first_edge[0] == 0
        and first_edge[-1] == edges
        and first_edge.min() == 0
        and (degrees > 0).all(),
        "edges",
    )
    require((taken < actions).all() and ((targets >= 0) & (targets < nodes)).all(), "edges")
    require(
        ((probabilities > 0) & (probabilities <= 1)).all() and ((start >= 0) & (start <= 1)).all(),
        "odds",
    )
    require(np.abs(np.add.reduceat(probabilities, first_edge[:-1]) - 1).max() <= 1e-9, "odds")
    require(abs(start.sum() - 1) <= 1e-9 and not start[ages > 0].any(), "start")
    every = np.arange(actions)
    source = np.repeat(np.arange(nodes), degrees)[:, None]
    require(ages.max() < nodes, "ages")
    require((ages[:actions] == -1).all() and (ages[actions:] >= 0).all(), "ages")
    require((degrees[:actions] == 1).all() and (taken[:actions] == every).all(), "lifelong nodes")
    require((targets[:actions] == every[:, None]).all(), "lifelong nodes")
    onward = (targets > source) & (ages[targets] == ages[source] + 1)
    require((onward | (targets < actions)).all(), "targets")
    return graph


def node_masses(graph: Graph, problem: Problem) -> Iterator[tuple[Array, Array, Array]]:
    """For each type in turn: her chance of passing through each node, her periods on each action
    before she settles, and her chances `[age, action]` of settling on one for life."""
    ages = int(graph.ages.max()) + 2
    stays = problem.life.stays(ages)
    for moves in problem.moves:
        masses, periods = np.zeros(len(graph.ages)), np.zeros(problem.jobs + 1)
        settling = np.zeros((ages, problem.jobs + 1))
        _count_periods(graph, moves, stays, masses, periods, settling)
        yield masses, periods, settling


def routing_of(graph: Graph, problem: Problem) -> tuple[Array, Array]:
    """The routing, and the share of workers who pass through each node."""
    periods_left = problem.life.periods(problem.keep, int(graph.ages.max()) + 2)
    periods = np.zeros(problem.keep.shape)
    visits = np.zeros(len(graph.ages))
    for i, (masses, learning, settling) in enumerate(node_masses(graph, problem)):
        periods[i] = learning + (settling * periods_left[:, i]).sum(axis=0)
        visits += problem.prior[i] * masses
    return problem.routing(periods), visits


def periods_by_age(graph: Graph, problem: Problem, ages: int) -> Array:
    """`[age, type, action]`: her chance of being there at that age, and taking that action."""
    actions = problem.jobs + 1
    sources = np.repeat(np.arange(len(graph.ages)), np.diff(graph.first_edge))
    young = (graph.ages[sources] >= 0) & (graph.ages[sources] < ages)
    cells = (graph.ages[sources].astype(np.int64) * actions + graph.actions)[young]
    periods, settled = np.zeros((2, ages, *problem.keep.shape))
    for i, (masses, _, settling) in enumerate(node_masses(graph, problem)):
        sent = (masses[sources] * graph.probabilities)[young]
        periods[:, i] = np.bincount(cells, sent, ages * actions).reshape(ages, actions)
        settled[: len(settling), i] = settling[:ages]
    for age, stay in enumerate(problem.life.stays(ages - 1)):
        settled[age + 1] += stay * problem.keep * settled[age]
    return periods + settled


@kernel
def _count_periods(
    graph: Graph,
    moves: Array,
    stays: Array,
    masses: Array,
    periods: Array,
    settling: Array,
) -> None:
    """Equations (4)-(6) for one type, who sees an outcome and stays with `moves[action, outcome]`.

    Fills in `masses[node]`, her chance of passing through it, and `periods[action]`. Those leave
    out the lifelong nodes, which she enters with the chances `settling[age, action]`.
    """
    start, ages, first_edge, actions, probabilities, targets = graph
    lifelong = len(periods)
    for node in range(len(start)):
        masses[node] = start[node]
    for action in range(lifelong):
        settling[0, action] = start[action]
    for node in range(lifelong, len(start)):
        if masses[node] == 0:
            continue
        for edge in range(first_edge[node], first_edge[node + 1]):
            sent = masses[node] * probabilities[edge]
            periods[actions[edge]] += sent
            for outcome in range(targets.shape[1]):
                moved = sent * moves[actions[edge], outcome] * stays[ages[node]]
                target = targets[edge, outcome]
                masses[target] += moved
                if target < lifelong:
                    settling[ages[node] + 1, target] += moved


def node_values(graph: Graph, problem: Problem, rewards: Array) -> Iterator[Array]:
    """For each type in turn, what she earns from each node on. The lifelong ones get 0."""
    ages = int(graph.ages.max()) + 2
    stays = problem.life.stays(ages)
    periods_left = problem.life.periods(problem.keep, ages)
    for i, moves in enumerate(problem.moves):
        values = np.zeros(len(graph.ages))
        for_life = rewards[i] * periods_left[:, i]
        _back_up(graph, moves, stays, rewards[i].copy(), for_life, values)
        yield values


@kernel
def _back_up(
    graph: Graph,
    moves: Array,
    stays: Array,
    rewards: Array,
    for_life: Array,
    values: Array,
) -> None:
    _, ages, first_edge, actions, probabilities, targets = graph
    lifelong = len(rewards)
    for node in range(len(ages) - 1, lifelong - 1, -1):
        for edge in range(first_edge[node], first_edge[node + 1]):
            value = rewards[actions[edge]]
            for outcome in range(targets.shape[1]):
                target = targets[edge, outcome]
                later = for_life[ages[node] + 1, target] if target < lifelong else values[target]
                value += stays[ages[node]] * moves[actions[edge], outcome] * later
            values[node] += probabilities[edge] * value
