"""Workers on their way through the grids: equations (4)-(6) for each true type, summed by node."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from fluidmatch.optimal.grid.forward_kernel import LANES, TILE, Cohort, forward_ages
from fluidmatch.optimal.grid.model import (
    BATCH_WORK,
    CALL_WORK,
    FOR_EVER,
    SPLIT_WORK,
    Controller,
    GridModel,
    Moves,
)
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array

MOVE_WORK = 2.0
"""The work of moving one node's masses, for each corner of each outcome."""

FACTOR_WORK = 60.0
"""The work for each entry in the factors of a sparse linear system."""

LEAST_RELAXED = 1e-10
"""The bound's own workers only show where to refine, so a lighter mass of them is dropped."""

CACHE_LINE = 64


class Traffic(NamedTuple):
    """What a run met in one epoch, for all types together. It shapes the next grid."""

    arriving: Array  # [arrival]: the workers who start the epoch with that belief
    visits: Array  # [node, job]: their periods there
    regrets: Array  # [node]: the regret to go, averaged over the ages

    @classmethod
    def mixed(cls, weighted: Sequence[tuple[float, Traffic]]) -> Traffic:
        """The traffic of some runs, which each have this share of the workers."""
        weights, parts = zip(*weighted, strict=True)
        arriving, visits, regrets = (np.tensordot(weights, a, 1) for a in zip(*parts, strict=True))
        return cls(arriving, visits, regrets / sum(weights))


class Run:
    """Workers who follow a controller. Any who do the same jobs will do."""

    def __init__(self, model: GridModel, controller: Controller, problem: Problem) -> None:
        self._model = model
        self._controller = controller
        self._problem = problem
        self._least_mass = problem.rarity * min(1e-17, 1e-13 / problem.lifetime)
        self._periods = np.zeros((math.ceil(problem.types / LANES), 2, problem.jobs + 1, LANES))
        self.age = 0
        self.traffic: list[Traffic] = []
        self._enter(np.ones((1, problem.types)))

    def _enter(self, arriving: Array) -> None:
        """Start the next epoch, with these `masses[arrival, type]`."""
        problem = self._problem
        self.epoch = self._model.epochs[len(self.traffic)]
        self._rules = self._controller.epochs[len(self.traffic)]
        self._ages = self._rules.changes[:, 0].copy()
        self._applied = int(self._ages.searchsorted(self.age, side="right"))
        masses = self._arrived(arriving)
        self._cohorts = self._cohorts_of(masses)
        self.rule = self._cohorts[0].rule
        blank = np.zeros(self._cohorts[0].visits.shape, np.float32), np.zeros(len(masses))
        self.traffic.append(Traffic(arriving @ problem.prior, *blank))

    def _arrived(self, arriving: Array) -> Array:
        return np.asarray(self.epoch.entry @ arriving)

    @property
    def _moves(self) -> Moves:
        return self.epoch.roundings

    def _cohorts_of(self, arrived: Array) -> list[Cohort]:
        problem = self._problem
        return [
            self._cohort(number, problem.prior[own], problem.moves[own, :-1], arrived[:, own])
            for number in range(len(self._periods))
            for own in [slice(number * LANES, (number + 1) * LANES)]
        ]

    def _cohort(self, number: int, shares: Array, chances: Array, arrived: Array) -> Cohort:
        """Some types, side by side in a vector's lanes."""
        problem = self._problem
        nodes, types = arrived.shape
        tiles = math.ceil(nodes / TILE)
        prior, moves = np.zeros(LANES), np.zeros((problem.jobs, problem.outcomes, LANES))
        prior[:types], moves[:, :, :types] = shares, chances.transpose(1, 2, 0)
        halves = 2 if MOVE_WORK * self._model.span * nodes > SPLIT_WORK else 1
        masses = _aligned_zeros(2, halves, tiles * TILE, LANES)
        masses[self.age % 2, 0, :nodes, :types] = arrived
        rule = self._rules.rule.copy()
        _, changed, actions = self._rules.changes[: self._applied].T
        rule[changed] = actions
        sums = self._periods[number], np.zeros((nodes, problem.jobs), np.float32)
        return Cohort(prior, moves, masses, np.ones((2, halves, tiles), bool), rule, *sums)

    def masses_at(self, nodes: Any = slice(None)) -> Array:
        """`[node, type]`."""
        copies = (cohort.masses[self.age % 2, :, : len(self.rule)] for cohort in self._cohorts)
        return np.hstack([sum(half[nodes] for half in copy) for copy in copies])[
            :, : self._problem.types
        ]

    @property
    def occupied(self) -> Array:
        """The nodes that may have any mass."""
        tiles = np.any([cohort.occupied[self.age % 2] for cohort in self._cohorts], axis=(0, 1))
        return np.flatnonzero(tiles.repeat(TILE)[: len(self.rule)])

    def live(self, until: int) -> None:
        """Go on to that age."""
        model = self._model
        while self.age < until:
            border = [rules.first for rules in self._controller.epochs[len(self.traffic) :]][:1]
            halves = self._cohorts[0].occupied.shape[1]
            batch = 1 if halves > 1 else 1 + int(BATCH_WORK / model.span / len(self.rule))
            end = min(until, self.age + batch, *border)
            before, self._applied = self._applied, int(self._ages.searchsorted(end, side="right"))
            tables = *self._moves, self._rules.changes[before : self._applied]
            stays = self._problem.life.stays(end, self.age)
            calls = [
                (*tables, self._least_mass, cohort, half, self.age, stays)
                for cohort in self._cohorts
                for half in range(halves)
            ]
            moves = sum(model.team.map(forward_ages, calls))
            scans = len(self.rule) * len(self._cohorts) * (1 + len(stays)) / TILE / 2
            model.spend(MOVE_WORK * model.span * moves + scans + 3 * CALL_WORK)
            self.age = end
            if end in border:
                self.count_visits()
                self._enter(self.masses_at())

    def count_visits(self) -> None:
        """Put this epoch's in its traffic."""
        self.traffic[-1].visits[:] = sum(cohort.visits for cohort in self._cohorts)

    def so_far(self, settled: int) -> Controller:
        """The controller, without the rules for any later age."""
        last = self._rules._replace(changes=self._rules.changes[: self._applied].copy())
        return Controller((*self._controller.epochs[: len(self.traffic) - 1], last), settled)

    def flows(self) -> Array:
        """`[type, action]`, at the present age."""
        actions = self._problem.jobs + 1
        return np.array([np.bincount(self.rule, mass, actions) for mass in self.masses_at().T])

    def routing(self, settled: int) -> Array:
        """If everyone keeps her present action for life, or else the rule serves for ever."""
        problem = self._problem
        lived = self._lived()
        if settled == FOR_EVER and problem.life.is_memoryless:
            return problem.routing(lived + np.array(list(self._stationary_periods())))
        return problem.routing(lived + problem.periods_left(self.age) * self.flows())

    def _lived(self) -> Array:
        """`[type, action]`: the periods so far."""
        return np.hstack(list(self._periods.sum(axis=1))).T[: self._problem.types]

    def _stationary_periods(self) -> Iterator[Array]:
        """Each type's on each action. The visits x to the nodes solve x = masses + moves x."""
        roundings, problem = self.epoch.roundings, self._problem
        for moves, masses in zip(problem.moves, self.masses_at().T, strict=True):
            chances = roundings.shares * moves[:-1].repeat(self.epoch.grid.types, axis=1)[:, None]
            step = problem.life.stay(0) * roundings._replace(shares=chances).under(self.rule).T
            system = scipy.sparse.identity(len(masses), format="csc") - step
            factors = scipy.sparse.linalg.splu(system.tocsc())
            self._model.spend(FACTOR_WORK * factors.nnz)
            yield np.bincount(self.rule, np.maximum(factors.solve(masses.copy()), 0.0), len(moves))


class RelaxedRun(Run):
    """Workers as the bound sees them. They move by its splits, which tell of their types, so a node
    is their true belief. Each node's masses are then a multiple of its weights, and one lane holds
    that. This is no policy, so it need not be exact either."""

    def __init__(self, model: GridModel, controller: Controller, problem: Problem) -> None:
        super().__init__(model, controller, problem)
        self._least_mass = LEAST_RELAXED

    def _arrived(self, arriving: Array) -> Array:
        totals = self.epoch.arrivals.sum(axis=1)
        return np.asarray(self.epoch.entry_splits.T @ (arriving @ self._problem.prior / totals))

    @property
    def _moves(self) -> Moves:
        return self.epoch.splits

    def _cohorts_of(self, arrived: Array) -> list[Cohort]:
        moves = np.ones((1, self._problem.jobs, self._problem.outcomes))
        return [self._cohort(0, np.ones(1), moves, arrived[:, None])]

    def masses_at(self, nodes: Any = slice(None)) -> Array:
        problem = self._problem
        weights = self.epoch.grid.weights[nodes] / problem.distinct_prior
        return np.asarray(super().masses_at(nodes)[:, :1] * weights[:, problem.places])

    def count_visits(self) -> None:
        self.traffic[-1].visits[:] = self._cohorts[0].visits * self.epoch.grid.totals[:, None]

    def _lived(self) -> Array:
        """Only the visits to jobs are counted, so the rest of the periods so far were idle."""
        problem = self._problem
        at_jobs = sum(
            (epoch.grid.weights / epoch.grid.totals[:, None]).T @ traffic.visits
            for epoch, traffic in zip(self._model.epochs, self.traffic, strict=False)
        )
        own = (at_jobs / problem.distinct_prior[:, None])[problem.places]
        lived = problem.life.mean - problem.periods_left(self.age)[:, -1] * self.flows().sum(axis=1)
        return np.column_stack([own, (lived - own.sum(axis=1)).clip(min=0)])


def _aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line. A vector that straddles two is slow to update."""
    spare = np.zeros(math.prod(shape) + CACHE_LINE // 8)
    return spare[-spare.ctypes.data % CACHE_LINE // 8 :][: math.prod(shape)].reshape(shape)
