"""One way to solve every cvxpy LP: HiGHS's simplex at its tightest tolerances."""

from __future__ import annotations

import math
import time
from typing import Any

SIMPLEX = {
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
    "parallel": "off",
}


def solve_lp(problem: Any, seconds: float = math.inf) -> bool:
    """Solve to a vertex, with its duals. False if the problem is infeasible.

    Raises `TimeoutError` if that takes more than `seconds`.
    """
    deadline = time.monotonic() + seconds
    data, chain, inverse = problem.get_problem_data("HIGHS")
    options = SIMPLEX | {"time_limit": max(deadline - time.monotonic(), 0.0)}
    result = chain.solve_via_data(problem, data, solver_opts={"highs_options": options})
    if time.monotonic() >= deadline:
        raise TimeoutError
    problem.unpack_results(result, chain, inverse)
    if "infeasible" in problem.status:
        return False
    if problem.status != "optimal":
        raise RuntimeError(f"HiGHS stopped early, with status {problem.status}.")
    return True
