"""Column generation (Dantzig and Wolfe, 1960): the one loop behind every answer.

X^N is the convex hull of the routings of the deterministic policies, which are its columns. So the
best mixture of the columns found so far is a lower bound. By weak duality, any proposal of the
master gives an upper bound, once the oracle has bounded what a policy can earn of its rewards.
"""

from __future__ import annotations

import math
from typing import Generic, TypeVar

from fluidmatch.optimal.master.base import Master, Proposal
from fluidmatch.optimal.oracle import Oracle, Respond, Response
from fluidmatch.optimal.results import Solution
from fluidmatch.support import progress

M = TypeVar("M", bound=Master, covariant=True)
O = TypeVar("O", bound=Oracle, covariant=True)  # noqa: E741


class GapClosed(Exception):
    """The master's gap is within its goal. This ends a search, wherever it is."""


class Loop(Generic[M, O]):
    """A master and an oracle. A search takes steps between the two.

    `previous` may be a solution of the same market for a life no longer, or a `Forecast`.
    """

    def __init__(self, master: M, oracle: O, previous: Solution | None = None) -> None:
        self.master = master
        self.oracle = oracle
        self.previous = previous
        self.task = f"Column generation, {oracle.name} engine, N = {oracle.problem.life:,}"

    def step(self, respond: Respond | None = None, proposal: Proposal | None = None) -> Response:
        """One turn: by default the oracle's best response to the master's next proposal."""
        proposal = proposal or self.master.propose()
        response = (respond or self.oracle.best_response)(proposal.rewards)
        self.take(proposal, response)
        return response

    def take(self, proposal: Proposal, response: Response) -> None:
        """Give the master a response. This raises if the gap is then closed, or time is up."""
        master = self.master
        meter = self.oracle.meter
        upper = master.upper
        master.take(proposal, *response)
        master.prover = self.oracle.name if master.upper < upper else master.prover
        master.makers |= dict.fromkeys(response.columns, self.oracle.name)
        if progress.is_heard():
            progress.report(self.task, min(max(meter.done, _closed(master)), 0.99), master.status)
        if master.closed:
            raise GapClosed
        if meter.budget.deadline < math.inf:
            meter.reserve = self.oracle.seconds_to_combine(master.mixture)
        meter.spend(master.work - master.counted)
        master.counted = master.work


def _closed(master: Master) -> float:
    """How far the gap has come, from 1 to the goal, on a log scale."""
    if not 0 < master.goal < master.gap < 1:
        return 0.0
    return math.log(master.gap) / math.log(master.goal)
