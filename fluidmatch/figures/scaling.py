"""How a simulated market's payoff approaches W^N, as the market grows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from fluidmatch.figures.canvas import BLUE, ORANGE, RED, DataFigure, Sheet, label
from fluidmatch.model.market import Market
from fluidmatch.optimal.solve import solve
from fluidmatch.simulation.simulate import simulate
from fluidmatch.support import progress

DECISIONS, LEAST_LIVES = 200_000, 20
"""A run has about so many decisions, which a policy in plain Python makes in some seconds."""


def plot_scaling(market: Market, lifetime: int, scales: Sequence[int]) -> DataFigure:
    """The optimal WHO policy in section 3.2's market, where unused jobs expire, and with queues."""
    best = solve(market, lifetime)
    ceiling = best.value / best.known_types.value
    answer = cache(best.policy)
    markets: dict[str, tuple[str, dict[str, Any]]] = {
        "unused jobs expire; Poisson arrivals": (RED, {"buffer": 0, "arrivals": "poisson"}),
        "unused jobs expire; binomial arrivals of jobs": (BLUE, {"buffer": 0}),
        "unused jobs wait in queues; binomial arrivals of jobs": (ORANGE, {}),
    }
    figure = Sheet(10.4, 5.0, market=market)
    payoffs, shortfalls = figure.panels(1, 2)[0]
    figure.rows = [["market", "scale", "ratio", "standard_error", "shortfall"]]
    for name, (colour, settings) in markets.items():
        runs = []
        for scale in progress.each(scales, "Scales"):
            periods = max(int(DECISIONS / scale / market.total_mass), LEAST_LIVES * lifetime)
            own: dict[str, Any] = {
                "scale": scale,
                "periods": periods,
                "warmup": 5 * lifetime,
            } | settings
            runs.append(
                run := simulate(market, lambda history: answer(tuple(history)), lifetime, **own)
            )
            figure.rows.append([name, scale, run.ratio, run.standard_error, ceiling - run.ratio])
        ratios, errors = np.transpose([(run.ratio, 2 * run.standard_error) for run in runs])
        style: dict[str, Any] = {"fmt": "o-", "ms": 4, "color": colour}
        payoffs.errorbar(scales, ratios, errors, label=name, **style)
        if settings:  # With queues it is soon lost in the noise.
            shortfalls.errorbar(scales, ceiling - ratios, errors, **style)
    payoffs.axhline(ceiling, color="black", linestyle=":", label="$W^N / V^*$, exact")
    root = 0.08 / np.sqrt(scales)  # Its height is only for the eye.
    shortfalls.plot(
        scales, root, "--", color="black", lw=1, label="the slope of $1 / \\sqrt{\\tau}$"
    )
    payoffs.set_xscale("log")
    shortfalls.set(xscale="log", yscale="log")
    figure.title(f"The optimal policy at $N$ = {lifetime}, simulated, ± 2 standard errors")
    label(payoffs, "scale $\\tau$", "payoff over $V^*$")
    label(shortfalls, "scale $\\tau$", "shortfall from $W^N / V^*$")
    figure.legend_below(2)
    return figure.finished()
