"""Who and what arrives in each period of a simulation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fluidmatch.model.entries import as_list, job_amounts, named_job
from fluidmatch.model.lifetime import Lifetime
from fluidmatch.model.market import Market
from fluidmatch.simulation.queues import ENDLESS, endless_jobs
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError, one_of, real_number
from fluidmatch.support.labels import labels_of

GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Batch:
    """`workers[t, i]` and `jobs[t, j]` arrive in period t. `lives` has each worker's lifetime, in
    order of period and then of type."""

    workers: Array
    jobs: Array
    lives: Array


class Arrivals:
    """At scale τ, on average τρ(i)/N workers of type i and τμ(j) jobs of type j arrive a period.

    A binomial count with mean m has ceil(m / chance) trials. Fixed worker arrivals carry their
    fractions over, so that they too have the right mean. The draws depend on the seed alone, so
    policies that share a seed meet the same arrivals. Poisson arrivals are of workers and jobs
    alike. Each period's job rates are multiplied by the next row of the `schedule`, in a cycle.
    """

    def __init__(
        self,
        market: Market,
        life: Lifetime,
        scale: float,
        seed: int,
        workers: str = "fixed",
        chance: float = 0.5,
        schedule: Any = None,
    ) -> None:
        self._kind = one_of(workers, ("fixed", "binomial", "poisson"), "kind of arrivals")
        self.schedule = checked_schedule(market, schedule)
        self._chance = real_number(chance, "The arrival chance", 0.001, 1)
        self.worker_rates = scale * market.mass / life.mean
        self.endless = endless_jobs(market) & self.schedule.all(axis=0)
        self.job_rates = scale * np.minimum(market.capacity, ENDLESS * market.total_mass)
        self.job_rates[self.endless] = 0.0
        self._life = life
        self._period = 0
        self._rngs = np.random.default_rng(seed).spawn(3)
        self._share = np.random.default_rng(seed).random()

    def next(self, periods: int) -> Batch:
        """The arrivals of the next periods."""
        rows = (self._period + np.arange(periods)) % len(self.schedule)
        jobs = self._counts(self._rngs[1], self.job_rates * self.schedule[rows])
        if self._kind != "fixed":
            workers = self._counts(self._rngs[0], np.tile(self.worker_rates, (periods, 1)))
        else:
            elapsed = self._period + np.arange(periods + 1)[:, None]
            workers = np.diff(np.floor(elapsed * self.worker_rates + 0.5), axis=0).astype(np.int64)
        self._period += periods
        lives = self._lengths(int(workers.sum()))
        return Batch(workers, jobs, lives)

    def _lengths(self, count: int) -> Array:
        """Observed lengths are spread evenly over their distribution, by a golden-ratio sequence.
        In a finite run, the luck of a few very long lives would otherwise swamp all else."""
        if self._life.kind != "observed":
            return self._life.draw(self._rngs[2], count)
        shares = (self._share + GOLDEN * np.arange(count + 1)) % 1
        self._share = shares[-1]
        return self._life.outlasted_by(shares[:-1])

    def _counts(self, rng: np.random.Generator, means: Array) -> Array:
        if self._kind == "poisson":
            return np.asarray(rng.poisson(means))
        trials = np.ceil(means / self._chance).astype(np.int64)
        return np.asarray(rng.binomial(trials, means / np.maximum(trials, 1)))


def checked_schedule(market: Market, schedule: Any) -> Array:
    """`[period, job]`, with a mean of 1 for each job, so that its capacity is still its rate."""
    labels = labels_of(schedule, "columns") or labels_of(schedule)
    if labels and (isinstance(schedule, Mapping) or np.ndim(schedule) == 2):
        given = {named_job(k, market.jobs, "the schedule"): schedule[k] for k in list(schedule)}
    else:
        rows = [1.0] if schedule is None else as_list(schedule, "The schedule")
        what = "A period of the schedule"
        table = [job_amounts(row, what, market.jobs, 1.0) for row in rows] or [market.capacity[:0]]
        given = dict(enumerate(np.transpose(table)))
    columns = {
        j: [real_number(x, "A rate in the schedule", high=1e15) for x in as_list(own, "A schedule")]
        for j, own in given.items()
    }
    lengths = {len(column) for column in columns.values()}
    if len(lengths) != 1 or not all(map(any, columns.values())):
        raise InputError(
            "A schedule has a relative rate for each period of a cycle, such as [1, 1, 1, 1, 1, "
            "0, 0] for a week. Give each job the same number of periods, and some rate above 0."
        )
    rates = np.ones((lengths.pop(), len(market.jobs)))
    for j, column in columns.items():
        rates[:, j] = column
    return np.asarray(rates / rates.mean(axis=0))
