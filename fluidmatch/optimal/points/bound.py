"""Proofs of the least priced regret, each with a given amount of work."""

from __future__ import annotations

import numpy as np

from fluidmatch.optimal.points.frontier import Frontier, most_work
from fluidmatch.optimal.points.model import PointsModel
from fluidmatch.optimal.points.periods import periods_of
from fluidmatch.optimal.points.relaxation import GroupRelaxation
from fluidmatch.optimal.problem import Losses
from fluidmatch.support.arrays import Array

MAX_HORIZON = 300
"""A proof counts the regret of at most so many periods. The later ones add little."""

TAIL = 1e-4
"""Nor does it count this last share of a random life."""

PERIOD_WORK = 2e5
"""What each period costs for each type, however coarse the tables. A small proof is shortened."""

TABLE_SHARE = 0.5
"""The share of a proof's work that goes to its tables. The rest expands counts, as long as
those fit in memory."""

HINTS = 2000
"""So many of the beliefs that a proof reaches are offered to the next graph, at each age."""


class Proof:
    """A lower bound on the lifetime regret, which rises as it is given its work.

    `beliefs` are typical ones. They steer the work, and no bound relies on them.
    """

    def __init__(self, model: PointsModel, losses: Losses, beliefs: Array, work: float) -> None:
        self._meter = model.meter
        self._end = model.meter.spent + work
        affordable = work / (PERIOD_WORK * len(model.rows))
        horizon = int(np.clip(affordable, 1, min(model.problem.life.horizon(TAIL), MAX_HORIZON)))
        periods = periods_of(model.problem, losses, horizon)
        for_tables = max(TABLE_SHARE * work, work - most_work(model))
        relaxation = GroupRelaxation(model, periods, for_tables, beliefs)
        self._frontier = Frontier(model, periods, relaxation)
        self.at_limit = relaxation.at_limit  # Whether the tables have taken all their memory

    @property
    def regret(self) -> float:
        """The bound so far."""
        return self._frontier.regret

    def improve(self) -> bool:
        """Raise it. False once the work is spent, or more would not help."""
        return self._frontier.grow(min(self._end - self._meter.spent, self._meter.left))

    def reached_beliefs(self) -> list[Array]:
        """By age, some that the bound's own policy reaches."""
        return self._frontier.reached_beliefs(HINTS)
