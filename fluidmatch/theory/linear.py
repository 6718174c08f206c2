"""One way to solve every cvxpy LP: HiGHS's simplex at its tightest tolerances."""

from __future__ import annotations

import math
from typing import Any

SIMPLEX = {
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
    "parallel": "off",
}


def solve_lp(problem: Any, seconds: float = math.inf) -> bool:
    """Solve to a vertex, with its duals. False if the problem is infeasible."""
    problem.solve(solver="HIGHS", highs_options=SIMPLEX | {"time_limit": float(seconds)})
    if "infeasible" in problem.status:
        return False
    if problem.status != "optimal":
        raise RuntimeError(f"HiGHS stopped early, with status {problem.status}.")
    return True
