"""What a matcher has earned so far, beside its control arm and its own predictions."""

from __future__ import annotations

import textwrap
from dataclasses import asdict, dataclass
from typing import Any

import fluidmatch
from fluidmatch.matcher.sequences import FEWEST
from fluidmatch.support.paths import PathLike
from fluidmatch.support.text import Summary, number, some_of, table


@dataclass(frozen=True)
class Arm:
    """The workers who get one policy.

    Attributes
    ----------
    workers
        Those enrolled: all who have asked for a job, of whom so many have `left`.
    periods, idle_periods
        Their requests, and those that got no job. A poll with `wait=True` that got none is neither.
    mean, standard_error
        What an enrolled worker has earned in all. An `open` outcome counts as a usual one.
    unused_jobs
        Its jobs that are waiting, or were withdrawn or dropped.
    compared, compared_mean
        Its workers in the cell that is compared with the other arm's, and their mean.
    """

    policy: str
    workers: int
    periods: int
    mean: float | None
    standard_error: float | None
    left: int
    idle_periods: int
    unused_jobs: int
    open: int
    compared: int
    compared_mean: float | None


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
    jobs
        Each job's predicted and observed success.
    open
        The assignments that still have no outcome.
    difference, difference_between
        What an enrolled worker has earned more than in the control arm, and a 95% interval. That
        holds however often it is looked at, and however the open outcomes turn out. It needs 30
        workers in each of the two cells that are compared.
    gain, gain_between
        The same, as a share of what the control earns. None unless that is clearly above 0.
    awaits_outcomes
        Whether only the open outcomes stand in the way of a verdict. There is then no interval.
    """

    arms: dict[str, Arm]
    jobs: tuple[JobFit, ...]
    open: int
    difference: float | None = None
    difference_between: tuple[float, float] | None = None
    gain: float | None = None
    gain_between: tuple[float, float] | None = None
    awaits_outcomes: bool = False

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
        policy, control = (f"{arm.policy!r}" for arm in self.arms.values())
        if self.awaits_outcomes:
            return (
                f"There is no verdict yet on {policy} against the control, {control}, since the "
                f"{self.open:,} open outcomes could turn it. Record them, or cancel any that never "
                "took place."
            )
        if self.difference_between is None:
            return (
                f"It is too early to tell {policy} from the control, {control}. That needs "
                f"{FEWEST} compared workers in each arm."
            )
        low, high = self.difference_between
        size = f"{self.difference:+.3g} (95% interval {low:+.3g} to {high:+.3g})"
        if self.gain_between and self.gain is not None:
            size = "{:+.1%} (95% interval {:+.1%} to {:+.1%})".format(self.gain, *self.gain_between)
        sure = "ahead of" if low > 0 else "behind" if high < 0 else "not yet shown to differ from"
        return (
            f"The policy {policy} is {sure} the control, {control}. Its gain so far for each "
            f"enrolled worker is {size}."
        )

    def table(self) -> list[dict[str, Any]]:
        """A record for each job, which a data frame takes."""
        return [asdict(job) for job in self.jobs]

    def tables(self) -> dict[str, tuple[list[str], list[list[str]]]]:
        """Each table's header and rows, by its title."""

        def by_arm(**rows: str) -> tuple[list[str], list[list[str]]]:
            cells = {
                text: [getattr(arm, key) for arm in self.arms.values()]
                for key, text in rows.items()
            }
            return ["", *self.arms], [[text, *map(_shown, own)] for text, own in cells.items()]

        earnings = {"policy": "policy", "mean": "mean", "standard_error": "standard error"}
        if len(self.arms) > 1:
            earnings |= {"compared": "workers compared", "compared_mean": "their mean"}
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
            "Earnings for each enrolled worker": by_arm(**earnings),
            "Health": by_arm(
                workers="workers enrolled",
                left="workers who left",
                periods="periods",
                idle_periods="idle periods",
                unused_jobs="jobs unused",
                open="open outcomes",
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
        return "\n".join([textwrap.fill(self.verdict, 100), *tables])


def _shown(cell: Any) -> str:
    return (
        cell if isinstance(cell, str) else f"{cell:,}" if isinstance(cell, int) else number(cell, 4)
    )
