"""The points engine: a proven bracket for any market.

The policy comes from point-based value iteration (Pineau, Gordon and Thrun, 2003). Each node of a
policy graph has an α-vector, which is what each type loses from there on. With g(i, a) what type i
loses on action a against her best, a node at the belief b takes the action with the least b · α in

    α(i) = g(i, a) + Σ_o P(o, and she stays | i, a) α_o(i),

where α_o is the next age's best vector for the belief after o. The graph is a real policy whatever
its beliefs are, and its routing is computed exactly. In a long life, some of its steps last many
periods: see `pace.py`.

The bound is an information relaxation. Telling the platform a small group that holds the worker's
type can only lower its regret, and within a group a grid gives a lower bound. `frontier.py` puts
off that gift, by expanding the likeliest counts of outcomes exactly.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fluidmatch.optimal.budget import Meter
from fluidmatch.optimal.columns import Column, Mixture
from fluidmatch.optimal.graphs.building import joined
from fluidmatch.optimal.oracle import Response, Smooth
from fluidmatch.optimal.points import planner
from fluidmatch.optimal.points.bound import Proof
from fluidmatch.optimal.points.graph import Flow, GraphChoices
from fluidmatch.optimal.points.model import TYPICAL_STAKES, PointsModel
from fluidmatch.optimal.problem import Losses, Problem
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team


class PointsOracle(Smooth):
    """A column's policy is its `GraphChoices`. All of the engine's state is here: the last
    response, which guides the next graph, and the last proof's beliefs, which do too."""

    name = "points"
    exact = False
    WORK = 6e10
    """One or two minutes on two cores."""
    AIM = 0.95
    least_proof = 4e7

    def __init__(self, problem: Problem, meter: Meter, team: Team) -> None:
        super().__init__(problem, meter, team)
        self._start(TYPICAL_STAKES)

    def _start(self, stakes: float) -> None:
        self._model = PointsModel(self.problem, stakes, self.team, self.meter)
        self.level = -1
        self.temperature = self.usual_temperature(0)
        self.scale = self._model.scale
        self.warmth = planner.warmth_of(self._model)
        self.proofs_at_limit = False
        self._rng = np.random.default_rng(0)
        self._last: tuple[GraphChoices, Flow] | None = None
        self._hints: list[Array] = []

    def set_stakes(self, rewards: Array, gap: float) -> None:
        lifelong = Losses(self.problem, rewards).for_life(0)
        without_learning = (self.problem.prior @ lifelong).min() / self.problem.life.mean
        self._start(max(float(without_learning), gap))

    def usual_temperature(self, level: int) -> float:
        return planner.LEVELS[level].temperature

    def graph_work(self, level: int, responses: int) -> float:
        return planner.graph_work(self._model, level, responses)

    def best_response(self, rewards: Array) -> Response:
        if self._last is None:
            return self.new_graph(0, rewards)
        choices = replace(self._last[0], rewards=rewards, temperature=self.temperature)
        return self._respond(choices, choices.make().flow())

    def new_graph(self, level: int, rewards: Array) -> Response:
        losses = Losses(self.problem, rewards)
        guide = self._last and (self._last[0].graph, self._last[1])
        graph = planner.next_graph(
            self._model, level, losses, self.temperature, guide, self._hints, self._rng
        )
        self.level = level
        return self._respond(GraphChoices(graph, rewards, self.temperature), graph.flow())

    def anchor(self) -> None:
        if self._last and self._last[0].anchor is None:
            choices, flow = self._last
            self._last = replace(choices, anchor=choices.rewards), flow

    def curvature(self) -> Array:
        assert self._last is not None
        choices, flow = self._last
        return choices.graph.curvature(flow, choices.temperature)

    def bounds(self, rewards: Array, work: float) -> Iterator[float]:
        beliefs = planner.typical_beliefs(self._model, self._last and self._last[1])
        proof = Proof(self._model, Losses(self.problem, rewards), beliefs, work)
        yield self.problem.reward_at(rewards, proof.regret)
        while proof.improve():
            yield self.problem.reward_at(rewards, proof.regret)
        self._hints = proof.reached_beliefs()
        self.proofs_at_limit = proof.at_limit

    def combined(self, mixture: Mixture, rewards: Array) -> tuple[Any, Array]:
        """Its own graphs become one. Any that were carried here stay as they are."""
        self.meter.finish()
        own = [(w, c) for w, c in mixture if c.lifelong or isinstance(c.policy, GraphChoices)]
        others = [pair for pair in mixture if pair not in own]
        if not own:
            return super().combined(others, rewards)
        share = sum(weight for weight, _ in own)
        parts = [(w / share, c.policy if c.lifelong else c.policy.exact()) for w, c in own]
        graph = joined(parts, self._model.grading)
        whole = share if others else 1.0, Column(graph, graph.routing(self.problem))
        return super().combined([whole, *others], rewards)

    def _respond(self, choices: GraphChoices, flow: Flow) -> Response:
        self._last = choices, flow
        prior = self._model.prior
        routing = (flow.periods.T[: len(prior)] / prior[:, None])[self.problem.places]
        return Response([Column(choices, routing)])
