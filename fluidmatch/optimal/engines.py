"""The engines by name, which of them `auto` runs, and what a refusal recommends."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.grid.oracle import GridOracle
from fluidmatch.optimal.lattice.oracle import LatticeOracle
from fluidmatch.optimal.oracle import Oracle
from fluidmatch.optimal.points.bound import MAX_HORIZON
from fluidmatch.optimal.points.oracle import PointsOracle
from fluidmatch.optimal.points.pace import takes_long_steps
from fluidmatch.optimal.problem import MAX_LIFETIME, Problem
from fluidmatch.optimal.product.capabilities import oracle_for
from fluidmatch.optimal.tree.oracle import TreeOracle
from fluidmatch.support.compiled import Team
from fluidmatch.support.errors import TooLargeError, one_of
from fluidmatch.support.resources import sharing_memory, within_memory

Engine = type[Oracle]

LATTICE, GRID, POINTS = LatticeOracle, GridOracle, PointsOracle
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

FIRST_TIME, SECOND_EFFORT = 0.75, 0.5
"""Of two engines, the first gets this share of a time limit, and the second of the effort."""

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


def _types_with_long_steps(problem: Problem) -> int:
    """The most in a group whose graphs take such steps."""
    owns = (block.problem for block in problem.blocks)
    return max((len(own.rows) for own in owns if takes_long_steps(own)), default=0)


def obstacle_to(engine: Engine, problem: Problem) -> str | None:
    """Why a problem is past an engine's limits, if it is. Its groups must fit at once."""
    with sharing_memory(len(problem.blocks)):
        for _, group, _, own in problem.blocks:
            if obstacle := engine.obstacle(own):
                whose = f"For the group {group.name!r}, with its share of the memory: "
                return whose * bool(problem.groups) + obstacle
    return None


def fits(engine: Engine, problem: Problem) -> bool:
    """Whether it is within them."""
    return obstacle_to(engine, problem) is None


def choose_engines(
    problem: Problem, seconds: float = math.inf, states: float = AUTO_STATES
) -> list[Engine]:
    """The engine to run, and perhaps another for the case that it stops short."""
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
    """The same, among the grid and the points engine."""
    if suits_grid(problem):
        adds = problem.lifetime <= POINTS_LIFETIME or _types_with_long_steps(problem) > 2
        return [GRID, POINTS] if adds else [GRID]
    is_long = problem.lifetime > MAX_HORIZON
    return [POINTS, GRID] if is_long and _has_few_types(problem) else [POINTS]


class Turn(NamedTuple):
    """One engine's run, with its shares of the effort and of the time that is left."""

    engine: Engine
    effort: float = 1.0
    seconds: float = 1.0
    proofs: bool = True
    policies: bool = True
    is_trial: bool = False  # Unless it closes the gap, the next turn starts afresh.


PROOF = Turn(GRID, 0.0, policies=False)
"""It has only the effort that the grid left, if that gave way to the graphs' policies. Grids that
serve the bound alone prove more for their size."""

TURNS = {
    3: [
        Turn(GRID, 0.1, 0.15, is_trial=True),
        Turn(POINTS, 0.15, 0.15, proofs=False),
        Turn(GRID, 1.4, 0.75),
        Turn(POINTS, 0.5, 0.4, proofs=False),
        PROOF,
    ],
    4: [
        Turn(POINTS, 0.5, 0.15, proofs=False),
        Turn(GRID, 0.25, 0.15, policies=False),
        Turn(GRID, 1.85, 0.75),
        Turn(POINTS, 2.0, 0.5, proofs=False),
        PROOF,
    ],
}
"""For a long life, by the number of types. A pass on a fine grid is too dear to search for prices
with, and a coarse grid's policies mislead. So small graphs find the prices first. Most markets of
three types close without that help, and those of four need a short proof as well. Where all types
are slow to tell apart, no controller can match larger graphs, which take over."""


def turns(engines: Sequence[Engine], problem: Problem) -> list[Turn]:
    """The runs of `choose_engines`' choice. Each builds on the last, until the gap is closed."""
    if len(engines) == 1:
        return [Turn(engines[0])]
    stepping = _types_with_long_steps(problem) * (engines[0] is GRID)
    if stepping in TURNS:
        return TURNS[stepping]
    return [Turn(engines[0], seconds=FIRST_TIME), Turn(engines[1], SECOND_EFFORT)]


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
def running(engine: Engine, problem: Problem, budget: Budget) -> Iterator[Oracle]:
    """An engine's oracle, with its threads. Running out of memory is an error that names a cure."""
    cure = "a shorter lifetime or the method 'auto'" if engine.exact else "a lower effort"
    with (
        within_memory(f"The {engine.name} engine", f"Free some, or use {cure}."),
        sharing_memory(len(problem.blocks)),
        Team() as team,
    ):
        yield oracle_for(engine, problem, budget, team)
