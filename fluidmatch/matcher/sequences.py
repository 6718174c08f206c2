"""Intervals that may be looked at daily: asymptotic confidence sequences (Waudby-Smith and others,
2024). Each is a standard error times a width that holds at all times at once."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fluidmatch.support.arrays import Array

LEVEL, TIGHTEST = 0.05, 2000
"""The chance that an interval ever misses, and about the matches at which it is at its best."""

FEWEST = 30
"""With fewer workers the normal approximation is poor, so no interval is given."""

Interval = tuple[float, float]


class Mean(NamedTuple):
    """A sample's mean, and how far the true one may be from it."""

    value: float
    margin: float

    @classmethod
    def of(cls, totals: Array, largest: float, times: float) -> Mean:
        """`times` standard errors. Where successes are rare a sample may have no spread at all, so
        it is credited with two more of the `largest` pay, as Agresti and Coull do for a share."""
        squares = np.square(totals - totals.mean()).sum() + 2 * largest**2
        return cls(
            float(totals.mean()), times * math.sqrt(squares / len(totals) / (len(totals) - 1))
        )


def width(matches: float, level: float = LEVEL) -> float:
    """In standard errors: that of Robbins's normal mixture boundary. Time is counted in matches,
    since the same workers' totals move from day to day."""
    size = max(matches, 1) * (-2 * math.log(level) + math.log(1 - 2 * math.log(level))) / TIGHTEST
    return math.sqrt((1 + 1 / size) * math.log((size + 1) / level**2))


def difference_between(new: Mean, old: Mean) -> Interval:
    """The interval for the difference of two independent means."""
    margin = math.hypot(new.margin, old.margin)
    return new.value - old.value - margin, new.value - old.value + margin


def gain_between(new: Mean, old: Mean) -> Interval | None:
    """Fieller's interval for their ratio, less 1. None unless the second is clearly above 0."""
    if old.value <= old.margin:
        return None
    room = old.value**2 - old.margin**2
    root = math.sqrt((new.value * old.margin) ** 2 + room * new.margin**2)
    return (new.value * old.value - root) / room - 1, (new.value * old.value + root) / room - 1
