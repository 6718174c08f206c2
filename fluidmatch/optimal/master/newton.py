"""A smooth engine's quicker path to the capacities' prices: Newton's method.

A graph's choices are soft, so its demand for each job is smooth in the prices. The prices that
clear it take a few Newton steps, where the LP's own would take hundreds with many jobs. No one
graph meets the capacities exactly, but the master's mixture of the last few does.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fluidmatch.optimal.columns import stacked
from fluidmatch.optimal.master.base import Proposal
from fluidmatch.optimal.master.capacities import CapacityMaster, Prices
from fluidmatch.optimal.master.loop import Loop
from fluidmatch.optimal.master.rounds import Rounds
from fluidmatch.optimal.oracle import Response, Smooth
from fluidmatch.support.arrays import Array


@dataclass(frozen=True)
class Steps:
    """Newton's steps on one graph. An imbalance is the unmet demand and the priced spare capacity,
    in temperatures."""

    cleared: float = 0.15  # At this imbalance the prices are done.
    # A node chooses for its own belief, which may hurt others who are sent there. With many types,
    # the earlier ages' response to that makes demand too erratic, so the graph is then anchored:
    free: int = 6  # after so many steps,
    erratic: float = 15.0  # if the imbalance is still this large.
    per_curvature: int = 3  # The curvature costs more than a step, so it serves so many.
    first_damping: float = 0.3  # With no curvature, a price moves 1 / damping temperatures.
    least_damping: float = 0.02
    shared_damping: float = 0.03  # A job's goes by its own imbalance, and this share of the mean.
    overshoot: float = 0.6  # A step is cut back if it ends uphill by this share of its first slope.
    undershoot: float = 0.6  # If it ends downhill by this share, the curvature was too high.
    closed: float = 1e-7  # A job with less supply in a life gets a price that no worker would pay.


@dataclass(frozen=True)
class Reheating:
    """Sharp choices can make demand too rough to clear."""

    rise: float = 2.5  # After such a round the next is so much softer,
    mild: float = 0.005  # up to the gap or this temperature,
    usual_life: int = 30  # or less past this life, which pays for softness in more choices.
    fall: float = 1.2  # After a round that cleared, the next is at most so much sharper.


@dataclass(frozen=True)
class Shading:
    """A loose relaxation's market is more like one of known types, so p* suits its proof. A tight
    one needs the graphs' own prices."""

    tight: float = 0.2  # If more than this share of the regret is unproven,
    slope: float = 2.0  # a proof's prices move toward p* by so many times the excess,
    most: float = 0.8  # up to this share of the way.


STEPS, REHEATING, SHADING = Steps(), Reheating(), Shading()


class NewtonRounds(Rounds):
    """Each round moves the prices until its graph's demand meets the supply."""

    STEPS_PER_JOB = 0.25

    master: CapacityMaster

    def __init__(self, loop: Loop[CapacityMaster, Smooth]) -> None:
        super().__init__(loop)
        lifetime = self.oracle.problem.lifetime
        self._open = self.master.supply * lifetime >= STEPS.closed
        self._prices = self._earlier_prices = self.master.start.prices + ~self._open * lifetime
        self._spare = self.master.supply  # The capacity that the last response left unused
        self._damping = STEPS.first_damping
        self._stride = 1.0
        self._coldest = 0.0
        self._has_proven = False

    def temperature(self, level: int) -> float:
        mild = REHEATING.mild * min(REHEATING.usual_life / self.oracle.problem.life.mean, 1.0)
        harmless = min(self.master.gap / self.oracle.scale, mild)
        return max(self.oracle.usual_temperature(level), min(self._coldest, harmless))

    def first_proposal(self) -> Prices:
        self._earlier_prices = self._prices
        return self.master.at(self._prices)

    def proposal_to_prove(self) -> Prices:
        master = self.master
        unproven = master.gap / (master.known - master.lower)
        shade = np.clip(SHADING.slope * (unproven - SHADING.tight), 0, SHADING.most)
        # Until one proof has been tried at the graphs' own prices, a loose bound says nothing.
        shade *= self._has_proven
        self._has_proven = True
        own = master.policy_prices
        return master.at(np.where(self._open, own + shade * (master.start.prices - own), own))

    def tune(self, proposal: Proposal, first: Response, metered: bool) -> None:
        oracle = self.oracle
        self._take(self._prices, first)
        for number in range(self.steps):
            if self._imbalance <= STEPS.cleared or oracle.meter.left == 0:
                break
            if number >= STEPS.free and self._imbalance > STEPS.erratic:
                oracle.anchor()
            if number % STEPS.per_curvature == 0:
                curvature = oracle.curvature()
            self._line_search(self._newton_step(curvature / self._stride))
        self._damping = min(self._damping, STEPS.first_damping)
        if self._imbalance > STEPS.cleared:
            self._coldest = REHEATING.rise * oracle.temperature
        else:
            self._coldest = min(self._coldest, oracle.temperature) / REHEATING.fall
        self.master.solve()
        self.loop.take(self.master.centre, Response())  # The gap may be closed now.

    @property
    def _unbalanced(self) -> Array:
        """The jobs whose price is wrong, if their spare capacity is not 0."""
        return self._open & ((self._prices > 0) | (self._spare < 0))

    @property
    def _imbalance(self) -> float:
        return float(np.abs(self._spare[self._unbalanced]).sum() / self.oracle.temperature)

    def _newton_step(self, curvature: Array) -> Array:
        """Newton's step in the prices, with Levenberg and Marquardt's damping."""
        free = self._unbalanced
        spare = self._spare[free]
        damping = self._damping * (np.abs(spare) + STEPS.shared_damping * np.abs(spare).mean())
        damping /= self.oracle.temperature * self.oracle.scale
        step = np.zeros(len(free))
        step[free] = -np.linalg.solve(curvature[np.ix_(free, free)] + np.diag(damping), spare)
        return np.maximum(step, -self._prices)

    def _line_search(self, step: Array) -> None:
        """Take a step, and cut it back if it went too far. The spare capacity is (20)'s slope."""
        start = self._prices
        slope = self._spare @ step
        self._move_to(start + step)
        end_slope = self._spare @ step
        if end_slope < 0:
            self._damping = max(self._damping / 2, STEPS.least_damping)
            self._stride *= 2 if end_slope < STEPS.undershoot * slope else 1
        elif end_slope > -STEPS.overshoot * slope:
            self._damping *= 2
            self._stride = max(self._stride / 3, 1.0)
            kept = slope / (slope - end_slope) if slope < 0 else 0.0
            self._move_to(start + kept * step)

    def _move_to(self, prices: Array) -> None:
        self._take(prices, self.oracle.best_response(self.master.at(prices).rewards))

    def _take(self, prices: Array, response: Response) -> None:
        master = self.master
        self._prices = prices
        routing = stacked(response.columns).sum(axis=0)
        self._spare = master.supply - master.market.prior @ routing[:, :-1]
        # A graph overshoots, as its links are fixed. So two rounds' mean is the steadier guess.
        master.steady_prices = (prices + self._earlier_prices) / 2
        self.loop.take(master.at(prices), response)
