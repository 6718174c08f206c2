"""The grid engine: a proven bracket for few worker types, at any lifetime.

It is value iteration on a grid of beliefs (Lovejoy, 1991). With b a weight for each type, and
g(i, a) what type i loses on action a against her best, the least regret with n periods left is

    R_n(b) = min_a [ b · g(·, a) + Σ_o R_{n-1}(b × the chances of o at a) ].

R_n is concave, so interpolating between nodes can only lower it. The grid's value is therefore a
lower bound on any policy's regret. Moving at random to the corners of each cell makes the grid's
choices a real policy, whose routing is computed exactly. The grid is refined where the two differ.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

from fluidmatch.optimal.columns import Column
from fluidmatch.optimal.grid.policy import GridPolicy
from fluidmatch.optimal.grid.refiner import Attempt, Refiner, grid_obstacle
from fluidmatch.optimal.oracle import Refinable, Response
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array

RECENT_WEIGHT = 0.1
"""The latest policies shape the next grid a little, even if the mixture does not use them."""

MOST_PASSES = 4
"""A finer grid is planned for so many at most. It needs a policy from each side of a tie."""


class GridOracle(Refinable):
    """A column's policy is a `GridPolicy`."""

    name = "grid"
    exact = False
    WORK = 1.8e11
    """Five to eight minutes on two cores."""

    _attempts: dict[Column, Attempt]  # Those on the present grid

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        return grid_obstacle(problem)

    @cached_property
    def _grids(self) -> Refiner:
        """Made on first use, since even the first grid may outlast a time limit."""
        self._attempts = {}
        return Refiner(self.problem, self.meter, self.team, self.has_policies)

    @property
    def rounds(self) -> int:
        return self._grids.rounds

    @property
    def exhausted(self) -> bool:
        return self._grids.exhausted

    @property
    def lingering(self) -> bool:
        return self._grids.lingering

    def best_response(self, rewards: Array) -> Response:
        attempt = self._grids.attempt(rewards)
        run = attempt.run
        column = Column(GridPolicy(self.problem, run.controller, run.routing), run.routing)
        self._attempts[column] = attempt
        return Response([column] * self.has_policies, attempt.bound)

    def refine(self, used: Mapping[Column, float], gap: float, goal: float, steps: float) -> bool:
        """The next grid is for the whole mixture, whose policies may learn in different places."""
        latest_first = list(self._attempts)[::-1]
        weights = [used.get(c, 0) + RECENT_WEIGHT / k**2 for k, c in enumerate(latest_first, 1)]
        attempts = [
            (w / sum(weights), self._attempts[c])
            for w, c in zip(weights, latest_first, strict=True)
        ]
        # Prices take about as many passes as they did on the last grid.
        if not self._grids.refine(attempts, gap, goal, min(len(attempts) + 1, steps, MOST_PASSES)):
            return False
        self._attempts = {}
        return True


class ProofOracle(GridOracle):
    """Grids that serve the bound alone, which prove more for their size."""

    has_policies = False
    WORK = 2.9e11
    """It joins only with three or four types, where the hardest brackets are."""
