"""The restricted master LP: the best mixture of known policies that meets the capacities.

It has a row per job and one per group, and gains a column at a time. A warm-started dense simplex
takes microseconds on it and is accurate to rounding. A general solver's tolerance
of 1e-10 would be an error of 0.1 in the lifetime regret at N = 1e9.
"""

from __future__ import annotations

import time
from itertools import count

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from fluidmatch.optimal.master.simplex_kernel import entering_column, ratio_test
from fluidmatch.support.arrays import Array

NOISE = 2e-15
"""The rounding in a column's entries, which are sums of many flows."""

CLEAR_PIVOT = 1e-3
"""An entry over this share of the direction's largest is surely not rounding."""


class MixtureLp:
    """Maximise Σ θ(k) value(k) subject to Σ θ(k) excess(k, j) ≤ 0, where each group's θ sum to 1.

    Capacity can also be sold at the prices `low` and bought at `high`, which confines the dual
    prices to that box. The first columns must be one for each group, and feasible together. `work`
    counts about one for each nanosecond spent.
    """

    def __init__(self, jobs: int, groups: int = 1) -> None:
        rows = jobs + groups
        self._jobs = jobs
        self._size = 2 * jobs
        self.work = 0.0
        self._columns = np.vstack([np.eye(jobs, rows), -np.eye(jobs, rows)])
        self._values = np.zeros(2 * jobs)
        self._basis = np.array([*range(jobs), *range(2 * jobs, jobs + rows)])
        self._limits = 1.0 * (np.arange(rows) >= jobs)

    def add(self, value: float, excess: Array, group: int = 0) -> None:
        """Add a group's policy with this payoff and this demand in excess of the capacities."""
        jobs = self._jobs
        if self._size == len(self._values):
            self._columns = np.concatenate([self._columns, np.zeros_like(self._columns)])
            self._values = np.concatenate([self._values, self._values])
        self._columns[self._size, :jobs], self._values[self._size] = excess, value
        self._columns[self._size, jobs + group] = 1.0
        self._size += 1
        offered = slice(2 * jobs, self._size)
        self.payoffs = self._values[offered]
        self.excesses = self._columns[offered, :jobs]
        self.group_rows = self._columns[offered, jobs:].T

    def solve(
        self, low: Array | float = 0.0, high: Array | float = np.inf, deadline: float = np.inf
    ) -> tuple[Array, Array]:
        """The weights θ and the dual prices. No proof relies on their being optimal."""
        jobs = self._jobs
        basis = self._basis
        columns = self._columns[: self._size]
        values = self._values[: self._size]
        values[:jobs], values[jobs : 2 * jobs] = low, -high
        lu, swaps, _ = dgetrf(columns.take(basis, axis=0).T)
        stalls = 0
        for pivots in count():
            self.work += 15_000 + (len(basis) - 1) ** 3 / 30 + columns.size / 5
            weights = dgetrs(lu, swaps, self._limits)[0]
            duals = dgetrs(lu, swaps, values.take(basis), 1)[0]
            # Bland's rule takes over when degenerate pivots stall.
            entering = entering_column(columns, values, duals, basis, stalls > len(basis) + 4)
            if entering < 0 or pivots >= 50 * len(basis) or time.monotonic() > deadline:
                break
            leaving = _leaving_row(lu, swaps, weights, columns[entering])
            if leaving < 0:
                break
            stalls = stalls + 1 if weights[leaving] <= 1e-16 else 0
            previous = basis[leaving]
            basis[leaving] = entering
            lu, swaps, singular = dgetrf(columns.take(basis, axis=0).T)
            if singular:
                basis[leaving] = previous
                break
        mixture = np.zeros(len(values))
        mixture[basis] = np.maximum(weights, 0.0)
        return mixture[2 * jobs :], np.minimum(np.maximum(duals[:jobs], low), high)


def _leaving_row(lu: Array, swaps: Array, weights: Array, column: Array) -> int:
    """The row that a column replaces, or -1 if there is none.

    Where capacities balance the workers exactly, some entries are 0 but for rounding. A pivot on
    one would make the basis singular, so an entry must stand clear of what its row can amplify.
    """
    direction = dgetrs(lu, swaps, column)[0]
    while True:
        leaving, size = ratio_test(weights, direction)
        if leaving < 0 or direction[leaving] > CLEAR_PIVOT * size:
            return int(leaving)
        inverse_row = dgetrs(lu, swaps, np.eye(1, len(weights), leaving)[0], 1)[0]
        if direction[leaving] > NOISE * np.abs(inverse_row).sum() * max(size, 1.0):
            return int(leaving)
        direction[leaving] = 0.0
