"""Rewrite cvxpy expressions so that the cone program is the one that the user wrote.

- cvxpy rounds the exponents of `power`, `pnorm` and `geo_mean` to fractions. A rounded one is
  replaced by its form on the power cone, which needs no rounding.
- An `indicator` is 0 where its constraints hold, so it becomes 0 and those constraints.
- A parameter becomes its present value, so that a result keeps its meaning if that changes.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from fluidmatch.support.cvxpy_internals import Atom, Pnorm, Power, exact_geo_mean

ROUNDED = 1e-15
"""An exponent that moved by more than this was changed. A float's own 1/3 moves by less."""


def rewritten(part: Any, implied: list[Any]) -> Any:
    """An expression or a constraint with the same meaning. Those of indicators go to `implied`."""
    if isinstance(part, cp.transforms.indicator):
        inner = [rewritten(constraint, implied) for constraint in part.args]
        implied.extend(inner)
        return cp.Constant(0.0)
    if isinstance(part, cp.Parameter):
        return cp.Constant(part.value)
    if not isinstance(part, Atom | cp.Constraint):
        return part
    return _unrounded(with_arguments(part, [rewritten(arg, implied) for arg in part.args]))


def with_arguments(part: Any, arguments: list[Any]) -> Any:
    """An atom or a constraint with other arguments, or itself if they are the same."""
    same = all(new is old for new, old in zip(arguments, part.args, strict=True))
    return part if same else part.copy(arguments)


def _unrounded(atom: Any) -> Any:
    if isinstance(atom, Power) and atom.p.parameters():
        return _unrounded(cp.power(atom.args[0], float(atom.p.value)))
    if getattr(atom, "approx_error", 0.0) <= ROUNDED:
        return atom
    if isinstance(atom, Power):
        return Power(*atom.args, *atom.get_data())
    if isinstance(atom, Pnorm):
        return Pnorm(*atom.args, atom.original_p, atom.axis, atom.keepdims)
    return exact_geo_mean(atom)
