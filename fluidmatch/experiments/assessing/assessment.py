"""What `assess` returns."""

from __future__ import annotations

import math
import textwrap
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import fluidmatch
from fluidmatch.experiments.assessing.gains import gain_of, is_share
from fluidmatch.experiments.assessing.replay import Replay
from fluidmatch.fitting.result import Fit
from fluidmatch.optimal.results import Solution
from fluidmatch.support.paths import PathLike
from fluidmatch.support.text import Summary, number, some_of, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CLEAR = 2.0
"""A replay shows a gain if it is so many standard errors above 0."""

LEAST_GAIN = 5e-4
"""Less than this would be printed as no gain."""

MOSTLY_RAN_OUT, MOST_PRICES = 0.5, 8


@dataclass(frozen=True, eq=False, repr=False)
class Assessment(Summary):
    """What learning would gain, going by a log. A gain is a share: the optimum's payoff over that
    of ignoring outcomes, less 1. With job values and costs, both are in money. Where ignoring
    outcomes earns next to nothing, `is_share` is False, and every gain is a difference.

    Attributes
    ----------
    gain
        That of the best policy found, in the fitted market.
    gain_between
        A 95% interval for the true gain, if the model and the assumptions hold. It covers the fit's
        uncertainty, and any gap in the proof. None if time ran out.
    replay
        The policy on held-out workers' own outcomes. None with too few, or too little time.
    by_capacity
        A record for each total capacity, in jobs per worker per period.
    by_lifetime
        A record for each lifetime.
    assumptions
        What the gain rests on, besides the log.
    fit
        The fit.
    optimum
        The solution for the fitted market.
    left_out
        The parts that the time limit cut short.
    """

    gain: float
    gain_between: tuple[float, float] | None
    replay: Replay | None
    by_capacity: list[dict[str, Any]]
    by_lifetime: list[dict[str, Any]]
    assumptions: tuple[str, ...]
    fit: Fit
    optimum: Solution
    left_out: tuple[str, ...]

    @property
    def prices(self) -> dict[str, float]:
        """What one more job of each type would add to the payoff, the dearest first."""
        prices = getattr(self.optimum.policy, "prices", self.optimum.prices).round(9).tolist()
        return dict(sorted(zip(self.fit.jobs, prices, strict=True), key=lambda pair: -pair[1]))

    @cached_property
    def is_share(self) -> bool:
        """Whether the gains are shares, and not amounts for each worker and period."""
        return is_share(self.optimum.market, self.optimum.lifetime)

    @property
    def gain_per_worker(self) -> float:
        """The gain as an amount for each worker and period, which is money if jobs have values."""
        best = self.optimum
        return gain_of(best.market, best.lifetime, best.value, as_share=False)

    def shown(self, gain: float, sign: str = "") -> str:
        """A gain as text. `sign` may be "+"."""
        return "-" if math.isnan(gain) else format(gain, sign + (".1%" if self.is_share else ".3g"))

    @property
    def _least(self) -> float:
        return LEAST_GAIN * (1 if self.is_share else self.optimum.known_types.value)

    @property
    def shows_gain(self) -> bool:
        """Whether both the fit and the replay show one, beyond chance."""
        replay = self.replay
        promised = self.gain_between is not None and self.gain_between[0] > 0
        return (
            promised
            and replay is not None
            and replay.gain > max(CLEAR * replay.standard_error, self._least)
        )

    @property
    def verdict(self) -> str:
        """The answer, in a few sentences."""
        promise = (
            self.shown(self.gain) + " a worker a period" * (not self.is_share) + self._interval
        )
        if self.left_out and (self.replay is None or self.gain_between is None):
            return f"The time limit left no room to check the gain of {promise} that was found."
        if self.gain < self._least:
            return "The records show no gain from learning: in the fitted market it adds nothing."
        if self.replay is None or self.gain_between is None:
            return f"The fit promises a gain of {promise}, which could not be checked."
        found = f"{self.shown(self.replay.gain)} ± {self.shown(self.replay.standard_error)}"
        found += " (standard error)"
        if not self.shows_gain:
            text = (
                f"The records show no gain from learning that chance could not explain. The fit "
                f"promises {promise}, and held-out workers' own outcomes give {found}."
            )
        else:
            text = (
                f"Learning would gain about {promise} over ignoring outcomes. Held-out workers' "
                f"own outcomes give {found}."
            )
        if self.fit.market.has_money and self.is_share:
            text += f" In money, the promise is {self.gain_per_worker:.3g} a worker a period."
        if self.replay.gain + CLEAR * self.replay.standard_error >= self.gain_between[0]:
            return text
        if self.replay.ran_out > MOSTLY_RAN_OUT:
            return f"{text} The records are too short for a full replay, so that figure errs low."
        return (
            text + " That is less than the promise, so count on the lower figure." * self.shows_gain
        )

    @property
    def _interval(self) -> str:
        if self.gain_between is None:
            return ""
        return " (95% interval {} to {})".format(*map(self.shown, self.gain_between))

    def replay_lines(self) -> list[str]:
        """The replay, in sentences."""
        if (replay := self.replay) is None:
            return ["There is no replay: the log has too few workers, or time ran out."]
        worst = sorted(replay.overused.items(), key=lambda pair: -pair[1])
        overused = some_of([f"{job} by {x:.1%}" for job, x in worst if x >= LEAST_GAIN], 3)
        return [
            f"Replay on {replay.workers:,} held-out workers (sampled): "
            f"{self.shown(replay.gain, '+')} ± {self.shown(replay.standard_error)}, where their "
            f"fits promised {self.shown(replay.promise, '+')}.",
            f"Jobs overused, and charged at their prices: {overused}.",
            f"For {replay.ran_out:.0%} of its matches a worker's record had run out, and the "
            "policy saw an outcome drawn from the fit.",
        ]

    def tables(self) -> dict[str, tuple[list[str], list[list[str]]]]:
        """Each table's header and rows, by its title."""
        prices = [[job, number(price, 3)] for job, price in self.prices.items()]
        return {
            "By capacity": (
                ["jobs per worker per period", "gain"],
                [[number(r["capacity"], 3), self.shown(r["gain"], "+")] for r in self.by_capacity],
            ),
            "By lifetime": (
                ["N", "gain"],
                [[r["lives"], self.shown(r["gain"], "+")] for r in self.by_lifetime],
            ),
            "What one more job would add": (["job", "shadow price"], prices),
        }

    def table(self) -> list[dict[str, Any]]:
        """A record for each gain, which a data frame takes."""
        keys = "capacity", "lifetime", "gain"
        parts = ("capacity", self.by_capacity), ("lifetime", self.by_lifetime)
        return [{"quantity": name} | {k: r[k] for k in keys} for name, rows in parts for r in rows]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        names = "verdict shows_gain gain gain_between by_capacity by_lifetime prices assumptions"
        money = "is_share", "gain_per_worker"
        return {name: getattr(self, name) for name in names.split()} | {
            "replay": self.replay and asdict(self.replay),
            "left_out": self.left_out,
            "types": len(self.fit.mass),
            "read": self.fit.log.overview(),
            "notes": self.fit.notes,
            "warnings": self.fit.warnings,
            **self.fit.group_fields(),
            **(
                {name: getattr(self, name) for name in money}
                if self.fit.market.has_money or not self.is_share
                else {}
            ),
        }

    def plot(self, *, ax: Any = None) -> Figure:
        """The promise beside the replay, and the gain by capacity and by lifetime."""
        return fluidmatch.figures.plot_assessment(self, ax=ax)

    def save(self, path: PathLike) -> None:
        """Write it as one HTML page that fetches nothing, atomically."""
        fluidmatch.figures.save_report(self, path)

    def __str__(self) -> str:
        lines = [
            textwrap.fill(self.verdict, 100),
            "",
            self.fit.log.headline(),
            *self.replay_lines(),
            *[textwrap.fill(str(self.fit.label_gain), 100)] * (self.fit.label_gain is not None),
        ]
        for title, (header, rows) in self.tables().items():
            more = f", for the {MOST_PRICES} dearest" * (len(rows) > MOST_PRICES)
            lines += [f"{title}{more}:", table(header, rows[:MOST_PRICES])]
        lines += [f"Assumed: {sentence}" for sentence in self.assumptions]
        lines += [f"The time limit cut short {part}." for part in self.left_out]
        return "\n".join(lines)
