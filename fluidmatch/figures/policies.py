"""A policy as a tree of histories, and as a map over age and belief."""

from __future__ import annotations

import numpy as np
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.patches import Patch
from scipy.special import expit

from fluidmatch.dynamics.policy import Policy, posterior
from fluidmatch.dynamics.table import TablePolicy
from fluidmatch.dynamics.tree import Path, steady_state
from fluidmatch.figures.canvas import GREY, DataFigure, action_colour, label, plain
from fluidmatch.market import IDLE, Market
from fluidmatch.optimal.solution import Solution
from fluidmatch.optimal.twins import distinct_types
from fluidmatch.optimal.worths import worths_at, worths_of
from fluidmatch.support.errors import InputError, TooLargeError

MAX_LEAVES = 64


def plot_policy_tree(market: Market, policy: Policy, lifetime: int) -> DataFigure:
    """Every history that a policy reaches in its first `lifetime` periods, with its choice."""
    if lifetime > 12:
        raise TooLargeError(f"A tree of {lifetime} periods cannot be read. Draw the first 4 or 5.")
    state = steady_state(market, policy, lifetime)
    mass = state.masses * lifetime / market.total_mass
    nodes = {h: n for n, h in enumerate(state.histories) if mass[n].sum() > 1e-9}
    children: dict[Path, list[Path]] = {history: [] for history in nodes}
    for history in list(nodes)[1:]:
        children[history[:-1]].append(history)
    widths = np.bincount([len(history) for history in nodes])
    if widths[-1] > MAX_LEAVES:
        raise TooLargeError(
            f"The tree has {widths[-1]} branches, and {MAX_LEAVES} fit on a page. Draw the first "
            f"{(widths <= MAX_LEAVES).sum()} periods."
        )
    height: dict[Path, float] = {}
    leaves = iter(range(len(nodes)))

    def place(history: Path) -> float:
        below = [place(child) for child in children[history]]
        height[history] = (below[0] + below[-1]) / 2 if below else next(leaves)
        return height[history]

    place(())
    rows = max(height.values()) + 1
    figure = DataFigure(max(2.9 * lifetime, 6.0), 1.3 + 0.56 * rows)
    axes = figure.panels()[0, 0]
    figure.rows = [["history", "share", *(f"belief {w}" for w in market.workers), *market.actions]]
    for history, n in nodes.items():
        x, y, choice, belief = (
            len(history),
            height[history],
            state.choices[n],
            mass[n] / mass[n].sum(),
        )
        picks = [j for j in np.argsort(-choice) if choice[j] > 1e-9]
        shown = [_short(market.actions[j]) + f" {choice[j]:.0%}" * (len(picks) > 1) for j in picks]
        likely = int(belief.argmax()) if len(belief) > 2 else 0
        text = f"{', '.join(shown)}\nP({_short(market.workers[likely])}) = {belief[likely]:.2f}"
        colour = action_colour(market, picks[0])
        box = {
            "boxstyle": "round,pad=0.3",
            "fc": _pale(colour),
            "ec": colour,
            "ls": "--" if picks[1:] else "-",
        }
        axes.text(x, y, text, ha="center", va="center", size=9, bbox=box, zorder=3)
        if history:
            job, won = history[-1]
            parent = height[history[:-1]]
            axes.plot([x - 1, x - 0.66, x - 0.66, x], [parent, parent, y, y], color=GREY, lw=0.9)
            step = IDLE if job == IDLE else f"{_short(job)} {'won' if won else 'lost'}"
            axes.annotate(step, (x - 0.64, y), (0, 2), textcoords="offset points", size=8)
        story = " ".join(f"{job}:{won}" for job, won in history)
        figure.rows.append([story, mass[n].sum(), *belief, *choice])
    axes.set(
        xlim=(-0.45, lifetime - 0.55), ylim=(rows - 0.4, -0.6), xticks=range(lifetime), yticks=[]
    )
    axes.spines["left"].set_visible(False)
    axes.grid(False)
    label(
        axes,
        "age (periods in the market)",
        "",
        "The job chosen after each history, with the belief",
    )
    return figure


def plot_policy_map(solution: Solution) -> DataFigure:
    """For two worker types: the best action at the prices p^N, by age and belief. For an exact
    policy, dots mark the states that it reaches."""
    market, lifetime = solution.market, solution.lifetime
    if len(market.workers) != 2 or len(distinct_types(market)[0]) != 2:
        raise InputError("A map needs two distinct worker types. Use plot_policy_tree for others.")
    plan = worths_of(solution)
    reach = np.log(lifetime) + 3
    edges = expit(np.linspace(-reach, reach, 242))
    beliefs = np.sqrt(edges[1:] * edges[:-1])
    worths = worths_at(market, plan, np.column_stack([beliefs, 1 - beliefs])) - plan.prices
    best = np.concatenate([worths, np.full((*worths.shape[:2], 1), 1e-7)], axis=2).argmax(axis=2)

    figure = DataFigure(7.2, 4.8)
    axes = figure.panels()[0, 0]
    colours = [action_colour(market, j) for j in range(len(market.actions))]
    palette = ListedColormap([_pale(colour) for colour in colours])
    ages = np.append(plan.ages, lifetime) - 0.5
    axes.pcolormesh(
        ages, edges, best.T, cmap=palette, vmin=-0.5, vmax=len(colours) - 0.5, rasterized=True
    )
    figure.rows = [["age", "belief_from", "belief_to", "best_action"]]
    for age, row in zip(plan.ages.tolist(), best, strict=True):
        starts = np.flatnonzero(np.diff(row, prepend=-1))
        for start, end in zip(starts, [*starts[1:], len(row)], strict=True):
            figure.rows.append([age, edges[start], edges[end], market.actions[row[start]]])
    handles = [
        Patch(fc=_pale(colours[j]), ec=colours[j], label=f"{plain(market.actions[j])} is best")
        for j in np.unique(best)
    ]
    policy = solution.policy
    if isinstance(policy, TablePolicy) and len(policy.counts) < 200_000:
        belief = posterior(market, policy.counts)[:, 0]
        points = np.column_stack(
            [policy.counts.sum(axis=1), belief, policy.probabilities.argmax(axis=1)]
        )
        points = np.unique(points[(belief > edges[0]) & (belief < edges[-1])].round(9), axis=0)
        for j in np.unique(points[:, 2]).astype(int):
            x, y, _ = points[points[:, 2] == j].T
            name = f"reached, sent to {plain(market.actions[j])}"
            handles += axes.plot(x, y, "osD^v"[j % 5], ms=2.5, color=colours[j], label=name)
    axes.set_yscale("logit")
    axes.set(ylim=(edges[0], edges[-1]), xlim=(ages[0], ages[-1]))
    axes.grid(False)
    belief_label = f"belief that the worker is {plain(market.workers[0])}"
    label(
        axes, "age (periods in the market)", belief_label, f"The optimal policy at $N = {lifetime}$"
    )
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _short(name: str) -> str:
    return plain(name if len(name) <= 10 else name[:9] + "…")


def _pale(colour: str) -> tuple[float, ...]:
    return tuple(0.75 + 0.25 * part for part in to_rgba(colour))
