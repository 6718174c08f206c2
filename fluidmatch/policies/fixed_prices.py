"""Appendix C's bandit rules in the fluid model, at fixed prices. They ignore the capacities,
but never take a job that has none, or that a worker's group may not do."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fluidmatch.dynamics.policy import CountPolicy, posterior
from fluidmatch.model.groups import find_group
from fluidmatch.model.market import Market, closed_jobs
from fluidmatch.support.arrays import Array, is_best, shares
from fluidmatch.support.counts import by_outcome
from fluidmatch.support.errors import one_of
from fluidmatch.theory.known_types import check_prices, solve_known_types

TIE_RULES = ("uniform", "first", "last")


class FixedPricePolicy(CountPolicy):
    """A rule that ranks jobs by payoff net of fixed prices.

    Parameters
    ----------
    prices
        p* by default.
    ties
        "uniform" splits a tie equally. "first" and "last" take that one of the tied actions, in the
        market's order with idle last.
    """

    def __init__(
        self, market: Market, prices: ArrayLike | None = None, ties: str = "uniform"
    ) -> None:
        super().__init__(market)
        self.prices = check_prices(market, prices)
        self.ties = one_of(ties, TIE_RULES, "tie rule")
        self._unit = solve_known_types(market).unit
        self._by_type = self._best(market.adjusted_payoff(self.prices))

    def _best(self, scores: Array) -> Array:
        tied = is_best(
            np.where(np.append(closed_jobs(self.market), False), -np.inf, scores / self._unit)
        )
        if self.ties == "uniform":
            return shares(tied)
        rank = tied.cumsum(axis=1)
        return (tied & (rank == (1 if self.ties == "first" else rank[:, -1:]))).astype(float)


class Greedy(FixedPricePolicy):
    """The best job for the type with the highest posterior probability.

    Parameters
    ----------
    market
        The market.
    prices
        One for each job, in order or by name. By default p*.
    ties
        "uniform" splits a tie among the best jobs. "first" and "last" take that one.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> market = fm.load_market("expert-novice")
    >>> fm.Greedy(market)([("hard", 0)]).tolist()
    [1.0, 0.0, 0.0]
    """

    def decide(self, counts: Array, group: str | None = None) -> Array:
        belief = posterior(self.market, counts, find_group(self.market, group))
        return shares(is_best(belief)) @ self._by_type


class Thompson(FixedPricePolicy):
    """The best job for a type drawn from the posterior.

    Parameters
    ----------
    market
        The market.
    prices
        One for each job, in order or by name. By default p*.
    ties
        "uniform" splits a tie among the best jobs. "first" and "last" take that one.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> market = fm.load_market("expert-novice")
    >>> fm.Thompson(market)([("hard", 1)]).round(3).tolist()
    [0.556, 0.444, 0.0]
    """

    def decide(self, counts: Array, group: str | None = None) -> Array:
        return posterior(self.market, counts, find_group(self.market, group)) @ self._by_type


class Ucb(FixedPricePolicy):
    """The job with the highest mean payoff + sqrt(2 log k / n) - price, untried jobs first.

    Parameters
    ----------
    market
        The market.
    prices
        One for each job, in order or by name. By default p*.
    ties
        "uniform" splits a tie among the best jobs. "first" and "last" take that one.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> market = fm.load_market("expert-novice")
    >>> fm.Ucb(market)([("easy", 1)]).tolist()
    [0.0, 1.0, 0.0]
    """

    def decide(self, counts: Array, group: str | None = None) -> Array:
        allowed = self.market.allowed[find_group(self.market, group).types[0]]
        scores = np.where(allowed, ucb_scores(self.market, counts) - self.prices, -np.inf)
        return self._best(np.column_stack([scores, np.zeros(len(scores))]))


def ucb_scores(market: Market, counts: Array) -> Array:
    """`[state, job]`: UCB's index, which is infinite for a job that she has not tried."""
    pay = market.outcome_earnings
    by_job = by_outcome(counts, pay.shape[1])
    tries, earned = by_job.sum(axis=2), (by_job * pay).sum(axis=2)
    log_done = np.log(np.maximum(tries.sum(axis=1, keepdims=True), 1))
    index = ucb_index(earned, np.maximum(tries, 1), log_done, np.ptp(pay, axis=1))
    return np.where(tries, index, np.inf)


def ucb_index(earned: Array, tries: Array, log_done: Array, spread: Array | float) -> Array:
    """The upper confidence bound of Appendix C, for outcomes whose values span `spread`."""
    return earned / tries + spread * np.sqrt(2 * log_done / tries)
