"""Other policies as graphs."""

from __future__ import annotations

import numpy as np

from fluidmatch.dynamics.policy import Policy
from fluidmatch.dynamics.table import TablePolicy
from fluidmatch.dynamics.tree import steady_state
from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import Market
from fluidmatch.optimal.graphs.building import FOR_LIFE, Edges, Part, assembled, reachable
from fluidmatch.optimal.graphs.graph import Graph
from fluidmatch.optimal.graphs.steps import Grading
from fluidmatch.optimal.policy.mixture import MixturePolicy
from fluidmatch.support.arrays import Array
from fluidmatch.support.counts import count_position
from fluidmatch.theory.known_types import solve_known_types


def as_graph(market: Market, policy: Policy, lifetime: Life) -> MixturePolicy:
    """Any policy on the tree, with a node for each history that it reaches."""
    # Unit masses keep the histories that only a type of mass 0 reaches.
    state = steady_state(market.replaced(mass=np.ones(len(market.mass))), policy, lifetime)
    place = {history: n for n, history in enumerate(state.histories)}
    outcomes = range(len(market.values))

    def edges_from(_: int, nodes: Array) -> Edges:
        rows, actions = state.choices[nodes].nonzero()
        links = [
            [
                place.get((*state.histories[node], (market.actions[action], o)), FOR_LIFE)
                for o in outcomes
            ]
            for node, action in zip(nodes[rows], actions, strict=True)
        ]
        return Edges(rows, actions, state.choices[nodes[rows], actions], np.array(links))

    graph = reachable(edges_from, Grading.single(len(market.jobs), len(outcomes)))
    prices = solve_known_types(market, state.lifetime).prices
    return MixturePolicy(market, state.lifetime, prices, [(1.0, graph)])


def table_graph(table: TablePolicy) -> Graph:
    """A table of wins and losses, with a node for each row. Past them, she keeps her job."""
    jobs = len(table.market.jobs)
    ages = table.counts.sum(axis=1)
    order = np.argsort(ages, kind="stable")
    nodes = np.empty(len(order), np.int64)
    nodes[order] = jobs + 1 + np.arange(len(order))
    choices = table.probabilities[order]
    rows, actions = choices.nonzero()
    targets = np.column_stack([actions, actions])
    works = np.flatnonzero(actions < jobs)
    for outcome in range(2):
        after = table.counts[order[rows[works]]]
        after[np.arange(len(works)), count_position(actions[works], outcome, 2)] += 1
        found = table.rows_of(after)
        targets[works[found >= 0], outcome] = nodes[found[found >= 0]]
    kinds = np.zeros(len(order), np.uint8)
    edges = actions, choices[rows, actions], np.ones(len(rows), np.int32), targets
    part = Part(ages[order], kinds, np.bincount(rows), *edges)
    return assembled([(1.0, part)], Grading.single(jobs, 2))
