"""The master with nothing to choose: problem (14) at one set of rewards, capacities aside."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fluidmatch.optimal.columns import Column, lifelong_columns
from fluidmatch.optimal.master.base import Goal, Master, Proposal
from fluidmatch.optimal.problem import Problem


class FixedRewards(Master):
    """It makes the same proposal every time, and its mixture is the best single column."""

    patience = 1
    usual_steps = 2

    def __init__(self, problem: Problem, proposal: Proposal, goal: Goal) -> None:
        super().__init__(proposal, problem.reward_at(proposal.rewards, 0.0), [], goal)
        self._problem = problem
        self._add(proposal, lifelong_columns(problem, np.ones(problem.jobs + 1, bool)))

    @property
    def slack(self) -> float:
        return 0.0

    def propose(self) -> Proposal:
        return self.start

    def _add(self, proposal: Proposal, columns: Sequence[Column]) -> None:
        for column in columns:
            earned = self._problem.earned(proposal.rewards, column.routing)
            if earned > self.lower:
                self.lower = earned
                self.mixture = [(1.0, column)]
