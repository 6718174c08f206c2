"""What every master is: a pool of columns, their best mixture, and a source of proposals."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fluidmatch.optimal.columns import Column, Mixture
from fluidmatch.support.arrays import Array

Goal = Callable[[float, float, float], float]
"""The gap that is enough, given a master's `known`, `lower` and `upper`."""

PROGRESS = 0.9
"""A step counts as progress once the gap is down to this share of what it was at the last such."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """`rewards[type, action]`, with idle last. Idling earns 0 unless workers quit.

    If no policy earns more than b of them, the master's optimum is at most `offset` + `scale` b.
    """

    rewards: Array
    offset: float = 0.0
    scale: float = 1.0


class Master(ABC):
    """The restricted master problem: `lower` ≤ the optimum over X^N ≤ `upper` ≤ `known`.

    Attributes
    ----------
    known
        The optimum if types were known, which the first proposal proves.
    start
        That first proposal.
    centre
        The most promising proposal so far. The next ones stay near it.
    proof
        The proposal at which `upper` was proven.
    columns
        The pool. It starts with the policies that keep one action for life.
    mixture
        The best feasible mixture of them, which is worth `lower`.
    prover, makers
        The name of the engine that proved `upper`, and of the one that made each column.
    counted
        The part of `work` that a meter has been told of.
    """

    patience: int
    """The master has stalled after so many steps without progress."""

    usual_steps: int
    """About how many steps it takes to settle again, once the oracle has become better."""

    def __init__(self, start: Proposal, known: float, columns: list[Column], goal: Goal) -> None:
        self.start = self.centre = self.proof = start
        self.known = self.upper = known
        self.lower = -math.inf
        self.columns = columns
        self.mixture: Mixture = []
        self.prover = ""
        self.makers: dict[Column, str] = {}
        self.counted = 0.0
        self._goal = goal
        self._idle_steps = 0
        self._gap_at_progress = math.inf

    @property
    def gap(self) -> float:
        """What is still unproven."""
        return self.upper - self.lower

    @property
    def goal(self) -> float:
        """The gap that is enough."""
        return self._goal(self.known, self.lower, self.upper)

    @property
    def strictest_goal(self) -> float:
        """What the goal would become, if the mixture rose to meet the bound."""
        return min(self.goal, self._goal(self.known, self.upper, self.upper))

    @property
    def closed(self) -> bool:
        """Whether the gap is within the goal."""
        return self.gap <= self.goal

    @property
    def stalled(self) -> bool:
        """Whether more responses of the same quality seem to be of no use."""
        return self._idle_steps > self.patience

    @property
    @abstractmethod
    def slack(self) -> float:
        """The gap that would remain if no policy beat those in the pool, at the centre.

        This part of the gap is the master's to close. The rest is the oracle's.
        """

    @property
    def status(self) -> str:
        """The gap, for a progress report."""
        return f"gap {self.gap:.2g}"

    @property
    def work(self) -> float:
        """What the master's own programs have cost, in the units of a `Meter`."""
        return 0.0

    @abstractmethod
    def propose(self) -> Proposal:
        """The rewards to try next."""

    def take(self, proposal: Proposal, columns: Sequence[Column], bound: float) -> None:
        """Take an oracle's response to a proposal."""
        upper = proposal.offset + proposal.scale * bound
        if upper < self.upper:
            self.upper = upper
            self.proof = proposal
        if columns:
            self._add(proposal, columns)
            self._idle_steps += 1
        if self.gap < PROGRESS * self._gap_at_progress:
            self._gap_at_progress = self.gap
            self._idle_steps = 0

    def maker_of(self, mixture: Mixture) -> str:
        """The name of the engine that made a mixture's heaviest column, or "" if none made any."""
        made = [
            (weight, self.makers[column]) for weight, column in mixture if column in self.makers
        ]
        return max(made, default=(0, ""))[1]

    @abstractmethod
    def _add(self, proposal: Proposal, columns: Sequence[Column]) -> None:
        """Put these in the pool, and learn from them how good the proposal was."""

    def restart(self, centre: Proposal | None = None) -> None:
        """Propose the centre next, or this new one, since the oracle is about to change."""
        self.centre = centre or self.centre
        self._idle_steps = 0

    def start_afresh(self) -> None:
        """Search from the proposal of the best bound, as if no step had been taken."""
        self.restart(self.proof)

    def solve(self) -> None:  # noqa: B027
        """Bring `mixture` up to date, if taking a response does not always do that."""

    def best_among(self, columns: Sequence[Column]) -> tuple[float, Mixture] | None:
        """The best feasible mixture of these and the lifelong columns, with its value.

        None if there is none. A master whose mixtures have a single column need not answer.
        """
        return None
