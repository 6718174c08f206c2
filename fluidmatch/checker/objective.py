"""Check the answers of `maximize` and `nearest`.

A bound on a concave objective has two halves. A plane lies above the objective wherever the
constraints hold, and no point of X^N rises above the bound on that plane.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fluidmatch.checker.bounds import linear_bound, out_of_reach
from fluidmatch.checker.constraints import Point, misses, move_to, value_at
from fluidmatch.checker.policies import ROUNDING, checked_routing
from fluidmatch.checker.proof import Audit, Proof
from fluidmatch.model.lifetime import as_lifetime
from fluidmatch.model.market import Market
from fluidmatch.support.arrays import Array
from fluidmatch.support.text import listed

SOLVER_SLACK, SUM_SLACK = 1e-6, 1e-9
"""In shares of the objective's range: what a convex solver may be off by, and a sum."""


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """What a result of `maximize` keeps, so that it can be checked."""

    x: Any  # The routing, as a cvxpy variable
    objective: Any
    constraints: list[tuple[str, Any]]  # As the user wrote and named them
    own_variables: Point  # The values of any others that she used
    sizes: dict[Any, float]  # And their typical sizes
    rescaled: tuple[Any, list[Any]]  # The same objective and constraints, fit for a solver
    unit: float  # The objective's range
    height: float  # The plane is height + Σ slope x
    slope: Array

    def __getstate__(self) -> dict[str, Any]:
        from fluidmatch.support.cvxpy_internals import get_id

        return self.__dict__ | {"last_id": get_id()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """cvxpy tells variables apart by a counter, which starts afresh in another process."""
        from fluidmatch.support.cvxpy_internals import get_id

        last_id = state.pop("last_id")
        while get_id() < last_id:
            pass
        self.__dict__.update(state)


def check_optimum(result: Any, allowed_gap: float) -> Proof:
    """`allowed_gap` is the widest gap at which the result may call itself converged."""
    market = result.market
    audit = Audit()
    given = result.certificate
    point = {given.x: checked_routing(result, audit), **given.own_variables}
    missed = misses(given.constraints, point, given.sizes)
    each = listed(f"{name} by {miss:.3g}" for name, miss in missed.items())
    audit.require(not missed, f"its routing misses {each}")
    value = value_at(given.objective, {**point, given.x: result.routing})
    slack = SUM_SLACK * given.unit + 1e-14 * abs(value)
    same = abs(value - result.value) <= slack
    audit.require(same, f"its objective is {value!r}, and not {result.value!r}")
    audit.proved.append("That routing has the value given, and meets each constraint as written.")
    in_order = result.value <= result.upper_bound <= result.known_types_value
    audit.require(in_order, "its value, its bound and that for known types are out of order")
    gap = result.upper_bound - result.value
    within = gap <= allowed_gap + slack or not result.converged
    audit.require(within, f"it has a gap of {gap:.3g} left")

    life = as_lifetime(result.lifetime)
    rise, horizon = linear_bound(market, life, given.slope, market.capacity > 0)
    bound = given.height + rise
    confirmed = bound <= result.upper_bound + slack
    if horizon is None:
        audit.require(confirmed, f"its plane proves {bound!r}, and not {result.upper_bound!r}")
    if confirmed:
        audit.proved.append("No point of X^N rises above the bound on the result's plane.")
    else:
        audit.not_proved.append(f"The result's own bound. {out_of_reach(horizon)}")
    planes = (
        ("that plane", given.height, given.slope),
        ("its value for known types", result.known_types_value, np.zeros_like(given.slope)),
    )
    # With quits the known types' routings are no simple set, so only the plane is sought afresh.
    agrees = [_is_above(market, life.quits, given, audit, *p) for p in planes[: 2 - life.quits]]
    move_to(point)  # The user's own variables show the result again.
    audit.not_proved.append(
        "That the plane lies above the objective, and the value for known types. These rest on the "
        "convex solver Clarabel, "
        + (
            f"which agrees to {SOLVER_SLACK:g} of the range" + " on the plane" * life.quits
            if all(agrees)
            else "which could not confirm them"
        )
        + " when asked afresh."
    )
    return audit.proof(value, max(bound, value), None, result.policy)


def _is_above(
    market: Market,
    quits: bool,
    given: Certificate,
    audit: Audit,
    name: str,
    height: float,
    slope: Array,
) -> bool:
    """Seek a routing, learnable or not, at which the objective is above a plane."""
    import cvxpy as cp

    x, (objective, constraints) = given.x, given.rescaled
    room = np.minimum(market.capacity / market.total_mass, 1)
    limits = [x >= 0, market.prior @ x[:, :-1] <= room]
    limits.append(cp.sum(x, axis=1) <= 1 if quits else cp.sum(x, axis=1) == 1)
    limits += [x[i, j] == 0 for i, j in np.argwhere(~market.allowed | (room == 0))]
    excess = (objective - height - cp.sum(cp.multiply(slope, x))) / given.unit
    problem = cp.Problem(cp.Maximize(excess), [*limits, *constraints])
    options = {"use_quad_obj": False, "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts=options)
    found = chain.invert(chain.solve_via_data(problem, data, solver_opts=options), inverse)
    if found.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return False
    point = {variable: found.primal_vars[variable.id] for variable in problem.variables()}
    above = value_at(given.objective, point) - height - float((slope * point[x]).sum())
    if above > 10 * SOLVER_SLACK * given.unit and found.status == cp.OPTIMAL:
        audit.require(
            misses(given.constraints, point, given.sizes), f"a routing is {above:.3g} above {name}"
        )
    return bool(above <= SOLVER_SLACK * given.unit)


def check_nearest(result: Any) -> Proof:
    """The distance, and the inequality that separates the target from X^N."""
    audit = Audit()
    routing = checked_routing(result, audit, capacities=False)
    distance = float(np.linalg.norm(routing - result.target))
    least = 0.0
    if result.weights is not None:
        weights = np.asarray(result.weights)
        limit = result.limit
        length, target = float(np.linalg.norm(weights)), float((weights * result.target).sum())
        audit.require(length <= 1 + ROUNDING, f"its weights have a length of {length:.3g}, not 1")
        audit.require(target > limit, "the target does not break its inequality")
        reached = float((weights * routing).sum())
        audit.require(reached <= limit + ROUNDING, "its own policy breaks its inequality")
        most, horizon = linear_bound(result.market, as_lifetime(result.lifetime), weights)
        if horizon is None:
            audit.require(most <= limit + ROUNDING, f"a policy's routing sums to {most!r}")
        if most <= limit + ROUNDING:
            audit.proved.append("Every policy obeys the inequality, and the target does not.")
        else:
            audit.not_proved.append(f"The result's own inequality. {out_of_reach(horizon)}")
        least = min(max(target - most, 0.0), distance)
    return audit.proof(-distance, -least + 0.0, None, result.policy)
