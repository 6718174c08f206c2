"""How a fixed policy's earnings move with the outcomes' chances, through what it then learns.

A type's chances change only her own flows. So one forward and one backward pass give all of her
derivatives at once: the mass that takes each job, times the value after each of its outcomes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fluidmatch.dynamics.evaluate import evaluate
from fluidmatch.dynamics.group_policy import GroupPolicy
from fluidmatch.dynamics.table import TablePolicy
from fluidmatch.model.entries import MAX_TYPES
from fluidmatch.model.groups import groups_of, own_market
from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import Market
from fluidmatch.optimal.graphs.graph import Graph
from fluidmatch.optimal.policy.graph import as_graph, table_graph
from fluidmatch.optimal.policy.tree import TreePolicy
from fluidmatch.optimal.problem import Losses, Problem
from fluidmatch.support.arrays import Array

STEP = 1e-7
"""A finite difference's step. It is near the root of the rounding, which balances the errors."""


def chance_slopes(market: Market, policy: Any, lifetime: Life, rewards: Array) -> Array:
    """`[type, job, outcome]`: the derivative of a type's reward per period, as that outcome
    takes chance from outcome 0. The `rewards[type, action]` are held fixed."""
    if isinstance(policy, GroupPolicy):
        slopes = np.zeros(market.chances.shape)
        for group, part in zip(groups_of(market), policy.parts, strict=True):
            if part is not None:
                own = own_market(market, group), part, lifetime
                found = chance_slopes(*own, rewards[group.cells])
                slopes[np.ix_(group.types, group.jobs)] = found
        return slopes
    problem = Problem.of(market, lifetime)
    if isinstance(policy, TreePolicy):
        policy = as_graph(market, policy, lifetime)
    if isinstance(policy, TablePolicy):
        slopes = _on_a_graph(table_graph(policy), problem, rewards)
    elif (graph := getattr(policy, "graph", None)) and not graph.kinds.any():
        slopes = _on_a_graph(graph, problem, rewards)
    else:
        slopes = _by_differences(market, policy, lifetime, rewards)
    return slopes - slopes[:, :, :1]


def _on_a_graph(graph: Graph, problem: Problem, rewards: Array) -> Array:
    """The partial derivatives. After an outcome that no type can show, her type would be known."""
    life = problem.life
    lifelong = problem.jobs + 1
    steps = graph.steps(problem)  # One for each age, from -1 on
    ages = len(steps.ages)
    edges = slice(lifelong, None)
    sources = graph.sources[edges]
    actions, targets = graph.actions[edges], graph.targets[edges, : problem.outcomes]
    next_ages = graph.ages[sources] + 1
    sent = graph.probabilities[edges] * steps.stays[next_ages]
    flows = [(masses[sources] * sent, settling) for masses, _, settling in graph.flows(steps)]
    seen = sum(
        share * flow[:, None] * shown[actions]
        for share, (flow, _), shown in zip(problem.prior, flows, problem.shown, strict=True)
    )
    losses = Losses(problem, rewards)
    known = np.array([losses.known(age) for age in range(ages)])
    periods = steps.periods_after
    longer = _periods_slope(problem, ages)
    slopes = np.zeros(problem.shown.shape)
    for i, values in enumerate(graph.values(steps, rewards)):
        flow, settling = flows[i]
        for_life = (rewards[i] * periods[:, i])[next_ages[:, None], targets.clip(max=problem.jobs)]
        later = np.where(targets < lifelong, for_life, values[targets])
        later = np.where(seen > 0, later, known[next_ages, i, None])
        for outcome in range(problem.outcomes):
            slopes[i, :, outcome] = np.bincount(actions, flow * later[:, outcome], lifelong)
        slopes[i] += ((settling * longer[:, i]).sum(axis=0) * rewards[i])[:, None]
    return (slopes * problem.staying)[:, :-1] / life.mean


def _periods_slope(problem: Problem, ages: int) -> Array:
    """`[age, type, action]`: how the periods left on one action grow with the chance of staying."""
    step = np.where(problem.keep > 0.5, -1.0, 1.0) * 100 * STEP / problem.life.mean
    here, near, far = (problem.life.periods(problem.keep + k * step, ages) for k in range(3))
    return np.asarray((4 * near - 3 * here - far) / (2 * step) * problem.life.quits)


def _by_differences(market: Market, policy: Any, lifetime: Life, rewards: Array) -> Array:
    """For a policy with no graph of single periods. It is run on copies of the types.

    Each copy has one chance moved. That comes from the job's likeliest outcome, which always
    has some to give.
    """
    likeliest = market.chances.argmax(axis=2)
    others = np.arange(len(market.values)) != likeliest[:, :, None]
    entries = np.argwhere(others & market.allowed[:, :, None])
    slopes = np.zeros(market.chances.shape)
    types = len(market.workers)
    for batch in np.array_split(entries, len(entries) // max(MAX_TYPES - types, 1) + 1):
        rows = np.append(np.arange(types), batch[:, 0])
        copies = types + np.arange(len(batch))
        i, j, outcome = batch.T
        chances = market.chances[rows]
        chances[copies, j, outcome] += STEP
        chances[copies, j, likeliest[i, j]] -= STEP
        groups = [market.groups[row] for row in rows] if market.groups else None
        moved = market.replaced(
            chances=chances, mass=np.ones(len(rows)), workers=None, groups=groups
        )
        found = evaluate(moved, policy, lifetime).routing
        slopes[i, j, outcome] = ((found[copies] - found[i]) * rewards[i]).sum(axis=1) / STEP
    return slopes
