"""Making policy graphs: from a rule for each age, and from other graphs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fluidmatch.optimal.columns import Lifelong
from fluidmatch.optimal.graphs.graph import Graph
from fluidmatch.optimal.graphs.steps import Grading
from fluidmatch.support.arrays import Array
from fluidmatch.support.formats import exactly

FOR_LIFE = -1
"""As a link: she keeps the edge's action for life. `for_life` gives the link for any action."""

TYPES = {
    "start": np.float64,
    "ages": np.int64,
    "kinds": np.uint8,
    "first_edge": np.int32,
    "actions": np.uint8,
    "probabilities": np.float64,
    "tops": np.int32,
    "targets": np.int32,
}
"""The arrays of a graph, as its kernels take them."""


def for_life(actions: Array) -> Array:
    """The links after which she keeps each of these actions for life."""
    return FOR_LIFE - 1 - actions.astype(np.int64)


class Part(NamedTuple):
    """Some nodes and their edges, numbered as if they followed the lifelong nodes. The first is
    where a worker starts."""

    ages: Array
    kinds: Array
    degrees: Array
    actions: Array
    probabilities: Array
    tops: Array
    targets: Array


class Edges(NamedTuple):
    """The edges that leave some nodes of one step, in the order of their nodes."""

    rows: Array  # [edge]: the position of its node
    actions: Array
    probabilities: Array
    links: Array  # [edge, grade]: any number for a node of the next step, or one for life
    kind: int = 0


def reachable(edges_from: Callable[[int, Array], Edges], grading: Grading) -> Graph:
    """The graph of what some history reaches from node 0 of step 0."""
    nodes = np.zeros(1, np.int64)
    numbered = len(grading.least_win) + 1
    age = 0
    steps: list[Part] = []
    while len(nodes):
        rows, actions, probabilities, links, kind = edges_from(len(steps), nodes)
        numbered += len(nodes)
        ages, kinds = np.full(len(nodes), age), np.full(len(nodes), kind, np.uint8)
        onward = links >= 0
        nodes, place = np.unique(links[onward], return_inverse=True)
        own = np.where(links == FOR_LIFE, actions[:, None], for_life(links))
        own[onward] = numbered + place
        targets = np.zeros((len(own), grading.grades), np.int32)
        targets[:, : own.shape[1]] = own
        degrees = np.bincount(rows).astype(np.int32)
        edges = actions.astype(np.uint8), probabilities, np.ones(len(own), np.int32), targets
        steps.append(Part(ages, kinds, degrees, *edges))
        age += int(grading.lengths[kind])
    return assembled([(1.0, Part._make(map(np.concatenate, zip(*steps, strict=True))))], grading)


def assembled(mixture: Sequence[tuple[float, Part | Lifelong]], grading: Grading) -> Graph:
    """The graph that starts each part, and keeps each action for life, with its chance."""
    every = np.arange(len(grading.least_win) + 1)
    ones = np.ones(len(every), np.int32)
    loops = np.column_stack([every.astype(np.int32)] * grading.branches)
    edges = every, 1.0 * ones, grading.scores * ones, loops
    parts = [Part(-ones, np.zeros(len(every), np.uint8), ones, *edges)]
    starts = [np.zeros(len(every))]
    for chance, part in mixture:
        if isinstance(part, Lifelong):
            starts[0][part.action] += chance
            continue
        parts.append(_shifted(part, sum(map(len, starts[1:])), len(every)))
        starts.append(chance * np.eye(1, len(part.ages))[0])
    ages, kinds, degrees, *others = map(np.concatenate, zip(*parts, strict=True))
    return typed(
        [np.concatenate(starts), ages, kinds, np.append(0, degrees.cumsum()), *others], grading
    )


def typed(arrays: Sequence[Array], grading: Grading) -> Graph:
    """The graph with these arrays, in the order of `TYPES`."""
    named = zip(TYPES.items(), arrays, strict=True)
    return Graph(**{name: exactly(a, kind, name) for (name, kind), a in named}, grading=grading)


def parts_of(graph: Graph) -> Iterator[tuple[float, Part | Lifelong]]:
    """What `assembled` made a graph from."""
    firsts = np.flatnonzero(graph.start * (graph.ages == 0)).tolist()
    for action in np.flatnonzero(graph.start[: graph.lifelong]).tolist():
        yield float(graph.start[action]), Lifelong(action)
    for first, end in zip(firsts, [*firsts[1:], len(graph.ages)], strict=False):
        edges = slice(graph.first_edge[first], graph.first_edge[end])
        part = Part(
            graph.ages[first:end],
            graph.kinds[first:end],
            np.diff(graph.first_edge[first : end + 1]),
            graph.actions[edges],
            graph.probabilities[edges],
            graph.tops[edges],
            graph.targets[edges],
        )
        yield float(graph.start[first]), _shifted(part, graph.lifelong - first, graph.lifelong)


def joined(mixture: Sequence[tuple[float, Graph | Lifelong]], grading: Grading) -> Graph:
    """A mixture of graphs with one grading, as one graph."""
    parts: list[tuple[float, Part | Lifelong]] = []
    for weight, policy in mixture:
        own = [(1.0, policy)] if isinstance(policy, Lifelong) else parts_of(policy)
        parts += [(weight * chance, part) for chance, part in own]
    return assembled(parts, grading)


def _shifted(part: Part, shift: int, lifelong: int) -> Part:
    return part._replace(
        targets=np.where(part.targets < lifelong, part.targets, part.targets + shift)
    )
