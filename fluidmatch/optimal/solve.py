"""One entry point over the three engines, and the Lagrangian (20)."""

from __future__ import annotations

from numpy.typing import ArrayLike

from fluidmatch.market import Market, check_lifetime, check_market
from fluidmatch.optimal.grid.engine import bound_on_grid, solve_on_grid
from fluidmatch.optimal.grid.refiner import grid_fits
from fluidmatch.optimal.lattice.engine import check_lattice, lattice_fits, solve_on_lattice
from fluidmatch.optimal.lattice.model import Lattice, state_count
from fluidmatch.optimal.solution import Solution
from fluidmatch.optimal.tree.polytope import solve_on_tree
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team
from fluidmatch.support.errors import one_of, real_number
from fluidmatch.theory.known_types import check_prices

METHODS = ("auto", "tree", "lattice", "grid")
TOLERANCE = 0.01
AUTO_STATES = 100_000_000
"""`auto` takes the lattice up to this many states, divided by more with many types or jobs."""


def solve(
    market: Market,
    lifetime: int,
    method: str = "auto",
    tolerance: float = TOLERANCE,
    effort: float = 1.0,
) -> Solution:
    """The optimal WHO policy: problem (7)-(9).

    Args:
        lifetime: N.
        method: "tree" is the LP over X^N, for short lives. "lattice" is exact and fast. "grid"
            gives a proven bracket at long lifetimes. "auto" is the lattice while it takes
            seconds, and then the grid.
        tolerance: For the grid, the relative width (high - low) / high of the regret's bracket.
        effort: For the grid, a multiple of its default budget of work, about three minutes.
    """
    check_market(market)
    lifetime = check_lifetime(lifetime)
    tolerance = real_number(tolerance, "The tolerance", 0, 1, above=True)
    effort = real_number(effort, "The effort", above=True)
    if one_of(method, METHODS, "method") == "auto":
        method = choose_method(market, lifetime)
    if method == "tree":
        return solve_on_tree(market, lifetime)
    if method == "lattice":
        return solve_on_lattice(market, lifetime)
    return solve_on_grid(market, lifetime, tolerance, effort)


def choose_method(market: Market, lifetime: int, states: float = AUTO_STATES) -> str:
    """The lattice while it is quick, or while no grid fits; otherwise the grid."""
    if lattice_fits(market, lifetime):
        types, jobs = market.payoff.shape
        cost = state_count(jobs, lifetime) * max(jobs / 3, 1) ** 2 * max(types / 6, 1)
        return "lattice" if cost <= states or not grid_fits(market, lifetime) else "grid"
    return "grid" if grid_fits(market, 1) else "lattice"


def lagrangian_value(market: Market, lifetime: int, prices: ArrayLike | None = None) -> float:
    """The exact value of (20) at any prices, p* by default. It is an upper bound on W^N."""
    checked, lifetime = check_prices(market, prices), check_lifetime(lifetime)
    check_lattice(market, lifetime)
    with Team() as team:
        adjusted = Lattice(market.payoff, lifetime, team).backward(market.prior, checked)
    return adjusted * market.total_mass + _rent(market, checked)


def lagrangian_bound(
    market: Market,
    lifetime: int,
    prices: ArrayLike | None = None,
    tolerance: float = TOLERANCE,
    effort: float = 1.0,
) -> float:
    """A proven upper bound on the value of (20), from the grid, for long lifetimes."""
    checked, lifetime = check_prices(market, prices), check_lifetime(lifetime)
    tolerance = real_number(tolerance, "The tolerance", 0, 1, above=True)
    adjusted = bound_on_grid(
        market, lifetime, checked, tolerance, real_number(effort, "The effort", above=True)
    )
    return adjusted * market.total_mass + _rent(market, checked)


def _rent(market: Market, prices: Array) -> float:
    return float(prices[prices > 0] @ market.capacity[prices > 0])
