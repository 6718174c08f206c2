"""A table on counts, as the lattice engine returns it."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from fluidmatch.dynamics.policy import certainly, posterior
from fluidmatch.dynamics.table import TablePolicy
from fluidmatch.model.market import Market
from fluidmatch.optimal.lattice.mixing import CountTable
from fluidmatch.optimal.lattice.model import Lattice
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team
from fluidmatch.theory.known_types import payoff_gaps


class OptimalPolicy(TablePolicy):
    """The optimal table. At counts that it never reaches, it takes the best job at its prices."""

    def __init__(self, market: Market, lifetime: int, prices: Array, table: CountTable) -> None:
        super().__init__(market, table.counts, table.choices)
        self._is_lifelong = table.is_lifelong
        self.lifetime, self.prices = lifetime, prices

    def off_table(self, counts: Array) -> Array:
        if self._is_lifelong:  # Its lattice may be too large to ask.
            return self.probabilities[0]
        left = max(self.lifetime - int(counts.sum()), 1)
        belief = tuple(posterior(self.market, counts))
        return certainly(self.market, _best_action(self.market, tuple(self.prices), belief, left))


@lru_cache(maxsize=100_000)
def _best_action(
    market: Market, prices: tuple[float, ...], belief: tuple[float, ...], periods_left: int
) -> int:
    with Team() as team:
        lattice = Lattice(market.chances[:, :, 1], periods_left, team)
        lattice.backward(np.array(belief), payoff_gaps(market, np.array(prices)))
    return int(lattice.optimal.actions[0])
