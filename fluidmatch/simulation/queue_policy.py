"""The policies of the queueing market, with their settings."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fluidmatch.market import Market
from fluidmatch.optimal.worths import Worths, worth_tables
from fluidmatch.policies.deem import log_thresholds
from fluidmatch.simulation.rules import NAMES, Rule
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import one_of, real_number, whole_number
from fluidmatch.theory.goals import NEAR_CERTAINTY, divergence

BETA = 3.0


@dataclass(frozen=True)
class QueuePolicy:
    """A built-in policy for `simulate` and `Matcher`. Its name alone stands for these defaults.

    Args:
        name: "ucb", "thompson", "greedy", "deem", "planned" or "known-types".
        may_idle: Whether a worker idles when no job's adjusted payoff is positive.
        beta: DEEM ignores a KL below β log N / N.
        window: W, the assignments over which DEEM averages prices for its learning goals.
        tolerance: ε. For DEEM's learning goals, jobs this close to the best count as best.
        response: The planned policy charges p^N + response × logit(queue price) for a job.
            With 0 it charges the queue price itself.
    """

    name: str
    may_idle: bool = True
    beta: float = BETA
    window: int = 900
    tolerance: float = 0.05
    response: float = 0.03

    def __post_init__(self) -> None:
        one_of(self.name, NAMES, "policy")
        self.__dict__.update(
            may_idle=bool(self.may_idle),
            beta=real_number(self.beta, "beta"),
            window=whole_number(self.window, "The window", most=1_000_000),
            tolerance=real_number(self.tolerance, "The tolerance"),
            response=real_number(self.response, "The response"),
        )

    def rule(self, market: Market, lifetime: int, plan: Worths | None) -> Rule:
        """The arrays that `rules.decide` takes. Only the planned policy needs a plan."""
        types, jobs = market.payoff.shape
        kl = practical_divergence(market, lifetime, self.beta)
        with np.errstate(divide="ignore"):
            log_prior = np.log(market.prior)
        return Rule(
            NAMES.index(self.name),
            self.may_idle,
            market.payoff.copy(),
            log_prior,
            kl,
            np.asarray(kl.any(axis=2)),
            *log_thresholds(lifetime, None, None),
            self.tolerance,
            worth_tables(market, plan),
            self.response,
            scores=np.zeros(jobs + 1),
            weights=np.zeros(types),
            strong=np.zeros(types, dtype=bool),
            best=np.zeros((types, jobs + 1), dtype=bool),
            tableau=np.zeros((jobs + 1, types + jobs + 1)),
        )


def practical_divergence(market: Market, lifetime: int, beta: float = BETA) -> Array:
    """Appendix B.1's KL, which is 0 below γ(N) = β log N / N. On S(i) it is 0 at every job."""
    useful = divergence(market.payoff) >= beta * math.log(lifetime) / lifetime
    return np.where(useful, divergence(market.payoff, NEAR_CERTAINTY), 0.0)
