"""Array types, and small operations that several layers share."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
A = TypeVar("A", bound=np.ndarray)

TIE = 1e-9
"""Payoffs, log-likelihoods and shares of the total mass that differ by less than this tie."""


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
