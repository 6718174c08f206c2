"""How much an engine may do: an effort, which is repeatable, and perhaps a time limit."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from typing import Any

from fluidmatch.support.errors import real_number

NOMINAL_SPEED = 6e8
"""Work is counted in units that take one or two nanoseconds on two cores."""

TRUSTED_SECONDS = 0.2
"""Until about this long has been measured, the speed is taken to be the nominal one."""


class OutOfTimeError(Exception):
    """The time limit has passed. The loop catches this, and keeps what it has."""


@dataclass(frozen=True)
class Budget:
    """`effort` multiplies an engine's own default work. `deadline` is on the monotonic clock.

    Without `proofs` only the policy is wanted, so an engine may skimp on the bound. An exact
    engine closes to `exact_gap` of the stake, which by default is a tenth of what it claims, to
    leave room for rounding.
    """

    effort: float = 1.0
    deadline: float = math.inf
    proofs: bool = True
    exact_gap: float = 1e-10

    @classmethod
    def of(cls, effort: object, time_limit: object = None) -> Budget:
        """A user's budget, checked. Its clock starts now."""
        seconds = math.inf
        if time_limit is not None and time_limit != math.inf:
            seconds = real_number(time_limit, "The time limit, in seconds,", above=True)
        return cls(real_number(effort, "The effort", above=True), time.monotonic() + seconds)

    @property
    def seconds_left(self) -> float:
        """The time until the deadline, which is infinite if there is none."""
        return max(self.deadline - time.monotonic(), 0.0)

    def check(self, reserve: float = 0.0) -> None:
        """Raise `OutOfTimeError` unless more than `reserve` seconds are left."""
        if self.seconds_left <= reserve:
            raise OutOfTimeError

    def part(self, effort: float = 1.0, seconds: float = 1.0) -> Budget:
        """A budget with these shares of the effort, and of the time that is left."""
        deadline = time.monotonic() + seconds * self.seconds_left
        return replace(self, effort=effort * self.effort, deadline=deadline)


class Meter:
    """The work that a solve's engines have done, and what they can still afford.

    Counting work, not seconds, gives the same answer on any number of cores. The clock matters
    only when a time limit would end the solve first.
    """

    def __init__(self, budget: Budget, default_work: float) -> None:
        self.budget = budget
        self.spent = 0.0
        self.reserve = 0.0  # The seconds to leave of a time limit
        self._work = budget.effort * default_work
        self._start = time.monotonic()

    def spend(self, work: float) -> None:
        """Count some work that is about to be done, unless time is up."""
        self.budget.check(self.reserve)
        self.spent += work

    def finish(self) -> None:
        """Lift the time limit, for the work that turns what was found into an answer."""
        self.budget = Budget(self.budget.effort)

    @property
    def left(self) -> float:
        """The work that both the effort and the time limit still allow."""
        seconds = time.monotonic() - self._start
        speed = (self.spent + NOMINAL_SPEED * TRUSTED_SECONDS) / (seconds + TRUSTED_SECONDS)
        return max(min(self._work - self.spent, speed * self.budget.seconds_left), 0.0)

    @property
    def done(self) -> float:
        """The share of the budget that is used."""
        return self.spent / max(self.spent + self.left, 1.0)


class Share(Meter):
    """One group's view of a meter. It may plan for its share of what is left."""

    def __init__(self, whole: Meter, share: float) -> None:
        self._whole, self._share = whole, share

    def __getattr__(self, name: str) -> Any:
        return getattr(self._whole, name)

    def spend(self, work: float) -> None:
        self._whole.spend(work)

    def finish(self) -> None:
        self._whole.finish()

    @property
    def left(self) -> float:
        return self._share * self._whole.left
