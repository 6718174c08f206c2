"""DEEM, Decentralized Explore-then-Exploit for Matching, as section 4.4 defines it."""

from __future__ import annotations

import math

import numpy as np
import scipy

from fluidmatch.dynamics.lattice import BATCHES, Walk
from fluidmatch.dynamics.policy import ALL_OUTCOMES, History, log_chance, read_history
from fluidmatch.model.groups import Group, groups_of
from fluidmatch.model.lifetime import Life, as_lifetime, mean_life
from fluidmatch.model.market import Market, closed_jobs, open_chances
from fluidmatch.policies import deem_kernels as kernels
from fluidmatch.policies.deem_kernels import CONFIRMATION, EXPLOITATION, GUESSING, PHASES
from fluidmatch.policies.phased import Exploration, PhasedPolicy
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array, shares
from fluidmatch.support.compiled import Team
from fluidmatch.support.counts import as_rows, chances_above, count_position
from fluidmatch.support.errors import TooLargeError, real_number
from fluidmatch.support.randomness import new_stream
from fluidmatch.theory.goals import learning_goals

MAX_CELLS = 80_000_000
PERIODS_PER_BATCH = 8_000_000


def log_thresholds(
    lifetime: float, guess: float | None, confirm: float | None
) -> tuple[float, float]:
    """The logarithms of the two thresholds on the likelihood ratio: log N and N by default."""
    guess = math.log(lifetime) if guess is None else real_number(guess, "guess_threshold")
    confirm = lifetime if confirm is None else real_number(confirm, "confirm_threshold")
    return math.log(max(guess, 0.5)), math.log(max(confirm, 0.5))  # The MLE's ratio is at least 1.


class Deem(PhasedPolicy):
    """Guess until one type leads, confirm it on α(i), then exploit with y*.

    For short lifetimes there may be no y*. Then `exists` is False and `evaluate` says why.

    Parameters
    ----------
    market
        The market.
    lifetime
        N, the periods in a worker's life, or a `Lifetime`.
    guess_threshold
        The lead over every other type that ends guessing; log N by default.
    confirm_threshold
        The lead over Str(i) that ends confirmation; N by default.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> market = fm.load_market("difficult-pair")
    >>> deem = fm.Deem(market, lifetime=1000)
    >>> round(fm.evaluate(market, deem, 1000).lifetime_regret, 4)
    1.8725
    """

    any_job = False
    _effort = 1.0
    """The share of the usual work that an evaluation may take."""

    def __init__(
        self,
        market: Market,
        lifetime: Life,
        guess_threshold: float | None = None,
        confirm_threshold: float | None = None,
    ) -> None:
        super().__init__(market, lifetime)
        self.goals = learning_goals(market)
        mean = mean_life(self.lifetime)
        self._thresholds = log_thresholds(mean, guess_threshold, confirm_threshold)
        if not market.groups:
            self._set_up(*groups_of(market))

    def _set_up(self, group: Group) -> None:
        market = self.market
        strong = self.goals.strong[np.ix_(group.types, group.types)]
        self._alpha = self.goals.alpha[group.cells]
        self._test = ~np.eye(len(market.workers), dtype=bool), strong, *self._thresholds
        self._steps = log_chance(as_rows(open_chances(market))).T.copy()
        closed = closed_jobs(market)
        self._guess = shares(np.append(~closed, closed.all()))

    def choose(self, history: History) -> Array:
        # A tied MLE is a hidden coin flip, so keep the chance of exploring and of each label.
        logs = np.zeros(len(self.market.workers))
        exploring = 1.0
        labels = np.zeros(len(logs))
        for step in [*read_history(self.market, history), None]:
            split = exploring * self._phase_shares(logs[None])[0]
            labels = labels + split[EXPLOITATION]
            explore = split[GUESSING].sum() * self._guess + split[CONFIRMATION] @ self._alpha
            if step is None:
                break
            job, outcome = step
            exploring = explore.sum()
            if labels.any() and explore[job] + labels @ self.exploitation[:, job] > 0:
                exploring = explore[job]
                labels = labels * self.exploitation[:, job]
                exploring, labels = (x / (exploring + labels.sum()) for x in (exploring, labels))
            if job < len(self.market.jobs):
                logs = logs + self._steps[count_position(job, outcome, len(self.market.values))]
        return shares(explore + labels @ self.exploitation if labels.any() else explore)

    def _phase_shares(self, logs: Array) -> Array:
        split = np.zeros((len(logs), len(PHASES), logs.shape[1]))
        kernels.phase_shares(logs, *self._test, split)
        return split

    def explore_exactly(
        self, market: Market, lifetime: Life, ceiling: float = math.inf
    ) -> Exploration:
        # A job with one payoff for every type teaches nothing, so its counts are left out.
        recorded = np.ptp(open_chances(self.market), axis=0).any(axis=1)
        walk = Walk(market, lifetime, recorded * ALL_OUTCOMES, self._effort * MAX_CELLS)
        time = np.zeros((len(market.workers), len(PHASES), len(self.market.workers)))
        with progress.task_named("DEEM's exploration") as report:
            while len(walk.counts):
                report(1 - walk.mass.sum(axis=0).max())
                self._explore_one_age(walk, recorded, time, ceiling)
        jobs = {
            "guessing": np.outer(time[:, GUESSING].sum(axis=1), self._guess)[None],
            "confirmation": (time[:, CONFIRMATION] @ self._alpha)[None],
        }
        return Exploration(jobs, time[None, :, EXPLOITATION], walk.truncation)

    def _explore_one_age(self, walk: Walk, recorded: Array, time: Array, ceiling: float) -> None:
        """Add to `time[true type, phase, MLE]`, and move the walk on."""
        split = self._phase_shares(walk.counts @ self._steps)
        guess = np.outer(split[:, GUESSING].sum(axis=1), self._guess)
        choice = guess + split[:, CONFIRMATION] @ self._alpha
        # She who explores only jobs that teach nothing keeps her counts, and so does that for life.
        is_stuck = choice[:, :-1] @ recorded + split[:, EXPLOITATION].sum(axis=1) == 0
        remaining = walk.life.remaining(walk.age)
        split[is_stuck] *= remaining
        split[:, EXPLOITATION] *= remaining
        choice[is_stuck] = 0
        time += np.tensordot(walk.mass, split, axes=(0, 0))
        if ceiling < math.inf:
            guessed = np.outer(time[:, GUESSING].sum(axis=1), self._guess)
            self._check_cost(guessed + time[:, CONFIRMATION] @ self._alpha, ceiling)
        walk.step(choice, least_ages_left=min(int(remaining) // 2, 200))

    def explore_by_sampling(
        self, market: Market, lifetime: Life, samples: int, seed: int
    ) -> Exploration:
        """Each sampled worker is credited to every type by her posterior weight. Plain sampling
        would miss the mislabels, which have chance 1/N and cost N."""
        types = len(market.workers)
        periods = self._batch(market, lifetime, types, new_stream(seed, BATCHES))[2]
        room = 4_000_000 // (types * (types + len(market.actions)))
        affordable = int(self._effort * PERIODS_PER_BATCH / (periods + 1))
        each = max(1, min(samples // (BATCHES * types), affordable, room))
        calls = [(market, lifetime, each * types, new_stream(seed, b)) for b in range(BATCHES)]
        with Team() as team:
            rounds = progress.each(range(0, BATCHES, team.size), "Sampling DEEM")
            batches = [b for k in rounds for b in team.map(self._batch, calls[k : k + team.size])]
        jobs, left = (np.array([batch[k] for batch in batches]) for k in range(2))
        return Exploration({PHASES[k]: jobs[:, :, k] for k in (GUESSING, CONFIRMATION)}, left)

    def _batch(
        self, market: Market, lifetime: Life, workers: int, stream: Array
    ) -> tuple[Array, Array, int]:
        types, names = len(market.workers), len(self.market.workers)
        logs = np.zeros((workers, types))
        labels = np.empty(workers, dtype=np.int64)
        jobs = np.zeros((workers, 2, len(market.actions)))
        lengths = as_lifetime(lifetime).draw(np.random.default_rng(stream), workers)
        budget = (3 if workers > types else 1) * PERIODS_PER_BATCH
        unspent = kernels.sample_workers(
            chances_above(market.chances),
            log_chance(as_rows(market.chances)).T.copy(),
            self._steps,
            np.flatnonzero(self._guess),
            self._alpha,
            *self._test,
            lengths,
            stream,
            logs,
            np.empty(names),
            jobs,
            labels,
            budget,
        )
        if unspent < 0:
            raise TooLargeError(
                "Some types are so alike that DEEM explores for millions of periods. Merge them, "
                f"or use a lifetime of at most {PERIODS_PER_BATCH // types:,}."
            )
        credit = shares(scipy.special.softmax(logs, axis=1).T)
        left = (labels[:, None] == np.arange(names)) * (lengths - jobs.sum(axis=(1, 2)))[:, None]
        return np.tensordot(credit, jobs, axes=1), credit @ left, budget - unspent
