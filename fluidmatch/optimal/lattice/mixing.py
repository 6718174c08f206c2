"""A mixture over deterministic policies, as one randomised table with the same flows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fluidmatch.dynamics.count_states import COUNT
from fluidmatch.optimal.lattice.decisions import Decisions
from fluidmatch.optimal.lattice.layout import Layout, U
from fluidmatch.optimal.lattice.walking import (
    UNSCALE,
    Front,
    outcomes,
    periods_left,
    reach,
    take,
    words,
)
from fluidmatch.support.arrays import Array, shares
from fluidmatch.support.compiled import inlined, kernel

GROWTH, FIRST_SLOTS = 1.1, 0.05
"""The table grows by this factor when it is full. The slots start at this share of its rows."""

BATCH = 500_000
"""Compiled code returns after about so many states, so that Ctrl-C is prompt."""

ROWS, SLOTS, FREE, LAYER = range(4)
"""A walk's tally: the rows written, the slots ever used, the first free one, and its layer."""


class Table(NamedTuple):
    """What the walk finds."""

    counts: Array  # [row, count]
    choices: Array  # [row, action]
    periods: Array  # [action, type]


class CountTable(NamedTuple):
    """A rule on counts. Unless it `is_lifelong`, it has only the rows that its workers reach."""

    counts: Array  # [row, count]
    choices: Array  # [row, action]
    is_lifelong: bool = False


def lifelong_table(lifetime: int, given: Array) -> CountTable:
    """Each worker draws an action with the chances `given`, and keeps it for life."""
    jobs = len(given) - 1
    done, wins = (axis[1:] for axis in np.tril_indices(lifetime))
    counts = [np.zeros((1, 2 * jobs), COUNT)]
    choices = [shares(given)[None]]
    for job in np.flatnonzero(given[:-1]):
        counts.append(np.zeros((len(done), 2 * jobs), COUNT))
        counts[-1][:, 2 * job] = wins
        counts[-1][:, 2 * job + 1] = done - wins
        choices.append(np.tile(np.eye(jobs + 1)[job], (len(done), 1)))
    return CountTable(np.concatenate(counts), np.concatenate(choices), True)


def mixed(
    layout: Layout, front: Front, types: int, mixture: Sequence[tuple[float, Decisions | None]]
) -> tuple[CountTable, Array]:
    """The table, and its routing. None stands for the policy that idles.

    One walk follows all the policies. A reached state's entry in the front names a slot, which has
    each policy's weighted paths, or -1 for a policy that does not come.
    """
    jobs = layout.children.shape[1] // 2 + 1
    lengths = [1 if decisions is None else len(decisions) for _, decisions in mixture]
    cursors = np.cumsum([0, *lengths[:-1]])
    policies = np.full(sum(lengths), jobs, np.uint8)
    for start, (_, decisions) in zip(cursors, mixture, strict=True):
        if decisions is not None:
            policies[start : start + len(decisions)] = decisions.actions
    rows = max(lengths)
    slots = np.empty((int(FIRST_SLOTS * max(lengths)) + 1, len(mixture)))
    periods = np.zeros((jobs + 1, types))
    table = Table(np.empty((rows, 2 * jobs), COUNT), np.empty((rows, jobs + 1)), periods)
    front.reached[:] = 0
    slots[0] = [weight for weight, _ in mixture]
    front.reached[0] = 1
    front.paths[0] = 0
    tally = np.array([0, 1, -1, 0])
    while not _walk(layout, front, policies, cursors, slots, table, tally):
        if tally[ROWS] == len(table.counts):
            _resize(int(GROWTH * tally[ROWS]) + 1, table.counts, table.choices)
        if tally[SLOTS] + 2 * jobs > len(slots):
            _resize(2 * (len(slots) + jobs), slots)
    _resize(tally[ROWS], table.counts, table.choices)
    return CountTable(table.counts, table.choices), shares(periods.T)


def _resize(rows: int, *arrays: Array) -> None:
    """In place, since a copy of a large table would not fit beside it."""
    for array in arrays:
        array.resize((rows, array.shape[1]), refcheck=False)


@kernel
def _walk(
    layout: Layout,
    front: Front,
    policies: Array,
    cursors: Array,
    slots: Array,
    table: Table,
    tally: Array,
) -> bool:
    """Go on from where the last call stopped. True once the walk is over."""
    jobs = U(table.choices.shape[1] - 1)
    limit = min(len(table.counts), tally[ROWS] + BATCH)
    for number in range(tally[LAYER], len(layout.layers) - 2):
        tally[LAYER] = number
        block = U(0)
        for word in range(*words(layout, number)):
            while front.reached[word]:
                if tally[ROWS] == limit or tally[SLOTS] + 2 * int(jobs) > len(slots):
                    return False
                state, block, r = take(layout, number, front.reached, word, block)
                slot = U(front.paths[state])
                flows = table.choices[tally[ROWS]]
                flows[:] = 0.0
                last_job = jobs
                win = loss = U(0)
                for k in range(U(len(cursors))):
                    paths = slots[slot, k]
                    if paths < 0:
                        continue
                    job = U(policies[U(cursors[k])])
                    cursors[k] += 1
                    flows[job] += paths
                    if job == jobs or r >= layout.layers[number]["young"]:
                        continue
                    if job != last_job:
                        win, loss = outcomes(layout, number, block, r, job)
                        win = _slot(front, slots, tally, win)
                        loss = _slot(front, slots, tally, loss)
                        last_job = job
                    slots[win, k] = max(slots[win, k], 0.0) + paths
                    slots[loss, k] = max(slots[loss, k], 0.0) + paths
                slots[slot, 0] = tally[FREE]
                tally[FREE] = slot
                tally[ROWS] += _finish_row(layout, number, block, r, table, tally[ROWS])
    return True


@inlined
def _slot(front: Front, slots: Array, tally: Array, state: int) -> int:
    """A state's slot, which is new if nobody has come yet. Each free slot names the next."""
    if not reach(front.reached, state):
        slot = tally[FREE]
        if slot < 0:
            slot = tally[SLOTS]
            tally[SLOTS] += 1
        else:
            tally[FREE] = slots[slot, 0]
        for k in range(U(slots.shape[1])):
            slots[U(slot), k] = -1.0
        front.paths[state] = slot
    return U(front.paths[state])


@inlined
def _finish_row(layout: Layout, number: int, block: int, r: int, table: Table, row: int) -> bool:
    """Turn a row's paths into chances, and name its counts. False if no type can come here."""
    flows = table.choices[row]
    counts = table.counts[row]
    periods = table.periods
    outer = layout.outer_weight[layout.layers[number]["first_block"] + block]
    paths = mass = 0.0
    for job in range(U(len(flows))):
        if flows[job] > 0:
            stay = periods_left(layout, number, r) if job == len(flows) - 1 else U(1)
            for i in range(U(periods.shape[1])):
                flow = flows[job] * (outer[i] * layout.inner_weight[i, r] * UNSCALE)
                periods[job, i] += flow * stay
                mass += flow
            paths += flows[job]
    for job in range(U(len(flows))):
        flows[job] /= paths
    last = number
    for d in range(U(layout.heads.shape[1])):
        counts[U(2) + d] = layout.heads[block, d]
        last -= layout.heads[block, d]
    counts[-1] = last
    counts[0], counts[1] = layout.inner[r, 0], layout.inner[r, 1]
    return mass > 0
