"""The exact engine: the price search, run on the lattice of counts."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from fluidmatch.market import Market
from fluidmatch.optimal.budget import Budget, OutOfTimeError
from fluidmatch.optimal.engine import Engine, Response
from fluidmatch.optimal.lattice.model import (
    MAX_LIFETIME,
    Lattice,
    peak_bytes,
    state_count,
    table_bytes,
)
from fluidmatch.optimal.lattice.policy import OptimalPolicy
from fluidmatch.optimal.lattice.shortlist import MAX_BYTES as SHORTLIST_BYTES
from fluidmatch.optimal.lattice.shortlist import Shortlist
from fluidmatch.optimal.search.prices import PriceSearch
from fluidmatch.optimal.solution import EXACT, Solution, report_gap
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team
from fluidmatch.support.errors import largest_that_fits
from fluidmatch.support.resources import has_room, memory_left
from fluidmatch.theory.known_types import solve_known_types

MAX_BYTES = 3 * 10**9
MAX_KEPT_STATES = 150_000_000
"""Up to this size a pass keeps all its values, from which a shortlist is made."""

KEPT_BYTES = 11
"""For each state, with the ends of lives and a shortlist's own values."""

MAX_PASSES = 3_000
WARM_STATES, WARM_LIFETIME = 200_000, 8
"""Past these, half the lifetime is solved first: that is cheap, and its prices are close."""

SHORTLIST_STATES = 100_000
"""A smaller lattice is as quick to pass over as a shortlist is to make."""

SHORTLIST_CHANCES = 4
"""Shortlists give way to full passes once so many have failed to halve the gap."""

MIX_SECONDS = 1.5e-7
"""About the time to put one reached state of one policy into the final table."""

MARGIN = 0.024
"""The most lifetime payoff that a shortlisted action may lose. More costs more than it saves."""


class LatticeEngine(Engine):
    """W^N to within 1e-9 per unit of mass, for few jobs."""

    name, exact = "lattice", True

    def obstacle(self, market: Market, lifetime: int) -> str | None:
        types, jobs = market.payoff.shape

        def allowed(n: int) -> bool:
            return n <= MAX_LIFETIME and table_bytes(types, jobs, n) <= MAX_BYTES

        def fits(n: int) -> bool:
            return allowed(n) and has_room(peak_bytes(types, jobs, n))

        if fits(lifetime):
            return None
        most = largest_that_fits(fits, min(lifetime, MAX_LIFETIME + 1))
        digits = math.log10(state_count(jobs, lifetime))
        excess = f"past its limits of {MAX_BYTES / 1e9:g} GB of tables and N = {MAX_LIFETIME}"
        if allowed(lifetime):
            needed, memory = peak_bytes(types, jobs, lifetime), memory_left()
            excess = (
                f"and needs {needed / 1e9:.2g} GB of memory where {memory / 1e9:.2g} GB is free"
            )
        return (
            f"At N = {lifetime:,} the lattice has {10 ** (digits % 1):.1f}e{int(digits)} states, "
            f"{excess}. The largest lifetime that fits is {most}."
        )

    def cost(self, market: Market, lifetime: int) -> float:
        """The time of a solve, counted in the states of a market of 3 jobs and few types."""
        types, jobs = market.payoff.shape
        return state_count(jobs, lifetime) * max(jobs / 3, 1) ** 2 * max(types / 6, 1)

    def solve(self, market: Market, lifetime: int, tolerance: float, budget: Budget) -> Solution:
        with Team() as team:
            search, lattice = _search(market, lifetime, EXACT / 10, team, budget)
        counts, probabilities, routing = lattice.mix(search.mixture())
        policy = OptimalPolicy(market, lifetime, search.prices, counts, probabilities)
        bound, prices = search.upper, search.prices
        return Solution.of(market, lifetime, self.name, policy, routing, bound, prices)

    def respond(
        self, market: Market, lifetime: int, rewards: Array, tolerance: float, budget: Budget
    ) -> Response:
        with Team() as team:
            lattice = Lattice(market.payoff, lifetime, team, checkpoint=budget.check)
            bound = lattice.backward_for(market.prior, rewards)
        return Response(lattice.forward()[0], bound)

    def bound(
        self, market: Market, lifetime: int, prices: Array, tolerance: float, budget: Budget
    ) -> float:
        with Team() as team:
            lattice = Lattice(market.payoff, lifetime, team, checkpoint=budget.check)
            return lattice.backward(market.prior, prices)


def _search(
    market: Market, lifetime: int, goal: float, team: Team, budget: Budget
) -> tuple[PriceSearch[Array], Lattice]:
    states = state_count(len(market.jobs), lifetime)
    prices, radius = solve_known_types(market).prices, 1 / (lifetime + 4)
    if states > WARM_STATES and lifetime > WARM_LIFETIME:
        prices = _search(market, lifetime // 2, 0.01 / lifetime, team, budget)[0].prices
        radius /= 3
    chances = 0
    if SHORTLIST_STATES < states <= MAX_KEPT_STATES:
        values_and_edges = KEPT_BYTES * states + min(SHORTLIST_BYTES, 32 * len(prices) * states)
        peak = peak_bytes(len(market.workers), len(prices), lifetime) + values_and_edges
        chances = SHORTLIST_CHANCES if has_room(peak) else 0
    search: PriceSearch[Array] = PriceSearch(market, prices, radius, budget.deadline)

    def checkpoint() -> None:
        if budget.deadline < math.inf:
            scripts = (script for _, script in search.mixture() if script is not None)
            budget.check(reserve=MIX_SECONDS * sum(map(len, scripts)))

    lattice = Lattice(market.payoff, lifetime, team, chances > 0, checkpoint)
    with suppress(OutOfTimeError):
        _close_gap(market, search, lattice, goal, chances, checkpoint)
    progress.report(f"Lattice, N = {lifetime}", 1.0)
    return search, lattice


def _close_gap(
    market: Market,
    search: PriceSearch[Array],
    lattice: Lattice,
    goal: float,
    chances: int,
    checkpoint: Callable[[], None],
) -> None:
    prior, gap = market.prior, math.inf
    while search.upper - search.lower > goal and search.passes < MAX_PASSES:
        prices = search.propose()
        search.prove(prices, lattice.backward(prior, prices))
        before, gap = gap, search.upper - search.lower
        if gap <= goal:
            break
        done = math.log(gap) / math.log(goal)
        report_gap(f"Lattice, N = {lattice.lifetime}", done, search.lower, search.upper)
        chances -= gap > before / 2
        if chances <= 0 or not _polish(search, lattice, prior, prices, goal, checkpoint):
            chances = 0
            routing, script = lattice.forward()
            value = market.value(routing) / market.total_mass
            search.offer(prices, value, prior @ routing[:, :-1], script)


def _polish(
    search: PriceSearch[Array],
    lattice: Lattice,
    prior: Array,
    prices: Array,
    goal: float,
    checkpoint: Callable[[], None],
) -> bool:
    """Search near the prices of the last full pass, on its shortlist. False if that won't fit."""
    gap = min(search.upper - search.lower, 0.01)
    margin = min(MARGIN, math.sqrt(gap))  # The bound is about quadratic in the price error.
    shortlist = Shortlist(lattice, prior, margin, least_mass=min(gap, 1e-3) / 10)
    if not shortlist.complete:
        return False
    search.restart(0.3 * margin)
    enough = max(goal / 2, gap**1.5 / 25)  # About what the next full pass will be able to prove.
    for _ in range(20 + 10 * len(prices)):
        checkpoint()
        nearby = search.propose()
        left_the_shortlist = np.abs(nearby - prices).max() > 2 * margin
        if search.gap <= enough or left_the_shortlist:
            break
        search.offer(nearby, *shortlist.best(nearby))
    search.restart()
    return True
