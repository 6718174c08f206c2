"""What an engine is given: one worker's life, as a partially observed Markov decision process.

A worker's type i is drawn from a prior, and stays hidden. In each period she gets an action a,
which is a job or idle, and shows an outcome o with a chance that depends on i and the job. She then
stays with a chance that depends on her age and on o. For any rewards r(i, a), an engine looks for
the policy π with the most

    Σ_i prior(i) Σ_a x_π(i, a) r(i, a),

where x_π(i, a) is type i's periods on a, over the mean life. With r = A - p that is the paper's
problem (14). The rewards come from a master, and change with each of its proposals, so they are no
part of the problem. Nor are the capacities.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fluidmatch.model.groups import Group, groups_of, own_prior
from fluidmatch.model.lifetime import Life, Lifetime, as_lifetime
from fluidmatch.model.market import Market, closed_jobs, keep_chances
from fluidmatch.support.arrays import Array, shares
from fluidmatch.theory.known_lives import AGE_ROUNDING, values_to_go
from fluidmatch.theory.known_types import payoff_spread, reward_gaps

MAX_LIFETIME = 10**10
"""Past this, V* - W^N is too close to the rounding of V* for a bracket to mean much."""

SUM_ROUNDING = 2e-15
"""What a bound allows for the rounding of a mean reward of size 1."""

LARGEST_LOSS = 1e24
"""A larger loss counts as this one, so that sums fit single precision. That only lowers a bound on
the regret, and no policy that anyone wants comes near it."""


class Block(NamedTuple):
    """A group that has some workers and some jobs: its `share` of the arrivals, and its problem."""

    number: int
    group: Group
    share: float
    problem: Problem


@dataclass(frozen=True, eq=False)
class Problem:
    """Who arrives, what each job can reveal, and for how long.

    Attributes
    ----------
    prior
        `[type]`: the share of arrivals. It may be 0.
    chances
        `[type, job, outcome]`, where outcome 0 is a loss and 1 a win, unless graded.
    life
        The length of a life, and the chance of quitting after each outcome.
    open_jobs
        `[job]`: False for a job that no policy will be able to use.
    idling_pays
        Whether the rewards may give idling anything but 0, which matters only with quits.
    rarity
        At most 1. An engine that drops rare flows must keep those that are so much rarer, since
        some reward may be as much larger than the rest.
    groups
        Those of a market that has any. An engine is then given one of the `blocks` at a time.
    """

    prior: Array
    chances: Array
    life: Lifetime
    open_jobs: Array
    rarity: float = 1.0
    idling_pays: bool = False
    groups: tuple[Group, ...] = ()
    _periods: dict[int, Array] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, market: Market, lifetime: Life) -> Problem:
        """The problem of a market's workers."""
        life = as_lifetime(lifetime)
        rarity = 1 / payoff_spread(market)
        groups = groups_of(market) if market.groups else ()
        return cls(market.prior, market.chances, life, ~closed_jobs(market), rarity, groups=groups)

    @cached_property
    def every_group(self) -> tuple[Group, ...]:
        """The groups, or else all the types as one."""
        return self.groups or (Group(None, np.arange(self.types), np.arange(self.jobs + 1)),)

    @cached_property
    def blocks(self) -> list[Block]:
        """The groups in which there is anything to decide."""
        return [
            Block(number, group, float(self.prior[group.types].sum()), self.of_group(group))
            for number, group in enumerate(self.every_group)
            if len(group.jobs) and self.prior[group.types].any()
        ]

    def of_group(self, group: Group) -> Problem:
        """The problem of one group's types, on its own jobs."""
        if not self.groups:
            return self
        chances = self.chances[np.ix_(group.types, group.jobs)]
        own = own_prior(self.prior, group), chances, self.life, self.open_jobs[group.jobs]
        return Problem(*own, self.rarity, self.idling_pays)

    @cached_property
    def allowed(self) -> Array:
        """`[type, action]`: whether her group may take it, and it is open."""
        allowed = np.zeros((self.types, self.jobs + 1), bool)
        for group in self.every_group:
            allowed[group.cells] = True
        return allowed & np.append(self.open_jobs, True)

    @property
    def lifetime(self) -> int:
        """N, or the mean life to the nearest period."""
        return round(self.life.mean)

    @property
    def user_lifetime(self) -> Life:
        """The lifetime as results and policies hold it."""
        return self.lifetime if self.life.is_papers and not self.life.quit else self.life

    def halved(self) -> Problem:
        """The problem with a fixed life half as long."""
        return replace(self, life=Lifetime.fixed(self.lifetime // 2, self.life.quit or None))

    @property
    def is_binomial(self) -> bool:
        """Whether each job has two outcomes, and every life N periods. Some kernels need that."""
        return self.outcomes == 2 and self.life.is_papers

    @property
    def idling_can_wait(self) -> bool:
        """Whether some best policy idles only for good.

        In a fixed life the idle periods can move to the end, since she then does the same jobs with
        the same chances. In a geometric life nothing changes while she waits. In any other, it can
        pay to wait and learn on the survivors.
        """
        pays_to_idle_first = self.life.quits and self.idling_pays
        return self.life.is_memoryless or (self.life.kind == "fixed" and not pays_to_idle_first)

    @property
    def outcomes(self) -> int:
        """How many a job has."""
        return int(self.chances.shape[2])

    @cached_property
    def shown(self) -> Array:
        """`[type, action, outcome]`: the chances, where idling always shows outcome 0."""
        idle = np.broadcast_to(np.eye(1, self.outcomes), (self.types, 1, self.outcomes))
        return np.hstack([self.chances, idle])

    @cached_property
    def staying(self) -> Array:
        """`[action, outcome]`: the chance of not quitting."""
        after_a_job = np.tile(self.life.staying(self.outcomes), (self.jobs, 1))
        return np.vstack([after_a_job, np.ones(self.outcomes)])

    @cached_property
    def moves(self) -> Array:
        """`[type, action, outcome]`: the chance of showing that outcome, and not quitting."""
        return self.shown * self.staying

    @cached_property
    def keep(self) -> Array:
        """`[type, action]`: the chance of not quitting, before the outcome is known."""
        return keep_chances(self.chances, self.life)

    def periods_left(self, age: int) -> Array:
        """`[type, action]`: her mean periods from an age on, if she keeps that action for life."""
        if not self.life.quits:
            return np.full(self.keep.shape, float(self.life.remaining(age)))
        age = 0 if self.life.is_memoryless else age
        if age not in self._periods:
            self._periods[age] = self.life.periods(self.keep, age + 1, age)[0].copy()
        return self._periods[age]

    def routing(self, periods: Array) -> Array:
        """Each type's periods at each action, over the mean life. Without quits they sum to 1."""
        return periods / self.life.mean if self.life.quits else shares(periods)

    def lifelong_routing(self, action: int) -> Array:
        """The routing of the policy which keeps one action for life."""
        routing = np.zeros(self.keep.shape)
        routing[:, action] = self.periods_left(0)[:, action] / self.life.mean
        return routing

    @property
    def types(self) -> int:
        """How many there are, distinct or not."""
        return len(self.chances)

    @property
    def jobs(self) -> int:
        """How many there are. This is also the position of idle among the actions."""
        return int(self.chances.shape[1])

    @cached_property
    def wins(self) -> Array:
        """`[type, job]`: the chance of a win."""
        return np.ascontiguousarray(self.chances[:, :, 1])

    @cached_property
    def rows(self) -> Array:
        """The types that a belief must tell apart: the first of each set of identical ones.

        No history separates types with the same chances, or reveals one that never arrives.
        """
        first: dict[bytes, int] = {}
        for i in np.flatnonzero(self.prior > 0).tolist():
            first.setdefault(self.chances[i].tobytes(), i)
        return np.array(list(first.values()))

    @cached_property
    def places(self) -> Array:
        """Each type's position among those. One that never arrives may be anywhere."""
        position = {self.chances[row].tobytes(): k for k, row in enumerate(self.rows)}
        return np.array([position.get(chances.tobytes(), 0) for chances in self.chances])

    @cached_property
    def distinct_prior(self) -> Array:
        """The share of arrivals who are like each of `rows`."""
        return np.bincount(self.places, self.prior)

    @cached_property
    def distinct_chances(self) -> Array:
        """`[job, outcome, distinct type]`."""
        return np.ascontiguousarray(self.chances[self.rows].transpose(1, 2, 0))

    def pooled(self, rewards: Array) -> Array:
        """Rewards averaged over each set of identical types. Every policy earns the same."""
        if self.groups or len(self.rows) == self.types:  # Groups tell identical types apart.
            return rewards
        first = rewards[self.rows]
        shift = np.zeros(first.shape)
        np.add.at(shift, self.places, self.prior[:, None] * (rewards - first[self.places]))
        average = first + shift / self.distinct_prior[:, None]
        return np.where(self.prior[:, None] > 0, average[self.places], rewards)

    def gaps(self, rewards: Array) -> Array:
        """`[type, action]`: what each action loses against the type's best, quits aside."""
        return np.minimum(reward_gaps(self.pooled(rewards)), LARGEST_LOSS)

    def reward_at(self, rewards: Array, regret: float) -> float:
        """The reward per period of a policy with this regret, rounded up."""
        known = float(self.prior @ Losses(self, rewards).known(0)) / self.life.mean
        ages = 1 if self.life.is_memoryless else self.life.longest
        rounding = SUM_ROUNDING + self.life.quits * AGE_ROUNDING * ages
        return known - regret / self.life.mean + rounding * max(abs(known), 1.0)

    def known_routing(self, rewards: Array) -> Array:
        """The routing that earns most if each type is known, even among identical ones."""
        if self.life.quits:
            return values_to_go(self.life, self.keep, rewards)[1]
        return np.eye(self.jobs + 1)[rewards.argmax(axis=1)]

    def earned(self, rewards: Array, routing: Array) -> float:
        """The reward per period of a routing."""
        return float(self.prior @ (routing * rewards).sum(axis=1))


class Losses:
    """What each type loses, against what she could earn of some rewards if her type were known.

    A policy's regret is the sum of its losses over a life. Engines minimise that, since it stays
    near 1 while the reward grows with N. With quits, an action also loses the life that it risks.
    """

    def __init__(self, problem: Problem, rewards: Array) -> None:
        self.problem = problem
        self._life = problem.life
        self.rewards = np.maximum(problem.pooled(rewards), -LARGEST_LOSS)
        self._values = np.zeros((0, problem.types))

    def known(self, age: int) -> Array:
        """`[type]`: the most that she could earn from an age on."""
        if not self._life.quits:
            return self._life.remaining(age) * self.rewards.max(axis=1)
        if age >= len(self._values):  # Ages are asked for in turn, so find some more at once.
            ages = min(2 * age + 2, max(self._life.longest, age) + 1)
            self._values = values_to_go(self._life, self.problem.keep, self.rewards, ages)[0]
        return self._values[age]

    def now(self, age: int) -> Array:
        """`[type, action]`: the loss of taking it once, at an age."""
        if not self._life.quits:
            return self._gaps
        later = self._life.stay(age) * self.problem.keep * self.known(age + 1)[:, None]
        return np.maximum(self.known(age)[:, None] - self.rewards - later, 0.0)

    def by_age(self, ages: int) -> Array:
        """`[age, type, action]`: the loss of taking it once, or one row if all ages are alike."""
        if not self._life.quits or self._life.is_memoryless:
            return self.now(0)[None]
        self.known(ages)
        known = self._values[: ages + 1, :, None]
        later = self._life.stays(ages)[:, None, None] * self.problem.keep * known[1:]
        return np.maximum(known[:-1] - self.rewards - later, 0.0)

    def for_life(self, age: int) -> Array:
        """`[type, action]`: the loss of keeping it from an age on."""
        if not self._life.quits:
            return self._life.remaining(age) * self._gaps
        earned = self.rewards * self.problem.periods_left(age)
        return np.maximum(self.known(age)[:, None] - earned, 0.0)

    def idling(self, age: int) -> Array:
        """Each type's loss from idling for the rest of her life."""
        if not self._life.quits:
            return self._life.remaining(age) * self._gaps[:, -1]
        return np.maximum(self.known(age) - self._life.remaining(age) * self.rewards[:, -1], 0.0)

    @cached_property
    def _gaps(self) -> Array:
        return reward_gaps(self.rewards)


def lifetime_obstacle(lifetime: int) -> str | None:
    """Why no engine can serve this lifetime, if that is so."""
    if lifetime <= MAX_LIFETIME:
        return None
    return (
        f"N = {lifetime:,} is past the limit of every engine. The largest lifetime that fits is "
        f"{MAX_LIFETIME:.0e}. DEEM can be evaluated up to 1e12."
    )
