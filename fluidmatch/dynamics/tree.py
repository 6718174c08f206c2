"""The history tree: the steady state (4)-(6)."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fluidmatch.dynamics.evaluation import Evaluation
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
from fluidmatch.model.groups import Group, groups_of
from fluidmatch.model.lifetime import Life, Lifetime, as_lifetime
from fluidmatch.model.market import Market, check_life
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array, frozen
from fluidmatch.support.errors import TooLargeError
from fluidmatch.support.labels import position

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
            choices.append(ask_at(market, told(policy, group.name), layer, group))
            if age < ages - 1:
                layer, chance = next_layer(market, life, layer, chance, choices[-1])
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


def branches(market: Market, life: Lifetime) -> tuple[list[tuple[str, int]], Array, Array]:
    """The ways to extend a history: each (job, outcome), its action, and each type's chance of
    showing it and not quitting."""
    outcomes = len(market.values)
    steps = [(job, outcome) for job in market.jobs for outcome in reversed(range(outcomes))]
    steps.append((market.actions[-1], 0))
    chances = np.vstack([staying_chances(market, life).T, np.ones(len(market.workers))])
    return steps, np.arange(len(steps)) // outcomes, chances


def next_layer(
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


def ask_at(market: Market, policy: Policy, histories: list[Path], group: Group) -> Array:
    choices = np.array(
        [check_probabilities(market, policy(list(h)), partial(_at_history, h)) for h in histories]
    )
    check_eligible(market, group, choices)
    return choices


def _at_history(history: Path) -> str:
    return f"At the history {list(history)}"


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
