"""The points engine's quicker path for the capacities: Newton's method on the prices.

A graph's choices are soft, so its demand for each job is smooth in the prices. The prices that
clear it take a few Newton steps, where the LP's own would take hundreds with many jobs. No one
graph meets the capacities exactly, but the master's mixture of the last few does.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fluidmatch.optimal.master.capacities import CapacityMaster, Prices
from fluidmatch.optimal.master.rounds import Rounds
from fluidmatch.optimal.oracle import Response, Step
from fluidmatch.optimal.points.graph import TYPICAL_LIFE, PointsModel
from fluidmatch.support.arrays import Array

FREE_STEPS, SETTLING = 6, 15.0
"""After so many steps, a graph whose imbalance is still so many temperatures is anchored.
A node chooses for its own belief, which may hurt others who are sent there. With many types the
earlier ages' response to that makes demand too erratic for Newton's method."""

REHEATING, RECOOLING, MILD = 2.5, 1.2, 0.005
"""Sharp choices can make demand too rough to clear. After such a round the next is so much softer,
up to the gap or a mild temperature. After one that cleared it is at most so much sharper. A long
life pays for softness in many more choices, so its limit is lower in proportion."""

CURVATURE_STEPS = 3
"""The curvature costs more than a pass, so it serves this many steps."""

CLEARED = 0.15
"""Prices are done when the unmet and the priced spare capacity are this many temperatures."""

FIRST_DAMPING, LEAST_DAMPING, SHARED_DAMPING = 0.3, 0.02, 0.03
"""With no curvature, a price moves 1 / damping temperatures. Each job's damping goes with its own
imbalance, plus this share of the mean."""

OVERSHOOT = 0.6
"""A step is cut back if the slope at its end is uphill by this share of the slope at its start."""

UNDERSHOOT = 0.6
"""If it is still downhill by this share, the curvature was too high, as it is in long lives."""

CLOSED = 1e-7
"""A job with less supply in a lifetime gets a price that no worker would pay."""

TIGHT, SHADING, MOST_SHADE = 0.2, 2.0, 0.8
"""If more than the first share of the regret is unproven, a proof's prices move toward p* by so
many times the excess, up to the last share of the way. A loose relaxation's market is more like one
of known types, so p* suits it. A tight one needs the graphs' own prices."""


class NewtonRounds(Rounds):
    """Each round moves `prices` until its graph's demand meets the supply."""

    STEPS_PER_JOB = 0.25

    master: CapacityMaster

    def __init__(self, model: PointsModel, master: CapacityMaster) -> None:
        super().__init__(model, master)
        self._open = master.supply * model.lifetime >= CLOSED
        self.prices = master.start.prices + ~self._open * model.lifetime
        self._earlier_prices = self.prices
        self._damping = FIRST_DAMPING
        self._stride = 1.0
        self._coldest = 0.0
        self._has_proven = False

    @property
    def steady_prices(self) -> Array:
        """The mean of the last two rounds' prices. A graph overshoots, as its links are fixed."""
        return (self.prices + self._earlier_prices) / 2

    def temperature(self, level: int) -> float:
        mild = MILD * min(TYPICAL_LIFE / self.model.problem.life.mean, 1.0)
        harmless = min(self.master.gap / self.model.scale, mild)
        return max(super().temperature(level), min(self._coldest, harmless))

    def first_proposal(self) -> Prices:
        self._earlier_prices = self.prices
        return self.master.at(self.prices)

    def proposal_to_prove(self) -> Prices:
        master = self.master
        unproven = master.gap / (master.known - master.lower)
        # Until one proof has been tried at the graphs' own prices, a loose bound says nothing.
        shade = np.clip(SHADING * (unproven - TIGHT), 0, MOST_SHADE) if self._has_proven else 0.0
        self._has_proven = True
        own = self.steady_prices
        return master.at(np.where(self._open, own + shade * (master.start.prices - own), own))

    def tuning_steps(self) -> Iterator[Step]:
        temperature = self.choices.temperature
        for number in range(self.passes):
            if self._imbalance <= CLEARED or self.model.meter.left == 0:
                break
            if number >= FREE_STEPS and self._imbalance > SETTLING and self.choices.anchor is None:
                self.choices = replace(self.choices, anchor=self.choices.rewards)
            if number % CURVATURE_STEPS == 0:
                curvature = self.choices.graph.curvature(self.flow, temperature)
            yield from self._line_search(self._newton_step(curvature / self._stride))
        self._damping = min(self._damping, FIRST_DAMPING)
        if self._imbalance > CLEARED:
            self._coldest = REHEATING * temperature
        else:
            self._coldest = min(self._coldest, temperature) / RECOOLING
        self.master.solve()
        yield Step.ready(self.master.centre, Response())  # The gap may be closed now.

    @property
    def _spare(self) -> Array:
        """The capacity that the present choices leave unused."""
        return self.master.supply - self.flow.periods[:-1].sum(axis=1)

    @property
    def _unbalanced(self) -> Array:
        """The jobs whose price is wrong, if their spare capacity is not 0."""
        return self._open & ((self.prices > 0) | (self._spare < 0))

    @property
    def _imbalance(self) -> float:
        """Their unmet demand and spare capacity, in temperatures."""
        return float(np.abs(self._spare[self._unbalanced]).sum() / self.choices.temperature)

    def _newton_step(self, curvature: Array) -> Array:
        """With Levenberg and Marquardt's damping."""
        free = self._unbalanced
        spare = self._spare[free]
        damping = self._damping * (np.abs(spare) + SHARED_DAMPING * np.abs(spare).mean())
        damping /= self.choices.temperature * self.model.scale
        step = np.zeros(len(free))
        step[free] = -np.linalg.solve(curvature[np.ix_(free, free)] + np.diag(damping), spare)
        return np.maximum(step, -self.prices)

    def _line_search(self, step: Array) -> Iterator[Step]:
        """Take a step, and cut it back if it went too far. The spare capacity is (20)'s slope."""
        start = self.prices
        slope = self._spare @ step
        yield self._move_to(start + step)
        end_slope = self._spare @ step
        if end_slope < 0:
            self._damping = max(self._damping / 2, LEAST_DAMPING)
            self._stride *= 2 if end_slope < UNDERSHOOT * slope else 1
        elif end_slope > -OVERSHOOT * slope:
            self._damping *= 2
            self._stride = max(self._stride / 3, 1.0)
            kept = slope / (slope - end_slope) if slope < 0 else 0.0
            yield self._move_to(start + kept * step)

    def _move_to(self, prices: Array) -> Step:
        self.prices = prices
        return Step(self.respond, self.master.at(prices))
