"""From a log to a market."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

import fluidmatch
from fluidmatch.files.logs.log import Log
from fluidmatch.files.logs.read import read_log
from fluidmatch.fitting.em import Mixture, Patterns, fit_mixture
from fluidmatch.fitting.uncertainty import assumptions, covariance, doubts, unsupported
from fluidmatch.market import Market, job_table
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import (
    InputError,
    TooLargeError,
    one_of,
    plain,
    several,
    whole_number,
)
from fluidmatch.support.labels import labels_of
from fluidmatch.support.seeds import Seed, check_seed
from fluidmatch.support.text import Summary, number, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_TYPES = 20
MAX_CELLS = 50_000_000
STARTS = 100
ASSUMED_CAPACITY = 1.2
"""Jobs per worker per period, as in Fig. 1. Exactly 1 would break generalized imbalance."""

Capacity = float | Iterable[float] | Mapping[str, float] | None


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Summary):
    """A market estimated by maximum likelihood. Types are sorted by mean payoff, best first.

    Attributes:
        market: The estimates. The masses are shares, so a capacity is jobs per worker per period.
        log_likelihood: Of the outcomes in their order, with no binomial coefficients.
        mass_error, payoff_error: Standard errors from the observed information. They are NaN
            for a payoff of 0 or 1 or one that rests on no data, and throughout if the data do not
            identify the types.
        comparison: For each number of types tried, its log-likelihood and BIC.
        notes: What was guessed or assumed.
        warnings: Reasons to doubt the estimates.
    """

    market: Market
    log_likelihood: float
    mass_error: Array
    payoff_error: Array
    comparison: dict[int, tuple[float, float]]
    workers: int
    matches: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def mass(self) -> Array:
        """The share of each type."""
        return self.market.mass

    @property
    def payoff(self) -> Array:
        """The estimate of A."""
        return self.market.payoff

    @property
    def jobs(self) -> tuple[str, ...]:
        """The job types, in order of first appearance."""
        return self.market.jobs

    @property
    def bic(self) -> float:
        """The Bayesian information criterion; lower is better."""
        return self.comparison[len(self.mass)][1]

    def table(self) -> list[dict[str, Any]]:
        """A record for each worker type and job, which a data frame takes."""
        return [
            {
                "worker": self.market.workers[i],
                "job": self.jobs[j],
                "mass": float(self.mass[i]),
                "mass_error": float(self.mass_error[i]),
                "payoff": float(self.payoff[i, j]),
                "payoff_error": float(self.payoff_error[i, j]),
                "capacity": float(self.market.capacity[j]),
            }
            for i, j in np.ndindex(self.payoff.shape)
        ]

    def plot(self) -> Figure:
        """The fitted payoffs."""
        return fluidmatch.figures.plot_fit(self)

    def estimates(self) -> str:
        """The summary without its notes and warnings."""
        values = np.column_stack([self.mass, self.payoff])
        errors = np.column_stack([self.mass_error, self.payoff_error])
        rows = [
            [
                name,
                *(
                    f"{x:.3f}" + (f" ± {e:.3f}" if e == e else "")
                    for x, e in zip(*pair, strict=True)
                ),
            ]
            for name, *pair in zip(self.market.workers, values, errors, strict=True)
        ]
        rows.append(["capacity", "", *(number(c, 4) for c in self.market.capacity)])
        lines = [
            f"{len(self.mass)} worker types fitted to {self.matches:,} matches by {self.workers:,} "
            f"workers: log-likelihood {self.log_likelihood:.4f}, BIC {self.bic:.2f}",
            "Estimates ± standard errors:",
            job_table(["worker", "mass", *self.jobs], rows),
        ]
        if len(self.comparison) > 1:
            tried = [
                [k, f"{likelihood:.4f}", f"{bic:.2f}", "chosen" if k == len(self.mass) else ""]
                for k, (likelihood, bic) in self.comparison.items()
            ]
            lines += ["Compared by BIC:", table(["types", "log-likelihood", "BIC", ""], tried)]
        return "\n".join(lines)

    def __str__(self) -> str:
        remarks = [f"Note: {x}" for x in self.notes] + [f"Warning: {x}" for x in self.warnings]
        return "\n".join([self.estimates(), *remarks])


def fit(
    log: Any,
    types: int | Iterable[int],
    capacity: Capacity = None,
    starts: int = STARTS,
    seed: Seed = 0,
    **reading: Any,
) -> Fit:
    """Estimate the worker types' shares and payoffs, by EM from many seeded starts.

    Args:
        log: A path, a data frame, a dict of columns, or a `Log`.
        types: How many types. Several numbers, such as `range(1, 5)`, are compared by BIC.
        capacity: Jobs per worker per period: one for each job type, in order or by name, or a
            total to split by the log's mix of jobs.
        reading: Options for `read_log`.
    """
    options = sorted(
        {whole_number(k, "The number of types", most=MAX_TYPES) for k in several(types)}
    )
    if not options:
        raise InputError("The range of types is empty; give one such as range(1, 5).")
    starts = whole_number(starts, "The number of starts", most=10_000)
    seed = check_seed(seed)
    log = log if isinstance(log, Log) else read_log(log, **reading)
    done = log.counts.sum(axis=0)
    capacities, note = _capacities(log, capacity, (done[::2] + done[1::2]) / done.sum())
    data = Patterns.of(log.counts[np.flatnonzero(log.counts.sum(axis=1))])
    workers = int(data.workers.sum())
    if options[-1] > workers:
        raise InputError(
            f"The log has {workers} workers, so it cannot show more than {workers} types."
        )
    if options[-1] * len(data.workers) > MAX_CELLS:
        raise TooLargeError(
            f"With {len(data.workers):,} distinct records, at most "
            f"{MAX_CELLS // len(data.workers)} types fit. Use fewer, or a sample of the workers."
        )

    def bic(mixture: Mixture) -> float:
        return (mixture.payoff.size + len(mixture.mass) - 1) * math.log(
            workers
        ) - 2 * mixture.log_likelihood

    fits = {k: fit_mixture(data, k, starts, seed) for k in options}
    best = min(fits.values(), key=bic)
    names, guessed = [f"type{i + 1}" for i in range(len(best.mass))], unsupported(data, best)
    spread = covariance(data, best, guessed)
    variances = np.zeros(len(names) * (len(log.jobs) + 1)) if spread is None else np.diag(spread)
    errors = np.sqrt(np.where(variances > 0, variances, np.nan)).reshape(len(names), -1)
    warnings = assumptions(best, guessed, names, log.jobs) + doubts(
        data, best, spread, guessed, names
    )
    if len(names) > 1 and bic(fits.get(1) or fit_mixture(data, 1, 1, seed)) < bic(best):
        warnings.append("The data cannot tell the types apart: by BIC, a single type fits better.")
    return Fit(
        Market(best.payoff, best.mass, capacities, names, log.jobs),
        best.log_likelihood,
        errors[:, 0],
        errors[:, 1:],
        {k: (mixture.log_likelihood, bic(mixture)) for k, mixture in fits.items()},
        workers,
        int(done.sum()),
        (*log.notes, *note),
        tuple(warnings),
    )


def _capacities(log: Log, capacity: Any, mix: Array) -> tuple[Array, list[str]]:
    """The capacities, checked before any fitting, and a note on what was assumed."""
    note = []
    if capacity is None:
        capacity = ASSUMED_CAPACITY
        note.append(
            f"A log does not show capacities. The market assumes {ASSUMED_CAPACITY} jobs per "
            "worker per period, split by the log's mix of jobs. Pass --capacity to set them."
        )
    if (labels := labels_of(capacity)) is not None:
        spelling = {job.casefold(): job for job in log.jobs}
        given = [one_of(spelling.get(label.casefold(), label), log.jobs, "job") for label in labels]
        if missing := [job for job in log.jobs if job not in given]:
            raise InputError(
                f"No capacity is given for {', '.join(missing)}; give one for every job."
            )
    elif isinstance(plain(capacity), Real | str):
        total: Any = [plain(capacity)]
        capacity = Market([[0]], [1], total, jobs=["all jobs"]).capacity[0] * mix
    elif len(log.jobs) > 1:
        note.append(f"The capacities were taken in the log's order of jobs: {', '.join(log.jobs)}.")
    return Market([mix], [1], capacity, jobs=log.jobs).capacity, note
