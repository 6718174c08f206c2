"""The search for the prices p^N, which squeezes W^N from both sides.

At any prices, the best policy of (14) gives an upper bound on W^N. Any mixture of the policies
found so far that meets the capacities gives a lower bound. All values are per unit of mass.
"""

from __future__ import annotations

from typing import Generic, TypeVar

import numpy as np

from fluidmatch.market import Market, supply
from fluidmatch.optimal.search.master import Master
from fluidmatch.support.arrays import Array

Recipe = TypeVar("Recipe")


class PriceSearch(Generic[Recipe]):
    """Column generation in a trust region.

    An engine calls `propose`, finds a good policy at those prices, and hands it to `offer`,
    with a recipe from which it can rebuild the policy. It hands proven bounds to `prove`.
    """

    def __init__(self, market: Market, prices: Array, radius: float) -> None:
        self.lower, self.upper = 0.0, np.inf
        self.prices = prices
        """The prices at which `upper` was proven."""
        self.centre, self.level = prices, np.inf
        """The best prices so far, and the value in (20) of the policy offered there."""
        self._supply, self._radius = supply(market), radius
        self._free, self._boxed = Master(len(prices)), Master(len(prices))
        self._values, self._excesses = np.empty(0), np.empty((0, len(prices)))
        self._recipes: list[Recipe | None] = []
        self._weights = np.ones(1)
        self._step, self._at_edge = np.zeros(len(prices)), False
        self._add(0.0, np.zeros(len(prices)), None)

    @property
    def passes(self) -> int:
        """How many policies have been offered."""
        return len(self._values) - 1

    @property
    def gap(self) -> float:
        """How far the mixture is from the best that the present engine can give."""
        return self.level - self.lower

    def restart(self, radius: float | None = None) -> None:
        """Forget the level, because the engine is about to find better policies."""
        self.level = np.inf
        self._radius = radius or self._radius

    def propose(self) -> Array:
        """The next prices to try: halfway from the best so far to the master's."""
        return self.centre if self.level == np.inf else self.centre + self._step

    def prove(self, prices: Array, adjusted_value: float) -> None:
        """Record that no policy's price-adjusted payoff (14) exceeds `adjusted_value`."""
        bound = adjusted_value + float(prices @ self._supply)
        if bound < self.upper:
            self.upper, self.prices = bound, prices

    def offer(self, prices: Array, value: float, demand: Array, recipe: Recipe) -> None:
        """Add the policy that the engine found at these prices, and mix again."""
        self._add(value, demand, recipe)
        level = float((self._values - self._excesses @ prices).max())
        improved = level < self.level
        if improved:
            self._radius *= 1.6 if self._at_edge and self.level < np.inf else 1.0
            self.centre, self.level = prices, level
        else:
            self._radius *= 0.85 if self._at_edge else 1.0
            self.level = max(self.level, value - self._excesses[-1] @ self.centre)

        reach = 2 * self._radius
        weights, duals = self._boxed.solve(np.maximum(self.centre - reach, 0), self.centre + reach)
        self._step = (duals - self.centre) / 2
        self._at_edge = bool(np.abs(self._step).max() > 0.999 * self._radius)
        fading = improved & (duals == 0) & (self.centre < 0.05 * self._radius)
        self._step[fading] = -self.centre[fading]  # Halving alone would never reach a price of 0.
        self._accept(self._free.solve()[0] if self._at_edge else weights)

    def _accept(self, weights: Array) -> None:
        weights /= max(weights.sum(), 1e-300)
        excess = weights @ self._excesses
        over = excess > 1e-15
        if over.any():  # Rounding went too far, so send a sliver of the workers to idle.
            weights *= (self._supply[over] / (self._supply + excess)[over]).min()
            weights[0] += 1 - weights.sum()
        value = float(weights @ self._values)
        if value > self.lower:
            self.lower, self._weights = value, weights

    def mixture(self) -> list[tuple[float, Recipe | None]]:
        """The weight and recipe of each policy in the best mixture. None is the idle policy."""
        return [(float(w), r) for w, r in zip(self._weights, self._recipes, strict=False) if w > 0]

    def _add(self, value: float, demand: Array, recipe: Recipe | None) -> None:
        self._values = np.append(self._values, value)
        self._excesses = np.concatenate([self._excesses, [demand - self._supply]])
        self._recipes.append(recipe)
        for master in (self._free, self._boxed):
            master.add(value, self._excesses[-1])
