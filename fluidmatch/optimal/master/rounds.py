"""A round of point-based value iteration: a new policy graph, and a master's steps on it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from fluidmatch.optimal.columns import Column
from fluidmatch.optimal.master.base import Master, Proposal
from fluidmatch.optimal.oracle import Response, Step
from fluidmatch.optimal.points.graph import Flow, GraphChoices, PointsModel
from fluidmatch.optimal.points.planner import ROUNDS, Planner
from fluidmatch.support.arrays import Array

LEAST_STEPS = 20
"""The passes that a round may spend on its rewards, besides those for each job."""

SETTLED, COOLING, COOLINGS = 0.05, 4.0, 2
"""Once the slack is this share of the temperature, choices get so much sharper, so many times."""


class Rounds:
    """On each graph the master proposes the rewards, and the choices cool as it settles."""

    STEPS_PER_JOB = 1.0

    choices: GraphChoices
    flow: Flow
    metered = True
    """Whether a round ends once the effort is spent."""

    def __init__(self, model: PointsModel, master: Master) -> None:
        self.model = model
        self.master = master
        self.planner = Planner(model)
        self.passes = LEAST_STEPS + int(self.STEPS_PER_JOB * model.problem.jobs)
        self._overhead = 1.0

    def work(self, level: int) -> float:
        """About the work of a round, judging by how the last one compared with its plain passes."""
        return self._overhead * self.planner.work(level, self.passes)

    def steps(self, level: int, hints: Sequence[Array] = ()) -> Iterator[Step]:
        """A round on a graph of the size `ROUNDS[level]`."""
        meter = self.model.meter
        spent_before = meter.spent
        proposal = self.first_proposal()
        temperature = self.temperature(level)
        graph, self.flow = self.planner.advance(level, temperature, proposal.rewards, hints)
        self.choices = GraphChoices(graph, proposal.rewards, temperature)
        yield Step.ready(proposal, self._response())
        yield from self.tuning_steps()
        overhead = (meter.spent - spent_before) / self.planner.work(level, self.passes)
        self._overhead = (self._overhead + overhead) / 2

    def temperature(self, level: int) -> float:
        """How soft a new graph's choices are."""
        return ROUNDS[level].temperature

    def first_proposal(self) -> Proposal:
        """The rewards for which a new graph is linked."""
        self.master.restart()
        return self.master.propose()

    def proposal_to_prove(self) -> Proposal:
        """The rewards at which a bound is likely to be lowest."""
        return self.master.centre

    def tuning_steps(self) -> Iterator[Step]:
        """The steps that follow on the same graph."""
        master = self.master
        coolings = 0
        for _ in range(self.passes):
            temperature = self.choices.temperature
            if master.slack <= SETTLED * temperature * self.model.scale * master.centre.scale:
                coolings += 1
                self.choices = replace(self.choices, temperature=temperature / COOLING)
                master.restart()
            if coolings > COOLINGS:
                return
            yield Step(self.respond)
            if self.model.meter.left == 0 and self.metered:
                return

    def respond(self, proposal: Proposal) -> Response:
        """The present graph's choices for some rewards."""
        self.choices = replace(self.choices, rewards=proposal.rewards)
        self.flow = self.planner.follow(self.choices.make())
        return self._response()

    def _response(self) -> Response:
        prior = self.model.prior
        routing = (self.flow.periods.T[: len(prior)] / prior[:, None])[self.model.problem.places]
        return Response([Column(self.choices, routing)])
