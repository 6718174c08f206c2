"""What the header of every saved controller begins with."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fluidmatch.market import Market, check_lifetime
from fluidmatch.support.arrays import Array
from fluidmatch.support.formats import require


def to_header(market: Market, lifetime: int, prices: Array) -> dict[str, Any]:
    """What a policy was made for."""
    return {"market": market.to_dict(), "lifetime": lifetime, "prices": prices.tolist()}


def from_header(header: Mapping[str, Any]) -> tuple[Market, int, Array]:
    """The same again, checked. Call this inside `formats.opening`."""
    market, prices = Market.from_dict(header["market"]), np.array(header["prices"], float)
    require(prices.shape == (len(market.jobs),) and np.isfinite(prices).all(), "prices")
    return market, check_lifetime(header["lifetime"]), prices
