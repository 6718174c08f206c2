"""A policy as the states that it leads a worker through."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from fluidmatch.dynamics.policy import Policy
from fluidmatch.dynamics.tree import Path, SteadyState, steady_state
from fluidmatch.figures.canvas import (
    GREY,
    DataFigure,
    Sheet,
    Where,
    action_colour,
    label,
    pale,
    plain,
)
from fluidmatch.model.groups import find_group
from fluidmatch.model.lifetime import Life, as_lifetime
from fluidmatch.model.market import Market
from fluidmatch.support.arrays import TIE, Array, shares
from fluidmatch.support.errors import InputError, TooLargeError

MAX_PERIODS, MAX_STATES = 12, 64
"""The most that fits across a page, and down it."""

HALF_BOX = 0.36
"""Arrows start and end this far from a state's middle, in periods."""

STYLES = {(1,): ("-", "won"), (0,): ("--", "lost"), (0, 1): (":", "either outcome")}
GRADED = {"won": "above the middle grade", "lost": "the middle grade or under"}


@dataclass(frozen=True)
class State:
    """What histories share if they are drawn as one: the belief, the choice, and all that follows.
    `steps` has each (job, outcome) with the number of the state that it leads to."""

    age: int
    belief: tuple[float, ...]
    choice: tuple[float, ...]
    steps: tuple[tuple[tuple[str, int], int], ...]


def plot_policy_tree(
    market: Market, policy: Policy, lifetime: Life, *, group: str | None = None, ax: Where = None
) -> DataFigure:
    """Every state that a policy reaches in its first `lifetime` periods, with its choice.

    Parameters
    ----------
    market
        The market.
    policy
        A WHO policy: a function from a history to the chance of each job, idle last.
    lifetime
        How many periods to draw.
    group
        In a market with groups, the one to draw.
    ax
        Where to draw: an `Axes`, one for each panel, or a figure. By default, a new figure.

    Returns
    -------
    DataFigure
        The figure. One of its own has `save`, `show`, and its data in `rows`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> market = fm.load_market("expert-novice")
    >>> figure = fm.figures.plot_policy_tree(market, fm.solve(market, 3).policy, 3)
    >>> figure.rows[0][:2]
    ['history', 'share']
    """
    life = as_lifetime(lifetime)
    if life.longest > MAX_PERIODS:
        raise TooLargeError(
            f"A tree of {life.longest} periods cannot be read. Draw the first 4 or 5."
        )
    steady = steady_state(market, policy, lifetime)
    own = find_group(market, group).among(len(market.workers))
    mass = steady.masses * own * life.mean / (market.mass @ own or 1.0)
    reached = np.flatnonzero(mass.sum(axis=1) > TIE)
    states = _merged(steady, reached)
    if not states:
        raise InputError(f"The group {group!r} has no mass, so it reaches no state. Draw another.")
    widths = np.bincount([state.age for state in states])
    if widths.max() > MAX_STATES:
        raise TooLargeError(
            f"The tree has {widths.max()} branches, and {MAX_STATES} fit on a page. Draw the first "
            f"{(widths > MAX_STATES).argmax()} periods."
        )
    figure = Sheet(max(2.1 * life.longest, 6.0), 1.9 + 0.62 * widths.max(), ax, market)
    axes = figure.panels()[0, 0]
    heights = _heights(states)
    for state, height in zip(states, heights, strict=True):
        _draw_state(axes, market, state, height)
        _draw_steps(axes, market, state, height, heights)
    drawn = {line.get_linestyle() for line in axes.lines}
    for style, meaning in (entry for entry in STYLES.values() if entry[0] in drawn):
        meaning = GRADED.get(meaning, meaning) if market.is_graded else meaning
        axes.plot([], [], style, color=GREY, label=meaning)
    reach = widths.max() / 2
    axes.set(
        xlim=(-0.5, life.longest - 0.5), ylim=(-reach, reach), xticks=range(life.longest), yticks=[]
    )
    axes.spines["left"].set_visible(False)
    axes.grid(False)
    label(axes, "age (periods in the market)", "")
    figure.title(f"$N$ = {life:,}")
    figure.legend_below(3)
    figure.rows = [["history", "share", *(f"belief {w}" for w in market.workers), *market.actions]]
    for n in reached:
        story = " ".join(f"{job}:{won}" for job, won in steady.histories[n])
        figure.rows.append([story, mass[n].sum(), *shares(mass[n]), *steady.choices[n]])
    return figure.finished()


def _merged(steady: SteadyState, reached: Array) -> list[State]:
    """The distinct states among some histories, found from the oldest back."""
    numbers: dict[State, int] = {}
    steps: dict[Path, list[tuple[tuple[str, int], int]]] = defaultdict(list)
    for n in reached[::-1]:
        history = steady.histories[n]
        belief = shares(steady.masses[n])
        choice = steady.choices[n]
        state = State(
            len(history), tuple(belief.round(9)), tuple(choice.round(9)), tuple(steps[history])
        )
        number = numbers.setdefault(state, len(numbers))
        if history:
            steps[history[:-1]].append((history[-1], number))
    return list(numbers)


def _heights(states: list[State]) -> Array:
    """Each age's states, centred, with belief in the first types at the top."""
    heights = np.zeros(len(states))
    for age in {state.age for state in states}:
        column = [k for k, state in enumerate(states) if state.age == age]
        column.sort(key=lambda k: -np.dot(states[k].belief, range(len(states[k].belief))))
        heights[column] = np.arange(len(column)) - (len(column) - 1) / 2
    return heights


def _draw_state(axes: Axes, market: Market, state: State, height: float) -> None:
    choice = state.choice
    picks = [j for j in np.argsort(choice)[::-1].tolist() if choice[j] > 0]
    shown = [_short(market.actions[j]) + f" {choice[j]:.0%}" * (len(picks) > 1) for j in picks]
    likely = int(np.argmax(state.belief)) if len(state.belief) > 2 else 0
    text = (
        f"{', '.join(shown)}\nP({_short(market.workers[likely])}) = {_chance(state.belief[likely])}"
    )
    colour = action_colour(market, picks[0])
    box = {"boxstyle": "round,pad=0.3", "fc": pale(colour), "ec": colour}
    axes.text(state.age, height, text, ha="center", va="center", size=8.5, bbox=box, zorder=3)


def _draw_steps(axes: Axes, market: Market, state: State, height: float, heights: Array) -> None:
    outcomes = defaultdict(set)
    for (job, won), target in state.steps:
        outcomes[market.actions.index(job), target].add(won)
    for (action, target), seen in outcomes.items():
        better = {int(market.values[outcome] > np.median(market.values)) for outcome in seen}
        style = STYLES[(0, 1) if action == len(market.jobs) else tuple(sorted(better))][0]
        ages = state.age + HALF_BOX, state.age + 1 - HALF_BOX
        axes.plot(
            ages, [height, heights[target]], style, color=action_colour(market, action), lw=1.3
        )


def _chance(chance: float) -> str:
    """With two digits of its distance from 0 or 1, so that near certainties can be told apart."""
    distance = min(chance, 1 - chance)
    if not distance:
        return f"{chance:.0f}"
    if distance < 1e-4:
        return "1 − " * bool(chance > 0.5) + f"{distance:.1e}".replace("e-0", "e-")
    return f"{chance:.{max(2, 1 - math.floor(math.log10(distance + 1e-12)))}f}"


def _short(name: str) -> str:
    return plain(name if len(name) <= 10 else name[:9] + "…")
