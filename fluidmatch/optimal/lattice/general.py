"""The lattice for any problem: with any number of outcomes, random lives and quits.

The state is a worker's age t and her counts c of each outcome at each job that teaches anything.
With the losses g_t of `problem.Losses`, and b(c) the posterior, backward induction gives

    R_t(c) = min_a [ b(c) · g_t(·, a) + Σ_o P(o, and she stays | c, a, t) R_{t+1}(c + o at a) ].

Where idling can wait, the counts add up to the age. Otherwise they may add up to less. A life with
no end is followed until a negligible share of it is left: the bound counts no regret after that,
and the policy keeps its last action.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from fluidmatch.optimal.columns import Column, Mixture
from fluidmatch.optimal.graphs.building import FOR_LIFE, Edges, joined, reachable
from fluidmatch.optimal.graphs.graph import Graph
from fluidmatch.optimal.graphs.steps import Grading
from fluidmatch.optimal.lattice.nodes import Costs, Nodes, step_back
from fluidmatch.optimal.oracle import Oracle, Response
from fluidmatch.optimal.problem import Losses, Problem
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import kernel
from fluidmatch.support.errors import largest_that_fits
from fluidmatch.support.resources import memory_left

TAIL = 5e-11
"""The share of a life that may be left out. It is half of the gap that an exact engine aims at."""

MAX_BYTES, MAX_AGES = 2.5e9, 20_000
"""Past these the tables take too much memory, or a pass too many steps in Python."""

REHEARSED_STATES = 100_000
"""Past this, half the lifetime is solved first: that is cheap, and its prices are close."""

AGE_WORK = 1e5
"""What each age of a pass costs in Python."""


class Size:
    """What a problem's lattice would take over so many ages, by default all that matter."""

    def __init__(self, problem: Problem, ages: int | None = None) -> None:
        self.ages = problem.life.horizon(TAIL) if ages is None else ages
        self.teaching = np.flatnonzero(np.ptp(problem.chances[problem.rows], axis=0).any(axis=1))
        self.width = len(self.teaching) * problem.outcomes
        self.nodes = self.below(self.ages)
        self.states = math.comb(self.ages + self.width, self.width + 1)
        # A job that teaches nothing can wait as idling does, unless it is a safe start to a life.
        is_safe_start = problem.life.quits and len(self.teaching) < problem.jobs
        self.quiet_can_wait = problem.life.is_memoryless or (
            problem.idling_can_wait and not is_safe_start
        )
        if self.quiet_can_wait:
            self.states = self.nodes
        types = len(problem.rows)
        self.bytes = self.nodes * (8 * types + 12 * self.width + 16) + self.states
        self.pass_work = self.states * (
            types * (problem.jobs + 1) + 2 * self.width
        ) + self.ages * int(AGE_WORK)

    def below(self, total: int) -> int:
        """How many vectors of counts add up to less. They are the first nodes."""
        return math.comb(total - 1 + self.width, self.width) if total else 0

    @property
    def fits(self) -> bool:
        """Whether the problem is within the lattice's limits."""
        return self.ages <= MAX_AGES and self.bytes <= min(MAX_BYTES, memory_left() / 2)


def general_obstacle(problem: Problem) -> str | None:
    """Why the lattice is too large, if it is."""
    ages = problem.life.horizon(TAIL)
    if ages <= MAX_AGES and Size(problem).fits:
        return None
    most = largest_that_fits(lambda n: Size(problem, n).fits, min(ages, MAX_AGES + 1))
    return (
        f"At N = {problem.life:,} the lattice must follow {ages:,} periods, with "
        f"{problem.outcomes} outcomes at each job. That is past its limit of {MAX_BYTES / 1e9:g} "
        f"GB. The most periods that fit are {most:,}."
    )


class GeneralLatticeOracle(Oracle):
    """A column's policy is the `Part` of the lattice that it reaches."""

    name = "lattice"
    exact = True

    @cached_property
    def _size(self) -> Size:
        return Size(self.problem)

    @cached_property
    def _grading(self) -> Grading:
        return Grading.single(self.problem.jobs, self.problem.outcomes)

    @cached_property
    def _options(self) -> Array:
        """The actions: first the jobs that teach, and then the quiet ones."""
        teaching = self._size.teaching
        return np.append(teaching, np.setdiff1d(np.arange(self.problem.jobs + 1), teaching))

    @cached_property
    def _nodes(self) -> Nodes:
        problem = self.problem
        size = self._size
        shape = len(size.teaching), problem.outcomes, size.nodes
        weights = np.zeros((len(problem.rows), size.nodes))
        weights[:, 0] = problem.distinct_prior
        nodes = Nodes(weights, np.zeros(shape, np.uint32), np.zeros(shape))
        if size.width:
            chances = problem.distinct_chances[size.teaching]
            choose = [[math.comb(n + k, k) for k in range(size.width)] for n in range(size.ages)]
            tables = chances, problem.staying[0].copy(), np.array(choose, np.int64)
            sums = np.zeros(size.width, np.int64)
            for total in range(size.ages - 1):
                self.meter.budget.check()
                _link(size.below(total), size.below(total + 1), *tables, sums, nodes)
        return nodes

    def best_response(self, rewards: Array) -> Response:
        bound, rules = self._backward(rewards)
        graph = self._reached(rules)
        return Response([Column(graph, graph.routing(self.problem))], bound)

    def bound(self, rewards: Array) -> Response:
        return Response(bound=self._backward(rewards)[0])

    def rehearsal(self) -> Problem | None:
        is_large = self._size.states > REHEARSED_STATES and self.problem.life.kind == "fixed"
        return self.problem.halved() if is_large and self.problem.lifetime > 3 else None

    def combined(self, mixture: Mixture, rewards: Array) -> tuple[Any, Array]:
        components, routing = super().combined(mixture, rewards)
        return [(1.0, joined(components, self._grading))], routing

    def _span(self, age: int) -> range:
        first = self._size.below(age) if self._size.quiet_can_wait and self._size.width else 0
        return range(first, self._size.below(age + 1))

    def _backward(self, rewards: Array) -> tuple[float, list[Array]]:
        """The bound, and the best option at each node of each age."""
        problem = self.problem
        losses = Losses(problem, rewards)
        later, regrets = np.zeros((2, self._size.nodes))
        rules = []
        for age in reversed(range(self._size.ages)):
            self.meter.budget.check()
            span = self._span(age)
            rules.append(np.empty(len(span), np.uint8))
            step_back(
                self._nodes, self._costs(losses, age), span, later, regrets, rules[-1], self.team
            )
            later, regrets = regrets, later
        rounded_down = later[0] * (1 - 1e-15 * (self._size.ages + len(problem.rows)))
        return problem.reward_at(rewards, rounded_down), rules[::-1]

    def _costs(self, losses: Losses, age: int) -> Costs:
        problem = self.problem
        teaching = len(self._size.teaching)
        quiet = self._options[teaching:]
        table = losses.now(age)[problem.rows].T[self._options]
        stays = np.full(len(table), problem.life.stay(age))
        stays[teaching:] *= problem.keep[problem.rows[0], quiet]
        if self._size.quiet_can_wait:
            table[teaching:] = losses.for_life(age)[problem.rows].T[quiet]
            stays[teaching:] = 0.0
        return Costs(table, stays)

    def _reached(self, rules: list[Array]) -> Graph:
        _, children, chances = self._nodes

        def edges_from(age: int, nodes: Array) -> Edges:
            options = rules[age][nodes - self._span(age).start]
            links = np.full((len(nodes), self.problem.outcomes), FOR_LIFE)
            if age + 1 < len(rules):
                teaches = options < len(children)
                moves = options[teaches], slice(None), nodes[teaches]
                links[teaches] = np.where(chances[moves] > 0, children[moves].astype(int), FOR_LIFE)
                if not self._size.quiet_can_wait:
                    links[~teaches] = nodes[~teaches, None]
            return Edges(np.arange(len(nodes)), self._options[options], np.ones(len(nodes)), links)

        return reachable(edges_from, self._grading)


@kernel
def _link(
    start: int, stop: int, chances: Array, staying: Array, choose: Array, sums: Array, nodes: Nodes
) -> None:
    """Fill in the moves from some nodes, and the beliefs that they lead to.

    Nodes are numbered by the combinatorial number system. If `sums[k]` is the sum of the counts up
    to the kth, the number is Σ_k C(sums[k] + k, k + 1), and `choose[n, k]` is C(n + k, k).
    `sums` comes in for the first node, and goes out for the one after the last.
    """
    weights = nodes.weights
    _, outcomes, types = chances.shape
    for node in range(start, stop):
        child = node
        for count in range(len(sums) - 1, -1, -1):
            child += choose[sums[count], count]
            job, outcome = divmod(count, outcomes)
            chance = 0.0
            for i in range(types):
                chance += weights[i, node] * chances[job, outcome, i]
            nodes.children[job, outcome, node] = child
            nodes.chances[job, outcome, node] = chance * staying[outcome]
            if chance > 0:
                for i in range(types):
                    weight = weights[i, node] * chances[job, outcome, i] / chance
                    weights[i, child] = weight if weight > 1e-280 else 0.0
        k = 0
        while k + 1 < len(sums) and sums[k] == sums[k + 1]:
            k += 1
        sums[k] += 1
        for earlier in range(k):
            sums[earlier] = 0
