"""Ever wider and sharper policy graphs, each at the beliefs that the last one reached."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fluidmatch.optimal.points import sampling
from fluidmatch.optimal.points.graph import Flow, PolicyGraph, warmth_at
from fluidmatch.optimal.points.model import PointsModel
from fluidmatch.optimal.problem import Losses
from fluidmatch.support.arrays import Array


class Level(NamedTuple):
    """One graph: its beliefs a step, its softness, and the most steps that it has."""

    width: int
    temperature: float
    horizon: int


LEVELS = [
    Level(12, 0.05, 30),
    Level(25, 0.03, 40),
    Level(50, 0.02, 60),
    Level(70, 0.01, 60),
    Level(100, 0.007, 100),
    Level(150, 0.005, 100),
    Level(200, 0.003, 150),
    Level(300, 0.002, 200),
    Level(400, 0.0014, 300),
    Level(600, 0.001, 400),
    Level(800, 0.0007, 500),
    Level(1000, 0.0005, 600),
    Level(1500, 0.0005, 600),
    Level(2500, 0.0004, 600),
    Level(4000, 0.0002, 600),
    Level(4000, 0.00005, 600),
]

MAX_CHOICES = 8_000_000
"""The most nodes times actions in a graph, at 12 bytes each while it is in use, and 4 after."""

TYPICAL_BELIEFS, TYPICAL_AGES = 600, 25
"""A proof's groups are chosen to suit so many beliefs, drawn from so many first ages."""


def warmth_of(model: PointsModel) -> float:
    """If its graphs take long steps, how much softer than their temperature they start."""
    return warmth_at(model.problem.life.mean) if model.has_long_steps else 1.0


def graph_work(model: PointsModel, level: int, passes: float) -> float:
    """About the work of a graph with so many passes. Infinite if it does not fit."""
    if not 0 <= level < len(LEVELS):
        return np.inf
    plan = model.plan(LEVELS[level].horizon)
    recipe = sampling.recipe_for(model)
    widest = round(LEVELS[level].width * (1 + recipe.ageless + recipe.anywhere))
    steps = list(zip(plan.stages, plan.widths(widest), strict=True))
    shapes = ((width, *stage.moves.shape) for stage, width in steps)
    size = sum(n * max(actions * (grades + 4) / 6, types) for n, actions, grades, types in shapes)
    if size > MAX_CHOICES * model.room:
        return np.inf
    return sum(stage.work(width, width) + passes * stage.work(width) for stage, width in steps)


def next_graph(
    model: PointsModel,
    level: int,
    losses: Losses,
    temperature: float,
    last: tuple[PolicyGraph, Flow] | None,
    hints: Sequence[Array],
    rng: np.random.Generator,
) -> PolicyGraph:
    """A new graph, linked for these losses, at the last one's beliefs and the hints."""
    plan = model.plan(LEVELS[level].horizon)
    if last:
        last[0].choose(losses, max(temperature, sampling.PARTICLES.temperature / warmth_of(model)))
    beliefs = sampling.Sampler(model, rng).beliefs(plan, LEVELS[level].width, last, hints)
    if last:
        last[0].forget_choices()
    graph = PolicyGraph(model, plan, beliefs)
    graph.choose(losses, temperature, relink=True)
    return graph


def typical_beliefs(model: PointsModel, flow: Flow | None) -> Array:
    """Beliefs drawn from the workers in their first ages on a graph."""
    if flow is None:
        return model.prior[None]
    masses = np.concatenate(flow.masses[:TYPICAL_AGES])[:, : len(model.prior)]
    totals = masses.sum(axis=1)
    drawn = np.random.default_rng(0).choice(len(totals), TYPICAL_BELIEFS, p=totals / totals.sum())
    return masses[drawn] / totals[drawn, None]
