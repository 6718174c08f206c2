"""Problem (14) on belief grids, going backward: a true bound, and a rule for each age."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Final, NamedTuple

import numpy as np

from fluidmatch.model.lifetime import Lifetime
from fluidmatch.optimal.grid import kernels
from fluidmatch.optimal.grid.model import (
    BATCH_WORK,
    CALL_WORK,
    SPLIT_WORK,
    Controller,
    Epoch,
    GridModel,
    Rules,
)
from fluidmatch.optimal.problem import Losses
from fluidmatch.support.arrays import Array

TAIL = 1e-8
"""This last share of a random life has no rule of its own, and no regret in the bound."""

REGRET_GROWTH = 0.2
"""To choose a stand-in, the regret is taken to grow as this power of a life's length."""


class SWEEPS:
    """How long a stationary rule is improved."""

    mean_lives: Final = 30  # Each looks one period further. So many are all of a geometric life.
    window: Final = 8  # The rate at which they converge is taken over one in so many of them.
    # A slow rise can hide behind a quick one. So once they seem to have converged, they go on
    longer: Final = 1.3  # to this many times as many,
    more: Final = 15  # and so many more.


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


@dataclass(frozen=True, eq=False)
class Backward:
    """`regret` is a lower bound on any policy's lifetime regret per unit of mass. From the age
    `early` on there is one stationary rule for the `rest` of a life, after so many `sweeps`."""

    regret: float
    controller: Controller
    early: int
    rest: StandIn
    sweeps: int
    snapshots: dict[int, Array]

    def regrets_at(self, age: int, life: Lifetime) -> Array:
        """A lower bound on the regret to go at each node, for an age that was asked for."""
        if age <= self.early:
            return self.snapshots[age]
        lived = 0 if life.is_memoryless else (age - self.early) / max(self.rest.periods, 1)
        return self.snapshots[self.early] * max(
            1 - lived, 0.0
        )  # It is concave in the periods left.


def backward(
    model: GridModel, losses: Losses, early: int, slack: float, ages: Sequence[int] = ()
) -> Backward:
    """Induct over the `early` ages one by one, after one stationary rule for the rest.

    The stationary solution for a geometric life with the same mean is a bound for a fixed one:
    `stages.py` has the proof. Sweeps rise toward it from 0, so stopping within `slack` of it is
    safe too. The regrets are kept at some `ages`.
    """
    life = model.problem.life
    last = life.horizon(TAIL)
    rest = StandIn.of(life, early)
    by_age = losses.by_age(early)[:, model.problem.rows]
    induction = _Induction(model, model.epochs[-1], by_age)
    sweeps = induction.settle(rest.periods, slack)
    regrets = induction.values[0] * rest.share
    snapshots = {early: regrets}
    epochs: list[Rules] = []
    end = early
    for epoch in reversed(model.epochs):
        if epochs:
            regrets = induction.epoch.on_arrival(regrets)
            induction = _Induction(model, epoch, by_age)
        stops = sorted({epoch.first, end, *(age for age in ages if epoch.first < age < end)})
        induction.start(regrets)
        for first, stop in reversed(list(pairwise(stops))):
            regrets = snapshots[first] = induction.go_back(stop, first)
        epochs.append(induction.rules(end if epochs else last))
        end = epoch.first
    controller = Controller(tuple(epochs[::-1]), last)
    return Backward(model.at_prior(regrets), controller, early, rest, sweeps, snapshots)


def choices_in(epoch: Epoch, losses: Array) -> kernels.Choices:
    """Its tables for the kernels, with these `losses[node, action]`, before any action is tried."""
    nodes = epoch.grid.nodes
    return kernels.Choices(*epoch.splits, losses, np.zeros(nodes, np.uint8), np.zeros(nodes))


def visits_in(epoch: Epoch, periods: float) -> Array:
    """`[node, action]`: how long a stay there lasts, in a geometric life of this mean."""
    stays = np.column_stack([epoch.stays, np.ones(epoch.grid.nodes)])
    return np.asarray(1 / (1 - stays + stays / periods))


class _Induction:
    """One epoch's regrets and rule, as they stand."""

    def __init__(self, model: GridModel, epoch: Epoch, by_age: Array) -> None:
        nodes = epoch.grid.nodes
        self._model = model
        self.epoch = epoch
        self._by_age = np.ascontiguousarray(by_age if len(by_age) > 1 else by_age[:0])
        self._choices = choices_in(epoch, epoch.grid.weights @ by_age[0])
        self._changes = [np.empty((0, 3), np.int32)]
        self._step_work = nodes * (model.span + self._by_age[:1].size)
        middle = [nodes // 2] if self._step_work > SPLIT_WORK else []
        self._halves = list(pairwise([0, *middle, nodes]))
        self.values = np.zeros((2, nodes))

    def _spend(self, steps: int, reports: Sequence[tuple[float, int]]) -> None:
        tried = sum(tried for _, tried in reports) * self._model.problem.jobs * self._model.span
        self._model.spend(steps * self._step_work + tried + CALL_WORK)

    def start(self, regrets: Array) -> None:
        """Take these as the regrets at the epoch's end."""
        self.values[:] = regrets
        self._choices.rivals[:] = 0.0

    def go_back(self, age: int, youngest: int) -> Array:
        """Step from one age back to another, and return the regrets there."""
        model, life = self._model, self._model.problem.life
        rising = life.is_memoryless or not (life.quits or life.kind == "observed")
        batch = 1 if len(self._halves) > 1 else int(BATCH_WORK / self._step_work) + 1
        batch = min(batch, age - youngest)
        logs = [np.empty((batch * (stop - start), 3), np.int32) for start, stop in self._halves]
        while age > youngest:
            until = max(youngest, age - batch)
            varying = life.stays(age, until), self._by_age[until:age], self.epoch.grid.weights
            tables = self._choices, self.values, kernels.Periods(until, *varying, rising)
            calls = [(*half, *tables, log) for half, log in zip(self._halves, logs, strict=True)]
            reports = model.team.map(kernels.backward_ages, calls)
            self._changes += [log[:n].copy() for log, (n, _) in zip(logs, reports, strict=True)]
            self._spend(age - until, reports)
            age = until
        return self.values[age % 2].copy()

    def rules(self, end: int) -> Rules:
        """What a controller does from the epoch's start to that age."""
        changes = np.concatenate(self._changes)
        changes = changes[changes[:, 0] < end]
        by_age = changes[np.argsort(changes[:, 0], kind="stable")]
        return Rules(self.epoch.first, self.epoch.grid, self._choices.rule, by_age)

    def settle(self, periods: float, slack: float) -> int:
        """Find a stationary rule for a life of so many periods. Returns the number of sweeps."""
        if not periods:
            return 0
        model = self._model
        tables = self._choices, visits_in(self.epoch, periods), 1 - 1 / periods
        calls = [
            (*half, *tables, own) for half, own in zip(self._halves, self.values, strict=False)
        ]
        most = periods * (SWEEPS.mean_lives if model.problem.life.is_memoryless else 1)
        limit = model.pass_work + model.allowance / 2
        middle = self._halves[-1][0]
        rises = list[float]()
        unsettled = 4
        while not rises or (len(rises) < most and model.pass_work < limit):
            reports = model.team.map(kernels.stationary_sweep, calls)
            self._spend(1, reports)
            rises.append(max(reports)[0])
            if middle:  # Each half has its own copy of the regrets.
                lower, upper = self.values
                upper[:middle], lower[middle:] = lower[:middle], upper[middle:]
            if rises[-1] * periods <= slack:
                break
            window = len(rises) // SWEEPS.window + 1
            rate = (rises[-1] / rises[max(-1 - window, -len(rises))]) ** (1 / window)
            if rises[-1] > slack * (1 - rate):
                unsettled = len(rises)
            elif len(rises) > SWEEPS.longer * unsettled + SWEEPS.more:
                break
        return len(rises)
