"""The engines by name, which of them `auto` runs, and what a refusal recommends."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from fluidmatch.optimal.budget import Budget, Meter
from fluidmatch.optimal.grid.oracle import ProofOracle
from fluidmatch.optimal.lattice.oracle import LatticeOracle
from fluidmatch.optimal.oracle import Oracle
from fluidmatch.optimal.points.bound import MAX_HORIZON
from fluidmatch.optimal.points.oracle import PointsOracle
from fluidmatch.optimal.points.pace import takes_long_steps
from fluidmatch.optimal.problem import MAX_LIFETIME, Problem
from fluidmatch.optimal.product.capabilities import oracle_for
from fluidmatch.optimal.tree.oracle import TreeOracle
from fluidmatch.optimal.two_types.ladder import GridWithLadder
from fluidmatch.support.compiled import Team
from fluidmatch.support.errors import TooLargeError, one_of
from fluidmatch.support.resources import sharing_memory, within_memory

Engine = type[Oracle]

LATTICE, GRID, POINTS, PROOF = LatticeOracle, GridWithLadder, PointsOracle, ProofOracle
ENGINES: dict[str, Engine] = {
    "tree": TreeOracle,
    "lattice": LATTICE,
    "grid": GRID,
    "points": POINTS,
}

AUTO_STATES = 1e8
"""`auto` takes the lattice up to this cost, which is about ten seconds."""

PATIENCE = 10
"""Where no grid fits, a bracket takes minutes too, so the lattice may cost this much more."""

STATES_PER_SECOND = 3e6
"""Under a time limit, the lattice is taken only if it would finish even at this low speed."""

GRID_TYPES, GRID_MOVES = 4, 60
"""Past so many types, or jobs times outcomes, the points engine does better than the grid."""


POINTS_LIFETIME = 10_000
"""In a longer life, only a graph with long steps adds to the grid's policies. With two types, their
sequential tests are better still."""


def engines_for(method: str, problem: Problem, seconds: float = math.inf) -> list[Engine]:
    """The engine that a user's method names, or else those that suit."""
    if one_of(method, ("auto", *ENGINES), "method") == "auto":
        return choose_engines(problem, seconds)
    return [ENGINES[method]]


def suits_grid(problem: Problem) -> bool:
    """Whether the grid is the better of the two engines that give a bracket."""
    moves = max((block.problem.jobs for block in problem.blocks), default=0) * problem.outcomes
    return _has_few_types(problem) and moves <= GRID_MOVES


def _has_few_types(problem: Problem) -> bool:
    return all(len(block.problem.rows) <= GRID_TYPES for block in problem.blocks)


def obstacle_to(engine: Engine, problem: Problem) -> str | None:
    """Why a problem is past an engine's limits, if it is. Its groups must fit at once."""
    with sharing_memory(len(problem.blocks)):
        for _, group, _, own in problem.blocks:
            if obstacle := engine.obstacle(own):
                whose = f"For the group {group.name!r}, with its share of the memory: "
                return whose * bool(problem.groups) + obstacle
    return None


def fits(engine: Engine, problem: Problem) -> bool:
    """Whether a problem is within an engine's limits."""
    return obstacle_to(engine, problem) is None


def choose_engines(
    problem: Problem, seconds: float = math.inf, states: float = AUTO_STATES
) -> list[Engine]:
    """The lattice if it is quick, with a bracket to fall back on under a time limit. Otherwise the
    engines that share the work on a bracket."""
    if fits(LATTICE, problem) and _is_quick(problem, seconds, states):
        return [LATTICE] if seconds == math.inf else [LATTICE, POINTS]
    return bracket_engines(problem)


def _is_quick(problem: Problem, seconds: float, states: float) -> bool:
    """Whether the lattice is worth its time. Asking the grid reads the free memory, so ask last."""
    costs = [0.0, *(LATTICE.cost(block.problem) for block in problem.blocks)]
    if max(costs) > states * PATIENCE or sum(costs) > seconds * STATES_PER_SECOND:
        return False
    return max(costs) <= states or not fits(GRID, problem)


def bracket_engines(problem: Problem) -> list[Engine]:
    """The engines that share the work on a bracket. The first is the one that suits best."""
    if suits_grid(problem):
        many = [block.problem for block in problem.blocks if len(block.problem.rows) > 2]
        adds = problem.lifetime <= POINTS_LIFETIME or any(map(takes_long_steps, many))
        return [GRID, *[POINTS] * adds, *[PROOF] * bool(many)]
    is_long = problem.lifetime > MAX_HORIZON
    return [POINTS, GRID] if is_long and _has_few_types(problem) else [POINTS]


def checked(engine: Engine, problem: Problem) -> Engine:
    """The engine, unless the problem is past its limits. Then say which others it is within."""
    obstacle = obstacle_to(engine, problem)
    if obstacle is None:
        return engine
    advice = [obstacle]
    if fits(LATTICE, problem):
        advice.append("The method 'lattice' solves this exactly.")
    bracket = bracket_engines(problem)[0]
    reach = "" if problem.lifetime <= MAX_LIFETIME else f" up to N = {MAX_LIFETIME:.0e}"
    if bracket is not engine:
        advice.append(f"The method {bracket.name!r} gives a proven bracket{reach}.")
    raise TooLargeError(" ".join(advice))


@contextmanager
def running(engines: Sequence[Engine], problem: Problem, budget: Budget) -> Iterator[list[Oracle]]:
    """Some engines' oracles, which share their threads and one meter.

    Running out of memory is an error that names a cure.
    """
    first = checked(engines[0], problem)
    engines = [e for e in engines if fits(e, problem) and (e.has_policies or budget.proofs)]
    cure = "a shorter lifetime or the method 'auto'" if first.exact else "a lower effort"
    meter = Meter(budget, sum(engine.WORK for engine in engines))
    with (
        within_memory(f"The {first.name} engine", f"Free some, or use {cure}."),
        sharing_memory(len(problem.blocks)),
        Team() as team,
    ):
        yield [oracle_for(engine, problem, meter, team) for engine in engines]
