"""Signs that a simulation's result comes from its set-up, and not from the policy."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fluidmatch.simulation.queue_policy import (
    SMALL_PAYOFF,
    QueuePolicy,
    has_own_scale,
    price_advice,
    top_payoff,
)
from fluidmatch.simulation.result import Simulation
from fluidmatch.support.text import listed, some_of
from fluidmatch.theory.known_types import solve_known_types

NEEDLESS_IDLING = 0.03
"""With small payoffs, prices are blamed once this share more of the workers idle than x* has."""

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
    if not isinstance(policy, QueuePolicy) or policy.name == "planned":
        return
    is_unscaled = policy.price_scale is None and not has_own_scale(market)
    if is_unscaled and top_payoff(market) < SMALL_PAYOFF:
        idle = market.prior @ solve_known_types(market, run.life).routing[:, -1]
        if not policy.may_idle or run.unmatched - run.turned_away > idle + NEEDLESS_IDLING:
            yield price_advice(market)
    arrived = run.jobs["arrived"]
    rare = np.array(market.jobs)[(market.capacity > 0) & (arrived < RARE_SHARE * arrived.sum())]
    if policy.name in ("ucb", "deem") and run.turned_away > MANY_TURNED_AWAY and len(rare):
        yield (
            f"{run.turned_away:.0%} of the workers met an empty queue. This policy has each one "
            f"try every job, and too few of {some_of(rare.tolist())} arrive. Merge the rare jobs, "
            "as `fit --min-matches` does."
        )
