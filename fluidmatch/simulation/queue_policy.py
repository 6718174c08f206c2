"""The policies of the queueing market, with their settings."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from fluidmatch.entries import as_list
from fluidmatch.groups import group_priors
from fluidmatch.lifetime import Life, mean_life
from fluidmatch.market import Market, open_payoff, supply
from fluidmatch.optimal.action_values import ActionValues, check_values, value_tables
from fluidmatch.policies.deem import log_thresholds
from fluidmatch.simulation.rivals import RIVALS, TESTS, WEIGHT
from fluidmatch.simulation.rules import EVERY_NAME, Rule
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError, one_of, real_number, whole_number
from fluidmatch.theory.goals import NEAR_CERTAINTY, rival_divergence

BETA = 3.0

ROUGH_RESPONSE = 2.0
"""The points engine's prices are rougher than a grid's, so queues must move a charge further."""

SMALL_PAYOFF, SWAMPED = 0.4, 0.1
"""With no payoff above the first, prices in [0, 1] may be too large. Under the second they are."""


@dataclass(frozen=True)
class QueuePolicy:
    """A built-in policy for `simulate` and `Matcher`. Its name alone stands for these defaults.

    Parameters
    ----------
    name
        "ucb", "thompson", "greedy", "deem", "planned" or "known-types". Or one of the simple rules
        "as-logged", "running-average" and "qualification-test".
    may_idle
        Whether a worker idles when no job's adjusted payoff is positive.
    beta
        DEEM ignores a KL below β log N / N.
    window
        W, the assignments over which DEEM averages prices for its learning goals.
    tolerance
        ε. For DEEM's learning goals, jobs this close to the best count as best.
    response
        The planned policy charges p^N + response × logit(queue price) for a job. It is doubled in a
        large market. With 0 it charges the queue price itself.
    price_scale
        The price of a job whose queue is empty; "auto" is the largest payoff. By default it is the
        paper's 1, but "auto" with grades, job values or costs, and for the planned policy where
        payoffs are small.
    weight
        A simple rule scores a job by her own mean there, with the job's mean counted so many times.
    tests
        The qualification test gives so many of each job, and then freezes those scores.
    mix
        "as-logged" draws jobs in these shares, in the market's order. By default, the capacities'.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> busy = fm.QueuePolicy("greedy", may_idle=False)
    >>> fm.simulate(fm.load_market("chain"), busy, 5, periods=100).policy
    'greedy'
    """

    name: str
    may_idle: bool = True
    beta: float = BETA
    window: int = 900
    tolerance: float = 0.05
    response: float = 0.03
    price_scale: float | str | None = None
    weight: float = WEIGHT
    tests: int = TESTS
    mix: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        one_of(self.name, EVERY_NAME, "policy")
        self.__dict__.update(
            may_idle=bool(self.may_idle),
            beta=real_number(self.beta, "beta"),
            window=whole_number(self.window, "The window", most=1_000_000),
            tolerance=real_number(self.tolerance, "The tolerance"),
            response=real_number(self.response, "The response"),
            weight=real_number(self.weight, "The weight", above=True),
            tests=whole_number(self.tests, "The number of tests", most=10**6),
        )
        if self.mix is not None:
            shares = as_list(self.mix, "The mix")
            self.__dict__.update(mix=tuple(real_number(x, "A share of the mix") for x in shares))
        if self.price_scale not in (None, "auto"):
            scale = real_number(self.price_scale, "The price scale, unless 'auto',", above=True)
            self.__dict__.update(price_scale=scale)

    @property
    def counted(self) -> int:
        """How many of a worker's first outcomes at each job it goes by, or 0 for all."""
        return self.tests if self.name == "qualification-test" else 0

    def to_dict(self) -> dict[str, Any]:
        """Its settings in JSON's types. Only a simple rule has those of the simple rules."""
        settings = asdict(self) | {"mix": self.mix and list(self.mix)}
        unused = () if self.name in RIVALS else ("weight", "tests", "mix")
        return {name: value for name, value in settings.items() if name not in unused}

    def for_market(self, market: Market) -> QueuePolicy:
        """The same policy, with its price scale as a number."""
        return replace(self, price_scale=self.scale_for(market))

    def scale_for(self, market: Market) -> float:
        """The price of a job whose queue is empty."""
        scale = self.price_scale
        top = max(top_payoff(market), 0.0) or 1.0
        if scale is None:
            adapts = has_own_scale(market) or (self.name == "planned" and top < SMALL_PAYOFF)
            scale = "auto" if adapts else 1.0
        return top if scale == "auto" else float(scale)

    def rule(self, market: Market, lifetime: Life, plan: ActionValues | None) -> Rule:
        """The arrays that `rules.decide` takes. Only the planned policy needs a plan."""
        types, jobs = market.payoff.shape
        kl = practical_divergence(market, mean_life(lifetime), self.beta)
        scale = self.scale_for(market)
        if plan is not None:
            check_values(market, lifetime, plan)
        if self.mix is not None and len(self.mix) != jobs:
            raise InputError(f"The mix has {len(self.mix)} shares; give {jobs}, one for each job.")
        priors = group_priors(market)
        with np.errstate(divide="ignore"):
            log_prior = np.log(priors.sum(axis=0))
        return Rule(
            EVERY_NAME.index(self.name),
            self.may_idle,
            scale,
            np.where(market.allowed, market.earnings, -np.inf),
            market.outcome_earnings,
            np.ptp(market.outcome_earnings, axis=1),
            log_prior,
            kl,
            np.asarray(kl.any(axis=2)),
            *log_thresholds(mean_life(lifetime), None, None),
            self.tolerance * scale,
            value_tables(market, plan),
            self.response * scale * (ROUGH_RESPONSE if plan and not plan.grid else 1.0),
            priors @ market.earnings,
            self.weight,
            self.counted,
            supply(market) if self.mix is None else np.array(self.mix),
            scores=np.zeros(jobs + 1),
            weights=np.zeros(types),
            strong=np.zeros(types, dtype=bool),
            best=np.zeros((types, jobs + 1), dtype=bool),
            tableau=np.zeros((jobs + 1, types + jobs + 1)),
        )


def has_own_scale(market: Market) -> bool:
    """Whether a match may pay other than the paper's 0 or 1, for which its prices were made."""
    return market.is_graded or market.has_money


def top_payoff(market: Market) -> float:
    """The most that any match which can happen pays."""
    return float(open_payoff(market)[market.mass > 0].max())


def price_advice(market: Market) -> str:
    """What to say when queue prices swamp the payoffs."""
    return (
        f"Queue prices run from 0 to 1, and no payoff is over {top_payoff(market):.3g}, so workers "
        "take a job only when its queue is nearly full. To put prices on the payoffs' scale, pass "
        "--price-scale auto, or QueuePolicy(name, price_scale='auto')."
    )


def practical_divergence(market: Market, lifetime: float, beta: float = BETA) -> Array:
    """Appendix B.1's KL, which is 0 below γ(N) = β log N / N. On S(i) it is 0 at every job."""
    useful = rival_divergence(market) >= beta * math.log(lifetime) / lifetime
    return np.where(useful, rival_divergence(market, NEAR_CERTAINTY), 0.0)
