"""The exact nodes of the next belief grid. Nothing here affects a bound's validity.

They are the beliefs that the most workers reach in their first periods, if each takes any job that
is nearly best on the present grid. The bound's own policy is drawn to whatever splits flatter it,
so those jobs need exact nodes too.
"""

from __future__ import annotations

import numpy as np

from fluidmatch.optimal.grid.beliefs import fingerprints, scaled
from fluidmatch.optimal.grid.model import ENTRY_WORK, GridModel
from fluidmatch.support.arrays import Array, shares

AGES = 60
"""By then the workers have spread over too many beliefs, and most are sure of their type."""

LEAST_MASS = 1e-7
"""A lighter belief is not worth a node."""

DIGITS = 9
"""Beliefs whose fingerprints agree to so many decimals are one."""


def exact_beliefs(
    model: GridModel, gaps: Array, regrets: Array, temperature: float, count: float
) -> Array:
    """Up to so many, as rows of weights, the oldest first so that a sweep can settle them at once.

    `regrets` are a new worker's at each node, and `gaps[type, action]` the losses. Workers spread
    over the actions by a softmax of the regrets after each, at this `temperature`.
    """
    ages = min(AGES, model.problem.life.longest)
    beliefs = scaled(model.problem.distinct_prior[None])
    masses: Array = np.ones(1)
    layers = [beliefs]
    for age in range(1, ages):
        model.spend(ENTRY_WORK * len(beliefs) * model.node_work)
        after = beliefs[:, None, None] * model.chances
        corners, weights = model.grid.split(after, True)
        totals = beliefs.sum(axis=1, keepdims=True)
        later = ((weights * regrets[corners]).sum(axis=3) * model.problem.staying[:-1]).sum(axis=2)
        by_job = (beliefs @ gaps[model.rows, :-1] + later) / totals
        choices = shares(np.exp((by_job.min(axis=1, keepdims=True) - by_job) / temperature))
        sent = (masses[:, None] * choices / totals)[:, :, None] * after.sum(axis=3)
        reached = scaled(after[sent > LEAST_MASS])
        first, which = _distinct(reached)
        masses = np.bincount(which, sent[sent > LEAST_MASS])
        room = int((count - sum(map(len, layers))) / (ages - age))
        heaviest = np.argsort(-masses, kind="stable")[: max(room, 0)]
        beliefs = reached[first[heaviest]]
        masses = masses[heaviest]
        if not len(beliefs):
            break
        layers.append(beliefs)
    every = np.concatenate(layers)
    return np.asarray(every[np.sort(_distinct(every)[0])[::-1]])


def _distinct(beliefs: Array) -> tuple[Array, Array]:
    """The first row of each set of equal ones, and each row's set."""
    prints = fingerprints(beliefs).round(DIGITS)
    return np.unique(prints, return_index=True, return_inverse=True)[1:]
