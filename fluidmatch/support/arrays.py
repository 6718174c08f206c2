"""Array types, and small operations that several layers share."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
A = TypeVar("A", bound=np.ndarray)

TIE = 1e-9
"""Payoffs, log-likelihoods and shares of the total mass that differ by less than this tie."""

CLEAR = 2.0
"""A difference of so many standard errors is more than chance."""

SMALLEST_SIZE = 1e-200
"""The largest value of a market, 1e100, can still be divided by this."""


def frozen(array: A) -> A:
    """The same array, made read-only."""
    array.setflags(write=False)
    return array


def is_best(scores: Array) -> Array:
    """Which entries tie for the largest along the last axis."""
    return scores >= scores.max(axis=-1, keepdims=True) - TIE


def shares(weights: Array) -> Array:
    """Non-negative weights, scaled to sum to 1 along the last axis."""
    return weights / weights.sum(axis=-1, keepdims=True)


def as_typed(values: Any) -> Array:
    """An array in which a narrow float is the decimal that it shows: float32's 0.7 is 0.7.

    Merely widened it would be 0.699999988, which fails a threshold of 0.7.
    """
    array = np.asarray(values)
    narrow = array.dtype in (np.float16, np.float32)
    return array.astype(str).astype(float) if narrow else array


def power_of_two(size: float) -> float:
    """The least that is as large, or 1 for a size of 0 or less. Dividing by it rounds nothing."""
    return float(2.0 ** np.ceil(np.log2(max(size, SMALLEST_SIZE)))) if size > 0 else 1.0


def same_but_for_scale(a: Array, b: Array) -> bool:
    """Whether two lists of numbers differ only in their unit and their start, to rounding."""
    stretched = (a - a.min()) * np.ptp(b), (b - b.min()) * np.ptp(a)
    return bool(np.allclose(*stretched, rtol=1e-9, atol=0))
