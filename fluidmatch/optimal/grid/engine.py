"""The grid engine: the price search, run on belief grids that are refined until it is tight."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from fluidmatch.market import Market
from fluidmatch.optimal.budget import Budget, OutOfTimeError
from fluidmatch.optimal.engine import Engine, Response
from fluidmatch.optimal.grid.policy import GridPolicy
from fluidmatch.optimal.grid.probation import best_probations
from fluidmatch.optimal.grid.probation_policy import ProbationPolicy
from fluidmatch.optimal.grid.refiner import SHORT_LIFE, Attempt, Refiner, grid_obstacle
from fluidmatch.optimal.search.prices import PriceSearch
from fluidmatch.optimal.solution import Solution, allowed_gap, report_gap
from fluidmatch.optimal.twins import pooled
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team
from fluidmatch.theory.known_types import solve_known_types
from fluidmatch.theory.regime import VANISHES, regime

FAR, NEAR = 3.0, 0.8
"""A grid whose own gap is FAR times the goal is only a step. One under NEAR times it is enough."""

ROUGH, FAIR, FINE = 0.5, 0.25, 0.05
"""The price search stops at this share of the grid's own gap: on a step, otherwise, and last."""

RECENT_WEIGHT = 0.1
"""The latest policies shape the next grid a little, even if the lottery does not use them."""


class GridEngine(Engine):
    """A proven bracket for few worker types, at any lifetime."""

    name, exact = "grid", False

    def obstacle(self, market: Market, lifetime: int) -> str | None:
        return grid_obstacle(market, lifetime)

    def solve(self, market: Market, lifetime: int, tolerance: float, budget: Budget) -> Solution:
        if lifetime <= SHORT_LIFE or regime(market) != VANISHES:
            return _solve(market, lifetime, tolerance, budget)
        free = _on_probation(market, lifetime, tolerance, budget.part(seconds=0.5))
        return free if free.converged else free.merged(_solve(market, lifetime, tolerance, budget))

    def respond(
        self, market: Market, lifetime: int, rewards: Array, tolerance: float, budget: Budget
    ) -> Response:
        rewards, bound, routing = pooled(market, rewards), math.inf, None
        with Team() as team, suppress(OutOfTimeError):
            grids = Refiner(market, lifetime, budget, team)
            while True:
                attempt = grids.attempt(rewards)
                bound, routing = min(bound, attempt.bound), attempt.routing
                earned = market.prior @ (routing * rewards).sum(axis=1)
                goal = allowed_gap(market.prior @ rewards.max(axis=1) - earned, lifetime, tolerance)
                gap = bound - earned
                if gap <= goal or not grids.refine([(1, attempt)], gap, goal, passes=2):
                    break
        if routing is None:
            raise OutOfTimeError
        return Response(routing, bound)


def _on_probation(market: Market, lifetime: int, tolerance: float, budget: Budget) -> Solution:
    """The best lottery over probations. Its bound is V* itself."""
    mixture = best_probations(market, lifetime, tolerance, budget)
    parts = [(weight, part) for weight, part in mixture if part is not None]
    policy = ProbationPolicy(market, lifetime, solve_known_types(market).prices, parts)
    routing = policy.routing(market, lifetime)
    return Solution.of(market, lifetime, "grid", policy, routing, np.inf, policy.prices, tolerance)


def _solve(market: Market, lifetime: int, tolerance: float, budget: Budget) -> Solution:
    radius = min(1 / lifetime, 0.1)  # p^N is within a few 1/N of p*.
    start = solve_known_types(market).prices
    search: PriceSearch[Attempt] = PriceSearch(market, start, radius, budget.deadline)
    with Team() as team, suppress(OutOfTimeError):
        grids = Refiner(market, lifetime, budget, team)
        while True:
            centre = search.centre if search.passes else None
            attempts, goal = _search_prices(search, grids, tolerance)
            if search.upper - search.lower <= goal or grids.exhausted:
                break
            # The optimum mixes policies that learn in different places, so serve them all.
            used = {attempt: weight for weight, attempt in search.mixture()}
            weighted = [
                (used.get(attempt, 0) + RECENT_WEIGHT / recency**2, attempt)
                for recency, attempt in enumerate(reversed(attempts), 1)
            ]
            grid_gap = max(search.upper - search.level, goal)
            passes = min(len(attempts) + 2, 4 + len(market.jobs))
            if not grids.refine(weighted, grid_gap, goal, passes):
                _search_prices(search, grids, tolerance, last=True)
                break
            moved = radius if centre is None else np.abs(search.centre - centre).max()
            search.restart(float(np.clip(moved / 2, radius / 30, radius / 2)))
    progress.report(f"Grid, N = {lifetime:,}", 1.0)

    parts = [(weight, attempt) for weight, attempt in search.mixture() if attempt is not None]
    weights, controllers = [w for w, _ in parts], [attempt.controller for _, attempt in parts]
    routing = np.zeros((len(market.workers), len(market.actions)))
    routing[:, -1] = max(1 - sum(weights), 0.0)
    for weight, attempt in parts:
        routing += weight * attempt.routing
    policy = GridPolicy(market, lifetime, search.prices, weights, controllers)
    bound, prices = search.upper, search.prices
    return Solution.of(market, lifetime, "grid", policy, routing, bound, prices, tolerance)


def _search_prices(
    search: PriceSearch[Attempt], grids: Refiner, tolerance: float, last: bool = False
) -> tuple[list[Attempt], float]:
    """Try prices on one grid, until the bracket is narrow or the grid is what holds it back.

    Returns the attempts, and the gap that the tolerance allows.
    """
    market, attempts = grids.market, list[Attempt]()
    best = solve_known_types(market).value / market.total_mass
    while True:
        prices, work_before = search.propose(), search.work
        attempts.append(attempt := grids.attempt(market.adjusted_payoff(prices)))
        search.prove(prices, attempt.bound)
        value = market.value(attempt.routing) / market.total_mass
        search.offer(prices, value, market.prior @ attempt.routing[:, :-1], attempt)
        grids.meter.spend(search.work - work_before)
        gap = search.upper - search.lower
        goal = allowed_gap(best - search.lower, grids.lifetime, tolerance)
        if gap <= goal or grids.exhausted or _grid_is_spent(search, grids, attempts, goal, last):
            return attempts, goal
        done = 1 - math.log(gap / goal) / math.log(10 / tolerance)
        done, bound = max(done, grids.meter.done), min(search.upper, best)
        report_gap(f"Grid, N = {grids.lifetime:,}", done, search.lower, bound)


def _grid_is_spent(
    search: PriceSearch[Attempt], grids: Refiner, attempts: list[Attempt], goal: float, last: bool
) -> bool:
    """Whether more prices on this grid would gain little."""
    if len(attempts) > 60 + 30 * len(search.centre):  # The search is going round in circles.
        return True
    grid_gap = search.upper - search.level  # What this grid leaves, whatever the prices.
    if grid_gap <= NEAR * goal:
        return False
    if last:
        return search.gap < FINE * grid_gap
    if grid_gap <= FAR * goal:
        return search.gap < FAIR * grid_gap
    return search.gap < ROUGH * grid_gap or (len(attempts) > 3 and grids.lingering)
