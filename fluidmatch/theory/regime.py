"""How the optimum's regret behaves in long lives, as far as that is known.

Only the types that arrive and the jobs that come play a part, and identical types count as one. Of
that market, three things can be shown:

- N × regret grows if C > 0 at any optimal prices. Proposition A.1's lower bound needs only that the
  prices are optimal, and so holds without generalized imbalance.
- It vanishes if an optimal routing can be learned on jobs that lose nothing.
- It has no log N term if C = 0 and Theorem 5.1 applies.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fluidmatch.model.groups import group_numbers, groups_of
from fluidmatch.model.lifetime import Life, Lifetime, as_lifetime
from fluidmatch.model.market import Market, supply
from fluidmatch.support.arrays import Array
from fluidmatch.support.text import number
from fluidmatch.theory import goals
from fluidmatch.theory.imbalance import generalized_imbalance
from fluidmatch.theory.known_types import (
    solve_known_types,
)
from fluidmatch.theory.linear import solve_lp
from fluidmatch.theory.optimal_prices import central_prices

VANISHES, LEVELS_OFF, GROWS, UNKNOWN = "vanishes", "levels off", "grows", "unknown"

SLIVER = 1e-5
"""The share of a life that is asked for, to see whether a job can be used at all."""

Pool = tuple[int, ...]


class Regime(NamedTuple):
    """What N times the optimum's regret does as N grows: a word, and a sentence that says why."""

    name: str
    reason: str


def regime(market: Market, lives: Iterable[Life] = ()) -> Regime:
    """The regime of a market, for lives like these."""
    for life in map(as_lifetime, lives):
        if not meets_footnote_6(life):
            return Regime(
                UNKNOWN,
                "The limit of N × regret is not known, since Theorem 5.1 needs nearly every life "
                f"to be long (footnote 6). At N = {life:,}, {_short_share(life):.0%} of the lives "
                "are far shorter than the mean, and their workers leave before much is learned.",
            )
    return _regime(market)


def meets_footnote_6(life: Life) -> bool:
    """Whether a life passes N / polylog N with high probability, and no one quits.

    The footnote names no numbers. We ask that at most 1 / log² N of the lives end within
    N / log² N periods. Fixed, Poisson and geometric lives always meet that.
    """
    own = as_lifetime(life)
    return not own.quits and _short_share(own) * math.log(own.mean) ** 2 <= 1


def _short_share(life: Lifetime) -> float:
    """The share of lives that last at most N / log² N."""
    if life.kind != "observed":
        return 0.0
    short = int(life.mean / max(math.log(life.mean), 1.0) ** 2)
    return float(1 - life.survival(short + 1, short)[0])


@lru_cache(maxsize=64)
def _regime(market: Market) -> Regime:
    if not market.capacity.any():
        return Regime(VANISHES, "There is no regret, since no job ever comes.")
    core = without_spares(market)
    doubt = _why_the_theorem_fails(core)
    if (constant := goals.learning_goals(core).constant) > 0 and doubt:
        return Regime(
            GROWS,
            f"In the limit, N × regret grows at least as fast as {number(constant, 4)} log N, by "
            "Proposition A.1 at the optimal prices with the greatest C. That is only a lower "
            f"bound, since {doubt}.",
        )
    if constant > 0:
        return Regime(GROWS, "In the limit, N × regret grows as C log N.")
    if _learning_is_free(core):
        reason = "the jobs that workers should do anyway teach enough."
        return Regime(VANISHES, f"In the limit, N × regret vanishes: {reason}")
    if doubt:
        reason = "No optimal prices give C > 0, and learning is not free."
        return Regime(UNKNOWN, f"The limit of N × regret is not known, since {doubt}. {reason}")
    reason = "learning has a cost, but by Theorem 5.1 it has no log N term."
    return Regime(LEVELS_OFF, f"In the limit, N × regret levels off: {reason}")


def without_spares(market: Market) -> Market:
    """The same problem, with no closed job, no absent type, and no two types alike."""
    jobs = market.capacity > 0
    present = np.flatnonzero(market.mass > 0)
    seen = (market.chances * market.allowed[:, :, None])[:, jobs].reshape(len(market.mass), -1)
    rows = np.column_stack([group_numbers(market), seen])[present]
    _, first, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    if jobs.all() and len(first) == len(market.mass):
        return market
    types = present[first]
    names = [job for job, is_open in zip(market.jobs, jobs, strict=True) if is_open]
    groups = [market.groups[i] for i in types] if market.groups else []
    return Market.graded(
        market.chances[types][:, jobs],
        market.values,
        np.bincount(which.ravel(), market.mass[present]),
        market.capacity[jobs],
        jobs=names,
        job_values=market.job_values[jobs],
        job_costs=market.job_costs[jobs],
        groups=groups,
        eligible={g: {*own} & {*names} for g, own in market.eligible.items() if g in groups},
    )


def _why_the_theorem_fails(market: Market) -> str:
    """A clause, which is empty if Theorem 5.1 applies."""
    if len(goals.lookalikes(market)):
        return "two types differ by no more than rounding"
    holds = generalized_imbalance(market).holds
    if holds is None:
        return "there are too many subsets to check generalized imbalance"
    return "" if holds else "generalized imbalance fails"


def _learning_is_free(market: Market) -> bool:
    """Whether an optimal routing can be reached in stages that lose nothing.

    Types that are not yet told apart must be treated alike, on jobs that are best for them all.
    Any share of a long life on such a job splits them by their payoffs there, with an error that
    falls exponentially in N. The capacities may leave no room for a job, so those are struck out
    until the rest agree.
    """
    struck: set[tuple[Pool, int]] = set()
    while True:
        stages = _stages(market, struck)
        used = _usable(market, stages) if stages else None
        if used is None:
            return False
        if used.all():
            return True
        struck |= {stage for stage, usable in zip(stages, used, strict=True) if not usable}


def _stages(market: Market, struck: set[tuple[Pool, int]]) -> list[tuple[Pool, int]]:
    """Each pool of types that arises, with each action that is free for it."""
    best = goals.learning_goals(market).best_jobs
    chances = market.chances
    tie = goals.chance_tie(chances)
    stages, waiting = [], [tuple(group.types.tolist()) for group in groups_of(market)]
    while waiting:
        pool = waiting.pop()
        shared = np.flatnonzero(best[list(pool)].all(axis=0)).tolist()
        free = [action for action in shared if (pool, action) not in struck]
        stages += [(pool, action) for action in free]
        parts = defaultdict(list)
        jobs = [job for job in free if job < len(market.jobs)]
        for i in pool:
            parts[(chances[i, jobs] / tie).round().tobytes()].append(i)
        if len(parts) > 1:
            waiting += map(tuple, parts.values())
    return stages


def _usable(market: Market, stages: list[tuple[Pool, int]]) -> Array | None:
    """Which stages can have some share of a life in a routing that earns V*. None if none does."""
    import cvxpy as cp

    members = np.zeros((len(market.workers), len(stages)))
    demand = np.zeros((len(market.actions), len(stages)))
    for k, (pool, action) in enumerate(stages):
        members[list(pool), k] = 1.0
        demand[action, k] = market.prior[list(pool)].sum()
    share, taken = cp.Variable(len(stages), nonneg=True), cp.Variable(len(stages))
    spare = supply(market) - demand[:-1] @ share
    priced = solve_known_types(market).priced
    limits = [members @ share == 1, spare >= 0, cp.multiply(priced, spare) == 0]
    problem = cp.Problem(cp.Maximize(cp.sum(taken)), [*limits, SLIVER * taken <= share, taken <= 1])
    return taken.value > 1e-3 if solve_lp(problem) else None


def bound_prices(market: Market, lifetime: float) -> Array:
    """The optimal prices at which (20) shows C log N, in a market without spares.

    In a balanced market C is greatest at the border of their range. Right there a wrong label costs
    nothing, so these lie inside it, and approach it as N grows.
    """
    border = goals.learning_goals(market).constant_prices
    central = central_prices(solve_known_types(market))
    if central is None:
        return border
    return np.asarray(border + (central - border) / max(math.log(lifetime), 1.0))
