"""Known types, where workers may quit: each type's own decision problem, and V* over them all.

A job now risks the rest of a life, so the best action depends on the age t. With s(t) the chance
that a life goes on, and k(i, a) that of not quitting, a known type can earn

    V_t(i) = max_a [ r(i, a) + s(t) k(i, a) V_{t+1}(i) ].

V* is an LP over type, age and action. Dantzig-Wolfe decomposition solves it with that recurrence.
"""

from __future__ import annotations

import numpy as np

from fluidmatch.model.lifetime import Lifetime
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel
from fluidmatch.theory.linear import GrowingLp, SparseColumns

CLOSED, AGE_ROUNDING = 1e-13, 3e-16
"""V* is found once the gap is within this share of it, and this much more for each age of a life.
The columns of a long life are so nearly parallel that the LP can prove no less."""

SCALE = 1024.0
"""Payoffs and masses are multiplied by this, to put the LP solver's tolerances under that gap."""

SMOOTHING = 0.5
"""The LP's prices swing while it has few columns. So new ones are sought this share of the way back
toward the best prices so far (Wentges, 1997)."""


def values_to_go(life: Lifetime, keep: Array, rewards: Array, ages: int = 1) -> tuple[Array, Array]:
    """V as `[age, type]` for so many first ages, and each known type's best routing."""
    if life.is_memoryless:
        periods = life.periods(keep, 1)[0]
        best = (rewards * periods).argmax(axis=1)
        routing = np.eye(keep.shape[1])[best] * periods / life.mean
        return np.broadcast_to((rewards * periods).max(axis=1), (ages, len(keep))), routing
    values = np.zeros((len(keep), ages))
    periods = np.zeros(keep.shape)
    tables = np.ascontiguousarray(keep), np.array(rewards, order="C")
    _induct(*life.stretches(ages), *tables, values, periods)
    return values.T, periods / life.mean


@kernel
def _induct(
    starts: Array, stays: Array, keep: Array, rewards: Array, values: Array, periods: Array
) -> None:
    """Go back through a life's stretches, by as many ages at a time as keep their best action.

    From the present age she takes `action` for `spell` periods on average, and then comes with the
    chance `reach` to an age from which she has `periods[i]` ahead.
    """
    for i in range(len(keep)):
        action, low, high = 0, np.inf, -np.inf
        value = spell = reach = 0.0
        for stretch in range(len(stays) - 1, -1, -1):
            value, spell, reach = (
                value * stays[stretch],
                spell * stays[stretch],
                reach * stays[stretch],
            )
            left = starts[stretch + 1] - starts[stretch]
            while left:
                if not low <= value <= high:
                    _close_spell(periods[i], action, spell, reach)
                    spell, reach = 0.0, 1.0
                    action, low, high = _best_line(rewards[i], keep[i], value)
                reward = rewards[i, action]
                steps, lived, kept = _stride(reward, keep[i, action], value, low, high, left)
                value = reward * lived + kept * value
                spell, reach = lived + kept * spell, kept * reach
                left -= steps
            if stretch < values.shape[1]:
                values[i, stretch] = value
        _close_spell(periods[i], action, spell, reach)


@inlined
def _close_spell(periods: Array, action: int, spell: float, reach: float) -> None:
    for other in range(len(periods)):
        periods[other] *= reach
    periods[action] += spell


@inlined
def _stride(
    reward: float, keep: float, value: float, low: float, high: float, most: int
) -> tuple[int, float, float]:
    """Up to `most` steps back on one action, doubled for as long as the value stays in its range.

    Returns the steps, the mean periods lived in them, and the chance of outlasting them.
    """
    steps, lived, kept = 1, 1.0, keep
    while 2 * steps <= most:
        twice = lived + kept * lived
        if not low <= reward * twice + kept * kept * value <= high:
            break
        steps, lived, kept = 2 * steps, twice, keep ** float(2 * steps)
    return steps, lived, kept


@inlined
def _best_line(heights: Array, slopes: Array, at: float) -> tuple[int, float, float]:
    """Each action's value is a line in the later value. This is the highest at a point, with the
    range in which it stays so. Most ages then need no search."""
    best = 0
    for line in range(len(heights)):
        if heights[line] + slopes[line] * at > heights[best] + slopes[best] * at:
            best = line
    low, high = -np.inf, np.inf
    for line in range(len(heights)):
        crossing = (heights[best] - heights[line]) / (slopes[line] - slopes[best])
        if slopes[line] > slopes[best]:
            high = min(high, crossing)
        elif slopes[line] < slopes[best]:
            low = max(low, crossing)
    return best, low, high


class Flows:
    """The LP that shares each owner's mass among her routings, within the supply of jobs."""

    def __init__(self, prior: Array, supply: Array) -> None:
        self._jobs = len(supply)
        self._owners = len(prior)
        lower = np.append(np.full(len(supply), -np.inf), prior)
        self._lp = GrowingLp(SCALE * lower, SCALE * np.append(supply, prior))

    def add(self, payoffs: Array, rows: Array, owners: Array) -> None:
        """Offer some routings, each with its payoff and its owner."""
        belongs = owners[:, None] == np.arange(self._owners)
        self._lp.add(SCALE * payoffs, SparseColumns.of(np.hstack([rows[:, :-1], belongs])))

    def solve(self, precisely: bool = True) -> tuple[Array, Array, Array]:
        """The mass on each routing, the jobs' prices, and what each owner earns net of those."""
        flows, duals = self._lp.solve_precisely() if precisely else self._lp.solve()
        prices, rents = np.split(duals / SCALE, [self._jobs])
        return flows / SCALE, np.maximum(prices, 0.0), rents


def best_with_quits(
    life: Lifetime, keep: Array, payoff: Array, prior: Array, supply: Array, guess: Array
) -> tuple[Array, Array]:
    """x* and p*, from a `guess` at the prices. `payoff` has idle last."""
    types, actions = payoff.shape
    lp = Flows(prior, supply)
    columns: dict[tuple[int, bytes], Array] = {}

    def offer(routing: Array, gaining: Array) -> bool:
        """Add these types' rows. False if the LP has them all."""
        new = [
            i for i in np.flatnonzero(gaining).tolist() if (i, routing[i].tobytes()) not in columns
        ]
        columns.update({(i, routing[i].tobytes()): routing[i] for i in new})
        lp.add((routing * payoff).sum(axis=1)[new], routing[new], np.array(new, int))
        return bool(new)

    def respond(prices: Array) -> tuple[float, Array]:
        """The Lagrangian, and each type's best routing."""
        values, best = values_to_go(life, keep, payoff - np.append(prices, 0.0))
        return float(prior @ values[0] / life.mean + prices @ supply), best

    everyone = np.ones(types, bool)
    offer(np.eye(actions)[[-1] * types], everyone)
    centre = guess
    least, best = respond(centre)
    offer(best, everyone)
    closed = CLOSED + AGE_ROUNDING * (1 if life.is_memoryless else life.longest)
    smoothing = SMOOTHING
    while True:
        flows, prices, rents = lp.solve(precisely=not smoothing)
        tried = prices + smoothing * (centre - prices)
        bound, best = respond(tried)
        if bound < least:
            least, centre = bound, tried
        gaining = (best * (payoff - np.append(prices, 0.0))).sum(axis=1) - rents
        is_open = bound - (prior @ rents + prices @ supply) > closed * bound
        if is_open and offer(best, (prior > 0) & (gaining > 0)):
            continue
        if not smoothing:
            break
        smoothing = 0.0  # The last rounds are at the LP's own prices, which fit its flows.
    owners = np.array([owner for owner, _ in columns])
    routing = np.zeros(payoff.shape)
    np.add.at(routing, owners, flows[:, None] * list(columns.values()))
    present = np.bincount(owners, flows)[:, None]
    return np.divide(routing, present, out=best, where=present > 0), prices
