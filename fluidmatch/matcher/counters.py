"""The few numbers that every call may change: the queues, the random state and the last id."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from fluidmatch.matcher.setup import Setup
from fluidmatch.simulation.queues import Queues, endless_jobs, new_queues, usual_buffer
from fluidmatch.support.arrays import Array

CHECK = 10**7
"""An id of at least this is a serial number times this, plus check digits."""

IMAGINED_WORKERS = 20
"""Until about so many workers have come, jobs are split by the holdout and not by who came."""

LEAST_DEPTH = 10
"""Even in a tiny cell, one job moves a price by no more than a tenth."""

FADING = 0.9
"""Each delivery of a job discounts the largest earlier one by this, so a backlog is forgotten."""

HELD_BACK = 0.1
"""A rule that pays the queue price leaves jobs waiting, about in proportion to the depth. So the
depths of all the queues together grow by only this much for each job that is handed out."""

FOR_ALL_JOBS = "depths", "enrolled", "wasted", "earned_depth"
FOR_EACH_JOB = "spent", "delivery", "delivered_at", "largest"
"""The arrays by which jobs are shared and priced, besides the queues themselves."""


class Counters:
    """They are all views of the one array `numbers`, which is stored as it is.

    Each cell of a pilot has its own queues, and a matcher with no pilot is one cell. A queue's
    price falls from 1 when it is empty to 0 at its *depth*, which is the B of section 7.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._endless = endless_jobs(setup.market)
        cells, jobs = len(setup.shares), len(setup.market.jobs)
        self.numbers = np.zeros(3 + 4 * cells + (3 + 5 * cells) * jobs, "<i8")
        self._taken = 0
        self._issued, self.stream = self._view(1), self._view(1, np.uint64)
        self.lengths, self._recent_totals = self._view((cells, jobs)), self._view((cells, jobs))
        self._prices, self._mean_prices = (self._view((cells, jobs), float) for _ in range(2))
        self._served, self.depths = self._view((cells, 1)), self._view(cells)
        self.enrolled = self._view(cells)  # The workers who have ever asked for a job
        self.spent = self._view((cells, jobs))  # The jobs handed out, withdrawn or dropped
        self.wasted = self._view(cells)  # Those of them that no worker got
        self.delivery = self._view(jobs)  # The jobs added since any was last handed out
        self.delivered_at = self._view(jobs)  # How many had been handed out by then
        self.largest = self._view(jobs, float)  # The largest recent delivery
        self.earned_depth = self._view(1, float)
        self._queues = [new_queues(self._endless, 1, window) for window in setup.windows]
        self._reprice()
        self.lengths[:, self._endless] = self.depths[:, None] * (setup.shares > 0)[:, None]
        self._mean_prices[:] = self._prices

    def _view(self, shape: Any, kind: Any = np.int64) -> Array:
        first = self._taken
        self._taken += int(np.prod(shape))
        return self.numbers[first : self._taken].view(kind).reshape(shape)

    def queues(self, cell: int) -> Queues:
        """A cell's, as the simulator's kernels take them. Only its ring is not in `numbers`."""
        return self._queues[cell]._replace(
            buffer=int(self.depths[cell]),
            lengths=self.lengths[cell],
            prices=self._prices[cell],
            mean_prices=self._mean_prices[cell],
            recent_total=self._recent_totals[cell],
            served=self._served[cell],
        )

    @property
    def every_queue(self) -> list[Queues]:
        """Each cell's queues."""
        return [self.queues(cell) for cell in range(len(self.depths))]

    @property
    def waiting(self) -> Array:
        """`[cell, job]`: the lengths, with 0 for an unlimited job."""
        return np.asarray(self.lengths * ~self._endless)

    @property
    def issued(self) -> int:
        """The last assignment's id."""
        return int(self._issued[0])

    @issued.setter
    def issued(self, number: int) -> None:
        self._issued[0] = number

    def issue(self, worker: object, job: int) -> int:
        """The id of a new assignment.

        Two matchers that go on from one copy reuse serial numbers. Check digits, made from the
        worker and the job, keep their ids apart unless they stand for the same match.
        """
        if self.issued < CHECK:
            self.issued += 1
        else:
            digest = hashlib.sha256(ascii((str(worker), job)).encode()).digest()
            self.issued = (self.issued // CHECK + 1) * CHECK + int.from_bytes(digest[:8]) % CHECK
        return self.issued

    def start_check_digits(self) -> None:
        """Call this before the state can be copied."""
        self.issued = max(self.issued, CHECK)

    def may_have_issued(self, number: object) -> bool:
        """Whether this matcher, or another that went on from the same copy, could have."""
        if not isinstance(number, int) or isinstance(number, bool):
            return False
        return 1 <= number <= self.issued or min(number, self.issued) >= CHECK

    def enrol(self, cell: int) -> None:
        """Count a new worker, who brings her cell her share of the jobs."""
        self.enrolled[cell] += 1
        if len(self.enrolled) > 1:
            self._deal(self.waiting.sum(axis=0))

    def note_handed_out(self, cell: int, job: int) -> None:
        """Count a job that has just been taken from its queue."""
        self.spent[cell, job] += 1
        self.earned_depth += HELD_BACK / self.spent.shape[1]

    def take_back(self, cell: int, job: int) -> None:
        """Return a cancelled job to its queue, if there is room."""
        self.spent[cell, job] = max(
            self.spent[cell, job] - 1, 0
        )  # An older file has not counted it.
        self._queue(job, 1)

    def add_jobs(self, job: int, count: int) -> int:
        """Queue some, and return how many pass the user's cap."""
        if count and self.delivered_at[job] != self._served.sum():
            self.delivered_at[job], self.delivery[job] = self._served.sum(), 0
            self.largest[job] *= FADING
        self.delivery[job] += count * (not self._endless[job])
        self.largest[job] = max(self.largest[job], self.delivery[job])
        return self._queue(job, count)

    def withdraw_jobs(self, job: int, count: int) -> int:
        """Take up to so many away. Returns how many there were."""
        count = self._remove(job, count)
        self.earned_depth[0] = max(self.earned_depth[0] - count, 0)  # They were held too long.
        self._reprice()
        return count

    def _queue(self, job: int, count: int) -> int:
        waiting = self.waiting.sum(axis=0)
        waiting[job] += count * (not self._endless[job])
        self._deal(waiting)
        cap = self._setup.buffer
        return 0 if cap is None else self._remove(job, max(int(waiting[job]) - cap, 0))

    def _remove(self, job: int, count: int) -> int:
        """Take up to so many from the cells' queues, in proportion to their lengths."""
        waiting = self.waiting[:, job]
        if count := min(count, int(waiting.sum())):
            removed = np.minimum(_apportioned(np.array([count]), waiting[:, None])[:, 0], waiting)
            self.lengths[:, job] -= removed
            self.spent[:, job] += removed
            self.wasted += removed
            self._reprice()
        return count

    @property
    def _shares(self) -> Array:
        weights = self.enrolled + IMAGINED_WORKERS * self._setup.shares
        return np.asarray(weights / weights.sum())

    def _deal(self, waiting: Array) -> None:
        """Share the waiting jobs so that each cell has had as many for each of its workers.

        Otherwise the luck of who came when would decide a pilot in which jobs are scarce.
        """
        due = np.outer(self._shares, waiting + self.spent.sum(axis=0)) - self.spent
        dealt = _apportioned(waiting, np.maximum(due, 0.0))
        self.lengths[:] = np.where(self._endless, self.lengths, dealt)
        self._reprice()

    def _reprice(self) -> None:
        """With a cap, that is the depth. Otherwise it is about two deliveries, as in a simulation,
        so that prices stay steady between them."""
        setup, shares = self._setup, self._shares
        if setup.buffer is None:
            usual = usual_buffer(self.largest.max())
            earned = min(usual, max(self.earned_depth[0], usual_buffer(0)))
            whole = [usual if policy.name == "planned" else earned for policy in setup.by_cell]
            self.depths[:] = np.maximum(np.round(whole * shares), LEAST_DEPTH)
        else:
            self.depths[:] = np.maximum(np.round(setup.buffer * shares), 1)
        self.price_queues()

    def price_queues(self) -> None:
        """Bring the prices up to date with the lengths and the depths."""
        depths = self.depths[:, None]
        self._prices[:] = np.maximum(depths - self.lengths, 0) / depths * ~self._endless
        np.copyto(self._mean_prices, self._prices, where=self._served == 0)


def _apportioned(totals: Array, weights: Array) -> Array:
    """`[cell, job]`: whole numbers that sum to each job's total, in proportion to its weights."""
    reached = weights.cumsum(axis=0)
    cuts = np.round(totals * (reached / np.where(reached[-1] > 0, reached[-1], 1)))
    cuts[1:] -= cuts[:-1].copy()
    return np.asarray(cuts, np.int64)
