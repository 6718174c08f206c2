"""The graph of x* with Lemma A.6's paths."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from fluidmatch.figures.canvas import BLUE, GREY, RED, DataFigure, Sheet, Where, plain
from fluidmatch.model.entries import IDLE
from fluidmatch.model.market import Market
from fluidmatch.support.arrays import Array
from fluidmatch.theory.known_types import solve_known_types
from fluidmatch.theory.paths import relief_paths, routing_graph


def plot_routing_graph(market: Market, *, ax: Where = None) -> DataFigure:
    """The bipartite graph of x*, with a panel for each full job's path to a job with room.

    Parameters
    ----------
    market
        The market.
    ax
        Where to draw: an `Axes`, one for each panel, or a figure. By default, a new figure.

    Returns
    -------
    DataFigure
        The figure. One of its own has `save`, `show`, and its data in `rows`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> fm.figures.plot_routing_graph(fm.load_market("chain")).rows[0]
    ['worker', 'job', 'flow', 'on_the_path_of']
    """
    graph = routing_graph(market)
    prices = solve_known_types(market).prices
    paths = relief_paths(market)
    jobs = [job for job in market.actions if job != IDLE or graph.degree["job", job]]
    rows = max(len(jobs), len(market.workers))
    place = {
        ("worker", w): (0.0, (i + 0.5) / len(market.workers)) for i, w in enumerate(market.workers)
    }
    place |= {("job", job): (1.0, (j + 0.5) / len(jobs)) for j, job in enumerate(jobs)}
    shown = list(paths.items())[:3] or [("", None)]
    figure = Sheet(5.0 * len(shown), 1.7 + 0.85 * rows, ax, market)
    edges = [(*sorted((a, b), reverse=True), flow) for a, b, flow in graph.edges(data="flow")]
    lines = np.array([[place[a], place[b]] for a, b, _ in edges])
    steps = {job: {frozenset(e) for e in pairwise(_nodes(path))} for job, path in paths.items()}
    figure.rows = [["worker", "job", "flow", "on_the_path_of"]] + [
        [a[1], b[1], flow, " | ".join(job for job in paths if frozenset((a, b)) in steps[job])]
        for a, b, flow in edges
    ]
    for axes, (start, path) in zip(figure.panels(1, len(shown))[0], shown, strict=True):
        for a, b, flow in edges:
            line = np.array([place[a], place[b]])
            on_path = frozenset((a, b)) in steps.get(start, ())
            style = {"color": RED, "lw": 3.5, "label": "path of Lemma A.6"} if on_path else {}
            axes.plot(
                *line.T, **({"color": GREY, "lw": 1.2, "label": "other flow of $x^*$"} | style)
            )
            box = {"fc": "white", "ec": "none", "pad": 1.5}
            spot = _clear_spot(line, lines)
            axes.text(*spot, f"{flow:.3g}", ha="center", va="center", size=9, bbox=box)
        for (side, name), (x, y) in place.items():
            full = graph.nodes[side, name].get("full")
            kind = "worker type" if side == "worker" else "full job" if full else "job with room"
            fill = "white" if full is False else BLUE if full else "black"
            marker = "o" if side == "worker" else "s"
            axes.plot(
                x, y, marker, ms=11, mfc=fill, mec=BLUE if x else "black", label=kind, zorder=3
            )
            price = f"\n$p^* = {prices[market.jobs.index(name)]:.3g}$" if x and name != IDLE else ""
            text = plain(name, 14) + price
            axes.text(1.2 * x - 0.1, y, text, ha="left" if x else "right", va="center")
        title = (
            f"From {plain(start)} to {plain(path[-1])}" if path else f"No path from {plain(start)}"
        )
        axes.set_title(title if start else "No job is full", fontsize=11)
        axes.set(xlim=(-0.8, 1.8), ylim=(1, 0))
        axes.axis("off")
    if len(paths) > len(shown):
        figure.title(f"The first {len(shown)} of {len(paths)} paths")
    figure.legend_below(5 if len(shown) > 1 else 2)
    return figure.finished()


def _nodes(path: tuple[str, ...] | None) -> list[tuple[str, str]]:
    return [("worker" if k % 2 else "job", name) for k, name in enumerate(path or ())]


def _clear_spot(line: Array, lines: Array) -> Array:
    """The point on a line that is farthest from all the other lines."""
    x = np.linspace(0.2, 0.8, 13)
    heights = lines[:, :1, 1] * (1 - x) + lines[:, 1:, 1] * x
    own = line[0, 1] * (1 - x) + line[1, 1] * x
    others = (lines != line).any(axis=(1, 2))
    best = np.abs(heights[others] - own).min(axis=0, initial=0.15).argmax()
    return np.array([x[best], own[best]])
