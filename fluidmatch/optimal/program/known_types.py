"""A user's program with known types, which is where its column generation starts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fluidmatch.optimal.columns import Column, stacked
from fluidmatch.optimal.master.conic import Answer, Program
from fluidmatch.optimal.problem import Problem

CLOSED, MAX_ROUNDS = 1e-8, 60
"""With quits, this gap or so many rounds end the search. Any tangent gives a true bound."""


def with_known_types(program: Program, problem: Problem, pool: Sequence[Column]) -> Answer | None:
    """The best routing if types were known. None if the solver finds none.

    With quits, a known type's routings are the hull of her rules by age, so they are generated as
    in `theory/known_lives.py`. The pool's rows come first, since they may meet the constraints.
    """
    allowed = problem.allowed
    if not problem.life.quits:
        return program.with_known_types(allowed)
    types = np.arange(problem.types)
    routings = stacked(pool)
    is_own = routings.any(axis=2)
    owners, rows = np.nonzero(is_own)[1], routings[is_own]
    answer = program.best_by_type(owners, rows)
    if answer is None:  # The pool falls short, so allow any row that sums to at most 1.
        owners, actions = np.pad(allowed, [(0, 0), (0, 1)], constant_values=True).nonzero()
        return program.best_by_type(owners, np.eye(problem.jobs + 2, problem.jobs + 1)[actions])
    for _ in range(MAX_ROUNDS):
        best = problem.known_routing(np.where(allowed, answer.tangent.slope, -1e100))
        if answer.tangent.at(best) - answer.value <= CLOSED:
            break
        owners = np.append(owners, types)
        rows = np.vstack([rows, best])
        answer = program.best_by_type(owners, rows) or answer
    return answer
