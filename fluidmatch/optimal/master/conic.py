"""A user's concave program, in conic form, with the routing x tied to known routings.

cvxpy compiles the program once. Each master program then only adds columns to those matrices, and
goes straight to Clarabel: that takes about a millisecond, where cvxpy would take ten.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Self

import clarabel
import numpy as np
from scipy import sparse

from fluidmatch.optimal.columns import Column, group_rows, stacked
from fluidmatch.support.arrays import Array

SETTINGS: dict[str, Any] = {
    "verbose": False,
    "tol_gap_abs": 1e-10,
    "tol_gap_rel": 1e-10,
    "tol_feas": 1e-10,
    "equilibrate_min_scaling": 1e-10,
    "equilibrate_max_scaling": 1e10,
    "direct_solve_method": "qdldl",  # It has one thread, so every machine gets the same answer.
}

FALLBACKS: tuple[dict[str, Any], ...] = (
    {},
    {"max_step_fraction": 0.9, "static_regularization_constant": 1e-10},
    {"max_step_fraction": 0.8, "equilibrate_enable": False},
)
"""Nearly parallel routings can stall the solver. These are tried in turn."""

ACCURACY = 3e-8
"""An answer is used if its residuals are within this, though the solver aimed for less."""

STEP_WORK, ENTRY_WORK, FLOP_WORK = 30_000, 60.0, 0.5
"""The work of one interior-point step: to start, for each entry, and for each of the factor's."""

Packed = tuple[Array, Array, Array]
"""Sparse columns: their entries, the rows of those, and how many each column has."""


@dataclass(frozen=True, eq=False)
class Tangent:
    """Wherever the constraints hold, the objective is at most `height` + Σ `slope` x.

    `allowance` is the part of the height that stands for the solver's residual: see `_tangent`.
    `multipliers` are the dual variables that prove it.
    """

    height: float
    slope: Array
    allowance: float = 0.0
    multipliers: Array | float = 0.0

    def at(self, routings: Array) -> Array:
        """Its value at a routing, or at each of a stack of them."""
        return self.height + np.tensordot(routings, self.slope, 2)


@dataclass(frozen=True, eq=False)
class Answer:
    """The best weights of some routings, their value, and the tangent that proves them best.

    `others` holds the cone program's other variables.
    """

    value: float
    weights: Array
    tangent: Tangent
    others: Array


class Program:
    """Maximise a cvxpy expression of the variable `routing`, subject to some constraints.

    In conic form: minimise c·z where b - Az lies in a cone, and z is the routing followed by other
    variables. `status` is the solver's last word, and `work` counts about one for each nanosecond.
    Values are in multiples of `unit`.
    """

    def __init__(self, routing: Any, objective: Any, constraints: Sequence[Any]) -> None:
        import cvxpy as cp

        from fluidmatch.support import cvxpy_internals as internals

        problem = cp.Problem(cp.Maximize(objective), constraints)
        data, chain, inverse = problem.get_problem_data(
            internals.WithPlainCones(), ignore_dpp=True, solver_opts={"use_quad_obj": False}
        )
        first = internals.first_column(data, routing)
        self._shape = routing.shape
        own = first + np.arange(routing.size).reshape(routing.shape, order="F").ravel()
        others = np.setdiff1d(np.arange(len(data["c"])), own)
        matrix = sparse.csc_array(data["A"])
        linear = data["dims"].zero + data["dims"].nonneg
        rows, columns = _balanced(matrix[:, own], matrix[:, others], data["b"], linear)
        self._variables, self.constraints = problem.variables(), constraints
        self._undoing = chain, inverse, np.append(own, others), columns, rows
        self._a_routing = sparse.csc_array(matrix[:, own] * rows[:, None])
        self._a_others = sparse.csc_array(matrix[:, others] * rows[:, None] * columns)
        self._a_routing.sort_indices()
        self._a_others.sort_indices()
        self._c_routing = data["c"][own]
        self._c_others = data["c"][others] * columns
        self._b = data["b"] * rows
        self._offset = internals.objective_offset(inverse)
        self._transposed = self._a_routing.T, self._a_others.T
        self._cones = internals.dims_to_solver_cones(data["dims"])
        self.unit = float(np.abs(np.append(self._c_routing, self._c_others)).max()) or 1.0
        self.status, self.work = "", 0.0

    def tilted(self, slope: Array) -> Self:
        """The same program, with Σ `slope` x added to its objective, in multiples of the unit."""
        other = copy.copy(self)
        other._c_routing = self._c_routing - self.unit * slope.ravel()
        return other

    def features(self, columns: Sequence[Column]) -> Array:
        """`[feature, column]`: all that the program sees of each. Each row's size is at most 1."""
        flat = _flat(columns)
        seen = np.vstack([self._a_routing @ flat, self._c_routing @ flat, group_rows(columns)])
        sizes = np.abs(seen).max(axis=1, keepdims=True)
        return (seen / np.maximum(sizes, 1e-300))[sizes[:, 0] > 0]

    def with_known_types(self, allowed: Array) -> Answer | None:
        """The best of all the routings that keep to the `allowed[type, action]`, whether or not
        they can be learned. The weights are that routing's entries there."""
        units = sparse.eye_array(self._a_routing.shape[1], format="csc")
        totals = 1.0 * (allowed.nonzero()[0] == np.arange(len(allowed))[:, None])
        return self._solve(units[:, np.flatnonzero(allowed)], totals)

    def best_by_type(self, owners: Array, rows: Array) -> Answer | None:
        """The best routing whose row for each type is a mixture of the `rows` that she owns."""
        types, actions = self._shape
        routings = np.zeros((len(rows), types, actions))
        routings[np.arange(len(rows)), owners] = rows
        totals = 1.0 * (owners == np.arange(types)[:, None])
        return self._solve(routings.reshape(len(rows), -1).T, totals)

    def best_mixture(self, columns: Sequence[Column]) -> Answer | None:
        """The best mixture of some columns. None if the solver finds none."""
        return self._solve(_flat(columns), group_rows(columns))

    def step(self, columns: Sequence[Column], centre: Tangent, stiffness: Array) -> Tangent | None:
        """A tangent that is low over the columns, and near another: a proximal step.

        This is the mixture's program where x may stray from the mixture by e, at a cost of the
        centre's slope times e, plus half of `stiffness` times e². So it needs no feasible mixture.
        """
        stray = centre.slope.ravel(), stiffness.ravel()
        answer = self._solve(_flat(columns), group_rows(columns), stray)
        return answer.tangent if answer else None

    def variables_at(self, routing: Array) -> dict[Any, Array] | None:
        """The best value of each cvxpy variable, with x at a routing. None if there is none."""
        answer = self.best_mixture([Column(None, routing)])
        if answer is None:
            return None
        values = self._undone(np.append(routing, answer.others), 0.0).primal_vars
        return {variable: values[variable.id] for variable in self._variables}

    def duals(self, multipliers: Array | float) -> list[Any]:
        """The duals of each cvxpy constraint, given those of the cone program's rows."""
        values = self._undone(0.0, multipliers).dual_vars
        return [values.get(constraint.id, 0.0) for constraint in self.constraints]

    def _undone(self, point: Array | float, multipliers: Array | float) -> Any:
        """cvxpy's solution, for the routing followed by the other variables, and for the duals."""
        chain, inverse, places, factors, rows = self._undoing
        x = np.empty(len(places))
        x[places] = point * np.append(np.ones(len(places) - len(factors)), factors)
        as_solved = SimpleNamespace(status="Solved", x=x, z=rows * multipliers, obj_val=0.0)
        as_solved.solve_time = as_solved.iterations = 0
        return chain.invert(as_solved, inverse)

    def _solve(
        self, columns: Any, totals: Array, stray: tuple[Array, Array] | None = None
    ) -> Answer | None:
        """Take x = `columns` θ, where θ ≥ 0 and `totals` θ = 1. The variables are θ, the others,
        and then any stray."""
        (sums, count) = totals.shape
        rows = len(self._b)
        tied = self._a_routing @ columns
        blocks = [_weight_columns(tied.toarray() if sparse.issparse(tied) else tied, totals)]
        costs = [self._c_routing @ columns / self.unit, self._c_others / self.unit]
        blocks.append(_packed(self._a_others))
        curvature = np.zeros(count + len(self._c_others))
        if stray:
            blocks.append(_packed(self._a_routing))
            costs.append(self._c_routing / self.unit + stray[0])
            curvature = np.append(curvature, stray[1])
        cones = [*self._cones, clarabel.ZeroConeT(sums), clarabel.NonnegativeConeT(count)]
        limits = np.concatenate([self._b, np.ones(sums), np.zeros(count)])
        problem = (
            _diagonal(curvature),
            np.concatenate(costs),
            _side_by_side(blocks, len(limits)),
            limits,
        )
        found = self._run(*problem, cones)
        if found is None:
            return None
        point, multipliers = np.array(found.x), np.array(found.z[:rows])
        value = -found.obj_val - self._offset / self.unit
        others = point[count : count + len(self._c_others)]
        weights = np.maximum(point[:count], 0.0)
        return Answer(value, weights, self._tangent(multipliers, others), others)

    def _run(self, curvature: Any, costs: Array, matrix: Any, limits: Array, cones: Any) -> Any:
        """Clarabel's answer, or None."""
        thickness = min(matrix.nnz / len(costs), len(costs))
        for fallback in FALLBACKS:
            settings = clarabel.DefaultSettings()
            for name, value in (SETTINGS | fallback).items():
                setattr(settings, name, value)
            found = clarabel.DefaultSolver(
                curvature, costs, matrix, limits, cones, settings
            ).solve()
            self.status = str(found.status)
            self.work += found.iterations * (
                STEP_WORK + matrix.nnz * (ENTRY_WORK + FLOP_WORK * thickness)
            )
            if "Infeasible" in self.status:
                return None
            gap = abs(found.obj_val - found.obj_val_dual) / max(abs(found.obj_val), 1.0)
            if all(error <= ACCURACY for error in (found.r_prim, found.r_dual, gap)):
                return found
        return None

    def _tangent(self, multipliers: Array, others: Array) -> Tangent:
        """Weak duality, for any multipliers in the dual cone.

        The other variables z should cancel, but leave the solver's residual times z. The height
        allows for that, on the assumption that no z at the optimum is past 2 |z| + 1 of its value
        here. They are scaled to be near 1.
        """
        slope = -(self._c_routing / self.unit + self._transposed[0] @ multipliers)
        residual = self._c_others / self.unit + self._transposed[1] @ multipliers
        allowance = float(np.abs(residual) @ (2 * np.abs(others) + 1))
        height = multipliers @ self._b - self._offset / self.unit + allowance
        return Tangent(float(height), slope.reshape(self._shape), allowance, multipliers)


def _flat(columns: Sequence[Column]) -> Array:
    """`[entry of the routing, column]`."""
    return stacked(columns).reshape(len(columns), -1).T


def _balanced(routing: Any, others: Any, limits: Array, linear: int) -> tuple[Array, Array]:
    """Factors that bring the first `linear` rows, and the other variables, to a size near 1.

    The solver balances them too, but its tolerances are on the problem as given. Only the size of
    the routing is known. It gives that of its rows, those give that of the variables in them, and
    so on outward. A factor of 0 is one that is not known yet.
    """

    def inverse(sizes: Array) -> Array:
        return np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)

    def largest(matrix: Any, axis: int) -> Array:
        if not matrix.shape[1]:
            return np.zeros(matrix.shape[1 - axis])
        return abs(matrix).max(axis=axis).toarray().ravel()

    rows = 1.0 * (np.arange(len(limits)) >= linear)
    columns = np.zeros(others.shape[1])
    sizes = largest(routing, 1)
    while True:
        found = inverse(np.where(sizes > 0, np.maximum(sizes, np.abs(limits)), 0.0))
        rows = np.where(rows > 0, rows, found)
        found = inverse(largest(others * rows[:, None], 0))
        if not found[columns == 0].any():
            return np.where(rows > 0, rows, 1.0), np.where(columns > 0, columns, 1.0)
        columns = np.where(columns > 0, columns, found)
        sizes = largest(others * columns, 1)


def _packed(matrix: Any) -> Packed:
    return matrix.data, matrix.indices, np.diff(matrix.indptr)


def _weight_columns(tied: Array, totals: Array) -> Packed:
    """The columns of θ: in the program's own rows, in the totals, and in the rows of θ ≥ 0."""
    entries = np.vstack([tied, totals, -np.ones(totals.shape[1])]).T
    column, row = entries.nonzero()
    last = row == entries.shape[1] - 1
    return entries[column, row], row + last * column, np.bincount(column)


def _side_by_side(blocks: list[Packed], rows: int) -> Any:
    """One sparse matrix. scipy's own stacking would take longer than the solver."""
    entries, places, lengths = map(np.concatenate, zip(*blocks, strict=True))
    return sparse.csc_array((entries, places, np.append(0, lengths.cumsum())), (rows, len(lengths)))


def _diagonal(entries: Array) -> Any:
    places = np.flatnonzero(entries)
    starts = np.append(0, np.cumsum(entries != 0))
    return sparse.csc_array((entries[places], places, starts), shape=(len(entries),) * 2)
