"""The order of each worker's matches, which quits and the checks of the model depend on."""

from __future__ import annotations

import numpy as np

from fluidmatch.records.logs.log import Log, Timeline
from fluidmatch.records.logs.times import direction, steps
from fluidmatch.support.arrays import Array

MANY_TIES = 0.05
"""If this share of steps have no order, the estimates that need one are in doubt."""


def tie_warnings(log: Log) -> list[str]:
    """A warning, if neither the times nor the rows put a worker's matches in order."""
    if not log.timeline or log.timeline.times is None:
        return []
    changes = steps(log.timeline.workers, log.timeline.times)
    ties = (changes == 0).mean() if changes.size and not direction(changes) else 0
    return [
        f"{ties:.0%} of a worker's matches have the same time as another of hers, and the rows are "
        "not sorted, so their order is unknown. That hides quits and streaks. Give finer times."
    ] * bool(ties > MANY_TIES)


def in_order(timeline: Timeline) -> Array:
    """The rows by worker and then by time. Equal times go the way that the rows do."""
    if timeline.times is None:
        return np.argsort(timeline.workers, kind="stable")
    way = direction(steps(timeline.workers, timeline.times)) or 1
    return np.lexsort((np.arange(len(timeline.workers)) * way, timeline.times, timeline.workers))
