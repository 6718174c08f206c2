"""A policy graph whose nodes are α-vectors at sampled beliefs, with soft choices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fluidmatch.optimal.graphs.building import FOR_LIFE, Edges, reachable
from fluidmatch.optimal.graphs.graph import Graph
from fluidmatch.optimal.points import graph_kernels as kernels
from fluidmatch.optimal.points.graph_kernels import BLOCK, Age, Usage
from fluidmatch.optimal.points.model import (
    CALL_WORK,
    LINK_WORK,
    Plan,
    PointsModel,
    padded,
    single,
)
from fluidmatch.optimal.problem import Losses
from fluidmatch.support.arrays import Array, shares

TYPICAL_LIFE = 30
"""A temperature is meant for this life. It rises with the periods left."""

WARMING = 0.7
"""It rises as this power. At 1 a long life would explore at random, and at 0 prices jump."""

LONG_LIFE, LONG_WARMING = 1e4, 0.03
"""It rises by at least this much for each period past a long life. The last age lasts for life, and
if the others are far colder, their jumps in demand stall Newton's method."""

CURVATURE_ROWS = 60
"""The curvature leaves out a choice with under 1 / (this × the nodes) of an age's workers."""


def warmth_at(left: float) -> float:
    """What a temperature is multiplied by, with so many periods left."""
    return float(max((left / TYPICAL_LIFE) ** WARMING, LONG_WARMING * (left - LONG_LIFE)))


@dataclass(frozen=True, eq=False)
class Flow:
    """`masses[age][node, type]` is the share of all workers there. `periods[action, type]` is
    the share of all their periods."""

    masses: list[Array]
    periods: Array


class PolicyGraph:
    """Each node has a belief, a chance of each action, and a next node for each outcome.

    A worker walks the graph, so it is a WHO policy whatever the beliefs are; they only guide the
    choices. The action at the last step is kept for the rest of her life.
    """

    def __init__(self, model: PointsModel, plan: Plan, beliefs: Sequence[Array]) -> None:
        self.model = model
        self.plan = plan
        self.ages = [
            _blank_age(single(layer), np.zeros((len(layer), *stage.moves.shape[:2]), np.uint16))
            for layer, stage in zip(beliefs, plan.stages, strict=True)
        ]
        self._last = len(beliefs) - 1
        self._life = model.problem.life
        self._starts: list[int] = plan.steps.ages.tolist()
        # How long each step's action lasts, quits aside
        self._durations: list[float] = plan.steps.periods[:, 0, -1].tolist()
        self._durations[-1] = self._life.remaining(self._starts[-1])

    def choose(
        self, losses: Losses, temperature: float, *, relink: bool = False, anchored: bool = False
    ) -> None:
        """Go backward, and choose at each node.

        `relink` finds each outcome's best next node anew. With `anchored`, each node expects the
        later ones to choose as they did in the last pass that was not anchored.
        """
        model = self.model
        team = model.team
        later = np.zeros((1, self.ages[0].beliefs.shape[1]), np.float32)
        for number, age in reversed(list(enumerate(self.ages))):
            nodes = len(age.beliefs)
            stage, start = self.plan.stages[number], self._starts[number]
            model.meter.spend(stage.work(nodes, len(later) * relink))
            if relink and len(later) > 1:
                self._link(age, stage.rough_moves, later, stage.work(nodes, len(later)))
            if number >= self._last - 1 or self._life.quits:  # Otherwise they are as before.
                table = losses.for_life(start) if number == self._last else losses.now(start)
                gaps = single(padded(table[model.rows].T))
            lost = gaps if number == self._last else gaps * np.float32(self._durations[number])
            if (stay := self.plan.steps.stays[number]) != 1:
                later = later * np.float32(stay)
            heat = temperature * self._heat(number)
            tables = age, stage.rough_moves, stage.grades, lost, later, heat, anchored
            team.run(kernels.choose, team.cuts(0, nodes, stage.work(nodes)), *tables)
            later = age.regrets

    def exact(self) -> Graph:
        """The present choices, at the nodes that some history reaches."""

        def edges_from(number: int, nodes: Array) -> Edges:
            age = self.ages[number]
            probabilities = age.probabilities[nodes].astype(float)
            rows, actions = probabilities.nonzero()
            links = age.links[nodes[rows], actions].astype(np.int64)
            idle = actions == self.model.actions - 1
            links[idle] = links[idle, :1]  # Idling has only the first outcome.
            if number == self._last:
                links[:] = FOR_LIFE
            kind = self.plan.steps.kinds[number]
            return Edges(rows, actions, shares(probabilities)[rows, actions], links, kind)

        return reachable(edges_from, self.model.grading)

    def forget_choices(self) -> None:
        """Free most of the memory. The links stay, so `choose` can make the same choices again."""
        self.ages = [_blank_age(age.beliefs, age.links) for age in self.ages]

    def choices_at(self, step: int, beliefs: Array) -> Array:
        """`[belief, action]`: the chances at the node of a step that is best for each."""
        regrets = self.ages[step].regrets
        work = LINK_WORK * beliefs.size / BLOCK * len(regrets)
        self.model.meter.spend(work)
        asking = _blank_age(single(beliefs), np.zeros((len(beliefs), 1, 1), np.uint16))
        self._link(asking, np.ones((1, 1, beliefs.shape[1]), np.float32), regrets, work)
        return np.asarray(self.ages[step].probabilities[asking.links.ravel()])

    def _link(self, age: Age, moves: Array, later: Array, work: float) -> None:
        def link(start: int, stop: int) -> None:
            scratch = np.empty((2, max(columns.shape)), np.float32)
            kernels.link(start, stop, age, moves, columns, scratch)

        columns = np.ascontiguousarray((later - later.min(axis=0)).T)
        self.model.team.run(link, self.model.team.cuts(0, len(age.beliefs), work))

    def _heat(self, step: int) -> float:
        warmth = warmth_at(self._life.remaining(self._starts[step]))
        return self.model.scale * max(warmth, self._durations[step])

    def flow(self) -> Flow:
        """Send every type through the graph, in double precision: equations (4)-(6)."""
        model = self.model
        masses = [padded(model.prior[None])]
        periods = np.zeros((model.actions, masses[0].shape[1]))
        sizes = [len(age.beliefs) for age in self.ages[1:]] + [1]
        for number, (age, size) in enumerate(zip(self.ages, sizes, strict=True)):
            masses.append(np.zeros((size, periods.shape[1])))
            sent = np.zeros(periods.shape)
            moves, stay = self.plan.stages[number].moves, self.plan.steps.stays[number]
            kernels.spread(age, moves, stay, masses[-2], masses[-1], sent)
            if number < self._last:
                periods += sent * self._durations[number]
        periods += sent * padded(model.problem.periods_left(self._starts[-1])[model.rows].T)
        return Flow(masses[:-1], periods / self._life.mean)

    def curvature(self, flow: Flow, temperature: float) -> Array:
        """About how fast the demand for each job falls with each price."""
        model = self.model
        actions = model.actions
        mean = self._life.mean
        total = np.zeros((actions, actions))
        later = np.zeros((1, actions), np.float32)
        change = np.empty(actions, np.float32)
        for number, age in reversed(list(enumerate(self.ages))):
            nodes = len(age.beliefs)
            model.meter.spend(CALL_WORK + nodes * actions * (actions + 30) / 4)
            here = np.zeros((nodes, actions), np.float32)
            part = np.zeros(total.shape, np.float32)
            masses = flow.masses[number].sum(axis=1)
            later *= np.float32(self.plan.steps.stays[number])
            least_mass = masses.sum() / (CURVATURE_ROWS * nodes)
            usage = Usage(masses, self._durations[number] / mean, here, later, least_mass)
            kernels.add_curvature(age, self.plan.stages[number].rough_moves, usage, change, part)
            total += part * (mean / (temperature * self._heat(number)))
            later = here
        return total[:-1, :-1]


@dataclass(frozen=True, eq=False)
class GraphChoices:
    """A graph at some rewards: enough to make its choices again. `anchor` is the rewards that the
    later ages were expected to choose by, if other ones."""

    graph: PolicyGraph
    rewards: Array
    temperature: float
    anchor: Array | None = None

    def make(self) -> PolicyGraph:
        """The graph with these choices, if its last pass that was not anchored was the anchor's."""
        losses = Losses(self.graph.model.problem, self.rewards)
        self.graph.choose(losses, self.temperature, anchored=self.anchor is not None)
        return self.graph

    def exact(self) -> Graph:
        """The graph with these choices, whatever it has done since, in the form that is stored."""
        if self.anchor is not None:
            GraphChoices(self.graph, self.anchor, self.temperature).make()
        return self.make().exact()


def _blank_age(beliefs: Array, links: Array) -> Age:
    """Untouched zeros take no memory."""
    nodes, actions, _ = links.shape
    probabilities = np.zeros((nodes, actions), np.float32)
    expected = np.zeros((nodes, actions + 1), np.float32)
    return Age(beliefs, links, probabilities, expected, np.zeros(beliefs.shape, np.float32))
