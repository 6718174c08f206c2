"""What `assess` returns."""

from __future__ import annotations

import math
import textwrap
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

import fluidmatch
from fluidmatch.assessment import advice
from fluidmatch.assessment.advice import Pilot
from fluidmatch.assessment.checks import Check
from fluidmatch.assessment.gains import Terms
from fluidmatch.assessment.replay import Replay
from fluidmatch.assessment.rivals import Rival
from fluidmatch.matcher.matcher import Matcher
from fluidmatch.optimal.results import Solution
from fluidmatch.records.fitting.result import Fit
from fluidmatch.simulation.queue_policy import QueuePolicy
from fluidmatch.support.arrays import CLEAR, Array
from fluidmatch.support.errors import InputError
from fluidmatch.support.paths import PathLike
from fluidmatch.support.seeds import Seed
from fluidmatch.support.text import Summary, number, some_of, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEAST_GAIN = 5e-4
"""A smaller gain would be printed as 0."""

MOST_ROWS = 8

EXPLAINS = 0.5
"""Drift could explain the gain if it alone gives this share of it. Cutting the calendar into parts
blurs a change, and so understates what it gives."""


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
    rivals
        The simple rules by name, on the same workers as the replay.
    checks
        The checks of the model by name: "practice", "streaks", "dispersion", "assignment" and
        "drift".
    caveats
        Anything else that the verdict must say.
    interval_was_cut
        Whether the time limit changed `gain_between`.
    drift_gain
        What the calendar alone would seem to gain, if the check of drift failed.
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
    rivals: dict[str, Rival]
    checks: dict[str, Check]
    caveats: tuple[str, ...]
    interval_was_cut: bool
    _terms: Terms
    _variance: float | None
    drift_gain: float | None

    @property
    def prices(self) -> dict[str, float]:
        """What one more job of each type would add to the payoff, the dearest first."""
        prices = self._terms.prices(self.optimum).round(9).tolist()
        return dict(sorted(zip(self.fit.jobs, prices, strict=True), key=lambda pair: -pair[1]))

    @property
    def is_share(self) -> bool:
        """Whether the gains are shares, and not amounts for each worker and period."""
        return self._terms.as_share

    @property
    def gain_per_worker(self) -> float:
        """The gain as an amount for each worker and period, which is money if jobs have values."""
        return replace(self._terms, as_share=False).gain(self.optimum.market, self.optimum.value)

    def shown(self, gain: float, sign: str = "") -> str:
        """A gain as text. `sign` may be "+"."""
        return "-" if math.isnan(gain) else format(gain, sign + (".1%" if self.is_share else ".3g"))

    @property
    def least_gain(self) -> float:
        """The smallest gain that counts as any."""
        return LEAST_GAIN * (1 if self.is_share else self.optimum.known_types.value)

    @property
    def may_be_drift(self) -> bool:
        """Whether rates that move with the calendar could explain the gain."""
        return self.drift_gain is not None and self.drift_gain > EXPLAINS * self.gain > 0

    @property
    def shows_gain(self) -> bool:
        """Whether both the fit and the replay show one, beyond chance."""
        replay = self.replay
        if replay is None or replay.doubt or not self._is_promised or self.may_be_drift:
            return False
        return replay.gain > max(CLEAR * replay.standard_error, self.least_gain, replay.borrowed)

    @property
    def _is_promised(self) -> bool:
        return self.gain_between is not None and self.gain_between[0] > 0

    @property
    def is_untested(self) -> bool:
        """Whether the fit promises a gain, and the replay cannot tell if that holds."""
        promised = self.gain > self.least_gain and (self._is_promised or self.gain_between is None)
        return (
            promised
            and not self.may_be_drift
            and (self.replay is None or self.gain_between is None or bool(self.replay.doubt))
        )

    @property
    def best_rival(self) -> str | None:
        """The name of the simple rule that gained most."""
        return max(self.rivals, key=lambda name: self.rivals[name].gain, default=None)

    @property
    def recommended(self) -> str | None:
        """It is "optimum" only if its lead over every rival is shown. Else it is the best rival's
        name, or None if nothing is shown to gain."""
        if self.best_rival is None or self.replay is None or self.replay.doubt or self.may_be_drift:
            return None
        leads = [rival.lead - CLEAR * rival.lead_error for rival in self.rivals.values()]
        if self.shows_gain and min(leads) > 0:
            return "optimum"
        best = self.rivals[self.best_rival]
        is_shown = best.gain > max(CLEAR * best.standard_error, self.least_gain)
        return self.best_rival if is_shown or self.shows_gain else None

    @property
    def expected_gain(self) -> float | None:
        """The recommended rule's gain. For the optimum it is the less of promise and replay."""
        if self.recommended == "optimum" and self.replay:
            return min(self.gain, self.replay.gain)
        return self.rivals[self.recommended].gain if self.recommended else None

    @property
    def recommendation(self) -> str:
        """What to do."""
        return advice.recommendation(self)

    @property
    def verdict(self) -> str:
        """The answer, in a few sentences."""
        return advice.verdict(self)

    @property
    def pilot(self) -> Pilot:
        """The size of a trial that would show the expected gain, or else an untested promise."""
        gain = self.gain if self.is_untested else self.expected_gain
        if (
            gain is None
            or gain < self.least_gain
            or self.recommended == "as-logged"
            or self._variance is None
        ):
            return Pilot()
        return advice.pilot_for(self.optimum.market, self._terms, gain, self._variance)

    def matcher(self, seed: Seed = 0, path: PathLike | None = None, **options: Any) -> Matcher:
        """The advised pilot, ready to run: the recommended rule as it was tuned, in equal arms with
        the policy that ignores outcomes.

        Parameters
        ----------
        seed
            For the arms, and for ties.
        path
            A new file to keep it in, as for `Matcher.create`. By default it lives in memory.
        **options
            Others of `Matcher`, such as `history`.
        """
        if self.pilot.gain is None:
            raise InputError(f"No pilot is advised. {self.recommendation}")
        market, rule = self.optimum.market, self.rivals.get(self.recommended or "")
        arms: dict[str, Any] = {"policy": rule.policy if rule else "planned"}
        arms["control"] = "ignoring-outcomes"
        if self._terms.min_served and rule:
            raise InputError(
                f"A live {self.recommended} rule cannot be held to a least share of each job. "
                "Assess again without min_served to pilot it."
            )
        if self._terms.min_served:  # Queue prices know nothing of floors.
            mix = tuple(self._terms.ignoring(market)[1].tolist())
            arms = {"policy": self.optimum, "control": QueuePolicy("as-logged", mix=mix)}
        arms["holdout"] = 0.5
        live = Matcher(market, self._terms.life, seed=seed, **arms | options)
        return live if path is None else Matcher.create(path, live)

    @property
    def earnings(self) -> dict[str, float]:
        """What a worker earns a period: "before", ignoring outcomes, and "after", with the
        recommended rule or else as promised. `matches` is the share of periods that she works."""
        before, use = self._terms.ignoring(self.optimum.market)
        gain = self.gain if self.expected_gain is None else self.expected_gain
        after = before + gain * (before if self.is_share else 1.0)
        return {"before": before, "after": after, "matches": float(use.sum())}

    @property
    def served(self) -> dict[str, float]:
        """The share of each job's demand that the optimum serves, the least first."""
        return self.served_by("optimum")

    def use_of(self, rule: str | None) -> Array:
        """The jobs of each type that a simple rule does in a period, or else the optimum."""
        market, rival = self.optimum.market, self.rivals.get(rule or "")
        if rival is None:
            return market.demand(self.optimum.routing)
        return np.minimum(market.total_mass * np.array(rival.use), market.capacity)

    def served_by(self, rule: str | None) -> dict[str, float]:
        """The share of each job's demand that a rule serves, the least first."""
        market, used = self.optimum.market, self.use_of(rule)
        shares = np.divide(used, market.capacity, out=np.ones(len(used)), where=market.capacity > 0)
        pairs = zip(market.jobs, shares.round(9).tolist(), strict=True)
        return dict(sorted(pairs, key=lambda pair: pair[1]))

    def pilot_line(self) -> str:
        """The pilot, in a sentence, or nothing."""
        pilot = self.pilot
        if pilot.gain is None:
            return ""
        return (
            f"A pilot with about {pilot.workers_per_arm:,} workers in each of two arms, each "
            f"followed for her whole stay, would show a gain of {self.shown(pilot.gain)} over "
            "ignoring outcomes four times in five."
        )

    def replay_lines(self) -> list[str]:
        """The replay, in sentences."""
        if (replay := self.replay) is None:
            return ["There is no replay: the log has too few workers, or time ran out."]
        worst = sorted(replay.overused.items(), key=lambda pair: -pair[1])
        overused = some_of([f"{job} by {x:.1%}" for job, x in worst if x >= LEAST_GAIN], 3)
        return [
            f"Replay on {replay.workers:,} held-out workers (sampled): "
            f"{self.shown(replay.gain, '+')} ± {self.shown(replay.standard_error)}, where their "
            f"fits promised {self.shown(replay.promise, '+')}. Twin logs give "
            f"{self.shown(replay.twin_gain, '+')}.",
            *[f"It cannot tell whether the promise holds, since {replay.doubt}."]
            * bool(replay.doubt),
            f"Jobs overused, and charged at their prices: {overused}.",
            f"For {replay.ran_out:.0%} of its matches a worker's record had run out. Outcomes "
            f"drawn from the fit then taught {self.shown(replay.borrowed, '+')} of the gain.",
            f"{replay.imputed:.0%} of its matches were at a job that she never did, and were "
            "scored by the fit.",
        ]

    def tables(self) -> dict[str, tuple[list[str], list[list[str]]]]:
        """Each table's header and rows, by its title."""
        prices = [[job, number(price, 3)] for job, price in self.prices.items()]
        rivals = [
            [
                name,
                *(
                    f"{self.shown(x, '+')} ± {self.shown(e)}"
                    for x, e in ((r.gain, r.standard_error), (r.lead, r.lead_error))
                ),
            ]
            for name, r in self.rivals.items()
        ]
        said = {True: "passed", False: "failed", None: "cannot tell"}
        tables = {
            "Simple rules": (["rule", "gain", "the optimum's lead"], rivals),
            "Checks of the model": (
                ["check", "result"],
                [[name, said[check.passed]] for name, check in self.checks.items()],
            ),
            "Demand served, the least first": (
                ["job", f"by {advice.WORDS[self.recommended or 'optimum']}"],
                [[job, f"{x:.0%}"] for job, x in self.served_by(self.recommended).items()],
            ),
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
        return {title: content for title, content in tables.items() if content[1]}

    def table(self) -> list[dict[str, Any]]:
        """A record for each gain, which a data frame takes."""
        keys = "capacity", "lifetime", "gain"
        parts = ("capacity", self.by_capacity), ("lifetime", self.by_lifetime)
        return [{"quantity": name} | {k: r[k] for k in keys} for name, rows in parts for r in rows]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        names = "verdict shows_gain gain gain_between by_capacity by_lifetime prices assumptions"
        names += " recommendation recommended earnings served interval_was_cut drift_gain"
        money = "is_share", "gain_per_worker"
        return {name: getattr(self, name) for name in names.split()} | {
            "replay": self.replay and asdict(self.replay),
            "rivals": {
                n: asdict(r) | {"policy": r.policy.to_dict()} for n, r in self.rivals.items()
            },
            "checks": {name: asdict(check) for name, check in self.checks.items()},
            "pilot": asdict(self.pilot),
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
            textwrap.fill(f"{self.recommendation} {advice.rule_in_words(self)}".strip(), 100),
            textwrap.fill(f"{self.verdict} {self.pilot_line()}".strip(), 100),
            textwrap.fill(advice.baseline_in_words(self), 100),
            "",
            self.fit.log.headline(),
            *self.replay_lines(),
            *[textwrap.fill(str(self.fit.label_gain), 100)] * (self.fit.label_gain is not None),
        ]
        for title, (header, rows) in self.tables().items():
            more = f" (the first {MOST_ROWS} of {len(rows)})" * (len(rows) > MOST_ROWS)
            lines += [f"{title}{more}:", table(header, rows[:MOST_ROWS])]
        lines += [f"Assumed: {sentence}" for sentence in self.assumptions]
        lines += [f"The time limit cut short {part}." for part in self.left_out]
        return "\n".join(lines)
