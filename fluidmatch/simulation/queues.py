"""Section 7.2's queues of jobs, their prices, and the window of recent prices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fluidmatch.market import Market
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel

MAX_BUFFER = 10**12


class Queues(NamedTuple):
    """`lengths` is q, `prices` is (B - q) / B, and `mean_prices` averages the prices seen by the
    last W assignments. `recent` is a ring of the lengths that they saw, `recent_total` its sum,
    and `served[0]` the number of assignments ever made. An `endless` queue is always full.

    With a buffer of 0 a job lasts only for its period, as in section 3.2. `fixed` prices do not
    follow the lengths, so a job is then on offer only while any is left.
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


def new_queues(market: Market, buffer: int, window: int, fixed: Array | None = None) -> Queues:
    """Empty queues, with any fixed prices. A window of 0 keeps no mean prices."""
    jobs = len(market.jobs)
    endless = market.capacity > 1e6 * market.total_mass
    lengths = np.where(endless, max(buffer, 1), 0).astype(np.int64)
    prices = 1.0 - endless if fixed is None else np.array(fixed, float)
    recent, total = np.zeros((window * (fixed is None), jobs), np.int64), np.zeros(jobs, np.int64)
    served = np.zeros(1, np.int64)
    return Queues(
        buffer, endless, lengths, prices, prices.copy(), recent, total, served, fixed is not None
    )


@inlined
def _reprice(queues: Queues, job: int) -> None:
    if not queues.fixed:
        queues.prices[job] = (queues.buffer - queues.lengths[job]) / queues.buffer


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
            queues.recent_total[j] += queues.lengths[j] - queues.recent[slot, j]
            queues.recent[slot, j] = queues.lengths[j]
            queues.mean_prices[j] = 1 - queues.recent_total[j] * scale
    queues.served[0] += 1
    queues.lengths[job] -= not queues.endless[job]
    _reprice(queues, job)
    return True
