"""A number for each worker type and job: a solution's routing, and a fit's payoffs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle

from fluidmatch.figures.canvas import (
    BLUE,
    GREY,
    RED,
    DataFigure,
    Sheet,
    Where,
    label,
    plain,
)
from fluidmatch.optimal.results import Nearest, Result
from fluidmatch.records.fitting.result import Fit
from fluidmatch.support.arrays import Array
from fluidmatch.support.text import rows_of

MAX_NUMBERED = 14
"""Up to so many rows and columns, each cell shows its number."""

MAX_TICKS = 40
INELIGIBLE: dict[str, Any] = {"fill": False, "hatch": "///", "ec": GREY, "lw": 0}


def plot_routing(solution: Result, *, ax: Where = None) -> DataFigure:
    """The share of each type's life on each job, beside what it would be with known types.

    A result of `nearest` is drawn beside its target. On a single `ax`, it is drawn alone.

    Parameters
    ----------
    solution
        A result of `solve`, `maximize` or `nearest`.
    ax
        Where to draw: an `Axes`, one for each panel, or a figure. By default, a new figure.

    Returns
    -------
    DataFigure
        The figure. One of its own has `save`, `show`, and its data in `rows`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> fm.figures.plot_routing(fm.solve(fm.load_market("chain"), 5)).rows[0][:3]
    ['worker', 'job', 'share']
    """
    market = solution.market
    panels = _panels(solution)
    width, height = _panel_size(*solution.routing.shape)
    rows, columns = (1, 2) if width < 6 else (2, 1)
    figure = Sheet(columns * width + 1, rows * height + 0.3, ax, market)
    if figure.has_one_axes:
        panels = dict([panels.popitem()])
        rows = columns = 1
    top = max(routing.max() for routing in panels.values())
    for axes, (title, routing) in zip(
        figure.panels(rows, columns).flat, panels.items(), strict=True
    ):
        image = _matrix(axes, routing, market.workers, market.actions, top)
        for i, j in np.argwhere(~market.allowed):
            axes.add_patch(Rectangle((j - 0.5, i - 0.5), 1, 1, **INELIGIBLE))
        label(axes, "job (hatched: not eligible)" if market.eligible else "job", "worker type")
        axes.set_title(title, fontsize=11)
    figure.host.colorbar(image, ax=figure.axes, label="share of the type's life", shrink=0.8)
    figure.rows = rows_of(solution.table())
    return figure.finished()


def _panels(result: Result) -> dict[str, Array]:
    """The two routings to draw, by their titles."""
    learned = f"Learning at $N$ = {result.lifetime:,}"
    known = result.known_types
    if isinstance(result, Nearest):
        return {"Target": result.target, f"{learned}, {result.distance:.2g} away": result.routing}
    if known.value > 0:
        learned += f", {result.market.value(result.routing) / known.value:.1%} of $V^*$"
    return {"Known types: $x^*$": known.routing, learned: result.routing}


def plot_fit(fit: Fit, *, ax: Where = None) -> DataFigure:
    """Each fitted type's chance of success at each job, any groups' shares, and BIC if several
    sizes were tried.

    Parameters
    ----------
    fit
        A result of `fit`.
    ax
        Where to draw: an `Axes`, one for each panel, or a figure. By default, a new figure.

    Returns
    -------
    DataFigure
        The figure. One of its own has `save`, `show`, and its data in `rows`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> log = {"worker": list("aaaabbbb"), "job": list("xxyyxxyy")}
    >>> log["success"] = [1, 1, 0, 0, 0, 0, 1, 1]
    >>> fm.figures.plot_fit(fm.fit(log, types=2)).rows[0][:3]
    ['worker', 'job', 'mass']
    """
    width, height = _panel_size(*fit.payoff.shape)
    others = [_draw_groups] * bool(fit.groups) + [_draw_bic] * (len(fit.comparison) > 1)
    height = max(height, 3.2, min(1.4 + 0.24 * len(fit.groups), 7))
    figure = Sheet(width + 1.8 + 3 * len(others), height, ax)
    others = [] if figure.has_one_axes else others
    panels = figure.panels(1, 1 + len(others), width_ratios=[width] + [2.4] * len(others))[0]
    names = [f"{name} ({mass:.1%})" for name, mass in zip(fit.types, fit.mass, strict=True)]
    image = _matrix(panels[0], fit.payoff, names, fit.jobs, fit.values.max(), fit.payoff_error)
    label(panels[0], "job", "worker type (share)", f"Fitted to {fit.matches:,} matches")
    figure.host.colorbar(
        image,
        ax=panels[0],
        label="mean value" if fit.market.is_graded else "chance of success",
        shrink=0.8,
    )
    for axes, draw in zip(panels[1:], others, strict=True):
        draw(axes, fit)
    figure.rows = rows_of(fit.table())
    return figure.finished()


def _draw_bic(axes: Axes, fit: Fit) -> None:
    bics = [bic for _, bic in fit.comparison.values()]
    axes.plot(list(fit.comparison), bics, "o-", color=BLUE, ms=4)
    axes.plot(len(fit.mass), fit.bic, "o", color=RED)
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    label(axes, "worker types", "BIC", "Lower is better")


def _draw_groups(axes: Axes, fit: Fit) -> None:
    shares = np.array([own.shares for own in fit.groups.values()])
    _matrix(axes, shares, list(fit.groups), fit.types, 1.0)
    label(axes, "worker type", "group", "Each group's shares")


def _panel_size(rows: int, columns: int) -> tuple[float, float]:
    """In inches."""
    numbered = max(rows, columns) <= MAX_NUMBERED
    width = 1.8 + (0.55 if numbered else 0.22) * columns
    return float(np.clip(width, 3.8, 11)), float(
        np.clip(1.7 + (0.4 if numbered else 0.2) * rows, 3, 7)
    )


def _matrix(
    axes: Axes,
    values: Array,
    rows: Sequence[str],
    columns: Sequence[str],
    top: float,
    errors: Array | None = None,
) -> AxesImage:
    image = axes.imshow(
        values,
        cmap="Blues",
        vmin=min(values.min(), 0),
        vmax=top,
        aspect="auto",
        interpolation="none",
    )
    for axis, names in ((axes.yaxis, rows), (axes.xaxis, columns)):
        shown = range(len(names) - 1, -1, len(names) // -MAX_TICKS)  # The last is idle.
        axis.set_ticks(
            shown, [plain(names[k], 18) for k in shown], size=9 if len(names) < 20 else 7
        )
    if len(columns) > MAX_NUMBERED or max(map(len, columns)) > 6:
        axes.tick_params("x", labelrotation=90)
    axes.grid(False)
    if max(values.shape) <= MAX_NUMBERED:
        for i, j in np.argwhere((values >= 0.005) | (errors is not None)):
            error = "" if errors is None or np.isnan(errors[i, j]) else f"\n±{errors[i, j]:.2f}"
            colour = "white" if values[i, j] > 0.6 * top else "black"
            axes.text(
                j, i, f"{values[i, j]:.2f}{error}", ha="center", va="center", size=8, color=colour
            )
    return image
