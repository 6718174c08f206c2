"""The best policy that ignores outcomes. No answer is worse."""

from __future__ import annotations

import numpy as np

from fluidmatch.dynamics.count_states import COUNT
from fluidmatch.dynamics.table import TablePolicy
from fluidmatch.market import Market, supply
from fluidmatch.support.arrays import Array, shares


def blind_shares(market: Market) -> Array:
    """The share of workers at each action. The jobs that suit a random worker best fill first."""
    means, left = market.prior @ market.payoff, 1.0
    given, room = np.zeros(len(market.actions)), supply(market)
    for job in np.argsort(-means, kind="stable"):
        given[job] = min(room[job], left)
        left -= given[job]
    given[-1] = left
    return given


def blind_routing(market: Market) -> Array:
    """That policy's routing, which is the same for every type."""
    return np.tile(blind_shares(market), (len(market.workers), 1))


class _BlindTable(TablePolicy):
    def off_table(self, counts: Array) -> Array:
        return self.probabilities[0]


def blind_table(market: Market, lifetime: int) -> TablePolicy:
    """That policy as a table: each worker draws an action, and keeps it for life."""
    given, jobs = blind_shares(market), len(market.jobs)
    done, wins = (axis[1:] for axis in np.tril_indices(lifetime))
    counts, choices = [np.zeros((1, 2 * jobs), COUNT)], [shares(given)[None]]
    for job in np.flatnonzero(given[:-1]):
        counts.append(np.zeros((len(done), 2 * jobs), COUNT))
        counts[-1][:, 2 * job], counts[-1][:, 2 * job + 1] = wins, done - wins
        choices.append(np.tile(np.eye(jobs + 1)[job], (len(done), 1)))
    return _BlindTable(market, np.concatenate(counts), np.concatenate(choices))
