"""A policy as a map over age and belief."""

from __future__ import annotations

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from scipy.special import expit

from fluidmatch.dynamics.policy import posterior
from fluidmatch.dynamics.table import TablePolicy
from fluidmatch.figures.canvas import DataFigure, Sheet, Where, action_colour, label, pale, plain
from fluidmatch.model.groups import find_group, group_number
from fluidmatch.model.lifetime import mean_life
from fluidmatch.optimal.action_values import ActionValues
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.results import Solution
from fluidmatch.support.errors import InputError


def plot_policy_map(
    solution: Solution, *, group: str | None = None, ax: Where = None
) -> DataFigure:
    """For two worker types: the best action at the prices p^N, by age and belief. For an exact
    policy, dots mark the states that it reaches.

    Parameters
    ----------
    solution
        A result of `solve`.
    group
        In a market with groups, the one to draw. It must have two types.
    ax
        Where to draw: an `Axes`, one for each panel, or a figure. By default, a new figure.

    Returns
    -------
    DataFigure
        The figure. One of its own has `save`, `show`, and its data in `rows`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> best = fm.solve(fm.load_market("difficult-pair"), 10)
    >>> fm.figures.plot_policy_map(best).rows[0]
    ['age', 'belief_from', 'belief_to', 'best_action']
    """
    market, lifetime = solution.market, solution.lifetime
    number, own = group_number(market, group), find_group(market, group)
    if len(own.types) != 2 or len(Problem.of(market, lifetime).of_group(own).rows) != 2:
        raise InputError("A map needs two distinct worker types. Use plot_policy_tree for others.")
    plan = ActionValues.of(solution)
    reach = np.log(mean_life(lifetime)) + 3
    edges = expit(np.linspace(-reach, reach, 242))
    beliefs = np.sqrt(edges[1:] * edges[:-1])
    weights = np.zeros((len(beliefs), len(market.workers)))
    weights[:, own.types] = np.column_stack([beliefs, 1 - beliefs])
    values = np.where(market.allowed[own.types[0]], plan.at(weights, number) - plan.prices, -np.inf)
    best = np.concatenate([values, np.full((*values.shape[:2], 1), 1e-7)], axis=2).argmax(axis=2)

    figure = Sheet(7.2, 5.0, ax, market)
    axes = figure.panels()[0, 0]
    colours = [action_colour(market, j) for j in range(len(market.actions))]
    palette = ListedColormap([pale(colour) for colour in colours])
    ages = np.append(plan.ages, max(plan.ages[-1] + 1, mean_life(lifetime))) - 0.5
    axes.pcolormesh(
        ages, edges, best.T, cmap=palette, vmin=-0.5, vmax=len(colours) - 0.5, rasterized=True
    )
    figure.rows = [["age", "belief_from", "belief_to", "best_action"]]
    for age, row in zip(plan.ages.tolist(), best, strict=True):
        starts = np.flatnonzero(np.diff(row, prepend=-1))
        for start, end in zip(starts, [*starts[1:], len(row)], strict=True):
            figure.rows.append([age, edges[start], edges[end], market.actions[row[start]]])
    handles = [
        Patch(fc=pale(colours[j]), ec=colours[j], label=f"{plain(market.actions[j])} is best")
        for j in np.unique(best)
    ]
    policy = getattr(solution.policy, "parts", [solution.policy])[number]
    if isinstance(policy, TablePolicy) and len(policy.counts) < 200_000:
        belief = posterior(policy.market, policy.counts)[:, 0]
        sent = own.actions[policy.probabilities.argmax(axis=1)]
        points = np.column_stack([policy.counts.sum(axis=1), belief, sent])
        points = np.unique(points[(belief > edges[0]) & (belief < edges[-1])].round(9), axis=0)
        for j in np.unique(points[:, 2]).astype(int):
            x, y, _ = points[points[:, 2] == j].T
            name = f"reached, sent to {plain(market.actions[j])}"
            handles += axes.plot(x, y, "osD^v"[j % 5], ms=2.5, color=colours[j], label=name)
    axes.set_yscale("logit")
    axes.set(ylim=(edges[0], edges[-1]), xlim=(ages[0], ages[-1]))
    axes.grid(False)
    belief_label = f"belief that the worker is {plain(market.workers[own.types[0]])}"
    label(
        axes,
        "age (periods in the market)",
        belief_label,
        f"The optimal policy at $N$ = {lifetime:,}"
        + (f", for {plain(own.name)}" if own.name else ""),
    )
    figure.legend_below(2, handles)
    return figure.finished()
