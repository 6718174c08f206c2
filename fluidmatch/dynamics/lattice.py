"""The steady state of a count policy: exactly on the lattice of counts, or by sampling."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fluidmatch.dynamics.count_states import COUNT, MAX_COUNT, advance
from fluidmatch.dynamics.evaluation import Evaluation
from fluidmatch.dynamics.policy import (
    CountPolicy,
    staying_chances,
)
from fluidmatch.model.groups import Group, group_numbers, groups_of
from fluidmatch.model.lifetime import Life, as_lifetime
from fluidmatch.model.market import Market
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array
from fluidmatch.support.counts import chances_above, count_position
from fluidmatch.support.errors import TooLargeError
from fluidmatch.theory.known_types import payoff_spread

MAX_CELLS = 120_000_000
"""The most states, times the counts in each, that an exact walk may visit."""

NEGLIGIBLE = 1e-17
"""A state is dropped if its chance times the lifetime is below this, over the payoffs' spread."""

TAIL = 1e-12
"""The share of a random life that is too late to matter."""

BATCHES = 32
SAMPLED_CELLS = 200_000_000


class Walk:
    """A unit of each worker type, followed from the empty history one age at a time."""

    def __init__(self, market: Market, lifetime: Life, recorded: Array, limit: float) -> None:
        self.life = as_lifetime(lifetime)
        self.counts = np.zeros((1, market.chances[0].size), dtype=COUNT)
        self.mass = np.ones((1, len(market.workers)))
        self.age = 0
        self.lost_periods = np.zeros(len(market.workers))
        self._market = market
        self._sizes = np.abs(market.earnings).max(axis=1)
        self.negligible = NEGLIGIBLE / payoff_spread(market)
        self._recorded = recorded
        self._chances = staying_chances(market, self.life)
        self._cells = 0
        self._limit = limit

    @property
    def truncation(self) -> float:
        """A bound on the lifetime regret that the dropped states could change."""
        return 2 * float(self._market.mass * self._sizes @ self.lost_periods)

    def step(self, choice: Array, least_ages_left: int = 0) -> None:
        """Move on by one period. Refuse if that many more layers this wide would not fit."""
        self._cells += self.counts.size
        stay = self.life.stay(self.age)
        self.age += 1
        if stay == 0:
            self.counts = self.counts[:0]
            self.mass = self.mass[:0]
            return
        wide = np.count_nonzero(choice) * self.counts.shape[1] > self._limit / 2
        expected = self._cells + self.counts.size * least_ages_left
        if wide or expected > self._limit or self.age > MAX_COUNT:
            raise TooLargeError(
                f"At N = {self.life:,} the policy reaches too many count states: "
                f"{len(self.counts):,} at age {self.age - 1} alone. N = {self.age} fits the "
                "lattice, and the method 'sampled' serves longer lifetimes."
            )
        counts, mass = advance(self.counts, self.mass, choice, self._chances, self._recorded)
        mass *= stay
        keep = mass.sum(axis=1) * self.life.mean >= self.negligible
        if not keep.all():
            self.lost_periods += mass[~keep].sum(axis=0) * self.life.remaining(self.age)
            counts, mass = counts[keep], mass[keep]
        self.counts, self.mass = counts, mass


def new_walk(
    market: Market, policy: CountPolicy, lifetime: Life, group: Group, unlimited: bool
) -> Walk:
    """The walk of a group's types under a policy."""
    walk = Walk(market, lifetime, policy.recorded(market), np.inf if unlimited else MAX_CELLS)
    walk.mass *= group.among(len(market.workers))
    return walk


def walked(
    market: Market, policy: CountPolicy, walk: Walk, group: Group, ages: int
) -> Iterator[Array]:
    """The flows `[type, action]` at each age, of which about so many are expected. Those who idle
    for good are there only in their first such period."""
    while len(walk.counts):
        progress.report("Count lattice", min(walk.age / ages, 0.99))
        choice = policy.choices_at(market, walk.counts, walk.age, group)
        yield walk.mass.T @ choice
        choice[:, -1] *= not policy.idles_for_good
        narrows = policy.idles_for_good or walk.life.quits
        walk.step(choice, 0 if narrows else max(ages - walk.age - 1, 0))


def evaluate_on_lattice(
    market: Market, policy: CountPolicy, lifetime: Life, unlimited: bool = False
) -> Evaluation:
    """Equations (4)-(6), summed over the histories that have the same counts."""
    life = as_lifetime(lifetime)
    ages = life.horizon(TAIL)
    periods = np.zeros((len(market.workers), len(market.actions)))
    truncation = 0.0
    for group in groups_of(market):
        walk = new_walk(market, policy, lifetime, group, unlimited)
        for flow in walked(market, policy, walk, group, ages):
            flow[:, -1] *= life.remaining(walk.age) if policy.idles_for_good else 1.0
            periods += flow
        truncation += walk.truncation
    progress.report("Count lattice", 1.0)
    routing = periods / life.mean if life.quits else periods
    return Evaluation.of(market, lifetime, routing, "lattice", truncation=truncation)


def sampled_routings(
    market: Market, policy: CountPolicy, lifetime: Life, samples: int, seed: int
) -> Array:
    """`[batch, type, action]`, from equally many workers of each type. Long lives get fewer. Each
    worker has her own luck under any policy, so the same seed compares policies closely.

    No worker leaves. Each period is weighted by her chance of still being there.
    """
    life = as_lifetime(lifetime)
    ages = life.horizon(TAIL)
    types, jobs, outcomes = market.chances.shape
    cells = BATCHES * types * (outcomes * jobs + types)
    longest = min(SAMPLED_CELLS // (2 * cells), 200_000)
    if ages > longest:
        raise TooLargeError(
            f"This policy must be followed through every period, and N = {lifetime:,} is too "
            f"long. The largest lifetime that fits is {int(longest * life.mean / ages):,}."
        )
    each = max(1, min(samples // (BATCHES * types), SAMPLED_CELLS // (cells * max(ages, 50))))
    rng = np.random.default_rng(seed)
    kind = np.tile(np.repeat(np.arange(types), each), BATCHES)
    groups, owners = groups_of(market), group_numbers(market)[kind]
    above = chances_above(market.chances)
    staying = life.staying(outcomes)
    counts = np.zeros((len(kind), outcomes * jobs), dtype=np.int64)
    periods = np.zeros((len(kind), jobs + 1))
    tries, recorded = np.zeros((len(kind), jobs), np.int64), policy.recorded(market)
    there = np.ones(len(kind))
    working = np.arange(len(kind))
    for age in progress.each(range(ages), "Sampling"):
        action, luck = np.full(len(kind), jobs), rng.random((2, len(kind), 1))
        for number, group in enumerate(groups):
            if len(own := working[owners[working] == number]):
                thresholds = policy.choices_at(market, counts[own], age, group).cumsum(axis=1)
                action[own] = (luck[0, own] >= thresholds[:, :-1]).sum(axis=1)
        periods[np.arange(len(kind)), action] += there
        busy = np.flatnonzero(action < jobs)
        outcome = (luck[1, busy] < above[kind[busy], action[busy]]).sum(axis=1)
        tries[busy, action[busy]] += 1
        is_seen = tries[busy, action[busy]] <= recorded[action[busy]]
        counts[busy, count_position(action[busy], outcome, outcomes)] += is_seen
        there[busy] *= staying[outcome]
        there *= life.stay(age)
        working = busy if policy.idles_for_good else working
    return periods.reshape(BATCHES, types, each, -1).mean(axis=2) / life.mean
