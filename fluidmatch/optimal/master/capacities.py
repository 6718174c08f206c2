"""The master for problem (7)-(9): the mixture with the most payoff that meets the capacities.

It is an LP with a row for each job, and its dual variables are the shadow prices. At prices p ≥ 0
it proposes the rewards A - p, and the Lagrangian (20) is then an upper bound on W^N. The LP's own
prices swing wildly while it has few columns, so they are kept in a box around the best so far: the
boxstep method (Marsten, Hogan and Blankenship, 1975). All amounts are per unit of mass, and
payoffs and prices are in the `unit` of what is at stake.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from fluidmatch.model.lifetime import Life, mean_life
from fluidmatch.model.market import Market, supply
from fluidmatch.optimal.columns import (
    Column,
    Mixture,
    best_in_each_group,
    idle_columns,
    lifelong_columns,
)
from fluidmatch.optimal.master.base import Goal, Master, Proposal
from fluidmatch.optimal.master.simplex import MixtureLp
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.results import shortfall
from fluidmatch.support.arrays import Array
from fluidmatch.theory.blind import shares_ignoring_outcomes
from fluidmatch.theory.known_types import solve_known_types

WIDEN = 1.6
"""The box grows by this after a step to its edge that was an improvement."""

NARROW = 0.85
"""It shrinks by this after one that was not. Such a step still adds a useful column."""

UNSEEN = 1e-15
"""A step that changes the level by less shows nothing, so the box grows then too. Where p* is a
range, p^N lies far along it, and the slope toward it is 1/N. A first step of 1/N then gains 1/N²,
which in a long life is lost in rounding."""

FADED = 0.05
"""A price this small beside the radius drops to 0 if the LP says so. Halving never would."""

MOVED_SHARE = 0.25
"""After a restart the radius is this share of how far the centre moved since the last one."""

LEAST_RADIUS = 0.1
"""But it is at least this share of the first radius."""


@dataclass(frozen=True, eq=False)
class Prices(Proposal):
    """The rewards A - p. The offset is what the capacities earn at these prices."""

    prices: Array = field(kw_only=True)


class CapacityMaster(Master):
    """It starts from p*, and from the best policy that ignores outcomes.

    A search may take responses to prices of its own, made by `at`. Those columns count only once
    `solve` is called.
    """

    start: Prices
    centre: Prices
    proof: Prices
    steady_prices: Array | None = None
    """A search's best guess at p^N, if that is not where it proved its bound."""

    def __init__(
        self, market: Market, lifetime: Life, goal: Goal, deadline: float = math.inf
    ) -> None:
        self.market = market
        self.supply = supply(market)
        known = solve_known_types(market, lifetime)
        self.unit = known.unit
        self._payoff = market.adjusted_payoff() / self.unit
        self._prior = market.prior
        known_value = known.value / market.total_mass / self.unit
        super().__init__(self.at(known.prices / self.unit), known_value, [], goal)
        jobs = len(market.jobs)
        self.patience = 60 + 30 * jobs
        self.usual_steps = 4 + jobs
        self._deadline = deadline
        self.first_radius = 1 / (mean_life(lifetime) + 4)
        """p^N is a few times this far from p*."""
        self._radius = self.first_radius
        self._least_radius = LEAST_RADIUS * self.first_radius
        self._restarted_at = self.start.prices
        self._next = self.start
        self._at_edge = False
        self._level = math.inf  # The most that the columns earn in (20), at the centre
        problem = Problem.of(market, lifetime)
        self._groups = len(problem.every_group)
        self._lp = MixtureLp(jobs, self._groups)
        self._boxed_lp = MixtureLp(jobs, self._groups)
        self._solved = True
        working = lifelong_columns(problem, np.arange(jobs + 1) < jobs)
        self._lifelong = [*idle_columns(problem), *working]
        self._pool(self._lifelong)
        given = shares_ignoring_outcomes(market, lifetime)
        self._consider(np.array([given[c.group, c.policy.action] for c in self._lifelong]))

    def at(self, prices: Array) -> Prices:
        """The proposal for some prices."""
        rewards = self._payoff.copy()
        rewards[:, :-1] -= prices
        return Prices(rewards, float(prices @ self.supply), prices=prices)

    def above_known(self, rise: Array) -> Prices:
        """The proposal for p* plus a rise, which is in the market's own units."""
        return self.at(np.maximum(self.start.prices + rise / self.unit, 0.0))

    @property
    def policy_prices(self) -> Array:
        """The prices that a policy should go by, after a history that it would not produce."""
        if self.steady_prices is not None:
            return self.steady_prices
        return (self.centre if self.upper >= self.known else self.proof).prices

    @property
    def slack(self) -> float:
        return self._level - self.lower

    @property
    def status(self) -> str:
        return f"width {shortfall(self.known - self.upper, self.known - self.lower)} of the regret"

    @property
    def work(self) -> float:
        return self._lp.work + self._boxed_lp.work

    def propose(self) -> Prices:
        """The prices halfway from the centre to those of the LP in its box."""
        return self._next

    def restart(self, centre: Proposal | None = None, radius: float | None = None) -> None:
        moved = float(np.abs(self.centre.prices - self._restarted_at).max())
        self._radius = radius or max(MOVED_SHARE * moved, self._least_radius)
        super().restart(centre)
        self._restarted_at = self.centre.prices
        self._next = self.centre
        self._level = math.inf

    def solve(self) -> None:
        if not self._solved:
            self._consider(self._lp.solve(deadline=self._deadline)[0])
            self._solved = True

    def start_from(self, prices: Array) -> None:
        """Propose these prices next, after a search on a rougher model. The further from p* they
        are, the further they may still move."""
        rise = float(np.abs(prices - self.start.prices).max())
        self._least_radius = LEAST_RADIUS * max(self.first_radius, 2 * rise)
        self.restart(self.at(prices))

    def start_afresh(self) -> None:
        self._restarted_at = self.centre.prices
        self.start_from(self.proof.prices)

    def adopt(self, columns: Iterable[Column]) -> None:
        """Put in the pool some policies that were found elsewhere."""
        self._pool(list(columns))
        self._solved = False
        self.solve()

    def best_among(self, columns: Sequence[Column]) -> tuple[float, Mixture]:
        columns = [*self._lifelong, *columns]
        lp = MixtureLp(len(self.supply), self._groups)
        for column in columns:
            lp.add(*self._entries(column))
        weights = self._feasible(lp, lp.solve()[0])
        return float(weights @ lp.payoffs), _weighted(weights, columns)

    def _add(self, proposal: Proposal, columns: Sequence[Column]) -> None:
        self._pool(columns)
        self._solved = proposal is self._next
        if proposal is self._next:
            self._move_box()

    def _pool(self, columns: Sequence[Column]) -> None:
        self.columns += columns
        for entries in map(self._entries, columns):
            self._lp.add(*entries)
            self._boxed_lp.add(*entries)

    def demand_of(self, column: Column) -> Array:
        """A column's use of each job."""
        return column.totals(self._prior, self._payoff)[1]

    def _entries(self, column: Column) -> tuple[float, Array, int]:
        """A column's payoff, its demand past an even share of the supply, and its group."""
        payoff, demand = column.totals(self._prior, self._payoff)
        return payoff, demand - self.supply / self._groups, column.group

    def _level_at(self, proposal: Prices) -> float:
        earned = self._lp.payoffs - self._lp.excesses @ proposal.prices
        return float(best_in_each_group(earned, self._lp.group_rows).sum())

    def _move_box(self) -> None:
        """Centre the box on the last proposal if that was an improvement, and solve the LP."""
        level = self._level_at(self._next)
        improved = level < self._level
        if self._at_edge and self._level < math.inf:
            self._radius *= WIDEN if level < self._level + UNSEEN else NARROW
        if improved:
            self.centre = self._next
        self._level = level if improved else self._level_at(self.centre)

        centre = self.centre.prices
        low = np.maximum(centre - 2 * self._radius, 0)
        weights, duals = self._boxed_lp.solve(low, centre + 2 * self._radius, self._deadline)
        step = (duals - centre) / 2
        self._at_edge = max(map(abs, step.tolist())) > 0.999 * self._radius
        if improved:
            fading = (duals == 0) & (centre < FADED * self._radius)
            step[fading] = -centre[fading]
        self._next = self.at(centre + step)
        if self._at_edge:  # The box binds, so these weights may trade in capacity.
            weights = self._lp.solve(deadline=self._deadline)[0]
        self._consider(weights)

    def _consider(self, weights: Array) -> None:
        """Keep this mixture, if it is the best so far."""
        weights = self._feasible(self._lp, weights)
        value = float(weights @ self._lp.payoffs)
        if value > self.lower:
            self.lower = value
            self.mixture = _weighted(weights, self.columns)

    def _feasible(self, lp: MixtureLp, weights: Array) -> Array:
        """These weights, where any excess that rounding let through is sent to idle."""
        weights[(lp.excesses[:, self.supply == 0] > 0).any(axis=1)] = 0.0
        weights /= np.maximum(lp.group_rows @ weights, 1e-300) @ lp.group_rows
        weights[: self._groups] += lp.group_rows @ weights == 0
        excess = weights @ lp.excesses
        over = excess > 1e-15 * self.supply
        if over.any():
            weights *= (self.supply[over] / (self.supply + excess)[over]).min()
            weights[: self._groups] += 1 - lp.group_rows @ weights
        return weights


def _weighted(weights: Array, columns: Sequence[Column]) -> Mixture:
    return [(float(weights[k]), columns[k]) for k in np.flatnonzero(weights > 0).tolist()]
