"""A check on a fit's promise: run its policy, and its rivals, on held-out workers' own outcomes.

The workers are dealt into folds. For each, a market is fitted to the others and solved, and the
rivals are tuned on those others. `runs.py` says how a held-out worker's record becomes a life. A
miss of the planned use of a job is charged at its price.
"""

from __future__ import annotations

import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import mode
from typing import Any, NamedTuple

import numpy as np

from fluidmatch.assessment.floors import floors
from fluidmatch.assessment.gains import Terms
from fluidmatch.assessment.rivals import Rival, Tuned, Tuner
from fluidmatch.assessment.runs import Runs, ages_of, live, runs_of, twin_records
from fluidmatch.model.market import Market, supply
from fluidmatch.optimal.budget import Budget, OutOfTimeError
from fluidmatch.optimal.problem import Problem
from fluidmatch.records.fitting.em import Patterns
from fluidmatch.records.fitting.fit import market_of
from fluidmatch.records.fitting.held_out import deal, training_fit
from fluidmatch.records.fitting.result import Fit
from fluidmatch.simulation.rivals import RIVALS
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array, shares

RUNS, MOST_REPEATS, TRAINING_RUNS = 8_000, 100, 2_000
"""A fold replays about so many lives, and no worker more than so often. The rivals are tuned on
the last so many."""

MOST_CELLS, TRAINING_CELLS = 40_000_000, 4_000_000
"""The runs, times the jobs and ages, that are held at once; and that the rivals are tuned on."""

MOST_LEANING = 2 / 3
"""If more of the replay than this rests on the fit, it is no check on the fit."""


@dataclass(frozen=True)
class Replay:
    """What the policy earned on held-out workers.

    Attributes
    ----------
    gain
        Over ignoring outcomes, on the same workers. It is a sample.
    standard_error
        Of that: from the spread among workers, and from the fit as far as the replay rests on it.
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
    imputed
        The share of its matches at a job that she never did, which are scored by the fit.
    borrowed
        The part of the gain that was learned from the fit's outcomes, after her own ran out.
    twin_gain
        The same replay on twin logs: the same workers and jobs, with outcomes drawn from the fit.
    doubt
        Why the replay cannot tell whether the promise holds, or None if it can.
    """

    gain: float
    standard_error: float
    promise: float
    overuse: float
    overused: dict[str, float]
    ran_out: float
    workers: int
    imputed: float = 0.0
    borrowed: float = 0.0
    twin_gain: float = 0.0
    doubt: str | None = None


class Replayed(NamedTuple):
    """`variance` is that of what one worker's life pays a period, under the optimum."""

    replay: Replay
    rivals: dict[str, Rival]
    variance: float


def replay(
    fitted: Fit, terms: Terms, promise_error: float | None, following: float, budget: Budget
) -> Replayed | None:
    """The policies on held-out workers. None with too few of those, or no time for a fold.

    `following` is how many more matches at a job followed a success there, or 0 if none did.
    """
    data, _, _, _, seed = fitted.estimation
    rng = np.random.default_rng([seed, 2])
    folds = deal(data.workers, rng) if data.workers.sum() > 2 * len(fitted.mass) else []
    done = list[_Fold]()
    parts = defaultdict[str, list[Array]](list)
    with suppress(OutOfTimeError):
        for workers in progress.each(folds, "Replaying held-out workers"):
            budget.check()
            fold = _Fold(fitted, terms, workers, rng, budget, len(folds) - len(done))
            for scores in fold.scores():
                for name, values in scores.items():
                    parts[name].append(values)
            done.append(fold)
    if not done:
        return None
    means = {name: np.concatenate(values) for name, values in parts.items()}
    if terms.as_share and min(means["ignoring"].mean(), means["twin ignoring"].mean()) <= 0:
        return None
    return _summary(fitted.market, terms, done, means, promise_error, following)


class _Fold:
    """The policies that the other workers give, to be scored on these."""

    def __init__(
        self,
        fitted: Fit,
        terms: Terms,
        workers: Array,
        rng: np.random.Generator,
        budget: Budget,
        folds_left: int,
    ) -> None:
        data, whole, prior, starts, seed = fitted.estimation
        mixture = training_fit(data, workers, [len(fitted.mass)], prior, starts, seed, rng)[0]
        mixture = replace(mixture, sizes=whole.sizes)  # So that no group is left without jobs
        self._market = market = market_of(mixture, fitted.log, fitted.market)
        self._whole, self._data, self._workers, self._rng = fitted.market, data, workers, rng
        self._best = terms.solve(market, budget.part(seconds=0.5 / folds_left))
        self.promise = terms.gain(market, self._best.value)
        self._problem = Problem.of(market, terms.life)
        self._prices, self._blind = terms.prices(self._best), terms.blind(market)
        self._cells = len(market.jobs) * ages_of(self._problem)
        others = data.workers - workers
        size = min(TRAINING_RUNS, max(TRAINING_CELLS // self._cells, 200))
        training = self._runs(
            *_records(data, rng.choice(len(others), size, p=others / others.sum()))
        )
        least = floors(market, terms.min_served)
        self._tuner = Tuner(market, training, self._problem.life.mean, least, self._prices, seed)
        self.rivals: dict[str, Tuned] = {name: self._tuner.best(name, budget) for name in RIVALS}

    def scores(self) -> list[dict[str, Array]]:
        """For each batch of held-out workers, the means over each one's runs, by name."""
        patterns = np.repeat(np.arange(len(self._workers)), self._workers.astype(np.int64))
        held_out = self._rng.permutation(patterns)[:RUNS]
        affordable = min(RUNS, 2 * MOST_CELLS // self._cells)
        repeats = int(np.clip(affordable // len(held_out), 1, MOST_REPEATS))
        batches = np.array_split(held_out, len(held_out) * repeats * self._cells // MOST_CELLS + 1)
        return [
            {
                name: values.reshape(len(batch), repeats, *values.shape[1:]).mean(axis=1)
                for name, values in self._by_run(batch.repeat(repeats)).items()
            }
            for batch in batches
            if len(batch)
        ]

    def _runs(self, records: Array, groups: Array) -> Runs:
        return runs_of(self._market, self._problem, records, groups, self._rng)

    def _by_run(self, patterns: Array) -> dict[str, Array]:
        records, groups = _records(self._data, patterns)
        twins = self._optimum(
            self._runs(twin_records(self._whole, records, groups, self._rng), groups)
        )
        runs = self._runs(records, groups)
        scores = self._optimum(runs) | {f"twin {key}": twins[key] for key in ("net", "ignoring")}
        # What she earned in the log needs no estimate.
        logged = (records * self._market.outcome_earnings).sum(axis=2) / runs.done.clip(min=1)
        scores["logged"] = runs.done
        for name, tuned in self.rivals.items():
            payoff = logged if name == "as-logged" else runs.payoff
            scores[f"{name} use"] = routing = self._tuner.routing(tuned, runs)
            scores[name] = self._net(routing, payoff, tuned.planned)
        return scores

    def _optimum(self, runs: Runs) -> dict[str, Array]:
        market, mean = self._market, self._problem.life.mean
        periods, unseen, earned = live(market, self._best.policy, runs, self._rng)
        routing, blind = periods / mean, self._blind[runs.groups, :-1] * runs.lifelong
        return {
            "net": self._net(routing, runs.payoff, market.prior @ self._best.routing[:, :-1]),
            "ignoring": (blind * runs.payoff).sum(axis=1),
            "borrowed": ((routing - blind) * runs.borrowed).sum(axis=1),
            "demand": routing,
            "unseen": unseen / mean,
            "imputed": (routing * (runs.done == 0)).sum(axis=1),
            "thinness": (routing * (runs.done > 0) / runs.done.clip(min=1)).sum(axis=1),
            "earned": earned / mean,
            "earned squared": (earned / mean) ** 2,
        }

    def _net(self, routing: Array, payoff: Array, planned: Array) -> Array:
        return np.asarray((routing * payoff).sum(axis=1) - (routing - planned) @ self._prices)


def _records(data: Patterns, patterns: Array) -> tuple[Array, Array]:
    """`[run, job, outcome]`, and each run's group."""
    return data.by_job(data.rows(patterns)).astype(np.int64), data.owners[patterns]


def _summary(
    market: Market,
    terms: Terms,
    folds: list[_Fold],
    means: dict[str, Array],
    promise_error: float | None,
    following: float,
) -> Replayed:
    def over(more: Array, ignoring: Array = means["ignoring"]) -> tuple[float, float]:
        """A mean difference as a gain, with its standard error by the delta method."""
        base = ignoring.mean() if terms.as_share else 1.0
        gain = more.mean() / base
        surprises = more - gain * terms.as_share * ignoring
        return float(gain), float(np.std(surprises, ddof=1) / math.sqrt(len(more)) / base)

    gain, error = over(means["net"] - means["ignoring"])
    promise = float(np.mean([f.promise for f in folds if not math.isnan(f.promise)] or [0.0]))
    matches = max(means["demand"].sum(), 1e-300)
    ran_out, imputed = (float(means[name].sum() / matches) for name in ("unseen", "imputed"))
    borrowed = over(means["borrowed"])[0]
    leaning = float(np.clip(imputed + max(borrowed, 0) / max(promise, error, 1e-300), 0, 1))
    from_fit = math.sqrt(leaning) * (abs(promise) if promise_error is None else promise_error)
    # If outcomes change a record's length n, its mean is off by their covariance over n. An
    # outcome's variance is at most a quarter.
    bias = abs(following) * market.unit * over(means["thinness"] / 4)[0]
    doubt = None
    if leaning > MOST_LEANING:
        doubt = "the records are too thin, and most of the score would come from the fit"
    if bias > error:
        doubt = "jobs were assigned by past outcomes, which biases records as short as these"
    excess = means["demand"].mean(axis=0) / np.maximum(supply(market), 1e-300) - 1
    overused = {job: x for job, x in zip(market.jobs, excess.tolist(), strict=True) if x > 1e-9}
    found = Replay(
        gain,
        math.hypot(error, from_fit, bias),
        promise,
        max(overused.values(), default=0.0),
        overused,
        ran_out,
        len(means["net"]),
        imputed,
        borrowed,
        over(means["twin net"] - means["twin ignoring"], means["twin ignoring"])[0],
        doubt,
    )
    rivals = {}
    for name in RIVALS:
        own, own_error = over(means[name] - means["ignoring"])
        lead, lead_error = over(means["net"] - means[name])
        own_error = math.hypot(own_error, (name != "as-logged") * math.hypot(from_fit, bias))
        policy: Any = mode(fold.rivals[name].policy for fold in folds)
        if name == "as-logged":
            policy = replace(policy, mix=tuple(shares(means["logged"].sum(axis=0)).tolist()))
        use = tuple(means[f"{name} use"].mean(axis=0).tolist())
        rivals[name] = Rival(own, own_error, lead, math.hypot(lead_error, from_fit), policy, use)
    return Replayed(
        found, rivals, float(means["earned squared"].mean() - means["earned"].mean() ** 2)
    )
