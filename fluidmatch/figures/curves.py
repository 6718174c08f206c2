"""Regret and prices against lifetime."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from fluidmatch.experiments.curve import Curve
from fluidmatch.figures.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PALETTE,
    RED,
    DataFigure,
    Sheet,
    Where,
    job_line,
    label,
    plain,
    rows_of,
)
from fluidmatch.lifetime import mean_life
from fluidmatch.theory.known_types import solve_known_types

Curves = Curve | Mapping[str, Curve]
LIFETIME, LIFETIME_REGRET = "lifetime $N$", "$N\\,(V^* - W^N)$"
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


def plot_theorem(curves: Curves, *, ax: Where = None) -> DataFigure:
    """Theorem 5.1: N × regret against log N. Learn-then-exploit soon leaves by the top.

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
    >>> curve = fm.regret_curve(fm.load_market("difficult-pair"), [3, 10])
    >>> fm.figures.plot_theorem(curve).axes[0].get_xscale()
    'log'
    """
    named = _named(curves)
    figure = _figure(named, 5.2, ax)
    for axes, (name, curve) in zip(figure.panels(1, len(named))[0], named.items(), strict=True):
        _draw(axes, curve, per_period=False, full=True)
        near = [
            r[key] or 0.0 for r in curve.records() for key in ("optimum_high", "deem", "c_log_n")
        ]
        top = HEADROOM * max(*near, 1e-6)
        axes.set_ylim(-0.05 * top, top)
        label(axes, LIFETIME, LIFETIME_REGRET, _title(name, curve))
    figure.legend_below(4 if len(named) > 2 else 2)
    return figure.finished()


def plot_regimes(curves: Mapping[str, Curve], *, ax: Where = None) -> DataFigure:
    """Theorem 5.1 in one panel: the optimum and DEEM in a few markets, each named at its end."""
    figure = _figure(curves, 4.6, ax)
    axes = figure.panels()[0, 0]
    for colour, (name, curve) in zip(PALETTE, curves.items(), strict=False):
        records = curve.records()
        n, low, high, deem, asymptote = (
            np.array([record[key] for record in records], dtype=float)
            for key in ("lifetime", "optimum_low", "optimum_high", "deem", "c_log_n")
        )
        axes.fill_between(n, low, high, color=colour, alpha=0.3, linewidth=0)
        axes.plot(n, high, "o-", color=colour, ms=3.5, linewidth=2)
        axes.plot(n, deem, "s-", color=colour, ms=3, linewidth=0.8, mfc="white")
        if curve.constant > 0:
            axes.plot(n, asymptote, "--", color="black", linewidth=1, label="$C \\log N$")
        text = f"{_title(name, curve)}\n".replace(", ", "\n") + curve.regime.replace("unknown", "")
        axes.annotate(
            text, (n[-1], high[-1]), (8, 0), textcoords="offset points", color=colour, va="center"
        )
    width = np.ceil(1000 * max(best.width for c in curves.values() for best in c.solved)) / 1000
    axes.plot(
        [], [], "o-", color=GREY, ms=3.5, linewidth=2, label=f"the optimum, proven to {width:.1%}"
    )
    axes.plot([], [], "s-", color=GREY, ms=3, linewidth=0.8, mfc="white", label="DEEM")
    axes.set_xscale("log")
    axes.set_ylim(bottom=0)
    axes.legend(loc="upper left", frameon=False)
    label(
        axes,
        LIFETIME,
        f"lifetime regret {LIFETIME_REGRET}",
        "Theorem 5.1: the cost of learning grows as $C \\log N$",
    )
    return figure.finished()


def plot_prices(curves: Curves, *, ax: Where = None) -> DataFigure:
    """The prices p^N against N, beside their limits p*.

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
        for j, job in enumerate(market.jobs):
            style = job_line(market, j)
            prices = [best.prices[j] for best in solved]
            marker = "osD^v<>"[j % 7]
            axes.plot(
                [mean_life(best.lifetime) for best in solved], prices, marker=marker, ms=4, **style
            )
            axes.axhline(limits[j], color=style["color"], linestyle=":", linewidth=1.2)
            figure.rows += [
                [name, mean_life(s.lifetime), s.method, job, s.prices[j], limits[j]] for s in solved
            ]
        axes.plot([], [], ":", color="black", label="$p^*$")
        axes.set_xscale("log")
        label(axes, LIFETIME, "price $p^N$", plain(name, 40))
        axes.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=4, frameon=False, columnspacing=1
        )
    return figure.finished()


def _named(curves: Curves) -> Mapping[str, Curve]:
    return {"": curves} if isinstance(curves, Curve) else curves


def _figure(named: Mapping[str, Curve], height: float, ax: Where) -> Sheet:
    figure = Sheet(max(4.2 * len(named), 7.4), height, ax)
    records = [{"market": name} | r for name, curve in named.items() for r in curve.records()]
    figure.rows = rows_of(records)
    return figure


def _title(name: str, curve: Curve) -> str:
    return f"{plain(name, 40)}, " * bool(name) + f"$C = {curve.constant:.3g}$"


def _draw(axes: Axes, curve: Curve, per_period: bool, full: bool = False) -> None:
    records = curve.records()
    lifetimes = np.array([float(record["lifetime"]) for record in records])

    def series(key: str) -> np.ndarray:
        values = np.array([record[key] for record in records], dtype=float)
        return values / lifetimes if per_period else values

    low, high = series("optimum_low"), series("optimum_high")
    exact = np.array([record["method"] == "lattice" and record["converged"] for record in records])
    axes.set_xscale("log")
    axes.plot(lifetimes, (low + high) / 2, color=BLUE, linewidth=1.2)
    axes.plot(lifetimes[exact], high[exact], "o", color=BLUE, ms=4, label="optimum, exact")
    axes.fill_between(lifetimes, low, high, color=BLUE, alpha=0.25, linewidth=0)
    spread = (high - low)[~exact] / 2
    axes.errorbar(
        lifetimes[~exact],
        low[~exact] + spread,
        spread,
        fmt="none",
        color=BLUE,
        capsize=4,
        label="optimum, proven bracket",
    )
    if not per_period:
        axes.plot(
            lifetimes, series("bound_20"), ":", color=GREEN, lw=2, label="lower bound from (20)"
        )

    baselines = [("deem", "DEEM", RED, "s", "x")]
    baselines += [("learn_then_exploit", "learn-then-exploit", ORANGE, "^", "+")] * full
    for key, name, colour, marker, cross in baselines:
        errors = series(f"{key}_standard_error")
        axes.plot(
            lifetimes, series(key), marker=marker, color=colour, ms=4, linewidth=1.2, label=name
        )
        axes.errorbar(lifetimes, series(key), 2 * errors, fmt="none", color=colour)
        missing = lifetimes[[record[f"{key}_feasible"] is False for record in records]]
        if len(missing):
            heights = np.full(len(missing), 0.97 if key == "deem" else 0.9)
            where = axes.get_xaxis_transform()
            axes.plot(
                missing, heights, cross, color=colour, transform=where, label=f"{name} infeasible"
            )
    if curve.constant > 0 or not per_period:
        n = np.geomspace(max(lifetimes[0], 1.5 if per_period else 1), max(lifetimes[-1], 2), 200)
        name = "$C \\log N / N$" if per_period else "$C \\log N$"
        line = curve.constant * np.log(n) / (n if per_period else 1)
        axes.plot(
            n, line, "--", color="black", linewidth=1, label=f"{name} (asymptote, not a bound)"
        )
    axes.margins(y=0.12)
