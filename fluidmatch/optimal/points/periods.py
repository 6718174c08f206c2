"""Each period of a proof, as its tables and its frontier both see it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fluidmatch.optimal.problem import Losses, Problem
from fluidmatch.support.arrays import Array


class Period(NamedTuple):
    """One age of the distinct types. Where idling cannot wait, it counts as one more job."""

    chances: Array  # [outcome, job, type]
    stays: Array  # [outcome, job]: the chance of being there in the next period
    gaps: Array  # [job, type]: the loss now
    idle_loss: Array  # [type]: that of idling from now on


def periods_of(problem: Problem, losses: Losses, horizon: int) -> list[Period]:
    """The periods of the first ages."""
    jobs = problem.jobs + (not problem.idling_can_wait)
    rows = problem.rows
    life = problem.life
    chances = np.ascontiguousarray(problem.shown[rows, :jobs].transpose(2, 1, 0))
    return [
        Period(
            chances,
            life.stay(age) * problem.staying[:jobs].T,
            np.ascontiguousarray(losses.now(age)[rows, :jobs].T),
            losses.idling(age)[rows],
        )
        for age in range(horizon)
    ]
