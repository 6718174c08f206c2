"""Lemma A.6: paths from each full job to a job with room, on the bipartite graph of x*."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fluidmatch.model.entries import IDLE
from fluidmatch.model.market import Market
from fluidmatch.support.arrays import TIE, Array
from fluidmatch.theory.known_types import solve_known_types

if TYPE_CHECKING:
    import networkx as nx


def routing_graph(market: Market) -> nx.Graph:
    """The bipartite graph of x*.

    Nodes are ("worker", name) and ("job", name), and a job's `full` says whether it is at
    capacity. An edge's `flow` is ρ(i) x*(i, j).

    Parameters
    ----------
    market
        The market.

    Returns
    -------
    nx.Graph
        A networkx graph.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> graph = fm.routing_graph(fm.load_market("expert-novice"))
    >>> graph.nodes["job", "easy"]["full"], graph.number_of_edges()
    (True, 3)
    """
    import networkx as nx  # A plain solve need not wait for it.

    known = solve_known_types(market)
    graph = nx.Graph()
    graph.add_nodes_from((("worker", name) for name in market.workers), bipartite=0)
    for name, full in zip(market.actions, [*known.full, False], strict=True):
        graph.add_node(("job", name), bipartite=1, full=bool(full))
    flows = market.mass[:, None] * known.routing
    for i, j in np.argwhere((known.routing > TIE) & (flows > 0)):
        graph.add_edge(("worker", market.workers[i]), ("job", market.actions[j]), flow=flows[i, j])
    return graph


def relief_paths(market: Market) -> dict[str, tuple[str, ...] | None]:
    """For each full job, a shortest path (job, worker, job, ...) to a job with room, or to idle.

    The path is None where there is none, which takes a failure of generalized imbalance.
    """
    import networkx as nx

    graph = routing_graph(market)
    room = [node for node, full in graph.nodes(data="full") if full is False]
    toward = nx.multi_source_dijkstra_path(graph, room, weight=None)
    return {
        node[1]: tuple(name for _, name in reversed(toward[node])) if node in toward else None
        for node, full in graph.nodes(data="full")
        if full
    }


def path_shift(market: Market, path: tuple[str, ...]) -> Array:
    """The change in a routing matrix that moves a unit of demand from a path's end to its start."""
    shift = np.zeros((len(market.workers), len(market.actions)))
    for gains, worker, loses in zip(path[::2], path[1::2], path[2::2], strict=False):
        i = market.workers.index(worker)
        shift[i, market.actions.index(gains)] += 1 / market.mass[i]
        shift[i, market.actions.index(loses)] -= 1 / market.mass[i]
    return shift


def describe_path(path: tuple[str, ...]) -> str:
    """A path as text."""
    return " - ".join(path) + ("" if path[-1] == IDLE else " (has room)")
