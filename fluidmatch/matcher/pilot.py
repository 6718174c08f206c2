"""What a matcher has earned so far, beside its control arm and its own predictions.

Workers are the units, since one worker's outcomes are alike. Each figure is a ratio of two totals
over workers, with the delta method's standard error. An interval is that error times the width of
an asymptotic confidence sequence (Waudby-Smith and others, 2024). It holds at all times at once, so
it may be looked at daily. It takes workers as independent, which a shared queue makes approximate.
"""

from __future__ import annotations

import math
import textwrap
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

import fluidmatch
from fluidmatch.matcher.ledger import Ledger
from fluidmatch.matcher.setup import ARMS
from fluidmatch.support.arrays import Array
from fluidmatch.support.paths import PathLike
from fluidmatch.support.text import Summary, number, some_of, table

LEVEL, TIGHTEST = 0.05, 1000
"""The chance that an interval ever misses, and about the workers at which it is at its best."""

FEWEST = 30
"""With fewer workers the normal approximation is poor, so no interval is given."""


@dataclass(frozen=True)
class Arm:
    """`mean` is what its workers have earned a period. A period without a job earns nothing, and
    one whose outcome has not come is left out."""

    policy: str
    workers: int
    periods: int
    mean: float | None
    standard_error: float | None


@dataclass(frozen=True)
class JobFit:
    """A job's mean outcome since the last `update`, and what the workers' beliefs predicted. `fits`
    is False if they differ by more than chance, and None with too few workers."""

    job: str
    matches: int
    predicted: float | None
    observed: float | None
    fits: bool | None


@dataclass(frozen=True, eq=False, repr=False)
class Report(Summary):
    """A matcher's results so far. They are samples.

    Attributes
    ----------
    arms
        "treatment", and in a pilot "control".
    difference, difference_between
        What a worker earns a period more than in the control arm, and a 95% interval that stays
        valid however often it is looked at. That needs 30 workers in each arm.
    gain, gain_between
        The same, as a share of what the control arm earns. None unless that is clearly above 0.
    jobs
        Each job's predicted and observed success.
    open
        The assignments that still have no outcome.
    """

    arms: dict[str, Arm]
    difference: float | None
    difference_between: tuple[float, float] | None
    gain: float | None
    gain_between: tuple[float, float] | None
    jobs: tuple[JobFit, ...]
    open: int

    @property
    def needs_refit(self) -> bool:
        """Whether some job's outcomes differ from the market's predictions by more than chance."""
        return any(job.fits is False for job in self.jobs)

    @property
    def verdict(self) -> str:
        """The gain so far, and whether to refit."""
        misfits = some_of([job.job for job in self.jobs if job.fits is False])
        refit = f" The market needs a refit, as it predicts these jobs badly: {misfits}."
        return self._gain() + refit * self.needs_refit

    def _gain(self) -> str:
        if len(self.arms) == 1:
            return "There is no control arm, so no gain can be measured."
        if self.difference_between is None:
            return f"It is too early to tell. Each arm needs outcomes from {FEWEST} workers."
        low, high = self.difference_between
        size = f"{self.difference:+.3g} a worker a period (95% interval {low:+.3g} to {high:+.3g})"
        if self.gain_between and self.gain is not None:
            size = "{:+.1%} (95% interval {:+.1%} to {:+.1%})".format(self.gain, *self.gain_between)
        sure = "is ahead" if low > 0 else "is behind" if high < 0 else "is not yet shown to differ"
        return f"The policy {sure}. Against the control arm, its gain so far is {size}."

    def table(self) -> list[dict[str, Any]]:
        """A record for each job, which a data frame takes."""
        return [asdict(job) for job in self.jobs]

    def tables(self) -> dict[str, tuple[list[str], list[list[str]]]]:
        """Each table's header and rows, by its title."""
        arms = [
            [
                name,
                arm.policy,
                f"{arm.workers:,}",
                f"{arm.periods:,}",
                number(arm.mean, 4),
                number(arm.standard_error, 2),
            ]
            for name, arm in self.arms.items()
        ]
        said = {True: "yes", False: "no", None: "too few"}
        jobs = [
            [
                job.job,
                f"{job.matches:,}",
                number(job.predicted, 3),
                number(job.observed, 3),
                said[job.fits],
            ]
            for job in self.jobs
        ]
        return {
            "Earnings a period": (
                ["arm", "policy", "workers", "periods", "mean", "standard error"],
                arms,
            ),
            "Success at each job": (["job", "matches", "predicted", "observed", "fits"], jobs),
        }

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {"verdict": self.verdict, "needs_refit": self.needs_refit} | asdict(self)

    def save(self, path: PathLike) -> None:
        """Write it as one HTML page that fetches nothing, atomically."""
        fluidmatch.figures.save_report(self, path)

    def __str__(self) -> str:
        tables = [f"{title}:\n{table(*content)}" for title, content in self.tables().items()]
        return "\n".join(
            [textwrap.fill(self.verdict, 100), *tables, f"Open assignments: {self.open:,}"]
        )


def width(workers: int, level: float = LEVEL) -> float:
    """In standard errors: that of Robbins's normal mixture boundary."""
    tuning = (-2 * math.log(level) + math.log(1 - 2 * math.log(level))) / TIGHTEST
    size = workers * tuning
    return math.sqrt((1 + 1 / size) * math.log((size + 1) / level**2))


def _ratio(totals: Array, counts: Array) -> tuple[float | None, float | None]:
    """Each has an entry for each worker."""
    if len(totals) < 2:
        return (float(totals[0] / counts[0]) if len(totals) else None), None
    mean = totals.sum() / counts.sum()
    return float(mean), float(
        np.std(totals - mean * counts, ddof=1) * math.sqrt(len(totals)) / counts.sum()
    )


def report_of(ledger: Ledger) -> Report:
    """It reads every assignment, within a transaction. One who left and came back counts once."""
    setup = ledger.setup
    market = setup.market
    rows = ledger.run(
        "SELECT arm, job, outcome, count(*), total(expected IS NOT NULL AND id > ?), "
        "total(expected * (id > ?)), spelling FROM assignments JOIN workers ON worker = key "
        "WHERE state IN ('recorded', 'idle', 'unmatched') GROUP BY spelling, job, outcome",
        setup.since,
        setup.since,
    ).fetchall()
    who = np.unique([row[-1] for row in rows], return_inverse=True)[1]
    columns = np.array([row[:-1] for row in rows], float).reshape(-1, 6).T
    arm, job, outcome, count, predictions, predicted = columns
    worked = ~np.isnan(job)
    job, outcome = (np.nan_to_num(x).astype(int) for x in (job, outcome))

    def by_worker(amounts: Array, counts: Array, among: Array) -> tuple[Array, Array]:
        totals, sizes = (np.bincount(who[among], x[among]) for x in (amounts, counts))
        return totals[sizes > 0], sizes[sizes > 0]

    with ledger.checking():
        earned = count * worked * market.outcome_earnings[job, outcome]
    arms = {}
    for k, policy in enumerate(setup.policies):
        totals, periods = by_worker(earned, count, arm == k)
        arms[ARMS[k]] = Arm(policy.name, len(totals), int(periods.sum()), *_ratio(totals, periods))
    jobs = []
    for j, name in enumerate(market.jobs):
        own = worked & (job == j)
        expected, matches = by_worker(predicted, predictions, own)
        seen = by_worker(predictions * market.values[outcome], predictions, own)[0]
        miss, error = _ratio(seen - expected, matches)
        fits = None
        if len(matches) >= FEWEST and miss is not None and error is not None:
            # A run of like outcomes has no spread of its own, so the market's is the least.
            least = math.sqrt(
                market.prior
                @ (market.chances[:, j] @ market.values**2 - market.payoff[:, j] ** 2)
                / matches.sum()
                + 1e-18
            )
            fits = abs(miss) <= width(len(matches), LEVEL / len(market.jobs)) * max(error, least)
        means = _ratio(expected, matches)[0], _ratio(seen, matches)[0]
        jobs.append(JobFit(name, int(matches.sum()), *means, fits))
    still_open = ledger.run("SELECT count(*) FROM assignments WHERE state = 'open'").fetchone()[0]
    return Report(arms, *compared(*arms.values()), tuple(jobs), still_open)


def compared(treated: Arm, control: Arm | None = None) -> tuple[Any, Any, Any, Any]:
    """The difference and the gain, each with its interval. The gain's is Fieller's."""
    if control is None or treated.mean is None or control.mean is None:
        return None, None, None, None
    new, old = treated.mean, control.mean
    gain = new / old - 1 if old > 0 else None
    if min(treated.workers, control.workers) < FEWEST:
        return new - old, None, gain, None
    times = width(treated.workers + control.workers)
    ours, theirs = (times * (arm.standard_error or 0.0) for arm in (treated, control))
    margin = math.hypot(ours, theirs)
    between = new - old - margin, new - old + margin
    if old <= theirs:
        return new - old, between, None, None
    room = old**2 - theirs**2
    root = math.sqrt((new * theirs) ** 2 + room * ours**2)
    return new - old, between, gain, ((new * old - root) / room - 1, (new * old + root) / room - 1)
