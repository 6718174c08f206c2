"""The policy that the tree engine returns."""

from __future__ import annotations

from fluidmatch.dynamics.policy import History, read_history
from fluidmatch.model.lifetime import Life, as_lifetime
from fluidmatch.model.market import Market
from fluidmatch.support.arrays import Array, frozen
from fluidmatch.support.errors import InputError


class TreePolicy:
    """A WHO policy with a row of probabilities for every history, in breadth-first order."""

    def __init__(self, market: Market, lifetime: Life, choices: Array) -> None:
        self.market = market
        self.lifetime = lifetime
        self.choices = frozen(choices)

    def __call__(self, history: History) -> Array:
        longest = as_lifetime(self.lifetime).longest
        if len(history) >= longest:
            raise InputError(
                f"This policy is for N = {self.lifetime}, so a history has at most "
                f"{longest - 1} entries. Solve again for a longer lifetime."
            )
        node = 0
        jobs = len(self.market.jobs)
        outcomes = len(self.market.values)
        for job, outcome in read_history(self.market, history):
            node = node * (outcomes * jobs + 1) + 1 + outcomes * job + outcome
        return self.choices[node].copy()

    def __repr__(self) -> str:
        return f"<TreePolicy over {len(self.choices):,} histories>"
