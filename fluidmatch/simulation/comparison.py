"""What `compare` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

import fluidmatch
from fluidmatch.model.lifetime import has_quits
from fluidmatch.model.market import remarks
from fluidmatch.optimal.results import Solution
from fluidmatch.simulation.result import Simulation
from fluidmatch.support.arrays import CLEAR
from fluidmatch.support.text import Summary, bracket, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

YARDSTICK = "known-types"

ONE_JOB_FOR_LIFE = "With quits, ignoring outcomes means that each worker keeps one job for life."


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Summary):
    """Policies on one market, with common random numbers. Payoffs are shares of V*.

    Attributes
    ----------
    runs
        Each policy's simulation, by name.
    ignoring_outcomes
        The most that a policy earns without learning, in the fluid model.
    optimum
        The solution that gives the ceiling, for the same lives.
    """

    runs: dict[str, Simulation]
    ignoring_outcomes: float
    optimum: Solution

    @property
    def ratio(self) -> dict[str, float]:
        """Each policy's payoff, the highest first."""
        return dict(sorted(((n, run.ratio) for n, run in self.runs.items()), key=lambda x: -x[1]))

    @property
    def standard_error(self) -> dict[str, float]:
        """The standard error of each policy's ratio."""
        return {name: self.runs[name].standard_error for name in self.ratio}

    @property
    def ceiling_between(self) -> tuple[float, float]:
        """A proven interval for W^N / V*."""
        best = self.optimum.known_types.value
        return self.optimum.value / best, self.optimum.upper_bound / best

    @property
    def ceiling(self) -> float:
        """A bound on W^N / V*. In the long run, no policy that has to learn earns more."""
        return self.ceiling_between[1]

    @property
    def best(self) -> str:
        """The policy that earned most, of those that have to learn."""
        return next(iter(self._learners or self.ratio))

    @property
    def _learners(self) -> list[str]:
        return [name for name in self.ratio if self.runs[name].policy != YARDSTICK]

    def gain(self, ratio: float) -> float:
        """A payoff over that of ignoring outcomes, less 1. It is NaN if that earns nothing."""
        return ratio / self.ignoring_outcomes - 1 if self.ignoring_outcomes > 0 else math.nan

    def difference(self, policy: str, other: str) -> tuple[float, float]:
        """How much more one policy earned than another, and the standard error of that."""
        first, second = self.runs[policy], self.runs[other]
        leads = first.batch_ratios - second.batch_ratios
        return first.ratio - second.ratio, float(np.std(leads, ddof=1) / math.sqrt(len(leads)))

    def table(self) -> list[dict[str, Any]]:
        """A record for each policy, which a data frame takes. `gain` is over ignoring outcomes."""
        return [
            {
                "policy": name,
                "ratio": ratio,
                "standard_error": self.standard_error[name],
                "gain": self.gain(ratio),
                "against_best": self.difference(name, self.best)[0],
                "against_best_error": self.difference(name, self.best)[1],
            }
            for name, ratio in self.ratio.items()
        ]

    def plot(self, *, ax: Any = None) -> Figure:
        """Each policy's payoff, between ignoring outcomes and the ceiling."""
        return fluidmatch.figures.plot_comparison(self, ax=ax)

    def __str__(self) -> str:
        run = self.runs[self.best]
        ignoring = self.ignoring_outcomes
        rows = [
            [
                row["policy"],
                f"{row['ratio']:.4f} ± {row['standard_error']:.4f}",
                f"{row['gain']:+.1%}",
                f"{row['against_best']:+.4f} ± {row['against_best_error']:.4f}"
                * (row["policy"] != self.best),
            ]
            for row in self.table()
        ]
        low, high = self.ceiling_between
        ceiling = (
            f"{high:.4f} (exact)" if self.optimum.exact else f"{bracket(low, high, 4)} (proven)"
        )
        rows.append(["ceiling W^N", ceiling, f"{self.gain(high):+.1%}", ""])
        rows.append(["ignoring outcomes", f"{ignoring:.4f} (exact)", "", ""])
        return (
            f"Policies at N = {run.life:,} (sampled, ± standard errors): scale {run.scale:g}, "
            f"buffer {run.buffer:,}, {run.periods:,} periods after a warm-up of {run.warmup:,}, "
            f"seed {run.seed}\n"
            + table(["policy", "share of V*", "gain", f"against {self.best}"], rows)
            + self._verdict()
            + f"\n{ONE_JOB_FOR_LIFE}" * has_quits(run.life)
            + "".join(f"\n{line}" for line in remarks(run.market, run.life))
        )

    def _verdict(self) -> str:
        if not self._learners:
            return ""
        best, *others = self._learners
        leads = {other: self.difference(best, other) for other in others}
        close = [other for other, (lead, error) in leads.items() if lead <= CLEAR * error]
        gain = self.gain(self.ratio[best])
        unclear = abs(self.ratio[best] - self.ignoring_outcomes) < CLEAR * self.standard_error[best]
        return (
            f"\nOf the policies that learn, {best} earns most: {abs(gain):.1%} "
            f"{'more' if gain >= 0 else 'less'} than ignoring outcomes"
            + (", which is within chance." if unclear else ".")
            + f" Its lead over {', '.join(close)} is within chance." * bool(close)
        )
