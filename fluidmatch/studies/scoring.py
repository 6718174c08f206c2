"""Rules that score jobs, and the WHO policy that a rule becomes at some prices.

A worker takes the job whose score most exceeds its price, or idles if none does. That choice jumps
with the prices. A logit choice smooths it, and at a low temperature only splits the ties.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from fluidmatch.dynamics.policy import (
    ALL_OUTCOMES,
    CountPolicy,
    History,
    count_outcomes,
    log_chance,
    posterior,
    read_history,
    told,
)
from fluidmatch.model.groups import Group, find_group, group_priors, groups_of
from fluidmatch.model.market import Market, closed_jobs, supply, widest_pay_gap
from fluidmatch.policies.fixed_prices import Greedy, Thompson, Ucb, ucb_scores
from fluidmatch.simulation.named import name_of
from fluidmatch.simulation.queue_policy import QueuePolicy
from fluidmatch.simulation.rivals import FIRST, RIVALS
from fluidmatch.support.arrays import Array, is_best, shares
from fluidmatch.support.counts import by_outcome
from fluidmatch.support.errors import InputError, one_of

RULES = "greedy", "thompson", "ucb", *RIVALS
CLASSES: dict[Any, str] = {Greedy: "greedy", Thompson: "thompson", Ucb: "ucb"}

UNSEEN = 40.0
"""A choice whose logit is so far under the best is never made. Its chance is lost in rounding."""


def is_rule(thing: Any) -> bool:
    """Whether something scores jobs, and is neither a policy nor a function that makes one."""
    if isinstance(thing, str | QueuePolicy | type):
        return getattr(thing, "name", thing) in (*RULES, *CLASSES)
    if inspect.isfunction(thing):
        return list(inspect.signature(thing).parameters)[:2] == ["counts", "age"]
    return hasattr(thing, "scores")


class PricedRule(CountPolicy):
    """A rule at some `prices`, with ties split by a logit choice at a `temperature`."""

    def __init__(self, market: Market, rule: Any) -> None:
        super().__init__(market)
        rule = CLASSES.get(rule if isinstance(rule, type) else type(rule), rule)
        if isinstance(rule, str | QueuePolicy):
            one_of(getattr(rule, "name", rule), RULES, "rule")
        elif isinstance(rule, type) or not callable(getattr(rule, "scores", rule)):
            raise InputError(
                f"The rule is {rule!r}. Give one of {', '.join(RULES)}, or an object with a "
                "method scores(counts, age)."
            )
        self._rule: Any = QueuePolicy(rule) if isinstance(rule, str) else rule
        self._kind = self._rule.name if isinstance(self._rule, QueuePolicy) else None
        self.name = name_of(rule)
        self.unit = widest_pay_gap(market)
        self.prices, self.temperature = np.zeros(len(market.jobs)), self.unit
        self._open = market.allowed & ~closed_jobs(market)
        names = [group.name for group in groups_of(market)]
        self._priors = dict(zip(names, group_priors(market), strict=True))
        self._by_type = np.zeros(0)

    def at(self, prices: Array, temperature: float) -> PricedRule:
        """The same rule at other prices."""
        other = copy.copy(self)
        other.prices, other.temperature = prices, temperature
        other._by_type = other._chosen(self.market.earnings, self._open)
        return other

    def recorded(self, market: Market) -> Array:
        if self._kind in ("greedy", "thompson"):  # A job that tells no types apart moves no belief.
            return ALL_OUTCOMES * np.ptp(self.market.chances, axis=0).any(axis=1)
        counted = self._kind and self._rule.counted
        return np.full(
            len(market.jobs), 0 if self._kind == "as-logged" else counted or ALL_OUTCOMES
        )

    def choices_at(self, market: Market, counts: Array, age: int, group: Group) -> Array:
        if self._kind not in ("greedy", "thompson"):
            return self._chosen(self._scores(counts, age, group), self._open[group.types[0]])
        belief = posterior(self.market, counts, group)
        return np.asarray(
            (shares(is_best(belief)) if self._kind == "greedy" else belief) @ self._by_type
        )

    def decide(self, counts: Array, group: str | None = None) -> Array:
        """For workers who have never idled, so that a worker's counts add up to her age."""
        if self._kind == "qualification-test":
            tries = by_outcome(counts, len(self.market.values)).sum(axis=2)
            if (tries > self._rule.counted).any():
                raise InputError(
                    "Counts do not show which outcomes were the tests. "
                    "Call the policy with a history."
                )
        own = find_group(self.market, group)
        return np.vstack(
            [self.choices_at(self.market, row[None], row.sum(), own) for row in counts]
        )

    def __call__(self, history: History, group: str | None = None) -> Array:
        room = [*self.recorded(self.market).tolist(), 0]
        seen = []
        for job, outcome in read_history(self.market, history):
            seen += [(job, outcome)] * (room[job] > 0)
            room[job] -= 1
        counts, own = count_outcomes(self.market, seen)[None], find_group(self.market, group)
        return np.asarray(self.choices_at(self.market, counts, len(history), own)[0])

    def _scores(self, counts: Array, age: int, group: Group) -> Array:
        """`[state, job]`, as the simulator's own rules give them."""
        market, rule = self.market, self._rule
        if self._kind is None:
            return self._own_scores(counts.astype(np.int64), age, group)
        if self._kind == "ucb":
            return ucb_scores(market, counts)
        if self._kind == "as-logged":  # Any job that is there, in the shares of the mix
            mix = supply(market) if rule.mix is None else np.array(rule.mix)
            return np.tile(self.unit + self.temperature * log_chance(mix), (len(counts), 1))
        by_job = by_outcome(counts, len(market.values))
        tries, earned = by_job.sum(axis=2), (by_job * market.outcome_earnings).sum(axis=2)
        means = self._priors[group.name] @ market.earnings
        average = (earned + rule.weight * means) / (tries + rule.weight)
        return np.asarray(average + FIRST * self.unit * (tries < rule.counted))

    def _own_scores(self, counts: Array, age: int, group: Group) -> Array:
        score: Callable[..., Any] = told(getattr(self._rule, "scores", self._rule), group.name)
        scores, jobs = np.asarray(score(counts, age)), len(self.market.jobs)
        fault, row = "", 0
        if scores.shape != (len(counts), jobs) or scores.dtype.kind not in "biuf":
            fault = f"an array of {scores.dtype} with the shape {scores.shape}"
        elif not (is_finite := np.isfinite(scores).all(axis=1)).all():
            fault = f"the scores {scores[row := int(is_finite.argmin())].tolist()}"
        if fault:
            raise InputError(
                f"The rule {self.name} gives {fault} at the counts {counts[row].tolist()} and the "
                f"age {age}{f' in the group {group.name!r}' * bool(group.name)}. Return a finite "
                f"number for each row of counts and each job: the shape {len(counts), jobs}."
            )
        return scores

    def _chosen(self, scores: Array, is_open: Array) -> Array:
        """`[state, action]`. Jobs with infinite scores share the choice, whatever their prices."""
        net = np.zeros((len(scores), len(self.prices) + 1))
        net[:, :-1] = np.where(is_open, scores - self.prices, -np.inf)
        if self._kind and not self._rule.may_idle:
            net[:, -1] = -1e100
        np.minimum(net, 1e100, out=net)
        logits = (net - net.max(axis=1, keepdims=True)) / self.temperature
        return shares(np.exp(logits, out=np.zeros_like(logits), where=logits > -UNSEEN))

    def __repr__(self) -> str:
        return f"<{self.name} at the prices {self.prices.round(6).tolist()}>"
