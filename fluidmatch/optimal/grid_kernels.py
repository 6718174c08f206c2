"""The compiled passes over a belief grid. `grid_model.GridModel` explains the tables."""

from __future__ import annotations

import numpy as np

from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import kernel

U = np.uint64


@kernel
def backward_step(
    start: int,
    stop: int,
    corners: Array,
    shares: Array,
    losses: Array,
    later: Array,
    regrets: Array,
    rule: Array,
    later_rule: Array,
) -> None:
    """One step of Bellman's equation for the regret to go. Near-ties keep the later action."""
    jobs, span = U(corners.shape[1]), U(corners.shape[2])
    for node in range(U(start), U(stop)):
        best, choice = losses[node, jobs] + later[node], jobs
        usual = best
        for job in range(jobs):
            wins, defeats = losses[node, job], 0.0
            for c in range(U(0), span, U(2)):
                wins += shares[node, job, c] * later[corners[node, job, c]]
                defeats += shares[node, job, c + U(1)] * later[corners[node, job, c + U(1)]]
            regret = wins + defeats
            usual = regret if job == later_rule[node] else usual
            choice, best = job if regret < best else choice, min(regret, best)
        regrets[node] = best
        rule[node] = later_rule[node] if usual <= best * (1 + 1e-13) else choice


@kernel
def stationary_sweep(
    start: int,
    stop: int,
    corners: Array,
    shares: Array,
    losses: Array,
    visits: Array,
    periods: float,
    copies: Array,
    rule: Array,
    rises: Array,
) -> None:
    """A Gauss-Seidel sweep for a life that ends with chance 1 / periods each period.

    `visits` is the expected length of a stay at a node, so staying is solved in closed form.
    Each half of the nodes works on its own copy of the regrets, and notes its largest rise.
    """
    jobs, span = U(corners.shape[1]), U(corners.shape[2])
    survival, rise, regrets = 1 - 1 / periods, 0.0, copies[min(start, 1)]
    for node in range(U(start), U(stop)):
        before, regrets[node] = regrets[node], 0.0
        best, choice = losses[node, jobs] * periods, jobs
        for job in range(jobs):
            wins = defeats = 0.0
            for c in range(U(0), span, U(2)):
                wins += shares[node, job, c] * regrets[corners[node, job, c]]
                defeats += shares[node, job, c + U(1)] * regrets[corners[node, job, c + U(1)]]
            regret = (losses[node, job] + survival * (wins + defeats)) * visits[node, job]
            choice, best = job if regret < best else choice, min(regret, best)
        regrets[node], rule[node] = best, choice
        rise = max(rise, best - before)
    rises[min(start, 1)] = rise


@kernel
def forward_step(
    corners: Array,
    shares: Array,
    totals: Array,
    stays: Array,
    chances: Array,
    rule: Array,
    pending: Array,
    floor: float,
    mass: Array,
    next_mass: Array,
    moving: Array,
    resting: Array,
) -> int:
    """Move each true type's mass through the controller, and leave `mass` empty.

    The mass at each action is added to `resting` where the action leads back to the same node
    and no change of rule is `pending` there, and otherwise to `moving`. Returns the number of nodes that moved.
    """
    jobs, types, size = corners.shape[1], U(mass.shape[1]), U(corners.shape[2] // 2)
    active = 0
    for node in range(U(len(mass))):
        total = 0.0
        for i in range(types):
            total += mass[node, i]
        if total == 0:
            continue
        job = rule[node]
        if job == jobs or stays[node, job] == 1:
            tally = moving if pending[node] else resting
            for i in range(types):
                tally[job, i] += mass[node, i]
                next_mass[node, i] += mass[node, i]
        elif total > floor:
            active += 1
            for i in range(types):
                moving[job, i] += mass[node, i]
            for outcome in range(U(2)):
                first, norm = outcome * size, 0.0
                for c in range(first, first + size):
                    norm += shares[node, job, c] * totals[corners[node, job, c]]
                if norm == 0:  # The node rules this outcome out, so the controller stays put.
                    for i in range(types):
                        next_mass[node, i] += mass[node, i] * chances[job, outcome, i]
                    continue
                scale = 1 / norm
                for c in range(first, first + size):
                    corner = corners[node, job, c]
                    chance = shares[node, job, c] * totals[corner] * scale
                    for i in range(types):
                        next_mass[corner, i] += chance * mass[node, i] * chances[job, outcome, i]
        for i in range(types):
            mass[node, i] = 0.0
    return active
