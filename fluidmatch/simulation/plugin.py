"""Policies written in plain Python, run in the same market as the built-in ones."""

from __future__ import annotations

from bisect import bisect
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import accumulate, count
from typing import Protocol, runtime_checkable

import numpy as np

from fluidmatch.dynamics.policy import (
    History,
    Policy,
    certainly,
    check_eligible,
    check_probabilities,
    count_outcomes,
    posterior,
    read_history,
    told,
)
from fluidmatch.dynamics.table import TablePolicy
from fluidmatch.model.entries import IDLE
from fluidmatch.model.groups import find_group, groups_of
from fluidmatch.model.market import Market
from fluidmatch.simulation.queues import Queues
from fluidmatch.simulation.workforce import (
    AGE,
    KIND,
    PRESENT,
    Workforce,
    close_period,
    match,
    open_period,
)
from fluidmatch.support.arrays import Array
from fluidmatch.support.labels import position

KEPT_ANSWERS = 100_000


@dataclass(frozen=True, eq=False)
class Visit:
    """What a policy may see when a worker asks for a job.

    `history` has the jobs that she did and the periods in which she was told to idle. `age` also
    counts the periods in which her chosen queue was empty. Use `rng` for any randomness, so that
    the run follows from its seed. `group` is hers, or None in a market without groups. `period`
    counts from 0, warm-up included, and `worker` is her number in order of arrival.
    """

    market: Market
    history: History
    age: int
    prices: Array
    queues: Array
    rng: np.random.Generator
    group: str | None = None
    period: int = 0
    worker: int = 0

    @property
    def belief(self) -> Array:
        """The posterior probability of each type."""
        steps = read_history(self.market, self.history)
        counts = count_outcomes(self.market, steps)
        return posterior(self.market, counts, find_group(self.market, self.group))


@runtime_checkable
class Chooser(Protocol):
    """A policy that sees the queues. To learn across workers, give it a method `observe(visit, job,
    outcome)` too. That is called after each match, with the job's name."""

    def choose(self, visit: Visit) -> str | int | None:
        """A job's name or position, or None to idle."""


class HistoryChooser:
    """A WHO policy as a chooser. A worker who outlives its fixed lifetime starts afresh."""

    def __init__(self, policy: Policy, lifetime: int | None) -> None:
        self._for_group = cache(partial(told, policy))
        self._lifetime = lifetime
        # A table does not go by the order of outcomes, so its answers can be kept by their counts.
        self._is_table = isinstance(policy, TablePolicy)
        self._cuts = lru_cache(KEPT_ANSWERS * self._is_table)(self._cuts_at)

    def choose(self, visit: Visit) -> str:
        history = visit.history
        if self._lifetime:
            history = history[len(history) // self._lifetime * self._lifetime :]
        self._market = visit.market
        cuts = self._cuts(tuple(sorted(history) if self._is_table else history), visit.group)
        return visit.market.actions[bisect(cuts, visit.rng.random())]

    def _cuts_at(self, history: History, group: str | None) -> list[float]:
        answer = self._for_group(group)(history := list(history))
        chances = check_probabilities(self._market, answer, lambda: f"At the history {history}")
        return list(accumulate(chances[:-1]))


class PythonRunner:
    """`workforce.run_periods`, with each decision made by a chooser."""

    def __init__(self, market: Market, chooser: Chooser, seed: int) -> None:
        self._market = market
        self._chooser = chooser
        self._groups = groups_of(market)
        self._rng = np.random.default_rng([seed, 2])
        self._observe = getattr(chooser, "observe", lambda *_: None)
        self._present: dict[
            int, tuple[int, list[tuple[str, int]]]
        ] = {}  # Number and history, by row
        self._numbers = count()
        self._period = 0

    def __call__(
        self,
        workforce: Workforce,
        queues: Queues,
        workers: Array,
        jobs: Array,
        lives: Array,
        lengths: Array,
    ) -> tuple[int, int]:
        used = 0
        actions = self._market.actions
        for t in range(len(workers)):
            if workforce.tally[PRESENT] + workers[t].sum() > len(workforce.order):
                return t, used
            used += open_period(workforce, queues, workers[t], jobs[t], lives[used:])
            for row in workforce.order[: workforce.tally[PRESENT]].tolist():
                age = int(workforce.workers[row, AGE])
                if not age:
                    self._present[row] = next(self._numbers), []
                number, history = self._present[row]
                seen = queues.prices.copy(), queues.lengths.copy()
                group = self._groups[workforce.groups[workforce.workers[row, KIND]]]
                visit = Visit(
                    self._market,
                    history[:],
                    age,
                    *seen,
                    self._rng,
                    group.name,
                    self._period,
                    number,
                )
                choice = self._chooser.choose(visit)
                job = position(actions, IDLE if choice is None else choice)
                if group.name in self._market.eligible:
                    check_eligible(self._market, group, certainly(self._market, job))
                outcome = match(workforce, queues, row, job)
                if outcome >= 0 or actions[job] == IDLE:
                    history.append((actions[job], max(outcome, 0)))
                if outcome >= 0:
                    self._observe(visit, actions[job], outcome)
            close_period(workforce, queues)
            self._period += 1
            lengths[t] = queues.lengths
        return len(workers), used
