"""The master LP: the best mixture of known policies that meets the capacities.

It has a row per job and one more, and gains a column at a time. A warm-started dense simplex
takes a tenth of a millisecond on it and is accurate to rounding. A general solver's tolerance
of 1e-10 would be an error of 0.1 in the lifetime regret at N = 1e9.
"""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from fluidmatch.support.arrays import Array

NOISE = 2e-15
"""The rounding in a column's entries, which are sums of many flows."""


class Master:
    """Maximise Σ θ(k) value(k) subject to Σ θ(k) excess(k, j) ≤ 0 and Σ θ(k) = 1.

    Capacity can also be sold at the prices `low` and bought at `high`, which confines the dual
    prices to that box. The first column must be feasible alone. `work` counts about one for each
    nanosecond spent.
    """

    def __init__(self, jobs: int) -> None:
        self._jobs, self._size, self.work = jobs, 2 * jobs, 0.0
        self._columns = np.vstack([np.eye(jobs, jobs + 1), -np.eye(jobs, jobs + 1)])
        self._values = np.zeros(2 * jobs)
        self._basis = np.array([*range(jobs), 2 * jobs])
        self._target = np.eye(jobs + 1)[-1]

    def add(self, value: float, excess: Array) -> None:
        """Offer a policy with this payoff and this demand in excess of the capacities."""
        if self._size == len(self._values):
            self._columns = np.concatenate([self._columns, np.ones_like(self._columns)])
            self._values = np.concatenate([self._values, self._values])
        self._columns[self._size, :-1], self._values[self._size] = excess, value
        self._size += 1

    def solve(
        self, low: Array | float = 0.0, high: Array | float = np.inf, deadline: float = np.inf
    ) -> tuple[Array, Array]:
        """The weights θ and the dual prices. No proof relies on their being optimal."""
        jobs, basis = self._jobs, self._basis
        columns, values = self._columns[: self._size], self._values[: self._size]
        values[:jobs], values[jobs : 2 * jobs] = low, -high
        factors = dgetrf(columns[basis].T)[:2]
        stalls = 0
        for _ in range(50 * (jobs + 1)):
            self.work += 40_000 + jobs**3 / 30 + columns.size / 5
            weights = dgetrs(*factors, self._target)[0]
            duals = dgetrs(*factors, values[basis], trans=1)[0]
            gain = values - columns @ duals
            gain[basis] = 0.0
            worthwhile = gain > 1e-15 * (1 + np.abs(duals).sum())
            # Bland's rule takes over when degenerate pivots stall.
            entering = worthwhile.argmax() if stalls > jobs + 5 else gain.argmax()
            if not worthwhile[entering] or time.monotonic() > deadline:
                break
            direction = dgetrs(*factors, columns[entering])[0]
            leaving = _leaving_row(factors, weights, direction)
            if leaving is None:
                break
            stalls = stalls + 1 if weights[leaving] <= 1e-16 else 0
            previous, basis[leaving] = basis[leaving], entering
            *refactored, singular = dgetrf(columns[basis].T)
            if singular:
                basis[leaving] = previous
                break
            factors = refactored
        mixture = np.zeros(len(values))
        mixture[basis] = np.maximum(dgetrs(*factors, self._target)[0], 0.0)
        return mixture[2 * jobs :], np.clip(duals[:jobs], low, high)


def _leaving_row(factors: Sequence[Array], weights: Array, direction: Array) -> int | None:
    """Among the rows that reach zero first, to rounding, the one with the largest entry.

    Where capacities balance the workers exactly, some entries are 0 but for rounding. A pivot on
    one would make the basis singular, so an entry must stand clear of what its row can amplify.
    """
    size = np.abs(direction).max()
    falling = np.flatnonzero(direction > 1e-14 * size)
    while falling.size:
        room, rate = np.maximum(weights[falling], 0.0), direction[falling]
        first = room / rate <= ((room + 1e-16) / rate).min()
        row = int(falling[(rate * first).argmax()])
        if direction[row] > 1e-3 * size:
            return row
        amplification = np.abs(dgetrs(*factors, np.eye(1, len(weights), row)[0], trans=1)[0]).sum()
        if direction[row] > NOISE * amplification * max(size, 1.0):
            return row
        falling = falling[falling != row]
    return None
