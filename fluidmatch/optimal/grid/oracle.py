"""The grid engine: a proven bracket for few worker types, at any lifetime.

It is value iteration on a grid of beliefs (Lovejoy, 1991). With b a weight for each type, and
g(i, a) what type i loses on action a against her best, the least regret with n periods left is

    R_n(b) = min_a [ b · g(·, a) + Σ_o R_{n-1}(b × the chances of o at a) ].

R_n is concave, so interpolating between nodes can only lower it. The grid's value is therefore a
lower bound on any policy's regret. Moving at random to the corners of each cell makes the grid's
choices a real policy, whose routing is computed exactly. The grid is refined where the two differ.

In a long life, the policies of `long_life/` are tried first wherever they suit. `wide.py` serves
any model but the paper's.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

from fluidmatch.lifetime import mean_life
from fluidmatch.optimal.columns import Column
from fluidmatch.optimal.grid.policy import GridPolicy
from fluidmatch.optimal.grid.refiner import Attempt, Refiner, grid_obstacle
from fluidmatch.optimal.grid.slow_bound import SlowBound
from fluidmatch.optimal.long_life.sources import (
    SequentialSource,
    group_sequential_steps,
    learning_is_free,
    slow_job,
)
from fluidmatch.optimal.master.base import Master, Proposal
from fluidmatch.optimal.master.capacities import CapacityMaster
from fluidmatch.optimal.oracle import Oracle, Response, Step
from fluidmatch.optimal.policy.mixture import MixturePolicy
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.results import allowed_gap

FAR, NEAR = 3.0, 0.8
"""A grid whose own gap is FAR times the goal is only a step. One under NEAR times it is enough."""

FAIR, FINE = 0.25, 0.05
"""The master's slack may stay at this share of a grid's own gap, and of the last grid's."""

RECENT_WEIGHT = 0.1
"""The latest policies shape the next grid a little, even if the mixture does not use them."""

POLISHING_PASSES = 12


class GridOracle(Oracle):
    """A column's policy is a `GridPolicy`, or one of the long-life policies."""

    name = "grid"
    exact = False
    WORK = 2.4e11
    """About three minutes on two cores."""

    _attempts: dict[Column, Attempt]  # Those on the present grid
    _grid_gap = math.inf  # At the master's centre, and in its units

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        return grid_obstacle(problem)

    @cached_property
    def _grids(self) -> Refiner:
        """Made on first use, since even the first grid may outlast a time limit."""
        self._attempts = {}
        grids = Refiner(self.problem, self.meter, self.team)
        if (previous := self.previous) and isinstance(previous.policy, MixturePolicy):
            regret = previous.regret / previous.stake
            solved = round(mean_life(previous.lifetime))
            goal = solved * allowed_gap(regret, solved, previous.tolerance)
            on_grids = [p for _, p in previous.policy.components if isinstance(p, GridPolicy)]
            if on_grids:
                grids.resume(on_grids[-1].controller, solved, goal)
        return grids

    def best_response(self, proposal: Proposal) -> Response:
        attempt = self._grids.attempt(proposal.rewards)
        column = Column(GridPolicy(self.problem, attempt.controller), attempt.routing)
        self._attempts[column] = attempt
        return Response([column], attempt.bound)

    def steps(self, master: Master) -> Iterator[Step]:
        problem = self.problem
        first = self._first_proposal(master)
        if problem.is_binomial and learning_is_free(problem, master.start.rewards):
            yield from group_sequential_steps(problem, master, self.meter)
        if problem.is_binomial and (slow := slow_job(problem, master.start.rewards)) is not None:
            master.restart(first)
            bound = SlowBound(problem, slow, self.meter, self.team)
            yield from SequentialSource(problem, slow, master, self.meter).steps(bound.prove)
        master.restart(first)
        yield from self._refining_steps(master)

    def polishing_steps(self, master: Master) -> Iterator[Step]:
        for _ in range(POLISHING_PASSES):
            yield from self._step(master)
            if master.slack < FAIR * self._grid_gap:
                return

    def _first_proposal(self, master: Master) -> Proposal:
        """N (p^N - p*) changes little with N, so another lifetime's prices tell where to start."""
        if self.previous and isinstance(master, CapacityMaster):
            share = mean_life(self.previous.lifetime) / self.problem.life.mean
            return master.extrapolated(self.previous.prices / master.unit, share)
        return master.start

    def _refining_steps(self, master: Master) -> Iterator[Step]:
        """Steps on ever finer grids, until the budget or the memory allows no finer one."""
        grids = self._grids
        last = False
        while not grids.exhausted:
            yield from self._step(master)
            if not self._grid_is_spent(master, last):
                continue
            if not last and self._refine(master):
                # The policies of the first grid are poor, and may have led the centre astray.
                master.restart(master.proof if grids.rounds == 1 else None)
                continue
            last = True
            if self._grid_is_spent(master, last):
                return

    def _step(self, master: Master) -> Iterator[Step]:
        proposal = master.propose()
        yield Step(self.best_response, proposal)
        if master.centre is proposal:
            self._grid_gap = next(reversed(self._attempts.values())).gap * proposal.scale

    def _grid_is_spent(self, master: Master, last: bool) -> bool:
        """Whether more proposals on this grid would gain little."""
        gap = self._grid_gap
        if master.stalled:
            return True
        if gap <= NEAR * master.goal:
            return False
        if last:
            return master.slack < FINE * gap
        had_its_turn = gap > FAR * master.goal and (self._grids.lingering or not self._grids.rounds)
        return had_its_turn or master.slack < FAIR * gap

    def _refine(self, master: Master) -> bool:
        """Move to a grid for the whole mixture, whose policies may learn in different places."""
        used = {column: weight for weight, column in master.mixture}
        weighted = [
            (used.get(column, 0) + RECENT_WEIGHT / recency**2, attempt)
            for recency, (column, attempt) in enumerate(reversed(self._attempts.items()), 1)
        ]
        scale = master.centre.scale
        gap = max(self._grid_gap, master.goal) / scale
        passes = min(len(weighted) + 2, master.usual_steps)
        if not self._grids.refine(weighted, gap, master.strictest_goal / scale, passes):
            return False
        self._attempts = {}
        return True
