"""Where a belief grid is too coarse, and which cells to cut. No bound's validity rests on this.

A worker who lands inside a cell is sent to one of its corners, which adds variance to her belief.

- The bound hides that variance, times the curvature of the regret to go.
- A controller takes it for evidence. So even where nothing curves, it grows overconfident, and at
  the bottom of an axis it may rule her true type out.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np

from fluidmatch.optimal.grid.beliefs import BeliefGrid
from fluidmatch.optimal.grid.cutting import Cutter
from fluidmatch.optimal.grid.forward import Forward
from fluidmatch.optimal.grid.model import Epoch, GridModel
from fluidmatch.optimal.grid.runs import Traffic
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array


class ESTIMATE:
    """How the errors are estimated."""

    least_visits: Final = 1e-9  # A node with fewer adds nothing.
    # Workers who left one coarse cell at its corners seem to pass the next without error. So any
    # axis counts this share of the variance on the axis that has the most, for its width.
    latent: Final = 0.05
    widest_probe: Final = 7.0  # Curvature is measured one cell away, or at most this many times.
    margin: Final = (
        1e-6  # A probe stays this far inside its cell, as a side may belong to the next.
    )
    faintest: Final = 0.01  # A controller's noise does no harm at a weight under this, over N.
    tie: Final = 0.03  # An action that loses less in a period may be the one that a type keeps.
    work: Final = 750.0  # What all this and the cuts cost, for each node and type


class CONTROLLER:
    """What its own errors count for, beside what the bound hides."""

    noise_per_target: Final = 5.0  # A variance this large is taken to lose the whole target,
    noise_per_hidden: Final = 100.0  # and one this large as much as the bound hides.
    forgotten: Final = 0.3  # A deeper axis costs more than its first cut, so this is discounted.


class CUTS:
    """How a cut is expected to change the errors. Each half gets half of the workers."""

    gain: Final = 3.0  # The variance falls by 4 if a step is longer than the cell, and else by 2.
    batch: Final = 0.12  # This share of the cells is cut at a time.


class Errors(NamedTuple):
    """`[cell, axis]`, summed over the workers who land there."""

    hidden: Array  # The regret that the bound misses
    noise: Array  # The variance in log-weight that a controller gains
    forgotten: Array  # The regret of the types that it rules out wrongly

    @classmethod
    def by_epoch(cls, model: GridModel, runs: Sequence[tuple[float, Forward]]) -> list[Errors]:
        """The errors of a mixture of runs, whose policies may learn in different places."""
        for_life = np.sum([weight * run.for_life for weight, run in runs], axis=0)
        errors = []
        for number, epoch in enumerate(model.epochs):
            model.spend(ESTIMATE.work * epoch.grid.weights.size, setting_up=True)
            met = [(w, run.traffic[number]) for w, run in runs if number < len(run.traffic)]
            if met:
                errors.append(cls._of(model.problem, epoch, Traffic.mixed(met), for_life))
            else:
                errors.append(cls(*np.zeros((3, len(epoch.grid.tree.corners), epoch.grid.types))))
        return errors

    @classmethod
    def _of(cls, problem: Problem, epoch: Epoch, traffic: Traffic, for_life: Array) -> Errors:
        grid = epoch.grid
        masses, landing = _landings(problem, epoch, traffic)
        cells = grid.split(landing)[2]
        lows, highs = grid.bounds()

        def summed(amounts: Array) -> Array:
            return np.bincount(cells, masses * amounts, len(lows))

        variances, centres, noise, forgotten = np.zeros((4, *lows.shape))
        for axis, weights in enumerate(landing.T):
            low, high = lows[cells, axis], highs[cells, axis]
            above, below = (weights - low).clip(min=0), (high - weights).clip(min=0)
            variances[:, axis], centres[:, axis] = summed(above * below), summed(weights)
            matters = (low > 0) & (weights * problem.lifetime > ESTIMATE.faintest)
            lowest, own, highest = np.log(np.where(matters, [low, weights, high], 1.0))
            noise[:, axis] = summed((own - lowest) * (highest - own))
            forgotten[:, axis] = summed((low == 0) * weights * below / np.maximum(high, 1e-300))
        centres /= np.maximum(summed(np.ones(len(cells))), 1e-300)[:, None]
        squares = (highs - lows) ** 2
        most = (variances / np.maximum(squares, 1e-300)).max(axis=1, keepdims=True)
        variances = np.maximum(variances, ESTIMATE.latent * most * squares * (lows > 0))
        hidden = variances * _curvatures(grid, traffic.regrets, centres, variances > 0) / 2
        # A type that is ruled out keeps an action that suits the type on whose face she is.
        tie = ESTIMATE.tie * problem.lifetime
        suits = for_life <= for_life.min(axis=1, keepdims=True) + tie
        mistaken = (suits[:, None] * for_life).max(axis=2) + tie
        return cls(hidden, noise, forgotten * mistaken[lows.argmax(axis=1)])

    def weighed(self, hidden: float, target: float) -> Array:
        """All three as one regret, if the grids hide so much in all and should hide `target`."""
        price = max(target / CONTROLLER.noise_per_target, hidden / CONTROLLER.noise_per_hidden)
        return self.hidden + price * self.noise + CONTROLLER.forgotten * self.forgotten


def _landings(problem: Problem, epoch: Epoch, traffic: Traffic) -> tuple[Array, Array]:
    """The beliefs that workers have before they are split, as a scale and a row of weights."""
    grid = epoch.grid
    nodes, jobs = np.nonzero(traffic.visits > ESTIMATE.least_visits)
    before = grid.weights[nodes] * (traffic.visits[nodes, jobs] / grid.totals[nodes])[:, None]
    after = (before[:, None] * problem.distinct_chances[jobs]).reshape(-1, grid.types)
    arriving = epoch.arrivals * (traffic.arriving / epoch.arrivals.sum(axis=1))[:, None]
    landing = np.vstack([after, arriving])
    scales = landing.max(axis=1)
    return scales[scales > 0], landing[scales > 0] / scales[scales > 0, None]


def _curvatures(grid: BeliefGrid, regrets: Array, centres: Array, wanted: Array) -> Array:
    """`[cell, axis]`: from the regret's kinks at a cell's two ends, in line with its centre."""
    lows, highs = grid.bounds()
    margins = ESTIMATE.margin * (highs - lows)
    centres = centres.clip(lows + margins, highs - margins)
    cells, axes = np.nonzero(wanted)
    low, high, margin = lows[wanted], highs[wanted], margins[wanted]
    ratio = high / np.maximum(low, high / ESTIMATE.widest_probe)
    places = np.array([low / ratio, low + margin, high - margin, high * ratio])
    probes = np.tile(centres[cells], (len(places), 1, 1))
    probes[:, np.arange(len(cells)), axes] = places
    corners, shares, _ = grid.split(probes)
    heights = np.einsum("pnc,pnc->pn", shares, regrets[corners])
    lower, upper = np.abs(np.diff(np.diff(heights, axis=0) / np.diff(places, axis=0), axis=0))
    curvatures = np.zeros(lows.shape)
    curvatures[wanted] = (np.where(low > 0, lower, upper) + upper) / 2 / (high - low)
    return curvatures


def refined(
    grids: Sequence[BeliefGrid], errors: Sequence[Array], costs: Array, target: float, room: float
) -> tuple[list[BeliefGrid], float]:
    """Cut the cells with the most error for their cost, until the errors should add up to `target`
    or the new nodes cost `room`. `costs[grid]` is that of a node.

    Also returns the error to expect.
    """
    errors = list(errors)
    cutters = [Cutter(*grid.tree[1:4], *grid.bounds()) for grid in grids]
    prices = costs * [grid.nodes / len(grid.tree.corners) for grid in grids]  # Those of a cut
    while (expected := sum(own.sum() for own in errors)) > target and room > 0:
        worths = [own.max(axis=1) / price for own, price in zip(errors, prices, strict=True)]
        every = np.concatenate(worths)
        best = np.argsort(-every)[: int(CUTS.batch * np.count_nonzero(every)) + 1]
        spent = prices.repeat([len(own) for own in worths])[best].cumsum()
        last = min(int(spent.searchsorted(room)), len(best) - 1)
        for k, cutter in enumerate(cutters):
            cells = np.flatnonzero(worths[k] >= every[best[last]])
            axes = errors[k][cells].argmax(axis=1)
            cutter.halve(cells, axes)
            room -= prices[k] * len(cells)
            errors[k][cells] /= 2
            errors[k][cells, axes] /= CUTS.gain
            errors[k] = np.vstack([errors[k], errors[k][cells]])
    pairs = zip(cutters, grids, strict=True)
    return [cutter.grid(grid.tree.roots) for cutter, grid in pairs], float(expected)
