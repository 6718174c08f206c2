"""Filtering a policy's hidden node along a history, without starting again each time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from fluidmatch.support.arrays import Array

State = TypeVar("State", bound=tuple[Array, ...])

REMEMBERED = 200_000
"""The histories and states that are kept have about so many entries in all, or some 20 MB."""


class RecentFilters(Generic[State]):
    """Where a worker may be after each recent history. Most histories that are asked about repeat
    one of those, or extend it by a period."""

    def __init__(self) -> None:
        self._states: dict[bytes, State] = {}

    def after(
        self,
        jobs: Array,
        outcomes: Array,
        start: Callable[[], State],
        advance: Callable[[State, Array, Array, int], State],
    ) -> State:
        """The state after a history. `start()` gives that of a new worker, and `advance(state,
        jobs, outcomes, age)` takes one from an age to the history's end."""
        periods = np.column_stack([jobs, outcomes]).astype(np.uint16)
        history = periods.tobytes()
        if state := self._states.get(history):
            return state
        if state := self._states.get(periods[:-1].tobytes()):
            state = advance(state, jobs, outcomes, len(jobs) - 1)
        else:
            state = advance(start(), jobs, outcomes, 0)
        if len(self._states) * (len(jobs) + max(part.size for part in state)) > REMEMBERED:
            self._states.clear()
        self._states[history] = state
        return state
