"""`sensitivity`: the derivatives of W^N in every number of a market, as users see them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

import fluidmatch
from fluidmatch.model.market import job_table
from fluidmatch.optimal.derivatives import one_sided_slopes
from fluidmatch.optimal.results import Solution
from fluidmatch.support.arrays import Array, frozen
from fluidmatch.support.errors import InputError
from fluidmatch.support.text import Summary, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Summary):
    """What W^N gains for each unit by which one number of the market rises.

    A number that cannot rise, such as a payoff of 1, has its slope for a fall. One that cannot move
    at all has NaN.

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
    for_a_fall
        By the name of each array above: what W^N loses for each unit by which a number falls. It
        differs from the slope for a rise at a kink, and is NaN where the number cannot fall.
    """

    solution: Solution
    payoff: Array
    chances: Array
    mass: Array
    capacity: Array
    job_values: Array
    job_costs: Array
    for_a_fall: dict[str, Array]

    @property
    def capacity_between(self) -> Array:
        """`[job, 2]`: the least and the greatest shadow price. More capacity gains the least, and
        less loses the greatest. A job with no capacity has no greatest price."""
        is_open = self.solution.market.capacity > 0
        greatest = np.where(is_open | (not self.exact), self.for_a_fall["capacity"], np.inf)
        return np.column_stack([self.capacity, np.fmax(greatest, self.capacity)])

    @property
    def exact(self) -> bool:
        """Whether these are the derivatives of the optimum itself."""
        return self.solution.exact

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        names = (
            "payoff chances mass capacity capacity_between job_values job_costs for_a_fall exact"
        )
        return {name: getattr(self, name) for name in names.split()}

    def table(self) -> list[dict[str, Any]]:
        """A record for each payoff, mass and capacity, which a data frame takes. `least` and
        `greatest` are its two slopes in order."""
        return self._records("payoff", "mass", "capacity")

    def _records(self, *names: str) -> list[dict[str, Any]]:
        market = self.solution.market
        records = []
        for name in names:
            for entry, slope in np.ndenumerate(getattr(self, name)):
                fall = self.for_a_fall[name][entry]
                ends = np.fmin(slope, fall), np.fmax(slope, fall)
                least, greatest = self.capacity_between[entry] if name == "capacity" else ends
                record = {
                    "number": name,
                    "worker": market.workers[entry[0]] if name in ("payoff", "mass") else None,
                    "job": None if name == "mass" else market.jobs[entry[-1]],
                    "derivative": float(slope),
                    "least": float(least),
                    "greatest": float(greatest),
                    "for_a_fall": float(fall),
                }
                records.append(record)
        return records

    def plot(self, *, ax: Any = None) -> Figure:
        """The derivatives in the payoffs, the masses and the capacities."""
        return fluidmatch.figures.plot_sensitivity(self, ax=ax)

    def __str__(self) -> str:
        best = self.solution
        market = best.market
        by_type = self._rounded(np.column_stack([self.mass, self.payoff]))
        rows = [[name, *row] for name, row in zip(market.workers, by_type, strict=True)]
        rows.append(["capacity", "", *self._rounded(self.capacity)])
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
        money = ("job_values", "job_costs") if self.solution.market.has_money else ()
        rows = [
            [record["number"], record["worker"] or "", record["job"] or "", rise, fall]
            for record in self._records("payoff", "mass", "capacity", *money)
            if abs((rise := record["derivative"]) - (fall := record["for_a_fall"])) > 0
        ]
        header = ["number", "worker", "job", "for a rise", "for a fall"]
        heading = "W^N has a kink here, so these numbers have two slopes:"
        return (
            [heading, table(header, [[*r[:3], *map(self._rounded, r[3:])] for r in rows])]
            if rows
            else []
        )

    def _rounded(self, slopes: Any) -> Any:
        """To six digits of what is at stake."""
        return np.round(slopes, 6 - int(np.floor(np.log10(self.solution.known_types.unit)))) + 0.0


def sensitivity(solution: Solution) -> Sensitivity:
    """The derivatives of W^N in each payoff, mass and capacity.

    They take about two more solves. At a kink, each side of each number takes one.

    Parameters
    ----------
    solution
        A result of `solve`.

    Returns
    -------
    Sensitivity
        `payoff`, `mass` and `capacity` have the shapes of the market's own, and are the slopes
        for a rise. `for_a_fall` has the other side. Print it, or call `table()` or `plot()`.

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
    rises, falls = one_sided_slopes(solution)
    either = {name: np.where(np.isnan(own), falls[name], own) for name, own in rises.items()}
    return Sensitivity(
        solution,
        for_a_fall={name: frozen(own + 0.0) for name, own in falls.items()},
        **{name: frozen(own + 0.0) for name, own in either.items()},
    )
