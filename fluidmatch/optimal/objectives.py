"""The common objectives and constraints, as `maximize` takes them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from fluidmatch.model.market import Market

OfRouting = Callable[[Any], Any]


def earned(market: Market, x: Any) -> Any:
    """What one worker of each type earns in a period."""
    return cp.sum(cp.multiply(market.earnings, x[:, :-1]), axis=1)


def total(market: Market) -> OfRouting:
    """What all the workers earn: the objective (7)."""
    return lambda x: market.mass @ earned(market, x)


def worst_off(market: Market) -> OfRouting:
    """The least that a type earns. A type that never arrives does not count."""
    return lambda x: cp.min(earned(market, x)[np.flatnonzero(market.mass)])


def floors(market: Market, least: Mapping[str, float]) -> OfRouting:
    """A least payoff per period for some types, by their names."""
    return lambda x: {
        f"the floor of {name!r}": earned(market, x)[market.workers.index(name)] >= payoff
        for name, payoff in least.items()
    }
