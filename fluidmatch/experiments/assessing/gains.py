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
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from fluidmatch.dynamics.evaluate import evaluate
from fluidmatch.fitting.fit import market_of
from fluidmatch.fitting.result import Fit
from fluidmatch.fitting.search import refit, shrunk
from fluidmatch.lifetime import Life
from fluidmatch.market import Market
from fluidmatch.optimal.budget import Budget, OutOfTimeError
from fluidmatch.optimal.engines import LATTICE, POINTS, choose_engines
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.results import Solution
from fluidmatch.optimal.solve import TOLERANCE, run_engine
from fluidmatch.support import progress
from fluidmatch.theory.blind import value_ignoring_outcomes
from fluidmatch.theory.known_types import solve_known_types

LATTICE_STATES = 5e6
"""An assessment solves some dozens of markets, so it takes the lattice only for half a second."""

RESAMPLES, FEWEST_RESAMPLES, SOLVED_AFRESH = 100, 5, 6

LEAST_BASELINE = 0.05
"""Under this share of V*, the noise in what ignoring outcomes earns would swamp a ratio to it."""

MOST_WORKERS = 20_000
"""A larger log is resampled at this size, and the spread is scaled by the root of the ratio."""


def quick_solve(market: Market, life: Life, budget: Budget) -> Solution:
    """A good policy on the lattice or as a policy graph, with no work spent on its bound."""
    first = choose_engines(Problem.of(market, life), budget.seconds_left, LATTICE_STATES)[0]
    engine = LATTICE if first is LATTICE else POINTS
    return run_engine(
        engine, market, life, TOLERANCE, Budget(budget.effort, budget.deadline, False)
    )


def is_share(market: Market, life: Life) -> bool:
    """Whether ignoring outcomes earns enough for a gain to be a share of it."""
    best = solve_known_types(market, life).value
    return value_ignoring_outcomes(market, life) > LEAST_BASELINE * best


def gain_of(market: Market, life: Life, payoff: float, as_share: bool = True) -> float:
    """A payoff rate as a gain. As a share, it is NaN where ignoring outcomes earns nothing."""
    ignoring = value_ignoring_outcomes(market, life)
    if not as_share:
        return (payoff - ignoring) / market.total_mass
    return payoff / ignoring - 1 if ignoring > 0 else float("nan")


class Spread(NamedTuple):
    """The true gain is within `margin` of the fitted one less its `optimism`, 95 times in 100."""

    margin: float
    optimism: float
    resamples: int


def bootstrap(fitted: Fit, base: Solution, budget: Budget) -> Spread | None:
    """`base` is `quick_solve`'s answer at this effort. None if there was no time for enough."""
    data, mixture, prior, _, seed = fitted.estimation
    life = base.lifetime
    gain = partial(gain_of, life=life, as_share=is_share(fitted.market, life))
    workers = int(data.workers.sum())
    size = min(workers, MOST_WORKERS)
    rng = np.random.default_rng([seed, 1])
    gains, surpluses = list[float](), list[float]()
    afresh = budget.part(seconds=0.6)
    with suppress(OutOfTimeError):
        for number in progress.each(range(RESAMPLES), "Resampling the workers"):
            budget.check()
            resample = data.weighted(rng.multinomial(size, data.workers / workers))
            refitted = shrunk(resample, refit(resample, mixture), prior)
            market = market_of(refitted, fitted.log, fitted.market)
            gains.append(gain(market, payoff=_lagrangian(market, base)))
            if number < SOLVED_AFRESH and afresh.seconds_left:
                share = afresh.part(seconds=1 / (SOLVED_AFRESH - number))
                solved = quick_solve(market, life, share)
                surpluses.append(gain(market, payoff=solved.value) - gains[-1])
    if len(gains) < FEWEST_RESAMPLES:
        return None
    margin = stdtrit(len(gains) - 1, 0.975) * np.std(gains, ddof=1) * np.sqrt(size / workers)
    optimism = max(float(np.mean(surpluses or [0.0])), 0.0) * size / workers
    return Spread(float(margin), optimism, len(gains))


def _lagrangian(market: Market, base: Solution) -> float:
    """What a policy earns in another market, if it pays its prices for any more jobs."""
    routing = evaluate(market, base.policy, base.lifetime).routing
    prices = getattr(base.policy, "prices", base.prices)
    excess = market.demand(routing) - base.market.demand(base.routing)
    return market.value(routing) - float(prices @ excess)
