"""A policy graph, which can be stored and run exactly."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fluidmatch.optimal.filters import RecentFilters
from fluidmatch.optimal.graphs import kernels
from fluidmatch.optimal.graphs.kernels import Course, Flow
from fluidmatch.optimal.graphs.steps import Grading, Steps
from fluidmatch.optimal.problem import Losses, Problem
from fluidmatch.support.arrays import Array

BATCH_MOVES = 20_000_000
"""Compiled code returns after moving about so many masses, so that Ctrl-C is prompt."""


class Underway(NamedTuple):
    """The edges on which a worker may be, after some history."""

    edges: Array
    chances: Array  # [edge, score]: of being there, and of her jobs so far
    ends: Array  # The age at which its step ends

    def only(self, chosen: Array) -> Underway:
        """The entries that a mask picks."""
        return Underway(self.edges[chosen], self.chances[chosen], self.ends[chosen])

    def beside(self, others: Underway) -> Underway:
        """These edges, followed by some others."""
        return Underway._make(map(np.concatenate, zip(self, others, strict=True)))


@dataclass(frozen=True, eq=False)
class Graph:
    """A worker starts at a random node. She takes one of its edges at random, does that action for
    one step, and moves to the edge's target for her grade. A step is mostly one period, and its
    grade is then the outcome.

    Node a, for each action a, keeps that action for life. Every other node belongs to one age, and
    leads to those first ones, or to later nodes of the age at which its step ends.

    If its grading has a score, a node's edges share out the scores in rising order, and she takes
    the one that serves hers. One node then stands for thousands. A step of no periods is a fork.

    The draws do not depend on her type, so filtering them along her history gives π(H, ·).
    """

    start: Array  # [node]: the chance of starting there
    ages: Array  # [node], which is -1 for the lifelong nodes
    kinds: Array  # [node]: its kind of step
    first_edge: Array  # [node + 1]
    actions: Array  # [edge]
    probabilities: Array  # [edge]
    tops: Array  # [edge]: the scores that it serves end just below this one
    targets: Array  # [edge, branch]
    grading: Grading
    _filters: RecentFilters[Underway] = field(default_factory=RecentFilters, init=False, repr=False)
    _regrets: dict[Losses, Array] = field(default_factory=dict, init=False, repr=False)

    @property
    def lifelong(self) -> int:
        """How many nodes keep an action for life."""
        return len(self.grading.least_win) + 1

    @property
    def sources(self) -> Array:
        """`[edge]`: the node that it leaves."""
        return np.repeat(np.arange(len(self.ages)), np.diff(self.first_edge))

    @cached_property
    def bottoms(self) -> Array:
        """`[edge]`: the first score that it serves."""
        return np.roll(self.tops, 1) % self.grading.scores

    @cached_property
    def window(self) -> int:
        """A forward pass holds the masses of so many nodes at once."""
        return 1 << int((self.targets - self.sources[:, None]).max()).bit_length()

    @cached_property
    def _steps(self) -> tuple[Array, Array, Array]:
        """The age and kind of each distinct step, and each node's position among those."""
        kinds = len(self.grading.lengths)
        keys, places = np.unique((self.ages + 1) * kinds + self.kinds, return_inverse=True)
        return keys // kinds - 1, keys % kinds, places.astype(np.int32)

    def steps(self, problem: Problem) -> Steps:
        """The distinct ones, by age."""
        return Steps(problem, self.grading, *self._steps[:2])

    @property
    def _first_score(self) -> int:
        return self.grading.score.start if self.grading.score else 0

    def _course(self, steps: Steps) -> Course:
        wiring = self.first_edge, self.actions, self.probabilities, self.tops, self.targets
        jumps = self.grading.jumps(steps.problem)
        return Course(*wiring, self._steps[2], steps.kinds, steps.stays, jumps)

    def flows(self, steps: Steps) -> Iterator[Flow]:
        """The forward pass, for each type in turn."""
        course, nodes = self._course(steps), len(self.ages)
        waiting = np.zeros((self.window, self.grading.scores))
        batch = 1 + BATCH_MOVES // (self.grading.scores * self.grading.grades)
        for i in range(steps.problem.types):
            flow = Flow(self.start.copy(), *np.zeros((2, len(steps.ages), self.lifelong)))
            flow.settling[0] = self.start[: self.lifelong]
            for first in range(self.lifelong, nodes, batch):
                stop = min(first + batch, nodes)
                kernels.forward(first, stop, course, i, flow, self._first_score, waiting)
            yield flow

    def values(self, steps: Steps, rewards: Array) -> Iterator[Array]:
        """The backward pass: what each type earns from each node on. The lifelong ones get 0."""
        for i in range(steps.problem.types):
            values = np.zeros(len(self.ages))
            within, after = rewards[i] * steps.periods[:, i], rewards[i] * steps.periods_after[:, i]
            kernels.backward(self._course(steps), i, within, after, values)
            yield values

    def routing(self, problem: Problem) -> Array:
        """Its exact routing, for any workers who do the same jobs."""
        steps = self.steps(problem)
        periods = [
            (flow.taking * steps.periods[:, i] + flow.settling * steps.periods_after[:, i]).sum(0)
            for i, flow in enumerate(self.flows(steps))
        ]
        return problem.routing(np.array(periods))

    def by_age(self, problem: Problem, ages: int) -> Array:
        """`[age, type, action]`: her chance of being there at that age, and taking that action."""
        steps = self.steps(problem)
        flows = [flow[1:] for flow in self.flows(steps)]
        taking, settling = np.transpose(flows, (1, 2, 0, 3))
        by_age = np.zeros((ages, *problem.keep.shape))
        for chances, first, end in (
            *zip(taking, steps.ages.clip(min=0), steps.ends, strict=True),
            *zip(settling, steps.ends, np.full(len(settling), ages), strict=True),
        ):
            if first < min(end, ages) and chances.any():
                stays = problem.life.stays(min(end, ages) - 1, first)[:, None, None]
                by_age[first] += chances
                by_age[first + 1 : end] += chances * (stays * problem.keep).cumprod(axis=0)
        return by_age

    def choices(self, jobs: Array, outcomes: Array, actions: int) -> Array:
        """The chance of these jobs and then of each action, by filtering the hidden node."""
        underway = self._filters.after(jobs, outcomes, self._at_start, self._advanced)
        return np.bincount(self.actions[underway.edges], underway.chances.sum(axis=1), actions)

    def _at_start(self) -> Underway:
        nodes = np.flatnonzero(self.start)
        at_start = np.eye(1, self.grading.scores, self._first_score)
        return self._past_forks(self._leaving(nodes, self.start[nodes, None] * at_start), 0)

    def _advanced(self, underway: Underway, jobs: Array, outcomes: Array, age: int) -> Underway:
        while age < len(jobs) and len(underway.edges):
            until = int(min(underway.ends.min(), len(jobs)))
            underway = self._lived(underway, jobs[:until], outcomes[:until], age)
            age = until
        return underway

    def _leaving(self, nodes: Array, chances: Array) -> Underway:
        """Where she goes from some nodes, given `chances[node, score]`."""
        first, end = self.first_edge[nodes], self.first_edge[nodes + 1]
        degrees = end - first
        edges = np.arange(degrees.sum()) + np.repeat(end - degrees.cumsum(), degrees)
        ends = self.ages[nodes] + self.grading.lengths[self.kinds[nodes]]
        ends = np.where(nodes < self.lifelong, np.inf, ends).repeat(degrees)
        chances = chances.repeat(degrees, axis=0) * self.probabilities[edges, None]
        if not self.grading.score:
            return Underway(edges, chances, ends)
        scores = np.arange(self.grading.scores)
        chances *= (self.bottoms[edges, None] <= scores) & (scores < self.tops[edges, None])
        return Underway(edges, chances, ends).only(chances.sum(axis=1) > 0)

    def _past_forks(self, underway: Underway, age: int) -> Underway:
        while (forking := underway.ends == age).any():
            underway = underway.only(~forking).beside(self._ended(underway.only(forking), 0))
        return underway

    def _lived(self, underway: Underway, jobs: Array, outcomes: Array, age: int) -> Underway:
        """Where she may be after a history, given where she was at an age. No step ends between."""
        job = jobs[-1]
        agrees = (self.actions[underway.edges] == job) & (jobs[age:] == job).all()
        goes_on = agrees & (underway.ends > len(jobs))
        ending = underway.only(agrees & ~goes_on)
        if not len(ending.edges):
            return underway.only(goes_on)
        grades = outcomes[-1] * (job < self.lifelong - 1)
        if len(self.grading.lengths) > 1:
            kinds = self._kinds_of(ending.edges)
            lengths = self.grading.lengths[kinds]
            latest = slice(-1, -1 - lengths.max(initial=0), -1)
            wins = self.grading.is_win(jobs[latest], outcomes[latest]).cumsum()[lengths - 1]
            grades = self.grading.grade(kinds, self.actions[ending.edges], wins, grades)
        moved = self._past_forks(self._ended(ending, grades), len(jobs))
        return underway.only(goes_on).beside(moved) if goes_on.any() else moved

    def _kinds_of(self, edges: Array) -> Array:
        return np.asarray(self.kinds[self.first_edge.searchsorted(edges, side="right") - 1])

    def _ended(self, underway: Underway, grades: Array | int) -> Underway:
        """Where she goes once some steps have shown these grades."""
        edges, chances, _ = underway
        score, size = self.grading.score, self.grading.scores
        nodes, rows = np.unique(self.targets[edges, 0 if score else grades], return_inverse=True)
        places = rows
        if score:
            shifts, rounding = score.shifts(self._kinds_of(edges), self.actions[edges], grades)
            places = size * rows[:, None] + (np.arange(size) + shifts[..., None]).clip(0, size - 1)
            chances = rounding[..., None] * chances
        arriving = np.bincount(places.ravel(), chances.ravel(), len(nodes) * size)
        return self._leaving(nodes, arriving.reshape(-1, size))

    def best_choice(self, belief: Array, age: int, losses: Losses) -> Array:
        """The chance of each action, at the node of that age which is best for a belief. With a
        score there are too many values to keep, so every chance is 0."""
        if self.grading.score:
            return np.zeros(self.lifelong)
        nodes, regrets = self.alpha_vectors(age, losses)
        edges, chances, _ = self._leaving(nodes[[(belief @ regrets).argmin()]], np.ones((1, 1)))
        return np.bincount(self.actions[edges], chances[:, 0], self.lifelong)

    def alpha_vectors(self, age: int, losses: Losses) -> tuple[Array, Array]:
        """The lifelong nodes and those of an age, and what each type loses from each."""
        ends = self.ages + self.grading.lengths[self.kinds]
        nodes = np.flatnonzero((self.ages <= age) & (age < ends))
        for_life = losses.for_life(min(age, losses.problem.life.longest - 1))
        regrets = np.hstack([for_life, self._regrets_at(losses)[:, nodes]])
        return np.append(np.arange(self.lifelong), nodes), regrets

    def _regrets_at(self, losses: Losses) -> Array:
        """`[type, node]`. Those for the last losses are kept."""
        if losses not in self._regrets:
            steps = self.steps(losses.problem)
            known = np.array([losses.known(age) for age in steps.ages.clip(min=0).tolist()])
            regrets = np.zeros((losses.problem.types, len(self.ages)), np.float32)
            for i, values in enumerate(self.values(steps, losses.rewards)):
                regrets[i] = known[self._steps[2], i] - values
            self._regrets.clear()
            self._regrets[losses] = regrets
        return self._regrets[losses]
