"""A user's objective and constraints, checked, as programs over the routing x."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, Inequality, NonNeg, Zero

from fluidmatch.market import Market, closed_jobs, supply
from fluidmatch.optimal.search.conic import Program
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError

DOMAIN = "the objective's domain"
"""The name of the constraints without which the objective is not finite."""


class Question:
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
        self._objective = _checked_objective(self._called(objective, "objective"))
        given = [] if constraints is None else self._called(constraints, "constraints")
        self._constraints = [(name, _checked_constraint(name, c)) for name, c in _named(given)]
        self._domain = [(DOMAIN, c) for c in self._objective.domain if c.is_dcp()]
        # No policy uses a closed job, so its limit would only deny the solver an interior.
        room = np.where(self.actions[:-1] & capacities, supply(market), 2.0)
        self._limits = [market.prior @ self._x[:, :-1] <= room]

    def program(self, leeway: float = 0.0) -> Program:
        """The question itself, where each of the user's constraints may be missed by `leeway`."""
        given = [_relaxed(c, leeway) if leeway else c for _, c in self._constraints]
        return self._compiled(self._objective, given)

    def shortfall(self) -> Program | None:
        """Minimise the largest miss of a constraint. None if there is nothing to miss."""
        miss = cp.Variable(name="miss")
        relaxed = [_relaxed(c, miss) for _, c in self._constraints + self._domain]
        return self._compiled(-miss, [*relaxed, miss >= -1]) if relaxed else None

    def value(self, routing: Array) -> float | None:
        """The objective at a routing. None if that depends on other variables too."""
        with self._at(routing):
            return _number(self._objective.value) if self._sees_only_x(self._objective) else None

    def misses(self, routing: Array) -> dict[str, float]:
        """By how much a routing misses each constraint that depends on nothing else."""
        found: dict[str, float] = {}
        with self._at(routing):
            for name, constraint in self._constraints + self._domain:
                if self._sees_only_x(constraint):
                    found[name] = max(found.get(name, 0.0), float(np.max(constraint.violation())))
        return found

    def _sees_only_x(self, part: Any) -> bool:
        return all(variable is self._x for variable in part.variables())

    @contextmanager
    def _at(self, routing: Array) -> Iterator[None]:
        self._x.value = routing
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield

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


def _number(value: Any) -> float:
    return float(np.asarray(value).item())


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
    if not isinstance(constraint, cp.constraints.constraint.Constraint):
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
    if isinstance(constraint, PSD):
        return constraint.expr + miss * np.eye(constraint.shape[0]) >> 0
    return constraint
