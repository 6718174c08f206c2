"""Groups: what the platform sees of a worker on arrival, such as a credential or a region.

Each type belongs to one group, and each group may do only some jobs. So a group is a market of its
own, which shares nothing with the others but the capacities. A market without groups counts as one
group with no name.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fluidmatch.model.market import Market
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError, one_of
from fluidmatch.support.labels import spelled
from fluidmatch.support.text import some_of


class Group(NamedTuple):
    """The positions of a group's types, and of its actions: the jobs that it may do, then idle."""

    name: str | None
    types: Array
    actions: Array

    @property
    def jobs(self) -> Array:
        """The group's actions, without idle."""
        return self.actions[:-1]

    @property
    def cells(self) -> tuple[Array, ...]:
        """The index of its part of an array `[type, action]`."""
        return np.ix_(self.types, self.actions)

    def among(self, types: int) -> Array:
        """Which of so many types are its own."""
        return np.isin(np.arange(types), self.types)


def group_names(market: Market) -> tuple[str, ...]:
    """In the order of their first types. A market without groups has none."""
    return tuple(dict.fromkeys(market.groups))


def group_numbers(market: Market) -> Array:
    """`[type]`: the position of each type's group."""
    names = group_names(market)
    return np.array([names.index(name) for name in market.groups] or [0] * len(market.workers))


def groups_of(market: Market) -> tuple[Group, ...]:
    """All of a market's groups."""
    numbers = group_numbers(market)
    names: tuple[str | None, ...] = group_names(market) or (None,)
    members = [np.flatnonzero(numbers == number) for number in range(len(names))]
    return tuple(
        Group(name, types, np.flatnonzero(np.append(market.allowed[types[0]], True)))
        for name, types in zip(names, members, strict=True)
    )


def group_number(market: Market, group: object) -> int:
    """The position of the group that a user named. It is 0 in a market without groups."""
    names = group_names(market)
    if not names and group is not None:
        raise InputError(f"group is {group!r}, but this market has no groups. Leave it out.")
    if names and group is None:
        raise InputError(
            f"This market's workers come in the groups {some_of(names)}. Say which is hers, as in "
            f"group={names[0]!r}."
        )
    return names.index(one_of(spelled(group), names, "group")) if names else 0


def find_group(market: Market, group: object) -> Group:
    """The group that a user named."""
    return groups_of(market)[group_number(market, group)]


def same_group(market: Market) -> Array:
    """`[type, type]`: whether two types look the same on arrival."""
    numbers = group_numbers(market)
    return np.asarray(numbers[:, None] == numbers)


def own_prior(prior: Array, group: Group) -> Array:
    """The shares of a group's types within it. They are equal if none of them ever arrives."""
    own = prior[group.types]
    return own / own.sum() if own.any() else np.full(len(own), 1 / len(own))


def group_prior(market: Market, group: Group) -> Array:
    """`[type]`: the belief about a new worker of a group."""
    prior = np.zeros(len(market.workers))
    prior[group.types] = own_prior(market.mass, group)
    return prior


def group_priors(market: Market) -> Array:
    """`[group, type]`: each type's share of each group's arrivals."""
    return np.array([group_prior(market, group) for group in groups_of(market)])


def own_market(market: Market, group: Group) -> Market:
    """A group's types and its jobs, as a market without groups. It must have a job."""
    if group.name is None:
        return market
    types, jobs = group.types, group.jobs
    mass = market.mass[types]
    return Market.graded(
        market.chances[np.ix_(types, jobs)],
        market.values,
        mass if mass.sum() >= 1e-100 else np.ones(len(types)),
        market.capacity[jobs],
        [market.workers[i] for i in types],
        [market.jobs[j] for j in jobs],
        job_values=market.job_values[jobs],
        job_costs=market.job_costs[jobs],
    )
