"""What `solve`, `maximize` and `nearest` return: a policy, and what is proven about it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

import fluidmatch
from fluidmatch.dynamics.evaluation import overused_jobs
from fluidmatch.dynamics.policy import Policy
from fluidmatch.model.lifetime import Life, has_quits, mean_life
from fluidmatch.model.market import Market, job_table, remarks, routing_records, routing_table
from fluidmatch.optimal.explanation import explanation
from fluidmatch.support.arrays import Array, frozen
from fluidmatch.support.text import Summary, bracket, listed, number, some_of, table
from fluidmatch.theory.known_types import KnownTypes, solve_known_types

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fluidmatch.checker.objective import Certificate

EXACT = 1e-9
"""An exact engine's upper bound is within this of its value, as a share of what is at stake."""

ROUNDING = 1e-12
"""A bound that is further above V* than this share of it was not proven at its prices."""

LEAST_REGRET = 0.1
"""The tolerance is relative to at least this much lifetime regret, in stakes, since some
markets have a regret that vanishes exponentially in N. At 1%, a width of 0.001 is enough."""

ECHO = 1e-15
"""An engine that builds on another may hand back its policy or its bound, this much changed."""

ATTAINED = 1e-6
"""A routing this close to a target counts as the target."""

DUAL_NOISE = 1e-6
"""A summary shows a smaller dual variable as 0. This is a share of the objective's range."""

STOPPED_SHORT = "The engine stopped short of the accuracy asked for. The bracket holds."
NOT_UNIQUE = "These prices are not unique, as W^N has a kink here. Its sensitivity has their range."
ASSUMPTION = (
    "The bound allows {:.1g} for the convex solver's residual, which assumes that cvxpy's\n"
    "auxiliary variables are at most about twice as large at the optimum as where it was measured."
)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Summary):
    """What every answer has.

    Attributes
    ----------
    method
        The engine of the policy: "tree", "lattice", "grid" or "points".
    policy
        A WHO policy.
    routing
        Its routing matrix, with idle last.
    converged
        False if the engine stopped short of the accuracy asked for.
    """

    market: Market
    lifetime: Life
    method: str
    policy: Policy
    routing: Array
    converged: bool

    @property
    def known_types(self) -> KnownTypes:
        """V*, x* and p* in the same model."""
        return solve_known_types(self.market, self.lifetime)

    @property
    def payoff_rate(self) -> float:
        """The policy's payoff per period, which is what `solve` maximises."""
        return self.market.value(self.routing)

    @property
    def type_payoffs(self) -> Array:
        """The payoff per period of one worker of each type."""
        return (self.routing[:, :-1] * self.market.earnings).sum(axis=1)

    @property
    def feasible(self) -> bool:
        """Whether the routing meets the capacities (8)."""
        return not overused_jobs(self.market, self.market.demand(self.routing))

    def table(self) -> list[dict[str, Any]]:
        """A record for each worker type and action, which a data frame takes."""
        return routing_records(self.market, share=self.routing, **self._other_columns())

    def _other_columns(self) -> dict[str, Array]:
        return {"known_types_share": self.known_types.routing}

    def explain(self) -> str:
        """The policy in words: what a new worker gets, when she is moved, and what that costs."""
        return explanation(self)

    def plot(self, *, ax: Any = None) -> Figure:
        """The routing, beside the target or the one that earns most with known types."""
        return fluidmatch.figures.plot_routing(self, ax=ax)


@dataclass(frozen=True, eq=False, repr=False)
class Bracket(Result):
    """An answer that maximises something: `value` ≤ the optimum ≤ `upper_bound`.

    Attributes
    ----------
    value
        The objective at the policy.
    upper_bound
        No feasible policy does better.
    tolerance
        The gap asked for, as a share of what not knowing the types costs. It is 0 for an exact
        engine.
    """

    value: float
    upper_bound: float
    tolerance: float

    @property
    def exact(self) -> bool:
        """Whether the value is the optimum: to 1e-9 of the `stake` for `solve`, and to 1e-7 of
        the objective's range for `maximize`."""
        return self.converged and not self.tolerance

    def _bound_with_gap(self, digits: int) -> str:
        gap = number(self.upper_bound - self.value, 2)
        return f"{number(self.upper_bound, digits)} (gap {gap})"


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Bracket):
    """An answer to problem (7)-(9), whose optimum is W^N.

    Attributes
    ----------
    prices
        The prices at which the bound was proven. They are p^N when the gap is closed.
    bound_method
        The engine of the bound.
    unique_prices
        False if other prices are optimal too, because W^N has a kink. `sensitivity` gives their
        range. It is None for a bracket.
    free_directions
        For `sensitivity`: the ways in which the prices might move.
    """

    prices: Array
    bound_method: str
    unique_prices: bool | None = None
    free_directions: Array | None = None

    @classmethod
    def of(
        cls,
        market: Market,
        lifetime: Life,
        method: str,
        policy: Policy,
        routing: Array,
        bound: float,
        prices: Array,
        tolerance: float = 0.0,
        bound_method: str = "",
    ) -> Solution:
        """A solution from a policy's routing, and a bound per unit of mass. Both are checked.

        A bound that the policy beats gives way to V*. A policy that overuses a job is never
        `converged`.
        """
        known = solve_known_types(market, lifetime)
        mass = market.total_mass
        value = min(market.value(routing), known.value)
        upper = float(bound * mass)
        size = mass * known.unit
        slack = ROUNDING + EXACT * has_quits(lifetime)  # V* is then an LP's answer too.
        if not value - EXACT * size <= upper <= known.value + slack * max(size, known.value):
            upper, prices = known.value, known.prices
        # A job that can never fill needs no price, and (20) is no higher without one.
        prices = np.where(market.capacity > mass, 0.0, prices)
        upper = float(np.clip(upper, value, known.value))
        draft = cls(
            market,
            lifetime,
            method,
            policy,
            frozen(routing),
            converged=False,
            value=value,
            upper_bound=upper,
            tolerance=tolerance,
            prices=frozen(np.array(prices) + 0.0),
            bound_method=bound_method or method,
        )
        closed = upper - value <= draft.allowed_gap
        return replace(draft, converged=bool(closed and draft.feasible))

    def merged(self, other: Solution) -> Solution:
        """The better policy of the two, with the better bound."""
        echo = ECHO * self.stake
        better = other if other.value > self.value + echo else self
        prover = other if other.upper_bound < self.upper_bound - echo else self
        return Solution.of(
            self.market,
            self.lifetime,
            better.method,
            better.policy,
            better.routing,
            prover.upper_bound / self.market.total_mass,
            prover.prices,
            max(self.tolerance, other.tolerance),
            prover.bound_method,
        )

    @property
    def stake(self) -> float:
        """The payoff rate of which every tolerance is a share. It is the total mass in most markets
        of wins and losses, and less where payoffs are small or learning can gain little."""
        return self.market.total_mass * self.known_types.unit

    @property
    def allowed_gap(self) -> float:
        """The gap between the value and the bound that was asked for."""
        return self.stake * allowed_gap(self.regret / self.stake, self.lifetime, self.tolerance)

    @property
    def regret(self) -> float:
        """V* - value."""
        return self.known_types.value - self.value

    @property
    def lifetime_regret(self) -> float:
        """N times the regret."""
        return mean_life(self.lifetime) * self.regret

    @property
    def lifetime_regret_between(self) -> tuple[float, float]:
        """A proven interval for N (V* - W^N)."""
        low = mean_life(self.lifetime) * (self.known_types.value - self.upper_bound)
        return low, self.lifetime_regret

    @property
    def width(self) -> float:
        """(high - low) / high of that interval."""
        low, high = self.lifetime_regret_between
        return (high - low) / high if high > 0 else 0.0

    def _other_columns(self) -> dict[str, Array]:
        return super()._other_columns() | {
            "price": np.append(self.prices, 0.0),
            "known_types_price": np.append(self.known_types.prices, 0.0),
        }

    def __str__(self) -> str:
        exact = self.exact
        between = self.lifetime_regret_between
        width = f"{bracket(*between)}, width {shortfall(*between)}"
        digits = 11 if exact else 8 + len(str(round(mean_life(self.lifetime)))) // 2
        rows = [
            ["value of the policy", number(self.value, digits)],
            ["upper bound on W^N", self._bound_with_gap(digits)],
            ["known types V*", number(self.known_types.value, digits)],
            ["regret V* - value", number(self.regret)],
            ["N × regret", number(self.lifetime_regret)],
            *([] if exact else [["optimal N × regret in", width]]),
        ]
        lines = [
            self._heading(),
            table([], rows),
            "Routing and prices:",
            routing_table(self.market, self.routing, self.prices),
            *[NOT_UNIQUE] * (self.unique_prices is False),
            *remarks(self.market, self.lifetime),
        ]
        if not self.converged:
            lines.insert(1, STOPPED_SHORT)
        elif not exact and self.width > self.tolerance:
            lines.insert(
                1, "The regret is so close to 0 that the tolerance is met in absolute terms."
            )
        return "\n".join(lines)

    def _heading(self) -> str:
        where, engines = f"WHO policy at N = {self.lifetime:,}", f"{self.method} engine"
        if self.exact:
            return f"Optimal {where} (exact, {engines})"
        if self.bound_method != self.method:
            engines += f", bound from the {self.bound_method} engine"
        low, high = self.lifetime_regret_between
        claim = f"with a width of {shortfall(low, high)} of its regret"
        claim += f", which is only {number(high, 2)} / N" * (
            self.converged and self.width > self.tolerance
        )
        return f"{'Near-optimal ' * self.converged}{where}, {claim} (proven bracket, {engines})"


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Bracket):
    """The best policy found for a user's objective and constraints.

    Attributes
    ----------
    known_types_value
        The objective's optimum if the types were known.
    allowed_gap
        The gap asked for, in the objective's units.
    missed
        Any constraint that the policy misses as written, and by how much. The result has then not
        converged.
    solver_allowance
        The part of the bound that stands for the convex solver's residual.
    certificate
        What `verify` needs.
    prices
        What a unit more of each job's capacity would add to the objective. It is NaN for a job
        with no capacity. Like the duals, these are the numbers that prove the bound, so no change
        adds more than they say.
    duals
        For each constraint, by its name: what the objective would gain for each unit by which it is
        loosened, or by which an equation's right side rises. It has the constraint's shape.
    """

    known_types_value: float
    allowed_gap: float
    missed: dict[str, float]
    solver_allowance: float
    certificate: Certificate
    prices: Array
    duals: dict[str, Any]

    def __str__(self) -> str:
        kind = "exact" if self.exact else "not feasible" if self.missed else "proven bracket"
        best = self.known_types.value
        share = f" ({self.payoff_rate / best:.1%} of V*)" if best > 0 else ""
        rows = [
            ["objective of the policy", number(self.value, 8)],
            ["upper bound", self._bound_with_gap(8)],
            ["with known types", number(self.known_types_value, 8)],
            ["payoff rate", number(self.payoff_rate) + share],
        ]
        adjective = "Optimal " if self.exact else "Near-optimal " * self.converged
        return "\n".join(
            [
                f"{adjective}WHO policy for the objective at N = {self.lifetime:,} "
                f"({kind}, {self.method} engine)",
                *self._shortcomings(),
                table([], rows),
                *[ASSUMPTION.format(self.solver_allowance)] * (self.solver_allowance > 0),
                "Payoff per period:",
                table([], zip(self.market.workers, self.type_payoffs.round(6), strict=True)),
                "Routing and prices:",
                routing_table(self.market, self.routing, self._shown(self.prices)),
                *self._dual_lines(),
                *remarks(self.market, self.lifetime),
            ]
        )

    def _shown(self, duals: Array) -> Array:
        """Some dual variables, without the convex solver's noise."""
        return np.where(np.abs(duals) < DUAL_NOISE * self.certificate.unit, 0.0, duals)

    def _dual_lines(self) -> list[str]:
        rows = [
            [name, some_of([number(x, 4) for x in self._shown(np.ravel(dual))])]
            for name, dual in self.duals.items()
            if not isinstance(dual, list)
        ]
        return (
            ["What a unit of slack in each constraint is worth:", table([], rows)] if rows else []
        )

    def _shortcomings(self) -> list[str]:
        if not self.missed:
            return [STOPPED_SHORT] * (not self.converged)
        each = listed(f"{name} by {number(miss, 3)}" for name, miss in self.missed.items())
        return [f"The policy misses {each}, so only the upper bound holds. Loosen that a little."]


@dataclass(frozen=True, eq=False, repr=False)
class Nearest(Result):
    """The routing of a WHO policy that is nearest to a target. It need not meet the capacities.

    Attributes
    ----------
    target
        The routing asked for, with idle last.
    weights
        With `limit`, a separating inequality: Σ weights x ≤ limit for every x in X^N, and not for
        the target. Both are None if there is no such proof.
    """

    target: Array
    weights: Array | None
    limit: float | None

    @property
    def distance(self) -> float:
        """The Euclidean distance from the policy's routing to the target."""
        return float(np.linalg.norm(self.routing - self.target))

    @property
    def least_distance(self) -> float:
        """No policy comes closer, as the inequality proves."""
        if self.weights is None or self.limit is None:
            return 0.0
        return min(float((self.weights * self.target).sum()) - self.limit, self.distance)

    @property
    def learnable(self) -> bool | None:
        """True if the policy is within 1e-6 of the target, False if none can be on it, and None if
        the engine could show neither."""
        return self.distance <= ATTAINED or (None if self.weights is None else False)

    def _other_columns(self) -> dict[str, Array]:
        weights = np.full(self.target.shape, np.nan) if self.weights is None else self.weights
        return {"target": self.target, "weight": weights}

    def __str__(self) -> str:
        verdict = {True: "can be", False: "cannot be", None: "may or may not be"}[self.learnable]
        lines = [
            f"The routing {verdict} learned at N = {self.lifetime:,} ({self.method} engine)",
            *[STOPPED_SHORT] * (not self.converged),
            f"Its distance from X^N is in {bracket(self.least_distance, self.distance, 6)}.",
            "The nearest routing found:",
            routing_table(self.market, self.routing),
        ]
        if self.weights is not None:
            rows = [
                [n, *w.round(6)] for n, w in zip(self.market.workers, self.weights, strict=True)
            ]
            lines += [
                f"With these weights, no policy's routing sums to more than {number(self.limit)}, "
                f"and the target's does to {number((self.weights * self.target).sum())}.",
                job_table(["worker", *self.market.actions], rows),
            ]
        return "\n".join(lines)


def allowed_gap(regret: float, lifetime: Life, tolerance: float) -> float:
    """The gap, in stakes, at which a solve has converged; exact if the tolerance is 0."""
    return (
        max(tolerance * max(regret, LEAST_REGRET / mean_life(lifetime)), 2e-14)
        if tolerance
        else EXACT
    )


def shortfall(value: float, bound: float) -> str:
    """The most that a value can be under the optimum, as a percentage rounded up to two digits."""
    percent = 100 * min(max(bound - value, 0.0) / bound, 1.0) if bound > 0 else 0.0
    unit = 10.0 ** (math.floor(math.log10(percent)) - 1) if percent > 0 else 1.0
    return f"{number(math.ceil(percent / unit) * unit, 3)}%"
