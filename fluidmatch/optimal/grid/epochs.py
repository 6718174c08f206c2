"""The epochs of a life, and the first grid. Nothing here affects a bound's validity.

Young workers are spread over many beliefs. Old ones have ruled most types out, but may still need
thousands of periods to tell the last two apart. So each epoch has a grid of its own, which is large
only if the epoch is short. The ages before `early` have a rule each, and the rest share one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Final, NamedTuple

import numpy as np

from fluidmatch.model.lifetime import Lifetime
from fluidmatch.optimal.grid.backward import TAIL, StandIn
from fluidmatch.optimal.grid.beliefs import BeliefGrid
from fluidmatch.optimal.grid.boxes import Boxes
from fluidmatch.optimal.grid.forward import Look


class EPOCHS:
    """Where they end."""

    first: Final = 64  # The first one's periods. Stepping through fewer costs less than its set-up.
    ratio: Final = 8  # Each other ends at so many times the age at which it starts.
    early: Final = 512  # A stationary rule takes over here, unless that proves to miss too much.


class LEVELS:
    """The first grid's log-odds. Their steps are powers of 2, so that cells of one size
    line up on all axes. An outcome that moves two weights alike then leaves their ratio alone."""

    near: Final = (0, 1, 2, 4, 8)
    stride: Final = 4  # Further ones are so far apart,
    margin: Final = 4  # and reach so far past the odds that were asked for.


class Calendar(NamedTuple):
    """The age at which each epoch starts, and that at which the stationary rule does."""

    life: Lifetime
    firsts: tuple[int, ...]
    early: int

    @classmethod
    def of(cls, life: Lifetime) -> Calendar:
        """To begin with. With quits the losses change with age, so every age needs its rule."""
        calendar = cls(life, (0,), 0).extended()
        every_age = life.quits and not life.is_memoryless
        while not calendar.is_whole and (every_age or calendar.early < EPOCHS.early):
            calendar = calendar.extended()
        return calendar

    @property
    def is_whole(self) -> bool:
        """Whether every age has its rule."""
        return self.early == self.life.horizon(TAIL)

    def extended(self) -> Calendar:
        """With a rule for each age of one more epoch. That takes in any short rest of a life."""
        end = max(EPOCHS.ratio * self.early, EPOCHS.first)
        if 2 * end >= (last := self.life.horizon(TAIL)):
            return self._replace(early=last)
        return Calendar(self.life, (*self.firsts, end), end)

    def missed(self, looks: Sequence[Look]) -> float:
        """About how much of a run's regret the stationary rule keeps out of the bound.

        A geometric life ends with the chance 1 / n in each period, and the bound then misses the
        regret of those who are still learning. A stand-in misses a share of everyone's.
        """
        if self.is_whole or self.life.is_memoryless:
            return 0.0
        rest = StandIn.of(self.life, self.early)
        late = [look for look in looks if look.age >= self.early] or looks[-1:]
        learning = sum(look.unsettled * (later.age - look.age) for look, later in pairwise(late))
        return learning / rest.periods + (1 / rest.share - 1) * late[0].regret


def first_grid(types: int, odds: float, nodes: float) -> BeliefGrid:
    """One of up to about so many nodes. If they allow it, it reaches past these odds."""
    reach = math.log(odds) + LEVELS.margin + LEVELS.stride
    depths = np.union1d(LEVELS.near, np.arange(0.0, reach, LEVELS.stride))
    most = max((nodes / types) ** (1 / max(types - 1, 1)) - 1, 2)
    while 2 * len(depths) - 1 <= most:
        depths = np.union1d(depths, (depths[1:] + depths[:-1]) / 2)
    return BeliefGrid(Boxes.alike(types, depths[: int(most)]).nested().tree)
