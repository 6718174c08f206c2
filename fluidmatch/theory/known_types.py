"""The benchmark with known worker types: problem (11)-(13) and its dual."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from fluidmatch.model.lifetime import Life, Lifetime, has_quits
from fluidmatch.model.market import (
    Market,
    by_job,
    check_life,
    check_market,
    keep_chances,
    open_payoff,
    routing_table,
    supply,
)
from fluidmatch.support.arrays import TIE, Array, frozen, power_of_two, shares
from fluidmatch.support.errors import InputError, real_number
from fluidmatch.support.text import Summary, number
from fluidmatch.theory.blind import value_ignoring_outcomes
from fluidmatch.theory.linear import transport

VALUES_IN_A_UNIT, GAINS_IN_A_UNIT = 4, 128
"""The unit is at most so many times V*, and so many times what knowing the types gains. These
leave it at 1 in ordinary markets, for which the engines' constants were chosen."""

LEAST_UNIT = 2.0**-10
"""But it is at least this share of V*. A billionth of that is near where floats give out."""

LARGEST_COST = 1e6
"""HiGHS loses the digits of a cost of 1 beside one much larger than this."""


@dataclass(frozen=True, eq=False, repr=False)
class KnownTypes(Summary):
    """The optimum of (11)-(13): `value` is V*, `routing` is x* and `prices` is p*.

    `unit` is the size of what is at stake, in payoff per worker and period. Every tolerance on a
    payoff is a share of it. It is 1 for most markets of wins and losses.
    """

    market: Market = field(repr=False)
    value: float
    routing: Array
    prices: Array
    unit: float = 1.0

    @property
    def priced(self) -> Array:
        """Which jobs have a price above 0."""
        return self.prices > TIE * self.unit

    @property
    def full(self) -> Array:
        """Which jobs x* uses to capacity."""
        return supply(self.market) - self.market.prior @ self.routing[:, :-1] <= TIE

    def __str__(self) -> str:
        return (
            f"With known types, V* = {number(self.value, 10)} (exact). Routing x* and prices p*:\n"
            + routing_table(self.market, self.routing, self.prices)
        )


def solve_known_types(market: Market, lifetime: Life | None = None) -> KnownTypes:
    """The best payoff rate for a platform that sees each worker's type: (11)-(13).

    Parameters
    ----------
    market
        The market.
    lifetime
        It matters only if workers quit. A routing's rows then sum to less than 1.

    Returns
    -------
    KnownTypes
        V* as `value`, x* as `routing`, and the shadow prices p* as `prices`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> known = fm.solve_known_types(fm.load_market("expert-novice"))
    >>> round(known.value, 9), known.prices.round(9).tolist()
    (0.86, [0.1, 0.0])
    """
    check_market(market)
    life = None if lifetime is None else check_life(market, lifetime)
    return _solve(market, life if has_quits(life) else None)


@lru_cache(maxsize=64)
def _solve(market: Market, life: Lifetime | None) -> KnownTypes:
    earnings = market.adjusted_payoff()[:, :-1]
    usable = earnings[market.mass > 0][:, market.capacity > 0]
    top = power_of_two(usable.max(initial=0.0) or earnings.max())
    # Nobody takes a job that pays less than idling, so how much less does not matter.
    payoff = np.maximum(market.adjusted_payoff(), -top) / top
    routing, prices = _transported(payoff, market.prior, supply(market))
    if life is not None:
        from fluidmatch.theory.known_lives import best_with_quits

        keep = keep_chances(market.chances, life)
        routing, prices = best_with_quits(life, keep, payoff, market.prior, supply(market), prices)
    prices = np.where(supply(market) > 1, 0.0, prices)  # What is there is rounding.
    value = market.value(routing)
    gain = value - value_ignoring_outcomes(market, life or 1)
    stake = max(min(VALUES_IN_A_UNIT * value, GAINS_IN_A_UNIT * gain), LEAST_UNIT * value)
    unit = min(power_of_two(stake / market.total_mass), top) if value > 0 else top
    return KnownTypes(market, value, frozen(routing), frozen(top * prices + 0.0), unit)


def _transported(payoff: Array, prior: Array, room: Array) -> tuple[Array, Array]:
    """x* and p* without quits. `payoff` has idle last."""
    # A flow is ρ(i) x(i, j) / Σρ. Every coefficient is then 1, whatever the masses.
    usable = (prior > 0)[:, None] & (room > 0)
    flow, prices = transport(np.where(usable, payoff[:, :-1], -1.0), prior, room)
    flows = np.column_stack([flow, prior - flow.sum(axis=1)])
    flows[flows <= 1e-14 * np.minimum.outer(prior, np.append(room, 1.0))] = 0.0
    # A closed job's price is what keeps every type that arrives from wanting it.
    utility = np.where(usable, payoff[:, :-1] - prices, 0.0).max(axis=1, initial=0.0)
    wanting = (payoff[:, :-1] - utility[:, None])[prior > 0].max(axis=0, initial=0.0)
    prices = np.where(room > 0, prices, wanting)
    absent = ~flows.any(axis=1)
    flows[absent, (payoff - np.append(prices, 0.0)).argmax(axis=1)[absent]] = 1.0
    return shares(flows), prices


def price_ranges(known: KnownTypes) -> Array:
    """The least and greatest optimal price of each job, one row a job (Proposition D.2).

    A job of capacity 0 has no greatest price, and gets infinity.
    """
    most = price_differences(known)
    low, high = np.minimum(-most[-1, :-1], known.prices), np.maximum(most[:-1, -1], known.prices)
    return np.column_stack([low, high]) + 0.0


def price_differences(known: KnownTypes) -> Array:
    """`[j, k]`: the most by which an optimal price of j passes that of k. Idling is last, at 0.

    Whoever x* sends to j must like it as much as k. That limits only differences of prices, so
    each entry is a shortest path.
    """
    market = known.market
    present = market.mass > 0
    payoff = market.adjusted_payoff()[present]
    most = np.full((len(market.actions),) * 2, np.inf)
    for own, sent in zip(payoff, known.routing[present] > TIE, strict=True):
        most[sent] = np.minimum(most[sent], own[sent, None] - own)
    np.fill_diagonal(most, 0.0)
    most[-1] = np.minimum(most[-1], 0.0)
    most[:-1, -1][~known.full] = 0.0
    for through in range(len(most)):  # Floyd and Warshall's shortest paths
        most = np.minimum(most, most[:, through, None] + most[through])
    return most


def payoff_in_units(market: Market, lifetime: Life | None = None) -> Array:
    """A in units of what is at stake, cut to the sizes that an LP solver takes."""
    unit = solve_known_types(market, lifetime).unit
    return np.clip(market.adjusted_payoff()[:, :-1] / unit, -LARGEST_COST, LARGEST_COST)


def payoff_spread(market: Market) -> float:
    """How many times the worst payoff outweighs the best, or 1. Rare events count so much more."""
    earnings = market.earnings[market.allowed]
    best = earnings.max(initial=0.0)
    return max(-earnings.min() / best, 1.0) if best > 0 else 1.0


def payoff_gaps(market: Market, prices: Array) -> Array:
    """U(i) - [A(i, j) - p(j)]: what each action loses against the type's best, idle last."""
    sizes = open_payoff(market).max(axis=1, keepdims=True, initial=0.0)
    return reward_gaps(market.adjusted_payoff(prices), sizes)


def reward_gaps(rewards: Array, sizes: Array | float = 1.0) -> Array:
    """What each entry loses against the best in its row, whose terms have these `sizes`."""
    gaps = rewards.max(axis=1, keepdims=True) - rewards
    # Rounding leaves 1e-16 on a tie, which a lifetime of 1e12 would make visible.
    return np.where(gaps < 1e-15 * sizes, 0.0, gaps)


def check_prices(market: Market, prices: ArrayLike | None, life: Life | None = None) -> Array:
    """A user's prices as an array, or p* if none are given."""
    if prices is None:
        return solve_known_types(market, life).prices
    check_market(market)
    given = np.asarray(by_job(market, prices, "prices"), dtype=object)
    if given.shape != (len(market.jobs),):
        raise InputError(f"prices is {prices!r}; give one price each for {', '.join(market.jobs)}.")
    return np.array(
        [real_number(p, f"The price of {j!r}") for j, p in zip(market.jobs, given, strict=True)]
    )
