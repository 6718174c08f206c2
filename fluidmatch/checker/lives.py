"""A life as the checker sees it: only what `Lifetime` was given, and the model's definition."""

from __future__ import annotations

import numpy as np

from fluidmatch.model.lifetime import Lifetime
from fluidmatch.support.arrays import Array

TAIL = 1e-14
"""The share of a geometric or a Poisson life that is too small to count."""


def count_chances(chances: Array, quit: Array | None) -> Array:
    """`[type, count]`, for a `Lattice`. With `quit`, the chances are of staying too, and idling is
    counted."""
    if quit is None:
        return chances[:, :, ::-1].reshape(len(chances), -1)
    staying = (chances * (1 - quit))[:, :, ::-1].reshape(len(chances), -1)
    return np.column_stack([staying, 0 * staying[:, 0] + 1])


def quits_of(life: Lifetime, outcomes: int) -> Array:
    """The chance of quitting after each outcome."""
    return np.array(life.quit or np.zeros(outcomes))


def known_from(age: int, life: Lifetime, keep: Array, rewards: Array) -> Array:
    """For each type: the most that she earns from an age on if it is known, quits before it aside.

    That includes the chance of living so long.
    """
    if life.is_memoryless:
        stay = 1 - 1 / life.mean
        return stay**age * (rewards / (1 / life.mean + stay * (1 - keep))).max(axis=1)
    if life.is_papers:
        return (life.mean - age) * rewards.max(axis=1)
    there = life.survival(life.longest)[age:]
    if not life.quits:
        return there.sum() * rewards.max(axis=1)
    values = np.zeros((len(keep), 1))
    for chance in there[::-1]:
        values = (chance * rewards + keep * values).max(axis=1, keepdims=True)
    return values[:, 0]
