"""A lottery over probations, which the grid engine returns where learning is free."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fluidmatch.dynamics.evaluation import Evaluation
from fluidmatch.dynamics.policy import History, certainly, count_outcomes, posterior, read_history
from fluidmatch.market import Market, check_lifetime
from fluidmatch.optimal.grid.probation import GO_ON, Probation
from fluidmatch.support.arrays import Array, shares
from fluidmatch.support.errors import InputError
from fluidmatch.support.formats import exactly, require


class ProbationPolicy:
    """Each worker draws one of the probations, or with the chance left over idles for life.

    After a history that none would produce, it takes the best job for her belief at its prices.
    """

    FORMAT, VERSION = "fluidmatch-probation-policy", 1

    def __init__(
        self, market: Market, lifetime: int, prices: Array, parts: Sequence[tuple[float, Probation]]
    ) -> None:
        self.market, self.lifetime, self.prices, self.parts = market, lifetime, prices, tuple(parts)
        self._idle = max(1 - sum(weight for weight, _ in self.parts), 0.0)

    def __call__(self, history: History) -> Array:
        steps, market = read_history(self.market, history), self.market
        jobs, wins = np.array(steps, np.int64).reshape(-1, 2).T
        choice = self._idle * (jobs == len(market.jobs)).all() * certainly(market, -1)
        for weight, probation in self.parts:
            if (action := _next_action(probation, jobs, wins)) is not None:
                choice[action] += weight
        if choice.any():
            return shares(choice)
        belief = posterior(market, count_outcomes(market, steps))
        return certainly(market, int((belief @ market.adjusted_payoff(self.prices)).argmax()))

    def routing(self, market: Market, lifetime: int) -> Array:
        """The exact routing in a market."""
        routing = np.outer(np.full(len(market.workers), self._idle), certainly(market, -1))
        for weight, probation in self.parts:
            routing += weight * probation.routing(market, lifetime)
        return routing

    def evaluation(self, market: Market, lifetime: int, method: str, *_: int) -> Evaluation:
        """The exact steady state, from binomial tails."""
        if method != "auto":
            raise InputError("A grid policy is evaluated by the method 'auto' or 'tree'.")
        return Evaluation.of(market, lifetime, self.routing(market, lifetime), "grid")

    def pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The header's entries and the arrays of a saved file."""
        header = {
            "market": self.market.to_dict(),
            "lifetime": self.lifetime,
            "prices": self.prices.tolist(),
            "parts": [[weight, part.job, part.block] for weight, part in self.parts],
        }
        arrays = {}
        for k, (_, part) in enumerate(self.parts):
            arrays[f"cuts{k}"], arrays[f"rule{k}"] = part.cuts, part.rule
        return header, arrays

    @classmethod
    def unpack(cls, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> ProbationPolicy:
        """The policy in a saved file, checked."""
        market, prices = Market.from_dict(header["market"]), np.array(header["prices"], float)
        lifetime, jobs, parts = check_lifetime(header["lifetime"]), len(market.jobs), []
        require(prices.shape == (jobs,) and np.isfinite(prices).all(), "prices")
        for k, (weight, job, block) in enumerate(header["parts"]):
            cuts = exactly(arrays[f"cuts{k}"], np.int64, "cuts")
            rule = exactly(arrays[f"rule{k}"], np.int16, "rule")
            require(
                type(job) is type(block) is int and 0 <= job < jobs and block <= lifetime, "job"
            )
            require(
                cuts.ndim == 1 and (np.diff(cuts, prepend=0) > 0).all() and cuts[-1] <= block,
                "cuts",
            )
            require(rule.shape == (len(rule), (len(rule) - 1) * len(cuts) + 1), "rule")
            require(rule.min() >= GO_ON and rule.max() <= jobs and GO_ON not in rule[-1], "rule")
            require(weight >= 0, "weights")
            parts.append((float(weight), Probation(job, block, cuts, rule)))
        require(sum(weight for weight, _ in parts) <= 1 + 1e-9, "weights")
        return cls(market, lifetime, prices, parts)

    def __repr__(self) -> str:
        return f"<ProbationPolicy of {len(self.parts)} probations, for N = {self.lifetime:,}>"


def _next_action(probation: Probation, jobs: Array, wins: Array) -> int | None:
    """What a probation does after a history, or None if it would not have led there."""
    done = score = 0
    while (action := int(probation.rule[done, score])) == GO_ON:
        block = slice(done * probation.block, (done + 1) * probation.block)
        if (jobs[block] != probation.job).any():
            return None
        if len(jobs) < block.stop:
            return probation.job
        done, score = done + 1, score + int((wins[block].sum() >= probation.cuts).sum())
    return action if (jobs[done * probation.block :] == action).all() else None
