"""A policy graph as the fields of an archive. Kernels check no bounds, so its reader does."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fluidmatch.optimal.graphs.building import TYPES, typed
from fluidmatch.optimal.graphs.graph import Graph
from fluidmatch.optimal.graphs.steps import Grading
from fluidmatch.optimal.problem import MAX_LIFETIME, Problem
from fluidmatch.support.formats import exactly, require

GRADING = "lengths", "cuts", "least_win"

OLDEST = 100 * MAX_LIFETIME
"""No step starts later or lasts longer, even in a geometric life."""


def pack_graph(graph: Graph) -> dict[str, Any]:
    """The fields of an archive."""
    grading = {name: getattr(graph.grading, name) for name in GRADING}
    return {name: getattr(graph, name) for name in TYPES} | grading


def unpack_graph(fields: Mapping[str, Any], problem: Problem) -> Graph:
    """The same again, checked. Without `kinds`, every step is one period."""
    grading = Grading.single(problem.jobs, problem.outcomes)
    if "kinds" in fields:
        grading = checked_grading(
            Grading(*(exactly(fields[n], np.int64, n) for n in GRADING)), problem
        )
    fields = {"kinds": np.zeros(len(fields["ages"]), np.uint8), **fields}
    graph = typed([fields[name] for name in TYPES], grading)
    _check_shapes(graph)
    _check_chances(graph)
    _check_order(graph)
    return graph


def checked_grading(grading: Grading, problem: Problem) -> Grading:
    """One that came from a file."""
    lengths, cuts, least_win = grading.lengths, grading.cuts, grading.least_win
    require(lengths.ndim == 1 and len(lengths) <= 256 and lengths[0] == 1, "lengths")
    require(lengths.min() >= 1 and lengths.max() <= OLDEST, "lengths")
    require(cuts.ndim == 3 and cuts.shape[:2] == (len(lengths), problem.jobs), "cuts")
    require(problem.outcomes <= grading.grades <= 256, "cuts")
    require(cuts.min() >= 1 and (np.diff(cuts) >= 0).all(), "cuts")
    require(least_win.shape == (problem.jobs,), "wins")
    return grading


def _check_shapes(graph: Graph) -> None:
    nodes, edges = len(graph.start), len(graph.actions)
    first_edge = graph.first_edge
    degrees = np.diff(first_edge)
    by_node = graph.start, graph.ages, graph.kinds, degrees
    require(all(a.shape == (nodes,) for a in by_node) and nodes >= graph.lifelong, "nodes")
    require(graph.kinds.max() < len(graph.grading.lengths), "kinds")
    require(graph.actions.shape == graph.probabilities.shape == (edges,), "edges")
    require(graph.targets.shape == (edges, graph.grading.grades), "edges")
    require(first_edge[0] == first_edge.min() == 0 and first_edge[-1] == edges, "edges")
    require((degrees > 0).all() and (graph.actions < graph.lifelong).all(), "edges")
    require(((graph.targets >= 0) & (graph.targets < nodes)).all(), "edges")


def _check_chances(graph: Graph) -> None:
    start, probabilities = graph.start, graph.probabilities
    require(((probabilities > 0) & (probabilities <= 1)).all(), "odds")
    require(np.abs(np.add.reduceat(probabilities, graph.first_edge[:-1]) - 1).max() <= 1e-9, "odds")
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
