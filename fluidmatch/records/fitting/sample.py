"""A log of reviews drawn from a known market, to try `fit` on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from fluidmatch.model.market import Market

WORKERS, FEWEST, MOST = 600, 5, 40
"""Each worker does between so many jobs, chosen at random."""


def sample_reviews(market: Market) -> Iterator[Sequence[object]]:
    """A header and its rows. A success gets 4 or 5 stars, and a failure 1 to 3."""
    rng = np.random.default_rng(0)
    kinds = rng.choice(len(market.workers), WORKERS, p=market.prior)
    who = rng.permutation(np.repeat(np.arange(WORKERS), rng.integers(FEWEST, MOST + 1, WORKERS)))
    jobs = rng.integers(len(market.jobs), size=len(who))
    won = rng.random(len(who)) < market.payoff[kinds[who], jobs]
    stars = np.where(won, rng.integers(4, 6, len(who)), rng.integers(1, 4, len(who)))
    yield "freelancer", "category", "stars"
    for worker, job, rating in zip(who.tolist(), jobs.tolist(), stars.tolist(), strict=True):
        yield f"f{worker + 1:03}", market.jobs[job], rating
