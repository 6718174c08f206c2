"""The transient dynamics (1)-(3), from an empty market."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import fluidmatch
from fluidmatch.dynamics.ages import flows_by_age, has_structure
from fluidmatch.dynamics.evaluation import overused_jobs
from fluidmatch.dynamics.lattice import TAIL
from fluidmatch.dynamics.policy import (
    History,
    check_eligible,
    check_policy,
    told,
)
from fluidmatch.dynamics.tree import MAX_DEPTH, MAX_HISTORIES, Path, ask_at, next_layer
from fluidmatch.model.groups import groups_of
from fluidmatch.model.lifetime import Life, as_lifetime
from fluidmatch.model.market import Market, check_life
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array, frozen
from fluidmatch.support.errors import InputError, TooLargeError, whole_number
from fluidmatch.support.text import Summary, listed, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Profiles = list[dict[Path, Array]]


@dataclass(frozen=True, eq=False, repr=False)
class Transient(Summary):
    """A run from an empty market. For each period t, `payoff[t]` is the payoff earned and
    `demand[t]` holds the jobs asked for."""

    market: Market
    payoff: Array
    demand: Array
    _listed: Profiles | Callable[[], tuple[Array, Profiles]]

    @cached_property
    def profiles(self) -> tuple[Mapping[Path, Array], ...]:
        """For each period, a map from a history to ν_t(H, ·). Only a short life has so few
        histories that they can be listed."""
        return tuple(
            map(MappingProxyType, self._listed()[1] if callable(self._listed) else self._listed)
        )

    @property
    def feasible(self) -> bool:
        """Whether every period kept within the capacities."""
        return not overused_jobs(self.market, self.demand.max(axis=0))

    def table(self) -> list[dict[str, Any]]:
        """A record for each period, which a data frame takes."""
        names = [f"demand {job}" for job in self.market.jobs]
        periods = zip(self.payoff.tolist(), self.demand.tolist(), strict=True)
        return [
            {"period": t, "payoff": payoff} | dict(zip(names, demand, strict=True))
            for t, (payoff, demand) in enumerate(periods)
        ]

    def plot(self, *, ax: Any = None) -> Figure:
        """The payoff, and each job's demand beside its capacity, as the market fills."""
        return fluidmatch.figures.plot_transient(self, ax=ax)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "profiles"}

    def __str__(self) -> str:
        return (
            f"{len(self.payoff)} periods from an empty market (exact). Payoff per period: "
            f"{number(self.payoff.mean())} on average, {number(self.payoff[-1])} in the last. "
            f"Jobs overused: {listed(overused_jobs(self.market, self.demand.max(axis=0)))}."
        )


def transient(
    market: Market, policy: Callable[..., ArrayLike], lifetime: Life, periods: int
) -> Transient:
    """Equations (1)-(3), from an empty market.

    The policy is `policy(history)`, `policy(history, t)` or `policy(history, t, profile)`, with
    t counted from 0. The profile maps each history to the mass of workers who have it. A policy
    of the history alone can be followed for as long a life as `evaluate` finds exactly.

    Parameters
    ----------
    market
        The market.
    policy
        A WHO policy: a function from a history to the chance of each job, idle last.
    lifetime
        N, the periods in a worker's life, or a `Lifetime`.
    periods
        How many to follow.

    Returns
    -------
    Transient
        The `profiles`, `payoff` and `demand` of each period, and whether all were `feasible`.
        `table()` and `plot()` show them.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> market = fm.load_market("expert-novice")
    >>> run = fm.transient(market, lambda history: [0.5, 0.5, 0], lifetime=2, periods=3)
    >>> run.payoff.round(4).tolist()
    [0.3375, 0.675, 0.675]
    """
    check_policy(market, policy)
    lifetime = check_life(market, lifetime)
    periods = whole_number(periods, "The number of periods", most=MAX_HISTORIES // 10)
    listing = partial(_on_the_tree, market, policy, lifetime, periods)
    listed: Profiles | Callable[[], tuple[Array, Profiles]] = listing
    flow = _by_cohorts(market, policy, lifetime, periods)
    if flow is None:
        flow, listed = listing()
    return Transient(market, (flow * market.earnings).sum(axis=(1, 2)), flow.sum(axis=1), listed)


def _by_cohorts(market: Market, policy: Any, lifetime: Life, periods: int) -> Array | None:
    """`[period, type, job]`, or None where only the tree will do.

    A WHO policy treats every cohort alike, so period t has the flows of the ages up to t.
    """
    if not has_structure(policy) or _required_arguments(policy) > 1:
        return None
    life = as_lifetime(lifetime)
    ages = min(periods, life.horizon(TAIL))
    try:
        by_age = flows_by_age(market, policy, lifetime, ages)
    except TooLargeError:
        raise
    except InputError:  # DEEM's own evaluation refuses quits, for one.
        return None
    for group in groups_of(market):
        check_eligible(market, group, by_age[:, group.types].sum(axis=0))
    filled = by_age[:, :, :-1].cumsum(axis=0) * market.mass[:, None] / life.mean
    return filled[np.arange(periods).clip(max=ages - 1)]


def _on_the_tree(
    market: Market, policy: Callable[..., ArrayLike], lifetime: Life, periods: int
) -> tuple[Array, Profiles]:
    """Each period's flows and profile, history by history."""
    life = as_lifetime(lifetime)
    ages = life.horizon(TAIL)
    groups = groups_of(market)
    types = len(market.workers)
    cohorts: list[tuple[list[Path], Array]] = [([], np.zeros((0, types)))] * len(groups)
    policies = [told(policy, group.name) for group in groups]
    wants = _required_arguments(policies[0])
    profiles = []
    flow = np.zeros((periods, *market.payoff.shape))
    visited = 0
    for t in progress.each(range(periods), "Transient"):
        cohorts = [  # (1)
            ([(), *present], np.vstack([market.mass * group.among(types) / life.mean, mass]))
            for group, (present, mass) in zip(groups, cohorts, strict=True)
        ]
        size = sum(len(present) for present, _ in cohorts)
        if visited + size * (periods - t) > 3 * MAX_HISTORIES or t > MAX_DEPTH < ages:
            raise TooLargeError(
                f"Period {t} holds {size:,} histories, and a run may visit "
                f"{3 * MAX_HISTORIES:,}. {t} periods fit; or use a shorter lifetime."
            )
        visited += size
        profiles.append(_profile(cohorts))
        seen = {h: mass.sum() for h, mass in profiles[-1].items()} if wants > 2 else None
        for k, (present, mass) in enumerate(cohorts):
            ask = partial(_with_extras, policies[k], (t, seen)[: wants - 1])
            choice = ask_at(market, ask, present, groups[k])
            flow[t] += mass.T @ choice[:, :-1]
            young = slice(sum(len(history) < ages - 1 for history in present))
            cohorts[k] = next_layer(market, life, present[young], mass[young], choice[young])
    return flow, profiles


def _profile(cohorts: list[tuple[list[Path], Array]]) -> dict[Path, Array]:
    """ν_t(H, ·), over all the groups."""
    profile: dict[Path, Array] = {}
    for present, masses in cohorts:
        for history, mass in zip(present, frozen(masses), strict=True):
            profile[history] = frozen(profile[history] + mass) if history in profile else mass
    return profile


def _with_extras(policy: Callable[..., ArrayLike], extras: tuple, history: History) -> ArrayLike:
    return policy(history, *extras)


def _required_arguments(function: Callable[..., ArrayLike]) -> int:
    parameters = inspect.signature(function).parameters.values()
    return max(1, sum(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters))
