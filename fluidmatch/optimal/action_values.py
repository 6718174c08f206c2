"""The fluid optimum's action values (Q-values), at any age and belief.

A job's value is its expected payoff now, plus the regret that its outcome saves later. The best
job at the prices p^N is the one whose value most exceeds its price, and idling has the value 0.
For few types the values are a table on a belief grid. For more, they come from looking one period
ahead to the α-vectors of a points policy.
"""

from __future__ import annotations

import base64
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import Market
from fluidmatch.optimal.action_value_kernels import ValueTables, job_values
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.engines import POINTS, suits_grid
from fluidmatch.optimal.grid.backward import backward
from fluidmatch.optimal.grid.beliefs import BeliefGrid
from fluidmatch.optimal.grid.boxes import Boxes
from fluidmatch.optimal.grid.model import GridModel
from fluidmatch.optimal.grid.refiner import most_nodes
from fluidmatch.optimal.points.model import padded, single
from fluidmatch.optimal.points.pace import reach_of
from fluidmatch.optimal.policy.mixture import MixturePolicy
from fluidmatch.optimal.problem import Losses, Problem
from fluidmatch.optimal.results import Solution
from fluidmatch.optimal.solve import TOLERANCE, run_engines
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team
from fluidmatch.support.errors import InputError
from fluidmatch.support.formats import require

LONGEST_BY_AGE = 2_000
"""Longer lives get one stationary table, since nearly all learning ends long before they do."""

MAX_EPOCHS, MAX_ENTRIES = 60, 8e6
"""The limits of a grid's table. A saved matcher holds all of it."""

WORK, SLACK = 5e9, 1e-3
"""The stationary table stops at this much work, or this close to its limit in lifetime regret."""

VECTORS = 128
"""The most used α-vectors of each age are kept. A decision takes time in proportion."""

EVERY_AGE, LATER_EPOCHS = 60, 30
"""The first ages each have their own α-vectors. The rest share epochs, short at both ends."""

POINTS_EFFORT = 0.15
"""The effort of a run of the points engine, which has no proofs to pay for."""


@dataclass(frozen=True, eq=False)
class ActionValues:
    """Epoch e starts at the age `ages[e]`, and `prices` are p^N.

    With a `grid`, `table[e, node, job]` is the job's value times the node's total weight. Without
    one, `table[e, distinct type, vector]` holds α-vectors for one period later, less their least.
    With quits, `futures[e, distinct type]` is what she would earn on that least, if she stayed.
    In a market with groups, that first axis has each group's epochs in turn.
    """

    market: Market
    lifetime: Life
    prices: Array
    ages: Array
    table: Array
    grid: Boxes | None = None
    futures: Array | None = None

    @classmethod
    def of(cls, solution: Solution) -> ActionValues:
        """The values at a solution's prices."""
        market, lifetime = solution.market, solution.lifetime
        problem = Problem.of(market, lifetime)
        if has_grid_values(problem):
            return replace(_on_a_grid(market, problem.lifetime, solution.prices), lifetime=lifetime)
        parts = getattr(solution.policy, "parts", [solution.policy])
        if solution.method == POINTS.name and all(getattr(p, "graph", not p) for p in parts):
            return _from_vectors(solution)
        return cls.by_points(market, lifetime)

    @classmethod
    def by_points(cls, market: Market, lifetime: Life, deadline: float = math.inf) -> ActionValues:
        """The values for a market of any size, from a quick run of the points engine."""
        budget = Budget(POINTS_EFFORT, deadline, proofs=False)
        return _from_vectors(run_engines([POINTS], market, lifetime, TOLERANCE, budget))

    def at(self, beliefs: Array, group: int = 0) -> Array:
        """`[epoch, belief, job]`, for beliefs within the group at that position."""
        tables = value_tables(self.market, self)
        values = np.empty((len(self.ages), len(beliefs), len(self.prices)))
        for epoch, row in np.ndindex(values.shape[:2]):
            job_values(tables, group, int(self.ages[epoch]), beliefs[row], values[epoch, row])
        return values

    def to_document(self) -> dict[str, Any]:
        """The entry in a saved matcher."""
        entry = {"prices": self.prices.tolist(), "ages": self.ages.tolist()}
        table = base64.b64encode(self.table.astype("<f4").tobytes()).decode()
        if self.grid is None:
            futures = {} if self.futures is None else {"futures": self.futures.tolist()}
            return entry | {"regrets": table} | futures
        grid = {"sizes": self.grid.sizes.tolist(), "levels": self.grid.ladder.tolist()}
        return entry | grid | {"worths": table}

    @classmethod
    def from_document(
        cls, market: Market, lifetime: Life, entry: Mapping[str, Any]
    ) -> ActionValues:
        """The values in a stored document, checked. Call this inside `formats.opening`."""
        problem = Problem.of(market, lifetime)
        types = _most_types(problem)
        prices = np.array(entry["prices"], float)
        ages = np.array(entry["ages"], np.int64)
        stored = base64.b64decode(entry["regrets" if "regrets" in entry else "worths"])
        table = np.frombuffer(stored, "<f4").astype(np.float32)
        require(prices.shape == (len(market.jobs),) and np.isfinite(prices).all(), "plan")
        require(ages.ndim == 1 and ages[0] == 0 and (ages[1:] > ages[:-1]).all(), "plan ages")
        stages = len(problem.every_group) * len(ages)
        require(table.size and (np.abs(table) < 1e30).all(), "plan")
        if "regrets" in entry:
            require(table.min() >= 0, "plan")
            futures = np.array(entry["futures"], float) if "futures" in entry else None
            require(futures is None or futures.shape == (stages, types), "plan")
            require(futures is None or np.isfinite(futures).all(), "plan")
            table = table.reshape(stages, types, -1)
            return cls(market, lifetime, prices, ages, table, None, futures)
        grid = Boxes.stored(np.array(entry["levels"], float), np.array(entry["sizes"]), types)
        require(len(grid.levels) == types, "plan")
        shape = stages, len(grid.tree.weights), len(prices)
        return cls(market, lifetime, prices, ages, table.reshape(shape), grid)


def has_grid_values(problem: Problem) -> bool:
    """Whether the values are a table on a grid, which must be the same for every group."""
    sizes = {len(problem.of_group(g).rows) for g in problem.every_group if len(g.jobs)}
    return problem.is_binomial and suits_grid(problem) and sizes <= {_most_types(problem)}


def _most_types(problem: Problem) -> int:
    """The most distinct types in a group."""
    return max(len(problem.of_group(group).rows) for group in problem.every_group)


def check_values(market: Market, lifetime: Life, values: object) -> None:
    """Refuse values that were made for another problem. Compiled code checks no bounds."""
    if not isinstance(values, ActionValues):
        raise InputError(f"plan is a {type(values).__name__}, not a plan. Leave it out.")
    same = (
        np.array_equal(getattr(values.market, name), getattr(market, name))
        for name in ("chances", "outcome_earnings", "mass", "capacity", "groups", "allowed")
    )
    if not all(same) or values.lifetime != lifetime:
        raise InputError(
            "The plan was made for another market or lifetime. Leave it out, and one is made."
        )


def value_tables(market: Market, values: ActionValues | None) -> ValueTables:
    """The arrays for compiled code. With None they have the right types, and must not be read."""
    problem = Problem.of(market, values.lifetime if values else 1)
    types = _most_types(problem)
    places = np.zeros(problem.types, np.int64)
    rows = np.zeros((len(problem.every_group), types), np.int64)  # Spare places have no belief.
    for number, group in enumerate(problem.every_group):
        own = problem.of_group(group)
        places[group.types] = own.places
        rows[number, : len(own.rows)] = group.types[own.rows]
    grid = values.grid if values and values.grid else Boxes([[np.ones(1)]])
    node_values = vectors = np.zeros((0, 1, 1), np.float32)
    if values and values.grid:
        node_values = values.table
    elif values:
        vectors = np.ascontiguousarray(padded(values.table.swapaxes(1, 2)).swapaxes(1, 2))
    futures = values.futures if values else None
    return ValueTables(
        ages=values.ages if values else np.zeros(1, np.int64),
        prices=values.prices if values else np.zeros(problem.jobs),
        unit=market.unit,
        places=places,
        belief=np.zeros(types),
        grid=grid.tree,
        node_values=node_values,
        corners=np.zeros(types, np.uint32),
        shares=np.zeros(types),
        vectors=vectors,
        chances=single(padded(np.moveaxis(problem.chances[rows], 1, 3))),
        staying=problem.staying[0].copy(),
        payoff=(market.earnings / market.unit)[rows].swapaxes(1, 2).copy(),
        leaving=(1 - problem.keep[rows, :-1]).swapaxes(1, 2).copy(),
        futures=np.zeros((len(vectors), types)) if futures is None else futures,
        scratch=np.zeros((5, max(vectors.shape[1:])), np.float32),
    )


def _on_a_grid(market: Market, lifetime: int, prices: Array) -> ActionValues:
    """A backward pass at these prices. It serves all the groups with the same types and jobs."""
    problem = Problem.of(market, lifetime)
    groups = problem.every_group
    types = _most_types(problem)
    early = lifetime if lifetime <= LONGEST_BY_AGE else 0
    left = np.arange(1.0, early + 1)
    if early > MAX_EPOCHS:
        left = np.geomspace(1, early, MAX_EPOCHS).round()
    ages = sorted({0, *(early - int(periods) for periods in left)})
    nodes = min(
        100 * 8.0 ** (types - 1),
        MAX_ENTRIES / (len(groups) * len(ages) * problem.jobs),
        most_nodes(problem, types) / 8,
    )
    boxes = Boxes.covering(types, lifetime, nodes)
    grid = BeliefGrid(boxes.tree)
    rewards = market.adjusted_payoff(prices) / market.unit
    later_ages = [age + 1 for age in ages]
    table = np.zeros((len(groups), len(ages), grid.nodes, problem.jobs), np.float32)
    done: dict[bytes, Array] = {}
    for group, own_table in zip(groups, table, strict=True):
        if not len(group.jobs):
            continue
        own = problem.of_group(group)
        first = done.setdefault(own.distinct_chances.tobytes() + group.jobs.tobytes(), own_table)
        if first is not own_table:
            own_table[:] = first
            continue
        losses = Losses(own, rewards[group.cells])
        with Team() as team:
            model = GridModel(own, {0: grid}, team, WORK)
            induced = backward(model, losses, early, SLACK, later_ages)
        earnings = market.earnings[np.ix_(group.types[own.rows], group.jobs)] / market.unit
        payoff = grid.weights @ earnings
        for epoch, age in enumerate(later_ages):
            later = induced.regrets_at(age, own.life)
            after = model.epochs[0].splits.expected(later)
            own_table[epoch][:, group.jobs] = payoff + (later[:, None] - after)
    return ActionValues(
        market, lifetime, prices.copy(), np.array(ages), np.concatenate(table), boxes
    )


def _from_vectors(solution: Solution) -> ActionValues:
    """The action values from the policy graph of each group."""
    market = solution.market
    policy: Any = solution.policy
    problem = Problem.of(market, solution.lifetime)
    ages = _epochs(problem)
    parts = policy.parts if market.groups else [policy]
    table = np.zeros((len(parts), len(ages), _most_types(problem), VECTORS), np.float32)
    futures = np.zeros(table.shape[:3])
    for number, part in enumerate(parts):
        if part is not None:
            own = number, slice(None), slice(len(part.losses.problem.rows))
            table[own], futures[own] = _kept_vectors(part, ages, market.unit)
    prices = policy.prices.copy()
    quitting = np.concatenate(futures) if problem.life.quits else None
    return ActionValues(
        market, solution.lifetime, prices, ages, np.concatenate(table), None, quitting
    )


def _kept_vectors(policy: MixturePolicy, ages: Array, unit: float) -> tuple[Array, Array]:
    """The α-vectors that a policy uses most, with those of each type's best action for life, and
    their futures."""
    graph, losses = policy.graph, policy.losses
    assert graph is not None
    problem = losses.problem
    life = problem.life
    flows = zip(problem.prior, graph.flows(graph.steps(problem)), strict=True)
    visits = np.asarray(sum(share * flow.masses for share, flow in flows))
    lifelong = problem.jobs + 1
    table = np.zeros((len(ages), len(problem.rows), VECTORS), np.float32)
    futures = np.zeros(table.shape[:2])
    for epoch, age in enumerate(ages.tolist()):
        nodes, vectors = graph.alpha_vectors(age + 1, losses)
        vectors = vectors[problem.rows] * (policy.market.unit / unit)
        rank = np.where(nodes < lifelong, 0.0, visits[nodes])
        rank[vectors[:, :lifelong].argmin(axis=1)[: VECTORS // 4]] = np.inf
        kept = vectors[:, np.resize(np.argsort(-rank, kind="stable"), VECTORS)]
        least = kept.min(axis=1)
        table[epoch] = life.stay(age) * (kept - least[:, None])
        known = losses.known(age + 1)[problem.rows] * (policy.market.unit / unit)
        futures[epoch] = life.stay(age) * (known - least)
    return table, futures


def _epochs(problem: Problem) -> Array:
    """The ages at which epochs start. In a geometric life the old need none of their own."""
    longest = reach_of(problem)
    first = range(min(EVERY_AGE, longest))
    if problem.life.is_memoryless:
        return np.array(first[: max(len(first) // 2, 1)])
    spans = np.geomspace(1, longest, LATER_EPOCHS).round().astype(np.int64)
    return np.unique([*first, *(spans - 1), *(longest - spans)])
