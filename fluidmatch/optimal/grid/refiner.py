"""A sequence of belief grids within a budget of work, each shaped by the passes on the last."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fluidmatch.market import Market
from fluidmatch.optimal.grid.beliefs import BeliefGrid
from fluidmatch.optimal.grid.errors import cell_errors, refined, youth_needed
from fluidmatch.optimal.grid.model import Controller, GridModel
from fluidmatch.optimal.twins import distinct_types
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team
from fluidmatch.support.errors import largest_that_fits
from fluidmatch.theory.known_types import reward_gaps

MAX_LIFETIME = 10**10
"""Past this, V* - W^N is too close to the rounding of V* for a bracket to mean much."""

MAX_BYTES = 2 * 10**9
WORK = 2.4e11
"""The work that a solve may do at effort 1: about three minutes on two cores.
Counting work, not seconds, gives the same answer on any number of cores."""


def most_nodes(market: Market, types: int) -> float:
    """The largest grid that fits in memory: its moves, its losses, its masses and snapshots."""
    jobs = len(market.jobs)
    return MAX_BYTES / (48 * jobs * types + 24 * jobs + 16 * len(market.workers) + 300)


def _coarsest_fits(market: Market, types: int) -> bool:
    return types * 3 ** (types - 1) <= most_nodes(market, types) / 8


def grid_obstacle(market: Market, lifetime: int) -> str | None:
    """Why no grid can serve a problem, if that is so."""
    types = len(distinct_types(market)[0])
    if lifetime > MAX_LIFETIME:
        return (
            f"N = {lifetime:,} is past the grid's limit. The largest lifetime that fits is "
            f"{MAX_LIFETIME:.0e}. DEEM can be evaluated up to 1e12."
        )
    if not _coarsest_fits(market, types):
        most = largest_that_fits(lambda n: _coarsest_fits(market, n), types)
        return (
            f"A belief grid over {types} worker types is too large; at most {most} fit. Merge "
            "similar types, or use the method 'lattice' at a shorter lifetime."
        )
    return None


@dataclass(frozen=True, eq=False)
class Attempt:
    """One round trip for some rewards. `bound` is proven for problem (14), per unit of mass, and
    `routing` is the controller's. The rest says where a finer grid would help."""

    bound: float
    controller: Controller
    routing: Array
    errors: Array
    losses: Array
    sweeps: int


class Refiner:
    """Passes on the present grid, and the step to the next one."""

    def __init__(self, market: Market, lifetime: int, effort: float, team: Team) -> None:
        self.market, self.lifetime, self._team = market, lifetime, team
        self._budget, self._allowance = effort * WORK, effort * WORK / 16
        types = len(distinct_types(market)[0])
        nodes = min(60 * 4.0 ** (types - 1), most_nodes(market, types) / 8, 3e5 / len(market.jobs))
        grid = BeliefGrid.covering(types, lifetime, nodes)
        self._model = GridModel(market, grid, team, self._allowance / 30)
        self._youth = lifetime if lifetime <= 100 else 30
        self._slack, self._pass_work = 0.02, 0.0
        self._longest, self._hoped, self._rounds = 1.5, math.inf, 0

    @property
    def exhausted(self) -> bool:
        """Whether another attempt would go past the budget."""
        return self._model.work + self._pass_work > self._budget

    @property
    def lingering(self) -> bool:
        """Whether this grid has had its share of the budget, if finer ones are still to come."""
        return self._model.work > 1.5 * self._allowance

    def attempt(self, rewards: Array) -> Attempt:
        """A backward and a forward pass. Twins must have the same rewards."""
        market, lifetime, model, before = self.market, self.lifetime, self._model, self._model.work
        ages = {int(self._youth * 0.6**k) for k in range(14)} | {0}
        gaps = reward_gaps(rewards)
        backward = model.backward(gaps, lifetime, self._youth, self._slack, ages)
        forward = model.forward(backward.controller, market, lifetime, gaps, self._slack, ages)
        errors = cell_errors(model, backward, forward)
        self._pass_work = model.work - before
        utility = float(market.prior @ rewards.max(axis=1))
        bound = utility - backward.regret / lifetime + 2e-15
        return Attempt(
            bound, forward.controller, forward.routing, errors, forward.losses, backward.sweeps
        )

    def refine(
        self, attempts: Sequence[tuple[float, Attempt]], gap: float, goal: float, passes: int
    ) -> bool:
        """Move toward a grid on which these weighted attempts would have the gap `goal`.

        False if so many passes on a finer grid are past the budget or the memory.
        """
        grid, lifetime, left = self._model.grid, self.lifetime, self._budget - self._model.work
        self._rounds += 1
        errors = np.average([a.errors for _, a in attempts], 0, [w for w, _ in attempts])
        growth = min(0.75 * left / (passes * self._pass_work), 3.0 * 2 ** (grid.types - 1))
        nodes = min(grid.nodes * growth, most_nodes(self.market, grid.types))
        if nodes < 1.15 * grid.nodes or grid.types == 1 or self._rounds > 30:
            return False
        if gap > self._hoped:  # The error estimate missed something, so refine everywhere.
            self._longest *= 0.6
        shrink = min(0.7 * goal / gap, 0.7)
        # A type that is forgotten at this depth costs N e^-depth, which must not show.
        depth = (4 if grid.forgiving else 7) - math.log(max(goal, gap / 100))
        finer = refined(grid, errors, shrink, self._longest, depth, nodes)
        shrink = max(shrink, min((grid.nodes / finer.nodes) ** (2 / (grid.types - 1)), 1.0) / 2)
        self._hoped = gap * min(2.5 * shrink, 0.9)
        self._slack = 0.07 * lifetime * max(gap * shrink / 3, min(goal, gap * shrink))
        self._budget, self._pass_work = left, 0.0
        del self._model  # Two models at once would double the peak memory.
        allowance = self._allowance / max(4 / 2**self._rounds, 1)
        self._model = GridModel(self.market, finer, self._team, allowance)
        main = max(attempts, key=lambda pair: pair[0])[1]
        youth = max(youth_needed(main.losses, lifetime, 2 * self._slack), 30)
        if youth + 2 * main.sweeps > 0.8 * lifetime or lifetime <= 100:
            youth = lifetime
        self._youth = min(youth, int(2 * allowance / self._model.step_work) + 100)
        return True
