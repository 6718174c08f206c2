"""The named policies that no answer is worse than: DEEM and learn-then-exploit."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from fluidmatch.dynamics.evaluation import Evaluation
from fluidmatch.dynamics.policy import History
from fluidmatch.model.lifetime import Life, has_quits
from fluidmatch.model.market import Market
from fluidmatch.optimal.budget import Budget, OutOfTimeError
from fluidmatch.optimal.results import Solution
from fluidmatch.policies.deem import Deem
from fluidmatch.policies.learn_then_exploit import LearnThenExploit
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array

NAMED = {"deem": Deem, "learn-then-exploit": LearnThenExploit}

SECONDS_PER_TYPE = 0.03
"""Each type's learning goals take LPs, which cannot be cut short."""

MAX_TYPES = 30
"""With more types, those LPs would take longer than a quick solve."""


class NamedPolicy:
    """DEEM or learn-then-exploit at the paper's settings, which its name is enough to save."""

    def __init__(self, market: Market, lifetime: Life, name: str) -> None:
        self.name = name
        self.rule = NAMED[name](market, lifetime)
        self.market = market
        self.lifetime = self.rule.lifetime

    def __call__(self, history: History, group: str | None = None) -> Array:
        return self.rule(history, group)

    def evaluation(self, market: Market, lifetime: Life, method: str, *more: int) -> Evaluation:
        """The rule's own."""
        return self.rule.evaluation(market, lifetime, method, *more)

    def __repr__(self) -> str:
        return repr(self.rule)


def unbeaten(best: Solution, budget: Budget) -> Solution:
    """The solution, with a named policy if one that can be evaluated exactly earns more."""
    market, lifetime = best.market, best.lifetime
    if has_quits(lifetime) or len(market.workers) > min(
        MAX_TYPES, budget.seconds_left / SECONDS_PER_TYPE
    ):
        return best
    with suppress(OutOfTimeError), progress.checking(budget.check):
        for name in NAMED:
            policy = NamedPolicy(market, lifetime, name)
            if not policy.rule.may_beat(best.lifetime_regret):
                continue
            result = policy.evaluation(market, lifetime, "lattice", 1, 0)
            if result.feasible and market.value(result.routing) > best.value:
                earned = min(market.value(result.routing), best.upper_bound)
                best = best.merged(
                    replace(best, policy=policy, routing=result.routing, value=earned)
                )
    return best
