"""A policy that was found before, as columns for a new search.

It may come from another engine, or from a shorter life. Its components are run again in the new
problem, so the master can mix them anew, with each other and with its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from fluidmatch.dynamics.table import TablePolicy
from fluidmatch.optimal.columns import Column, Component, Lifelong
from fluidmatch.optimal.graphs.building import assembled, parts_of
from fluidmatch.optimal.graphs.graph import Graph
from fluidmatch.optimal.grid.policy import GridPolicy
from fluidmatch.optimal.oracle import Oracle
from fluidmatch.optimal.policy.graph import table_graph
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.product.oracle import ProductOracle
from fluidmatch.support.arrays import Array


def carried_columns(oracle: Oracle, policy: Any) -> Iterator[Column]:
    """The components that learn. They must be for the same market as the oracle's."""
    if isinstance(oracle, ProductOracle):
        for block, own in oracle.parts if hasattr(policy, "parts") else ():
            columns = carried_columns(own, policy.parts[block.number])
            yield from (oracle.lifted(block, column) for column in columns)
        return
    for component in _components(policy):
        if not isinstance(component, Lifelong):
            yield Column(component, _routing(component, oracle.problem))


def _routing(component: Component, problem: Problem) -> Array:
    """A forward pass on a fine grid takes long, so one for the same life is not repeated."""
    known = None
    if isinstance(component, GridPolicy) and component.problem.life == problem.life:
        known = component.own_routing
    return component.routing(problem) if known is None else known


def _components(policy: Any) -> Iterator[Component]:
    """The components of a table or a mixture. Any other policy has none."""
    if isinstance(policy, TablePolicy):
        yield table_graph(policy)
    for component in getattr(policy, "controllers", ()):
        if not isinstance(component, Graph):
            yield component
            continue
        for _, part in parts_of(component):
            yield (
                part if isinstance(part, Lifelong) else assembled([(1.0, part)], component.grading)
            )
