"""Policies written in plain Python, run in the same market as the built-in ones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial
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


@dataclass(frozen=True, eq=False)
class Visit:
    """What a policy may see when a worker asks for a job.

    `history` has the jobs that she did and the periods in which she was told to idle. `age` also
    counts the periods in which her chosen queue was empty. Use `rng` for any randomness, so that
    the run follows from its seed. `group` is hers, or None in a market without groups.
    """

    market: Market
    history: History
    age: int
    prices: Array
    queues: Array
    rng: np.random.Generator
    group: str | None = None

    @property
    def belief(self) -> Array:
        """The posterior probability of each type."""
        steps = read_history(self.market, self.history)
        counts = count_outcomes(self.market, steps)
        return posterior(self.market, counts, find_group(self.market, self.group))


@runtime_checkable
class Chooser(Protocol):
    """A policy that sees the queues."""

    def choose(self, visit: Visit) -> str | int | None:
        """A job's name or position, or None to idle."""


class HistoryChooser:
    """A WHO policy as a chooser. A worker who outlives its fixed lifetime starts afresh."""

    def __init__(self, policy: Policy, lifetime: int | None) -> None:
        self._for_group = cache(partial(told, policy))
        self._lifetime = lifetime

    def choose(self, visit: Visit) -> str:
        history = visit.history
        if self._lifetime:
            history = history[len(history) // self._lifetime * self._lifetime :]
        answer = self._for_group(visit.group)(history)
        chances = check_probabilities(visit.market, answer, lambda: f"At the history {history}")
        drawn = np.searchsorted(np.cumsum(chances)[:-1], visit.rng.random(), side="right")
        return visit.market.actions[drawn]


class PythonRunner:
    """`workforce.run_periods`, with each decision made by a chooser."""

    def __init__(self, market: Market, chooser: Chooser, seed: int) -> None:
        self._market = market
        self._chooser = chooser
        self._groups = groups_of(market)
        self._rng = np.random.default_rng([seed, 2])
        self._histories: dict[int, list[tuple[str, int]]] = {}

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
                history = self._histories[row] = self._histories[row] if age else []
                seen = queues.prices.copy(), queues.lengths.copy()
                group = self._groups[workforce.groups[workforce.workers[row, KIND]]]
                visit = Visit(self._market, history[:], age, *seen, self._rng, group.name)
                choice = self._chooser.choose(visit)
                job = position(actions, IDLE if choice is None else choice)
                if group.name in self._market.eligible:
                    check_eligible(self._market, group, certainly(self._market, job))
                outcome = match(workforce, queues, row, job)
                if outcome >= 0 or actions[job] == IDLE:
                    history.append((actions[job], max(outcome, 0)))
            close_period(workforce, queues)
            lengths[t] = queues.lengths
        return len(workers), used
