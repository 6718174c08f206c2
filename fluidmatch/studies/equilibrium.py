"""The fluid limit of section 7's market, for a rule that scores jobs.

As the buffer grows, each queue's price settles where the rule's demand for its job meets the
supply, or at 0. So the limit is a fixed point: min(price, capacity - demand) = 0 for each job. The
paper does not compute it. We follow it from a smooth choice to a sharp one, by cooling.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from fluidmatch.dynamics.evaluation import Evaluation, demand_noise
from fluidmatch.dynamics.lattice import new_walk, sampled_routings, walked
from fluidmatch.model.groups import groups_of
from fluidmatch.model.lifetime import Life, as_lifetime
from fluidmatch.model.market import Market, check_life, supply
from fluidmatch.studies.clearing import price_steps
from fluidmatch.studies.scoring import PricedRule
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array, frozen
from fluidmatch.support.errors import TooLargeError, largest_that_fits, one_of, whole_number
from fluidmatch.support.seeds import Seed, check_seed
from fluidmatch.support.text import listed, number, table
from fluidmatch.theory.known_types import solve_known_types

EXACT_TEMPERATURES, SAMPLED_TEMPERATURES = np.geomspace(0.03, 3e-8, 7), np.geomspace(0.03, 3e-4, 3)
"""As shares of the widest gap in pay. Scores closer than the last count as tied. In a sample, a
colder choice would only follow the luck of single workers."""

ROUGH, FINE = 1e-4, 2e-8
"""The excess demand that is left at each temperature but the last, and at that one. The last is
also kept spare of each job, so that the policy overuses none."""

MOST_STEPS, HOPELESS = 80, 1e6
"""At one temperature. A price that keeps rising passes so many widest gaps in pay by then."""

NUDGE = 0.05
"""Slopes are measured over this share of the temperature."""

RARE = {ROUGH: 3e-7, FINE: 3e-12}
"""With so much excess to be left, a state is dropped if its chance is under this."""

MOST_STATES, TWO_JOBS_AGES = 6e5, 100
"""An exact answer spans at most so many counts, which is N = 24 with three jobs. With two jobs it
reaches so many periods in any case, as most of their counts are too rare to follow."""

WORKER_PERIODS, FEWEST_WORKERS, MOST_CELLS = 4_000_000, 1_000, 60_000_000
"""By default a sample has about so many periods. No sample has fewer than so many workers, or more
than so many periods times counts."""


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Evaluation):
    """A rule at the prices that clear the jobs. It is an `Evaluation` too, so it has a `value`, a
    `routing`, a `lifetime_regret` and that regret's `standard_error`.

    Attributes
    ----------
    prices
        One for each job. Other prices may give the same routing.
    policy
        The rule at those prices, as a WHO policy.
    feasible
        False if no prices were found that clear the jobs. `overused` then says which, and by how
        much, and there is no regret.
    """

    prices: Array
    policy: PricedRule

    def table(self) -> list[dict[str, Any]]:
        """A record for each job, which a data frame takes."""
        market = self.market
        rows = zip(
            market.jobs, self.prices, market.demand(self.routing), market.capacity, strict=True
        )
        return [{"job": j, "price": p, "demand": d, "capacity": c} for j, p, d, c in rows]

    def __str__(self) -> str:
        rest = super().__str__().removeprefix("Policy")
        jobs = [[r["job"], round(r["price"], 6), r["demand"], r["capacity"]] for r in self.table()]
        jobs_table = table(["job", "price", "demand", "capacity"], jobs)
        return f"The equilibrium of {self.policy.name}{rest}\nJobs:\n{jobs_table}"


def equilibrium(
    market: Market,
    rule: Any,
    lifetime: Life,
    method: str = "auto",
    samples: int | None = None,
    seed: Seed = 0,
) -> Equilibrium:
    """What a rule earns in a large market, at the prices at which its demand meets the supply.

    Parameters
    ----------
    market
        The market.
    rule
        "greedy", "thompson", "ucb", a simple rule's name or `QueuePolicy`, or your own object with
        a method `scores(counts, age)`. The counts are as for `CountPolicy.decide`, and it returns
        a score for each row and job. With a parameter `group`, it is told the workers' group.
    lifetime
        N, or a `Lifetime`.
    method
        "lattice" is exact to 1e-6, and "sampled" gives a standard error. By default the first, if
        the lattice is small.
    samples, seed
        How many workers to follow if they are sampled, and their luck.

    Returns
    -------
    Equilibrium
        The `value`, `lifetime_regret`, `routing`, `prices` and `policy`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> cleared = fm.equilibrium(fm.load_market("expert-novice"), "thompson", 30)
    >>> round(cleared.value, 6), cleared.prices.round(3).tolist()
    (0.822756, [0.1, 0.0])
    """
    lifetime, seed = check_life(market, lifetime), check_seed(seed)
    policy = PricedRule(market, rule)
    is_exact = _is_exact(policy, lifetime, one_of(method, ("auto", "lattice", "sampled"), "method"))
    workers = 0 if is_exact else _sample_size(market, lifetime, samples)

    def routings(priced: PricedRule, excess: float) -> Array:
        if is_exact:
            return _exact_routing(priced, lifetime, RARE[excess])[None]
        return sampled_routings(market, priced, lifetime, workers, seed)

    temperatures = EXACT_TEMPERATURES if is_exact else SAMPLED_TEMPERATURES
    enough = FINE if is_exact else ROUGH + 1 / workers
    policy, excess = _cleared(policy, routings, policy.unit * temperatures, enough, FINE * is_exact)
    batches = routings(policy, enough)
    error = 0.0 if is_exact else _standard_error(policy, batches, lambda other: routings(other, 0))
    return _result(policy, lifetime, batches, excess, as_lifetime(lifetime).mean * error)


def _is_exact(policy: PricedRule, lifetime: Life, method: str) -> bool:
    recorded, outcomes = policy.recorded(policy.market), len(policy.market.values)
    counts = outcomes * int((recorded > 0).sum()) + int((recorded == 0).any())

    def fits(ages: int) -> bool:
        capped = math.prod(math.comb(min(int(n), ages) + outcomes, outcomes) for n in recorded)
        states = min(math.comb(ages - 1 + counts, counts), ages * capped)
        return (states <= MOST_STATES and ages <= 1000) or (counts <= 4 and ages <= TWO_JOBS_AGES)

    ages = as_lifetime(lifetime).horizon(ROUGH)
    if method == "lattice" and not fits(ages):
        raise TooLargeError(
            f"The lattice of {policy.name} is too large at N = {lifetime:,}. Lives of up to "
            f"{largest_that_fits(fits, ages):,} periods fit, and the method 'sampled' serves more."
        )
    return method != "sampled" and fits(ages)


def _sample_size(market: Market, lifetime: Life, samples: int | None) -> int:
    life = as_lifetime(lifetime)
    ages, most = life.horizon(1e-12), MOST_CELLS // market.chances[0].size
    usual = np.clip(min(WORKER_PERIODS, most) // ages, FEWEST_WORKERS, 100_000)
    workers = whole_number(usual if samples is None else samples, "The number of samples", 100)
    if workers * ages > most:
        raise TooLargeError(
            f"Following {workers:,} workers through N = {lifetime:,} is too much work. With so "
            f"many, N = {int(most / workers * life.mean / ages):,} fits."
        )
    return workers


def _exact_routing(policy: PricedRule, lifetime: Life, negligible: float) -> Array:
    """Equations (4)-(6) on the lattice, but for states that are rarer than this."""
    market, life = policy.market, as_lifetime(lifetime)
    periods = np.zeros((len(market.workers), len(market.actions)))
    for group in groups_of(market):
        walk = new_walk(market, policy, lifetime, group, unlimited=True)
        walk.negligible = negligible * life.mean
        periods += sum(walked(market, policy, walk, group, life.horizon(ROUGH)))
    return periods / (life.mean if life.quits else periods.sum(axis=1, keepdims=True))


def _cleared(
    policy: PricedRule,
    routings: Callable[[PricedRule, float], Array],
    temperatures: Array,
    enough: float,
    spare: float,
) -> tuple[PricedRule, Array]:
    """The rule at the best prices found for the last temperature, and its excess demand there."""
    market = policy.market
    most = supply(market) - spare * (market.capacity > 0)
    # Where ties decide, prices are linear in the temperature, so two stages foretell the next.
    path = [solve_known_types(market).prices.clip(max=policy.unit)]
    for stage, temperature in enumerate(progress.each(temperatures.tolist(), "Clearing the jobs")):
        goal = enough if temperature == temperatures[-1] else max(enough, ROUGH)

        def demand(prices: Array, heat: float = temperature, goal: float = goal) -> Array:
            mean = routings(policy.at(prices, heat), goal).mean(axis=0)
            return np.asarray(market.prior @ mean[:, :-1])

        trend = (path[-1] - path[-2]) * temperature / temperatures[stage - 1] if stage > 1 else 0
        start = np.where(path[-1] > 0, np.maximum(path[-1] + trend, 0), 0)
        steps = price_steps(demand, start, 0 * most, most, 2 * temperature, NUDGE * temperature)
        tried = []
        for prices, excess in islice(steps, MOST_STEPS):
            tried.append((prices, excess))
            if prices.max() > HOPELESS * policy.unit:
                return policy.at(frozen(prices), temperature), np.where(prices > 0, excess, 0).clip(
                    0
                )
            if np.abs(excess).max() <= goal:
                break
        prices, excess = min(tried, key=lambda pair: np.abs(pair[1]).max())
        path.append(prices)
    return policy.at(frozen(prices), temperature), excess


def _standard_error(
    policy: PricedRule, batches: Array, routings: Callable[[PricedRule], Array]
) -> float:
    """The sampled value's error, by the delta method. A batch that used more of a priced job would
    have met a higher price, so each batch is charged what the value falls by with that demand.

    Beside a kink that can hide much of the error, so the error with no charge is a floor.
    """
    market, priced = policy.market, np.flatnonzero(policy.prices)
    raised = policy.prices + policy.temperature * np.eye(len(market.jobs))[priced]
    moves = [(routings(policy.at(p, policy.temperature)) - batches).mean(axis=0) for p in raised]
    demands = np.reshape([market.demand(move)[priced] for move in moves], (len(priced),) * 2)
    worth = np.linalg.pinv(demands, 1e-3) @ [market.value(move) for move in moves]
    net = [(value := market.value(x), value - market.demand(x)[priced] @ worth) for x in batches]
    return float(np.std(net, axis=0, ddof=1).max() / math.sqrt(len(net)))


def _result(
    policy: PricedRule, lifetime: Life, batches: Array, excess: Array, error: float
) -> Equilibrium:
    market = policy.market
    more: dict[str, Any] = {"prices": policy.prices, "policy": policy, "standard_error": error}
    noise = demand_noise(market, batches)
    method = "sampled" if len(batches) > 1 else "lattice"
    found = Equilibrium.of(market, lifetime, batches.mean(axis=0), method, noise, **more)
    missed = np.abs(excess) * market.total_mass
    is_missed = missed > noise + 1e-6 * market.total_mass
    if found.feasible and not is_missed.any():
        return found
    misses = [
        f"{job} is {'overused' if excess[j] > 0 else 'left unused'} by {number(missed[j], 3)}"
        for j, job in enumerate(market.jobs)
        if job in found.overused or (is_missed[j] and not found.overused)
    ]
    more |= {"feasible": False, "lifetime_regret": None, "priced_lifetime_regret": None}
    note = f"No prices were found that clear the jobs. At the best, {listed(misses)}."
    return Equilibrium.of(market, lifetime, found.routing, method, noise, note=note, **more)
