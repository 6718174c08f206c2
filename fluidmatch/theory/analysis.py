"""Everything that the theory says about one market, in the market's own names."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass

import numpy as np

from fluidmatch.model.lifetime import Life, refuse_quits
from fluidmatch.model.market import Market, stated_life
from fluidmatch.support.arrays import TIE, Array
from fluidmatch.support.text import Summary, listed, number
from fluidmatch.theory.goals import LearningGoals, learning_goals, lookalikes
from fluidmatch.theory.imbalance import Imbalance, generalized_imbalance
from fluidmatch.theory.known_types import KnownTypes, price_ranges, solve_known_types
from fluidmatch.theory.paths import describe_path, relief_paths
from fluidmatch.theory.regime import meets_footnote_6, regime


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Summary):
    """The benchmark, the learning goals, and whether Theorem 5.1's assumptions hold.

    `price_ranges` has each job's least and greatest optimal price. `paths` has Lemma A.6's
    path for each full job, or None where there is none.
    """

    known: KnownTypes
    goals: LearningGoals
    imbalance: Imbalance
    identical_rows: tuple[tuple[str, str], ...]
    price_ranges: Array
    paths: dict[str, tuple[str, ...] | None]
    lifetime: Life = 1

    @property
    def theorem_applies(self) -> bool | None:
        """Whether Theorem 5.1's assumptions hold; None if the imbalance check was cut short."""
        return False if self.identical_rows else self.imbalance.holds

    def __str__(self) -> str:
        parts = [self.known.market, self.known, self._scarcity(), self.goals]
        return "\n\n".join(map(str, [*parts, self._costs(), self._assumptions()]))

    def _scarcity(self) -> str:
        jobs = np.array(self.known.market.jobs)
        lines = [f"Scarce jobs (positive price): {listed(jobs[self.known.priced])}."]
        for job, path in self.paths.items():
            route = describe_path(path) if path else "none"
            lines.append(f"  {job} is full. Lemma A.6's path: {route}")
        return "\n".join(lines)

    def _costs(self) -> str:
        lines = [
            f"Difficult pair: on the best jobs for {a}, {b} does equally well but belongs "
            "elsewhere."
            for a, b in self.goals.difficult_pairs
        ]
        if not self.theorem_applies or not meets_footnote_6(self.lifetime):
            lines.append(textwrap.fill(regime(self.known.market, [self.lifetime]).reason, 100))
        elif self.goals.constant > 0:
            lines.append(
                "Telling them apart takes jobs that lose payoff: regret of about "
                f"{number(self.goals.constant, 4)} log N / N per period, for large N."
            )
        elif lines:
            lines.append("A chance of 0 makes that free in the limit: C = 0.")
        else:
            lines.append("No difficult pairs: each type can be confirmed on its own best jobs.")
        return "\n".join(lines)

    def _assumptions(self) -> str:
        if self.theorem_applies:
            return "Theorem 5.1 applies: the rows differ and generalized imbalance holds."
        if self.theorem_applies is None:
            lines = [
                "Theorem 5.1 may apply. The generalized imbalance check was not completed: there "
                "are too many subsets. Those checked had no equal sums."
            ]
        else:
            lines = ["Theorem 5.1 does not apply. V* and W^N can still be solved."]
        lines += [f"  {a} and {b} have identical rows." for a, b in self.identical_rows]
        if self.imbalance.holds is False:
            jobs = " + ".join(self.imbalance.jobs)
            lines.append(
                f"  Generalized imbalance fails: the mass of {' + '.join(self.imbalance.workers)} "
                + (f"equals the capacity of {jobs}." if jobs else "is 0.")
            )
        for job, (low, high) in zip(self.known.market.jobs, self.price_ranges, strict=True):
            if high - low > TIE * self.known.unit:
                lines.append(
                    f"  The price of {job} may be anything from {number(low)} to {number(high)}; "
                    "the learning goals depend on the choice."
                )
        return "\n".join(lines)


def analyze(market: Market, lifetime: Life | None = None) -> Analysis:
    """Which jobs are scarce, who must be told apart from whom, and what that costs.

    Parameters
    ----------
    market
        The market.
    lifetime
        C log N is claimed only for lives that meet footnote 6. Quits are an error.

    Returns
    -------
    Analysis
        V* and p* (`known`), the learning goals and C (`goals`), and Lemma A.6's `paths`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> fm.analyze(fm.load_market("chain")).theorem_applies
    True
    """
    refuse_quits(lifetime, "The constant C")
    known = solve_known_types(market)
    return Analysis(
        known,
        learning_goals(market),
        generalized_imbalance(market),
        tuple((market.workers[i], market.workers[k]) for i, k in lookalikes(market)),
        price_ranges(known),
        relief_paths(market),
        stated_life(market, 1 if lifetime is None else lifetime),
    )
