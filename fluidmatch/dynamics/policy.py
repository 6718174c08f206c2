"""What a policy is: a function from a worker's history H to the probabilities π(H, ·)."""

from __future__ import annotations

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fluidmatch.model.groups import Group, group_names, group_prior
from fluidmatch.model.lifetime import Lifetime
from fluidmatch.model.market import Market, by_job, check_market
from fluidmatch.support.arrays import Array
from fluidmatch.support.counts import as_rows
from fluidmatch.support.errors import InputError
from fluidmatch.support.labels import labels_of, order_of, position
from fluidmatch.support.text import listed

History = Sequence[tuple[str, int]]
"""(job, outcome) pairs, oldest first. An idle period is ("idle", 0).

An outcome is 0 for a loss and 1 for a win, or its position in a graded market's values."""

Policy = Callable[[History], ArrayLike]
"""A WHO policy. It returns a probability for each job, and for idle last.

In a market with groups, one that has a parameter `group` is also told the worker's."""

IMPOSSIBLE = -1e4
"""The log-chance given to an outcome of chance 0. It rules a type out, yet keeps sums finite."""


ALL_OUTCOMES = 2**62
"""More than any life has."""


class CountPolicy(ABC):
    """A WHO policy that depends only on a worker's wins and losses at each job.

    Subclasses define `decide`. Such a policy is evaluated on the lattice of counts, which
    reaches far longer lifetimes than the history tree.

    Parameters
    ----------
    market
        The market.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> import numpy as np
    >>> class UntilALoss(fm.CountPolicy):
    ...     def decide(self, counts):  # Easy wins, easy losses, hard wins, hard losses
    ...         return np.where(counts[:, [3]] > 0, [1, 0, 0], [0, 1, 0])
    >>> market = fm.load_market("expert-novice")
    >>> round(fm.evaluate(market, UntilALoss(market), 4).value, 4)
    0.752
    """

    idles_for_good = False
    """Whether a worker who is sent to idle stays idle until she leaves."""

    def __init__(self, market: Market) -> None:
        check_market(market)
        self.market = market

    def recorded(self, market: Market) -> Array:
        """`[job]`: how many of a worker's first outcomes at each job the policy goes by."""
        return np.full(len(market.jobs), ALL_OUTCOMES)

    def choices_at(self, market: Market, counts: Array, age: int, group: Group) -> Array:
        """What `decide` gives for some workers of one age and group, checked."""
        choice = policy_rows(market, told(self.decide, group.name)(counts.astype(np.int64)))
        if choice.shape != (len(counts), len(market.actions)):
            raise InputError(
                f"decide returned the shape {choice.shape} for {len(counts)} states; return a row "
                f"per state, with a probability for each of {', '.join(market.actions)}."
            )
        check_eligible(market, group, choice > 0)
        totals = choice.sum(axis=1)
        if not ((np.abs(totals - 1) <= 1e-6).all() and (choice >= 0).all()):
            for state, row in zip(counts.tolist(), choice, strict=True):
                row[:] = check_probabilities(market, row, f"At the counts {state}".__str__)
            return choice
        return choice / totals[:, None]

    @abstractmethod
    def decide(self, counts: Array) -> Array:
        """π for a batch. `counts[n]` is (wins at job 1, losses at job 1, wins at job 2, ...).

        In a graded market each job has a count for each outcome, from the last to the first. To be
        told the workers' group, add a parameter `group`.
        """

    def __call__(self, history: History, group: str | None = None) -> Array:
        steps = read_history(self.market, history)
        if self.idles_for_good and len(self.market.jobs) in (job for job, _ in steps):
            return certainly(self.market, -1)
        counts = count_outcomes(self.market, steps)[None]
        return policy_rows(self.market, told(self.decide, group)(counts))[0]


def told(policy: Callable[..., Any], group: str | None) -> Callable[..., Any]:
    """A policy or its `decide`, for the workers of a group. One that does not ask is not told."""
    if group is None:
        return policy
    with suppress(TypeError, ValueError):  # Some built-in functions have no signature.
        if "group" in inspect.signature(policy).parameters:
            return partial(policy, group=group)
    return policy


def check_eligible(market: Market, group: Group, choices: Array) -> None:
    """Refuse a policy's `choices[..., action]` if they give a group a job that it may not do."""
    if group.name is None or group.name not in market.eligible:
        return
    given = np.reshape(choices, (-1, len(market.actions)))[:, :-1].any(axis=0)
    if (barred := given & ~market.allowed[group.types[0]]).any():
        raise InputError(
            f"The policy gives {market.jobs[barred.argmax()]!r} to the group {group.name!r}, which "
            f"is eligible for {listed(market.eligible[group.name])}. Use a policy made for this "
            "market, or give yours a parameter `group` and keep to each group's jobs."
        )


def policy_rows(market: Market, answer: Any) -> Array:
    """What `decide` returned, as an array. A data frame's columns are taken by name."""
    if (labels := labels_of(answer, "columns")) is not None:
        return np.array(answer, dtype=float)[
            :, order_of(labels, "decide's answer", market.actions)
        ].copy()
    return np.array(answer, dtype=float, order="C")


def certainly(market: Market, action: int) -> Array:
    """The probabilities that choose one action for sure."""
    probabilities = np.zeros(len(market.actions))
    probabilities[action] = 1.0
    return probabilities


def read_history(market: Market, history: History) -> list[tuple[int, int]]:
    """A checked history, with positions in place of names."""
    steps = []
    actions = market.actions
    outcomes = range(len(market.values))
    for step in history:
        if not isinstance(step, tuple | list) or len(step) != 2 or step[1] not in outcomes:
            allowed = f"0 to {outcomes[-1]}, by their positions" if market.is_graded else "0 or 1"
            raise InputError(
                f"The history holds {step!r}; give (job, outcome) pairs with outcomes {allowed}, "
                f"such as [({market.jobs[0]!r}, 1)]."
            )
        job = position(actions, step[0])
        if job == len(market.jobs) and step[1]:
            raise InputError("An idle period cannot succeed; write it as ('idle', 0).")
        steps.append((job, int(step[1])))
    return steps


def count_outcomes(market: Market, steps: list[tuple[int, int]]) -> Array:
    """The outcomes at each job, in the order that `CountPolicy.decide` takes."""
    counts = np.zeros((len(market.actions), len(market.values)), dtype=np.int64)
    for job, outcome in steps:
        counts[job, outcome] += 1
    return as_rows(counts[:-1])


def staying_chances(market: Market, life: Lifetime) -> Array:
    """`[type, count]`: the chance of showing that outcome, and not quitting."""
    return as_rows(market.chances * life.staying(len(market.values)))


def log_chance(chances: Array) -> Array:
    """The logarithm, with `IMPOSSIBLE` for 0."""
    return np.log(chances, out=np.full(chances.shape, IMPOSSIBLE), where=chances > 0)


def log_likelihood(market: Market, counts: Array) -> Array:
    """log λ(i) for each row of counts: section 4.4."""
    return counts @ log_chance(as_rows(market.chances)).T


def posterior(market: Market, counts: Array, group: Group | None = None) -> Array:
    """The belief about a worker's type. If her counts are impossible for every type, the belief
    goes to the types that they contradict least often."""
    prior = market.prior if group is None else group_prior(market, group)
    logs = np.where(prior > 0, log_likelihood(market, counts) + log_chance(prior), -np.inf)
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def check_probabilities(market: Market, answer: Any, where: Callable[[], str]) -> list[float]:
    """One answer of a policy, checked. `where` describes the question, for the error."""
    answer = by_job(market, answer, "The policy's answer", idle=True)
    try:
        values = [float(p) for p in answer]
    except (TypeError, ValueError):
        values = []
    if len(values) != len(market.actions):
        problem = f"give {len(market.actions)} probabilities, for {', '.join(market.actions)}"
    elif not all(-1e-12 <= p < math.inf for p in values):
        problem = "every probability must be a number from 0 to 1"
    elif abs((total := sum(values)) - 1) > 1e-6:
        problem = f"these sum to {total:.9g}, and must sum to 1"
    else:
        return [max(p, 0.0) / total for p in values]
    raise InputError(f"{where()} the policy gives {values or answer!r}; {problem}.")


def check_policy(market: Market, policy: object) -> None:
    """Refuse what is not a policy, or is one for other jobs."""
    check_market(market)
    if not callable(policy):
        hint = " Pass its .policy." if hasattr(policy, "policy") else ""
        raise InputError(
            f"A policy is a function of the history, not a {type(policy).__name__}.{hint}"
        )
    own = getattr(policy, "market", market)
    if isinstance(own, Market) and own.jobs != market.jobs:
        raise InputError(
            f"The policy is for the jobs {', '.join(own.jobs)}, and the market has "
            f"{', '.join(market.jobs)}. Use a policy made for this market's jobs."
        )
    if isinstance(own, Market) and len(own.values) != len(market.values):
        raise InputError(
            f"The policy is for {len(own.values)} outcomes, and the market has "
            f"{len(market.values)}. Use a policy made for this market's outcomes."
        )
    if isinstance(own, Market) and own.groups and {*own.groups} != {*market.groups}:
        raise InputError(
            f"The policy is for the groups {listed(group_names(own))}, and the market has "
            f"{listed(group_names(market))}. Use a policy made for this market's groups."
        )
