"""`maximize`: a user's own objective over X^N."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import Market, check_life
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.program.solving import solve_program
from fluidmatch.optimal.program.user_program import UserProgram
from fluidmatch.optimal.results import Optimum
from fluidmatch.optimal.solve import TOLERANCE, check_tolerance
from fluidmatch.support.arrays import Array
from fluidmatch.theory.linear import SolverFailedError


def maximize(
    market: Market,
    lifetime: Life,
    objective: Callable[[Any], Any],
    constraints: Callable[[Any], Any] | None = None,
    method: str = "auto",
    tolerance: float = TOLERANCE,
    effort: float = 1.0,
    time_limit: float | None = None,
) -> Optimum:
    """The WHO policy that is best for your own objective, with a bound on all others.

    The capacities always apply. Among policies that tie, it leans toward a higher payoff rate.

    Parameters
    ----------
    market
        The market.
    lifetime
        N, the periods in a worker's life, or a `Lifetime`.
    objective
        A function from the routing x to a concave cvxpy scalar. x has a row for each worker type
        and a column for each job, with idle last.
    constraints
        A function from x to a list of convex cvxpy constraints. A dict of them gives each a name,
        for the message if it cannot be met.
    method
        As for `solve`.
    tolerance
        For a bracket, the gap as a share of what not knowing the types costs the objective.
    effort
        As for `solve`.
    time_limit
        Stop after so many seconds, with the best answer so far.

    Returns
    -------
    Optimum
        The `policy`, its `routing`, the objective's `value` there, and an `upper_bound` on it.
        `converged` says whether they are as close as was asked. `prices` and `duals` say what
        more capacity, and looser constraints, would be worth.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> import cvxpy as cp
    >>> market = fm.load_market("scarce")
    >>> def worst_off(x):
    ...     return cp.min(cp.sum(cp.multiply(market.payoff, x[:, :-1]), axis=1))
    >>> fair = fm.maximize(market, 5, worst_off)
    >>> round(fair.value, 4), fair.exact
    (0.212, True)
    """
    budget = Budget.of(effort, time_limit)
    lifetime = check_life(market, lifetime)
    tolerance = check_tolerance(tolerance)
    program = UserProgram(market, objective, constraints)
    return solve_program(program, lifetime, method, tolerance, budget, break_ties=True)


def known_types_optimum(market: Market, objective: Callable[[Any], Any]) -> Array:
    """The routing that is best for an objective if the types are known, for one that has one."""
    program = UserProgram(market, objective)
    allowed = Problem.of(market, 1).allowed
    answer = program.conic().with_known_types(allowed)
    if answer is None:
        raise SolverFailedError("Clarabel could not solve the program for known types.")
    routing = np.zeros((len(market.workers), len(market.actions)))
    routing[allowed] = answer.weights
    return routing
