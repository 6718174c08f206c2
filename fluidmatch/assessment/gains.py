"""What learning gains in a market, and how that moves with the fit's own uncertainty.

A gain is the optimum's payoff over that of ignoring outcomes, less 1. Where ignoring outcomes earns
next to nothing, it is their difference instead, for each worker and period.

Its interval comes from a bootstrap over workers. Each resample is refitted, and by the envelope
theorem its optimum is about the Lagrangian (20) of the same policy at the same prices. A few
resamples are solved afresh too. What they gain beyond that is the optimism of choosing a policy on
the data that scores it.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from fluidmatch.assessment.floors import blind_shares, solved_with_floors
from fluidmatch.dynamics.evaluate import evaluate
from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import Market
from fluidmatch.optimal.budget import Budget, OutOfTimeError
from fluidmatch.optimal.engines import LATTICE, POINTS, choose_engines
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.results import Solution
from fluidmatch.optimal.solve import TOLERANCE, run_engines, solve_with
from fluidmatch.records.fitting.fit import market_of
from fluidmatch.records.fitting.result import Fit
from fluidmatch.records.fitting.search import refit, shrunk
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array
from fluidmatch.theory.blind import lifelong_totals
from fluidmatch.theory.known_types import solve_known_types

QUICK_STATES, PROVEN_STATES = 5e6, 3e7
"""An assessment solves some dozens of markets, so it takes the lattice only for half a second, or
for a few seconds for its headline."""

RESAMPLES, FEWEST_RESAMPLES, SOLVED_AFRESH = 100, 5, 6

LEAST_BASELINE, LEAST_NET_BASELINE = 0.05, 0.2
"""Under this share of V*, the noise in what ignoring outcomes earns would swamp a ratio to it. The
second share is for markets where a match can lose, since a small sum is then far less sure."""

MOST_WORKERS = 20_000
"""A larger log is resampled at this size, and the spread is scaled by the root of the ratio."""


@dataclass(frozen=True)
class Terms:
    """What is asked of every market in an assessment: its lives, the least share of each job that
    must be served, and whether gains are shares."""

    life: Life
    min_served: float = 0.0
    as_share: bool = True

    @classmethod
    def of(cls, market: Market, life: Life, min_served: float) -> Terms:
        """Gains are shares if ignoring outcomes earns enough in this market."""
        terms = cls(life, min_served)
        least = LEAST_NET_BASELINE if market.earnings.min() < 0 else LEAST_BASELINE
        best = solve_known_types(market, life).value / market.total_mass
        return replace(terms, as_share=terms.ignoring(market)[0] > least * best)

    def blind(self, market: Market) -> Array:
        """`[group, action]`: the best shares for a policy that ignores outcomes."""
        return blind_shares(market, self.life, self.min_served)

    def ignoring(self, market: Market) -> tuple[float, Array]:
        """What that policy earns and uses of each job, for each worker and period."""
        payoffs, demands = lifelong_totals(market, self.life)
        given = self.blind(market)
        return float((payoffs * given).sum()), (demands * given).sum(axis=0)[:-1]

    def gain(self, market: Market, payoff: float) -> float:
        """A payoff rate as a gain. As a share, it is NaN where ignoring outcomes earns nothing."""
        base = self.ignoring(market)[0]
        more = payoff / market.total_mass - base
        return more if not self.as_share else more / base if base > 0 else np.nan

    def solve(self, market: Market, budget: Budget, proven: bool = False) -> Solution:
        """A good policy on the lattice or as a policy graph, with no work spent on its bound. A
        `proven` one may be of any engine."""

        def solved(own: Market, share: Budget) -> Solution:
            states = PROVEN_STATES if proven else QUICK_STATES
            first = choose_engines(Problem.of(own, self.life), share.seconds_left, states)[0]
            if proven:
                return solve_with([first], own, self.life, TOLERANCE, share)
            engine = LATTICE if first is LATTICE else POINTS
            return run_engines([engine], own, self.life, TOLERANCE, replace(share, proofs=False))

        return solved_with_floors(market, self.life, self.min_served, solved, budget)

    def prices(self, best: Solution) -> Array:
        """What one more job of each type is worth to a policy. It is under 0 at a floor."""
        return best.prices if self.min_served else getattr(best.policy, "prices", best.prices)


class Spread(NamedTuple):
    """The true gain is within `margin` of the fitted one less its `optimism`, 95 times in 100."""

    margin: float
    optimism: float
    resamples: int


def bootstrap(fitted: Fit, terms: Terms, base: Solution, budget: Budget) -> Spread | None:
    """`base` is the unproven answer at this effort. None if there was no time for enough."""
    data, mixture, prior, _, seed = fitted.estimation
    workers = int(data.workers.sum())
    size = min(workers, MOST_WORKERS)
    rng = np.random.default_rng([seed, 1])
    gains, surpluses = list[float](), list[float]()
    tried = 0
    afresh = budget.part(seconds=0.6)
    with suppress(OutOfTimeError):
        for number in progress.each(range(RESAMPLES), "Resampling the workers"):
            budget.check()
            tried += 1
            resample = data.weighted(rng.multinomial(size, data.workers / workers))
            refitted = shrunk(resample, refit(resample, mixture), prior)
            market = market_of(refitted, fitted.log, fitted.market)
            gain = terms.gain(market, _lagrangian(market, base, terms.prices(base)))
            if np.isnan(gain):
                continue
            gains.append(gain)
            if number < SOLVED_AFRESH and afresh.seconds_left:
                solved = terms.solve(market, afresh.part(seconds=1 / (SOLVED_AFRESH - number)))
                surpluses.append(terms.gain(market, solved.value) - gain)
    if len(gains) < FEWEST_RESAMPLES:
        return None
    margin = stdtrit(len(gains) - 1, 0.975) * np.std(gains, ddof=1) * np.sqrt(size / workers)
    optimism = max(float(np.mean(surpluses or [0.0])), 0.0) * size / workers
    return Spread(float(margin), optimism, tried)


def _lagrangian(market: Market, base: Solution, prices: Array) -> float:
    """What a policy earns in another market, if it pays its prices for any more jobs."""
    routing = evaluate(market, base.policy, base.lifetime).routing
    excess = market.demand(routing) - base.market.demand(base.routing)
    return market.value(routing) - float(prices @ excess)
