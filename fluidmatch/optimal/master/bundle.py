"""The master for a user's own concave objective: a proximal bundle method (Kiwiel, 1990).

The best mixture of the columns comes from a conic program. Any tangent to the objective is a reward
for each type and action, and the most that a policy can earn of it gives an upper bound. The next
tangent is one that is low over the columns, and yet near the best tangent so far.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fluidmatch.optimal.columns import (
    Column,
    Mixture,
    best_in_each_group,
    group_rows,
    mixture_of,
    stacked,
)
from fluidmatch.optimal.master.base import Goal, Master, Proposal
from fluidmatch.optimal.master.conic import Program, Tangent
from fluidmatch.optimal.problem import Problem

FIRST_STRIDE = 3.0
"""At first, a reward moves by this over N for each unit by which the routing should."""

STRIDES = 1e-9, 1e6
"""Outside these, the conic solver cannot take a step."""

SERIOUS = 0.1
"""A step that gains this share of what it predicted moves the centre."""

GOOD = 0.5
"""A step that gains this share of what it predicted lengthens the stride."""

LENGTHEN = 2.0
"""The stride grows by this after a good step, and twice over when it promises too little."""

SHORTEN = 0.7
"""The stride shrinks by this after a step that lost."""

RETRIES = 4
"""A step that predicts under the share `SERIOUS` of the slack is taken again, further. After so
many tries it goes all the way, to the tangent at the best mixture."""

SPARE_COLUMNS = 40
"""The pool holds so many more columns for each group than twice those of the best mixture."""


@dataclass(frozen=True, eq=False)
class Slope(Proposal):
    """A tangent's slope per unit of mass, scaled so that a type's largest reward is about 1."""

    tangent: Tangent = field(kw_only=True)


class BundleMaster(Master):
    """Its values are in multiples of the program's unit. Every type must have a prior above 0.

    It adds to `columns` in place, so that the next master can go on from them.
    """

    centre: Slope
    proof: Slope
    patience = 40
    usual_steps = 12

    def __init__(
        self,
        program: Program,
        problem: Problem,
        columns: list[Column],
        start: Tangent,
        goal: Goal,
        stride: float | None = None,
    ) -> None:
        self.program = program
        self.stride = stride or FIRST_STRIDE / min(problem.lifetime, 1000)
        self._problem = problem
        self._allowed = problem.allowed
        first = self._proposal(start)
        known = first.offset + first.scale * problem.earned(
            first.rewards, problem.known_routing(first.rewards)
        )
        super().__init__(first, known, columns, goal)
        self._fresh = True
        self._predicted = 0.0
        self._at_best_mixture: Tangent | None = None
        self._mix()

    @property
    def slack(self) -> float:
        return self._level(self.centre.tangent) - self.lower

    @property
    def status(self) -> str:
        return f"gap {self.gap * self.program.unit:.2g}" if math.isfinite(self.gap) else ""

    @property
    def work(self) -> float:
        return self.program.work

    def restart(self, centre: Proposal | None = None) -> None:
        super().restart(centre)
        self._fresh = True

    def propose(self) -> Slope:
        self._predicted = 0.0
        if self._fresh:
            self._fresh = False
            return self.centre
        return self._proposal(self._proximal_step())

    def best_among(self, columns: Sequence[Column]) -> tuple[float, Mixture] | None:
        columns = [*(column for column in self.columns if column.lifelong), *columns]
        answer = self.program.best_mixture(columns)
        return (answer.value, mixture_of(answer.weights, columns)) if answer else None

    def _proposal(self, tangent: Tangent) -> Slope:
        """A job that is not allowed costs more than a whole life could gain by it."""
        prior = self._problem.prior
        # Without quits a routing's rows sum to 1, so idling's slope can go into the offset.
        idle = tangent.slope[:, -1:] * (not self._problem.life.quits)
        rewards = np.where(self._allowed, (tangent.slope - idle) / prior[:, None], 0.0)
        scale = float(prior @ np.abs(rewards).max(axis=1)) or 1.0
        rewards /= scale
        rewards[~self._allowed] = -2 * self._problem.lifetime * max(np.abs(rewards).max(), 1.0)
        return Slope(rewards, tangent.height + float(idle.sum()), scale, tangent=tangent)

    def _add(self, proposal: Proposal, columns: Sequence[Column]) -> None:
        usable = [column for column in columns if not column.routing[~self._allowed].any()]
        if not usable:
            return
        self.columns += usable
        if self._predicted > 0 and isinstance(proposal, Slope):
            gain = self._level(self.centre.tangent) - self._level(proposal.tangent)
            if gain >= SERIOUS * self._predicted:
                self.centre = proposal
            if gain >= GOOD * self._predicted:
                self._scale_stride(LENGTHEN)
            elif gain < 0:
                self._scale_stride(SHORTEN)
        self._mix()
        self._forget()

    def _level(self, tangent: Tangent) -> float:
        """The bound that a tangent would give, if X^N held only the columns in the pool."""
        rises = np.tensordot(stacked(self.columns), tangent.slope, 2)
        return tangent.height + float(best_in_each_group(rises, group_rows(self.columns)).sum())

    def _scale_stride(self, factor: float) -> None:
        self.stride = float(np.clip(factor * self.stride, *STRIDES))

    def _proximal_step(self) -> Tangent:
        centre = tangent = self.centre.tangent
        here = self._level(centre)
        weights = np.outer(self._problem.prior, np.ones(self._allowed.shape[1]))
        for _ in range(RETRIES):
            found = self.program.step(self.columns, centre, self.stride * weights)
            if found is not None:
                tangent = found
                self._predicted = here - self._level(found)
                if not self._predicted < SERIOUS * (here - self.lower) < math.inf:
                    return tangent
            self._scale_stride(LENGTHEN**2)
        if self._at_best_mixture is None:
            return tangent
        self._predicted = here - self._level(self._at_best_mixture)
        return self._at_best_mixture

    def _mix(self) -> None:
        answer = self.program.best_mixture(self.columns)
        self._at_best_mixture = answer.tangent if answer else None
        if answer is not None and answer.value > self.lower:
            self.lower = answer.value
            self.mixture = mixture_of(answer.weights, self.columns)

    def _forget(self) -> None:
        """Drop the columns that are worst at the centre, so that the programs stay small."""
        used = {column for weight, column in self.mixture if weight > 1e-7}
        rows = group_rows(self.columns)
        room = len(rows) * (SPARE_COLUMNS + self._allowed.shape[1])
        excess = len(self.columns) - 2 * len(used) - room
        if excess > 0:
            values = self.centre.tangent.at(stacked(self.columns))
            behind = values - best_in_each_group(values, rows) @ rows
            worst = [self.columns[k] for k in np.argsort(behind[: -len(rows)], kind="stable")]
            spare = [column for column in worst if not (column in used or column.lifelong)]
            for column in spare[:excess]:
                self.columns.remove(column)
