"""Regret and prices against lifetime."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from fluidmatch.experiments.curve import Curve
from fluidmatch.figures.canvas import BLUE, GREEN, ORANGE, RED, DataFigure, job_line, label, plain
from fluidmatch.theory.known_types import solve_known_types

Curves = Curve | Mapping[str, Curve]
LIFETIME = "lifetime $N$"


def plot_regret(curves: Curves) -> DataFigure:
    """Regret per period against N, on log scales. A dict of curves gives a panel each."""
    named = _named(curves)
    figure = _figure(named, 4.6)
    for axes, (name, curve) in zip(figure.panels(1, len(named))[0], named.items(), strict=True):
        _draw(axes, curve, per_period=True)
        axes.set_yscale("log", nonpositive="mask")
        label(axes, LIFETIME, "regret $V^* - W^N$", _title(name, curve))
    figure.legend_below(3 if len(named) > 1 else 2)
    return figure


def plot_theorem(curves: Curves) -> DataFigure:
    """Theorem 5.1: N × regret against log N. The lower row adds learn-then-exploit, far above."""
    named = _named(curves)
    figure = _figure(named, 7.4)
    panels = figure.panels(2, len(named), sharex="col", height_ratios=[3, 2])
    for (upper, lower), (name, curve) in zip(panels.T, named.items(), strict=True):
        for axes in (upper, lower):
            _draw(axes, curve, per_period=False, full=axes is lower)
            axes.set_ylim(bottom=-0.07 * axes.get_ylim()[1])
        label(upper, "", "$N\\,(V^* - W^N)$", _title(name, curve))
        label(lower, LIFETIME, "$N\\,(V^* - W^N)$, wider range")
    figure.legend_below(4 if len(named) > 2 else 2)
    return figure


def plot_prices(curves: Curves) -> DataFigure:
    """The prices p^N against N, beside their limits p*."""
    named = _named(curves)
    figure = DataFigure(max(4.2 * len(named), 6.4), 4.4)
    figure.rows = [["market", "lifetime", "method", "job", "price", "known_types_price"]]
    for axes, (name, curve) in zip(figure.panels(1, len(named))[0], named.items(), strict=True):
        market, solved = curve.market, curve.solved
        limits = solve_known_types(market).prices
        for j, job in enumerate(market.jobs):
            style = job_line(market, j)
            prices = [best.prices[j] for best in solved]
            marker = "osD^v<>"[j % 7]
            axes.plot([best.lifetime for best in solved], prices, marker=marker, ms=4, **style)
            axes.axhline(limits[j], color=style["color"], linestyle=":", linewidth=1.2)
            figure.rows += [
                [name, s.lifetime, s.method, job, s.prices[j], limits[j]] for s in solved
            ]
        axes.plot([], [], ":", color="black", label="$p^*$")
        axes.set_xscale("log")
        label(axes, LIFETIME, "price $p^N$", plain(name, 40))
        axes.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=4, frameon=False, columnspacing=1
        )
    return figure


def _named(curves: Curves) -> Mapping[str, Curve]:
    return {"": curves} if isinstance(curves, Curve) else curves


def _figure(named: Mapping[str, Curve], height: float) -> DataFigure:
    figure = DataFigure(max(4.2 * len(named), 7.4), height)
    records = [{"market": name} | r for name, curve in named.items() for r in curve.records()]
    figure.rows = [list(records[0]), *(list(record.values()) for record in records)]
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

    rivals = [("deem", "DEEM", RED, "s", "x")]
    rivals += [("learn_then_exploit", "learn-then-exploit", ORANGE, "^", "+")] * full
    for key, name, colour, marker, cross in rivals:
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
