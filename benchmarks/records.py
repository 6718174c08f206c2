"""Logs drawn from a known market."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from fluidmatch import Market


def simulated_log(market: Market, workers: int, matches: int, seed: int) -> dict[str, list]:
    """A long log in which each worker does so many uniformly random jobs."""
    rng = np.random.default_rng(seed)
    kind = rng.choice(len(market.workers), workers, p=market.prior)
    who = rng.permutation(np.repeat(np.arange(workers), matches))
    job = rng.integers(len(market.jobs), size=len(who))
    won = rng.random(len(who)) < market.payoff[kind[who], job]
    names = [market.jobs[j] for j in job.tolist()]
    return {"worker": who.tolist(), "job": names, "success": won.astype(int).tolist()}
