"""Expectation-maximisation for a mixture of types, on many starts at once.

A point is an array [type, start, 1 + jobs]: each type's log share, then its payoffs' log-odds.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit, log_expit, log_softmax, logit

from fluidmatch.support import progress
from fluidmatch.support.arrays import Array

EDGE = 30.0
"""Log-odds are kept within this, which is a payoff of 0 or 1 to thirteen digits."""

MAX_CYCLES = 1_500


@dataclass(frozen=True, eq=False)
class Patterns:
    """The distinct rows of a log's counts, and how many workers have each."""

    counts: Array | sparse.csr_array
    workers: Array

    @classmethod
    def of(cls, counts: sparse.csr_array) -> Patterns:
        """Merge the workers who have the same counts, by a 64-bit fingerprint."""
        salt = np.random.default_rng(0).integers(2**63, size=counts.shape[1], dtype=np.uint64)
        prints = counts.astype(np.uint64) @ (2 * salt + np.uint64(1))
        _, first, workers = np.unique(prints, return_index=True, return_counts=True)
        rows = counts[first]
        dense = rows.nnz > 0.1 * rows.shape[0] * rows.shape[1]
        return cls(rows.toarray() if dense else rows, workers.astype(float))

    def sample(self, size: int, rng: np.random.Generator) -> Patterns:
        """So many random workers, or all of them if that is no more work."""
        if len(self.workers) <= size:
            return self
        drawn = rng.multinomial(size, self.workers / self.workers.sum())
        return Patterns(self.counts[np.flatnonzero(drawn)], drawn[drawn > 0].astype(float))

    def rows(self, which: Array | slice) -> Array:
        """Some of the counts, as a dense array."""
        part = self.counts[which]
        return part if isinstance(part, np.ndarray) else part.toarray()

    def beliefs(self, point: Array) -> tuple[Array, Array]:
        """The E step: [type, start, pattern] posteriors, and each start's log-likelihood."""
        types, starts, _ = point.shape
        odds = point[..., 1:]
        logs = np.stack([log_expit(odds), log_expit(-odds)], axis=3).reshape(types * starts, -1)
        joint = np.ascontiguousarray(logs @ self.counts.T).reshape(types, starts, -1)
        joint += log_softmax(point[..., :1], axis=0)
        top = joint.max(axis=0)
        joint -= top
        np.exp(np.maximum(joint, -300, out=joint), out=joint)  # Subnormal numbers are slow.
        total = joint.sum(axis=0)
        joint /= total
        return joint, (top + np.log(total)) @ self.workers

    def step(self, point: Array) -> tuple[Array, Array]:
        """One EM step: the next point, and the log-likelihood of this one."""
        beliefs, likelihood = self.beliefs(point)
        beliefs *= self.workers
        tallies = beliefs.reshape(-1, len(self.workers)) @ self.counts
        logs = np.log(tallies.reshape(*point.shape[:2], -1) + 1e-300)
        share = np.log(beliefs.sum(axis=2, keepdims=True) / self.workers.sum())
        return np.concatenate([share, logs[..., ::2] - logs[..., 1::2]], axis=2).clip(
            -EDGE, EDGE
        ), likelihood


@dataclass(frozen=True, eq=False)
class Mixture:
    """A fit, reached by `agreeing` of the `finalists`, the starts that ran to the end."""

    mass: Array
    payoff: Array
    log_likelihood: float
    converged: bool
    agreeing: int
    finalists: int

    @property
    def point(self) -> Array:
        """The same, as a point with one start."""
        return np.column_stack([np.log(self.mass), logit(self.payoff).clip(-EDGE, EDGE)])[:, None]


def fit_mixture(data: Patterns, types: int, starts: int, seed: int) -> Mixture:
    """Run every start briefly, the better ones longer, and the best few to convergence.

    A large log is screened on samples of its workers, and only the finalists see all of it.
    """
    rng = np.random.default_rng([seed, types])
    point = _starting_points(data, types, starts if types > 1 else 1, rng)
    small = data.counts.shape[0] * data.counts.shape[1] < 20_000
    # Each stage is (workers sampled, cycles, starts kept).
    stages = (
        [(20_000, 30, 30), (20_000, 100, 12)] if small else [(150 * types, 3, 10), (4000, 6, 3)]
    )
    for size, cycles, keep in progress.each(stages, f"Fitting {types} types"):
        point, likelihood, _ = _climb(data.sample(size, rng), point, cycles)
        # EM never leaves a 0 or a 1, and a sample can show one that the whole log does not.
        point = point[:, np.argsort(-likelihood)[:keep]].clip(-6, 6)
    point, likelihood, settled = _climb(data, point, MAX_CYCLES)
    best = int(likelihood.argmax())
    mass, odds = np.exp(log_softmax(point[:, best, 0])), point[:, best, 1:]
    payoff = np.where(np.abs(odds) > EDGE - 5, odds > 0, expit(odds))
    order = np.argsort(-payoff.mean(axis=1), kind="stable")
    agreeing = int((likelihood > likelihood[best] - 0.01).sum())
    return Mixture(
        mass[order],
        payoff[order],
        float(likelihood[best]),
        bool(settled[best]),
        agreeing,
        len(likelihood),
    )


def _starting_points(data: Patterns, types: int, starts: int, rng: np.random.Generator) -> Array:
    """Half are uniformly random, and half are the smoothed records of random workers."""
    chosen = rng.choice(len(data.workers), types * starts, p=data.workers / data.workers.sum())
    records = data.rows(chosen).reshape(types, starts, -1)
    records[:, ::2] = 0.0
    payoff = rng.beta(1 + records[..., ::2], 1 + records[..., 1::2]).clip(0.02, 0.98)
    return np.concatenate([np.zeros((types, starts, 1)), logit(payoff)], axis=2)


def _climb(data: Patterns, point: Array, cycles: int) -> tuple[Array, Array, Array]:
    """EM with squared extrapolation (SQUAREM), which never lowers the likelihood.

    Returns the points, their log-likelihoods, and which of them stopped improving.
    """
    point, starts = point.copy(), point.shape[1]
    best, settled = np.full(starts, -np.inf), np.zeros(starts, dtype=bool)
    limit, batch = np.full(starts, 2.0), max(1, 250_000 // (len(point) * len(data.workers)))
    for _ in range(cycles):
        active = np.flatnonzero(~settled)
        if not len(active):
            break
        for group in np.array_split(active, -(-len(active) // batch)):
            here = point[:, group]
            once, before = data.step(here)
            twice, middle = data.step(once)
            # Entries on their way to 0 or 1 move far in log-odds, so they get little say.
            say = np.exp(-np.abs(once) / 2)
            first, second = once - here, twice - 2 * once + here
            size, bend = (((x * say) ** 2).sum(axis=(0, 2)) for x in (first, second))
            stride = np.sqrt(size / (bend + 1e-300)).clip(1, limit[group])[:, None]
            leap = (here + 2 * stride * first + stride**2 * second).clip(-EDGE, EDGE)
            after, reached = data.step(leap)
            good = reached >= middle
            point[:, group] = np.where(good[:, None], after, twice)
            limit[group] = np.where(good, limit[group] * 2, stride[:, 0] / 4).clip(2, 1e4)
            best[group] = np.maximum(reached, middle)
            gain = best[group] - before
            # A start also stops once it is too slow ever to catch the leader.
            hopeless = (cycles == MAX_CYCLES) & (best.max() - best[group] > 0.01 + 1000 * gain)
            settled[group] = hopeless | (gain < 1e-8 + 1e-10 * np.abs(before))
    if cycles == MAX_CYCLES:
        best = np.concatenate([data.beliefs(point[:, [s]])[1] for s in range(starts)])
    return point, best, settled
