"""The one-sided derivatives of W^N in every number of a market.

By the envelope theorem, the gradient is that of the Lagrangian (20), with the policy and the prices
held fixed. A payoff counts twice: it is earned, and it changes what the policy learns.

That fails at a kink, where optimal policies or prices tie, and at the edge of a number's range. A
small step breaks the tie in its own favour. So there each side's slope comes from solving the
market that is one step away.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fluidmatch.model.market import Market, supply
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.engines import ENGINES, LATTICE, fits
from fluidmatch.optimal.forecast import forecast
from fluidmatch.optimal.kinks import NEGLIGIBLE
from fluidmatch.optimal.policy.slopes import chance_slopes
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.results import Solution
from fluidmatch.optimal.solve import run_engines
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array

FIELDS = "chances", "mass", "capacity", "job_values", "job_costs"

STEP = 1e-6
"""A step moves W^N by about this share of the stake. A longer one would pass other kinks."""

GAP = 1e-12
"""Its solve closes to this share of the stake, so that a slope has six digits."""

SAME_SLOPE = 3e-5
"""Slopes that differ by less than this share of their usual size count as one."""

Slopes = dict[str, Array]
"""An array for each of the `FIELDS`, and for the payoff."""


class Move(NamedTuple):
    """The rise of one number: an `entry` of the array `name`. For each unit of it, the market's
    `field` changes by `direction`. A step is `length` units."""

    name: str
    entry: tuple[int, ...]
    field: str
    direction: Array
    length: float

    def slope_in(self, gradient: Slopes) -> float:
        """The derivative along this move."""
        return float((gradient[self.field] * self.direction).sum())

    def fits(self, market: Market, sign: int) -> bool:
        """Whether a step up (1) or down (-1) leaves a market. Only money can be negative."""
        moved = getattr(market, self.field) + sign * self.length * self.direction
        return self.field.startswith("job_") or bool(moved.min() >= 0 < moved.sum())


def envelope_gradient(solution: Solution) -> Slopes:
    """The derivatives of what the solution's policy earns in (20), at its prices."""
    market, routing = solution.market, solution.routing
    prices = solution.prices if solution.exact else getattr(solution.policy, "prices", None)
    prices = solution.prices if prices is None else np.where(supply(market) > 1, 0.0, prices)
    rewards = market.adjusted_payoff(prices)
    flows = market.mass[:, None] * routing[:, :-1]
    learned = chance_slopes(market, solution.policy, solution.lifetime, rewards)
    earned = np.outer(market.job_values, market.values - market.values[0])
    chances = market.mass[:, None, None] * learned + flows[:, :, None] * earned
    best, worst = market.values.argmax(), market.values.argmin()
    return {
        "payoff": (chances[:, :, best] - chances[:, :, worst]) / (np.ptp(market.values) or np.nan),
        "chances": chances,
        "mass": (routing * rewards).sum(axis=1),
        "capacity": np.array(prices),
        "job_values": (flows * market.payoff).sum(axis=0),
        "job_costs": -flows.sum(axis=0),
    }


def one_sided_slopes(solution: Solution) -> tuple[Slopes, Slopes]:
    """The slopes for a rise and for a fall, which are NaN where a number cannot move that way."""
    market = solution.market
    gradient = envelope_gradient(solution)
    sides = {sign: {name: own.copy() for name, own in gradient.items()} for sign in (1, -1)}
    moves = list(_moves(solution))
    for move in moves:
        for sign, side in sides.items():
            if not move.fits(market, sign):
                side[move.name][move.entry] = np.nan
    if solution.exact:
        moves = [move for move in moves if _matters(market, move)]
        inner = [move for move in moves if move.fits(market, 1) and move.fits(market, -1)]
        at_edge = [move for move in moves if move.fits(market, 1) != move.fits(market, -1)]
        doubtful = [*inner, *at_edge] if _has_kink(solution, inner) else at_edge
        here = _stepped(solution, []).value if doubtful else 0.0
        for move in progress.each(doubtful, "Slopes at a kink"):
            slopes = {s: _slope(solution, here, move, s) for s in sides if move.fits(market, s)}
            if len(slopes) == 2 and _are_alike(solution, move, *slopes.values()):
                slopes[-1] = slopes[1]
            for sign, slope in slopes.items():
                sides[sign][move.name][move.entry] = slope
    if not market.is_graded:
        for side in sides.values():
            side["payoff"] = side["chances"][:, :, 1]
    return sides[1], sides[-1]


def _moves(solution: Solution) -> Iterator[Move]:
    """One for each number. Without grades, a payoff's is that of its chance of a win."""
    market, unit = solution.market, solution.known_types.unit
    chance = STEP * min(unit / market.unit, 1.0)
    best, worst, spread = market.values.argmax(), market.values.argmin(), np.ptp(market.values)
    for i, j in np.ndindex(market.payoff.shape):
        for outcome in range(1, len(market.values)):
            direction = _unit(market.chances, i, j, outcome) - _unit(market.chances, i, j, 0)
            yield Move("chances", (i, j, outcome), "chances", direction, chance)
        if market.is_graded and spread:
            direction = _unit(market.chances, i, j, best) - _unit(market.chances, i, j, worst)
            yield Move("payoff", (i, j), "chances", direction / spread, chance * spread)
    amount, money = STEP * market.total_mass, STEP * unit
    value = money / (np.abs(market.payoff).max() or 1.0)
    for field, length in zip(FIELDS[1:], (amount, amount, value, money), strict=True):
        for k in range(len(numbers := getattr(market, field))):
            yield Move(field, (k,), field, _unit(numbers, k), length)


def _unit(like: Array, *entry: int | np.integer) -> Array:
    direction = np.zeros(like.shape)
    direction[entry] = 1.0
    return direction


def _matters(market: Market, move: Move) -> bool:
    """False for a match that never happens, or a job that cannot fill. Their slopes are 0."""
    if move.field == "chances":
        i, j = move.entry[:2]
        return bool(market.mass[i] > 0 and market.capacity[j] > 0 and market.allowed[i, j])
    return move.field != "capacity" or bool(supply(market)[move.entry] < 2)


def _has_kink(solution: Solution, moves: list[Move]) -> bool:
    """With unique prices, the slope along a direction is convex in that direction. So if there is a
    kink, almost any step and its opposite have different gradients."""
    free = solution.free_directions
    if free is None or (np.abs(free[:, solution.market.capacity > 0]) > NEGLIGIBLE).any():
        return True
    # They add up to under a step in any one number, which keeps each within its range.
    steps = np.random.default_rng(0).uniform(-1, 1, len(moves)) / len(solution.market.values)
    up, down = (
        envelope_gradient(_stepped(solution, list(zip(moves, sign * steps, strict=True))))
        for sign in (1, -1)
    )
    return not all(_are_alike(solution, m, m.slope_in(up), m.slope_in(down)) for m in moves)


def _are_alike(solution: Solution, move: Move, one: float, other: float) -> bool:
    market = solution.market
    # Where learning gains little the stake is small, but a worker still earns as much.
    usual = STEP * solution.stake / move.length
    if move.field in ("mass", "capacity"):
        usual = max(usual, solution.value / market.total_mass)
    return bool(abs(one - other) <= SAME_SLOPE * usual)


def _slope(solution: Solution, here: float, move: Move, sign: int) -> float:
    """Curvature adds twice as much to the slope at the step's end as to the difference across it,
    so the two together cancel it. `here` is W^N."""
    there = _stepped(solution, [(move, sign)])
    across = (there.value - here) / (sign * move.length)
    slope = 2 * across - move.slope_in(envelope_gradient(there))
    return 0.0 if _are_alike(solution, move, 10 * slope, 0.0) else slope  # That is only rounding.


def _stepped(solution: Solution, steps: list[tuple[Move, float]]) -> Solution:
    """The optimum after so many steps of each of some moves."""
    market, lifetime = solution.market, solution.lifetime
    numbers = {field: getattr(market, field).copy() for field in FIELDS}
    for move, count in steps:
        numbers[move.field] += count * move.length * move.direction
    market = market.replaced(**numbers)
    engine = LATTICE if fits(LATTICE, Problem.of(market, lifetime)) else ENGINES[solution.method]
    start = forecast([(0.0, solution)], 0.0, market)
    return run_engines([engine], market, lifetime, 0.0, Budget(exact_gap=GAP), start)
