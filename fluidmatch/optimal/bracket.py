"""The grid engine: the price search, run on belief grids that are refined until it is tight."""

from __future__ import annotations

import math

import numpy as np

from fluidmatch.market import Market
from fluidmatch.optimal.beliefs import BeliefGrid
from fluidmatch.optimal.grid_model import Backward, Controller, Forward, GridModel, distinct_types
from fluidmatch.optimal.grid_policy import GridPolicy
from fluidmatch.optimal.refinement import cell_errors, refined, youth_needed
from fluidmatch.optimal.search import PriceSearch
from fluidmatch.optimal.solution import Solution, allowed_gap
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team
from fluidmatch.support.errors import TooLargeError, largest_that_fits
from fluidmatch.theory.known_types import solve_known_types

MAX_LIFETIME = 10**10
"""Past this, V* - W^N is too close to the rounding of V* for a bracket to mean much."""

MAX_BYTES = 2 * 10**9
WORK = 2.4e11
"""The table entries that a solve may read at effort 1: about three minutes on two cores.
Counting work, not seconds, gives the same answer on every machine."""


def most_nodes(market: Market, types: int) -> float:
    """The largest grid that fits in memory: its moves, its losses, its masses and snapshots."""
    jobs = len(market.jobs)
    return MAX_BYTES / (24 * jobs * types + 16 * jobs + 24 * len(market.workers) + 300)


def grid_fits(market: Market, lifetime: int) -> bool:
    """Whether the coarsest grid is within the limits."""
    return lifetime <= MAX_LIFETIME and _coarsest_fits(market, len(distinct_types(market)[0]))


def _coarsest_fits(market: Market, types: int) -> bool:
    return types * 3 ** (types - 1) <= most_nodes(market, types) / 8


def check_grid(market: Market, lifetime: int) -> None:
    """Refuse a problem that no grid can serve."""
    types = len(distinct_types(market)[0])
    if lifetime > MAX_LIFETIME:
        raise TooLargeError(
            f"N = {lifetime:,} is past the grid's limit. The largest lifetime that fits is "
            f"{MAX_LIFETIME:.0e}. DEEM can be evaluated up to 1e12."
        )
    if not _coarsest_fits(market, types):
        most = largest_that_fits(lambda n: _coarsest_fits(market, n), types)
        raise TooLargeError(
            f"A belief grid over {types} worker types is too large; at most {most} fit. Merge "
            "similar types, or use the method 'lattice' at a shorter lifetime."
        )


class _Refiner:
    """Passes on the present grid, and the step to the next one."""

    def __init__(
        self, market: Market, lifetime: int, tolerance: float, effort: float, team: Team
    ) -> None:
        check_grid(market, lifetime)
        self.market, self.lifetime, self.tolerance, self._team = market, lifetime, tolerance, team
        self._best = solve_known_types(market).value / market.total_mass
        self._budget, types = effort * WORK, len(distinct_types(market)[0])
        nodes = min(60 * 4.0 ** (types - 1), most_nodes(market, types) / 8, 3e5 / len(market.jobs))
        self._allowance = self._budget / 16
        grid = BeliefGrid.covering(types, lifetime, nodes)
        self.model = GridModel(market, grid, team, self._allowance / 30)
        self._youth = lifetime if lifetime <= 100 else 30
        self._slack, self._pass_work = 0.02, 0.0
        self._longest, self._hoped, self._rounds = 1.5, math.inf, 0

    @property
    def exhausted(self) -> bool:
        """Whether another pass would go past the budget."""
        return self.model.work + self._pass_work > self._budget

    def allowed(self, value: float) -> float:
        """The gap that the tolerance allows at this value."""
        return allowed_gap(self._best - value, self.lifetime, self.tolerance)

    def attempt(self, prices: Array, survey: bool = False) -> tuple[float, Backward, Forward]:
        """A proven bound on the adjusted payoff rate (14), and the passes behind it."""
        market, lifetime, before = self.market, self.lifetime, self.model.work
        ages = {int(self._youth * 0.6**k) for k in range(20)} | {0} if survey else set()
        backward = self.model.backward(prices, lifetime, self._youth, self._slack, ages)
        forward = self.model.forward(
            backward.controller, market, lifetime, prices, self._slack, ages
        )
        self._pass_work = self.model.work - before
        utility = market.prior @ market.adjusted_payoff(prices).max(axis=1)
        return float(utility) - backward.regret / lifetime + 2e-15, backward, forward

    def refine(
        self, backward: Backward, forward: Forward, gap: float, goal: float, passes: int
    ) -> bool:
        """Move toward a grid whose gap is `goal`. False if so many passes on it are too dear."""
        grid, lifetime, left = self.model.grid, self.lifetime, self._budget - self.model.work
        growth = min(0.7 * left / (passes * self._pass_work), 3.0 * 2 ** (grid.types - 1))
        nodes = min(grid.nodes * growth, most_nodes(self.market, grid.types))
        self._rounds += 1
        if nodes < 1.15 * grid.nodes or grid.types == 1 or self._rounds > 30:
            return False
        if gap > self._hoped:  # The error estimate missed something, so refine everywhere.
            self._longest *= 0.6
        shrink = min(0.7 * goal / gap, 0.7)
        errors = cell_errors(self.model, backward, forward)
        # A type that is forgotten at this depth costs N e^-depth, which must not show.
        depth = 4 - math.log(max(goal, gap / 100))
        finer = refined(grid, errors, shrink, self._longest, depth, nodes)
        shrink = max(shrink, min((grid.nodes / finer.nodes) ** (2 / (grid.types - 1)), 1.0) / 2)
        self._hoped = gap * min(2.5 * shrink, 0.9)
        self._slack = 0.07 * lifetime * gap * shrink
        self._budget, self._pass_work = left, 0.0
        del self.model  # Two models at once would double the peak memory.
        allowance = self._allowance / max(8 / 2**self._rounds, 1)
        self.model = GridModel(self.market, finer, self._team, allowance)
        youth = max(youth_needed(forward.losses, lifetime, 2 * self._slack), 30)
        if youth + 2 * backward.sweeps > 0.8 * lifetime or lifetime <= 100:
            youth = lifetime
        self._youth = min(youth, int(2 * allowance / self.model.step_work) + 100)
        self.model.work += 100 * self.model.corners.size + 1e7
        return True


def solve_on_grid(market: Market, lifetime: int, tolerance: float, effort: float) -> Solution:
    """A feasible policy and a true upper bound, within a relative width on the regret."""
    start, radius = solve_known_types(market).prices, min(1 / lifetime, 0.1)
    search: PriceSearch[tuple[Controller, Array]] = PriceSearch(market, start, radius)
    task, prior = f"Grid, N = {lifetime:,}", market.prior
    with Team() as team:
        engine = _Refiner(market, lifetime, tolerance, effort, team)
        while True:
            first, centre = search.passes, search.centre
            while search.upper - search.lower > engine.allowed(search.lower):
                prices = search.propose()
                bound, backward, forward = engine.attempt(prices)
                search.prove(prices, bound)
                routing = forward.routing
                value = market.value(routing) / market.total_mass
                search.offer(prices, value, prior @ routing[:, :-1], (forward.controller, routing))
                gap, goal = search.upper - search.lower, engine.allowed(search.lower)
                progress.report(
                    task, math.log(gap / goal) / math.log(tolerance / 10) + 1 if gap > goal else 1
                )
                floor = search.upper - search.level  # What this grid leaves, whatever the prices.
                patience = 60 + 30 * len(prices)
                if engine.exhausted or search.passes - first > patience:
                    break
                if floor > 0.8 * goal and search.gap < (0.5 if floor > 4 * goal else 0.25) * floor:
                    break
            gap, goal = search.upper - search.lower, engine.allowed(search.lower)
            if "V" in __import__("os").environ:
                print(
                    engine.model.grid.sizes.ravel(),
                    engine.model.grid.nodes,
                    "passes",
                    search.passes - first,
                    "youth",
                    engine._youth,
                    "sweeps",
                    backward.sweeps,
                    "fw",
                    len(forward.losses),
                    "gap/goal %.2f floor %.2f" % (gap / goal, floor / goal),
                    "work %.1e" % engine.model.work,
                    len(backward.controller.changes),
                    flush=True,
                )
            if gap <= goal or engine.exhausted:
                break
            survey = engine.attempt(search.centre, survey=True)[1:]
            if not engine.refine(
                *survey,
                max(floor, goal),
                goal,
                passes=min(search.passes - first + 3, 5 + len(start)),
            ):
                break
            moved = np.abs(search.centre - centre).max() if first else radius
            search.restart(float(np.clip(moved / 2, radius / 50, radius / 4)))
    progress.report(task, 1.0)
    return _solution(market, lifetime, tolerance, search)


def _solution(
    market: Market, lifetime: int, tolerance: float, search: PriceSearch[tuple[Controller, Array]]
) -> Solution:
    parts = [(weight, *recipe) for weight, recipe in search.mixture() if recipe is not None]
    weights, controllers = [part[0] for part in parts], [part[1] for part in parts]
    routing = np.zeros((len(market.workers), len(market.actions)))
    routing[:, -1] = max(1 - sum(weights), 0.0)
    for weight, _, own in parts:
        routing += weight * own
    policy = GridPolicy(market, lifetime, search.prices, weights, controllers)
    bound, prices = search.upper, search.prices
    return Solution.of(market, lifetime, "grid", policy, routing, bound, prices, tolerance)


def bound_on_grid(
    market: Market, lifetime: int, prices: Array, tolerance: float, effort: float
) -> float:
    """An upper bound on (14) per unit of mass, refined until a policy comes within tolerance."""
    with Team() as team:
        engine = _Refiner(market, lifetime, tolerance, effort, team)
        while True:
            bound, backward, forward = engine.attempt(prices, survey=True)
            earned = market.prior @ (forward.routing * market.adjusted_payoff(prices)).sum(axis=1)
            utility = market.prior @ market.adjusted_payoff(prices).max(axis=1)
            gap, goal = bound - earned, allowed_gap(utility - earned, lifetime, tolerance)
            if gap <= goal or not engine.refine(backward, forward, gap, goal, passes=2):
                return bound
