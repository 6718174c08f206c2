"""A policy graph as the fields of an archive. Kernels check no bounds, so its reader does."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fluidmatch.optimal.graphs.building import TYPES, typed
from fluidmatch.optimal.graphs.graph import Graph
from fluidmatch.optimal.graphs.steps import Grading, Score
from fluidmatch.optimal.problem import MAX_LIFETIME, Problem
from fluidmatch.support.formats import exactly, require

GRADING = "lengths", "cuts", "least_win"

OLDEST = 100 * MAX_LIFETIME
"""No step starts later or lasts longer, even in a geometric life."""

MAX_WAITING = 2**29
"""No forward pass holds more masses at once."""


def pack_graph(graph: Graph) -> dict[str, Any]:
    """The fields of an archive."""
    grading = {name: getattr(graph.grading, name) for name in GRADING}
    if score := graph.grading.score:
        grading |= {"scores": score.size, "first_score": score.start}
        grading |= {"lines": score.lines, "strides": score.strides}
    return {name: getattr(graph, name) for name in TYPES} | grading


def unpack_graph(fields: Mapping[str, Any], problem: Problem) -> Graph:
    """The graph in stored arrays, checked. Without `kinds`, every step is one period."""
    grading = Grading.single(problem.jobs, problem.outcomes)
    if "kinds" in fields:
        lengths, cuts, least_win = (exactly(fields[name], np.int64, name) for name in GRADING)
        grading = Grading(lengths, cuts, least_win, _score(fields))
    kinds, tops = np.zeros(len(fields["ages"]), np.uint8), np.ones(len(fields["actions"]), np.int32)
    fields = {"kinds": kinds, "tops": tops, **fields}
    return checked_graph(typed([fields[name] for name in TYPES], grading), problem)


def checked_graph(graph: Graph, problem: Problem) -> Graph:
    """A graph that came from a file, once its arrays have been checked."""
    _check_grading(graph.grading, problem)
    _check_shapes(graph)
    _check_chances(graph)
    _check_order(graph)
    require(graph.window * graph.grading.scores <= MAX_WAITING, "scores")
    return graph


def _score(fields: Mapping[str, Any]) -> Score | None:
    if "scores" not in fields:
        return None
    lines = exactly(fields["lines"], float, "lines")
    strides = exactly(fields["strides"], np.int64, "strides")
    return Score(fields["scores"], fields["first_score"], lines, strides)


def _check_grading(grading: Grading, problem: Problem) -> None:
    lengths, cuts, least_win = grading.lengths, grading.cuts, grading.least_win
    require(lengths.ndim == 1 and len(lengths) <= 256 and lengths[0] == 1, "lengths")
    require(lengths.min() >= (0 if grading.score else 1) and lengths.max() <= OLDEST, "lengths")
    require(cuts.ndim == 3 and cuts.shape[:2] == (len(lengths), problem.jobs), "cuts")
    require(problem.outcomes <= grading.grades and grading.branches <= 256, "cuts")
    require(cuts.min() >= 1 and (np.diff(cuts) >= 0).all(), "cuts")
    require(least_win.shape == (problem.jobs,), "wins")
    if grading.score:
        size, start, lines, strides = grading.score
        require(type(size) is type(start) is int and 0 <= start < size <= MAX_WAITING, "scores")
        require(lines.shape == (len(lengths), problem.jobs + 1, 2) == (*strides.shape, 2), "lines")
        require(np.abs(lines).max() < 1e30 and 1 <= strides.min() <= strides.max() <= size, "lines")


def _check_shapes(graph: Graph) -> None:
    nodes, edges = len(graph.start), len(graph.actions)
    first_edge = graph.first_edge
    degrees = np.diff(first_edge)
    by_node = graph.start, graph.ages, graph.kinds, degrees
    require(all(a.shape == (nodes,) for a in by_node) and nodes >= graph.lifelong, "nodes")
    require(graph.kinds.max() < len(graph.grading.lengths), "kinds")
    require(
        graph.actions.shape == graph.probabilities.shape == graph.tops.shape == (edges,), "edges"
    )
    require(graph.targets.shape == (edges, graph.grading.branches), "edges")
    require(first_edge[0] == first_edge.min() == 0 and first_edge[-1] == edges, "edges")
    require((degrees > 0).all() and (graph.actions < graph.lifelong).all(), "edges")
    require(((graph.targets >= 0) & (graph.targets < nodes)).all(), "edges")


def _check_chances(graph: Graph) -> None:
    start, probabilities = graph.start, graph.probabilities
    require(((probabilities > 0) & (probabilities <= 1)).all(), "odds")
    scores, tops = graph.grading.scores, graph.tops
    require(((graph.bottoms < tops) & (tops <= scores)).all(), "scores")
    require((tops[graph.first_edge[1:] - 1] == scores).all(), "scores")
    require(scores == 1 or (probabilities == 1).all(), "odds")
    served = probabilities * (tops - graph.bottoms) / scores
    require(np.abs(np.add.reduceat(served, graph.first_edge[:-1]) - 1).max() <= 1e-9, "odds")
    require(((start >= 0) & (start <= 1)).all() and abs(start.sum() - 1) <= 1e-9, "start")
    require(not start[graph.ages > 0].any(), "start")


def _check_order(graph: Graph) -> None:
    ages, targets, lifelong = graph.ages, graph.targets, graph.lifelong
    every = np.arange(lifelong)
    longest = min(len(ages) * int(graph.grading.lengths.max()), OLDEST)
    require((ages[:lifelong] == -1).all() and (ages[lifelong:] >= 0).all(), "ages")
    require(ages.max() < longest and not graph.kinds[:lifelong].any(), "ages")
    require(graph.first_edge[lifelong] == lifelong, "lifelong nodes")
    require((graph.actions[:lifelong] == every).all(), "lifelong nodes")
    require((targets[:lifelong] == every[:, None]).all(), "lifelong nodes")
    source = graph.sources[:, None]
    ends = ages + graph.grading.lengths[graph.kinds]
    onward = (targets > source) & (ages[targets] == ends[source])
    require((onward | (targets < lifelong)).all(), "targets")
