"""Signs that a simulation's result comes from its set-up, and not from the policy."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fluidmatch.simulation.queue_policy import (
    QueuePolicy,
)
from fluidmatch.simulation.result import Simulation
from fluidmatch.support.text import listed, some_of

MANY_TURNED_AWAY, RARE_SHARE = 0.25, 0.02
"""If so many workers meet an empty queue, jobs under this share of the arrivals are named."""


def warning_signs(run: Simulation, policy: object) -> Iterator[str]:
    """Warnings for the user, in words."""
    market = run.market
    missed = [name for name in run.absent if market.mass[market.workers.index(name)] > 0]
    if missed:
        yield (
            f"No worker of the type {listed(missed)} came while the run was measured, so there is "
            "no routing for it. Raise the scale or the periods."
        )
    if not isinstance(policy, QueuePolicy):
        return
    arrived = run.jobs["arrived"]
    rare = np.array(market.jobs)[(market.capacity > 0) & (arrived < RARE_SHARE * arrived.sum())]
    if policy.name in ("ucb", "deem") and run.turned_away > MANY_TURNED_AWAY and len(rare):
        yield (
            f"{run.turned_away:.0%} of the workers met an empty queue. This policy has each one "
            f"try every job, and too few of {some_of(rare.tolist())} arrive. Merge the rare jobs, "
            "as `fit --min-matches` does."
        )
