"""`nearest`: the point of X^N that is nearest to a routing, or a plane that separates the two."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from fluidmatch.model.lifetime import Life, has_quits
from fluidmatch.model.market import Market, by_job, check_life
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.program.solving import solve_program
from fluidmatch.optimal.program.user_program import UserProgram
from fluidmatch.optimal.results import ATTAINED, ROUNDING, Nearest, Optimum
from fluidmatch.optimal.solve import TOLERANCE, check_tolerance
from fluidmatch.support.arrays import Array, frozen, shares
from fluidmatch.support.errors import InputError
from fluidmatch.support.labels import aligned, labels_of
from fluidmatch.theory.known_types import solve_known_types

ROW_SLACK = 1e-5
"""A target's rows may miss 1 by this much, as they do when copied from a summary."""


def nearest(
    market: Market,
    lifetime: Life,
    routing: ArrayLike | None = None,
    method: str = "auto",
    tolerance: float = TOLERANCE,
    effort: float = 1.0,
    time_limit: float | None = None,
) -> Nearest:
    """Can a routing be learned in N periods? The nearest point of X^N, and a proof if it cannot.

    X^N holds the routings of all WHO policies, so the capacities play no part.

    Parameters
    ----------
    market
        The market.
    lifetime
        N, the periods in a worker's life, or a `Lifetime`.
    routing
        A row for each worker type, and a column for each job and perhaps for idle. By default it is
        x*, the best for known types.
    method
        As for `solve`.
    tolerance
        As for `solve`.
    effort
        As for `solve`.
    time_limit
        Stop after so many seconds, with the best answer so far.

    Returns
    -------
    Nearest
        Whether the routing is `learnable`, and the nearest `routing` with its `policy` and
        `distance`. `weights` and `limit` are the separating inequality.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> near = fm.nearest(fm.load_market("expert-novice"), 5)
    >>> near.learnable, round(near.distance, 3)
    (False, 0.324)
    """
    budget = Budget.of(effort, time_limit)
    lifetime = check_life(market, lifetime)
    tolerance = check_tolerance(tolerance)
    target = (
        solve_known_types(market, lifetime).routing
        if routing is None
        else check_routing(market, routing, has_quits(lifetime))
    )
    program = UserProgram(market, lambda x: -cp.norm(x - target, "fro"), capacities=False)
    found = solve_program(program, lifetime, method, tolerance, budget, break_ties=False)
    return _with_plane(found, frozen(target))


def _with_plane(found: Optimum, target: Array) -> Nearest:
    """The result, with a valid inequality of length 1 if the target breaks it."""
    # The engine proved height + Σ slope x ≤ upper on X^N. Rows that sum to 1 may be centred.
    slope = found.certificate.slope
    means = slope.mean(axis=1, keepdims=True) * (not has_quits(found.lifetime))
    size = float(np.linalg.norm(slope - means)) or 1.0
    weights = (slope - means) / size
    limit = float(found.upper_bound - found.certificate.height - means.sum()) / size + ROUNDING
    common = found.market, found.lifetime, found.method, found.policy, found.routing
    result = Nearest(*common, found.converged, target, None, None)
    if not (weights * found.routing).sum() <= limit:  # The policy itself refutes the inequality.
        return replace(result, converged=False)
    if (weights * target).sum() > limit and result.distance > ATTAINED:
        return replace(result, weights=frozen(weights), limit=limit)
    return result


def check_routing(market: Market, routing: Any, quits: bool = False) -> Array:
    """A user's routing, with idle last. A data frame or a dict of rows is aligned by its labels."""
    if hasattr(routing, "columns"):
        header = labels_of(routing, "columns")
        rows = [
            dict(zip(header, row, strict=True)) if header else row for row in np.asarray(routing)
        ]
        index = labels_of(routing)
        routing = dict(zip(index, rows, strict=True)) if index else rows
    types, actions = len(market.workers), len(market.actions)
    try:
        rows = [
            by_job(market, row, "A row of the routing", idle=len(row) == actions)
            for row in aligned(routing, "The routing", market.workers)
        ]
        matrix = np.array(rows, dtype=float)
    except InputError:
        raise
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape not in ((types, actions), (types, actions - 1)):
        raise InputError(
            f"The routing must be a table of numbers with {types} rows of worker types, and "
            f"{actions - 1} columns of jobs or {actions} with idle last."
        )
    if matrix.shape[1] < actions and quits:
        raise InputError("With quits a row need not sum to 1, so give the share of idle too.")
    if matrix.shape[1] < actions:
        matrix = np.column_stack([matrix, np.maximum(1 - matrix.sum(axis=1), 0.0)])
    for name, row in zip(market.workers, matrix, strict=True):
        if not (
            row.min() >= -ATTAINED
            and (quits or row.sum() >= 1 - ROW_SLACK)
            and row.sum() <= 1 + ROW_SLACK
        ):
            raise InputError(
                f"The routing of {name!r} is {row.tolist()}. Give shares of her life that are "
                "0 or more and add up to " + "at most " * quits + "1 with idle."
            )
    return np.maximum(matrix, 0.0) if quits else shares(np.maximum(matrix, 0.0))
