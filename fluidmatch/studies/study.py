"""`vary`: the optimum along a range of one number in a market."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

import fluidmatch
from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import Market, check_life
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.engines import checked, engines_for
from fluidmatch.optimal.forecast import forecast
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.results import Solution
from fluidmatch.optimal.solve import TOLERANCE, check_tolerance, solve_with
from fluidmatch.support import cautions, progress
from fluidmatch.support.arrays import Array, frozen
from fluidmatch.support.errors import InputError, real_number, several
from fluidmatch.support.text import Summary, bracket, number, table
from fluidmatch.theory.goals import LearningGoals, learning_goals
from fluidmatch.theory.known_types import solve_known_types

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_POINTS = 10_000
"""Each point keeps its policy, so memory sets a limit."""


@dataclass(frozen=True, eq=False, repr=False)
class Study(Summary):
    """The optimum at each of some values.

    Attributes
    ----------
    name
        What the values are.
    markets, solutions
        One for each value. A solution is None where the solver failed.
    failures
        The reason for each of those, by its value.
    """

    name: str
    lifetime: Life
    values: Array
    markets: tuple[Market, ...]
    solutions: tuple[Solution | None, ...]
    failures: dict[float, str]

    @cached_property
    def _goals(self) -> list[LearningGoals]:
        return [learning_goals(market) for market in self.markets]

    @property
    def constants(self) -> Array:
        """C at each value, for the paper's lives. Where the market is balanced it is the greatest
        over the optimal prices, and a lower bound."""
        return frozen(np.array([goals.constant for goals in self._goals]))

    def table(self) -> list[dict[str, Any]]:
        """A record for each value, which a data frame takes. W^N is from `optimum` to its bound."""
        records = []
        points = zip(self.values.tolist(), self.markets, self.solutions, strict=True)
        for (value, market, best), goals in zip(points, self._goals, strict=True):
            known = solve_known_types(market, self.lifetime)
            record = {
                "value": value,
                "optimum": best and best.value,
                "upper_bound": best and best.upper_bound,
                "exact": best and best.exact,
                "converged": best and best.converged,
                "known_types_value": known.value,
                "lifetime_regret": best and best.lifetime_regret,
                "constant": goals.constant,
                "is_lower_bound": goals.is_lower_bound,
                "unique_prices": best and best.unique_prices,
            }
            for j, job in enumerate(market.jobs):
                record[f"price {job}"] = best and float(best.prices[j])
                record[f"known_types_price {job}"] = float(known.prices[j])
            records.append(record | {"failure": self.failures.get(value)})
        return records

    def plot(self, *, ax: Any = None) -> Figure:
        """The optimum and V*, the prices, and the cost of learning beside C log N."""
        return fluidmatch.figures.plot_study(self, ax=ax)

    def __str__(self) -> str:
        jobs, all_goals = self.markets[0].jobs, self._goals
        rows = [
            [record["value"], _optimum(best), record["known_types_value"]]
            + ["≥" * goals.is_lower_bound + number(goals.constant)]
            + [_price(best, j) for j in range(len(jobs))]
            for record, best, goals in zip(self.table(), self.solutions, all_goals, strict=True)
        ]
        lines = [
            f"N = {self.lifetime:,}. A plain W^N is exact, and [low, high] is proven.",
            table([self.name, "W^N", "V*", "C", *(f"price of {job}" for job in jobs)], rows),
        ]
        solved = [best for best in self.solutions if best]
        if any(best.unique_prices is False for best in solved):
            lines.append("* W^N has a kink there, and other prices are optimal too.")
        if any(goals.is_lower_bound for goals in all_goals):
            lines.append("≥ The market is balanced there, and its greatest C is a lower bound.")
        if not all(best.exact for best in solved):
            lines.append("~ A bracket's prices are those that proved it, and only approach p^N.")
        lines += [f"At {number(value)}: {reason}" for value, reason in self.failures.items()]
        return "\n".join(lines)


def vary(
    market_at: Callable[[float], Market],
    values: Iterable[float],
    lifetime: Life = 30,
    *,
    name: str = "value",
    method: str = "auto",
    tolerance: float = TOLERANCE,
    effort: float = 1.0,
    time_limit: float | None = None,
) -> Study:
    """The optimum, V*, the prices and C along a range. Each point starts from the ones before it.

    Parameters
    ----------
    market_at
        A function from a number to a market. `Market.replaced` helps to write one.
    values
        The numbers. Every market is made and checked before the first is solved.
    lifetime
        N, the periods in a worker's life, or a `Lifetime`.
    name
        What the numbers are, for the summary and the plot.
    method, tolerance, effort
        As for `solve`, at each point.
    time_limit
        Seconds, for all points together.

    Returns
    -------
    Study
        It has the `solutions`, a `table()` and a `plot()`. If the solver fails at a point, the
        reason is in `failures`, and the other points are kept.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> market = fm.load_market("expert-novice")
    >>> study = fm.vary(lambda c: market.replaced(capacity=[c, 0.6]), [0.5, 0.6, 0.7], lifetime=10)
    >>> [round(best.value, 3) for best in study.solutions]
    [0.795, 0.822, 0.841]
    """
    budget = Budget.of(effort, time_limit)
    tolerance = check_tolerance(tolerance)
    numbers = _checked_values(values)
    markets = _checked_markets(market_at, numbers, name, lifetime, method)
    lifetime = check_life(markets[0], lifetime)
    solutions, failures = list[Solution | None](), dict[float, str]()
    path = list[tuple[float, Solution]]()
    for value, market in progress.each(list(zip(numbers, markets, strict=True)), "Points"):
        share = budget.part(seconds=1 / (len(markets) - len(solutions)))
        if path and _structure(path[-1][1].market) != _structure(market):
            path.clear()
        try:
            engines = engines_for(method, Problem.of(market, lifetime), share.seconds_left)
            start = forecast(path, value, market) if path else None
            solutions.append(best := solve_with(engines, market, lifetime, tolerance, share, start))
            path.append((value, best))
        except Exception as error:  # Whatever it was, the other points are worth having.
            solutions.append(None)
            failures[value] = f"{type(error).__name__}: {error}"
    if failures:
        text = f"The solver failed at {len(failures)} of {len(markets)} points. See `failures`."
        cautions.warn(text, stacklevel=2)
    along = frozen(np.array(numbers))
    return Study(str(name), lifetime, along, tuple(markets), tuple(solutions), failures)


def _checked_values(values: Iterable[float]) -> list[float]:
    numbers = [
        real_number(value, "A value", -np.inf) for value in several(values, MAX_POINTS, "values")
    ]
    if not numbers:
        raise InputError("The range is empty; give some values, such as np.linspace(0.3, 1, 41).")
    return numbers


def _checked_markets(
    market_at: Callable[[float], Market], values: list[float], name: str, life: Life, method: str
) -> list[Market]:
    """Each is valid, has the first one's jobs, and is of a size that the method takes."""
    if not callable(market_at):
        raise InputError(
            f"vary starts with a function from a number to a market, not a "
            f"{type(market_at).__name__}. Try lambda c: market.replaced(capacity=[c, 0.6])."
        )
    markets = list[Market]()
    for value in values:
        try:
            market = market_at(value)
            if not isinstance(market, Market):
                raise InputError(f"the function gave a {type(market).__name__}; return a Market.")
            if markets and market.jobs != markets[0].jobs:
                raise InputError("the jobs are not those of the first market; keep the same ones.")
            problem = Problem.of(market, check_life(market, life))
            checked(engines_for(method, problem, np.inf)[0], problem)
        except InputError as error:
            raise type(error)(f"Where {name} is {value:.12g}: {error}") from None
        markets.append(market)
    return markets


def _structure(market: Market) -> object:
    """One market's policy makes sense in another only if these are the same."""
    return market.chances.shape, market.groups, market.allowed.tobytes()


def _optimum(best: Solution | None) -> str:
    if best is None:
        return "failed"
    if best.exact:
        return number(best.value, 8)
    return bracket(best.value, best.upper_bound, 8) + " (stopped early)" * (not best.converged)


def _price(best: Solution | None, job: int) -> str:
    if best is None:
        return ""
    return (
        "~" * (not best.exact) + number(best.prices[job], 4) + "*" * (best.unique_prices is False)
    )
