"""The beliefs of the next graph's nodes: those that workers reach on the present one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fluidmatch.optimal.points.graph import Flow, PolicyGraph
from fluidmatch.optimal.points.model import PointsModel, padded
from fluidmatch.support.arrays import Array, shares

ARRIVING_SHARE = 0.75
"""Up to this share of an age's beliefs are those of the workers who arrive at its nodes."""

EXPLORING_TEMPERATURE = 0.02
"""The rest come from workers who stray from the best choices this much, and so find better ones."""

HINT_SHARE = 0.4
"""Up to this share more come from the bound's own policy."""

DIGITS = 6
"""Beliefs that agree to so many decimals share a node."""


def first_beliefs(model: PointsModel, widths: list[int], rng: np.random.Generator) -> list[Array]:
    """The beliefs of workers who are given jobs at random."""
    workers = np.tile(padded(model.prior), (widths[0], 1))
    beliefs = []
    for width in widths:
        beliefs.append(_distinct(workers, width))
        jobs = rng.integers(model.actions - 1, size=len(workers))
        workers, _ = _observe(model, workers, jobs, rng)
    return beliefs


def next_beliefs(
    graph: PolicyGraph,
    flow: Flow,
    hints: Sequence[Array],
    widths: list[int],
    rng: np.random.Generator,
) -> list[Array]:
    """For each age, some hints, and its width of beliefs from a flow and from sampled workers."""
    model = graph.model
    beliefs = []
    workers = np.tile(padded(model.prior), (widths[0], 1))
    nodes = np.zeros(widths[0], np.int64)
    for number, width in enumerate(widths):
        model.meter.spend(300_000 + 10 * width * (model.actions + workers.shape[1]))
        workers, nodes = workers[:width], nodes[:width]
        last = number >= len(graph.ages) - 1
        age = graph.ages[-1 if last else number]
        arriving = _heaviest(flow.masses[-1 if last else number], int(ARRIVING_SHARE * width))
        hinted = [padded(hint[: int(HINT_SHARE * width)]) for hint in hints[number : number + 1]]
        size = width + sum(map(len, hinted))
        beliefs.append(_distinct(np.concatenate([*hinted, arriving, workers]), size))
        if last:  # No links lead on, so each worker takes the best of the last nodes.
            nodes = np.einsum("wi,ni->wn", workers.astype(np.float32), age.regrets).argmin(axis=1)
        probabilities = age.probabilities[nodes].cumsum(axis=1)
        actions = (rng.random((width, 1)) * probabilities[:, -1:] > probabilities).sum(axis=1)
        workers, outcomes = _observe(model, workers, actions, rng)
        nodes = age.links[nodes, actions, outcomes]
    return beliefs


def _observe(
    model: PointsModel, beliefs: Array, actions: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw an outcome for each worker. Returns her new belief, and that outcome."""
    joint = beliefs[:, None] * model.chances[actions]
    cuts = joint.sum(axis=2).cumsum(axis=1)
    outcomes = (rng.random((len(beliefs), 1)) * cuts[:, -1:] >= cuts[:, :-1]).sum(axis=1)
    return shares(joint[np.arange(len(beliefs)), outcomes]), outcomes


def _heaviest(masses: Array, count: int) -> Array:
    totals = masses.sum(axis=1)
    order = np.argsort(-totals, kind="stable")[:count]
    return shares(masses[order[totals[order] > 0]])


def _distinct(beliefs: Array, count: int) -> Array:
    """The first so many that differ."""
    fingerprints = np.einsum("ni,i->n", beliefs.round(DIGITS), np.cos(np.arange(beliefs.shape[1])))
    return beliefs[np.sort(np.unique(fingerprints, return_index=True)[1])[:count]]
