"""One entry point over the three engines, and the Lagrangian (20)."""

from __future__ import annotations

from numpy.typing import ArrayLike

from fluidmatch.market import Market, check_lifetime, check_market
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.engine import Engine
from fluidmatch.optimal.grid.engine import GridEngine
from fluidmatch.optimal.lattice.engine import LatticeEngine
from fluidmatch.optimal.solution import Solution
from fluidmatch.optimal.tree.engine import TreeEngine
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import TooLargeError, one_of, real_number
from fluidmatch.theory.known_types import check_prices

TREE, LATTICE, GRID = TreeEngine(), LatticeEngine(), GridEngine()
ENGINES: dict[str, Engine] = {engine.name: engine for engine in (TREE, LATTICE, GRID)}
METHODS = ("auto", *ENGINES)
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
    engine = checked(ENGINES[method], market, lifetime)
    return engine.solve(market, lifetime, tolerance, Budget(effort))


def checked(engine: Engine, market: Market, lifetime: int) -> Engine:
    """The engine, unless the problem is past its limits."""
    if obstacle := engine.obstacle(market, lifetime):
        raise TooLargeError(obstacle)
    return engine


def choose_method(market: Market, lifetime: int, states: float = AUTO_STATES) -> str:
    """The lattice while it is quick, or while no grid fits; otherwise the grid."""
    if LATTICE.fits(market, lifetime):
        quick = LATTICE.cost(market, lifetime) <= states
        return "lattice" if quick or not GRID.fits(market, lifetime) else "grid"
    return "grid" if GRID.fits(market, 1) else "lattice"


def lagrangian_value(market: Market, lifetime: int, prices: ArrayLike | None = None) -> float:
    """The exact value of (20) at any prices, p* by default. It is an upper bound on W^N."""
    given, lifetime = check_prices(market, prices), check_lifetime(lifetime)
    adjusted = checked(LATTICE, market, lifetime).bound(market, lifetime, given, 0.0, Budget())
    return adjusted * market.total_mass + _rent(market, given)


def lagrangian_bound(
    market: Market,
    lifetime: int,
    prices: ArrayLike | None = None,
    tolerance: float = TOLERANCE,
    effort: float = 1.0,
) -> float:
    """A proven upper bound on the value of (20), from the grid, for long lifetimes."""
    given, lifetime = check_prices(market, prices), check_lifetime(lifetime)
    tolerance = real_number(tolerance, "The tolerance", 0, 1, above=True)
    budget = Budget(real_number(effort, "The effort", above=True))
    adjusted = checked(GRID, market, lifetime).bound(market, lifetime, given, tolerance, budget)
    return adjusted * market.total_mass + _rent(market, given)


def _rent(market: Market, prices: Array) -> float:
    return float(prices[prices > 0] @ market.capacity[prices > 0])
