"""One way to solve every LP: HiGHS's simplex at its tightest tolerances."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from typing import Any, NamedTuple

import highspy
import numpy as np

from fluidmatch.support.arrays import Array

SIMPLEX: dict[str, Any] = {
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
    {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-7, "presolve": "off"},
)
"""Near ties can defeat the presolve, or the tightest tolerances. These are tried in turn."""

DUAL, PRIMAL = 1, 4
"""HiGHS's numbers for the two simplex methods."""

ROUNDING = 2e-14
"""An error under this share of its row's or column's terms is rounding."""

REFINEMENTS = 6
"""Each gains up to ten digits, and one or two are usual even where sizes differ by 1e12."""

MOST_MAGNIFIED = 1e6
"""What is far larger than the error is cut to this multiple of it, which HiGHS can still take."""


class SolverFailedError(RuntimeError):
    """HiGHS gave no answer under any of its settings."""


class SparseColumns(NamedTuple):
    """A matrix in compressed sparse column form."""

    starts: Array
    rows: Array
    values: Array

    @classmethod
    def of(cls, columns: Array) -> SparseColumns:
        """The columns of a dense `[column, row]` array."""
        column, row = columns.nonzero()
        return cls(column.searchsorted(np.arange(len(columns) + 1)), row, columns[column, row])

    def beside(self, other: SparseColumns) -> SparseColumns:
        """These columns, followed by some others."""
        starts = np.append(self.starts[:-1], self.starts[-1] + other.starts)
        return SparseColumns(starts, *map(np.append, self[1:], other[1:]))

    def times(self, x: Array, rows: int) -> Array:
        """The matrix times a vector."""
        return np.bincount(self.rows, self.values * x.repeat(np.diff(self.starts)), rows)

    def priced(self, duals: Array) -> Array:
        """A vector times the matrix."""
        count = len(self.starts) - 1
        columns = np.arange(count).repeat(np.diff(self.starts))
        return np.bincount(columns, self.values * duals[self.rows], count)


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


class GrowingLp:
    """Maximise `gains · x` over x ≥ 0, with `matrix @ x` within some limits.

    Columns may be added between solves, and each solve starts from the last one's basis. This skips
    cvxpy, whose import and set-up outlast many a whole solve.
    """

    def __init__(self, lower: Array, upper: Array) -> None:
        self._lower = lower
        self._upper = upper
        self._gains = np.zeros(0)
        self._matrix = SparseColumns.of(np.zeros((0, len(upper))))
        self._solver = highspy.Highs()
        self._solver.setOptionValue("output_flag", False)
        self._solver.addRows(len(upper), lower, upper, 0, np.zeros(len(upper), int), [], [])

    def add(self, gains: Array, matrix: SparseColumns, floors: Array | None = None) -> None:
        """Add columns. Their variables are at least `floors`, or else 0."""
        count = len(gains)
        floors = np.zeros(count) if floors is None else floors
        entries = len(matrix.values), matrix.starts[:-1], matrix.rows, matrix.values
        self._set_options({})
        self._solver.addCols(count, -gains, floors, np.full(count, np.inf), *entries)
        self._gains = np.append(self._gains, gains)
        self._matrix = self._matrix.beside(matrix)

    def solve(self) -> tuple[Array, Array]:
        """The best x and each row's dual variable, to the solver's tolerances."""
        # New columns leave the last basis feasible, which suits the primal simplex method.
        warm = {"simplex_strategy": PRIMAL} if self._solver.getBasis().valid else {}
        for fallback in (warm, *FALLBACKS[not warm :]):
            self._set_options(fallback)
            self._solver.run()
            if self._solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                found = self._solver.getSolution()
                return np.array(found.col_value), np.negative(found.row_dual)
            self._solver.clearSolver()
        raise SolverFailedError("HiGHS could not solve a linear program.")

    def solve_precisely(self) -> tuple[Array, Array]:
        """The best x and duals, to rounding in each row and column however small its entries are.

        This is iterative refinement (Gleixner, Steffy and Wolter, 2016): what is still wrong is
        magnified, and solved for as another LP. Each row must be an equation or an upper limit.
        """
        x, duals = self.solve()
        matrix = self._matrix
        sizes = matrix._replace(values=np.abs(matrix.values))
        loose = np.flatnonzero(self._lower < self._upper)
        slack_columns = SparseColumns(np.arange(len(loose) + 1), loose, np.ones(len(loose)))
        for _ in range(REFINEMENTS):
            x = np.maximum(x, 0.0)
            duals[loose] = np.maximum(duals[loose], 0.0)
            missed = self._upper - matrix.times(x, len(duals))
            slacks = np.where(duals[loose] > 0, 0.0, np.maximum(missed[loose], 0.0))
            missed[loose] -= slacks
            reduced = self._gains - matrix.priced(duals)
            wrong = np.where(x > 0, reduced, np.maximum(reduced, 0.0))
            row_error = _largest(missed, np.abs(self._upper))
            gain_error = _largest(wrong, np.abs(self._gains) + sizes.priced(np.abs(duals)))
            if not row_error and not gain_error:
                break
            row_error, gain_error = row_error or 1.0, gain_error or 1.0
            correction = GrowingLp(*[_magnified(missed, row_error)] * 2)
            correction.add(
                _magnified(np.append(reduced, -duals[loose]), gain_error),
                matrix.beside(slack_columns),
                -_magnified(np.append(x, slacks), row_error),
            )
            step, dual_step = correction.solve()
            x = x + row_error * step[: len(x)]
            duals = duals + gain_error * dual_step
        return np.maximum(x, 0.0), duals

    def _set_options(self, changes: dict[str, Any]) -> None:
        usual: dict[str, Any] = SIMPLEX | {"simplex_strategy": DUAL, "presolve": "choose"}
        for option in (usual | changes).items():
            self._solver.setOptionValue(*option)


def _largest(errors: Array, sizes: Array) -> float:
    """The largest error that is more than the rounding of its terms, or 0."""
    return float(np.abs(errors)[np.abs(errors) > ROUNDING * sizes].max(initial=0.0))


def _magnified(amounts: Array, error: float) -> Array:
    return np.clip(amounts, -MOST_MAGNIFIED * error, MOST_MAGNIFIED * error) / error


def cheapest(costs: Array, rates: Array, needs: Array) -> Array:
    """The x ≥ 0 with the least `costs · x` whose `rates @ x ≥ needs`."""
    lp = GrowingLp(needs, np.full(len(needs), np.inf))
    lp.add(-costs, SparseColumns.of(rates.T))
    return np.maximum(lp.solve()[0], 0.0)


def transport(payoff: Array, sent: Array, received: Array) -> tuple[Array, Array]:
    """The flows that earn most, with row sums within `sent` and column sums within `received`, and
    the columns' prices."""
    rows, columns = payoff.shape
    column, row = np.divmod(np.arange(payoff.size), rows)
    entries = np.column_stack([column, columns + row]).ravel()
    matrix = SparseColumns(2 * np.arange(payoff.size + 1), entries, np.ones(len(entries)))
    lp = GrowingLp(np.full(columns + rows, -np.inf), np.append(received, sent))
    lp.add(payoff[row, column], matrix)
    flows, duals = lp.solve_precisely()
    return flows.reshape(columns, rows).T, np.maximum(duals[:columns], 0.0)
