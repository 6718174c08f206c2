"""DEEM and learn-then-exploit along a curve, no more finely than the optimum beside them."""

from __future__ import annotations

from fluidmatch.dynamics.evaluate import evaluate
from fluidmatch.dynamics.evaluation import Evaluation
from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import Market
from fluidmatch.policies.deem import Deem
from fluidmatch.policies.learn_then_exploit import LearnThenExploit

FULL_EFFORT = 2.0
"""At this effort, DEEM gets as much work as `evaluate` would give it."""

FEWEST_SAMPLES, MOST_SAMPLES = 20_000, 400_000

ERROR_SHARE = 0.5
"""A sampled regret's relative standard error should be within this share of the tolerance."""


class Baselines:
    """Their evaluations at rising lifetimes. Each lifetime tells how to go about the next."""

    def __init__(self, market: Market, tolerance: float, effort: float) -> None:
        self._market = market
        self._tolerance = tolerance
        self._reach = effort / FULL_EFFORT
        self._method = "auto"
        self._samples = FEWEST_SAMPLES

    def learn_then_exploit(self, lifetime: Life) -> Evaluation:
        """Exact wherever that fits."""
        policy = LearnThenExploit(self._market, lifetime)
        return evaluate(self._market, policy, lifetime, samples=MOST_SAMPLES)

    def deem(self, lifetime: Life) -> Evaluation:
        """Exact until that once takes too long, and from then on sampled."""
        policy = Deem(self._market, lifetime)
        policy._effort = min(self._reach, 1.0)
        while True:
            result = evaluate(self._market, policy, lifetime, self._method, self._samples)
            if result.method != "sampled":
                return result
            self._method = "sampled"
            allowed = ERROR_SHARE * self._tolerance * (result.lifetime_regret or 0.0)
            if not 0 < allowed < result.standard_error or self._samples == MOST_SAMPLES:
                return result
            shortage = (result.standard_error / allowed) ** 2
            self._samples = int(min(2 * shortage * self._samples, MOST_SAMPLES))
