"""Take the user's units out of her objective and constraints.

An interior-point solver's tolerances are absolute, and cvxpy's cones hold constants such as the 1
in ||(1 - t, 2y)|| ≤ 1 + t. So a square of size 1e-12 binds nothing, whatever scaling of rows and
columns follows. Here each curved atom is rewritten by an identity, such as y² = a² (y / a)², so
that it sees arguments of a size near 1. Each constraint is then divided by how much it varies.

Sizes are medians over sample routings, so that a pole or a steep end does not set them.
Piecewise-linear atoms only add linear rows, which `conic.py` balances.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy import atoms
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero
from scipy import sparse

from fluidmatch.checker.constraints import Point
from fluidmatch.optimal.program.rewriting import with_arguments
from fluidmatch.support.arrays import Array
from fluidmatch.support.cvxpy_internals import Atom, Elementwise, GeoMean, Power

SAMPLES = 9
"""Enough for a median that is right to a small factor."""

ORDINARY = 0.02, 20.0
"""Sizes in this range are left as written, so that misses are weighed in the user's own units."""

NEAR = 1e-7
"""The radius of the samples around a given point: about the accuracy of an answer."""

# `cp.huber` and `cp.perspective` are classes before cvxpy 1.10, and functions from it on.
Huber = type(cp.huber(0.0))
Perspective = type(cp.perspective(cp.Variable(), cp.Variable(nonneg=True)))

SAME_DEGREE = (
    *(atoms.Pnorm, cp.lambda_max, cp.normNuc, cp.sigma_max, cp.kl_div, cp.rel_entr),
    getattr(atoms, "HuberPerspectiveAtom", ()),  # `cp.huber(y, M, t)`, from cvxpy 1.10 on
)
"""Atoms with f(a y, a z) = a f(y, z)."""

DEGREES = {cp.quad_over_lin: (2, -1), atoms.QuadForm: (2, 1), atoms.MatrixFrac: (2, -1)}
DEGREES |= {cp.tr_inv: (-1,)}
"""Atoms with f(a y, b z) = a^m b^n f(y, z), and their (m, n)."""


class Sampled(NamedTuple):
    """An expression, and its value at each sample."""

    expression: Any
    values: list[Any]


class Scaler:
    """Rescales expressions of some variables, whose `sizes` are known.

    The samples are spread over all values of that size, or lie `near` a point.
    """

    def __init__(self, sizes: Mapping[Any, float], near: Point | None = None) -> None:
        random = np.random.default_rng(0)
        self._radius = 1.0 if near is None else NEAR
        self._samples = {}
        for variable, size in sizes.items():
            # A routing's rows do not sum to 1 here, or their totals would vary by rounding alone.
            draws = size * random.exponential(1.0, (SAMPLES, *variable.shape))
            samples = draws if near is None else near[variable] + NEAR * draws
            self._samples[variable.id] = list(samples)

    def objective(self, objective: Any) -> Any:
        """The same function, with its atoms rescaled."""
        return self._rescaled(objective).expression

    def constraint(self, constraint: Any) -> tuple[Any, Array]:
        """The same set, written so that a miss of 1 is a large one, and what it was divided by."""
        if isinstance(constraint, Inequality | Equality | Zero | NonNeg | NonPos):
            expression, values = self._rescaled(constraint.expr)
            size = _first_known(_size(values, self._variation), _size(values, np.abs))
            factor = _factor(size)
            scaled = _divided(expression, factor)
            if isinstance(constraint, Equality | Zero):
                return scaled == 0, factor
            return scaled >= 0 if isinstance(constraint, NonNeg) else scaled <= 0, factor
        arguments = [self._rescaled(argument) for argument in constraint.args]
        factor = _common_factor(arguments)  # A cone is the same at any scale.
        scaled = with_arguments(constraint, [_divided(a.expression, factor) for a in arguments])
        return scaled, factor

    def _variation(self, values: Array) -> Array:
        return np.abs(values - np.roll(values, 1, axis=0)) / self._radius

    def _rescaled(self, expression: Any) -> Sampled:
        if isinstance(expression, cp.Variable):
            return Sampled(expression, self._samples[expression.id])
        if not expression.variables():
            return Sampled(expression, [expression.value] * SAMPLES)
        if not isinstance(expression, Atom) or isinstance(expression, Perspective):
            return Sampled(expression, [np.full(expression.shape, np.nan)] * SAMPLES)
        arguments = [self._rescaled(argument) for argument in expression.args]
        samples = zip(*(argument.values for argument in arguments), strict=True)
        values = [_value(expression, list(sample)) for sample in samples]
        atom = with_arguments(expression, [argument.expression for argument in arguments])
        return Sampled(_by_identity(atom, arguments), values)


def _by_identity(atom: Any, arguments: list[Sampled]) -> Any:
    """An expression equal to the atom, in which the atom's arguments have a size near 1."""
    if isinstance(atom, SAME_DEGREE):
        factor = _common_factor(arguments, by_entry=isinstance(atom, Elementwise))
        return _times(factor, with_arguments(atom, [_divided(y, factor) for y in atom.args]))
    if degrees := DEGREES.get(type(atom)):
        factors = [_common_factor([argument]) for argument in arguments]
        scaled = with_arguments(atom, list(map(_divided, atom.args, factors)))
        return _times(np.prod(np.power(factors, degrees)), scaled)
    if isinstance(atom, cp.log1p):
        shifted = Sampled(1 + atom.args[0], [1 + value for value in arguments[0].values])
        return _by_identity(cp.log(shifted.expression), [shifted])
    if isinstance(atom, cp.exp):
        a = _factor(_size(arguments[0].values, np.exp))
        return _times(a, cp.exp(atom.args[0] - np.log(a))) if (a != 1).any() else atom
    if not isinstance(atom, Power | GeoMean | cp.log | cp.entr | Huber | cp.log_det):
        return atom
    y = atom.args[0]
    a = _common_factor(arguments, by_entry=not isinstance(atom, Huber | cp.log_det))
    if (a == 1).all():
        return atom
    if isinstance(atom, cp.log):
        return cp.log(_divided(y, a)) + np.log(a)
    if isinstance(atom, cp.entr):
        return _times(a, cp.entr(_divided(y, a))) - cp.multiply(np.log(a), y)
    if isinstance(atom, Huber):
        return a**2 * cp.huber(y / a, float(atom.M.value / a))
    if isinstance(atom, cp.log_det):
        return cp.log_det(y / a) + y.shape[0] * np.log(a)
    return _times(atom.numeric([a]), atom.copy([_divided(y, a)]))  # A product of powers


def _value(atom: Any, arguments: list[Any]) -> Array:
    """Outside the atom's domain, its value at the arguments' sizes serves as well."""
    value = np.full(atom.shape, np.nan)
    with np.errstate(all="ignore"):
        for attempt in (arguments, [abs(argument) for argument in arguments]):
            try:
                found = np.reshape(_dense(atom.numeric(attempt)), atom.shape)
            except (ValueError, ArithmeticError):
                continue
            value = np.where(np.isfinite(value), value, found)
            if np.isfinite(value).all():
                break
    return value


def _dense(value: Any) -> Array:
    return value.toarray() if sparse.issparse(value) else np.asarray(value)


def _size(values: list[Any], measure: Callable[[Array], Array]) -> Array:
    """Each entry's median of a measure, over the samples where that is positive. 0 if none is."""
    with np.errstate(all="ignore"):
        measured = measure(np.array([_dense(value) for value in values]))
    unknown = ~(np.isfinite(measured) & (measured > 0))
    known = np.ma.array(np.where(unknown, 0.0, measured), mask=unknown)
    return np.ma.filled(np.ma.median(known, axis=0), 0.0)


def _first_known(size: Array, otherwise: Array) -> Array:
    return np.where(size > 0, size, otherwise)


def _common_factor(arguments: list[Sampled], by_entry: bool = False) -> Array:
    """One factor for some arguments, from the largest of them."""
    sizes = [_size(argument.values, np.abs) for argument in arguments]
    if by_entry:
        return _factor(np.max(np.broadcast_arrays(*sizes), axis=0))
    return _factor(np.max([size.max(initial=0.0) for size in sizes]))


def _factor(size: Array) -> Array:
    """The nearest power of 2, by which dividing is exact. It is 1 for an ordinary size."""
    unusual = (size > 0) & ((size < ORDINARY[0]) | (size > ORDINARY[1]))
    return np.asarray(np.exp2(np.round(np.log2(np.where(unusual, size, 1.0)))))


def _times(factor: Any, expression: Any) -> Any:
    return expression if np.all(factor == 1) else cp.multiply(factor, expression)


def _divided(expression: Any, factor: Array) -> Any:
    return _times(1 / factor, expression)
