"""What if: the derivatives of the optimum, and the optimum along a range."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fluidmatch.figures.canvas import (
    BLUE,
    GREY,
    MAX_NAMED,
    RED,
    DataFigure,
    Sheet,
    Where,
    job_line,
    label,
    plain,
)
from fluidmatch.figures.curves import ASYMPTOTE, LIFETIME_REGRET
from fluidmatch.model.lifetime import mean_life
from fluidmatch.optimal.sensitivity import Sensitivity
from fluidmatch.studies.study import Study
from fluidmatch.support.arrays import Array
from fluidmatch.support.text import rows_of
from fluidmatch.theory.regime import meets_footnote_6

MAX_BARS = 20
"""A panel shows the largest so many derivatives."""


def plot_sensitivity(slopes: Sensitivity, *, ax: Where = None) -> DataFigure:
    """The derivatives of W^N in the payoffs, the masses and the capacities, in a panel each.

    Parameters
    ----------
    slopes
        A result of `sensitivity`.
    ax
        Where to draw: an `Axes` for each panel, or a figure. By default, a new figure.

    Returns
    -------
    DataFigure
        The figure. One of its own has `save`, `show`, and its data in `rows`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> slopes = fm.sensitivity(fm.solve(fm.load_market("expert-novice"), 5))
    >>> fm.figures.plot_sensitivity(slopes).rows[0][:4]
    ['number', 'worker', 'job', 'derivative']
    """
    best = slopes.solution
    market = best.market
    figure = Sheet(11, 1.9 + 0.3 * min(slopes.payoff.size, MAX_BARS), ax, market)
    pairs = [f"{worker} at {job}" for worker in market.workers for job in market.jobs]
    panels = {
        "payoff": (pairs, slopes.payoff.ravel()),
        "mass": (market.workers, slopes.mass),
        "capacity": (market.jobs, slopes.capacity),
    }
    grid = figure.panels(1, 1 if figure.has_one_axes else 3)[0]
    for axes, (kind, (names, values)) in zip(grid, panels.items(), strict=False):
        shown = np.sort(np.argsort(-np.abs(np.nan_to_num(values)), kind="stable")[:MAX_BARS])
        _bars(axes, [names[k] for k in shown], values[shown])
        _falls(axes, values[shown], slopes.for_a_fall[kind].ravel()[shown])
        some = f", the {MAX_BARS} largest" * (len(shown) < len(values))
        label(axes, f"gain for each unit of {kind}", "", kind.title() + some)
    whose = "the optimum $W^N$ (exact)" if slopes.exact else "the policy found, not of the optimum"
    figure.title(f"Derivatives of {whose}, at $N$ = {best.lifetime:,}")
    figure.rows = rows_of(slopes.table())
    return figure.finished()


def _bars(axes: Axes, names: list[str], values: Array) -> None:
    bars = axes.barh(range(len(names)), values, 0.6, color=np.where(values < 0, RED, BLUE))
    axes.bar_label(bars, [f"{value:.3g}" for value in values], padding=3, size=8)
    axes.set_yticks(range(len(names)), [plain(name, 28) for name in names], size=9)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.set_ylim(len(names) - 0.3, -0.7)
    axes.margins(x=0.22)


def _falls(axes: Axes, rises: Array, falls: Array) -> None:
    """Under each bar, the slope for a fall where that differs."""
    if len(rows := np.flatnonzero(np.abs(falls - rises) > 0)):
        axes.plot(falls[rows], rows + 0.42, "k^", ms=5, label="slope for a fall, at a kink")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.25), frameon=False)


def plot_study(study: Study, *, ax: Where = None) -> DataFigure:
    """The optimum beside V*, the prices beside p*, and N × regret beside C log N, along a range.

    Parameters
    ----------
    study
        A result of `vary`.
    ax
        Where to draw: an `Axes` for each panel, or a figure. A single `Axes` gets the first panel.

    Returns
    -------
    DataFigure
        The figure. One of its own has `save`, `show`, and its data in `rows`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> market = fm.load_market("expert-novice")
    >>> study = fm.vary(lambda c: market.replaced(capacity=[c, 0.6]), [0.5, 0.7], lifetime=5)
    >>> fm.figures.plot_study(study).rows[0][:2]
    ['value', 'optimum']
    """
    figure = Sheet(12, 4.6, ax, study.markets[0])
    records = study.table()
    figure.rows = rows_of(records)
    records.sort(key=lambda record: record["value"])
    columns = {
        key: np.array([record[key] for record in records], float)
        for key in records[0]
        if key != "failure"
    }
    panels = figure.panels(1, 1 if figure.has_one_axes else 3)[0]
    for axes, draw in zip(panels, (_payoffs, _prices, _regrets), strict=False):
        y, title = draw(axes, study, columns)
        label(axes, plain(study.name, 40), y, title)
        for k, value in enumerate(study.failures):
            axes.axvline(value, color=RED, linewidth=0.8, label=None if k else "the solver failed")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2, frameon=False)
    return figure.finished()


def _payoffs(axes: Axes, study: Study, columns: dict[str, Array]) -> tuple[str, str]:
    x, low, high = columns["value"], columns["optimum"], columns["upper_bound"]
    axes.plot(x, columns["known_types_value"], "--", color=GREY, label="known types $V^*$")
    kind = "proven bracket" if (columns["exact"] == 0).any() else "exact"
    axes.fill_between(x, low, high, color=BLUE, alpha=0.3, linewidth=0)
    axes.plot(x, low, ".-", color=BLUE, label=f"$W^N$, {kind}")
    return "payoff per period", f"The optimum at $N$ = {study.lifetime:,}"


def _prices(axes: Axes, study: Study, columns: dict[str, Array]) -> tuple[str, str]:
    market, x = study.markets[0], columns["value"]
    kinks = columns["unique_prices"] == 0
    for j, job in enumerate(market.jobs):
        style: dict[str, Any] = job_line(market, j) | ({"label": None} if j >= MAX_NAMED else {})
        prices = columns[f"price {job}"]
        axes.plot(x, prices, marker=".", **style)
        axes.plot(x, columns[f"known_types_price {job}"], ":", color=style["color"])
        axes.plot(x[kinks], prices[kinks], "o", color="black", mfc="none")
    axes.plot([], [], ":", color="black", label="$p^*$")
    if kinks.any():
        axes.plot([], [], "o", color="black", mfc="none", label="one of a range")
    return "price $p^N$", "Prices" + ", approximate for a bracket" * int(
        (columns["exact"] == 0).any()
    )


def _regrets(axes: Axes, study: Study, columns: dict[str, Array]) -> tuple[str, str]:
    x, mean = columns["value"], mean_life(study.lifetime)
    least = mean * (columns["known_types_value"] - columns["upper_bound"])
    axes.fill_between(x, least, columns["lifetime_regret"], color=BLUE, alpha=0.3, linewidth=0)
    axes.plot(x, columns["lifetime_regret"], ".-", color=BLUE, label="the optimum")
    if meets_footnote_6(study.lifetime):
        asymptote = columns["constant"] * np.log(mean)
        axes.plot(x, asymptote, **ASYMPTOTE, label="$C \\log N$")
        if (bounds := columns["is_lower_bound"] == 1).any():
            axes.plot(x[bounds], asymptote[bounds], "k^", label="$C$ is a lower bound")
    return LIFETIME_REGRET, "The cost of learning"
