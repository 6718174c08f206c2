"""A policy's flows at each age: equations (4)-(6), summed over the histories of one length.

They are arrays `[age, type, action]` of a worker's chance of being there and taking that action.
A policy may have a method `by_age(market, lifetime, ages)` that finds them from its own structure.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np

from fluidmatch.dynamics.evaluate import evaluate
from fluidmatch.dynamics.lattice import new_walk, walked
from fluidmatch.dynamics.policy import CountPolicy
from fluidmatch.dynamics.table import TablePolicy
from fluidmatch.dynamics.tree import steady_state
from fluidmatch.model.groups import groups_of
from fluidmatch.model.lifetime import Life, Lifetime, as_lifetime
from fluidmatch.model.market import Market
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array


def has_structure(policy: Any) -> bool:
    """Whether its flows can be found without listing its histories."""
    has_own = hasattr(policy, "evaluation") and getattr(policy, "exists", True)
    return has_own or isinstance(policy, CountPolicy)


def flows_by_age(market: Market, policy: Any, lifetime: Life, ages: int) -> Array:
    """The flows of any WHO policy, for so many first ages."""
    if hasattr(policy, "by_age"):
        return np.asarray(policy.by_age(market, lifetime, ages))
    if not has_structure(policy):
        return _on_the_tree(market, policy, lifetime, ages)
    if hasattr(policy, "evaluation"):
        return by_differences(
            lambda life: evaluate(market, policy, life, "lattice").routing, lifetime, ages
        )
    return _on_the_lattice(market, policy, lifetime, ages)


def by_differences(routing_in: Callable[[Life], Array], lifetime: Life, ages: int) -> Array:
    """What a life of one more period adds, times the chance of so long a life."""
    life = as_lifetime(lifetime)
    lengths = progress.each(range(1, ages + 1), "Ages")
    periods = [n * routing_in(Lifetime.fixed(n, life.quit or None)) for n in lengths]
    added = np.diff(periods, axis=0, prepend=0.0).clip(min=0.0)
    return added * life.survival(ages)[:, None, None]


def _on_the_lattice(market: Market, policy: CountPolicy, lifetime: Life, ages: int) -> Array:
    flows = np.zeros((ages, len(market.workers), len(market.actions)))
    for group in groups_of(market):
        walk = new_walk(market, policy, lifetime, group, isinstance(policy, TablePolicy))
        for age, flow in enumerate(islice(walked(market, policy, walk, group, ages), ages)):
            flows[age] += flow
    if policy.idles_for_good:  # The walk leaves them behind.
        for age, stay in enumerate(as_lifetime(lifetime).stays(ages - 1)):
            flows[age + 1, :, -1] += stay * flows[age, :, -1]
    return flows


def _on_the_tree(market: Market, policy: Any, lifetime: Life, ages: int) -> Array:
    state = steady_state(market.replaced(mass=np.ones(len(market.workers))), policy, lifetime)
    lengths = np.array([len(history) for history in state.histories])
    flows = [state.masses[lengths == age].T @ state.choices[lengths == age] for age in range(ages)]
    return as_lifetime(lifetime).mean * np.array(flows)
