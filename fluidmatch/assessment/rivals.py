"""The simple rules in a replay, each with its number and its prices tuned on training workers.

Prices are found as for an equilibrium, but in a few rounds and with no slopes, since there may be a
hundred jobs. A job that is still overused is rationed, so the rule always meets the capacities. A
worker who is turned away still learns from that match, which favours the rule a little.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from fluidmatch.assessment.runs import Runs
from fluidmatch.model.market import Market, supply, widest_pay_gap
from fluidmatch.optimal.budget import Budget
from fluidmatch.simulation.queue_policy import QueuePolicy
from fluidmatch.simulation.rivals import FIRST, average_score
from fluidmatch.studies.clearing import price_steps
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel
from fluidmatch.support.counts import count_position

SETTINGS: dict[str, list[dict[str, Any]]] = {
    "running-average": [{"weight": weight} for weight in (32.0, 16.0, 8.0, 4.0, 2.0, 1.0)],
    "qualification-test": [{"tests": tests} for tests in (1, 2, 3, 5)],
}

FIRST_ROUNDS, LATER_ROUNDS = 30, 14
"""Of tatonnement. Each later setting starts from the prices of the one before."""

FIRST_STEP = 0.006
"""The step is a share of the widest gap in pay. It starts at about the tastes' own size."""

JITTER = 0.003
"""Each run has its own slight taste for each job, of this share of that gap. New workers would
otherwise all tie, and no prices could share them out. With Gumbel tastes, demand is a logit."""


@dataclass(frozen=True)
class Rival:
    """A simple rule, on the same held-out workers as the optimum. Its figures are samples.

    Attributes
    ----------
    gain, standard_error
        Over ignoring outcomes.
    lead, lead_error
        The optimum's gain less this one, and the standard error of that difference.
    policy
        The rule with the number that most folds chose, for `simulate`, `compare` or a `Matcher`.
    use
        The share of a worker's periods that she spends on each job.
    """

    gain: float
    standard_error: float
    lead: float
    lead_error: float
    policy: QueuePolicy
    use: tuple[float, ...] = ()


class Tuned(NamedTuple):
    """A rule at its prices. `granted` is the share of its requests for each job that are met, and
    `planned` is the use of each job that it is not charged for."""

    policy: QueuePolicy
    prices: Array
    granted: Array
    planned: Array


class Tuner:
    """Tunes rules on some training runs. `least` is each job's floor, and `worth` its price."""

    def __init__(
        self, market: Market, runs: Runs, mean_life: float, least: Array, worth: Array, seed: int
    ) -> None:
        self._market, self._runs, self._mean_life = market, runs, mean_life
        self._least, self._most, self._worth = least, supply(market), worth
        self._unit = widest_pay_gap(market)
        self._rng = np.random.default_rng(seed)
        self._training_tastes = self._tastes(runs)

    def _tastes(self, runs: Runs) -> Array:
        return np.asarray(self._rng.gumbel(0, JITTER * self._unit, runs.done.shape))

    def best(self, name: str, budget: Budget) -> Tuned:
        """The setting and prices that earn most in training."""
        if name == "as-logged":
            return self._rationed(QueuePolicy(name), np.zeros(len(self._most)))[1]
        found = list[tuple[float, Tuned]]()
        prices = self._blind_prices()
        for setting in SETTINGS[name]:
            budget.check()
            rounds = LATER_ROUNDS if found else FIRST_ROUNDS
            found.append(self._cleared(QueuePolicy(name, **setting), prices, rounds))
            prices = found[-1][1].prices
        return max(found, key=lambda pair: pair[0])[1]

    def routing(self, tuned: Tuned, runs: Runs) -> Array:
        """`[run, job]`: the share of a mean life on each job."""
        return self._asked(tuned.policy, tuned.prices, runs) * tuned.granted

    def _asked(self, policy: QueuePolicy, prices: Array, runs: Runs) -> Array:
        if policy.name == "as-logged":  # She does the jobs that she did, in the same shares.
            return np.asarray(runs.done / runs.done.sum(axis=1, keepdims=True) * runs.lifelong)
        pay = self._market.outcome_earnings
        tastes = self._training_tastes if runs is self._runs else self._tastes(runs)
        charges = prices - tastes
        periods = np.zeros(runs.done.shape)
        scratch = np.zeros(pay.size, np.int64), np.zeros(len(pay), np.int64), np.zeros(len(pay))
        _follow(runs, pay, charges, policy.weight, policy.counted, self._unit, periods, *scratch)
        return periods / self._mean_life

    def _blind_prices(self) -> Array:
        """The prices at which a stranger is indifferent among the jobs of ignoring outcomes."""
        means = self._runs.means.mean(axis=0)
        order = np.argsort(-means)
        room = (self._most - self._least)[order].cumsum() + self._least.sum()
        spare = order[room >= 1]
        prices = means - max(means[spare[0]] if len(spare) else 0, 0)
        return np.where(self._least > 0, prices, prices.clip(min=0))

    def _cleared(self, policy: QueuePolicy, prices: Array, rounds: int) -> tuple[float, Tuned]:
        found = []

        def demand(prices: Array) -> Array:
            value, tuned, asked = self._rationed(policy, prices)
            found.append((value, tuned))
            return asked

        steps = price_steps(demand, prices, self._least, self._most, FIRST_STEP * self._unit)
        for _, excess in islice(steps, rounds):
            if not excess.any():
                break
        return max(found, key=lambda pair: pair[0])

    def _rationed(self, policy: QueuePolicy, prices: Array) -> tuple[float, Tuned, Array]:
        """What it earns in training, the rule, and its demand before rationing."""
        routing = self._asked(policy, prices, self._runs)
        asked = routing.mean(axis=0)
        if (
            policy.name == "as-logged"
        ):  # Its demand is the log's, where long records count for more.
            asked = np.average(routing, axis=0, weights=self._runs.done.sum(axis=1))
        granted = np.minimum(self._most / np.maximum(asked, 1e-300), 1.0)
        planned = asked.clip(self._least, self._most)
        if policy.name == "as-logged":
            planned = _spilled(asked, self._most)
            granted = planned / np.maximum(asked, 1e-300)
        earned = (routing * self._runs.payoff).mean(axis=0) @ granted
        value = earned - (asked * granted - planned) @ self._worth
        return float(value), Tuned(policy, prices, granted, planned), asked


def _spilled(asked: Array, most: Array) -> Array:
    """The use of each job, if those who find theirs full take the others in the same shares."""
    used = np.minimum(asked, most)
    while (room := asked * (used < most)).any() and (left := asked.sum() - used.sum()) > 1e-12:
        used = np.minimum(used + left * room / room.sum(), most)
    return used


@kernel
def _follow(
    runs: Runs,
    pay: Array,
    charges: Array,
    weight: float,
    tests: int,
    unit: float,
    periods: Array,
    counts: Array,
    tries: Array,
    scores: Array,
) -> None:
    """Each run's periods on each job. A job is tested if its best outcome would pay."""
    count, jobs, ages = runs.outcomes.shape
    for run in range(count):
        for k in range(len(counts)):
            counts[k] = 0
        for job in range(jobs):
            tries[job] = 0
            scores[job] = _score(runs, run, job, counts, pay, charges, weight, tests, unit)
        there = 1.0
        for age in range(ages):
            job = 0
            for other in range(jobs):
                job = other if scores[other] > scores[job] else job
            if scores[job] <= 0:
                break
            periods[run, job] += there * (
                runs.last_spans[runs.kinds[run], job] if age == ages - 1 else 1.0
            )
            outcome = runs.outcomes[run, job, tries[job]]
            if tests == 0 or tries[job] < tests:
                counts[count_position(job, np.int64(outcome), pay.shape[1])] += 1
                scores[job] = _score(runs, run, job, counts, pay, charges, weight, tests, unit)
            tries[job] += 1
            there *= runs.stays[age] * runs.staying[job, outcome]


@inlined
def _score(
    runs: Runs,
    run: int,
    job: int,
    counts: Array,
    pay: Array,
    charges: Array,
    weight: float,
    tests: int,
    unit: float,
) -> float:
    average, untested = average_score(counts, job, pay, runs.means[run, job], weight, tests)
    best = -np.inf
    for amount in pay[job]:
        best = max(best, amount)
    return average - charges[run, job] + FIRST * unit * (untested and charges[run, job] < best)
