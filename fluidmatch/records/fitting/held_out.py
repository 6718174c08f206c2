"""How well a number of types predicts workers whom the fit has not seen."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fluidmatch.records.fitting.em import Patterns
from fluidmatch.records.fitting.search import Mixture, fit_mixture, shrunk
from fluidmatch.support import progress
from fluidmatch.support.arrays import CLEAR, Array

FOLDS = 5

LEAST_PRIOR = 1.0
"""A payoff of 0 or 1 would make some held-out worker impossible, so these fits have a prior of at
least so many matches."""

STARTS_SHARE, TRAINING_WORKERS = 0.25, 10_000
"""Each fold's fit gets this share of the starts, and at most so many of the other workers."""

SLIGHT = 2.0
"""More types must win by `CLEAR` standard errors, and by this much more log-likelihood. Between
two fits that nearly agree, the standard error alone is too small."""

LADDER = 1, 2, 3, 4, 6, 8
"""The numbers of types to choose from. On real logs more added nothing to the gain, and they make
each solve slower."""


class HeldOut(NamedTuple):
    """A sum over all the workers, each under a fit that did not see her. The standard error is that
    of its difference from the chosen number of types."""

    log_likelihood: float
    standard_error: float


class Validation(NamedTuple):
    """The result for each number of types, and for the chosen one with the groups forgotten."""

    by_types: dict[int, HeldOut]
    without_groups: HeldOut | None


def cross_validate(
    data: Patterns, sizes: Sequence[int], chosen: int, prior: float, starts: int, seed: int
) -> Validation:
    """Five folds. The results are NaN where there is only one worker."""
    if data.workers.sum() < 2:
        return Validation(dict.fromkeys(sizes, HeldOut(math.nan, math.nan)), None)
    folds = _Folds(data, prior, starts, seed)
    each = dict(zip(sizes, folds.scores(data, sizes), strict=True))
    pooled = folds.scores(data.pooled(), [chosen])[0] if data.groups > 1 else None
    by_types = {k: folds.summary(own, each[chosen]) for k, own in each.items()}
    return Validation(by_types, None if pooled is None else folds.summary(pooled, each[chosen]))


def choose_types(data: Patterns, most: int, prior: float, starts: int, seed: int) -> int:
    """The fewest that predict held-out workers as well as the best number, but for chance.

    The search ends once two rungs in a row have not been better.
    """
    if data.workers.sum() < 2 * FOLDS:
        return 1
    folds = _Folds(data, prior, starts, seed)
    each = dict[int, Array]()
    for k in progress.each([k for k in LADDER if k <= most], "Choosing the number of types"):
        each[k] = folds.scores(data, [k])[0]
        best = max(each, key=lambda size: folds.weights @ each[size])
        if sum(size > best for size in each) == 2:
            break
    top = folds.weights @ each[best]
    summaries = {k: folds.summary(own, each[best]) for k, own in each.items()}
    return min(k for k, (own, error) in summaries.items() if own >= top - CLEAR * error - SLIGHT)


class _Folds:
    """The workers, dealt. `weights` are the workers of each held-out pattern, fold after fold."""

    def __init__(self, data: Patterns, prior: float, starts: int, seed: int) -> None:
        self._rng = np.random.default_rng([seed, 0])
        self._folds = deal(data.workers, self._rng)
        self._settings = prior, starts, seed
        self.weights = np.concatenate([fold[fold > 0] for fold in self._folds])

    def scores(self, seen: Patterns, sizes: Sequence[int]) -> Array:
        """`[size, held-out pattern]`: the log-likelihoods."""
        return np.hstack(
            [
                [seen.weighted(fold).likelihoods(mixture.point) for mixture in fits]
                for fold in progress.each(self._folds, "Held-out workers")
                for fits in [training_fit(seen, fold, sizes, *self._settings, self._rng)]
            ]
        )

    def summary(self, own: Array, other: Array) -> HeldOut:
        """The total of some scores, and the standard error of its difference from the others'."""
        weights, lead = self.weights, own - other
        spread = weights @ (lead - np.average(lead, weights=weights)) ** 2
        error = math.sqrt(spread * weights.sum() / (weights.sum() - 1))
        return HeldOut(float(weights @ own), error)


def training_fit(
    data: Patterns,
    fold: Array,
    sizes: Sequence[int],
    prior: float,
    starts: int,
    seed: int,
    rng: np.random.Generator,
) -> list[Mixture]:
    """A fit of each size to the workers outside a fold, from starts that never saw it."""
    seen = data.weighted(data.workers - fold).sample(TRAINING_WORKERS, rng)
    prior = max(prior, LEAST_PRIOR)
    seen = seen.with_prior(prior)
    fewer = math.ceil(STARTS_SHARE * starts)
    return [shrunk(seen, fit_mixture(seen, k, fewer, seed, islands=1), prior) for k in sizes]


def deal(workers: Array, rng: np.random.Generator) -> list[Array]:
    """For each fold, how many workers of each pattern it has."""
    shuffled = rng.permutation(np.repeat(np.arange(len(workers)), workers.astype(np.int64)))
    count = min(FOLDS, len(shuffled))
    return [np.bincount(shuffled[k::count], minlength=len(workers)) * 1.0 for k in range(count)]
