"""The policy that the points engine returns, and the lattice in any model but the paper's."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fluidmatch.dynamics.evaluation import Evaluation
from fluidmatch.dynamics.policy import History, Policy, count_outcomes, posterior, read_history
from fluidmatch.dynamics.table import TablePolicy
from fluidmatch.dynamics.tree import steady_state
from fluidmatch.lifetime import Life
from fluidmatch.market import Market
from fluidmatch.optimal.graphs import (
    FOR_LIFE,
    Edges,
    Graph,
    Part,
    joined,
    node_values,
    periods_by_age,
    reachable,
    routing_of,
)
from fluidmatch.optimal.problem import Losses, Problem
from fluidmatch.support.arrays import Array, shares
from fluidmatch.support.counts import count_position
from fluidmatch.support.errors import InputError
from fluidmatch.theory.known_types import solve_known_types

REMEMBERED = 200_000
"""A history mostly extends one that was asked before, so recent filters are kept: about so many
steps and edges in all, or some 20 MB."""


class GraphPolicy:
    """A controller with a hidden node. Its draws do not depend on the worker's type, so filtering
    them along her history gives π(H, ·), and it is a WHO policy.

    After a history that it would not have produced, it goes on from the node of that age
    which is best for her at its prices.
    """

    def __init__(self, market: Market, lifetime: Life, prices: Array, controller: Graph) -> None:
        self.market = market
        self.lifetime = lifetime
        self.prices = prices
        self.controller = controller
        self._filtered: dict[tuple[tuple[int, int], ...], tuple[Array, Array]] = {}

    def __call__(self, history: History) -> Array:
        steps = read_history(self.market, history)
        controller = self.controller
        if steps and (before := self._filtered.get(tuple(steps[:-1]))):
            edges, chances = before
            unseen = steps[-1:]
        else:
            nodes = np.flatnonzero(controller.start)
            edges, chances = self._edges(nodes, controller.start[nodes])
            unseen = steps
        for job, outcome in unseen:
            agree = (controller.actions[edges] == job) & (chances > 0)
            if not agree.any():
                edges, chances = self._edges(self._best_node(steps), np.ones(1))
                break
            targets = controller.targets[edges[agree], outcome]
            nodes, which = np.unique(targets, return_inverse=True)
            edges, chances = self._edges(nodes, shares(np.bincount(which, chances[agree])))
        else:
            if len(self._filtered) * (len(steps) + len(edges)) > REMEMBERED:
                self._filtered.clear()
            self._filtered[tuple(steps)] = edges, chances
        return shares(np.bincount(controller.actions[edges], chances, len(self.market.actions)))

    def _edges(self, nodes: Array, chances: Array) -> tuple[Array, Array]:
        """The edges that leave some nodes, and the chance of each."""
        first, end = self.controller.first_edge[nodes], self.controller.first_edge[nodes + 1]
        degrees = end - first
        edges = np.arange(degrees.sum()) + np.repeat(end - degrees.cumsum(), degrees)
        return edges, np.repeat(chances, degrees) * self.controller.probabilities[edges]

    def _best_node(self, steps: list[tuple[int, int]]) -> Array:
        nodes, regrets = self.alpha_vectors(len(steps))
        belief = posterior(self.market, count_outcomes(self.market, steps))
        return nodes[[(belief @ regrets).argmin()]]

    def alpha_vectors(self, age: int) -> tuple[Array, Array]:
        """The lifelong nodes and those of one age, and what each type loses from each, in units."""
        nodes = np.flatnonzero(self.controller.ages == age)
        lifelong = self.losses.for_life(min(age, self.problem.life.longest - 1)) / self.market.unit
        every = np.arange(len(self.market.actions))
        return np.append(every, nodes), np.hstack([lifelong, self._regrets[:, nodes]])

    @cached_property
    def problem(self) -> Problem:
        """The one that it was made for."""
        return Problem.of(self.market, self.lifetime)

    @cached_property
    def losses(self) -> Losses:
        """At its prices."""
        return Losses(self.problem, self.market.adjusted_payoff(self.prices))

    @cached_property
    def _regrets(self) -> Array:
        """`[type, node]`, at the prices."""
        ages = self.controller.ages.clip(min=0)
        known = np.array([self.losses.known(age) for age in range(ages.max() + 1)])
        regrets = np.zeros((self.problem.types, len(ages)), np.float32)
        for i, values in enumerate(node_values(self.controller, self.problem, self.losses.rewards)):
            regrets[i] = (known[ages, i] - values) / self.market.unit
        return regrets

    def evaluation(self, market: Market, lifetime: Life, method: str, *_: int) -> Evaluation:
        """The exact steady state, by running the controller for each true type."""
        if method != "auto":
            raise InputError("A points policy is evaluated by the method 'auto' or 'tree'.")
        return Evaluation.of(
            market, lifetime, routing_of(self.controller, Problem.of(market, lifetime))[0], "points"
        )

    def by_age(self, market: Market, lifetime: Life, ages: int) -> Array:
        """The same flows for each of the first ages: see `dynamics/ages.py`."""
        return periods_by_age(self.controller, Problem.of(market, lifetime), ages)

    def __repr__(self) -> str:
        return f"<GraphPolicy of {len(self.controller.ages):,} nodes, for N = {self.lifetime:,}>"


def as_graph(market: Market, policy: Policy, lifetime: Life) -> GraphPolicy:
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

    actions = len(market.actions)
    controller = joined(np.zeros(actions), [(1.0, reachable(edges_from, actions))], len(outcomes))
    prices = solve_known_types(market, state.lifetime).prices
    return GraphPolicy(market, state.lifetime, prices, controller)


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
    part = Part(ages[order], np.bincount(rows), actions, choices[rows, actions], targets)
    return joined(np.zeros(jobs + 1), [(1.0, part)], 2)
