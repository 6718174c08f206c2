"""Section 7.2's queues of jobs, their prices, and the window of recent prices."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fluidmatch.model.market import Market
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel

MAX_BUFFER = 10**12

ENDLESS = 1e6
"""A job whose capacity is over so many times the mass never runs out while it keeps coming."""

PACING = 0.01
"""A job that is used ahead of its pace by the root of its stock costs this share of the largest
payoff more. It is small, since it is there to settle ties."""


class Queues(NamedTuple):
    """`lengths` is q, `prices` is (B - q) / B, and `mean_prices` averages the prices seen by the
    last W assignments. `recent` is a ring of the lengths that they saw, `recent_total` its sum,
    and `served[0]` the number of assignments ever made. An `endless` queue is always full.

    With a buffer of 0 a job lasts only for its period, as in section 3.2. `fixed` prices do not
    follow the lengths, so a job is then on offer only while any is left. With a
    `pacing` above 0 they start each period at `base`, and `pace` nudges them within it.
    """

    buffer: int
    endless: Array
    lengths: Array
    prices: Array
    mean_prices: Array
    recent: Array
    recent_total: Array
    served: Array
    fixed: bool
    pacing: Array
    base: Array
    stock: Array  # The lengths at the start of the period


def usual_buffer(rate: float) -> int:
    """B, where so many jobs of the commonest type arrive a period."""
    return max(100, math.ceil(rate / 45 * 10 - 1e-9) * 10)


def endless_jobs(market: Market) -> Array:
    """The jobs whose queues are always full, unless a schedule stops them."""
    return np.asarray(market.capacity > ENDLESS * market.total_mass)


def new_queues(
    endless: Array,
    buffer: int,
    window: int,
    fixed: Array | None = None,
    pacing: Array | float = 0.0,
) -> Queues:
    """Empty queues, with any fixed prices. A window of 0 keeps no mean prices."""
    jobs = len(endless)
    lengths = np.where(endless, max(buffer, 1), 0).astype(np.int64)
    prices = 1.0 - endless if fixed is None else np.array(fixed, float)
    return Queues(
        buffer,
        endless,
        lengths,
        prices,
        mean_prices=prices.copy(),
        recent=np.zeros((window * (fixed is None), jobs), np.int64),
        recent_total=np.zeros(jobs, np.int64),
        served=np.zeros(1, np.int64),
        fixed=fixed is not None,
        pacing=pacing * ~endless,
        base=prices.copy(),
        stock=lengths.copy(),
    )


@inlined
def pace(queues: Queues, job: int, waiting: float) -> None:
    """Move a fixed price so that the job lasts for the share of the workers who are still waiting.

    At the fluid prices some workers find two jobs equally good, and the optimum sends just the
    right share of them to each (section 4.3). This finds those shares, as a queue's swings would.
    """
    if waiting == 1:
        queues.stock[job] = queues.lengths[job]
    ahead = (waiting * queues.stock[job] - queues.lengths[job]) / math.sqrt(queues.stock[job] + 1)
    queues.prices[job] = max(queues.base[job] + queues.pacing[job] * ahead, 0.0)


@inlined
def _filled(queues: Queues, job: int) -> int:
    """A live matcher's queue may be longer than B, and is then as free as a full one."""
    return queues.buffer if queues.endless[job] else min(queues.lengths[job], queues.buffer)


@inlined
def _reprice(queues: Queues, job: int) -> None:
    if not queues.fixed:
        queues.prices[job] = (queues.buffer - _filled(queues, job)) / queues.buffer


@kernel
def add_jobs(queues: Queues, job: int, count: int) -> int:
    """Queue some jobs, and return how many of them overflow the buffer."""
    lost = max(queues.lengths[job] + count - queues.buffer, 0) if queues.buffer else 0
    queues.lengths[job] += count - lost
    _reprice(queues, job)
    if queues.served[0] == 0:
        queues.mean_prices[job] = queues.prices[job]
    return 0 if queues.endless[job] else lost


@kernel
def expire_jobs(queues: Queues, job: int) -> int:
    """End a period, and return how many jobs expire with it."""
    if queues.buffer or queues.endless[job]:
        return 0
    expired = queues.lengths[job]
    queues.lengths[job] = 0
    return int(expired)


@kernel
def take_job(queues: Queues, job: int) -> bool:
    """Hand out a job. False for idle, and for an empty queue."""
    if job == len(queues.lengths) or queues.lengths[job] == 0:
        return False
    window = len(queues.recent)
    if window:
        slot = queues.served[0] % window
        scale = 1 / (min(queues.served[0] + 1, window) * queues.buffer)
        for j in range(len(queues.lengths)):
            queues.recent_total[j] += _filled(queues, j) - queues.recent[slot, j]
            queues.recent[slot, j] = _filled(queues, j)
            queues.mean_prices[j] = max(1 - queues.recent_total[j] * scale, 0.0)
    queues.served[0] += 1
    queues.lengths[job] -= not queues.endless[job]
    _reprice(queues, job)
    return True
