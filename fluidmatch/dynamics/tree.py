"""The history tree: the steady state (4)-(6) and the transient dynamics (1)-(3)."""

from __future__ import annotations

import inspect
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fluidmatch.dynamics.evaluation import Evaluation, overused_jobs
from fluidmatch.dynamics.lattice import TAIL
from fluidmatch.dynamics.policy import (
    History,
    Policy,
    check_eligible,
    check_policy,
    check_probabilities,
    read_history,
    staying_chances,
    told,
)
from fluidmatch.groups import Group, groups_of
from fluidmatch.lifetime import Life, Lifetime, as_lifetime
from fluidmatch.market import Market, check_life
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array, frozen
from fluidmatch.support.errors import TooLargeError, whole_number
from fluidmatch.support.labels import position
from fluidmatch.support.text import Summary, listed, number

MAX_HISTORIES = 1_000_000
MAX_DEPTH = 2_000

OTHER_WAYS = (
    "For the routing and the payoff alone, `evaluate` goes much further with a CountPolicy, and "
    "with any policy that fluidmatch made."
)
Path = tuple[tuple[str, int], ...]


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(Evaluation):
    """An evaluation that keeps the tree. `histories` lists those that the policy reaches,
    youngest first; `masses[n, i]` is ν(H, i) and `choices[n, j]` is π(H, j). In a market with
    groups each group has its own tree, and `groups[n]` says whose a row is."""

    histories: tuple[Path, ...]
    groups: tuple[str | None, ...]
    masses: Array
    choices: Array

    def mass(self, history: History, worker: str | int | None = None) -> Array | float:
        """ν(H, i) for one type, or ν(H, ·) for all. It is 0 for a history never reached."""
        path = tuple((self.market.actions[j], x) for j, x in read_history(self.market, history))
        row = self.masses[self._rows.get(path, [])].sum(axis=0)
        return (
            row if worker is None else float(row[position(self.market.workers, worker, "worker")])
        )

    @cached_property
    def _rows(self) -> dict[Path, list[int]]:
        rows = defaultdict(list)
        for n, history in enumerate(self.histories):
            rows[history].append(n)
        return rows


@dataclass(frozen=True, eq=False, repr=False)
class Transient(Summary):
    """A run from an empty market. For each period t, `profiles[t]` maps a history to ν_t(H, ·),
    `payoff[t]` is the payoff earned and `demand[t]` holds the jobs asked for."""

    market: Market
    profiles: tuple[Mapping[Path, Array], ...]
    payoff: Array
    demand: Array

    @property
    def feasible(self) -> bool:
        """Whether every period kept within the capacities."""
        return not overused_jobs(self.market, self.demand.max(axis=0))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"profiles": [dict(profile) for profile in self.profiles]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, profiles=tuple(map(MappingProxyType, state["profiles"])))

    def __str__(self) -> str:
        return (
            f"{len(self.payoff)} periods from an empty market (exact). Payoff per period: "
            f"{number(self.payoff.mean())} on average, {number(self.payoff[-1])} in the last. "
            f"Jobs overused: {listed(overused_jobs(self.market, self.demand.max(axis=0)))}."
        )


def steady_state(market: Market, policy: Policy, lifetime: Life) -> SteadyState:
    """The mass of workers with each history and type under a WHO policy: equations (4)-(6).

    Parameters
    ----------
    market
        The market.
    policy
        A WHO policy: a function from a history to the chance of each job, idle last.
    lifetime
        N, the periods in a worker's life, or a `Lifetime`.

    Returns
    -------
    SteadyState
        What `evaluate` gives, with the `histories` reached and `mass(history, worker)`, which is
        ν(H, i).

    Examples
    --------
    >>> import fluidmatch as fm
    >>> market = fm.load_market("expert-novice")
    >>> state = fm.steady_state(market, lambda history: [0, 1, 0], lifetime=4)
    >>> round(state.mass([("hard", 1)], "expert"), 4)
    0.1
    """
    check_policy(market, policy)
    lifetime = check_life(market, lifetime)
    life = as_lifetime(lifetime)
    ages = life.horizon(TAIL)
    histories: list[Path] = []
    owners: list[str | None] = []
    chances, choices = [], []
    for group in groups_of(market):
        # Follow a unit of each type, so that a type of mass 0 still gets its routing.
        layer: list[Path] = [()]
        chance = 1.0 * group.among(len(market.workers))[None]
        for age in progress.each(range(ages), "History tree"):
            _check_size(len(histories), len(layer), age, ages)
            histories += layer
            owners += [group.name] * len(layer)
            chances.append(chance)
            choices.append(_ask(market, told(policy, group.name), layer, group))
            if age < ages - 1:
                layer, chance = _next_layer(market, life, layer, chance, choices[-1])
            if not layer:  # Everyone has quit.
                break
    unit_mass = np.concatenate(chances) / life.mean
    choice = np.concatenate(choices)
    return SteadyState.of(
        market,
        lifetime,
        unit_mass.T @ choice,
        "tree",
        histories=tuple(histories),
        groups=tuple(owners),
        masses=frozen(unit_mass * market.mass),  # The first row is (4): ρ̂ = ρ / N.
        choices=frozen(choice),
    )


def transient(
    market: Market, policy: Callable[..., ArrayLike], lifetime: Life, periods: int
) -> Transient:
    """Equations (1)-(3), from an empty market.

    The policy is `policy(history)`, `policy(history, t)` or `policy(history, t, profile)`, with
    t counted from 0. The profile maps each history to the mass of workers who have it.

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
    life = as_lifetime(lifetime)
    ages = life.horizon(TAIL)
    periods = whole_number(periods, "The number of periods", most=MAX_HISTORIES // 10)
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
            choice = _ask(market, ask, present, groups[k])
            flow[t] += mass.T @ choice[:, :-1]
            young = slice(sum(len(history) < ages - 1 for history in present))
            cohorts[k] = _next_layer(market, life, present[young], mass[young], choice[young])
    payoff = (flow * market.earnings).sum(axis=(1, 2))
    return Transient(market, tuple(profiles), payoff, flow.sum(axis=1))


def _profile(cohorts: list[tuple[list[Path], Array]]) -> Mapping[Path, Array]:
    """ν_t(H, ·), over all the groups."""
    profile: dict[Path, Array] = {}
    for present, masses in cohorts:
        for history, mass in zip(present, frozen(masses), strict=True):
            profile[history] = frozen(profile[history] + mass) if history in profile else mass
    return MappingProxyType(profile)


def branches(market: Market, life: Lifetime) -> tuple[list[tuple[str, int]], Array, Array]:
    """The ways to extend a history: each (job, outcome), its action, and each type's chance of
    showing it and not quitting."""
    outcomes = len(market.values)
    steps = [(job, outcome) for job in market.jobs for outcome in reversed(range(outcomes))]
    steps.append((market.actions[-1], 0))
    chances = np.vstack([staying_chances(market, life).T, np.ones(len(market.workers))])
    return steps, np.arange(len(steps)) // outcomes, chances


def _next_layer(
    market: Market, life: Lifetime, layer: list[Path], mass: Array, choice: Array
) -> tuple[list[Path], Array]:
    """One period later: equations (2)-(3), which are also (5)-(6)."""
    steps, action, chances = branches(market, life)
    mass = mass * np.array([life.stay(len(history)) for history in layer]).reshape(-1, 1)
    parent, branch = np.nonzero((choice[:, action] > 0) & (mass @ chances.T > 0))
    if len(parent) > MAX_HISTORIES:
        _check_size(0, len(parent), len(layer[-1]) + 1, len(layer[-1]) + 2)
    children = [
        (*layer[n], steps[k]) for n, k in zip(parent.tolist(), branch.tolist(), strict=True)
    ]
    return children, mass[parent] * choice[parent, action[branch], None] * chances[branch]


def _ask(market: Market, policy: Policy, histories: list[Path], group: Group) -> Array:
    choices = np.array(
        [check_probabilities(market, policy(list(h)), partial(_at_history, h)) for h in histories]
    )
    check_eligible(market, group, choices)
    return choices


def _at_history(history: Path) -> str:
    return f"At the history {list(history)}"


def _with_extras(policy: Callable[..., ArrayLike], extras: tuple, history: History) -> ArrayLike:
    return policy(history, *extras)


def _required_arguments(function: Callable[..., ArrayLike]) -> int:
    parameters = inspect.signature(function).parameters.values()
    return max(1, sum(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters))


def _check_size(visited: int, width: int, age: int, lifetime: int) -> None:
    """Refuse as soon as the tree is sure to be too large, or has kept growing towards ten times
    the limit. No layer is narrower than the one before."""
    growth = width ** (1 / max(age, 1))
    doomed = width > 5_000 and width * growth ** min(lifetime - age - 1, 40) > 10 * MAX_HISTORIES
    least = visited + width * (lifetime - age)
    if least <= MAX_HISTORIES and not doomed and age <= MAX_DEPTH:
        return
    fits = age
    total = float(visited)
    layer = float(width)
    while total + layer <= MAX_HISTORIES and fits < min(MAX_DEPTH, lifetime - 1):
        fits = fits + 1
        total = total + layer
        layer = layer * growth
    raise TooLargeError(
        f"Over {lifetime:,} periods this policy's history tree is past the limit of "
        f"{MAX_HISTORIES:,} histories and {MAX_DEPTH:,} periods: it has {width:,} histories at "
        f"age {age}. "
        + (f"About N = {fits} fits. " if age > 2 else "Try N = 10 or less. ")
        + OTHER_WAYS
    )
