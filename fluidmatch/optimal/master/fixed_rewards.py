"""The master with nothing to choose: problem (14) at one set of rewards, capacities aside."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fluidmatch.optimal.columns import Column, lifelong_columns
from fluidmatch.optimal.master.base import Goal, Master, Proposal
from fluidmatch.optimal.problem import Problem


class FixedRewards(Master):
    """It makes the same proposal every time, and its mixture is each group's best column."""

    patience = 1
    usual_steps = 2

    def __init__(self, problem: Problem, proposal: Proposal, goal: Goal) -> None:
        super().__init__(proposal, problem.reward_at(proposal.rewards, 0.0), [], goal)
        self._problem = problem
        self._best: dict[int, tuple[float, Column]] = {}
        self._add(proposal, lifelong_columns(problem, np.ones(problem.jobs + 1, bool)))

    @property
    def slack(self) -> float:
        return 0.0

    def propose(self) -> Proposal:
        return self.start

    def _add(self, proposal: Proposal, columns: Sequence[Column]) -> None:
        for column in columns:
            earned = self._problem.earned(proposal.rewards, column.routing)
            if column.group not in self._best or earned > self._best[column.group][0]:
                self._best[column.group] = earned, column
        self.lower = sum(earned for earned, _ in self._best.values())
        self.mixture = [(1.0, column) for _, column in self._best.values()]
