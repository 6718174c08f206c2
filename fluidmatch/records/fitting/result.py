"""What `fit` returns."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import fluidmatch
from fluidmatch.model.lifetime import Lifetime
from fluidmatch.model.market import Market, job_table
from fluidmatch.records.fitting.beliefs import Beliefs, type_names
from fluidmatch.records.fitting.em import Patterns
from fluidmatch.records.fitting.held_out import HeldOut, Validation
from fluidmatch.records.fitting.search import Mixture
from fluidmatch.records.logs.log import Log
from fluidmatch.support.arrays import CLEAR, Array
from fluidmatch.support.text import Summary, number, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Estimation(NamedTuple):
    """The data of a fit, its best mixture and its settings."""

    data: Patterns
    mixture: Mixture
    prior: float
    starts: int
    seed: int


class GroupFit(NamedTuple):
    """A group's workers in the log, and its share of each type with their standard errors."""

    workers: int
    shares: Array
    shares_error: Array


class LabelGain(NamedTuple):
    """How much the groups raise the log-likelihood of held-out workers. It is a sample."""

    gain: float
    standard_error: float

    @property
    def helps(self) -> bool:
        """Whether that is more than chance would give."""
        return self.gain > CLEAR * self.standard_error

    def __str__(self) -> str:
        verdict = "is not shown to help"
        if abs(self.gain) > CLEAR * self.standard_error:
            verdict = "helps" if self.helps else "does not help"
        return (
            f"The group {verdict} to predict held-out workers: their log-likelihood changes by "
            f"{self.gain:+.1f} ± {self.standard_error:.1f} (standard error)."
            + " Shares that a larger prior has shrunk may do better."
            * (not self.helps)
        )


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Summary):
    """A market estimated from a log. Types are sorted by mean payoff, best first.

    Attributes
    ----------
    market
        The estimates. The masses are shares, so a capacity is jobs per worker per period. With
        groups it has a copy of each type for each group, while `mass` and `payoff` have one.
    log_likelihood
        Of the outcomes in their order, with no binomial coefficients.
    mass_error, payoff_error
        Standard errors from the observed information. They are NaN for a payoff of 0 or 1 or one
        that rests on no data, and throughout if the data do not identify the types.
    comparison
        For each number of types tried, its log-likelihood and BIC.
    notes
        What was guessed or assumed.
    warnings
        Reasons to doubt the estimates.
    log
        What was read.
    beliefs
        Each worker's chance of each type, by her id.
    chances_error, quit_error
        The standard errors of `chances` and of `quit`.
    estimation
        What a refit needs.
    groups
        For each group by name: its `workers`, its `shares` of the types, and their `shares_error`.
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
    log: Log
    beliefs: Beliefs
    _cross_validate: Callable[[], Validation]
    chances_error: Array
    quit_error: Array | None
    estimation: Estimation
    groups: dict[str, GroupFit]

    @cached_property
    def _validation(self) -> Validation:
        return self._cross_validate()

    @property
    def held_out(self) -> dict[int, HeldOut]:
        """For each number of types tried, the log-likelihood of held-out workers in five folds.

        It takes five more fits of each, which are run when it is first asked for.
        """
        return self._validation.by_types

    @property
    def label_gain(self) -> LabelGain | None:
        """Whether the groups help to predict those workers. None with fewer than two groups."""
        pooled = self._validation.without_groups if len(self.groups) > 1 else None
        if pooled is None:
            return None
        own = self.held_out[len(self.mass)].log_likelihood
        return LabelGain(own - pooled.log_likelihood, pooled.standard_error)

    @property
    def types(self) -> list[str]:
        """Their names."""
        return type_names(len(self.mass))

    @property
    def mass(self) -> Array:
        """The share of each type."""
        return self.estimation.mixture.mass

    @property
    def payoff(self) -> Array:
        """The estimate of A."""
        return self.market.payoff[: len(self.mass)]

    @property
    def values(self) -> Array:
        """What each outcome pays."""
        return self.market.values

    @property
    def chances(self) -> Array:
        """`[type, job, outcome]`."""
        return self.market.chances[: len(self.mass)]

    @property
    def lifetimes(self) -> Lifetime | None:
        """The lives that the log shows, with any quits. None if they pass two million matches."""
        return self.market.origin.lifetimes

    @property
    def quit(self) -> list[float] | None:
        """The chance of quitting after each outcome, if that was estimated."""
        return list(self.lifetimes.quit) if self.lifetimes and self.lifetimes.quit else None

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
                "worker": self.types[i],
                "job": self.jobs[j],
                "mass": float(self.mass[i]),
                "mass_error": float(self.mass_error[i]),
                "payoff": float(self.payoff[i, j]),
                "payoff_error": float(self.payoff_error[i, j]),
                "capacity": float(self.market.capacity[j]),
            }
            for i, j in np.ndindex(self.payoff.shape)
        ]

    def group_fields(self) -> dict[str, Any]:
        """What `--json` says of the groups, if there are any."""
        if not self.groups:
            return {}
        gain = self.label_gain
        return {
            "groups": {name: own._asdict() for name, own in self.groups.items()},
            "label_gain": gain and gain._asdict() | {"helps": gain.helps},
        }

    def plot(self, *, ax: Any = None) -> Figure:
        """The fitted payoffs."""
        return fluidmatch.figures.plot_fit(self, ax=ax)

    def estimates(self) -> str:
        """The summary without its notes and warnings."""
        values = np.column_stack([self.mass, self.payoff])
        errors = np.column_stack([self.mass_error, self.payoff_error])
        rows = [
            [name, *map(_with_error, *pair)]
            for name, *pair in zip(self.types, values, errors, strict=True)
        ]
        rows.append(["capacity", "", *(number(c, 4) for c in self.market.capacity)])
        lines = [
            self.log.headline(),
            f"{len(self.mass)} worker types fitted to {self.matches:,} matches by {self.workers:,} "
            f"workers: log-likelihood {self.log_likelihood:.4f}, BIC {self.bic:.2f}",
            "Estimates ± standard errors:",
            job_table(["worker", "mass", *self.jobs], rows),
            *self._grades(),
            *self._groups(),
            *self._lives(),
        ]
        if len(self.comparison) == 1:
            unseen = self.held_out[len(self.mass)].log_likelihood
            lines += [f"Log-likelihood of held-out workers: {number(round(unseen, 1), 12)}"] * (
                self.workers > 1
            )
        else:
            header = ["types", "log-likelihood", "BIC", "held out", "against the chosen"]
            lines += ["Compared by BIC:", table(header, map(self._compared, self.comparison))]
        return "\n".join(lines)

    def _grades(self) -> list[str]:
        if not self.market.is_graded:
            return []
        rows = [
            [
                self.types[i],
                self.jobs[j],
                *map(_with_error, self.chances[i, j], self.chances_error[i, j]),
            ]
            for i, j in np.ndindex(self.payoff.shape)
        ]
        return [
            "The chance of each grade:",
            table(["worker", "job", *map(number, self.values)], rows),
        ]

    def _groups(self) -> list[str]:
        if not self.groups:
            return []
        rows = [
            [name, f"{own.workers:,}", *map(_with_error, own.shares, own.shares_error)]
            for name, own in self.groups.items()
        ]
        lines = [
            "Each group's shares of the types:",
            table(["group", "workers", *self.types], rows),
        ]
        return lines + [textwrap.fill(str(self.label_gain), 100)] * (self.label_gain is not None)

    def _lives(self) -> list[str]:
        lengths = self.log.lengths
        lines = [
            f"Lives, in matches: mean {number(lengths.mean(), 4)}, median "
            f"{number(np.median(lengths))}, longest {lengths.max():,}"
        ]
        if self.quit and self.quit_error is not None:
            after = map(number, self.values) if self.market.is_graded else ("a loss", "a win")
            chances = map(_with_error, self.quit, self.quit_error)
            lines.append(
                "Quit after " + ", ".join(f"{a}: {c}" for a, c in zip(after, chances, strict=True))
            )
        return lines

    def _compared(self, types: int) -> list[object]:
        (likelihood, bic) = self.comparison[types]
        (unseen, error) = self.held_out[types]
        lead = unseen - self.held_out[len(self.mass)].log_likelihood
        verdict = "chosen" if types == len(self.mass) else f"{lead:+.1f} ± {error:.1f}"
        return [types, f"{likelihood:.4f}", f"{bic:.2f}", f"{unseen:.1f}", verdict]

    def __str__(self) -> str:
        remarks = [f"Note: {x}" for x in self.notes] + [f"Warning: {x}" for x in self.warnings]
        return "\n".join([self.estimates(), *remarks])


def _with_error(estimate: float, error: float) -> str:
    return f"{estimate:.3f}" + ("" if np.isnan(error) else f" ± {error:.3f}")
