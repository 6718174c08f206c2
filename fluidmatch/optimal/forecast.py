"""Where to start a solve, from those of markets that differ a little from its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fluidmatch.model.market import Market
from fluidmatch.optimal.results import Solution
from fluidmatch.support.arrays import Array

LONGEST_STEP = 2.0
"""A trend in the prices is followed for at most so many times the step that showed it."""


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Solution):
    """A neighbour's solution, with the market and the expected `prices` of the next one. It proves
    nothing. `miss` is how far the last such forecast was from the prices then found."""

    miss: float = np.inf


def forecast(path: Sequence[tuple[float, Solution]], value: float, market: Market) -> Forecast:
    """The secant predictor of numerical continuation, from some values with their solutions."""
    last_value, last = path[-1]
    fields: dict[str, Any] = vars(last) | {"market": market, "prices": _extrapolated(path, value)}
    if len(path) > 2:
        fields["miss"] = float(np.abs(_extrapolated(path[:-1], last_value) - last.prices).max())
    return Forecast(**fields)


def _extrapolated(path: Sequence[tuple[float, Solution]], value: float) -> Array:
    (before, older), (after, newer) = path[max(len(path) - 2, 0)], path[-1]
    steps = np.clip((value - after) / (after - before or np.inf), -1, LONGEST_STEP)
    return np.maximum(newer.prices + steps * (newer.prices - older.prices), 0.0)
