"""The compiled backward induction over a sequential test's steps. `sequential.py` explains them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fluidmatch.optimal.graphs.kernels import add_scaled
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel

U: Any = np.uint64


class Moves(NamedTuple):
    """How one kind of step moves the score: its part of a graph's `Jumps`."""

    periods: int
    spans: Array  # [action, first or stop]
    shifts: Array  # [entry]
    chances: Array  # [type, entry]


@inlined
def _expect(moves: Moves, action: int, i: int, loss: float, later: Array, regret: Array) -> None:
    """Type i's regret to go at each score, if she takes this action for a step."""
    scores = len(later)
    regret[:] = loss
    for entry in range(moves.spans[action, 0], moves.spans[action, 1]):
        shift = moves.shifts[entry]
        chance = moves.chances[i, entry]
        low = max(-shift, 0)
        high = min(scores - shift, scores)
        add_scaled(regret[low:high], later[low + shift : high + shift], chance)
        stopped, end = (regret[:low], later[0]) if shift < 0 else (regret[high:], later[-1])
        for s in range(U(len(stopped))):
            stopped[s] += chance * end


@inlined
def _keep_if_better(gains: Array, offered: Array, kept: Array) -> None:
    for s in range(U(len(kept))):
        new = offered[s]
        old = kept[s]
        kept[s] = new if gains[s] > 0 else old


@kernel
def backward(
    moves: Moves, gaps: Array, beliefs: Array, regrets: Array, scratch: Array, rules: Array
) -> None:
    """Fill `rules[step, score]` from the last step back, and update `regrets[type, score]`.

    Each loop touches few arrays, or it would not run on vector registers.
    """
    offered, best, gains = scratch[:2], scratch[2:4], scratch[4]
    for step in range(len(rules) - 1, -1, -1):
        rule = rules[step]
        rule[:] = 0
        for i in range(2):
            _expect(moves, 0, i, moves.periods * gaps[i, 0], regrets[i], best[i])
        for action in range(1, gaps.shape[1]):
            gains[:] = 0.0
            for i in range(2):
                belief = beliefs[i]
                new = offered[i]
                old = best[i]
                _expect(moves, action, i, moves.periods * gaps[i, action], regrets[i], new)
                for s in range(U(len(rule))):
                    gains[s] += belief[s] * (old[s] - new[s])
            for i in range(2):
                _keep_if_better(gains, offered[i], best[i])
            for s in range(U(len(rule))):
                rule[s] = max(rule[s], np.uint8(action * (gains[s] > 0)))
        for i in range(2):
            regrets[i] = 0.0
            add_scaled(regrets[i], best[i], 1.0)
