"""What a routing matrix earns: the objective (7), the capacities (8), the regret and (20)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fluidmatch.model.lifetime import Life, has_quits, mean_life
from fluidmatch.model.market import Market, idle_notes, routing_table, supply
from fluidmatch.support.arrays import TIE, Array, frozen, shares
from fluidmatch.support.text import Summary, listed, number, table
from fluidmatch.theory.known_types import payoff_gaps, solve_known_types

NOISE = 5.0
"""A sampled demand overuses a job only past so many standard errors. With 32 batches, luck alone
does that once in 100,000 times."""


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Summary):
    """The steady state of one policy.

    Attributes
    ----------
    method
        "tree", "lattice", "grid" or "points", which are exact, or "sampled".
    routing
        x_π, with idle last: the periods at each action, over the mean life.
    feasible
        Whether the policy exists and meets the capacities (8). If sampled, it does so within five
        standard errors.
    overused
        The demand in excess of capacity, for each job that has some.
    value
        The payoff rate (7), capacities aside; None if the policy does not exist.
    lifetime_regret
        N (V* - value); None if the policy is infeasible.
    priced_lifetime_regret
        N times V* less the policy's value in (20) at the prices p*.
    standard_error
        Of the lifetime regret, or of the priced one if that is all there is. It is 0 for an exact
        result.
    truncation
        A bound on the error in the lifetime regret from states too rare to follow.
    regret_split
        The lifetime regret by cause, for a policy that works in phases.
    note
        Why the policy is infeasible, where `overused` does not tell the whole story.
    """

    market: Market
    lifetime: Life
    method: str
    routing: Array
    feasible: bool
    overused: dict[str, float]
    value: float | None
    lifetime_regret: float | None
    priced_lifetime_regret: float | None
    standard_error: float
    truncation: float
    regret_split: dict[str, float]
    note: str

    @classmethod
    def of(
        cls,
        market: Market,
        lifetime: Life,
        routing: Array,
        method: str,
        noise: Array | float = 0.0,
        **more: Any,
    ) -> Self:
        """The evaluation of a routing matrix. Each job's demand may pass its capacity by its
        `noise`. `more` sets or overrides fields."""
        routing = frozen(routing if has_quits(lifetime) else shares(routing))
        mean = mean_life(lifetime)
        overused = overused_jobs(market, market.demand(routing), noise)
        priced, unused = regret_rates(market, routing, lifetime)
        fields: dict[str, Any] = {
            "feasible": not overused,
            "overused": overused,
            "value": market.value(routing),
            "lifetime_regret": None if overused else mean * (priced + unused),
            "priced_lifetime_regret": mean * priced,
            "standard_error": 0.0,
            "truncation": 0.0,
            "regret_split": {},
            "note": "",
        }
        return cls(market, lifetime, method, routing, **(fields | more))

    @classmethod
    def of_samples(cls, market: Market, lifetime: Life, batches: Array, **more: Any) -> Self:
        """The evaluation of the mean of independent estimates of a routing matrix."""
        routing = batches.mean(axis=0)
        rates = np.array([regret_rates(market, batch, lifetime) for batch in batches])
        noise = demand_noise(market, batches)
        feasible = not overused_jobs(market, market.demand(routing), noise)
        regrets = mean_life(lifetime) * (rates.sum(axis=1) if feasible else rates[:, 0])
        error = float(regrets.std(ddof=1) / np.sqrt(len(regrets)))
        return cls.of(market, lifetime, routing, "sampled", noise, standard_error=error, **more)

    @property
    def regret(self) -> float | None:
        """V* - value; None if the policy is infeasible."""
        return (
            None
            if self.lifetime_regret is None
            else self.lifetime_regret / mean_life(self.lifetime)
        )

    def __str__(self) -> str:
        where = "policy graph" if self.method == "points" else self.method
        how = "sampled" if self.method == "sampled" else f"exact, on the {where}"
        error = f" ± {self.standard_error:.2g} (standard error)" if self.standard_error else ""
        rows: list[list[str]] = []
        if self.value is not None:
            caveat = "" if self.feasible else " (if jobs were unlimited)"
            rows.append(["payoff rate", number(self.value, 10) + caveat])
        if self.feasible:
            rows.append(["regret V* - W", number(self.regret)])
            rows.append(["N × regret", number(self.lifetime_regret) + error])
            rows += [[f"  from {cause}", number(x)] for cause, x in self.regret_split.items()]
        if self.priced_lifetime_regret is not None:
            priced = number(self.priced_lifetime_regret) + ("" if self.feasible else error)
            rows.append(["N × regret at prices p*, (20)", priced])
        if self.truncation:
            rows.append(["bound on truncation error", number(self.truncation, 2)])
        excess = listed(f"{job} by {number(x, 3)}" for job, x in self.overused.items())
        lines = [
            f"Policy at N = {self.lifetime:,} ({how}): "
            + ("feasible" if self.feasible else "infeasible"),
            self.note or (f"It overuses {excess}." if self.overused else ""),
            table([], rows) if rows else "",
            "Routing:\n" + routing_table(self.market, self.routing),
            *(f"Note: {note}" for note in idle_notes(self.market)),
        ]
        return "\n".join(filter(None, lines))


def overused_jobs(market: Market, demand: Array, noise: Array | float = 0.0) -> dict[str, float]:
    """Constraint (8): the jobs whose demand exceeds their capacity, and by how much."""
    excess = demand - market.capacity
    over = np.flatnonzero(excess > noise + TIE * market.total_mass)
    return {market.jobs[j]: float(excess[j]) for j in over}


def demand_noise(market: Market, batches: Array) -> Array:
    """`[job]`: how far luck may have moved the demand, given independent estimates of a routing."""
    demands = np.array([market.demand(batch) for batch in batches])
    return np.asarray(NOISE * demands.std(axis=0) / np.sqrt(max(len(batches) - 1, 1)))


def regret_rates(market: Market, routing: Array, life: Life) -> tuple[float, float]:
    """V* - W in two parts: the gaps in price-adjusted payoff, and the priced jobs left unused.

    Subtracting W from V* directly would leave only rounding noise at long lifetimes.
    """
    prices = solve_known_types(market, life).prices
    slack = supply(market) - market.prior @ routing[:, :-1]
    slack[np.abs(slack) < 1e-14] = 0.0
    gaps = market.mass @ (routing * payoff_gaps(market, prices)).sum(axis=1)
    if has_quits(life):  # Then the periods that a worker is not there are lost too.
        forgone = solve_known_types(market, life).routing - routing
        gaps = market.mass @ (forgone * market.adjusted_payoff(prices)).sum(axis=1)
    return float(gaps), market.total_mass * float(prices @ slack)
