"""What each job is worth to the fluid optimum, at any age and belief, learning included.

A job's worth is its expected payoff now, plus the regret that its outcome saves later. The best
job at the prices p^N is the one whose worth most exceeds its price, and idling is worth 0.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fluidmatch.market import Market
from fluidmatch.optimal.grid.worths import GridTables, GridWorths, grid_worths
from fluidmatch.optimal.solution import Solution
from fluidmatch.optimal.twins import distinct_types, places
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import kernel

Worths = GridWorths


class WorthTables(NamedTuple):
    """What `job_worths` reads."""

    ages: Array  # [epoch]: the age at which each epoch starts
    prices: Array  # [job]: p^N
    places: Array  # [type]: its position in a belief
    belief: Array  # [distinct type]: scratch space
    grid: GridTables


def worths_of(solution: Solution) -> Worths:
    """The worths at a solution's prices."""
    return GridWorths.of(solution.market, solution.lifetime, solution.prices)


def read_worths(market: Market, entry: Mapping[str, Any]) -> Worths:
    """The worths that `to_document` wrote. Call this inside `formats.opening`."""
    return GridWorths.from_document(market, entry)


def worth_tables(market: Market, worths: Worths | None) -> WorthTables:
    """The arrays for compiled code. With None they have the right types, and must not be read."""
    worths = worths or GridWorths.blank(len(market.jobs))
    belief = np.zeros(len(distinct_types(market)[0]))
    return WorthTables(worths.ages, worths.prices, places(market), belief, worths.tables())


def worths_at(market: Market, worths: Worths, beliefs: Array) -> Array:
    """Each job's worth, by epoch and then by belief."""
    tables = worth_tables(market, worths)
    result = np.empty((len(worths.ages), len(beliefs), len(market.jobs)))
    for epoch, row in np.ndindex(result.shape[:2]):
        job_worths(tables, int(worths.ages[epoch]), beliefs[row], result[epoch, row])
    return result


@kernel
def job_worths(tables: WorthTables, age: int, weights: Array, worths: Array) -> None:
    """Put each job's worth in `worths`, for a worker with these weights on the market's types."""
    ages, belief, total = tables.ages, tables.belief, 0.0
    for k in range(len(belief)):
        belief[k] = 0.0
    for i in range(len(weights)):
        belief[tables.places[i]] += weights[i]
        total += weights[i]
    epoch = min(age, len(ages) - 1)
    while ages[epoch] > age:
        epoch -= 1
    while epoch + 1 < len(ages) and ages[epoch + 1] <= age:
        epoch += 1
    grid_worths(tables.grid, epoch, belief, worths)
    for j in range(len(tables.prices)):
        worths[j] /= total
