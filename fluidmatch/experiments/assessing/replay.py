"""A check on a fit's promise: run its policy on held-out workers' own recorded outcomes.

The workers are dealt into folds. For each, a market is fitted to the others and solved. A held-out
worker's record at each job is then split at random. The policy sees one part, drawn without
replacement, and her payoff at the job is scored by the other. So luck cannot look like a type, and
where all workers are alike no gain appears.

Where the part that it may see runs out, the policy gets outcomes drawn from the fitted types, by
her posterior. That gives it less to go on than a real life would, so the replay errs low.

At a job that she never did, she is scored at the job's mean. A miss of the planned use of a job is
charged at its price.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fluidmatch.dynamics.policy import CountPolicy, posterior
from fluidmatch.experiments.assessing.gains import gain_of, is_share, quick_solve
from fluidmatch.fitting.fit import market_of
from fluidmatch.fitting.held_out import deal, training_fit
from fluidmatch.fitting.result import Fit
from fluidmatch.groups import groups_of, own_market
from fluidmatch.lifetime import Life
from fluidmatch.market import supply
from fluidmatch.optimal.budget import Budget, OutOfTimeError
from fluidmatch.optimal.policy.graph import GraphPolicy
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.results import Solution
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array
from fluidmatch.support.counts import as_rows
from fluidmatch.theory.blind import shares_ignoring_outcomes

RUNS, MOST_REPEATS = 8_000, 100
"""A fold replays about so many lives, and no worker more than so often."""

MOST_AGES, TAIL = 300, 1e-3
"""After so many periods, or for this last share of a random life, a worker keeps her action."""


@dataclass(frozen=True)
class Replay:
    """What the policy earned on held-out workers.

    Attributes
    ----------
    gain
        Over ignoring outcomes, on the same workers. It is a sample.
    standard_error
        Of that, from the spread among workers.
    promise
        The mean gain that the folds' own fits promised.
    overuse
        The most by which any job's use passed its capacity, as a share of that.
    overused
        The same for each job that was overused.
    ran_out
        The share of the policy's matches for which her record had nothing left.
    workers
        How many were replayed.
    """

    gain: float
    standard_error: float
    promise: float
    overuse: float
    overused: dict[str, float]
    ran_out: float
    workers: int


class Scores(NamedTuple):
    """Some workers' means over their runs, per period."""

    net: Array  # [worker]: under the policy, with the capacities' rent less its charges
    ignoring: Array  # [worker]
    demand: Array  # [worker, job]
    unseen: Array  # [worker]: her matches past the end of her record


def replay(fitted: Fit, life: Life, budget: Budget) -> Replay | None:
    """None if the log has too few workers, or there was no time for a fold."""
    data, whole, prior, starts, seed = fitted.estimation
    as_share = is_share(fitted.market, life)
    rng = np.random.default_rng([seed, 2])
    folds = deal(data.workers, rng) if data.workers.sum() > 2 * len(fitted.mass) else []
    scores, promises = list[Scores](), list[float]()
    with suppress(OutOfTimeError):
        for fold in progress.each(folds, "Replaying held-out workers"):
            budget.check()
            mixture = training_fit(data, fold, [len(fitted.mass)], prior, starts, seed, rng)[0]
            mixture = replace(mixture, sizes=whole.sizes)  # So that no group is left without jobs
            market = market_of(mixture, fitted.log, fitted.market)
            best = quick_solve(
                market, life, budget.part(seconds=0.6 / (len(folds) - len(promises)))
            )
            held_out = rng.permutation(np.repeat(np.arange(len(fold)), fold.astype(np.int64)))[
                :RUNS
            ]
            repeats = int(np.clip(RUNS // len(held_out), 1, MOST_REPEATS))
            for number in np.unique(data.owners[held_out]).tolist():
                rows = data.rows(held_out[data.owners[held_out] == number])
                records = data.by_job(rows).astype(np.int64)
                scores.append(_score(best, number, records, repeats, rng))
            promises.append(gain_of(market, life, best.value, as_share))
    if not scores:
        return None
    net, ignoring, demand, unseen = map(np.concatenate, zip(*scores, strict=True))
    base = ignoring.mean() if as_share else 1.0
    gain = (net - ignoring).mean() / base if base > 0 else math.nan
    surprises = net - (1 + gain * as_share) * ignoring
    error = np.std(surprises, ddof=1) / math.sqrt(len(net)) / max(base, 1e-300)
    excess = demand.mean(axis=0) / np.maximum(supply(fitted.market), 1e-300) - 1
    overused = {job: x for job, x in zip(fitted.jobs, excess.tolist(), strict=True) if x > 1e-9}
    ran_out = float(unseen.sum() / max(demand.sum(), 1e-300))
    most = max(overused.values(), default=0.0)
    return Replay(
        float(gain), float(error), float(np.mean(promises)), most, overused, ran_out, len(net)
    )


def _score(
    best: Solution, number: int, records: Array, repeats: int, rng: np.random.Generator
) -> Scores:
    """`records[worker, job, outcome]` are the counts of some workers of the group with a number."""
    market = own_market(best.market, groups_of(best.market)[number])
    policy = getattr(best.policy, "parts", [best.policy])[number]
    problem = Problem.of(market, best.lifetime)
    shown = records.repeat(repeats, axis=0)
    means = _reserve(shown, market.values, market.prior @ market.payoff, problem.lifetime, rng)
    payoff = means * market.job_values - market.job_costs
    kinds = _draw(posterior(market, as_rows(shown)), rng)
    routing, unseen = _live(problem, policy, shown, kinds, rng)
    prices = getattr(best.policy, "prices", best.prices)
    planned = best.market.prior @ best.routing[:, :-1]
    net = (routing * payoff).sum(axis=1) - (routing - planned) @ prices
    lifelong = problem.periods_left(0)[kinds] / problem.life.mean
    blind = shares_ignoring_outcomes(best.market, best.lifetime)[number]
    ignoring = (blind * lifelong)[:, :-1] * payoff
    by_run = net, ignoring.sum(axis=1), routing, unseen
    return Scores._make(x.reshape(len(records), repeats, *x.shape[1:]).mean(axis=1) for x in by_run)


def _reserve(
    records: Array, values: Array, means: Array, lifetime: int, rng: np.random.Generator
) -> Array:
    """Take the scoring outcomes out of the records. Returns `[run, job]`, whose mean is her payoff.

    It takes what no life could use, and at least one. A lone outcome is taken half of the time, and
    then counts twice.
    """
    done = records.sum(axis=2)
    lone = done == 1
    wanted = np.where(
        lone, rng.random(done.shape) < 0.5, np.minimum(np.maximum(done - lifetime, 1), done)
    )
    total = np.zeros(done.shape)
    left = wanted.copy()
    for outcome, value in enumerate(values):
        good = records[:, :, outcome]
        others = records[:, :, outcome + 1 :].sum(axis=2)
        taken = rng.hypergeometric(
            good.clip(max=10**8), others.clip(max=10**8), left.clip(max=10**8)
        )
        records[:, :, outcome] -= taken
        left -= taken
        total += taken * value
    surprise = (
        np.divide(total, wanted, out=np.tile(means, (len(done), 1)), where=wanted > 0) - means
    )
    return means + surprise * (1 + lone)


def _live(
    problem: Problem, policy: Any, shown: Array, kinds: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Each run's share of periods on each job, and the share that went past her record."""
    life = problem.life
    runs = np.arange(len(shown))
    walk = _GraphWalk if isinstance(policy, GraphPolicy) else _CountWalk
    walker = walk(policy, len(runs), rng)
    periods = np.zeros((len(runs), problem.jobs + 1))
    unseen = np.zeros(len(runs))
    there = np.ones(len(runs))
    ages = min(life.horizon(TAIL), MOST_AGES)
    for age in range(ages):
        actions = walker.actions()
        span = there * (problem.periods_left(age)[kinds, actions] if age == ages - 1 else 1)
        periods[runs, actions] += span
        working = actions < problem.jobs
        left = shown[runs, np.minimum(actions, problem.jobs - 1)] * working[:, None]
        real = left.sum(axis=1) > 0
        outcomes = _draw(np.where(real[:, None], left, problem.shown[kinds, actions]), rng)
        shown[runs[real], actions[real], outcomes[real]] -= 1
        unseen += span * (working & ~real)
        there *= life.stay(age) * problem.staying[actions, outcomes]
        walker.observe(actions, outcomes)
    return periods[:, :-1] / life.mean, unseen / life.mean


def _draw(weights: Array, rng: np.random.Generator) -> Array:
    """A position in each row, in proportion to its weight."""
    cuts = weights.cumsum(axis=1)
    return (rng.random((len(cuts), 1)) * cuts[:, -1:] >= cuts[:, :-1]).sum(axis=1)


class _CountWalk:
    """Many workers on their way through a table of counts."""

    def __init__(self, policy: Any, runs: int, rng: np.random.Generator) -> None:
        self._policy: CountPolicy = policy
        self._rng = rng
        self._counts = np.zeros((runs, *policy.market.chances.shape[1:]), np.int64)
        self._working = np.arange(runs)

    def actions(self) -> Array:
        runs, idle, _ = self._counts.shape
        chosen = np.full(runs, idle)
        counts = as_rows(self._counts[self._working])
        chosen[self._working] = _draw(self._policy.decide(counts), self._rng)
        return chosen

    def observe(self, actions: Array, outcomes: Array) -> None:
        self._working = working = np.flatnonzero(actions < self._counts.shape[1])
        self._counts[working, actions[working], outcomes[working]] += 1


class _GraphWalk:
    """The same, through a policy graph."""

    def __init__(self, policy: Any, runs: int, rng: np.random.Generator) -> None:
        self._controller = controller = policy.controller
        self._rng = rng
        self._cuts = np.append(0.0, controller.probabilities.cumsum())
        start = controller.start
        self._nodes = rng.choice(len(start), runs, p=start / start.sum())

    def actions(self) -> Array:
        first, end = (self._controller.first_edge[self._nodes + k] for k in (0, 1))
        drawn = self._cuts[first] + self._rng.random(len(first))
        self._edges = (self._cuts.searchsorted(drawn, side="right") - 1).clip(first, end - 1)
        return self._controller.actions[self._edges].astype(np.int64)

    def observe(self, _: Array, outcomes: Array) -> None:
        self._nodes = self._controller.targets[self._edges, outcomes]
