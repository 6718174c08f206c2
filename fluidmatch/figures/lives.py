"""Lives and ages: footnote 6's random lives, workers who quit, and a market that fills."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from fluidmatch.dynamics.ages import flows_by_age
from fluidmatch.dynamics.evaluate import evaluate
from fluidmatch.dynamics.transient import Transient
from fluidmatch.figures.canvas import (
    BLUE,
    GREY,
    MAX_NAMED,
    PALETTE,
    RED,
    DataFigure,
    Sheet,
    Where,
    job_line,
    label,
    plain,
)
from fluidmatch.figures.curves import ASYMPTOTE, EXCESS, LIFETIME_REGRET
from fluidmatch.model.lifetime import Lifetime, mean_life
from fluidmatch.model.market import Market
from fluidmatch.optimal.results import Solution
from fluidmatch.optimal.solve import solve
from fluidmatch.support.text import rows_of
from fluidmatch.theory.goals import learning_goals

QUIT_STRIDE = 3


def plot_random_lives(optima: Mapping[str, Sequence[Solution]], *, ax: Where = None) -> DataFigure:
    """Footnote 6: N × regret against log N, for some kinds of lives of mean N in one market."""
    market = next(iter(optima.values()))[0].market
    figure = Sheet(10.4, 4.4, ax, market)
    whole, rest = figure.panels(1, 2)[0]
    figure.rows = [["lifetimes", "mean", "optimum_low", "optimum_high"]]
    for (kind, solved), colour, width in zip(optima.items(), PALETTE, (4, 2, 0.9), strict=False):
        rows = [(mean_life(best.lifetime), *best.lifetime_regret_between) for best in solved]
        figure.rows += [[kind.lower(), *row] for row in rows]
        means, low, high = np.transpose(rows)
        asymptote = learning_goals(market).constant * np.log(means)
        whole.plot(means, high, lw=width, color=colour, label=f"{kind} lives")
        rest.fill_between(means, low - asymptote, high - asymptote, color=colour, alpha=0.3, lw=0)
        rest.plot(means, high - asymptote, lw=width, color=colour)
    whole.plot(means, asymptote, **ASYMPTOTE, label="$C \\log N$")
    rest.axhline(0, **ASYMPTOTE)
    whole.legend(frameon=False)
    for axes, quantity in ((whole, LIFETIME_REGRET), (rest, EXCESS)):
        axes.set_xscale("log")
        label(axes, "mean life $N$", quantity)
    return figure.finished()


def plot_quits(
    market: Market, lifetime: int, job: str, quits: Sequence[float], *, ax: Where = None
) -> DataFigure:
    """How the optimal use of a job changes as more workers quit after a loss, and what it costs
    to go on as if none did. The first of `quits` is 0, and every `QUIT_STRIDE`th gets a line."""
    figure = Sheet(10.0, 4.4, ax, market)
    figure.title(f"$N$ = {lifetime}")
    by_age, payoffs = figure.panels(1, 2)[0]
    figure.rows = [["quit", "quantity", "age", "value"]]
    column = market.jobs.index(job)
    unaware = solve(market, lifetime)
    shares = []
    colours = dict(zip(quits[::QUIT_STRIDE], (GREY, *PALETTE), strict=False))
    for chance in quits:
        life = Lifetime.fixed(lifetime, [chance, 0])
        best = solve(market, life)
        present = market.prior @ flows_by_age(market, best.policy, life, lifetime)
        on_job = present[:, column] / present.sum(axis=1)
        if chance in colours:
            name = f"{chance:.0%} quit after a loss"
            by_age.plot(on_job, "o-", ms=3, color=colours[chance], label=name)
        delivered = market.value(evaluate(market, unaware.policy, life).routing)
        shares.append(np.array([unaware.value, best.value, delivered]) / best.known_types.value)
        figure.rows += [
            [chance, "share on the job", age, x] for age, x in enumerate(on_job.tolist())
        ]
        names = "promised", "optimal", "delivered"
        figure.rows += [
            [chance, n, None, x] for n, x in zip(names, shares[-1].tolist(), strict=True)
        ]
    promised, optimal, delivered_shares = np.transpose(shares)
    payoffs.plot(quits, promised, "--", color=RED, label="promised, if quits are ignored")
    payoffs.plot(quits, optimal, ".-", color=BLUE, label="the optimum with quits")
    payoffs.plot(quits, delivered_shares, ".-", color=RED, label="delivered, if quits are ignored")
    by_age.set_ylim(-0.03, 1.03)
    by_age.xaxis.get_major_locator().set_params(integer=True)
    label(
        by_age,
        "age (periods in the market)",
        f"share of those present on {plain(job)}",
    )
    label(
        payoffs,
        "chance of quitting after a loss",
        "payoff over the true $V^*$",
    )
    for axes in (by_age, payoffs):
        axes.legend(frameon=False, fontsize="small")
    return figure.finished()


def plot_transient(run: Transient, *, ax: Where = None) -> DataFigure:
    """The payoff, and each job's demand beside its capacity, as an empty market fills.

    Parameters
    ----------
    run
        A result of `transient`.
    ax
        Where to draw: an `Axes` for each panel, or a figure. A single `Axes` gets the demand.

    Returns
    -------
    DataFigure
        The figure. One of its own has `save`, `show`, and its data in `rows`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> market = fm.load_market("expert-novice")
    >>> fm.figures.plot_transient(fm.transient(market, fm.Greedy(market), 5, 8)).rows[0]
    ['period', 'payoff', 'demand easy', 'demand hard']
    """
    market = run.market
    figure = Sheet(10.0, 4.4, ax, market)
    *payoffs, demands = figure.panels(1, 1 if figure.has_one_axes else 2)[0]
    for axes in payoffs:
        axes.plot(run.payoff, color="black")
        label(axes, "period", "payoff per period")
    for j, capacity in enumerate(market.capacity):
        style = job_line(market, j)
        demands.plot(run.demand[:, j], **style | ({"label": None} if j >= MAX_NAMED else {}))
        if capacity <= market.total_mass:
            demands.axhline(capacity, color=style["color"], linestyle=":", linewidth=1.5)
    if (market.capacity <= market.total_mass).any():
        demands.plot([], [], ":", color="black", label="capacity")
    label(demands, "period", "jobs asked for per period")
    for axes in figure.axes:
        axes.set_ylim(bottom=min(axes.get_ylim()[0], 0))
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    figure.legend_below(5)
    figure.rows = rows_of(run.table())
    return figure.finished()
