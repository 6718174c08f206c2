"""One oracle for a market with groups, made of one for each group.

The platform sees a worker's group, so problem (14) splits into one for each. The bound is the
groups' bounds, weighted by their shares of the arrivals. Each column is one group's policy, with a
routing of 0 for all other types. The master gives each group a convexity row of its own, which is
the block form of Dantzig and Wolfe's decomposition.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from fluidmatch.optimal.budget import Meter, Share
from fluidmatch.optimal.columns import Column, Lifelong, Mixture
from fluidmatch.optimal.oracle import Oracle, Response
from fluidmatch.optimal.problem import Block, Problem
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team

O = TypeVar("O", bound=Oracle, covariant=True)  # noqa: E741


@dataclass(frozen=True, eq=False)
class GroupColumn(Column):
    """A column of one group's oracle, in the whole market."""

    own: Column = field(kw_only=True)
    block: Block = field(kw_only=True)

    def totals(self, prior: Array, rewards: Array) -> tuple[float, Array]:
        group, share = self.block.group, self.block.share
        earned, own_demand = self.own.totals(self.block.problem.prior, rewards[group.cells])
        demand = np.zeros(rewards.shape[1] - 1)
        demand[group.jobs] = share * own_demand
        return share * earned, demand


class Part(NamedTuple, Generic[O]):
    """A group that works, and its oracle."""

    block: Block
    oracle: O

    def rewards(self, rewards: Array) -> Array:
        """The group's part of the whole market's rewards."""
        return rewards[self.block.group.cells]

    def mixture(self, mixture: Iterable[tuple[float, Column]]) -> Mixture:
        """The group's columns of a mixture, as its oracle knows them."""
        return [(w, self._own(c)) for w, c in mixture if c.group == self.block.number]

    def _own(self, column: Column) -> Column:
        if isinstance(column, GroupColumn):
            return column.own
        action = int(self.block.group.actions.searchsorted(column.policy.action))
        return Column(Lifelong(action), column.routing[self.block.group.cells])


class ProductOracle(Oracle, Generic[O]):
    """The groups share the effort equally. `capabilities.py` adds what their engine can do."""

    def __init__(self, problem: Problem, meter: Meter, team: Team, engine: type[O]) -> None:
        super().__init__(problem, meter, team)
        self.name, self.exact, self.has_policies = engine.name, engine.exact, engine.has_policies
        self._engine = engine
        share = Share(meter, 1 / max(len(problem.blocks), 1))
        self.parts = [Part(block, engine(block.problem, share, team)) for block in problem.blocks]

    def for_problem(self, problem: Problem) -> Self:
        return type(self)(problem, Meter(self.meter.budget, self.WORK), self.team, self._engine)

    def best_response(self, rewards: Array) -> Response:
        return self.each(rewards, lambda oracle, own: oracle.best_response(own))

    def bound(self, rewards: Array) -> Response:
        return self.each(rewards, lambda oracle, own: oracle.bound(own))

    def rehearsal(self) -> Problem | None:
        is_large = any(part.oracle.rehearsal() for part in self.parts)
        return self.problem.halved() if is_large else None

    def seconds_to_combine(self, mixture: Mixture) -> float:
        return sum(part.oracle.seconds_to_combine(part.mixture(mixture)) for part in self.parts)

    def each(self, rewards: Array, respond: Callable[[O, Array], Response]) -> Response:
        """Every group's response to its own rewards, as one."""
        responses = [respond(part.oracle, part.rewards(rewards)) for part in self.parts]
        return self.joined(responses, rewards)

    def joined(self, responses: Sequence[Response], rewards: Array | None = None) -> Response:
        """A response from each part, as one. Without the rewards it has no bound."""
        columns = [
            self.lifted(part.block, column)
            for part, response in zip(self.parts, responses, strict=True)
            for column in response.columns
        ]
        if rewards is None:
            return Response(columns)
        return Response(columns, self.total([response.bound for response in responses], rewards))

    def total(self, bounds: Sequence[float], rewards: Array) -> float:
        """The whole market's bound, given each part's. The other groups can only idle."""
        idling = self.problem.prior * rewards[:, -1]
        for part in self.parts:
            idling[part.block.group.types] = 0.0
        return float(np.dot([part.block.share for part in self.parts], bounds) + idling.sum())

    def lifted(self, block: Block, column: Column) -> Column:
        """One group's column, in the whole market."""
        routing = np.zeros(self.problem.allowed.shape)
        if column.routing.size:  # Some columns know only their totals.
            routing[block.group.cells] = column.routing
        return GroupColumn(column.policy, routing, group=block.number, own=column, block=block)
