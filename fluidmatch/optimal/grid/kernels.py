"""The compiled passes over a belief grid. `model.GridModel` explains the tables."""

from __future__ import annotations

from typing import Any

import numpy as np

from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import kernel

U: Any = np.uint64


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
    start: int,
    stop: int,
    targets: Array,
    odds: Array,
    stays: Array,
    payoff: Array,
    rule: Array,
    pending: Array,
    floor: float,
    masses: Array,
    next_masses: Array,
    tallies: Array,
) -> None:
    """Move the mass of some true types through the controller, and leave `masses` empty.

    `tallies[i, 1]` gets the mass at each action that leads back to the same node, with no change
    of rule `pending` there. `tallies[i, 0]` gets the rest, and `tallies[i, 2, 0]` the nodes moved.
    """
    jobs, size = targets.shape[1], U(targets.shape[2] // 2)
    for i in range(start, stop):
        mass, next_mass, active = masses[i], next_masses[i], 0
        for node in range(U(len(mass))):
            here, mass[node] = mass[node], 0.0
            if here <= floor:
                continue
            job = rule[node]
            if job == jobs or stays[node, job] == 1:
                tallies[i, U(pending[node] == 0), job] += here
                next_mass[node] += here
                continue
            active += 1
            tallies[i, 0, job] += here
            won = here * payoff[i, job]
            lost = here - won
            for c in range(size):
                next_mass[targets[node, job, c]] += won * odds[node, job, c]
                next_mass[targets[node, job, c + size]] += lost * odds[node, job, c + size]
        tallies[i, 2, 0] = active
