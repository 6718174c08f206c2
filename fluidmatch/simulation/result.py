"""What a simulation reports."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

import fluidmatch
from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import Market, routing_table
from fluidmatch.support.arrays import Array
from fluidmatch.support.text import Summary, listed, number, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Summary):
    """One run. Rates and counts cover the measured periods, after the warm-up.

    Attributes
    ----------
    ratio
        The payoff per period over τ V*.
    standard_error
        Of the ratio, from the means of 20 batches of periods.
    routing
        The share of each type's periods spent on each job, unmatched last. It is NaN for a type of
        which none came. With quits it is a share of the periods without them.
    decisions
        The worker-periods.
    unmatched
        The share of them without a job.
    turned_away
        The share in which the chosen queue was empty. It is part of `unmatched`.
    jobs
        Per job, the counts "queued_before", "arrived", "matched", "lost", "queued_after".
    workers
        The counts "present_before", "arrived", "left" and "present_after".
    times
        Up to 2,000 evenly spaced periods, the warm-up included.
    queues
        The queue lengths at the end of those periods.
    price_scale
        What the policy multiplied the queue prices by: one number, or one for each job.
    life
        The lives that were drawn, whether `lifetime` or `lifetimes` described them.
    batch_ratios
        The ratio in each of the batches.
    fixed_prices
        Any that stood in for the queue prices.
    """

    market: Market
    lifetime: Life
    policy: str
    scale: float
    buffer: int
    periods: int
    warmup: int
    seed: int
    ratio: float
    standard_error: float
    routing: Array
    decisions: int
    unmatched: float
    turned_away: float
    jobs: dict[str, Array]
    workers: dict[str, int]
    times: Array
    queues: Array
    price_scale: float | Array = 1.0
    life: Life = 1
    batch_ratios: Array = field(default_factory=lambda: np.zeros(0))
    fixed_prices: Array | None = None

    @property
    def prices(self) -> Array:
        """The queue prices (B - q) / B at `times`."""
        if self.fixed_prices is not None:
            return np.tile(self.fixed_prices, (len(self.times), 1))
        return 1 - self.queues / self.buffer

    @property
    def absent(self) -> tuple[str, ...]:
        """The worker types of which none came."""
        rows = zip(self.market.workers, self.routing, strict=True)
        return tuple(name for name, row in rows if np.isnan(row[0]))

    @property
    def lost_jobs(self) -> Array:
        """The share of each job's arrivals that overflowed the buffer, or expired."""
        return self.jobs["lost"] / self.jobs["arrived"].clip(min=1)

    def table(self) -> list[dict[str, Any]]:
        """A record for each job, which a data frame takes."""
        prices = self.prices[self.times >= min(self.warmup, self.times[-1])].mean(axis=0)
        return [
            {"job": job, "mean_price": float(prices[j])}
            | {name: int(counts[j]) for name, counts in self.jobs.items()}
            for j, job in enumerate(self.market.jobs)
        ]

    def plot(self, *, ax: Any = None) -> Figure:
        """The queue prices over the run, beside p*."""
        return fluidmatch.figures.plot_queues(self, ax=ax)

    def __str__(self) -> str:
        names = self.market.jobs
        lost = listed(f"{j} {x:.1%}" for j, x in zip(names, self.lost_jobs, strict=True) if x > 0)
        rows = [
            [
                "payoff over V*",
                f"{self.ratio:.4f} ± {number(self.standard_error, 2)} (standard error)",
            ],
            ["workers unmatched", f"{self.unmatched:.1%} ({self.turned_away:.1%} at empty queues)"],
            ["jobs lost", lost if len(names) < 9 else f"{self.lost_jobs.mean():.1%} on average"],
        ]
        return (
            f"Simulation of {self.policy} at N = {self.life:,} (sampled): scale "
            f"{self.scale:g}, buffer {self.buffer:,}, {self.periods:,} periods after a warm-up of "
            f"{self.warmup:,}, seed {self.seed}\n{table([], rows)}\nRouting:\n"
            + routing_table(self.market, self.routing)
            + f"\nNone came of the type {listed(self.absent)}." * bool(self.absent)
        )
