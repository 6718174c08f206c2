"""A matcher's report, from its tables.

The measure is what each enrolled worker has earned in all, whatever she did next: intention to
treat. A mean over periods or matches would reward a policy for idling people or driving them off.
Workers are the units, since one worker's outcomes are alike.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fluidmatch.matcher import sequences
from fluidmatch.matcher.ledger import Ledger
from fluidmatch.matcher.report import Arm, JobFit, Report
from fluidmatch.matcher.sequences import FEWEST, LEVEL, Interval, Mean, width
from fluidmatch.matcher.setup import ARMS
from fluidmatch.model.market import Market
from fluidmatch.support.arrays import Array


class Books:
    """Every assignment that stands, counted by worker, job and outcome, and each worker's totals.

    One who left and came back counts once. An open outcome earns somewhere from `least` to `most`,
    and `likely` takes it to be like the arm's recorded ones at its job.
    """

    def __init__(self, ledger: Ledger) -> None:
        market, since = ledger.setup.market, ledger.setup.since
        people = ledger.run(
            "SELECT spelling, max(cell), max(present) FROM workers WHERE asked GROUP BY spelling"
        ).fetchall()
        rows = ledger.run(
            "SELECT spelling, job, outcome, count(*), total(expected IS NOT NULL AND id > ?), "
            "total(expected * (id > ?)) FROM assignments JOIN workers ON worker = key "
            "WHERE state != 'cancelled' GROUP BY spelling, job, outcome",
            since,
            since,
        ).fetchall()
        number = {spelling: k for k, (spelling, *_) in enumerate(people)}
        self.cell, self.present = np.array([row[1:] for row in people], int).reshape(-1, 2).T
        self.who = np.array([number[row[0]] for row in rows], int)
        columns = np.array([row[1:] for row in rows], float).reshape(-1, 5).T
        job, outcome, self.count, self.predictions, self.predicted = columns
        self.is_idle, self.is_recorded = np.isnan(job), ~np.isnan(outcome)
        self.is_open = ~self.is_idle & ~self.is_recorded
        self.job, self.outcome = (np.nan_to_num(x).astype(int) for x in (job, outcome))
        pay = market.outcome_earnings
        paid = self.is_recorded * pay[self.job, self.outcome]
        kinds = self.cell[self.who] % 2 * len(pay) + self.job
        sums, sizes = (np.bincount(kinds, self.count * x)[kinds] for x in (paid, self.is_recorded))
        usual = (sums + (market.prior @ market.earnings)[self.job]) / (sizes + 1)
        self.least, self.likely, self.most = (
            self.by_worker(self.count * (paid + self.is_open * guess))
            for guess in (pay.min(axis=1)[self.job], usual, pay.max(axis=1)[self.job])
        )

    def by_worker(self, amounts: Array) -> Array:
        """`[worker]`: the sum over her rows."""
        return np.bincount(self.who, amounts, len(self.cell))


def report_of(ledger: Ledger) -> Report:
    """A matcher's report. This reads every assignment, so call it within a transaction."""
    setup, counters = ledger.setup, ledger.counters
    with ledger.checking():
        books = Books(ledger)
    unused = counters.waiting.sum(axis=1) + counters.wasted
    arms = {
        ARMS[arm]: _arm(books, arm, policy.name, int(unused[arm::2].sum()))
        for arm, policy in enumerate(setup.policies)
    }
    jobs = tuple(_job_fit(books, setup.market, job) for job in range(len(setup.market.jobs)))
    return Report(
        arms, jobs, sum(arm.open for arm in arms.values()), **_compared(books, setup.market)
    )


def _arm(books: Books, arm: int, policy: str, unused_jobs: int) -> Arm:
    own, compared = books.cell % 2 == arm, books.cell == arm
    counts = books.count * own[books.who]
    mean, error = _ratio(books.likely[own], np.ones(own.sum()))
    return Arm(
        policy,
        workers=int(own.sum()),
        periods=int(counts.sum()),
        mean=mean,
        standard_error=error,
        left=int((own & (books.present == 0)).sum()),
        idle_periods=int(counts @ books.is_idle),
        unused_jobs=unused_jobs,
        open=int(counts @ books.is_open),
        compared=int(compared.sum()),
        compared_mean=float(books.likely[compared].mean()) if compared.any() else None,
    )


def _compared(books: Books, market: Market) -> dict[str, Any]:
    """The two equal cells, side by side. The intervals hold however the open outcomes turn out."""
    cells = books.cell == 0, books.cell == 1
    if not all(cell.any() for cell in cells):
        return {}
    new, old = (float(books.likely[cell].mean()) for cell in cells)
    found: dict[str, Any] = {"difference": new - old, "gain": new / old - 1 if old > 0 else None}
    if min(cell.sum() for cell in cells) < FEWEST:
        return found
    matches = books.count * ~books.is_idle * (books.cell[books.who] < 2)
    largest = np.abs(market.outcome_earnings[books.job[matches > 0]]).max(initial=0.0)
    times = width(matches.sum())
    ours, theirs = (
        [Mean.of(x[cell], largest or market.unit, times) for x in (books.least, books.most)]
        for cell in cells
    )
    extremes = [(one, other) for one in ours for other in theirs]
    likely = (Mean.of(books.likely[cell], largest or market.unit, times) for cell in cells)
    low, high = sequences.difference_between(*likely)
    between = _widest([sequences.difference_between(*pair) for pair in extremes])
    gains = _widest([sequences.gain_between(*pair) for pair in extremes])
    if between and between[0] <= 0 <= between[1] and not low <= 0 <= high:
        return found | {"awaits_outcomes": True}
    return found | {
        "difference_between": between,
        "gain_between": gains,
        "gain": gains and found["gain"],
    }


def _widest(intervals: list[Any]) -> Interval | None:
    if None in intervals:
        return None
    return min(low for low, _ in intervals), max(high for _, high in intervals)


def _job_fit(books: Books, market: Market, job: int) -> JobFit:
    own = books.is_recorded & (books.job == job)
    observed = books.predictions * market.values[books.outcome]
    totals = np.array(
        [books.by_worker(own * x) for x in (books.predictions, books.predicted, observed)]
    )
    matches, expected, seen = totals[:, totals[0] > 0]
    miss, error = _ratio(seen - expected, matches)
    fits = None
    if len(matches) >= FEWEST and miss is not None and error is not None:
        # A run of like outcomes has no spread of its own, so the market's is the least.
        variance = market.chances[:, job] @ market.values**2 - market.payoff[:, job] ** 2
        least = math.sqrt(market.prior @ variance / matches.sum() + 1e-18)
        fits = abs(miss) <= width(matches.sum(), LEVEL / len(market.jobs)) * max(error, least)
    means = _ratio(expected, matches)[0], _ratio(seen, matches)[0]
    return JobFit(market.jobs[job], int(matches.sum()), *means, fits)


def _ratio(totals: Array, counts: Array) -> tuple[float | None, float | None]:
    """The ratio of two sums over workers, with the delta method's standard error."""
    if len(totals) < 2:
        return (float(totals[0] / counts[0]) if len(totals) else None), None
    mean = totals.sum() / counts.sum()
    spread = np.std(totals - mean * counts, ddof=1)
    return float(mean), float(spread * math.sqrt(len(totals)) / counts.sum())
