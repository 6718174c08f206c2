"""Problem (14) on a belief grid, going backward: a true bound, and a rule for each age."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fluidmatch.lifetime import Lifetime
from fluidmatch.optimal.grid import kernels
from fluidmatch.optimal.grid.model import CALL_WORK, Controller, GridModel
from fluidmatch.optimal.problem import Losses
from fluidmatch.support.arrays import Array

BATCH_WORK = 2e7
"""Compiled code returns after about this much, so that the time limit is looked at."""

SWEEP_COST = 1.3
"""Beside a step back by one age."""

SPLIT_WORK = 250_000
"""A step with more work is done in two halves. This depends on the size alone, so the result is
the same on any number of cores."""

TAIL = 1e-8
"""This last share of a random life has no rule of its own, and no regret in the bound."""

REGRET_GROWTH = 0.2
"""To choose a stand-in, the regret is taken to grow as this power of a life's length."""

MEAN_LIVES = 30
"""A sweep looks one period further ahead. So many mean lives are all of a geometric one."""


class EarlyAges(NamedTuple):
    """The ages that have a rule of their own: at all nodes, and on the edges of the simplex.

    On an edge at most two types are left. The edges are small, no move leaves them, and most slow
    learning happens there.
    """

    everywhere: int
    on_edges: int


@dataclass(frozen=True, eq=False)
class Backward:
    """`regret` is a lower bound on any policy's lifetime regret per unit of mass. At some ages,
    `snapshots[age]` holds the rule and a lower bound on the regret to go. `edge_sweeps` and
    `sweeps` count those of the stationary rule, on the edges and off it."""

    regret: float
    controller: Controller
    snapshots: dict[int, tuple[Array, Array]]
    edge_sweeps: int
    sweeps: int


class StandIn(NamedTuple):
    """The rest of a life, as a fixed one of so many `periods`. Its regret times `share` is a bound.

    Telling the platform the length L can only help it, and the least regret R is concave in a fixed
    length. So R(L) ≥ R(n) min(L, n) / n, for any n. A geometric life needs no stand-in.
    """

    periods: float
    share: float

    @classmethod
    def of(cls, life: Lifetime, age: int) -> StandIn:
        """The best one from an age on. With quits the losses change with age, so there is none."""
        if life.is_memoryless:
            return cls(life.mean, 1.0)
        if life.quits or age >= life.horizon(TAIL):
            return cls(0, 1.0)
        if life.kind == "fixed":
            return cls(life.longest - age, 1.0)
        there = life.survival(life.longest, age)
        lengths = np.arange(1, len(there) + 1)
        shares = there.cumsum() / there[0] / lengths
        best = int((shares * lengths**REGRET_GROWTH).argmax())
        return cls(best + 1, float(shares[best]))


def backward(
    model: GridModel, losses: Losses, early: EarlyAges, slack: float, ages: Sequence[int] = ()
) -> Backward:
    """Induct over the first ages one by one, after one stationary rule for the rest.

    The stationary solution for a geometric life with the same mean is a bound for a fixed one, even
    where some nodes hold bounds found in another way: `stages.py` has the proof. Sweeps rise toward
    it from 0, so stopping within `slack` of it is safe too.
    """
    life = model.problem.life
    everywhere = early.everywhere
    rest = StandIn.of(life, everywhere)
    on_edges = min(early.on_edges, everywhere + int(rest.periods))
    induction = _Induction(model, losses.by_age(everywhere)[:, model.rows], slack, ages)
    edges = np.flatnonzero(model.on_edge).astype(np.uint32)
    edge_sweeps = induction.settle(edges, on_edges, everywhere + rest.periods - on_edges)
    induction.go_back(edges, on_edges, everywhere, Lifetime.fixed(on_edges + 1))
    sweeps = max((induction.settle(n, everywhere, rest.periods) for n in _strata(model)), default=0)
    induction.values *= rest.share
    induction.go_back(np.arange(model.grid.nodes, dtype=np.uint32), everywhere, 0, life)
    last = life.horizon(TAIL)
    changes = np.concatenate(induction.changes)
    changes = changes[changes[:, 0] < last]
    changes = changes[np.argsort(changes[:, 0], kind="stable")]
    controller = Controller(model.grid, induction.rule, changes, last)
    regret = model.at_prior(induction.values[0])
    return Backward(regret, controller, induction.snapshots, edge_sweeps, sweeps)


def _strata(model: GridModel) -> Iterator[Array]:
    """The nodes off the edges, in sets that no move leaves but for an earlier one.

    A type that is ruled out stays so, and no box leads to an exact node.
    """
    exact = np.arange(model.grid.nodes) >= model.grid.first_exact
    stratum = np.where(exact, model.grid.types + 1, model.types_left)
    for number in range(3, model.grid.types + 2):
        yield np.flatnonzero((stratum == number) & ~model.on_edge).astype(np.uint32)


class _Induction:
    """The regrets and the rule, as they stand."""

    def __init__(self, model: GridModel, by_age: Array, slack: float, ages: Sequence[int]) -> None:
        nodes = model.grid.nodes
        self._model = model
        self._losses = model.weights @ by_age[0]
        self._by_age = np.ascontiguousarray(by_age if len(by_age) > 1 else by_age[:0])
        self._slack = slack
        self.values, self.rule = np.zeros((2, nodes)), np.zeros(nodes, np.uint8)
        self.changes = [np.empty((0, 3), np.int32)]
        self.snapshots = {age: (np.zeros(nodes, np.uint8), np.zeros(nodes)) for age in ages}

    def _halves(self, nodes: Array) -> list[Array]:
        large = len(nodes) * self._model.node_work > SPLIT_WORK
        return np.array_split(nodes, 2 if large else 1)

    def _record(self, shares: dict[int, float], nodes: Array, regrets: Array) -> None:
        """Put the rule, and a share of the regrets, in the snapshots of some ages."""
        places = nodes.astype(np.intp)
        actions = self.rule[places]
        values = regrets[places]
        for age, share in shares.items():
            rule, snapshot = self.snapshots[age]
            rule[places] = actions
            snapshot[places] = share * values

    def go_back(self, nodes: Array, age: int, youngest: int, life: Lifetime) -> None:
        """Step from one age back to another, on nodes that no move leaves."""
        model = self._model
        halves = self._halves(nodes)
        work = len(nodes) * (model.node_work + self._by_age[:1].size)
        tables = model.corners, model.shares, self._losses, self.values, self.rule
        logs = [np.empty((4 * len(half) + 1000, 3), np.int32) for half in halves]
        batch = 1 if len(halves) > 1 else int(BATCH_WORK / work) + 1
        while age > youngest:
            until = max([youngest, age - batch, *(a for a in self.snapshots if a < age)])
            varying = life.stays(age, until), self._by_age[until:age], model.weights
            periods = kernels.Periods(until, *varying)
            calls = [
                (half, *tables, periods, age, log) for half, log in zip(halves, logs, strict=True)
            ]
            reports = model.team.map(kernels.backward_ages, calls)
            self.changes += [log[:n].copy() for log, (_, n) in zip(logs, reports, strict=True) if n]
            model.spend((age - reports[0][0]) * work + CALL_WORK)
            if (age := reports[0][0]) in self.snapshots:
                self._record({age: 1.0}, nodes, self.values[age % 2])

    def settle(self, nodes: Array, age: int, periods: float) -> int:
        """Give some nodes a stationary rule for the periods from this age on. Counts the sweeps."""
        model = self._model
        slack = self._slack
        memoryless = model.problem.life.is_memoryless
        halves = self._halves(nodes)
        if not periods or not len(nodes):
            return 0
        visits = 1 / (1 - model.stays + model.stays / periods)
        tables = model.corners, model.shares, self._losses, visits, float(periods)
        regrets = self.values[age % 2]
        work = SWEEP_COST * len(nodes) * model.node_work + CALL_WORK
        copies = [regrets, *(regrets.copy() for _ in halves[1:])]
        calls = [(half, *tables, own, self.rule) for half, own in zip(halves, copies, strict=True)]
        rises = list[float]()
        unsettled = 4
        middle = halves[-1][0]
        while len(rises) < min(
            periods * (MEAN_LIVES if memoryless else 1), max(model.allowance / 2 / work, 1)
        ):
            model.spend(work)
            rises.append(max(model.team.map(kernels.stationary_sweep, calls)))
            if len(halves) > 1:
                copies[1][:middle], regrets[middle:] = regrets[:middle], copies[1][middle:]
            if rises[-1] * periods <= slack:
                break
            window = len(rises) // 8 + 1
            rate = (rises[-1] / rises[max(-1 - window, -len(rises))]) ** (1 / window)
            if rises[-1] > slack * (1 - rate):
                unsettled = len(rises)
            elif len(rises) > 1.3 * unsettled + 15:  # A slow rise can hide behind a quick one.
                break
        # The regret is concave in the periods left.
        lived = {a: 0 if memoryless else a - age for a in self.snapshots if a >= age}
        older = {a: max(1 - gone / periods, 0.0) for a, gone in lived.items()}
        self._record(older, nodes, regrets)
        return len(rises)
