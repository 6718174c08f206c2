"""A worker's counts as one row, which is what users' policies, logs and stored tables hold.

A row is (wins at job 1, losses at job 1, wins at job 2, ...), so each job's last outcome comes
first. Every axis of outcomes follows `Market.values` instead, and this module converts.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined


@inlined
def count_position(job: Any, outcome: Any, outcomes: int) -> Any:
    """Where a row counts an outcome at a job. Both may be arrays."""
    return outcomes * job + (outcomes - 1 - outcome)


def by_outcome(counts: Array, outcomes: int) -> Array:
    """A view of rows as `[..., job, outcome]`."""
    return counts.reshape(*counts.shape[:-1], counts.shape[-1] // outcomes, outcomes)[..., ::-1]


def as_rows(table: Array) -> Array:
    """`[..., job, outcome]` as rows. This undoes `by_outcome`."""
    *others, jobs, outcomes = table.shape
    return np.ascontiguousarray(table[..., ::-1]).reshape(*others, jobs * outcomes)


def chances_above(chances: Array) -> Array:
    """`[..., k]`: the chance of an outcome above k. A uniform number is below as many of these as
    the outcome that it draws."""
    return np.ascontiguousarray(chances[..., :0:-1].cumsum(axis=-1)[..., ::-1])
