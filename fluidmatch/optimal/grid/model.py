"""Problem (14) on a belief grid: a true bound going backward, a real policy going forward."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from fluidmatch.dynamics.policy import outcome_chances
from fluidmatch.market import Market
from fluidmatch.optimal.budget import Budget, Meter
from fluidmatch.optimal.grid import kernels
from fluidmatch.optimal.grid.beliefs import BeliefGrid
from fluidmatch.optimal.twins import distinct_types
from fluidmatch.support.arrays import Array, shares
from fluidmatch.support.compiled import Team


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
    """`regret` is a lower bound on any policy's lifetime regret per unit of mass.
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
    the matching weights, in which the chance of the outcome is included. `work` counts about
    one for each nanosecond of a pass, and a pass cuts itself short, validly, at `allowance`.
    """

    def __init__(
        self,
        market: Market,
        grid: BeliefGrid,
        team: Team,
        allowance: float = np.inf,
        meter: Meter | None = None,
    ) -> None:
        self.work, self._meter = 0.0, meter or Meter(Budget(), np.inf)
        self.market, self.grid, self._team, self._allowance = market, grid, team, allowance
        self.rows, prior = distinct_types(market)
        jobs, every = len(market.jobs), np.arange(grid.nodes)
        self.weights = grid.weights(every)
        self.totals, lifted = self.weights.sum(axis=1), grid.lifted(every)
        self.chances = outcome_chances(market.payoff[self.rows]).T.reshape(jobs, 2, -1).copy()
        shape = grid.nodes, jobs, 2 * grid.types
        self.corners, self.shares = np.empty(shape, dtype=np.uint32), np.empty(shape)
        self._targets, self._odds = np.empty(shape, dtype=np.uint32), np.empty(shape)
        self.stays = np.empty(shape[:2])
        for nodes in np.array_split(every, self.corners.size // 1_000_000 + 1):
            self._spend(100.0 * len(nodes) * jobs * shape[2])
            here, flat = nodes[:, None, None, None], (len(nodes), *shape[1:])
            corners, weights = grid.split(self.weights[nodes, None, None] * self.chances)
            self.corners[nodes], self.shares[nodes] = corners.reshape(flat), weights.reshape(flat)
            away = (corners != here) & (weights > 0)
            stay = np.minimum((weights * ~away).sum(axis=(2, 3)), 1 - 1e-16)
            self.stays[nodes] = np.where(away.any(axis=(2, 3)), stay, 1.0)
            # After an outcome that its node rules out, the controller stays put.
            ruled_out = ~weights.any(axis=3, keepdims=True)
            self._targets[nodes] = lifted[np.where(ruled_out, here, corners)].reshape(flat)
            self._odds[nodes] = shares(weights * self.totals[corners] + ruled_out).reshape(flat)
        corners, weights = self._prior = grid.split(prior)
        self._start = np.bincount(
            lifted[corners], shares(weights * self.totals[corners]), grid.nodes
        )
        self._spend(1e7)
        self.step_work = self.corners.size + 12_000  # A call from Python has a cost of its own.

    def _spend(self, work: float) -> None:
        self.work += work
        self._meter.spend(work)

    def backward(
        self, gaps: Array, lifetime: int, youth: int, slack: float, ages: Collection[int] = ()
    ) -> Backward:
        """Induct over the first `youth` ages one by one, after one stationary rule for the rest.

        `gaps` is what each type loses at each action, against her best.

        The stationary solution M, for a geometric life with the same mean n, is still a bound.
        Bellman's operator is concave, so t M / n stays under the regret to go at every t ≤ n.
        Sweeps rise toward M from 0, so stopping within `slack` of it is safe too.
        """
        losses = self.weights @ gaps[self.rows]
        regrets, rule, sweeps = self._stationary(losses, lifetime - youth, slack)
        snapshots = {youth: (rule.copy(), regrets.copy())} if ages and sweeps else {}
        later, later_rule = np.empty_like(regrets), np.empty_like(rule)
        cuts, changes = self._team.cuts(0, self.grid.nodes, self.corners.size), []
        for age in reversed(range(youth)):
            self._spend(self.step_work)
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
        revisions = np.concatenate([np.empty((0, 3), dtype=np.int32), *reversed(changes)])
        regret = float(self._prior[1] @ regrets[self._prior[0]]) * (1 - 1e-15 * (lifetime + 100))
        return Backward(regret, Controller(self.grid, rule, revisions, lifetime), snapshots, sweeps)

    def _stationary(self, losses: Array, periods: int, slack: float) -> tuple[Array, Array, int]:
        nodes = self.grid.nodes
        copies, rule, rise = np.zeros((2, nodes)), np.zeros(nodes, dtype=np.uint8), np.zeros(2)
        if periods == 0:
            return copies[0], rule, 0
        visits = 1 / (1 - self.stays + self.stays / periods)
        tables = self.corners, self.shares, losses, visits, float(periods)
        # The split depends on the size alone, so the result is the same on any number of cores.
        half = nodes // 2 if self.corners.size > 200_000 else nodes
        cuts, rises, unsettled = sorted({0, half, nodes}), list[float](), 4
        while len(rises) < min(periods, max(self._allowance / self.step_work, 1)):
            self._spend(1.3 * self.step_work)
            self._team.run(kernels.stationary_sweep, cuts, *tables, copies, rule, rise)
            copies[1, :half], copies[0, half:] = copies[0, :half], copies[1, half:]
            rises.append(max(rise))
            if rises[-1] * periods <= slack:
                break
            window = len(rises) // 8 + 1
            rate = (rises[-1] / rises[max(-1 - window, -len(rises))]) ** (1 / window)
            if rises[-1] > slack * (1 - rate):
                unsettled = len(rises)
            elif len(rises) > 1.3 * unsettled + 15:  # A slow rise can hide behind a quick one.
                break
        return copies[0], rule, len(rises)

    def forward(
        self,
        controller: Controller,
        market: Market,
        lifetime: int,
        gaps: Array,
        slack: float = -1.0,
        ages: Collection[int] = (),
    ) -> Forward:
        """Run the controller for each true type of a market: equations (4)-(6), summed by node.

        It is settled early, once repeating the present actions for life loses under `slack`.
        """
        types, nodes, prior = len(market.workers), self.grid.nodes, market.prior
        gaps = gaps * prior[:, None]
        mass, next_mass = np.zeros((2, types, nodes))
        mass[:] = self._start
        rule, changes = controller.rule.copy(), controller.changes
        pending = np.bincount(changes[:, 1], minlength=nodes).astype(np.int32)
        tables = self._targets, self._odds, self.stays, market.payoff.copy(), rule, pending
        # Spare rows keep two threads' tallies out of the same cache line.
        periods, tallies = np.zeros(gaps.shape), np.zeros((types, 8, gaps.shape[1]))
        floor, losses, visits, applied, work = min(1e-19, 1e-13 / lifetime), [], {}, 0, 0.0
        last, limit = min(controller.settled, lifetime - 1), self.work + self._allowance
        for age in range(last + 1):
            if applied < len(changes) and changes[applied, 0] == age:
                end = bisect_right(changes[:, 0], age, lo=applied)
                rule[changes[applied:end, 1]] = changes[applied:end, 2]
                pending[changes[applied:end, 1]] -= 1
                applied = end
            if age in ages:
                visits[age] = seen = np.zeros(nodes, dtype=np.float32)
            if visits and age % (1 + age // 64) == 0:  # Old ages change slowly, so sample them.
                seen += np.einsum("i,in->n", prior * (1 + age // 64), mass)
            tallies[:] = 0.0
            cuts = self._team.cuts(0, types, work)
            self._team.run(kernels.forward_step, cuts, *tables, floor, mass, next_mass, tallies)
            mass, next_mass = next_mass, mass
            work = nodes * types + 5 * self.grid.types * tallies[:, 2, 0].sum()
            self._spend(work + 25_000)
            losses.append(float(np.vdot(tallies[:, 0], gaps)))
            at_stake = losses[-1]
            if age > 100 and applied == len(changes):  # A loss that has stopped falling is sunk.
                change = max(abs(losses[age // k] - losses[-1]) for k in (2, 3))
                at_stake = min(at_stake, 4 * change)
            done = age == last or self.work > limit or at_stake * (lifetime - age) <= slack
            periods += (tallies[:, 0] + tallies[:, 1]) * (lifetime - age if done else 1)
            if done:
                break
        settled = replace(controller, changes=changes[:applied].copy(), settled=age)
        return Forward(shares(periods), settled, np.array(losses), visits)
