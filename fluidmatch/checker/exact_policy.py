"""The policy of a proof in fractions."""

from __future__ import annotations

from collections import defaultdict
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from fluidmatch.checker.lattice import Lattice
from fluidmatch.checker.rational import ExactMarket, Mixture, whole
from fluidmatch.dynamics.group_policy import GroupPolicy
from fluidmatch.dynamics.policy import History, Policy, count_outcomes, read_history
from fluidmatch.model.groups import group_names, own_market
from fluidmatch.model.market import Market
from fluidmatch.support.arrays import Array


class ExactPolicy:
    """A mixture as one WHO policy, whose probabilities are fractions.

    At each state, each action gets its share of the histories that the mixture brings there.
    """

    def __init__(self, market: Market, lattice: Lattice, mixture: Mixture) -> None:
        self.market = market
        self.lifetime = lattice.lifetime
        self._lattice, self._mixture = lattice, mixture

    @cached_property
    def _flows(self) -> dict[tuple[int, ...], Array]:
        actions = len(self.market.actions)
        flows: dict[tuple[int, ...], Array] = defaultdict(lambda: np.zeros(actions, dtype=object))
        weights, denominator = whole(np.array([weight for weight, _ in self._mixture], object))
        width = self._lattice.chances.shape[1]
        counts_idling = width > self.market.chances[0].size
        for idled in range(self.lifetime if counts_idling else 1):
            flows[(*[0] * (width - 1), idled)][-1] = denominator - weights.sum()
        for weight, (_, column) in zip(weights, self._mixture, strict=True):
            ages = zip(column.decisions, self._lattice.paths(column.decisions), strict=False)
            for age, (decisions, paths) in enumerate(ages):
                counts = self._lattice.counts(age).tolist()
                for row in np.flatnonzero(paths):
                    flows[tuple(counts[row])][decisions[row]] += weight * paths[row]
        return dict(flows)

    def __call__(self, history: History) -> list[Any]:
        steps = read_history(self.market, history)
        counts = tuple(count_outcomes(self.market, steps).tolist())
        if self._lattice.chances.shape[1] > len(counts):
            counts = (*counts, len(steps) - sum(counts))
        # Where idling is not counted, whoever idles stays idle.
        if sum(counts) < len(steps) or counts not in self._flows or not self._flows[counts].any():
            return [Fraction(0)] * len(self.market.jobs) + [Fraction(1)]
        return [Fraction(flow, self._flows[counts].sum()) for flow in self._flows[counts]]

    def __repr__(self) -> str:
        return f"<ExactPolicy, a mixture of {len(self._mixture)} deterministic policies>"


def exact_policy(market: Market, problem: ExactMarket, mixtures: list[Mixture]) -> Policy:
    """The policy with a mixture for each group that works."""
    parts = {
        own.group.name: ExactPolicy(own_market(market, own.group), own.lattice, mixture)
        for own, mixture in zip(problem.parts, mixtures, strict=True)
    }
    if not market.groups:
        return parts[None]
    return GroupPolicy(market, [parts.get(name) for name in group_names(market)])
