"""The few numbers that every call may change: the queues, the random state and the last id."""

from __future__ import annotations

import hashlib
import math
from typing import Any

import numpy as np

from fluidmatch.matcher.setup import Setup
from fluidmatch.simulation.queues import Queues, add_jobs, endless_jobs, new_queues
from fluidmatch.support.arrays import Array

CHECK = 10**7
"""An id of at least this is a serial number times this, plus check digits."""

IMAGINED_WORKERS = 20
"""Until about so many workers have come, jobs are split by the holdout and not by who came."""

_SHARED = "lengths", "recent_total", "served", "prices", "mean_prices"


class Counters:
    """They are all views of the one array `numbers`, which is stored as it is.

    `askers` counts each arm's workers who have asked for a job. `owed` is the fraction of a job of
    each type that the control arm has still to get. The rings of recent lengths are not in it.
    """

    def __init__(self, setup: Setup) -> None:
        jobs = len(setup.market.jobs)
        self._holdout = setup.holdout
        self.numbers = np.zeros(4 + jobs + len(setup.policies) * (4 * jobs + 1), "<i8")
        self._taken = 0
        self._issued, self.askers = (
            self._view(np.zeros(1, np.int64)),
            self._view(np.zeros(2, np.int64)),
        )
        self.stream, self.owed = self._view(np.zeros(1, np.uint64)), self._view(np.zeros(jobs))
        self.queues = list[Queues]()
        for buffer, window in zip(setup.buffers, setup.windows, strict=True):
            new = new_queues(endless_jobs(setup.market), buffer, window)
            views: dict[str, Any] = {name: self._view(getattr(new, name)) for name in _SHARED}
            self.queues.append(new._replace(**views))

    def _view(self, like: Array) -> Array:
        view = self.numbers[self._taken : self._taken + len(like)].view(like.dtype)
        self._taken += len(like)
        view[:] = like
        return view

    @property
    def issued(self) -> int:
        """The last assignment's id."""
        return int(self._issued[0])

    @issued.setter
    def issued(self, number: int) -> None:
        self._issued[0] = number

    def issue(self, worker: object, job: int) -> int:
        """The id of a new assignment.

        Two matchers that go on from one save reuse serial numbers. Check digits, made from the
        worker and the job, keep their ids apart unless they stand for the same match.
        """
        if self.issued < CHECK:
            self.issued += 1
        else:
            digest = hashlib.sha256(ascii((str(worker), job)).encode()).digest()
            self.issued = (self.issued // CHECK + 1) * CHECK + int.from_bytes(digest[:8]) % CHECK
        return self.issued

    def start_check_digits(self) -> None:
        """Call this before the state is copied."""
        self.issued = max(self.issued, CHECK)

    def may_have_issued(self, number: object) -> bool:
        """Whether this matcher, or another that went on from the same save, could have."""
        if not isinstance(number, int) or isinstance(number, bool):
            return False
        return 1 <= number <= self.issued or min(number, self.issued) >= CHECK

    def add_jobs(self, job: int, count: int) -> int:
        """Queue some, and return how many overflow. The arms share them as they share the workers,
        so that the luck of the hash leaves neither with more jobs a head."""
        control = 0
        if self._holdout:
            imagined = IMAGINED_WORKERS * self._holdout
            self.owed[job] += (
                count * (self.askers[1] + imagined) / (self.askers.sum() + IMAGINED_WORKERS)
            )
            control = min(max(math.floor(self.owed[job] + 0.5), 0), count)
            self.owed[job] -= control
        parts = zip(self.queues, (count - control, control), strict=False)
        return sum(add_jobs(queues, job, part) for queues, part in parts)

    def withdraw_jobs(self, job: int, count: int) -> int:
        """Take up to so many from the arms' queues, in proportion. Returns how many there were."""
        waiting = [int(queues.lengths[job]) * (not queues.endless[job]) for queues in self.queues]
        count = min(count, sum(waiting))
        control = sum(waiting[1:]) * count // max(sum(waiting), 1)
        for queues, part in zip(self.queues, (count - control, control), strict=False):
            add_jobs(queues, job, -part)
        return count
