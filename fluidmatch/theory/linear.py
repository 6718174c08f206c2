"""One way to solve every cvxpy LP: HiGHS's simplex at its tightest tolerances."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from typing import Any

SIMPLEX = {
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
    "parallel": "off",
}


FALLBACKS: tuple[dict[str, Any], ...] = (
    {},
    {"presolve": "off"},
    {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
)
"""Near ties can defeat the presolve, or the tightest tolerances. These are tried in turn."""


class SolverFailedError(RuntimeError):
    """HiGHS gave no answer under any of its settings."""


def solve_lp(problem: Any, seconds: float = math.inf) -> bool:
    """Solve to a vertex, with its duals. False if the problem is infeasible.

    Raises `TimeoutError` if that takes more than `seconds`.
    """
    from cvxpy import SolverError

    deadline = time.monotonic() + seconds
    data, chain, inverse = problem.get_problem_data("HIGHS")
    for fallback in FALLBACKS:
        options = SIMPLEX | fallback | {"time_limit": max(deadline - time.monotonic(), 0.0)}
        with suppress(SolverError, ValueError):
            result = chain.solve_via_data(problem, data, solver_opts={"highs_options": options})
            if time.monotonic() >= deadline:
                raise TimeoutError
            problem.unpack_results(result, chain, inverse)
            if problem.status == "optimal" or "infeasible" in problem.status:
                return bool(problem.status == "optimal")
    raise SolverFailedError("HiGHS could not solve a linear program.")
