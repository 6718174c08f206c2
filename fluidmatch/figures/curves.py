"""Regret and prices against lifetime."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fluidmatch.figures.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PALETTE,
    PURPLE,
    RED,
    DataFigure,
    Sheet,
    Where,
    job_line,
    label,
    market_name,
    plain,
)
from fluidmatch.model.lifetime import mean_life
from fluidmatch.studies.curve import Curve
from fluidmatch.support.arrays import Array
from fluidmatch.support.text import rows_of
from fluidmatch.theory.known_types import solve_known_types

Curves = Curve | Mapping[str, Curve]
LIFETIME, LIFETIME_REGRET = "lifetime $N$", "lifetime regret $N\\,(V^* - W^N)$"
EXCESS = "$N\\,(V^* - W^N) - C \\log N$"
ASYMPTOTE: dict[str, Any] = {"linestyle": "--", "color": "black", "linewidth": 1}
DEEM_LINE: dict[str, Any] = {"marker": "s", "ms": 2, "linewidth": 0.8, "mfc": "white"}
HEADROOM = 1.4
"""The axis goes this far above the optimum and DEEM."""


def plot_regret(curves: Curves, *, ax: Where = None) -> DataFigure:
    """Regret per period against N, on log scales. A dict of curves gives a panel each.

    Parameters
    ----------
    curves
        A result of `regret_curve`, or a dict of them by name.
    ax
        Where to draw: an `Axes`, one for each panel, or a figure. By default, a new figure.

    Returns
    -------
    DataFigure
        The figure. One of its own has `save`, `show`, and its data in `rows`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> from matplotlib.figure import Figure
    >>> mine = Figure()
    >>> curve = fm.regret_curve(fm.load_market("expert-novice"), [3, 10])
    >>> fm.figures.plot_regret(curve, ax=mine.subplots()) is mine
    True
    """
    named = _named(curves)
    figure = _figure(named, 4.6, ax)
    for axes, (name, curve) in zip(figure.panels(1, len(named))[0], named.items(), strict=True):
        _draw(axes, curve, per_period=True)
        axes.set_yscale("log", nonpositive="mask")
        label(axes, LIFETIME, "regret $V^* - W^N$", _title(name, curve))
    figure.legend_below(3 if len(named) > 1 else 2)
    return figure.finished()


def plot_theorem(curves: Curves, *, ax: Where = None, excess: bool = False) -> DataFigure:
    """Theorem 5.1: N × regret against log N. Learn-then-exploit soon leaves by the top.

    Parameters
    ----------
    curves
        A result of `regret_curve`, or a dict of them by name.
    ax
        Where to draw: an `Axes`, one for each panel, or a figure. By default, a new figure.
    excess
        Under each panel, add one of the optimum's N × regret less C log N.

    Returns
    -------
    DataFigure
        The figure. One of its own has `save`, `show`, and its data in `rows`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> curve = fm.regret_curve(fm.load_market("difficult-pair"), [3, 10])
    >>> fm.figures.plot_theorem(curve).axes[0].get_xscale()
    'log'
    """
    named = _named(curves)
    excess = excess and all(curve.has_asymptote for curve in named.values())
    figure = _figure(named, 5.2 + 2 * excess, ax)
    grid = figure.panels(1 + excess, len(named), height_ratios=[2, 1][: 1 + excess])
    for (axes, *below), (name, curve) in zip(grid.T, named.items(), strict=True):
        for other in below:
            _draw_excess(other, curve, BLUE)
        _draw(axes, curve, per_period=False, full=True)
        keys = "optimum_high", "deem", "c_log_n", *curve.policies
        near = [record[key] or 0.0 for record in curve.table() for key in keys]
        top = HEADROOM * max(*near, 1e-6)
        axes.set_ylim(-0.05 * top, top)
        label(axes, LIFETIME, LIFETIME_REGRET, _title(name, curve))
    figure.legend_below(4 if len(named) > 2 else 2)
    return figure.finished()


def plot_regimes(curves: Mapping[str, Curve], *, ax: Where = None) -> DataFigure:
    """Theorem 5.1: the optimum and DEEM in a few markets, and the first one's excess below."""
    figure = _figure(curves, 7.0, ax)
    axes, below = figure.panels(2, 1, height_ratios=[2, 1.1], sharex=True)[:, 0]
    for colour, (name, curve) in zip(PALETTE, curves.items(), strict=False):
        n, low, high = _series(curve, "lifetime optimum_low optimum_high")
        axes.fill_between(n, low, high, color=colour, alpha=0.3, linewidth=0)
        axes.plot(n, high, color=colour, linewidth=2)
        axes.plot(*_series(curve, "lifetime deem"), color=colour, **DEEM_LINE)
        if curve.constant > 0:
            axes.plot(n, curve.constant * np.log(n), **ASYMPTOTE, label="$C \\log N$")
        text = _title(name, curve).replace(", ", "\n")
        axes.annotate(
            text, (n[-1], high[-1]), (8, 0), textcoords="offset points", color=colour, va="center"
        )
    axes.plot([], [], color=GREY, linewidth=2, label=_proven(*curves.values()))
    axes.plot([], [], color=GREY, **DEEM_LINE, label="DEEM")
    axes.set_ylim(bottom=0)
    axes.legend(loc="upper left", frameon=False)
    label(axes, "", LIFETIME_REGRET, f"Markets: {' and '.join(curves)}")
    name, first = next(iter(curves.items()))
    _draw_excess(below, first, PALETTE[0], f"Market: {name}")
    return figure.finished()


def plot_balanced(curves: Mapping[str, Curve], *, ax: Where = None) -> DataFigure:
    """Fig. 1's market at some capacities, each beside its C log N if that is not 0."""
    figure = _figure(curves, 4.6, ax)
    axes = figure.panels()[0, 0]
    for colour, (name, curve) in zip(PALETTE, curves.items(), strict=False):
        n, low, high = _series(curve, "lifetime optimum_low optimum_high")
        axes.fill_between(n, low, high, color=colour, alpha=0.3, linewidth=0)
        axes.plot(n, high, ".-", color=colour, label=name)
        if curve.constant > 0:
            text = f"$C \\log N$, with the greatest $C$ = {curve.constant:.4f}"
            axes.plot(n, curve.constant * np.log(n), **ASYMPTOTE, label=text)
    axes.set_xscale("log")
    axes.legend(loc="upper left", frameon=False, title=_proven(*curves.values()), alignment="left")
    label(axes, LIFETIME, LIFETIME_REGRET, "Market: expert-novice, at two capacities")
    return figure.finished()


def _series(curve: Curve, keys: str) -> list[Array]:
    """Some columns of its table, at the lifetimes that have them all."""
    rows = np.array([[record[key] for key in keys.split()] for record in curve.table()], float)
    return list(rows[~np.isnan(rows).any(axis=1)].T)


def _proven(*curves: Curve) -> str:
    width = np.ceil(1000 * max(best.width for curve in curves for best in curve.solved)) / 1000
    return f"the optimum, proven to {width:.1%}"


def _draw_excess(axes: Axes, curve: Curve, colour: str, title: str = "") -> None:
    n, low, high, asymptote = _series(curve, "lifetime optimum_low optimum_high c_log_n")
    axes.fill_between(n, low - asymptote, high - asymptote, color=colour, alpha=0.3, linewidth=0)
    axes.plot(n, high - asymptote, ".-", color=colour, ms=4, linewidth=1)
    axes.axhline(0, **ASYMPTOTE)
    axes.set_xscale("log")
    label(axes, LIFETIME, EXCESS, title)


def plot_prices(curves: Curves, *, ax: Where = None) -> DataFigure:
    """The prices p^N against N, beside their limits p*. A bracket's approximate ones are hollow.

    Parameters
    ----------
    curves
        A result of `regret_curve`, or a dict of them by name.
    ax
        Where to draw: an `Axes`, one for each panel, or a figure. By default, a new figure.

    Returns
    -------
    DataFigure
        The figure. One of its own has `save`, `show`, and its data in `rows`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> curve = fm.regret_curve(fm.load_market("expert-novice"), [3, 10])
    >>> fm.figures.plot_prices(curve).rows[0][-2:]
    ['price', 'known_types_price']
    """
    named = _named(curves)
    figure = Sheet(max(4.2 * len(named), 6.4), 4.4, ax)
    figure.rows = [["market", "lifetime", "method", "job", "price", "known_types_price"]]
    for axes, (name, curve) in zip(figure.panels(1, len(named))[0], named.items(), strict=True):
        market, solved = curve.market, curve.solved
        limits = solve_known_types(market).prices
        n = np.array([mean_life(best.lifetime) for best in solved], dtype=float)
        rough = np.array([not best.exact for best in solved], dtype=bool)
        for j, job in enumerate(market.jobs):
            style = job_line(market, j)
            prices = np.array([best.prices[j] for best in solved])
            marker = "osD^v<>"[j % 7]
            axes.plot(n, prices, marker=marker, ms=4.5, **style)
            axes.plot(n[rough], prices[rough], marker, ms=4.5, color=style["color"], mfc="white")
            axes.axhline(limits[j], color=style["color"], linestyle=":", linewidth=1.2)
            figure.rows += [
                [name, mean_life(s.lifetime), s.method, job, s.prices[j], limits[j]] for s in solved
            ]
        axes.plot([], [], ":", color="black", label="$p^*$")
        if rough.any():
            axes.plot([], [], "o", color="black", ms=4.5, mfc="white", label="approximate")
        axes.set_xscale("log")
        label(axes, LIFETIME, "price $p^N$", plain(name, 40) or market_name(market))
        axes.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=3, frameon=False, columnspacing=1
        )
    return figure.finished()


def _named(curves: Curves) -> Mapping[str, Curve]:
    return {"": curves} if isinstance(curves, Curve) else curves


def _figure(named: Mapping[str, Curve], height: float, ax: Where) -> Sheet:
    figure = Sheet(max(4.2 * len(named), 7.4), height, ax)
    records = [{"market": name} | r for name, curve in named.items() for r in curve.table()]
    figure.rows = rows_of(records)
    return figure


def _title(name: str, curve: Curve) -> str:
    title = plain(name, 40) or market_name(curve.market)
    kind = " (a lower bound)" * curve.is_lower_bound
    return f"{title}, $C = {curve.constant:.3g}${kind}" if curve.has_asymptote else title


def _draw(axes: Axes, curve: Curve, per_period: bool, full: bool = False) -> None:
    records = curve.table()
    lifetimes = np.array([float(record["lifetime"]) for record in records])

    def series(key: str) -> np.ndarray:
        values = np.array([record[key] for record in records], dtype=float)
        return values / lifetimes if per_period else values

    low, high = series("optimum_low"), series("optimum_high")
    exact = np.array([record["method"] == "lattice" and record["converged"] for record in records])
    axes.set_xscale("log")
    axes.plot(lifetimes, (low + high) / 2, color=BLUE, linewidth=1.2)
    axes.plot(
        lifetimes, np.where(exact, high, np.nan), "o", color=BLUE, ms=4, label="optimum, exact"
    )
    axes.fill_between(lifetimes, low, high, color=BLUE, alpha=0.25, linewidth=0)
    spread = (high - low)[~exact] / 2
    axes.errorbar(
        lifetimes[~exact],
        low[~exact] + spread,
        spread,
        fmt="none",
        color=BLUE,
        capsize=4,
        label="optimum, proven bracket" if np.isfinite(spread).any() else None,
    )
    if not per_period:
        axes.plot(
            lifetimes, series("bound_20"), ":", color=GREEN, lw=2, label="lower bound from (20)"
        )

    baselines = [("deem", "DEEM", RED, "s", 8)]
    baselines += [("learn_then_exploit", "learn-then-exploit", ORANGE, "^", 3)] * (
        full and not curve.policies
    )
    looks = zip(
        curve.policies, cycle([ORANGE, PURPLE, GREY, *PALETTE[::-1]]), cycle("Dv<>P"), strict=False
    )
    baselines += [(name, plain(name), colour, marker, 3) for name, colour, marker in looks]
    for key, name, colour, marker, width in baselines:
        errors = series(f"{key}_standard_error")
        axes.plot(
            lifetimes, series(key), marker=marker, color=colour, ms=4, linewidth=1.2, label=name
        )
        axes.errorbar(lifetimes, series(key), 2 * errors, fmt="none", color=colour)
        missing = lifetimes[[record[f"{key}_feasible"] is False for record in records]]
        for lifetime in missing:  # A band has no height that could be read as a regret.
            axes.axvline(lifetime, color=colour, alpha=0.2, lw=width, label=f"{name} infeasible")
    if curve.has_asymptote and (curve.constant > 0 or not per_period):
        n = np.geomspace(max(lifetimes[0], 1.5 if per_period else 1), max(lifetimes[-1], 2), 200)
        name = "$C \\log N / N$" if per_period else "$C \\log N$"
        line = curve.constant * np.log(n) / (n if per_period else 1)
        kind = "a lower bound on the slope" if curve.is_lower_bound else "asymptote, not a bound"
        axes.plot(n, line, **ASYMPTOTE, label=f"{name} ({kind})")
    axes.margins(y=0.12)
