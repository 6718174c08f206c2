"""Problem (7)-(9) in fractions, by column generation, with each number as the decimal typed.

A mixture of deterministic policies that meets the capacities earns at most W^N. For any prices
p ≥ 0, the Lagrangian (20) is at least W^N. Where the two are equal, both are W^N. Each group
has its own policies, and the Lagrangian is a sum over the groups.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import count

import numpy as np

from fluidmatch.checker.lattice import Decisions, Lattice, state_count
from fluidmatch.checker.lives import count_chances, quits_of
from fluidmatch.checker.simplex import Master
from fluidmatch.model.groups import Group, groups_of, own_market
from fluidmatch.model.lifetime import Lifetime
from fluidmatch.model.market import Market
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import largest_that_fits

MAX_WORK = 5e6
"""Of one pass, as `fits` counts it. This admits N = 30 with 2 jobs and N = 15 with 3, at the 17
digits of a random float, and takes under a minute."""

MAX_JOBS, MAX_COLUMNS = 6, 400
"""The master's fractions grow with the jobs. After so many policies the bracket stays open."""

FIRST_STEP = 1e-6
"""The first policies are the best at the given prices, with each one moved up and down by this."""

SHORT_BITS = 64
"""A pass at prices cut to so many bits is quick, and most often finds the next policy too."""


def typed(numbers: Array) -> Array:
    """Each float as the shortest decimal that reads back as it: 0.1 is 1/10."""
    return np.vectorize(lambda number: Fraction(repr(float(number))), otypes=[object])(numbers)


def whole(fractions: Array) -> tuple[Array, int]:
    """Fractions as whole numbers over their common denominator."""
    denominator = math.lcm(*(fraction.denominator for fraction in fractions.flat))
    return np.vectorize(int, otypes=[object])(fractions * denominator), denominator


def typed_chances(market: Market) -> Array:
    """`[type, job, outcome]`. Where the decimals miss a sum of 1, they are divided by their sum."""
    if not market.is_graded:
        wins = typed(market.payoff)
        return np.stack([1 - wins, wins], axis=2)
    chances = typed(market.chances)
    return chances / chances.sum(axis=2, keepdims=True)


def typed_survival(life: Lifetime) -> Array:
    """S(t) at each age of a fixed or an observed life."""
    chances = np.full(life.longest, Fraction(0))
    for length, weight in life.frequencies or [(life.longest, 1)]:
        chances[length - 1] = Fraction(repr(weight))
    return chances[::-1].cumsum()[::-1] / chances.sum()


def _by_count(market: Market, life: Lifetime) -> tuple[Array, int]:
    quit = None if life.is_papers else typed(quits_of(life, len(market.values)))
    return whole(count_chances(typed_chances(market), quit))


def fits(market: Market, life: Lifetime, ages: int | None = None) -> bool:
    """Whether the proof in fractions is quick."""
    if len(market.jobs) > MAX_JOBS or life.kind not in ("fixed", "observed"):
        return False
    ages = life.longest if ages is None else ages
    working = [own_market(market, group) for group in groups_of(market) if len(group.jobs)]
    return sum(_work(own, life, ages) for own in working) <= MAX_WORK


def _work(market: Market, life: Lifetime, ages: int) -> float:
    """The work of one group's pass. Arithmetic costs about the square of the digits."""
    types = len(market.workers)
    chances, denominator = _by_count(market, life)
    bits = ages * denominator.bit_length() + whole(typed(market.mass))[1].bit_length()
    tables = 1 if life.is_papers else 2
    work = tables * (1 + types / 10) * (2 + bits / 700) ** 2
    return min(state_count(chances.shape[1], ages), 10**100) * work


def reach(market: Market, life: Lifetime) -> str:
    """What would fit, for a lifetime that does not."""
    if life.kind not in ("fixed", "observed"):
        return "It needs lives that have a longest."
    most = largest_that_fits(lambda n: fits(market, life, n), life.longest)
    return (
        f"For this market it reaches N = {most}." if most else f"It takes {MAX_JOBS} jobs at most."
    )


@dataclass(frozen=True)
class Column:
    """A deterministic policy, with its payoff rate and its use of each job."""

    decisions: Decisions
    payoff: Fraction
    demand: Array


class ExactProblem:
    """One group's workers and their lives, in fractions. Its jobs are the group's own."""

    def __init__(self, whole_market: Market, group: Group, life: Lifetime) -> None:
        self.group = group
        self._stops = life.is_papers
        market = own_market(whole_market, group)
        mass = typed(whole_market.mass[group.types])
        self.lattice = Lattice(*_by_count(market, life), life.longest, len(market.values))
        pay = np.outer(typed(market.job_values), typed(market.values))
        pay -= typed(market.job_costs)[:, None]
        self._pay = pay[:, ::-1]
        survival = typed_survival(life)
        self._survival, lives = whole(survival)
        masses, denominator = whole(mass)
        denominator *= lives * self.lattice.denominator**life.longest
        self._unit = Fraction(1, denominator) / survival.sum()
        # For each state, in multiples of the unit: Σ ρ(i) λ(i | s), and the same with each payoff.
        payoff, self._payoff_unit = whole((typed_chances(market) * pay).sum(axis=2))
        self._weights = []
        self._payoffs = []
        for age in range(life.longest + 1):
            likelihood = self.lattice.likelihood(age)
            self._weights.append(likelihood @ masses)
            if not self._stops:
                self._payoffs.append(likelihood @ (masses[:, None] * payoff))

    def lagrangian(self, prices: Array) -> tuple[Fraction, Decisions]:
        """Its part of (20), without what the capacities earn, and a policy that attains that."""
        lattice = self.lattice
        if self._stops:
            gains, denominator = whole((self._pay - prices[:, None]).ravel())
            best, decisions = lattice.best(lambda t: self._weights[t] * (lattice.counts(t) @ gains))
        else:
            costs, scale = whole(prices * self._payoff_unit)
            denominator = scale * self._payoff_unit

            def now(age: int) -> Array:
                net = scale * self._payoffs[age].T - np.outer(costs, self._weights[age])
                return self._survival[age] * np.vstack([net, 0 * net[0]])

            best, decisions = lattice.best_by_period(now, 0 * self._weights[-1])
        return self._unit * best / denominator, decisions

    def column(self, decisions: Decisions) -> Column:
        """What a policy earns and uses."""
        payoff, demand = (self._by_last_counts if self._stops else self._by_period)(decisions)
        return Column(decisions, payoff * self._unit, demand * self._unit)

    def _by_last_counts(self, decisions: Decisions) -> tuple[Fraction, Array]:
        """A policy's payoff and demand, from the counts with which its workers stop."""
        lattice = self.lattice
        totals = np.zeros(lattice.chances.shape[1], dtype=object)
        stopped = np.full(lattice.size(lattice.lifetime), lattice.jobs)
        for age, paths in enumerate(lattice.paths(decisions)):
            actions = decisions[age] if age < lattice.lifetime else stopped
            rows = np.flatnonzero((actions == lattice.jobs) & (paths != 0))
            totals += (paths[rows] * self._weights[age][rows]) @ lattice.counts(age)[rows]
        by_job = totals.reshape(lattice.jobs, -1)
        return (by_job * self._pay).sum(), by_job.sum(axis=1)

    def _by_period(self, decisions: Decisions) -> tuple[Fraction, Array]:
        payoff = 0
        demand = np.zeros(self.lattice.jobs, dtype=object)
        ages = zip(decisions, self.lattice.paths(decisions), self._survival, strict=False)
        for age, (actions, paths, there) in enumerate(ages):
            for job in range(self.lattice.jobs):
                rows = np.flatnonzero((actions == job) & (paths != 0))
                payoff += there * (paths[rows] * self._payoffs[age][rows, job]).sum()
                demand[job] += there * (paths[rows] * self._weights[age][rows]).sum()
        return Fraction(payoff, self._payoff_unit), demand


Mixture = list[tuple[Fraction, Column]]
"""The chance that a new worker follows each policy. With what is left, she idles."""


class ExactMarket:
    """The capacities in fractions, and a problem for each group that may work."""

    def __init__(self, market: Market, life: Lifetime) -> None:
        # No job can take more than all the workers, so twice as many stands for any more.
        finite = np.minimum(market.capacity, 4 * market.total_mass)
        self.capacity = np.minimum(typed(finite), 2 * typed(market.mass).sum())
        self.parts = [ExactProblem(market, g, life) for g in groups_of(market) if len(g.jobs)]

    def respond(self, prices: Array) -> tuple[Fraction, list[Column]]:
        """The value of (20), and each group's best policy, with its demand for every job."""
        total = prices @ self.capacity
        columns = []
        for part in self.parts:
            earned, decisions = part.lagrangian(prices[part.group.jobs])
            own = part.column(decisions)
            demand = 0 * self.capacity
            demand[part.group.jobs] = own.demand
            columns.append(replace(own, demand=demand))
            total += earned
        return total, columns


def optimum(problem: ExactMarket, guess: Array) -> tuple[Fraction, Fraction, Array, list[Mixture]]:
    """A value, a bound, its prices, and each group's mixture. Good first prices save time."""
    groups = len(problem.parts)
    master = Master(problem.capacity, groups)
    offered: list[tuple[int, Column]] = []
    steps = FIRST_STEP * np.eye(len(guess))
    first = np.maximum(guess + np.vstack([steps, -steps]), 0.0)
    for rounds in count():
        progress.report("Proof in fractions", rounds / (rounds + 20))
        prices, net_payoffs = np.split(master.duals(), [len(guess)])
        columns = problem.respond(_shortened(first[rounds] if rounds < len(first) else prices))[1]
        level = net_payoffs.sum()
        gains = sum(column.payoff - prices @ column.demand for column in columns) > level
        if rounds >= len(first) and (not gains or rounds >= MAX_COLUMNS):
            bound, columns = problem.respond(prices)
            if bound <= level + prices @ problem.capacity or rounds >= MAX_COLUMNS:
                break
        for group, column in enumerate(columns):
            offered.append((group, column))
            master.add(column.payoff, column.demand, group)
    progress.report("Proof in fractions", 1.0)
    mixtures: list[Mixture] = [[] for _ in range(groups)]
    for k, weight in master.weights().items():
        mixtures[offered[k][0]].append((weight, offered[k][1]))
    _check_feasible(problem, mixtures, prices)
    value = sum((w * column.payoff for own in mixtures for w, column in own), Fraction(0))
    return value, bound, prices, mixtures


def _shortened(prices: Iterable[float | Fraction]) -> Array:
    return np.array([Fraction(round(p * 2**SHORT_BITS), 2**SHORT_BITS) for p in prices])


def _check_feasible(problem: ExactMarket, mixtures: list[Mixture], prices: Array) -> None:
    """All that the proof needs of the master LP."""
    weights = [[weight for weight, _ in own] for own in mixtures]
    demand = sum(weight * column.demand for own in mixtures for weight, column in own)
    is_mixture = all(min(own, default=0) >= 0 and sum(own) <= 1 for own in weights)
    if not (is_mixture and np.all(demand <= problem.capacity) and min(prices) >= 0):
        raise RuntimeError("The checker's own LP gave weights or prices that are not feasible.")
