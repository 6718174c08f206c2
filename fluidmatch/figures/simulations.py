"""Queues over time, policies side by side, and section 7's Fig. 3 and Table 1."""

from __future__ import annotations

from functools import partial
from itertools import cycle, product
from typing import Any

import numpy as np

from fluidmatch.figures.canvas import (
    BLUE,
    DASHES,
    GREEN,
    GREY,
    MAX_NAMED,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    DataFigure,
    Sheet,
    Where,
    job_line,
    label,
    plain,
)
from fluidmatch.simulation.comparison import Comparison
from fluidmatch.simulation.result import Simulation
from fluidmatch.simulation.sweep import Sweep
from fluidmatch.support.text import rows_of
from fluidmatch.theory.known_types import solve_known_types

PAPER_TABLE_1 = {"ucb": 0.7973, "thompson": 0.8301, "greedy": 0.8355, "deem": 0.9330}
PAPER_INDISTINGUISHABLE = 181
OWN_COLOURS = SKY, "#8B4513", "#4B0082"
"""The colours of users' policies, which no built-in one has."""
_LOOKS = {
    "ucb": ("UCB", PURPLE, "-"),
    "thompson": ("Thompson", GREEN, "--"),
    "greedy": ("Greedy", ORANGE, "-."),
    "deem": ("DEEM", RED, "-"),
    "planned": ("Planned", BLUE, "-"),
    "known-types": ("Known types", GREY, "--"),
    "ceiling": ("Ceiling $W^N / V^*$", "black", ":"),
}


def plot_queues(simulation: Simulation, *, ax: Where = None, reason: str = "") -> DataFigure:
    """Queue prices over a run, beside p*. The right axis reads them as queue lengths.

    Parameters
    ----------
    simulation
        A result of `simulate`.
    ax
        Where to draw: an `Axes`, one for each panel, or a figure. By default, a new figure.
    reason
        Any text to put under the title.

    Returns
    -------
    DataFigure
        The figure. One of its own has `save`, `show`, and its data in `rows`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> run = fm.simulate(fm.load_market("expert-novice"), "greedy", 5, periods=100)
    >>> fm.figures.plot_queues(run).rows[0][:3]
    ['period', 'queue easy', 'queue hard']
    """
    market, times = simulation.market, simulation.times
    figure = Sheet(7.4, 4.4, ax, market)
    prices = simulation.price_scale * simulation.prices
    scale = float(np.max(simulation.price_scale))
    buffer = simulation.buffer
    axes = figure.panels()[0, 0]
    for j, limit in enumerate(solve_known_types(market, simulation.life).prices):
        style = job_line(market, j) | ({"label": None} if len(market.jobs) > MAX_NAMED else {})
        axes.plot(times, prices[:, j], linewidth=0.8, **style)
        axes.axhline(limit, color=style["color"], linestyle=":", linewidth=2, zorder=3)
    axes.plot([], [], ":", color="black", linewidth=2, label="$p^*$")
    axes.axvspan(0, simulation.warmup, color="#eeeeee", zorder=0, label="warm-up")
    known = solve_known_types(market, simulation.life).prices
    axes.set_ylim(-0.02 * scale, 1.02 * max(scale, known.max(), prices.max()))
    name = plain(simulation.policy)
    if simulation.fixed_prices is not None:
        label(axes, "period", "price", f"The {name} policy met fixed prices")
    else:
        title = f"Queue prices under the {name} policy\n{plain(reason, 85)}".strip()
        label(axes, "period", "price", title)
        if not np.ptp(simulation.price_scale):  # Otherwise each job would need its own axis.
            conversions = partial(_length, scale, buffer), partial(_price, scale, buffer)
            axes.secondary_yaxis("right", functions=conversions).set_ylabel("queue length $q$")
    figure.legend_below(5)
    header = [f"{kind} {job}" for kind in ("queue", "price") for job in market.jobs]
    body = zip(times.tolist(), simulation.queues.tolist(), simulation.prices.tolist(), strict=True)
    figure.rows = [["period", *header], *([t, *q, *p] for t, q, p in body)]
    return figure.finished()


def _length(scale: float, buffer: int, price: Any) -> Any:
    return buffer * (1 - price / scale)


def _price(scale: float, buffer: int, length: Any) -> Any:
    return scale * (1 - length / buffer)


def plot_comparison(comparison: Comparison, *, ax: Where = None) -> DataFigure:
    """Each policy's payoff over V*, between ignoring outcomes and the ceiling.

    Parameters
    ----------
    comparison
        A result of `compare`.
    ax
        Where to draw: an `Axes`, one for each panel, or a figure. By default, a new figure.

    Returns
    -------
    DataFigure
        The figure. One of its own has `save`, `show`, and its data in `rows`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> result = fm.compare(fm.load_market("chain"), 5, ["greedy", "ucb"], periods=100)
    >>> fm.figures.plot_comparison(result).rows[0][:3]
    ['policy', 'ratio', 'standard_error']
    """
    records = comparison.table()
    ignoring = comparison.ignoring_outcomes
    figure = Sheet(7.4, 2.2 + 0.45 * len(records), ax, comparison.optimum.market)
    axes = figure.panels()[0, 0]
    places = np.arange(len(records))
    ratios, errors = (np.array([r[key] for r in records]) for key in ("ratio", "standard_error"))
    axes.errorbar(
        ratios, places, xerr=2 * errors, fmt="o", ms=5, color=BLUE, label="± 2 standard errors"
    )
    for place, record in zip(places, records, strict=True):
        text = f"{record['ratio']:.3f} ({record['gain']:+.1%})"
        box = {"fc": "white", "ec": "none", "pad": 0.5}
        axes.annotate(
            text,
            (record["ratio"], place),
            (0, 8),
            textcoords="offset points",
            ha="center",
            size=9,
            bbox=box,
        )
    axes.axvline(ignoring, color=GREY, ls="--", label="ignoring outcomes")
    low, high = comparison.ceiling_between
    axes.axvline(high, color="black", ls=":", label="ceiling $W^N / V^*$")
    axes.axvspan(low, high, color="#dddddd", zorder=0)
    unsampled = {"ceiling": high, "ignoring outcomes": ignoring}
    names = [_LOOKS.get(name, [plain(name)])[0] for name in comparison.ratio]
    axes.set_yticks(places, names)
    axes.set_ylim(len(places) - 0.5, -0.9)
    axes.margins(x=0.13)
    lifetime = comparison.runs[comparison.best].life
    title = f"Policies at $N$ = {lifetime:,}, with their gain over ignoring outcomes"
    label(axes, "payoff over $V^*$", "", title)
    figure.legend_below(3)
    figure.rows = rows_of(records)
    figure.rows += [[name, x, 0.0, comparison.gain(x), None, None] for name, x in unsampled.items()]
    return figure.finished()


def plot_sweep(sweep: Sweep, scenario: int = 0, *, ax: Where = None) -> DataFigure:
    """The paper's Fig. 3: the distribution over markets of each policy's payoff over V*.

    Parameters
    ----------
    sweep
        A result of `sweep`.
    scenario
        Which of its scenarios, by position.
    ax
        Where to draw: an `Axes`, one for each panel, or a figure. By default, a new figure.

    Returns
    -------
    DataFigure
        The figure. One of its own has `save`, `show`, and its data in `rows`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> result = fm.sweep(2, lifetime=3, scenarios=[fm.Scenario(periods=40)], workers=1)
    >>> fm.figures.plot_sweep(result).rows[0]
    ['market', 'scenario', 'policy', 'ratio', 'standard_error']
    """
    figure = Sheet(7.4, 5.0, ax)
    axes = figure.panels()[0, 0]
    spare = cycle(product(DASHES, OWN_COLOURS))
    for policy in sweep.columns:
        name, colour, dash = _LOOKS.get(policy) or (plain(policy), *next(spare)[::-1])
        text = f"{name}, mean {sweep.mean(policy, scenario)[0]:.3f}"
        axes.ecdf(sweep.ratios(policy, scenario), color=colour, linestyle=dash, label=text)
    reading = str(sweep.settings.scenarios[scenario])
    title = f"{len(sweep.records)} {_kind(sweep)}, $N$ = {sweep.settings.lifetime:,}, {reading}"
    label(axes, "payoff over $V^*$", "share of markets at or below", title)
    figure.legend_below(3)
    figure.rows = rows_of([record for record in sweep.table() if record["scenario"] == reading])
    return figure.finished()


def _kind(sweep: Sweep) -> str:
    return "random markets of section 7" if sweep.is_papers else "markets"


def plot_table(sweep: Sweep, *, ax: Where = None) -> DataFigure:
    """The paper's Table 1 beside ours, for each reading of the experiment."""
    scenarios = sweep.settings.scenarios
    alike = sweep.indistinguishable
    figure = Sheet(3.3 * len(scenarios) + 1.2, 4.4, ax)
    figure.rows = [["scenario", "quantity", "paper", "ours", "standard_error"]]
    places = np.arange(len(sweep.columns))
    for k, axes in enumerate(figure.panels(1, len(scenarios), sharey=True, sharex=True)[0]):
        means, errors = np.array([sweep.mean(policy, k) for policy in sweep.columns]).T
        paper = [PAPER_TABLE_1.get(policy) for policy in sweep.columns]
        axes.errorbar(
            means,
            places,
            xerr=2 * errors,
            fmt="o",
            ms=4,
            color=BLUE,
            label="ours, ± 2 standard errors",
        )
        axes.plot(
            np.array(paper, dtype=float),
            places,
            "D",
            mfc="none",
            color=RED,
            label="the paper's Table 1",
        )
        for place, mean in zip(places, means, strict=True):
            axes.annotate(
                f"{mean:.3f}",
                (mean, place),
                (0, 6),
                textcoords="offset points",
                ha="center",
                size=9,
            )
        axes.set_yticks(places, [_LOOKS[policy][0] for policy in sweep.columns])
        axes.set_ylim(len(places) - 0.5, -0.8)
        axes.margins(x=0.12)
        label(axes, "mean payoff over $V^*$", "", str(scenarios[k]))
        columns = sweep.columns, paper, means, errors
        figure.rows += [[str(scenarios[k]), *row] for row in zip(*columns, strict=True)]
    for way, count in alike.items():
        figure.rows.append(["", f"indistinguishable, {way}", PAPER_INDISTINGUISHABLE, count, 0.0])
    figure.title(f"{len(sweep.records)} {_kind(sweep)}, $N$ = {sweep.settings.lifetime:,}")
    figure.legend_below(2)
    return figure.finished()
