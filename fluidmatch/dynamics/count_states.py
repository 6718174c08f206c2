"""Sets of count states: finding one, and moving a whole layer on by one period."""

from __future__ import annotations

import numpy as np

from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel

COUNT = np.int16
MAX_COUNT = 30_000


class StateIndex:
    """A hash index of the rows of an array of distinct counts."""

    def __init__(self, counts: Array) -> None:
        self._counts = np.array(counts, dtype=COUNT, order="C")
        self._slots = _empty_slots(len(counts))
        _fill(self._slots, self._counts)

    def find(self, counts: Array) -> Array:
        """The row of each query, or -1."""
        rows = np.empty(len(counts), dtype=np.int64)
        queries = np.ascontiguousarray(counts.clip(max=MAX_COUNT), dtype=COUNT)
        _find(self._slots, self._counts, queries, rows)
        return rows


def advance(
    counts: Array, mass: Array, choice: Array, chances: Array, recorded: Array
) -> tuple[Array, Array]:
    """Equations (5)-(6) with equal counts merged: the next layer's counts and masses.

    `choice` has a column per job and one for idle. Rows that sum to less than 1 lose the rest.
    Only the first `recorded[job]` outcomes of a job change the counts.
    """
    moves, stays = np.ascontiguousarray(choice[:, :-1]), choice[:, -1].copy()
    most = int(counts.shape[1] // len(recorded) * np.count_nonzero(moves) + np.count_nonzero(stays))
    new_counts = np.empty((most + 1, counts.shape[1]), dtype=COUNT)
    new_mass = np.empty((most, mass.shape[1]))
    given = counts, mass, moves, stays, chances, recorded
    size = _advance(*given, _empty_slots(most), new_counts, new_mass)
    return new_counts[:size], new_mass[:size]


def _empty_slots(entries: int) -> Array:
    return np.full(1 << (int(entries * 1.3) + 1).bit_length(), -1, dtype=np.int32)


@inlined
def _slot_of(slots: Array, rows: Array, key: Array) -> int:
    """The slot that points to the row equal to `key`, or the empty slot where it belongs."""
    digest = np.uint64(0)
    for count in key:
        digest = (digest + np.uint64(count)) * np.uint64(0x9E3779B97F4A7C15)
    slot = int(digest >> np.uint64(33)) & (len(slots) - 1)
    while slots[slot] >= 0:
        same = True
        for d in range(len(key)):
            same &= rows[slots[slot], d] == key[d]
        if same:
            break
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@kernel
def _fill(slots: Array, rows: Array) -> None:
    for n in range(len(rows)):
        slots[_slot_of(slots, rows, rows[n])] = n


@kernel
def _find(slots: Array, rows: Array, queries: Array, found: Array) -> None:
    for n in range(len(queries)):
        found[n] = slots[_slot_of(slots, rows, queries[n])]


@kernel
def _advance(
    counts: Array,
    mass: Array,
    moves: Array,
    stays: Array,
    chances: Array,
    recorded: Array,
    slots: Array,
    new_counts: Array,
    new_mass: Array,
) -> int:
    size = 0
    types, width = chances.shape
    outcomes = width // moves.shape[1]
    for n in range(len(counts)):
        for move in range(width + 1):
            share = moves[n, move // outcomes] if move < width else stays[n]
            if share == 0:
                continue
            total = 0.0
            for i in range(types):
                total += mass[n, i] * (chances[i, move] if move < width else 1.0)
            if total == 0:
                continue
            for d in range(width):
                new_counts[size, d] = counts[n, d]
            if move < width:
                job = move // outcomes
                room = recorded[job]
                for d in range(job * outcomes, (job + 1) * outcomes):
                    room -= counts[n, d]
                new_counts[size, move] += room > 0
            slot = _slot_of(slots, new_counts, new_counts[size])
            if slots[slot] < 0:
                slots[slot] = size
                for i in range(types):
                    new_mass[size, i] = 0.0
                size += 1
            for i in range(types):
                chance = chances[i, move] if move < width else 1.0
                new_mass[slots[slot], i] += mass[n, i] * share * chance
    return size
