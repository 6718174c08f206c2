"""Expectation-maximisation for a mixture of types, on many starts at once.

A point is an array [type, start, groups + jobs × (outcomes - 1)]: each type's log share of each
group, and then at each job the log-odds of each outcome against outcome 0, laid out as a row of
counts is. So the groups have the same types, in their own shares.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import log_expit, log_softmax

from fluidmatch.records.logs.log import Log
from fluidmatch.support.arrays import Array
from fluidmatch.support.counts import as_rows, by_outcome

EDGE = 30.0
"""Log-odds are kept within this, which is a payoff of 0 or 1 to thirteen digits."""

MAX_CYCLES = 1_500


@dataclass(frozen=True, eq=False)
class Patterns:
    """The distinct rows of a log's counts, and how many workers have each.

    `imagined` is a prior: the outcomes at each job that every type is credited with. `owners` has
    each pattern's group, of so many `groups`.
    """

    counts: Array | sparse.csr_array
    workers: Array
    owners: Array
    groups: int = 1
    values: tuple[float, ...] = (0.0, 1.0)
    imagined: Array | float = 0.0

    @classmethod
    def of(cls, log: Log) -> Patterns:
        """Merge the workers who have the same group and counts, by a 64-bit fingerprint."""
        matched = np.flatnonzero(log.counts.sum(axis=1))
        counts, owners = log.counts[matched], log.group_numbers[matched]
        salt = np.random.default_rng(0).integers(2**63, size=counts.shape[1], dtype=np.uint64)
        prints = counts.astype(np.uint64) @ (2 * salt + np.uint64(1)) + owners.astype(np.uint64)
        _, first, workers = np.unique(prints, return_index=True, return_counts=True)
        rows = counts[first]
        dense = rows.nnz > 0.1 * rows.shape[0] * rows.shape[1]
        groups = max(len(log.group_names), 1)
        patterns = rows.toarray() if dense else rows
        return cls(patterns, workers.astype(float), owners[first], groups, log.values)

    def pooled(self) -> Patterns:
        """The same patterns, with their groups forgotten."""
        return replace(self, owners=0 * self.owners, groups=1)

    def by_group(self, weights: Array) -> Array:
        """The sums of `weights[..., pattern]` within each group."""
        if self.groups == 1:
            return weights.sum(axis=-1, keepdims=True)
        members = sparse.eye_array(self.groups, format="csr")[self.owners]
        return (weights.reshape(-1, len(self.owners)) @ members).reshape(*weights.shape[:-1], -1)

    @property
    def outcomes(self) -> int:
        """How many a job has."""
        return len(self.values)

    def by_job(self, counts: Array) -> Array:
        """The same array, with its last axis as `[job, outcome]`."""
        return by_outcome(counts, self.outcomes)

    def sample(self, size: int, rng: np.random.Generator) -> Patterns:
        """So many random workers, or all of them if that is no more work."""
        if len(self.workers) <= size:
            return self
        return self.weighted(rng.multinomial(size, self.workers / self.workers.sum()))

    def weighted(self, workers: Array) -> Patterns:
        """The same patterns, with other numbers of workers."""
        kept = np.flatnonzero(workers)
        some = self.counts[kept], workers[kept].astype(float), self.owners[kept]
        return Patterns(*some, self.groups, self.values, self.imagined)

    def with_prior(self, matches: float) -> Patterns:
        """With so many imagined matches at each job, at about all the workers' rate there."""
        done = self.by_job(self.workers @ self.counts)
        done += (done.sum(axis=0) + 1) / (done.sum() + self.outcomes)  # No rate is 0 or 1.
        return replace(self, imagined=matches * as_rows(done / done.sum(axis=1, keepdims=True)))

    def rows(self, which: Array | slice) -> Array:
        """Some of the counts, as a dense array."""
        part = self.counts[which]
        return part if isinstance(part, np.ndarray) else part.toarray()

    def log_chances(self, point: Array) -> Array:
        """`[type, start, count]`."""
        odds = point[..., self.groups :]
        if self.outcomes == 2:  # The same, in a third of the time
            logs = np.stack([log_expit(odds), log_expit(-odds)], axis=3)
            return logs.reshape(*point.shape[:2], -1)
        against_first = np.pad(by_outcome(odds, self.outcomes - 1), [(0, 0)] * 3 + [(1, 0)])
        return as_rows(log_softmax(against_first, axis=3))

    def log_prior(self, point: Array) -> Array:
        """For each start, the log-likelihood of the imagined matches."""
        if not np.any(self.imagined):
            return np.zeros(point.shape[1])
        return (self.log_chances(point) * self.imagined).sum(axis=(0, 2))

    def beliefs(self, point: Array) -> tuple[Array, Array]:
        """The E step: [type, start, pattern] posteriors, and each start's log-likelihood, with that
        of the imagined matches."""
        beliefs, likelihoods = self._weigh(point)
        return beliefs, likelihoods @ self.workers + self.log_prior(point)

    def likelihoods(self, point: Array) -> Array:
        """Each pattern's log-likelihood, at a point with one start."""
        return self._weigh(point)[1][0]

    def _weigh(self, point: Array) -> tuple[Array, Array]:
        types, starts, _ = point.shape
        logs = self.log_chances(point).reshape(types * starts, -1)
        joint = np.ascontiguousarray(logs @ self.counts.T).reshape(types, starts, -1)
        log_shares = log_softmax(point[..., : self.groups], axis=0)
        joint += log_shares if self.groups == 1 else log_shares[..., self.owners]
        top = joint.max(axis=0)
        joint -= top
        np.exp(np.maximum(joint, -300, out=joint), out=joint)  # Subnormal numbers are slow.
        total = joint.sum(axis=0)
        joint /= total
        return joint, top + np.log(total)

    def step(self, point: Array) -> tuple[Array, Array]:
        """One EM step: the next point, and the log-likelihood of this one."""
        beliefs, likelihood = self.beliefs(point)
        return self.estimate(beliefs), likelihood

    def estimate(self, beliefs: Array) -> Array:
        """The M step: the best point for these posteriors, which are overwritten."""
        beliefs *= self.workers
        tallies = beliefs.reshape(-1, len(self.workers)) @ self.counts + self.imagined
        odds = log_odds(self.by_job(tallies.reshape(*beliefs.shape[:2], -1)))
        sizes = np.maximum(self.by_group(self.workers), 1e-300)
        share = np.log(self.by_group(beliefs) / sizes + 1e-300)
        return np.concatenate([share, odds], axis=2).clip(-EDGE, EDGE)


def log_odds(weights: Array) -> Array:
    """A point's entries, from weights `[..., job, outcome]` in proportion to the chances."""
    logs = np.log(weights + 1e-300)
    logs = np.maximum(logs, logs.max(axis=-1, keepdims=True) - EDGE)
    return as_rows(logs[..., 1:] - logs[..., :1])


def climb(data: Patterns, point: Array, cycles: int) -> tuple[Array, Array, Array]:
    """EM with squared extrapolation (SQUAREM), which never lowers the likelihood.

    Returns the points, their log-likelihoods, and which of them stopped improving.
    """
    point, starts = point.copy(), point.shape[1]
    best = np.full(starts, -np.inf)
    settled = np.zeros(starts, dtype=bool)
    limit = np.full(starts, 2.0)
    batch = max(1, 250_000 // (len(point) * len(data.workers)))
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
