"""The compiled run of a controller, for four true types at once."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel
from fluidmatch.support.numba_internals import add_lanes

U: Any = np.uint64
LANES, TILE = 4, 8
"""So many types move together. Empty nodes are skipped so many at a time."""


class Cohort(NamedTuple):
    """Where the workers of some types are. Two copies take turns: age a's is number a % 2.

    The nodes may be in two halves, for two threads. Each half sends its workers to its own part
    of the next copy, so a node's mass is the sum of the parts.
    """

    prior: Array  # [lane]
    moves: Array  # [job, outcome, lane]: the chance of showing it, and not quitting
    masses: Array  # [copy, half, node, lane]
    occupied: Array  # [copy, half, tile]
    rule: Array  # [node]
    periods: Array  # [half, action, lane]: the sum so far
    visits: Array  # [node, job]: the same for all lanes together, weighed by the prior


@inlined
def _kept(mass: float, least_mass: float) -> float:
    return mass if mass > least_mass else 0.0


@inlined
def _gather(masses: Array, occupied: Array, half: int, tile: int) -> None:
    """Take over the masses that the other half has sent to a tile."""
    other = len(masses) - 1 - half
    if other != half and occupied[other, tile]:
        occupied[other, tile], occupied[half, tile] = False, True
        for node in range(tile * U(TILE), (tile + U(1)) * U(TILE)):
            for lane in range(LANES):
                masses[half, node, lane] += masses[other, node, lane]
                masses[other, node, lane] = 0.0


@inlined
def _step(
    targets: Array,
    rounding: Array,
    least_mass: float,
    cohort: Cohort,
    half: int,
    tiles: tuple[int, int],
    now: int,
    stay: float,
) -> int:
    """One period for some tiles. Returns the number of nodes whose workers had a job."""
    prior, moves, _, _, rule, _, visits = cohort
    masses, after = cohort.masses[now, half], cohort.masses[1 - now, half]
    occupied, occupied_after = cohort.occupied[now, half], cohort.occupied[1 - now, half]
    periods = cohort.periods[half]
    jobs = len(targets)
    outcomes = U(moves.shape[1])
    size = U(targets.shape[2]) // outcomes
    working = 0
    run, sums = jobs, (0.0, 0.0, 0.0, 0.0)  # Neighbours share an action, so add up each run.
    for tile in range(U(tiles[0]), U(tiles[1])):
        _gather(cohort.masses[now], cohort.occupied[now], half, tile)
        if not occupied[tile]:
            continue
        occupied[tile] = False
        for node in range(tile * U(TILE), (tile + U(1)) * U(TILE)):
            a, b = _kept(masses[node, 0], least_mass), _kept(masses[node, 1], least_mass)
            c, d = _kept(masses[node, 2], least_mass), _kept(masses[node, 3], least_mass)
            for lane in range(LANES):
                masses[node, lane] = 0.0
            if a + b + (c + d) == 0:
                continue
            job = rule[node]
            if job != run:
                add_lanes(periods, U(run), sums, 1.0)
                run = job
                sums = (0.0, 0.0, 0.0, 0.0)
            sums = sums[0] + a, sums[1] + b, sums[2] + c, sums[3] + d
            if job == jobs:
                add_lanes(after, node, (a, b, c, d), stay)
                occupied_after[tile] = True
                continue
            working += 1
            visits[node, job] += a * prior[0] + b * prior[1] + (c * prior[2] + d * prior[3])
            a, b, c, d = a * stay, b * stay, c * stay, d * stay
            for outcome in range(outcomes):
                chance = moves[job, outcome]
                shown = a * chance[0], b * chance[1], c * chance[2], d * chance[3]
                for corner in range(outcome * size, (outcome + U(1)) * size):
                    target = U(targets[job, node, corner])
                    add_lanes(after, target, shown, rounding[job, node, corner])
                    occupied_after[target // U(TILE)] = True
    add_lanes(periods, U(run), sums, 1.0)
    return working


@kernel
def forward_ages(
    targets: Array,
    rounding: Array,
    changes: Array,
    least_mass: float,
    cohort: Cohort,
    half: int,
    age: int,
    stays: Array,
) -> int:
    """Live from an age for as many periods as `stays` has, with the `changes` of rule due by then.

    Masses under `least_mass` are dropped. Returns the number of moves. Two halves must wait
    for each other after each period.
    """
    _, halves, tiles = cohort.occupied.shape
    own = half * tiles // halves, (half + 1) * tiles // halves
    applied = moves = 0
    for stay in stays:
        moves += _step(targets, rounding, least_mass, cohort, half, own, age % 2, stay)
        age += 1
        while applied < len(changes) and changes[applied, 0] <= age:
            if own[0] <= changes[applied, 1] // TILE < own[1]:
                cohort.rule[changes[applied, 1]] = changes[applied, 2]
            applied += 1
    return moves
