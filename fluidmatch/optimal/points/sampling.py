"""The beliefs of the next graph's nodes, from a particle filter that follows the present one.

A particle is a row of masses, one for each type, so its shares are a belief. A step splits each by
its grade. Near ones are then merged, and the rest thinned by priority sampling,
which keeps every mass right on average.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np

from fluidmatch.optimal.points.graph import Flow, PolicyGraph
from fluidmatch.optimal.points.model import Plan, PointsModel, padded
from fluidmatch.optimal.points.pace import is_long
from fluidmatch.support.arrays import Array, shares


@dataclass(frozen=True)
class Recipe:
    """How a step's beliefs are chosen. The first four are shares of its width."""

    arriving: float  # Of the width: the workers who reach the last graph's nodes at about that age
    hinted: float  # On top of it: those whom the bound's own policy brings there,
    ageless: float  # the workers of all ages, so that a test can move to another age,
    anywhere: float  # and random beliefs, so that a graph can leave a poor way of learning.
    cell: float  # Particles whose log-odds agree to this are merged.
    tempering: float  # A particle's priority is this power of its mass.
    tries: int  # Each tries at least so many actions.


SHORT_LIFE = Recipe(0.75, 0.4, 0.0, 0.0, cell=0.1, tempering=1.0, tries=1)

LONG_LIFE = Recipe(0.5, 0.4, 0.3, 0.3, cell=0.3, tempering=0.5, tries=2)
"""A rare mistake now costs a whole long life, so rare beliefs need nodes too."""


def recipe_for(model: PointsModel) -> Recipe:
    """The recipe that suits a model's life."""
    return LONG_LIFE if is_long(model.problem) else SHORT_LIFE


class PARTICLES:
    """What every recipe shares."""

    temperature: Final = 0.02  # They stray from the best choices so much, and so find better ones.
    most_tries: Final = 8  # While they are few, each tries up to so many actions.
    ruled_out: Final = 0.1  # A type with a chance under this, over N, no longer sets two apart.
    digits: Final = 6  # Beliefs whose logs agree to so many decimals share a node.
    faintest: Final = 1e-200  # A lighter one has no digits left.
    length_weight: Final = 0.3  # In matching a step to an old one: its length against its age
    depth: Final = 3.0  # The scale of a random belief's log-odds, which then span a few decades
    step_work: Final = 400_000  # What a step costs,
    entry_work: Final = 20  # and each of a particle's masses


class Sampler:
    """The filter for one model."""

    def __init__(self, model: PointsModel, rng: np.random.Generator) -> None:
        self._model = model
        self._rng = rng
        self._recipe = recipe_for(model)
        # Each type needs a node of its own, or the settled workers are misled.
        self._known = padded(np.eye(len(model.prior)))

    def beliefs(
        self, plan: Plan, width: int, last: tuple[PolicyGraph, Flow] | None, hints: Sequence[Array]
    ) -> list[Array]:
        """Each step's beliefs. With no last graph, the particles are given jobs at random."""
        model, recipe = self._model, self._recipe
        particles = prior = padded(model.prior[None])
        ageless = prior[:0]
        if last and recipe.ageless:
            ageless = self._thinned(np.concatenate(last[1].masses), recipe.ageless * width)
        beliefs = []
        for step, nodes in enumerate(plan.widths(width)):
            age, length = int(plan.steps.ages[step]), int(plan.steps.lengths[step])
            model.meter.spend(PARTICLES.step_work + PARTICLES.entry_work * particles.size)
            particles = self._thinned(particles, nodes)
            hinted = [padded(hint[: int(recipe.hinted * nodes)]) for hint in hints[age : age + 1]]
            drawn = self._anywhere(int(recipe.anywhere * nodes))
            chosen = [
                *hinted,
                ageless[: int(recipe.ageless * nodes)],
                drawn,
                self._known[: nodes // 2],
            ]
            size = nodes + sum(map(len, chosen))
            probabilities = np.ones((len(particles), model.actions - 1))
            if last:
                graph, flow = last
                old = _nearest_step(graph.plan, age, length)
                chosen.append(self._thinned(flow.masses[old], recipe.arriving * nodes))
                probabilities = graph.choices_at(old, shares(particles))
            beliefs.append(self._distinct(shares(np.concatenate([*chosen, particles])), size))
            particles = self._moved(particles, plan.stages[step].moves, probabilities, nodes)
        return [prior, *beliefs[1:]]

    def _thinned(self, masses: Array, count: float) -> Array:
        """Up to so many particles that stand for these, by falling priority."""
        masses = masses[masses.sum(axis=1) > PARTICLES.faintest]
        if not len(masses):
            return masses
        cells = _fingerprints(np.round(self._logs(shares(masses)) / self._recipe.cell))
        order = np.argsort(cells, kind="stable")
        firsts = np.flatnonzero(np.diff(cells[order], prepend=np.inf))
        masses = np.add.reduceat(masses[order], firsts)
        weights = masses.sum(axis=1) ** self._recipe.tempering
        priorities = weights / (1 - self._rng.random(len(masses)))
        kept, dropped = np.split(np.argsort(-priorities, kind="stable"), [int(count)])
        threshold = priorities[dropped].max(initial=0.0)
        return np.asarray(masses[kept] * np.maximum(threshold / weights[kept], 1)[:, None])

    def _moved(self, particles: Array, moves: Array, probabilities: Array, nodes: int) -> Array:
        """One step later, with actions drawn by systematic sampling. If all quit, they stay put."""
        tries = int(np.clip(2 * nodes // len(particles), self._recipe.tries, PARTICLES.most_tries))
        cuts = shares(probabilities.astype(float)).cumsum(axis=1)[:, None, :-1]
        draws = (self._rng.random((len(cuts), 1)) + np.arange(tries)) / tries
        later = particles[:, None, None] * moves[(draws[:, :, None] > cuts).sum(axis=2)]
        total = later.sum()
        return np.asarray(later.reshape(-1, particles.shape[1]) / total if total else particles)

    def _anywhere(self, count: int) -> Array:
        """Random beliefs, most of which have nearly ruled some types out."""
        depths = self._rng.exponential(size=(count, len(self._model.prior))) ** 2
        depths *= self._rng.uniform(0, PARTICLES.depth, (count, 1))
        return padded(np.exp(depths.min(axis=1, keepdims=True) - depths))

    def _distinct(self, beliefs: Array, count: int) -> Array:
        """The first so many that differ."""
        prints = _fingerprints(self._logs(beliefs).round(PARTICLES.digits))
        return beliefs[np.sort(np.unique(prints, return_index=True)[1])[:count]]

    def _logs(self, beliefs: Array) -> Array:
        return np.log(beliefs + PARTICLES.ruled_out / self._model.problem.life.mean)


def _nearest_step(plan: Plan, age: int, length: int) -> int:
    by_age = np.abs(np.log((plan.steps.ages + 1) / (age + 1)))
    by_length = np.abs(np.log(plan.steps.lengths / length))
    return int((by_age + PARTICLES.length_weight * by_length).argmin())


def _fingerprints(rows: Array) -> Array:
    return np.asarray(np.einsum("ni,i->n", rows, np.cos(np.arange(rows.shape[1]))))
