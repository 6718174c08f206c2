"""A user's objective and constraints, evaluated as she wrote them.

No tolerance in her units would suit every constraint. So one counts as met if it is missed by less
than a tiny step in the variables changes it. That test is the same in any units.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fluidmatch.support.arrays import Array

STEP, DIRECTIONS = 3e-7, 8
"""The step, which is a little over what a convex solver's tolerance lets through, and the number
of random directions in which it is tried."""

ROUNDING = 1e-14
"""A share of a constraint's two sides that their difference may be off by."""

Point = Mapping[Any, Array]
"""A value for each cvxpy variable."""


def value_at(objective: Any, point: Point) -> float:
    """A scalar expression at a point."""
    move_to(point)
    with np.errstate(all="ignore"):
        return float(np.asarray(objective.value).item())


def entries_at(part: Any, point: Point) -> Array:
    """An expression's entries, those of a comparison's difference, or those of a cone's sides."""
    move_to(point)
    sides = [part.expr] if hasattr(part, "is_affine") or _compares(part) else part.args
    return np.concatenate([np.ravel(_dense(side.value)) for side in sides])


def misses(
    constraints: Sequence[tuple[str, Any]], point: Point, sizes: Mapping[Any, float]
) -> dict[str, float]:
    """The named constraints that a point does not meet, and by how much in their own units.

    A variable's step is a share of its value, or of its entry in `sizes`, or of 1.
    """
    random = np.random.default_rng(0)
    missed = dict[str, float]()
    reach = {v: STEP * np.maximum(np.abs(at), sizes.get(v, 1.0)) for v, at in point.items()}
    nearby = [
        {v: at + reach[v] * random.random(v.shape) for v, at in point.items()}
        for _ in range(DIRECTIONS)
    ]
    for name, constraint in constraints:
        with np.errstate(all="ignore"):
            stepped = np.array([entries_at(constraint, other) for other in nearby])
            change = _finite(np.abs(stepped - entries_at(constraint, point)))
            size = max(_finite(np.abs(entries_at(side, point))).max() for side in constraint.args)
            # A residual has a sign from cvxpy 1.10 on.
            miss = np.nan_to_num(np.abs(np.ravel(constraint.residual)), nan=np.inf)
        allowed = change.max(axis=0 if _compares(constraint) else None) + ROUNDING * size
        if (miss > allowed).any():
            missed[name] = max(missed.get(name, 0.0), float(miss[miss > allowed].max()))
    return missed


def _compares(part: Any) -> bool:
    return type(part).__name__ in ("Inequality", "Equality", "Zero", "NonNeg", "NonPos")


def _dense(value: Any) -> Any:
    return value.toarray() if hasattr(value, "toarray") else value


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def move_to(point: Point) -> None:
    """Give each variable its value."""
    for variable, value in point.items():
        variable.save_value(np.asarray(value))  # Unlike `.value =`, this allows -1e-12 ≥ 0.
