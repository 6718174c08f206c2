"""`sensitivity`: the derivatives of W^N in every number of a market.

By the envelope theorem they are those of the Lagrangian (20), with the policy and the prices held
fixed. A payoff counts twice: it is earned, and it changes what the policy learns.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

import fluidmatch
from fluidmatch.market import job_table, supply
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.columns import stacked
from fluidmatch.optimal.engines import ENGINES, running
from fluidmatch.optimal.kinks import price_ranges
from fluidmatch.optimal.policy.slopes import chance_slopes
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.results import Solution
from fluidmatch.support.arrays import Array, frozen
from fluidmatch.support.errors import InputError
from fluidmatch.support.text import Summary, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHOWN_RANGE = 1e-4
"""A narrower range of prices, in units of what is at stake, is not pointed out."""


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Summary):
    """What W^N gains for each unit by which one number of the market rises.

    Attributes
    ----------
    solution
        The one that was given. If it is a bracket, these are the derivatives of what its policy
        earns at its prices, and nothing is proven of W^N's.
    payoff
        `[type, job]`. With grades, it rises as the best outcome takes chance from the worst.
    chances
        `[type, job, outcome]`, as that outcome takes chance from outcome 0.
    mass
        `[type]`.
    capacity
        `[job]`: the shadow prices.
    job_values, job_costs
        `[job]`.
    """

    solution: Solution
    payoff: Array
    chances: Array
    mass: Array
    capacity: Array
    job_values: Array
    job_costs: Array

    @cached_property
    def capacity_between(self) -> Array:
        """`[job, 2]`: the least and the greatest shadow price. They differ at a kink, where more
        capacity gains the least, and less loses the greatest. There they take a few more solves."""
        return frozen(_capacity_between(self.solution, self.capacity) + 0.0)

    @property
    def exact(self) -> bool:
        """Whether these are the derivatives of the optimum itself."""
        return self.solution.exact

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        names = "payoff chances mass capacity capacity_between job_values job_costs exact"
        return {name: getattr(self, name) for name in names.split()}

    def table(self) -> list[dict[str, Any]]:
        """A record for each payoff, mass and capacity, which a data frame takes."""
        market = self.solution.market
        rows: list[tuple[Any, ...]] = [
            ("payoff", market.workers[i], market.jobs[j], slope, None, None)
            for (i, j), slope in np.ndenumerate(self.payoff)
        ]
        masses = zip(market.workers, self.mass, strict=True)
        rows += [("mass", worker, None, slope, None, None) for worker, slope in masses]
        prices = zip(market.jobs, self.capacity, self.capacity_between.tolist(), strict=True)
        rows += [("capacity", None, job, slope, *ends) for job, slope, ends in prices]
        keys = "number", "worker", "job", "derivative", "least", "greatest"
        return [dict(zip(keys, row, strict=True)) | {"derivative": float(row[3])} for row in rows]

    def plot(self, *, ax: Any = None) -> Figure:
        """The derivatives in the payoffs, the masses and the capacities."""
        return fluidmatch.figures.plot_sensitivity(self, ax=ax)

    def __str__(self) -> str:
        best = self.solution
        market = best.market
        digits = 6 - int(np.floor(np.log10(best.known_types.unit)))
        by_type = np.column_stack([self.mass, self.payoff]).round(digits)
        rows = [[name, *row] for name, row in zip(market.workers, by_type, strict=True)]
        rows.append(["capacity", "", *self.capacity.round(digits)])
        if market.has_money:
            rows += [["job value", "", *self.job_values], ["job cost", "", *self.job_costs]]
        title = f"Derivatives of W^N at N = {best.lifetime:,} (exact)"
        if not self.exact:
            title = (
                f"Derivatives at N = {best.lifetime:,} for the policy found, and not the optimum"
            )
        lines = [f"{title}. A type's entry under a job is for her payoff:"]
        return "\n".join(
            [*lines, job_table(["worker", "mass", *market.jobs], rows), *self._kinks()]
        )

    def _kinks(self) -> list[str]:
        market = self.solution.market
        wide = np.diff(self.capacity_between)[:, 0] > SHOWN_RANGE * self.solution.known_types.unit
        lines = [
            f"The price of {market.jobs[j]} is anywhere from {number(low, 4)} to {number(high, 4)}."
            for j, (low, high) in enumerate(self.capacity_between.tolist())
            if wide[j]
        ]
        if (wide & (market.capacity > 0)).any():
            lines.append("So W^N has a kink here, and the other derivatives depend on the price.")
        if not market.chances[market.allowed].all() or not market.mass.all():
            lines.append(
                "A chance or a mass of 0 can only rise. If policies tie there, W^N may gain more "
                "than is shown."
            )
        return lines


def sensitivity(solution: Solution) -> Sensitivity:
    """The derivatives of W^N in each payoff, mass and capacity, for less than another solve.

    Parameters
    ----------
    solution
        A result of `solve`.

    Returns
    -------
    Sensitivity
        `payoff`, `mass` and `capacity` have the shapes of the market's own. `capacity_between` has
        the range of each shadow price. Print it, or call `table()` or `plot()`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> slopes = fm.sensitivity(fm.solve(fm.load_market("expert-novice"), 12))
    >>> slopes.payoff.round(3).tolist()
    [[0.147, 0.399], [0.453, -0.025]]
    """
    if not isinstance(solution, Solution):
        raise InputError(
            f"sensitivity takes a result of solve, not a {type(solution).__name__}. A result of "
            "maximize has its own prices and duals."
        )
    market, routing = solution.market, solution.routing
    prices = solution.prices if solution.exact else getattr(solution.policy, "prices", None)
    prices = solution.prices if prices is None else np.where(supply(market) > 1, 0.0, prices)
    rewards = market.adjusted_payoff(prices)
    flows = market.mass[:, None] * routing[:, :-1]
    learned = chance_slopes(market, solution.policy, solution.lifetime, rewards)
    earned = np.outer(market.job_values, market.values - market.values[0])
    chances = market.mass[:, None, None] * learned + flows[:, :, None] * earned
    best, worst = market.values.argmax(), market.values.argmin()
    payoff = (chances[:, :, best] - chances[:, :, worst]) / (np.ptp(market.values) or np.nan)
    slopes = (
        payoff,
        chances,
        (routing * rewards).sum(axis=1),
        prices,
        (flows * market.payoff).sum(axis=0),
        -flows.sum(axis=0),
    )
    return Sensitivity(solution, *(frozen(slope + 0.0) for slope in slopes))


def _capacity_between(solution: Solution, prices: Array) -> Array:
    directions = solution.free_directions
    if directions is None or not len(directions):
        return np.column_stack([prices, prices])
    market, unit = solution.market, solution.known_types.unit
    problem = Problem.of(market, solution.lifetime)
    room = supply(market)
    optimum = solution.upper_bound / solution.stake
    with running(ENGINES[solution.method], problem, Budget()) as oracle:

        def excess(tried: Array) -> tuple[float, Array]:
            columns, bound = oracle.best_response(market.adjusted_payoff(unit * tried) / unit)
            used = market.prior @ stacked(columns).sum(axis=0)[:, :-1] if columns else 0.0
            return bound + tried @ room - optimum, room - used

        # No one would pay more for a job than a whole life can earn.
        most = 2 * max(problem.life.mean * market.unit / unit, prices.max() / unit)
        return unit * price_ranges(prices / unit, directions, excess, most)
