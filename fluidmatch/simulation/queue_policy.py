"""The policies of the queueing market, with their settings."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from fluidmatch.model.entries import as_list
from fluidmatch.model.groups import group_priors
from fluidmatch.model.lifetime import Life, as_lifetime, mean_life
from fluidmatch.model.market import Market, keep_chances, open_payoff, supply
from fluidmatch.optimal.action_values import ActionValues, check_values, value_tables
from fluidmatch.policies.deem import log_thresholds
from fluidmatch.simulation.rivals import RIVALS, TESTS, WEIGHT
from fluidmatch.simulation.rules import EVERY_NAME, Rule
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError, one_of, real_number, whole_number
from fluidmatch.theory.blind import lifelong_shares
from fluidmatch.theory.goals import NEAR_CERTAINTY, rival_divergence
from fluidmatch.theory.known_lives import values_to_go
from fluidmatch.theory.known_types import solve_known_types

BETA = 3.0

ROUGH_RESPONSE = 2.0
"""The points engine's prices are rougher than a grid's, so queues must move a charge further."""

LARGE_PAY, LEAST_RANDOM_PAY = 0.6, 0.33
"""The paper's prices run from 0 to 1. They suit a market whose matches under x* pay the first of
these on average. Section 7's markets keep them too, and our 350 pay at least the second."""


@dataclass(frozen=True)
class QueuePolicy:
    """A built-in policy for `simulate` and `Matcher`. Its name alone stands for these defaults.

    Parameters
    ----------
    name
        "ucb", "thompson", "greedy", "deem", "planned" or "known-types". Or one of the simple rules
        "ignoring-outcomes", "as-logged", "running-average" and "qualification-test".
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
        most that the job pays, or the paper's 1 where payoffs are like the paper's.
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

    def scales_for(self, market: Market) -> Array:
        """`[job]`: the price when its queue is empty."""
        best = open_payoff(market)[market.mass > 0].max(axis=0)
        top = best.max() if best.max() > 0 else 1.0
        if self.price_scale is None and not _pays_as_in_the_paper(market):
            return np.where(best > 0, best, top)
        return np.full(len(best), top if self.price_scale == "auto" else self.price_scale or 1.0)

    def rule(
        self, market: Market, lifetime: Life, plan: ActionValues | None, fixed_prices: bool = False
    ) -> Rule:
        """The arrays that `rules.decide` takes. Only the planned policy needs a plan."""
        types, jobs = market.payoff.shape
        kl = practical_divergence(market, mean_life(lifetime), self.beta)
        scales = self.scales_for(market)
        scale = float(scales.max())
        if plan is not None:
            check_values(market, lifetime, plan)
        if self.mix is not None and len(self.mix) != jobs:
            raise InputError(f"The mix has {len(self.mix)} shares; give {jobs}, one for each job.")
        priors, lasting = group_priors(market), lifelong_shares(market, lifetime)[:, :-1]
        with np.errstate(divide="ignore"):
            log_prior = np.log(priors.sum(axis=0))
        return Rule(
            EVERY_NAME.index(self.name),
            self.may_idle,
            scales,
            math.inf if fixed_prices else 1.0,
            np.where(market.allowed, market.earnings, -np.inf),
            market.outcome_earnings,
            np.ptp(market.outcome_earnings, axis=1),
            log_prior,
            *_quitting_risks(market, lifetime, self.name == "known-types"),
            kl,
            np.asarray(kl.any(axis=2)),
            *log_thresholds(mean_life(lifetime), None, None),
            self.tolerance * scale,
            value_tables(market, plan),
            self.response * scale * (ROUGH_RESPONSE if plan and not plan.grid else 1.0),
            priors @ market.earnings,
            np.array([priors @ (lasting * market.earnings), priors @ lasting]),
            self.weight,
            self.counted,
            supply(market) if self.mix is None else np.array(self.mix),
            scores=np.zeros(jobs + 1),
            weights=np.zeros(types),
            strong=np.zeros(types, dtype=bool),
            best=np.zeros((types, jobs + 1), dtype=bool),
            tableau=np.zeros((jobs + 1, types + jobs + 1)),
        )


def follows_section_7(market: Market) -> bool:
    """Whether the paper's recipe could have drawn it, under either reading of the masses."""
    has_shape = market.chances.shape == (3, 3, 2) and not np.ptp(market.mass)
    is_plain = not (market.is_graded or market.has_money or market.groups)
    return has_shape and is_plain and bool((np.abs(market.capacity - 1) <= 0.5).all())


def _pays_as_in_the_paper(market: Market) -> bool:
    if market.is_graded or market.has_money:
        return False
    known = solve_known_types(market)
    least = LEAST_RANDOM_PAY if follows_section_7(market) else LARGE_PAY
    return bool(known.value >= least * market.demand(known.routing).sum())


def _quitting_risks(market: Market, lifetime: Life, is_needed: bool) -> tuple[Array, Array]:
    """`[type, job]`: the chance of quitting. `[age, type]`: what a known type then forgoes, at p*.
    The last age stands for all later ones."""
    life = as_lifetime(lifetime)
    keep = keep_chances(market.chances, life)
    forgone = np.zeros((1, len(keep)))
    if life.quits and is_needed:
        ages = 1 if life.is_memoryless else life.longest
        rewards = market.adjusted_payoff(solve_known_types(market, life).prices)
        forgone = life.stays(ages)[:, None] * values_to_go(life, keep, rewards, ages + 1)[0][1:]
    return np.ascontiguousarray(1 - keep[:, :-1]), np.ascontiguousarray(forgone)


def practical_divergence(market: Market, lifetime: float, beta: float = BETA) -> Array:
    """Appendix B.1's KL, which is 0 below γ(N) = β log N / N. On S(i) it is 0 at every job."""
    useful = rival_divergence(market) >= beta * math.log(lifetime) / lifetime
    return np.where(useful, rival_divergence(market, NEAR_CERTAINTY), 0.0)
