"""Views of X^N: its projection on two entries of the routing, and the frontier of fairness."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import colormaps

from fluidmatch.figures.canvas import GREY, RED, DataFigure, Sheet, Where, label, plain
from fluidmatch.model.market import Market, check_lifetime, check_market
from fluidmatch.optimal.nearest import nearest as nearest_to_known
from fluidmatch.optimal.results import Nearest
from fluidmatch.studies.frontier import frontier
from fluidmatch.studies.projection import projection
from fluidmatch.support import progress
from fluidmatch.support.errors import InputError, several
from fluidmatch.support.labels import position
from fluidmatch.theory.known_types import solve_known_types

NEAREST_EFFORT = 0.05

MOST_LINES = 100
"""More lifetimes than this could not be told apart by colour."""


def plot_polytope(
    market: Market,
    lifetimes: Iterable[int] = (1, 2, 3, 5, 10),
    job: str | None = None,
    workers: tuple[str, str] | None = None,
    nearest: bool = False,
    *,
    ax: Where = None,
) -> DataFigure:
    """X^N growing toward the set of all routings (Propositions D.3 and D.4), seen along one job
    for two types. By default these are the job and types whose payoffs differ most.

    With `nearest`, it marks each X^N's nearest point to x*, and a second panel has their distances.

    Parameters
    ----------
    market
        The market.
    lifetimes
        An outline is drawn for each N.
    job
        The job along which to look.
    workers
        The two types on the axes.
    nearest
        Whether to mark the nearest points to x*.
    ax
        Where to draw: an `Axes`, one for each panel, or a figure. By default, a new figure.

    Returns
    -------
    DataFigure
        The figure. One of its own has `save`, `show`, and its data in `rows`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> fm.figures.plot_polytope(fm.load_market("expert-novice"), [1, 3]).rows[0]
    ['lifetime', 'x(expert, hard)', 'x(novice, hard)']
    """
    j, types = _view(market, job, workers)
    colours = _colours(lifetimes)
    figure = Sheet(9.5, 5.8, ax, market) if nearest else Sheet(7.0, 5.2, ax, market)
    panels = figure.panels(1, 1 + nearest, width_ratios=[4, 3][: 1 + nearest])[0]
    axes = panels[0]
    names = [market.workers[i] for i in types]
    figure.rows = [["lifetime", *(f"x({name}, {market.jobs[j]})" for name in names)]]
    everything = {"fc": "white", "ec": GREY, "ls": "--", "label": "all routings $\\mathcal{D}$"}
    axes.fill([0, 1, 1, 0], [0, 0, 1, 1], **everything)
    for lifetime in progress.each(list(colours)[::-1], "Polytopes"):
        corners = projection(market, lifetime, j, types)
        edge = {"ec": "white", "lw": 0.5} if len(corners) > 2 else {"ec": "black", "lw": 1.5}
        axes.fill(*corners.T, fc=colours[lifetime], label=f"$N$ = {lifetime:,}", **edge)
        figure.rows += [[lifetime, *corner] for corner in corners.tolist()]
    best = solve_known_types(market).routing[types, j]
    star = {"color": RED, "mec": "white", "ms": 15, "clip_on": False, "zorder": 4}
    axes.plot(*best, "*", label="$x^*$, known types", **star)
    if nearest:
        found = [nearest_to_known(market, n, effort=NEAREST_EFFORT) for n in colours]
        points = np.array([near.routing[types, j] for near in found])
        dots = {"mfc": "white", "mec": "black", "ms": 5, "clip_on": False}
        axes.plot(*points.T, "o", label="nearest to $x^*$", **dots)
        _draw_distances(panels[1], found, list(colours.values()))
        header, *rows = figure.rows
        figure.rows = [[*header, "point", "least_distance", "distance"]]
        figure.rows += [[*row, "corner", None, None] for row in rows]
        figure.rows += [
            [near.lifetime, *point, "nearest", near.least_distance, near.distance]
            for near, point in zip(found, points.tolist(), strict=True)
        ]
    x, y = (f"share of {plain(name)}'s life on {plain(market.jobs[j])}" for name in names)
    label(axes, x, y, "The routing polytope $\\mathcal{X}^N$")
    axes.set_aspect("equal")
    axes.grid(False)
    if nearest:
        figure.legend_below(6)
    else:
        axes.legend(loc="center left", bbox_to_anchor=(1.02, 0.5), frameon=False)
    return figure.finished()


def plot_frontier(
    market: Market, lifetimes: Iterable[int] = (3, 10, 30), *, ax: Where = None
) -> DataFigure:
    """The most that all workers can earn, against the payoff of the worst-off type.

    Parameters
    ----------
    market
        The market.
    lifetimes
        A line is drawn for each N.
    ax
        Where to draw: an `Axes`, one for each panel, or a figure. By default, a new figure.

    Returns
    -------
    DataFigure
        The figure. One of its own has `save`, `show`, and its data in `rows`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> fm.figures.plot_frontier(fm.load_market("scarce"), [2]).rows[0]
    ['lifetime', 'payoff_rate', 'worst_off', 'gap']
    """
    check_market(market)
    colours = _colours(lifetimes)
    figure = Sheet(7.2, 4.4, ax, market)
    axes = figure.panels()[0, 0]
    figure.rows = [["lifetime", "payoff_rate", "worst_off", "gap"]]
    for lifetime in progress.each([None, *reversed(colours)], "Frontiers"):
        corners = frontier(market, lifetime)
        style: dict[str, Any] = {"color": GREY, "ls": "--", "label": "known types"}
        if lifetime:
            style = {"color": colours[lifetime], "label": f"$N$ = {lifetime:,}"}
        payoffs, worst, _ = zip(*corners, strict=True)
        axes.plot(worst, payoffs, marker="o", ms=4, markevery=[0, len(corners) - 1], **style)
        figure.rows += [[lifetime or "known types", *corner] for corner in corners]
    label(axes, "payoff per period of the worst-off type", "payoff rate of all workers")
    axes.legend(loc="center left", bbox_to_anchor=(1.02, 0.5), frameon=False)
    return figure.finished()


def _view(
    market: Market, job: str | None, workers: tuple[str, str] | None
) -> tuple[int, list[int]]:
    """The job and the two types to look along."""
    check_market(market)
    jobs = range(len(market.jobs)) if job is None else [position(market.jobs, job)]
    rows = [position(market.workers, w, "worker") for w in workers or market.workers]
    payoff = np.where(market.allowed, market.payoff, market.payoff.min())
    j = max(jobs, key=lambda j: np.ptp(payoff[rows, j]))
    rows.sort(key=lambda i: payoff[i, j])
    types = [rows[-1], rows[0]]
    if np.ptp(payoff[types, j]) < 1e-9:
        raise InputError(
            "This view needs two types whose payoffs differ at the job. Choose others."
        )
    return j, types


def _colours(lifetimes: Iterable[int]) -> dict[int, Any]:
    """A colour for each lifetime, in rising order."""
    wanted = sorted({check_lifetime(n) for n in several(lifetimes, MOST_LINES, "lifetimes")})
    last = max(len(wanted) - 1, 1)
    return {n: colormaps["viridis"](0.9 * k / last) for k, n in enumerate(wanted)}


def _draw_distances(axes: Any, found: list[Nearest], colours: list[Any]) -> None:
    lifetimes, most = [near.lifetime for near in found], [near.distance for near in found]
    axes.plot(lifetimes, most, color=GREY, lw=1)
    axes.vlines(lifetimes, [near.least_distance for near in found], most, color="black")
    axes.scatter(lifetimes, most, color=colours, edgecolor="black", lw=0.6, zorder=3)
    attained = any(near.learnable is not False for near in found)
    axes.set(xscale="log", yscale="linear" if attained else "log")
    label(axes, "lifetime $N$", "Euclidean distance from $x^*$ to $\\mathcal{X}^N$")
