"""How well a number of types predicts workers whom the fit has not seen."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fluidmatch.fitting.em import Patterns
from fluidmatch.fitting.search import Mixture, fit_mixture, shrunk
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array

FOLDS = 5

LEAST_PRIOR = 1.0
"""A payoff of 0 or 1 would make some held-out worker impossible, so these fits have a prior of at
least so many matches."""

STARTS_SHARE, TRAINING_WORKERS = 0.25, 10_000
"""Each fold's fit gets this share of the starts, and at most so many of the other workers."""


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
    rng = np.random.default_rng([seed, 0])
    folds = deal(data.workers, rng)
    weights = np.concatenate([f[f > 0] for f in folds])

    def scores(seen: Patterns, sizes: Sequence[int]) -> Array:
        """`[size, held-out pattern]`."""
        return np.hstack(
            [
                [seen.weighted(fold).likelihoods(mixture.point) for mixture in fits]
                for fold in progress.each(folds, "Held-out workers")
                for fits in [training_fit(seen, fold, sizes, prior, starts, seed, rng)]
            ]
        )

    each = dict(zip(sizes, scores(data, sizes), strict=True))

    def summary(own: Array) -> HeldOut:
        lead = own - each[chosen]
        spread = weights @ (lead - np.average(lead, weights=weights)) ** 2
        return HeldOut(
            float(weights @ own), math.sqrt(spread * weights.sum() / (weights.sum() - 1))
        )

    pooled = summary(scores(data.pooled(), [chosen])[0]) if data.groups > 1 else None
    return Validation({k: summary(own) for k, own in each.items()}, pooled)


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
