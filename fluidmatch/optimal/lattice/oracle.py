"""The lattice engine: exact, over the counts of outcomes, for few jobs.

Histories with the same wins and losses s at each job have the same likelihoods λ(i | s), so they
merge. An idle period teaches nothing, so it can wait until the end of a life. With stop(s) for
Σ_i prior(i) λ(i | s) × what type i loses in a life, if she reaches s and then idles, backward
induction solves (14):

    R(s) = min(stop(s), min_j R(s + a win at j) + R(s + a loss at j)).

R(0) is the least regret, so with an allowance for rounding it gives the bound. `induction.py` has
that pass, and `elimination.py` the far smaller graph that is left of its nearly best actions. Both
need two outcomes and lives of one length. `general.py` serves any other problem.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from fluidmatch.optimal.columns import Column, Mixture, lifelong_shares, mean_routing
from fluidmatch.optimal.lattice import elimination
from fluidmatch.optimal.lattice.decisions import Decisions
from fluidmatch.optimal.lattice.general import GeneralLatticeOracle, Size, general_obstacle
from fluidmatch.optimal.lattice.layout import state_count
from fluidmatch.optimal.lattice.mixing import CountTable, lifelong_table
from fluidmatch.optimal.lattice.model import Lattice, lattice_obstacle
from fluidmatch.optimal.oracle import Oracle, Response, Restrictable, Restriction
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array

REHEARSED_STATES, REHEARSED_LIFE = 100_000, 8
"""Past these, half the lifetime is solved first: that is cheap, and its prices are close."""

GENERAL_PASSES, STATE_WORK = 12, 100
"""A solve takes so many passes a job on the general lattice, and this work a state on this one."""

MIX_SECONDS = 5e-8
"""About the time to put one reached state of one policy into the final table."""


class LatticeOracle(Restrictable):
    """A column's policy is its `Decisions`."""

    name = "lattice"
    exact = True

    _keeps_values = False
    _rewards: Array | None = None  # Those of the last full pass

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        if not problem.is_binomial:
            return general_obstacle(problem)
        return lattice_obstacle(problem.types, problem.jobs, problem.lifetime)

    @classmethod
    def variant(cls, problem: Problem) -> type[Oracle]:
        return cls if problem.is_binomial else GeneralLatticeOracle

    @staticmethod
    def cost(problem: Problem) -> float:
        """The time of a solve, counted in the states of a market of 3 jobs and few types."""
        if not problem.is_binomial:
            return GENERAL_PASSES * problem.jobs * Size(problem).pass_work / STATE_WORK
        states = state_count(problem.jobs, problem.lifetime)
        return states * max(problem.jobs / 3, 1) ** 2 * max(problem.types / 6, 1)

    @cached_property
    def _lattice(self) -> Lattice:
        wins, lifetime = self.problem.wins, self.problem.lifetime
        return Lattice(wins, lifetime, self.team, self._keeps_values, partial(self.meter.spend, 0))

    def best_response(self, rewards: Array) -> Response:
        bound = self.bound(rewards).bound
        return Response(self.follow_last_pass().columns, bound)

    def bound(self, rewards: Array, margin: float = 0.0) -> Response:
        problem = self.problem
        regret = self._lattice.backward(problem.prior, problem.gaps(rewards), margin)
        self._rewards = rewards
        return Response(bound=problem.reward_at(rewards, regret))

    def rehearsal(self) -> Problem | None:
        problem = self.problem
        is_large = state_count(problem.jobs, problem.lifetime) > REHEARSED_STATES
        return problem.halved() if is_large and problem.lifetime > REHEARSED_LIFE else None

    def restricting_pays(self) -> bool:
        pays = elimination.pays(self.problem)
        self._keeps_values = pays and elimination.keeps_values(self.problem)
        return pays

    def restrictable_bound(self, rewards: Array, gap: float) -> Response:
        return self.bound(rewards, 0.0 if self._keeps_values else elimination.margin_for(gap))

    def restricted(self, gap: float, goal: float) -> Restriction | None:
        assert self._rewards is not None
        return elimination.reduced(self._lattice, self.problem.prior, self._rewards, gap, goal)

    def follow_last_pass(self) -> Response:
        routing, decisions = self._lattice.forward()
        return Response([Column(decisions, routing)])

    def seconds_to_combine(self, mixture: Mixture) -> float:
        return MIX_SECONDS * sum(len(column.policy) for _, column in mixture if not column.lifelong)

    def combined(self, mixture: Mixture, rewards: Array) -> tuple[CountTable, Array]:
        problem = self.problem
        if self._rewards is None:  # There was no time for a pass, and the lattice may be huge.
            given = lifelong_shares(mixture, problem.jobs + 1)
            return lifelong_table(problem.lifetime, given), mean_routing(mixture)
        return self._lattice.mix([(weight, self._decisions(column)) for weight, column in mixture])

    def _decisions(self, column: Column) -> Decisions | None:
        """A column's decisions, or None for the policy that idles."""
        if not column.lifelong:
            return column.policy
        if column.policy.action == self.problem.jobs:
            return None
        reached = self.problem.lifetime * (self.problem.lifetime + 1) // 2
        return Decisions(np.full(reached, column.policy.action, np.uint8))
