"""A product of oracles can do whatever its engine can, by asking each group in turn."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fluidmatch.optimal.budget import Meter
from fluidmatch.optimal.columns import Column
from fluidmatch.optimal.oracle import (
    Ladder,
    Oracle,
    Polyhedral,
    Refinable,
    Response,
    Restrictable,
    Restriction,
    Smooth,
)
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.product.oracle import Part, ProductOracle
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team

FINE_ENOUGH = 0.7
"""A group keeps its mesh while its own gap is under this share of the goal."""


class PolyhedralProduct(ProductOracle[Polyhedral], Polyhedral):
    """The groups' linear constraints, side by side."""

    def polytope(self) -> tuple[Any, list[Any], Callable[[], Sequence[Column]]]:
        import cvxpy as cp

        types, actions = self.problem.allowed.shape
        whole = np.outer(np.ones(types), np.eye(actions)[-1])  # Everyone idles, but for the parts.
        for part in self.parts:
            whole[part.block.group.types] = 0.0
        constraints, readers = [], []
        for block, oracle in self.parts:
            own, own_constraints, read = oracle.polytope()
            rows, columns = np.eye(types)[:, block.group.types], np.eye(actions)
            whole = whole + rows @ own @ columns[block.group.actions]
            constraints += own_constraints
            readers.append(read)
        routing = cp.Variable((types, actions), name="routing")

        def solved() -> Sequence[Column]:
            return self.joined([Response(read()) for read in readers]).columns

        return routing, [*constraints, routing == whole], solved


class RestrictableProduct(ProductOracle[Restrictable], Restrictable):
    """A group that is too small to be worth restricting responds in full."""

    def restricting_pays(self) -> bool:
        self._paying = [part.oracle for part in self.parts if part.oracle.restricting_pays()]
        return bool(self._paying)

    def restrictable_bound(self, rewards: Array, gap: float) -> Response:
        def respond(oracle: Restrictable, own: Array) -> Response:
            is_restricted = oracle in self._paying
            return oracle.restrictable_bound(own, gap) if is_restricted else oracle.bound(own)

        self._rewards = rewards
        return self.each(rewards, respond)

    def restricted(self, gap: float, goal: float) -> Restriction | None:
        own = {}
        for oracle in self._paying:
            if (restriction := oracle.restricted(gap, goal)) is None:
                return None
            own[oracle] = restriction
        return _Restrictions(self, own, self._rewards)

    def follow_last_pass(self) -> Response:
        return self.joined([part.oracle.follow_last_pass() for part in self.parts])


class _Restrictions:
    def __init__(
        self, product: RestrictableProduct, own: Mapping[Restrictable, Restriction], rewards: Array
    ) -> None:
        self._product = product
        self._own = own
        self._rewards = rewards
        self.margin = min(restriction.margin for restriction in own.values())
        self.enough = min(restriction.enough for restriction in own.values())

    def best_response(self, charges: Array) -> Response:
        def respond(part: Part[Restrictable]) -> Response:
            if part.oracle in self._own:
                return self._own[part.oracle].best_response(charges[part.block.group.jobs])
            return part.oracle.best_response(part.rewards(self._rewards - np.append(charges, 0.0)))

        return self._product.joined([respond(part) for part in self._product.parts])


class RefinableProduct(ProductOracle[Refinable], Refinable):
    """Each group has its own mesh, and only the meshes that leave a gap are refined."""

    @property
    def rounds(self) -> int:
        return max(part.oracle.rounds for part in self.parts)

    @property
    def exhausted(self) -> bool:
        return all(part.oracle.exhausted for part in self.parts) or self.meter.left == 0

    @property
    def lingering(self) -> bool:
        return any(part.oracle.lingering for part in self.parts)

    def best_response(self, rewards: Array) -> Response:
        self._own_gaps: dict[Refinable, float] = {}

        def respond(oracle: Refinable, own: Array) -> Response:
            columns, bound = response = oracle.best_response(own)
            for column in columns:
                self._own_gaps[oracle] = bound - oracle.problem.earned(own, column.routing)
            return response

        return self.each(rewards, respond)

    def refine(self, used: Mapping[Column, float], gap: float, goal: float, steps: float) -> bool:
        enough = FINE_ENOUGH * min(goal, max(self._own_gaps.values(), default=gap))
        refined = False
        for part in self.parts:
            if (own_gap := self._own_gaps.get(part.oracle, gap)) >= enough:
                mixture = part.mixture((weight, column) for column, weight in used.items())
                own = {column: weight for weight, column in mixture}
                refined |= part.oracle.refine(own, max(own_gap, goal), goal, steps)
        return refined

    def slow_learning(self, rewards: Array) -> Ladder | None:
        """A ladder's proof needs every group's bound, so each that learns must have a ladder."""
        learning = [part for part in self.parts if len(part.oracle.problem.rows) > 1]
        found = [(part, part.oracle.slow_learning(part.rewards(rewards))) for part in learning]
        ladders = [(part, ladder) for part, ladder in found if ladder]
        return _Ladders(self, ladders) if 0 < len(ladders) == len(found) else None


class _Ladders:
    def __init__(
        self, product: RefinableProduct, ladders: Sequence[tuple[Part[Refinable], Ladder]]
    ) -> None:
        self._product = product
        self._ladders = ladders
        self._own = {part.oracle: ladder for part, ladder in ladders}

    def climb(self, rewards: Array) -> bool:
        return all(ladder.climb(part.rewards(rewards)) for part, ladder in self._ladders)

    @property
    def exhausted(self) -> bool:
        return any(ladder.exhausted for ladder in self._own.values())

    def best_response(self, rewards: Array) -> Response:
        return self._product.each(
            rewards, lambda oracle, own: self._own.get(oracle, oracle).best_response(own)
        )

    def bound(self, rewards: Array, goal: float) -> Response:
        def prove(oracle: Refinable, own: Array) -> Response:
            return self._own[oracle].bound(own, goal) if oracle in self._own else oracle.bound(own)

        return self._product.each(rewards, prove)


class SmoothProduct(ProductOracle[Smooth], Smooth):
    """The groups' graphs grow in step, and the whole demand is the sum of theirs."""

    def __init__(self, problem: Problem, meter: Meter, team: Team, engine: type[Smooth]) -> None:
        super().__init__(problem, meter, team, engine)
        self.least_proof = sum(part.oracle.least_proof for part in self.parts)
        self.temperature = self.usual_temperature(0)
        self._read_state()

    def _read_state(self) -> None:
        self.level = self.parts[0].oracle.level
        self.scale = sum(block.share * oracle.scale for block, oracle in self.parts)
        self.warmth = max(part.oracle.warmth for part in self.parts)
        self.proofs_at_limit = all(part.oracle.proofs_at_limit for part in self.parts)

    def each(self, rewards: Array, respond: Callable[[Smooth, Array], Response]) -> Response:
        for part in self.parts:
            part.oracle.temperature = self.temperature
        response = super().each(rewards, respond)
        self._read_state()
        return response

    def set_stakes(self, rewards: Array, gap: float) -> None:
        for part in self.parts:
            part.oracle.set_stakes(part.rewards(rewards), gap)
        self._read_state()

    def usual_temperature(self, level: int) -> float:
        return self.parts[0].oracle.usual_temperature(level)

    def graph_work(self, level: int, responses: int) -> float:
        return sum(part.oracle.graph_work(level, responses) for part in self.parts)

    def new_graph(self, level: int, rewards: Array) -> Response:
        return self.each(rewards, lambda oracle, own: oracle.new_graph(level, own))

    def anchor(self) -> None:
        for part in self.parts:
            part.oracle.anchor()

    def curvature(self) -> Array:
        total = np.zeros((self.problem.jobs,) * 2)
        for block, oracle in self.parts:
            total[np.ix_(block.group.jobs, block.group.jobs)] += block.share * oracle.curvature()
        return total

    def bounds(self, rewards: Array, work: float) -> Iterator[float]:
        """Each group in turn takes its share of the work, so one proof is in memory at a time."""
        known = [p.oracle.problem.reward_at(p.rewards(rewards), 0.0) for p in self.parts]
        for number, part in enumerate(self.parts):
            for bound in part.oracle.bounds(part.rewards(rewards), work / len(self.parts)):
                known[number] = min(known[number], bound)
                yield self.total(known, rewards)
        self._read_state()

    def bound(self, rewards: Array) -> Response:
        return Smooth.bound(self, rewards)


PRODUCTS: dict[type, Any] = {
    Polyhedral: PolyhedralProduct,
    Restrictable: RestrictableProduct,
    Refinable: RefinableProduct,
    Smooth: SmoothProduct,
}


def oracle_for(engine: type[Oracle], problem: Problem, meter: Meter, team: Team) -> Oracle:
    """An engine's oracle for a problem, which is a product if that has groups."""
    engine = engine.variant(problem)
    if not problem.groups:
        return engine(problem, meter, team)
    if not problem.blocks and not issubclass(engine, Polyhedral):  # There is nothing to search.
        return ProductOracle(problem, meter, team, engine)
    able = (kind for can, kind in PRODUCTS.items() if issubclass(engine, can))
    return next(able, ProductOracle)(problem, meter, team, engine)
