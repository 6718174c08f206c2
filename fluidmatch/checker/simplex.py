"""The master LP of column generation, by the revised simplex method in fractions.

No proof rests on this file. It only suggests weights and prices, and both are then checked.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from fluidmatch.support.arrays import Array


class Master:
    """Maximise Σ θ(k) payoff(k) subject to Σ θ(k) demand(k) ≤ supply and θ ≥ 0, where each group's
    θ sum to 1.

    It starts with a slack for each job, and then with each group's policy that idles.
    """

    def __init__(self, supply: Array, groups: int) -> None:
        self._jobs = len(supply)
        identity = np.eye(self._jobs + groups, dtype=int).astype(object) * Fraction(1)
        self._columns = list(identity)
        self._payoffs = [Fraction(0)] * len(identity)
        self._basis = list(range(len(identity)))
        self._inverse = identity.copy()
        self._limits = np.array([*supply, *[Fraction(1)] * groups])

    def add(self, payoff: Fraction, demand: Array, group: int) -> None:
        """Take another policy for a group, and solve again."""
        self._columns.append(np.array([*demand, *self._columns[self._jobs + group][self._jobs :]]))
        self._payoffs.append(payoff)
        while (entering := self._entering()) is not None:
            self._pivot(entering)

    def duals(self) -> Array:
        """Each job's price, and then what each group's mixed policies earn net of those prices."""
        return np.array([self._payoffs[k] for k in self._basis]) @ self._inverse

    def weights(self) -> dict[int, Fraction]:
        """θ where it is positive, by the order in which the policies came. The rest idles."""
        first = len(self._limits)
        levels = zip(self._basis, self._inverse @ self._limits, strict=True)
        return {k - first: level for k, level in levels if k >= first and level > 0}

    def _entering(self) -> int | None:
        """The first column that gains. With the rule for leaving, that is Bland's rule."""
        duals = self.duals()
        unused = (k for k in range(len(self._columns)) if k not in self._basis)
        return next((k for k in unused if self._payoffs[k] > duals @ self._columns[k]), None)

    def _pivot(self, entering: int) -> None:
        direction, levels = self._inverse @ self._columns[entering], self._inverse @ self._limits
        rows = np.flatnonzero(direction > 0)
        leaving = min(rows, key=lambda row: (levels[row] / direction[row], self._basis[row]))
        pivot_row = self._inverse[leaving] / direction[leaving]
        self._inverse -= np.outer(direction, pivot_row)
        self._inverse[leaving], self._basis[leaving] = pivot_row, entering
