"""The policies that the lattice engine returns."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from fluidmatch.dynamics.count_states import COUNT
from fluidmatch.dynamics.policy import certainly, posterior
from fluidmatch.dynamics.table import TablePolicy
from fluidmatch.market import Market
from fluidmatch.optimal.lattice.model import Lattice
from fluidmatch.support.arrays import Array, shares
from fluidmatch.support.compiled import Team
from fluidmatch.theory.known_types import payoff_gaps


class OptimalPolicy(TablePolicy):
    """The optimal table. At counts that it never reaches, it takes the best job at its prices."""

    def __init__(
        self, market: Market, lifetime: int, prices: Array, counts: Array, probabilities: Array
    ) -> None:
        super().__init__(market, counts, probabilities)
        self.lifetime, self.prices = lifetime, prices

    def off_table(self, counts: Array) -> Array:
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


class _LifelongTable(TablePolicy):
    def off_table(self, counts: Array) -> Array:
        return self.probabilities[0]


def lifelong_table(market: Market, lifetime: int, given: Array) -> TablePolicy:
    """Each worker draws an action with the chances `given`, and keeps it for life."""
    jobs = len(market.jobs)
    done, wins = (axis[1:] for axis in np.tril_indices(lifetime))
    counts = [np.zeros((1, 2 * jobs), COUNT)]
    choices = [shares(given)[None]]
    for job in np.flatnonzero(given[:-1]):
        counts.append(np.zeros((len(done), 2 * jobs), COUNT))
        counts[-1][:, 2 * job] = wins
        counts[-1][:, 2 * job + 1] = done - wins
        choices.append(np.tile(np.eye(jobs + 1)[job], (len(done), 1)))
    return _LifelongTable(market, np.concatenate(counts), np.concatenate(choices))
