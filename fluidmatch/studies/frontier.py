"""What fairness costs: the most that all can earn, for each payoff of the worst-off type."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fluidmatch.model.market import Market
from fluidmatch.optimal.maximize import known_types_optimum, maximize
from fluidmatch.optimal.objectives import OfRouting, total, worst_off
from fluidmatch.support.arrays import Array

SLACK = 0.01
"""A chord may be this far under the frontier, as a share of the frontier's extent."""

SAME = 1e-5
"""Points this close, per unit of mass, count as one."""

ON_CHORD = 1e-6
"""A point no further above its chord lies on an edge, where the solver's noise has placed it."""

END_WEIGHTS = 1e-5, 0.999
"""Each end gives the other aim a little weight, which breaks its ties."""

EFFORT = 0.05
"""Where the engine gives a bracket, each of a frontier's dozen points gets this."""


class Corner(NamedTuple):
    """What one policy earns. It is within `gap` of the best for some mean of the payoff rate per
    unit of mass and the worst-off type's payoff."""

    payoff_rate: float
    worst_off: float
    gap: float


def frontier(market: Market, lifetime: int | None) -> list[Corner]:
    """From the policy that earns most to the fairest. With no lifetime, the types are known.

    A mixture attains every point between two corners.
    """
    payoff = total(market)
    worst = worst_off(market)
    mass = market.total_mass

    def best_for(weight: float) -> Corner:
        routing, gap = _best(
            market, lifetime, lambda x: (1 - weight) / mass * payoff(x) + weight * worst(x)
        )
        return Corner(market.value(routing), float(worst(routing).value), gap)

    def trade(start: Corner, end: Corner) -> tuple[float, float]:
        """The payoff lost per unit of mass, and what the worst-off type gains."""
        return (start.payoff_rate - end.payoff_rate) / mass, end.worst_off - start.worst_off

    richest, fairest = map(best_for, END_WEIGHTS)
    width, height = trade(richest, fairest)

    def between(start: Corner, end: Corner) -> list[Corner]:
        lost, gained = trade(start, end)
        if min(lost, gained) <= SAME:
            return []
        weight = lost / (lost + gained)
        corner = best_for(weight)
        paid, bought = trade(start, corner)
        above = weight * bought - (1 - weight) * paid
        if above <= max(SLACK * np.hypot((1 - weight) * width, weight * height), corner.gap):
            return [corner] if 0 < bought < gained and above > ON_CHORD else []
        return [*between(start, corner), corner, *between(corner, end)]

    return [richest, *between(richest, fairest), fairest]


def _best(market: Market, lifetime: int | None, objective: OfRouting) -> tuple[Array, float]:
    if lifetime is None:
        return known_types_optimum(market, objective), 0.0
    best = maximize(market, lifetime, objective, effort=EFFORT)
    return best.routing, best.upper_bound - best.value
