"""Problem (14) on a belief grid: a true bound going backward, a real policy going forward."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from fluidmatch.dynamics.policy import outcome_chances
from fluidmatch.market import Market
from fluidmatch.optimal import grid_kernels as kernels
from fluidmatch.optimal.beliefs import BeliefGrid
from fluidmatch.support.arrays import Array, shares
from fluidmatch.support.compiled import Team
from fluidmatch.theory.known_types import payoff_gaps


def distinct_types(market: Market) -> tuple[Array, Array]:
    """The types that a belief must tell apart: a row of the market for each, and their prior."""
    present = np.flatnonzero(market.mass > 0)
    first: dict[bytes, int] = {}
    twin = [first.setdefault(market.payoff[i].tobytes(), int(i)) for i in present]
    rows = np.array(list(first.values()))
    return rows, np.bincount(twin, market.prior[present])[rows]


@dataclass(frozen=True, eq=False)
class Controller:
    """A WHO policy with a hidden node of a belief grid.

    The node starts at a random corner of the prior's cell. After each outcome it moves to a
    random corner of the cell of its updated belief. `rule` is the action at each node at age 0,
    and each row (age, node, action) of `changes` revises it. From age `settled` on, neither the
    node nor the rule changes.
    """

    grid: BeliefGrid
    rule: Array
    changes: Array
    settled: int


@dataclass(frozen=True, eq=False)
class Backward:
    """`regret` is a lower bound on any policy's lifetime regret per unit of mass at the prices.
    `snapshots[age]` holds the rule at that age, and the regret to go from the age after."""

    regret: float
    controller: Controller
    snapshots: dict[int, tuple[Array, Array]]
    sweeps: int


@dataclass(frozen=True, eq=False)
class Forward:
    """`losses[age]` is the loss of the workers who are still learning at that age, and
    `visits[age]` the mass at each node, summed from that age to the next one listed."""

    routing: Array
    controller: Controller
    losses: Array
    visits: dict[int, Array]


class GridModel:
    """The moves between the nodes of a grid.

    `corners[node, job]` lists where a win leads and then where a loss leads, and `shares` holds
    the matching weights, in which the chance of the outcome is included. `work` counts the
    entries of these tables that the passes have read, and a pass cuts itself short, validly,
    when it has read `allowance` of them.
    """

    def __init__(
        self, market: Market, grid: BeliefGrid, team: Team, allowance: float = np.inf
    ) -> None:
        self.market, self.grid, self.work, self._team = market, grid, 0.0, team
        self._allowance = allowance
        self.rows, prior = distinct_types(market)
        jobs = len(market.jobs)
        self.weights = grid.weights(np.arange(grid.nodes))
        self.totals = self.weights.sum(axis=1)
        self.chances = outcome_chances(market.payoff[self.rows]).T.reshape(jobs, 2, -1).copy()
        self.corners = np.empty((grid.nodes, jobs, 2 * grid.types), dtype=np.uint32)
        self.shares = np.empty(self.corners.shape)
        self.stays = np.empty((grid.nodes, jobs))
        step = 1_000_000 // self.corners[0].size + 1
        for start in range(0, grid.nodes, step):
            nodes = np.arange(start, min(start + step, grid.nodes))
            moves = grid.split(self.weights[nodes, None, None] * self.chances)
            corners, weights = (x.reshape(len(nodes), jobs, -1) for x in moves)
            self.corners[nodes], self.shares[nodes] = corners, weights
            away = (corners != nodes[:, None, None]) & (weights > 0)
            stay = np.minimum((weights * ~away).sum(axis=2), 1 - 1e-16)
            self.stays[nodes] = np.where(away.any(axis=2), stay, 1.0)
        self._start = grid.split(prior)
        self.step_work = self.corners.size + 12_000  # A call from Python costs as much again.

    def backward(
        self, prices: Array, lifetime: int, youth: int, slack: float, ages: Collection[int] = ()
    ) -> Backward:
        """Induct over the first `youth` ages one by one, after one stationary rule for the rest.

        The stationary solution M, for a geometric life with the same mean n, is still a bound.
        Bellman's operator is concave, so t M / n stays under the regret to go at every t ≤ n.
        Sweeps rise toward M from 0, so stopping within `slack` of it is safe too.
        """
        nodes, entries = self.grid.nodes, self.corners.size
        losses = self.weights @ payoff_gaps(self.market, prices)[self.rows]
        regrets, rule = np.zeros(nodes), np.zeros(nodes, dtype=np.uint8)
        sweeps = self._settle(losses, lifetime - youth, slack, regrets, rule)
        snapshots = {youth: (rule.copy(), regrets.copy())} if ages and sweeps else {}
        later, later_rule = np.empty_like(regrets), np.empty_like(rule)
        cuts, changes = self._team.cuts(0, nodes, entries), []
        for age in reversed(range(youth)):
            regrets, later, rule, later_rule = later, regrets, later_rule, rule
            tables = self.corners, self.shares, losses
            self._team.run(kernels.backward_step, cuts, *tables, later, regrets, rule, later_rule)
            changed = (rule != later_rule).nonzero()[0]
            if len(changed) and age + 1 < lifetime:
                change = np.empty((len(changed), 3), dtype=np.int32)
                change[:, 0], change[:, 1], change[:, 2] = age + 1, changed, later_rule[changed]
                changes.append(change)
            if age in ages:
                snapshots[age] = rule.copy(), later.copy()
        self.work += (youth + 1.3 * sweeps) * self.step_work
        revisions = np.concatenate([np.empty((0, 3), dtype=np.int32), *reversed(changes)])
        regret = float(self._start[1] @ regrets[self._start[0]]) * (1 - 1e-15 * (lifetime + 100))
        return Backward(regret, Controller(self.grid, rule, revisions, lifetime), snapshots, sweeps)

    def _settle(
        self, losses: Array, periods: int, slack: float, regrets: Array, rule: Array
    ) -> int:
        if periods == 0:
            return 0
        visits = 1 / (1 - self.stays + self.stays / periods)
        tables = self.corners, self.shares, losses, visits, float(periods)
        # The split depends on the size alone, so the result is the same on any number of cores.
        half = len(regrets) // 2 if self.corners.size > 200_000 else len(regrets)
        cuts, copies, rise = (
            sorted({0, half, len(regrets)}),
            np.zeros((2, len(regrets))),
            np.zeros(2),
        )
        rises: list[float] = []
        while len(rises) < min(periods, max(self._allowance / self.step_work, 1)):
            self._team.run(kernels.stationary_sweep, cuts, *tables, copies, rule, rise)
            copies[1, :half], copies[0, half:] = copies[0, :half], copies[1, half:]
            rises.append(max(rise))
            window = len(rises) // 8 + 1
            if rises[-1] <= 1e-3 * slack / len(rises):
                break
            if len(rises) > 4 and rises[-1] < rises[-1 - window]:
                rate = (rises[-1] / rises[-1 - window]) ** (1 / window)
                if rises[-1] <= slack * (1 - rate):
                    break
        regrets[:] = copies[0]
        return len(rises)

    def forward(
        self,
        controller: Controller,
        market: Market,
        lifetime: int,
        prices: Array,
        slack: float = -1.0,
        ages: Collection[int] = (),
    ) -> Forward:
        """Run the controller for each true type of a market: equations (4)-(6), summed by node.

        It is settled early, once repeating the present actions for life loses under `slack`.
        """
        types, nodes = len(market.workers), self.grid.nodes
        chances = outcome_chances(market.payoff).T.reshape(-1, 2, types).copy()
        prior = market.prior
        gaps = (payoff_gaps(market, prices) * prior[:, None]).T.copy()
        mass, next_mass = np.zeros((nodes, types)), np.zeros((nodes, types))
        np.add.at(
            mass, self._start[0], shares(self._start[1] * self.totals[self._start[0]])[:, None]
        )
        rule, changes = controller.rule.copy(), controller.changes
        pending = np.bincount(changes[:, 1], minlength=nodes).astype(np.int32)
        periods, now = np.zeros(gaps.shape), np.zeros((2, *gaps.shape))
        tables = self.corners, self.shares, self.totals, self.stays, chances
        floor, losses, visits, applied = 1e-19 / lifetime, [], {}, 0
        last, limit = min(controller.settled, lifetime - 1), self.work + self._allowance
        for age in range(last + 1):
            if applied < len(changes) and changes[applied, 0] == age:
                end = bisect_right(changes[:, 0], age, lo=applied)
                rule[changes[applied:end, 1]] = changes[applied:end, 2]
                pending[changes[applied:end, 1]] -= 1
                applied = end
            if age in ages:
                visits[age] = seen = np.zeros(nodes, dtype=np.float32)
            if visits:
                seen += mass @ prior
            now[:] = 0.0
            active = kernels.forward_step(*tables, rule, pending, floor, mass, next_mass, *now)
            mass, next_mass = next_mass, mass
            self.work += nodes * types + 13 * active * types * self.grid.types + 25_000
            losses.append(float(np.vdot(now[0], gaps)))
            done = age == last or self.work > limit or losses[-1] * (lifetime - age) <= slack
            periods += (now[0] + now[1]) * (lifetime - age if done else 1)
            if done:
                break
        settled = replace(controller, changes=changes[:applied].copy(), settled=age)
        return Forward(shares(periods.T), settled, np.array(losses), visits)
