"""The search for the best fit, among a likelihood's many local peaks."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_softmax, logit

from fluidmatch.records.fitting.em import EDGE, MAX_CYCLES, Patterns, climb, log_odds
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array, shares

SMALL_CELLS = 50_000
"""A log with fewer counts is cheap enough to run many starts for long."""

INNER = 6.0
"""EM never leaves a 0 or a 1, and a sample can show one that the whole log does not. So log-odds
are brought within this between stages."""

SAME, QUORUM = 0.01, 3
"""Fits this close are one peak. If fewer than the quorum reach the best, the search goes on."""

ISLANDS, RUGGED_WORKERS = 3, 1500
"""It goes on in so many independent groups, on at most so many workers."""

WEIGHTS, STEPS_PER_WEIGHT = np.geomspace(0.03, 0.7, 8), 3
"""Annealing: outcomes first count for so little that no worker's type is sure."""

PARENTS, CHILDREN, SHUFFLED = 3, 6, (0.05, 0.15, 0.4)
"""Each round, the best fits are tried again with these shares of the workers retyped at random."""

SETTLED_SHARES = 1e-6
"""Shrinking ends once no share moves by more, which is far under any standard error."""

ROUNDS, PATIENCE, ROUND_CYCLES = 30, 4, 4


@dataclass(frozen=True, eq=False)
class Mixture:
    """A fit, reached by `agreeing` of the `finalists`, the starts that ran to the end."""

    shares: Array  # [group, type]: within the group
    sizes: Array  # [group]: its share of the workers
    chances: Array  # [type, job, outcome]
    payoff: Array
    log_likelihood: float
    converged: bool
    agreeing: int
    finalists: int

    @property
    def mass(self) -> Array:
        """Each type's share of all the workers."""
        return self.sizes @ self.shares

    @property
    def point(self) -> Array:
        """The mixture, as a point with one start."""
        return np.column_stack([np.log(self.shares.T), log_odds(self.chances)])[:, None]


def fit_mixture(
    data: Patterns, types: int, starts: int, seed: int, islands: int = ISLANDS
) -> Mixture:
    """Run every start briefly, the better ones longer, and the best few to convergence.

    A large log is screened on samples of its workers, and only the finalists see all of it.
    """
    rng = np.random.default_rng([seed, types])
    task = f"Fitting {types} types"
    point = _starting_points(data, types, starts if types > 1 else 1, rng)
    # Each stage is (workers sampled, cycles, starts kept).
    stages = [(150 * types, 3, 10), (4000, 6, 3)]
    if data.counts.shape[0] * data.counts.shape[1] < SMALL_CELLS:
        stages = [(20_000, 30, 30), (20_000, 100, 12)]
    for size, cycles, keep in progress.each(stages, task):
        point, score, _ = climb(data.sample(size, rng), point, cycles)
        point = point[:, np.argsort(-score)[:keep]].clip(-INNER, INNER)
    point, score, settled = climb(data, point, MAX_CYCLES)
    if _agreeing(score) < min(QUORUM, len(score)):
        sample = data.sample(RUGGED_WORKERS, rng)
        each = -(-starts // ISLANDS)
        found = [_island(sample, types, each, rng) for _ in progress.each(range(islands), task)]
        more = climb(data, np.concatenate(found, axis=1).clip(-INNER, INNER), MAX_CYCLES)
        point = np.concatenate([point, more[0]], axis=1)
        score, settled = np.append(score, more[1]), np.append(settled, more[2])

    return _best_of(data, point, score, settled)


def refit(data: Patterns, start: Mixture) -> Mixture:
    """The peak that is nearest to a fit to similar data."""
    return _best_of(data, *climb(data, start.point.clip(-2 * INNER, 2 * INNER), MAX_CYCLES))


def shrunk(data: Patterns, mixture: Mixture, imagined: float) -> Mixture:
    """The fit, if each group had so many more workers in everyone's shares.

    That is a Dirichlet prior. EM finds the shares that are best under it, with the chances held.
    """
    if data.groups == 1 or not imagined:
        return mixture
    credit = imagined * mixture.mass
    for _ in range(MAX_CYCLES):
        counted = data.by_group(data.beliefs(mixture.point)[0][:, 0] * data.workers).T
        before, mixture = mixture.shares, replace(mixture, shares=shares(counted + credit))
        if np.abs(mixture.shares - before).max() < SETTLED_SHARES:
            break
    return replace(mixture, log_likelihood=float(data.likelihoods(mixture.point) @ data.workers))


def _best_of(data: Patterns, point: Array, score: Array, settled: Array) -> Mixture:
    best = int(score.argmax())
    within = np.exp(log_softmax(point[:, best, : data.groups], axis=0)).T
    logs = data.by_job(data.log_chances(point[:, [best]])[:, 0])
    chances = shares(np.where(logs < 5 - EDGE, 0.0, np.exp(logs)))
    payoff = chances @ data.values
    order = np.argsort(-payoff.mean(axis=1), kind="stable")
    likelihood = float(score[best] - data.log_prior(point[:, [best]])[0])
    verdict = bool(settled[best]), _agreeing(score), len(score)
    sizes = shares(data.by_group(data.workers))
    return Mixture(within[:, order], sizes, chances[order], payoff[order], likelihood, *verdict)


def _agreeing(scores: Array) -> int:
    return int((scores > scores.max() - SAME).sum())


def _starting_points(data: Patterns, types: int, starts: int, rng: np.random.Generator) -> Array:
    """Half are uniformly random, and half are the smoothed records of random workers."""
    chosen = rng.choice(len(data.workers), types * starts, p=data.workers / data.workers.sum())
    records = data.rows(chosen).reshape(types, starts, -1)
    records[:, ::2] = 0.0
    if data.outcomes == 2:
        odds = logit(rng.beta(1 + records[..., ::2], 1 + records[..., 1::2]).clip(0.02, 0.98))
    else:
        odds = log_odds(shares(rng.gamma(1 + data.by_job(records))).clip(min=0.02))
    return np.concatenate([np.zeros((types, starts, data.groups)), odds], axis=2)


def _island(data: Patterns, types: int, starts: int, rng: np.random.Generator) -> Array:
    """One point, for a likelihood on which EM sticks.

    A worker with a long record pulls her type's payoffs toward her own, and so never leaves it.
    Annealing and retyping both shake her loose.
    """
    point = _starting_points(data, types, starts, rng)
    for weight in WEIGHTS:
        faint = replace(data, counts=data.counts * weight)
        for _ in range(STEPS_PER_WEIGHT):
            point = faint.step(point)[0].clip(-INNER, INNER)
    (point, score, _) = climb(data, point, 2 * ROUND_CYCLES)
    idle_rounds = 0
    for _ in range(ROUNDS):
        parents = np.argsort(-score, kind="stable")[:PARENTS]
        children, reached, _ = climb(data, _retyped(data, point[:, parents], rng), ROUND_CYCLES)
        idle_rounds = 0 if reached.max() > score.max() + SAME else idle_rounds + 1
        point = np.concatenate([point[:, parents], children], axis=1)
        score = np.append(score[parents], reached)
        if idle_rounds == PATIENCE:
            break
    return point[:, [score.argmax()]]


def _retyped(data: Patterns, parents: Array, rng: np.random.Generator) -> Array:
    beliefs = data.beliefs(parents)[0].repeat(CHILDREN, axis=1)
    types, children, patterns = beliefs.shape
    moved = rng.random((children, patterns)) < rng.choice(SHUFFLED, (children, 1))
    drawn = np.arange(types)[:, None, None] == rng.integers(types, size=(children, patterns))
    return replace(data, imagined=data.imagined + 0.5).estimate(np.where(moved, drawn, beliefs))
