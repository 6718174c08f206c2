"""A user's objective and constraints, checked, as programs over the routing x."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, Self

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, Inequality, NonNeg, Zero

from fluidmatch.checker.constraints import Point, entries_at, misses, value_at
from fluidmatch.checker.objective import Certificate
from fluidmatch.model.market import Market, closed_jobs, supply
from fluidmatch.optimal.master.conic import Program, Tangent
from fluidmatch.optimal.program.rewriting import rewritten
from fluidmatch.optimal.program.scaling import Scaler
from fluidmatch.optimal.program.sizes import variable_sizes
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError, plain

DOMAIN = "the objective's domain"
"""The name of the constraints without which the objective is not finite."""

INDICATOR = "an indicator's constraint"

SOLVER_SLIP = 1e-8
"""A routing that the solver found may miss a rescaled constraint by this much."""


class UserProgram:
    """Maximise `objective(x)` subject to `constraints(x)`, and to the capacities if `capacities`.

    `actions` marks those that a policy may take.
    """

    def __init__(
        self,
        market: Market,
        objective: Callable[[Any], Any],
        constraints: Callable[[Any], Any] | None = None,
        capacities: bool = True,
    ) -> None:
        self.market, self.capacities = market, capacities
        self.actions = np.append(~(closed_jobs(market) & capacities), True)
        self._x = cp.Variable((len(market.workers), len(market.actions)), name="x")
        objective = _checked_objective(self._called(objective, "objective"))
        given = [] if constraints is None else self._called(constraints, "constraints")
        implied: list[Any] = []
        self._objective = rewritten(objective, implied)
        named = [
            (name, rewritten(_checked_constraint(name, c), implied)) for name, c in _named(given)
        ]
        self._constraints = named + [
            (INDICATOR, _checked_constraint(INDICATOR, c)) for c in implied
        ]
        self._domain = [(DOMAIN, c) for c in self._objective.domain if c.is_dcp()]
        # No policy uses a closed job, so its limit would only deny the solver an interior.
        room = np.where(self.actions[:-1] & capacities, supply(market), 2.0)
        self._limits = [market.prior @ self._x[:, :-1] <= room]
        self._sizes = variable_sizes(self._x, [self._objective, *(c for _, c in self._constraints)])
        self._own_sizes = {v: size for v, size in self._sizes.items() if v is not self._x}
        self._rescale(Scaler(self._sizes))

    def _rescale(self, scaler: Scaler) -> None:
        self._scaled_objective = scaler.objective(self._objective)
        scaled = [scaler.constraint(c) for _, c in self._constraints]
        self._scaled = [constraint for constraint, _ in scaled]
        self._factors = [factor for _, factor in scaled]
        self._scaled_domain = [scaler.constraint(c)[0] for _, c in self._domain]

    def near(self, point: Point) -> Self:
        """The same program, scaled for the sizes that its terms have at a point."""
        other = copy.copy(self)
        other._rescale(Scaler(self._sizes, point))
        return other

    def conic(self, leeway: float = 0.0) -> Program:
        """Its conic form, where each rescaled constraint may be missed by `leeway`."""
        given = [_relaxed(c, leeway) if leeway else c for c in self._scaled]
        return self._compiled(self._scaled_objective, given)

    def shortfall(self) -> Program | None:
        """Minimise the largest miss of a rescaled constraint. None if there is nothing to miss."""
        miss = cp.Variable(name="miss")
        relaxed = [_relaxed(c, miss) for c in self._scaled + self._scaled_domain]
        return self._compiled(-miss, [*relaxed, miss >= -1]) if relaxed else None

    def value(self, routing: Array) -> float | None:
        """The objective at a routing. None if that depends on other variables too."""
        sees_only_x = self._sees_only_x(self._objective)
        return value_at(self._objective, {self._x: routing}) if sees_only_x else None

    def misses(self, routing: Array) -> dict[str, float]:
        """By how much a routing misses each constraint that depends on nothing else."""
        named = [(n, c) for n, c in self._constraints + self._domain if self._sees_only_x(c)]
        return misses(named, {self._x: routing}, {})

    def point(self, routing: Array, program: Program) -> Point | None:
        """The routing, with the best values of the user's own variables. None if there are none."""
        if not self._own_sizes:
            return {self._x: routing}
        return program.variables_at(routing) or self.conic(SOLVER_SLIP).variables_at(routing)

    def as_written(self, point: Point) -> tuple[float, dict[str, float]]:
        """The objective at a point, and by how much it misses any of the user's constraints."""
        return value_at(self._objective, point), misses(self._constraints, point, self._own_sizes)

    def certificate(self, point: Point, unit: float, plane: Tangent) -> Certificate:
        """What `verify` needs."""
        own = {variable: value for variable, value in point.items() if variable is not self._x}
        written = self._x, self._objective, self._constraints
        rescaled = self._scaled_objective, self._scaled
        return Certificate(
            *written, own, self._own_sizes, rescaled, unit, plane.height, plane.slope
        )

    def duals(
        self, program: Program, multipliers: Array | float, point: Point
    ) -> tuple[Array, dict[str, Any]]:
        """The jobs' prices and each constraint's dual variable, in the user's own units."""
        *own, limits = program.duals(multipliers)
        prices = np.maximum(limits, 0.0) / self.market.total_mass * (supply(self.market) <= 1)
        duals = {}
        for (name, written), dual, factor, compiled in zip(
            self._constraints, own, self._factors, program.constraints, strict=False
        ):
            if isinstance(written, Equality | Zero) and isinstance(compiled, Inequality):
                dual = dual * np.sign(entries_at(written, point)).reshape(written.shape)
            if name != INDICATOR:
                is_cone = isinstance(dual, list)
                duals[name] = [side / factor for side in dual] if is_cone else plain(dual / factor)
        return np.where(self.actions[:-1], prices, np.nan), duals

    def _sees_only_x(self, part: Any) -> bool:
        return all(variable is self._x for variable in part.variables())

    def _called(self, function: Callable[[Any], Any], what: str) -> Any:
        if not callable(function) or isinstance(function, cp.Expression):
            example = "cp.min(x[:, 0])" if what == "objective" else "[x[0, 0] >= 0.1]"
            raise InputError(
                f"The {what} must be a function of the routing x, such as lambda x: {example}."
            )
        try:
            return function(self._x)
        except InputError:
            raise
        except Exception as error:
            rows, columns = self._x.shape
            raise InputError(
                f"The {what} failed with {type(error).__name__}: {str(error).strip()}\n"
                f"Write it with cvxpy's functions. x has {rows} rows of worker types and {columns} "
                "columns: the jobs, then idle. So x[:, :-1] has the shape of the payoff."
            ) from error

    def _compiled(self, objective: Any, constraints: list[Any]) -> Program:
        try:
            return Program(self._x, objective, [*constraints, *self._limits])
        except (cp.SolverError, cp.error.DCPError, ValueError, NotImplementedError) as error:
            raise InputError(
                f"cvxpy could not state this problem for its solver Clarabel: {error}"
            ) from error


def _checked_objective(objective: Any) -> Any:
    if isinstance(objective, cp.Minimize):
        raise InputError("The objective is maximised. To minimise f, return -f, not Minimize(f).")
    if isinstance(objective, cp.Maximize):
        objective = objective.expr
    if isinstance(objective, Real | np.ndarray) and not isinstance(objective, bool):
        _check_finite("The objective", [objective])
        objective = cp.Constant(objective)
    if not isinstance(objective, cp.Expression):
        raise InputError(
            f"The objective returned {type(objective).__name__}; return a cvxpy expression of x."
        )
    if not objective.is_scalar():
        raise InputError(
            f"The objective is not a scalar: its shape is {objective.shape}. Reduce it to one "
            "number, with cp.sum or cp.min for example."
        )
    _check_leaves("The objective", objective)
    if not objective.is_concave() or not objective.is_real():
        kind = "It is convex" if objective.is_convex() else "cvxpy's rules (DCP) cannot prove it so"
        raise InputError(
            f"The objective is not concave. {kind}. Use concave functions such as cp.min, "
            "cp.log and cp.sqrt, or subtract convex ones such as cp.sum_squares."
        )
    return objective


def _named(given: Any) -> list[tuple[str, Any]]:
    if isinstance(given, Mapping):
        return [(str(name), constraint) for name, constraint in given.items()]
    if given is None:
        raise InputError("The constraints returned None; return a list of cvxpy constraints.")
    several = isinstance(given, Iterable) and not isinstance(given, cp.Expression | str)
    return [(f"constraint {n}", c) for n, c in enumerate(given if several else [given], 1)]


def _checked_constraint(name: str, constraint: Any) -> Any:
    subject = name[:1].upper() + name[1:]
    if not isinstance(constraint, cp.Constraint):
        raise InputError(
            f"{subject} is {type(constraint).__name__}, not a cvxpy constraint. Compare an "
            "expression of x with <=, >= or ==."
        )
    _check_leaves(subject, constraint)
    if not constraint.is_dcp():
        raise InputError(
            f"{subject} is not convex by cvxpy's rules (DCP). Write it as convex <= concave, or as "
            "affine == affine."
        )
    return constraint


def _check_leaves(subject: str, part: Any) -> None:
    if any(v.attributes["integer"] or v.attributes["boolean"] for v in part.variables()):
        raise InputError(f"{subject} has an integer variable, so it is not convex. Relax it.")
    for parameter in part.parameters():
        if parameter.value is None:
            raise InputError(f"{subject} has a parameter {parameter.name()} with no value. Set it.")
    _check_finite(subject, [leaf.value for leaf in part.constants() + part.parameters()])


def _check_finite(subject: str, values: list[Any]) -> None:
    for value in values:
        if not np.isfinite(value.tocoo().data if hasattr(value, "tocoo") else value).all():
            raise InputError(
                f"{subject} is not finite: it holds NaN or {math.inf}, as an unlimited capacity "
                "does. Leave those entries out, or use finite numbers."
            )


def _relaxed(constraint: Any, miss: Any) -> Any:
    """The constraint, where it may be missed by so much. An unusual cone stays as it is."""
    if isinstance(constraint, Inequality):
        return constraint.expr <= miss
    if isinstance(constraint, Equality | Zero):
        return cp.abs(constraint.expr) <= miss
    if isinstance(constraint, NonNeg):
        return constraint.expr >= -miss
    if isinstance(constraint, SOC):
        return SOC(constraint.args[0] + miss, constraint.args[1], constraint.axis)
    if type(constraint).__name__ == "RSOC":  # By name, as it is new in cvxpy 1.10
        t, u, sides = constraint.args
        return constraint.copy([t + miss, u + miss, sides])
    if isinstance(constraint, PSD):
        return constraint.expr + miss * np.eye(constraint.shape[0]) >> 0
    return constraint
