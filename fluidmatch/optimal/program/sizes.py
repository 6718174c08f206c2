"""How large a user's own cvxpy variables are, which only the terms around them can tell."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fluidmatch.checker.constraints import entries_at

CANDIDATES = 10.0 ** np.arange(-20, 21)


def variable_sizes(routing: Any, parts: Sequence[Any]) -> dict[Any, float]:
    """A typical entry of the routing, and of each other variable in the parts of a program.

    A variable's size is that at which it moves a part by as much as the known terms amount to. The
    parts that hold a variable of known size are asked first. With nothing to go by, it is 1.
    """
    sizes = {routing: 1 / routing.shape[1]}
    waiting = list({v: None for part in parts for v in part.variables() if v is not routing})
    while waiting:
        linked = [part for part in parts if any(v in sizes for v in part.variables())]
        found = _sizes_from(linked, waiting, sizes) or _sizes_from(parts, waiting, sizes)
        sizes |= found or {waiting[0]: 1.0}
        waiting = [variable for variable in waiting if variable not in sizes]
    return sizes


def _sizes_from(
    parts: Sequence[Any], waiting: list[Any], known: dict[Any, float]
) -> dict[Any, float]:
    random = np.random.default_rng(0)
    start = {v: size * random.uniform(0.5, 1.5, v.shape) for v, size in known.items()}
    start |= {variable: np.zeros(variable.shape) for variable in waiting}
    found = {}
    for variable in waiting:
        own = [part for part in parts if any(v is variable for v in part.variables())]
        if guesses := [size for part in own if (size := _matching(part, variable, start))]:
            found[variable] = float(np.exp(np.median(np.log(guesses))))
    return found


def _matching(part: Any, variable: Any, start: dict[Any, Any]) -> float | None:
    """The least size at which a variable changes a part by half of what that was."""

    def entries(size: float) -> Any:
        return entries_at(part, start | {variable: np.full(variable.shape, size)})

    with np.errstate(all="ignore"):
        try:
            before = entries(0.0)
        except AssertionError:  # cvxpy's way to say that a perspective has no value at s = 0
            return None
        enough = np.abs(before).max() / 2
        if not 0 < enough < np.inf:
            return None
        return next((s for s in CANDIDATES if np.abs(entries(s) - before).max() >= enough), None)
