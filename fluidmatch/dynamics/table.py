"""A count policy given as a table, with a row for each count of outcomes that it reaches."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

import numpy as np

from fluidmatch.dynamics.count_states import COUNT, StateIndex
from fluidmatch.dynamics.policy import (
    CountPolicy,
    Policy,
    count_outcomes,
    read_history,
)
from fluidmatch.dynamics.tree import steady_state
from fluidmatch.model.market import Market
from fluidmatch.support.arrays import Array, frozen, shares
from fluidmatch.support.counts import as_rows
from fluidmatch.support.errors import InputError
from fluidmatch.support.formats import exactly, require


class TablePolicy(CountPolicy):
    """`probabilities[n]` is π at `counts[n]`. A worker who is sent to idle stays idle."""

    idles_for_good = True

    def __init__(self, market: Market, counts: Array, probabilities: Array) -> None:
        super().__init__(market)
        self.counts, self.probabilities = frozen(counts), frozen(probabilities)

    @cached_property
    def _index(self) -> StateIndex:
        return StateIndex(self.counts)

    def rows_of(self, counts: Array) -> Array:
        """The row of each of some counts, or -1."""
        return self._index.find(counts)

    def decide(self, counts: Array) -> Array:
        rows = self.rows_of(counts)
        choice = self.probabilities[rows]
        for n in np.flatnonzero(rows < 0):
            choice[n] = self.off_table(counts[n])
        return choice

    def off_table(self, counts: Array) -> Array:
        """π at counts that have no row."""
        state = ", ".join(
            f"{job} {counts[2 * j]} won and {counts[2 * j + 1]} lost"
            for j, job in enumerate(self.market.jobs)
        )
        raise InputError(
            f"The policy has no row for {state}. Its rows go up to N = "
            f"{self.counts.sum(axis=1).max() + 1}. Use the market and lifetime that it was made "
            "for, or add the row."
        )

    @staticmethod
    def checked(market: Market, counts: Array, choices: Array) -> TablePolicy:
        """The policy with an archive's arrays. Call this inside `formats.opening`."""
        require(len(market.values) == 2, "market")
        counts = exactly(counts, COUNT, "counts")
        choices = exactly(choices, float, "probabilities")
        require(counts.shape[1:] == (2 * len(market.jobs),) and counts.min() >= 0, "counts")
        require((StateIndex(counts).find(counts) == np.arange(len(counts))).all(), "counts")
        require(choices.shape == (len(counts), len(market.actions)), "probabilities")
        require(choices.min() >= 0 and np.allclose(choices.sum(axis=1), 1), "probabilities")
        return TablePolicy(market, counts, choices)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} over {len(self.counts):,} count states>"


def tabulate(market: Market, policy: Policy, lifetime: int) -> TablePolicy:
    """A table policy with the same routing as any policy on the tree.

    Histories with equal counts have equal likelihoods, so they can share one mixed choice, and
    a worker's idle periods can all be moved to the end of her life.
    """
    # Unit masses keep the histories that only a type of mass 0 reaches.
    everyone = market.replaced(mass=np.ones(len(market.mass)))
    state = steady_state(everyone, policy, lifetime)
    flows: dict[tuple[int, ...], Array] = defaultdict(lambda: np.zeros(len(market.actions)))
    for history, mass, choice in zip(
        state.histories, state.masses.sum(axis=1), state.choices, strict=True
    ):
        counts = count_outcomes(market, read_history(market, history))
        flows[tuple(counts)][:-1] += mass * choice[:-1]
        if len(history) < lifetime - 1:
            continue
        # Whoever is at these counts in her last period has done all her jobs, or all but one.
        flows[tuple(counts)][-1] += mass * choice[-1]
        if counts.sum() < lifetime - 1:
            by_type = state.mass(history)
            for move, chance in enumerate(by_type @ as_rows(market.chances)):
                last = tuple(counts + (np.arange(len(counts)) == move))
                if chance * choice[move // 2] > 0:
                    flows[last][-1] += chance * choice[move // 2]
    weights = np.array(list(flows.values()))
    weights[~weights.any(axis=1), -1] = 1.0
    return TablePolicy(market, np.array(list(flows), dtype=COUNT), shares(weights))
