"""The lattice engine: exact, over the counts of outcomes, for few jobs.

Histories with the same wins and losses s at each job have the same likelihoods λ(i | s), so they
merge. An idle period teaches nothing, so it can wait until the end of a life. With stop(s) for
Σ_i prior(i) λ(i | s) × what type i has earned on reaching s, backward induction solves (14):

    V(s) = max(stop(s), max_j V(s + a win at j) + V(s + a loss at j)).

V(0) is N times the optimum, so with an allowance for rounding it is the bound. `induction.py` has
that pass. For the capacities, most steps take a far smaller graph, which action elimination leaves
of the last full pass. Its policies are real ones, but only a full pass proves a bound. `wide.py`
serves any model but the paper's.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fluidmatch.dynamics.policy import Policy
from fluidmatch.lifetime import Lifetime, mean_life
from fluidmatch.market import Market
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.columns import Column, Mixture, lifelong_shares, mean_routing
from fluidmatch.optimal.lattice import elimination
from fluidmatch.optimal.lattice.decisions import Decisions
from fluidmatch.optimal.lattice.general import GeneralLatticeOracle, Size, general_obstacle
from fluidmatch.optimal.lattice.layout import state_count
from fluidmatch.optimal.lattice.model import Lattice, lattice_obstacle
from fluidmatch.optimal.master.base import Master, Proposal
from fluidmatch.optimal.master.capacities import CapacityMaster
from fluidmatch.optimal.master.loop import generate_columns
from fluidmatch.optimal.oracle import Oracle, Response, Step
from fluidmatch.optimal.policy.table import OptimalPolicy, lifelong_table
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array

WARM_STATES, WARM_LIFETIME = 100_000, 8
"""Past these, half the lifetime is solved first: that is cheap, and its prices are close."""

WARM_GAP = 0.025
"""The lifetime regret that may stay unproven there."""

DRIFT = 0.65
"""At the lattice's lifetimes, p^N - p* shrinks about as N to minus this power."""

FAILURES = 4
"""Elimination gives way to full passes, once so many rounds have failed to halve the gap."""

RADIUS, REACH = 0.3, 2.1
"""In margins: the first step on a reduced lattice, and how far from its prices it is of use."""

WIDE_PASSES, STATE_WORK = 12, 100
"""In a wider model a solve takes so many full passes a job. In the paper's, this work a state."""

MIX_SECONDS = 5e-8
"""About the time to put one reached state of one policy into the final table."""


@dataclass
class _Clock:
    """It is apart from the oracle, as a cycle of references would keep the tables after a solve."""

    budget: Budget
    master: Master | None = None

    def check(self) -> None:
        """Stop while there is time left to put the policy together."""
        if self.budget.deadline < math.inf:
            mixture = self.master.mixture if self.master else []
            states = sum(len(column.policy) for _, column in mixture if not column.lifelong)
            self.budget.check(reserve=MIX_SECONDS * states)


class LatticeOracle(Oracle):
    """A column's policy is its `Decisions`."""

    name = "lattice"
    exact = True

    _keeps_values = False
    _margin = 0.0
    _has_passed = False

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
            return WIDE_PASSES * problem.jobs * Size(problem).pass_work / STATE_WORK
        states = state_count(problem.jobs, problem.lifetime)
        return states * max(problem.jobs / 3, 1) ** 2 * max(problem.types / 6, 1)

    @cached_property
    def _clock(self) -> _Clock:
        return _Clock(self.meter.budget)

    @cached_property
    def _lattice(self) -> Lattice:
        wins, lifetime = self.problem.wins, self.problem.lifetime
        return Lattice(wins, lifetime, self.team, self._keeps_values, self._clock.check)

    def best_response(self, proposal: Proposal) -> Response:
        bound = self.bound(proposal).bound
        return Response(self._follow_last_pass(proposal).columns, bound)

    def bound(self, proposal: Proposal) -> Response:
        problem = self.problem
        regret = self._lattice.backward(problem.prior, problem.gaps(proposal.rewards), self._margin)
        self._has_passed = True
        return Response(bound=problem.reward_at(proposal.rewards, regret))

    def steps(self, master: Master) -> Iterator[Step]:
        self._clock.master = master
        if isinstance(master, CapacityMaster):
            self._start_warm(master)
            if elimination.pays(self.problem):
                yield from self._eliminating_steps(master)
        yield from super().steps(master)

    def policy(self, mixture: Mixture, market: Market, prices: Array) -> tuple[Policy, Array]:
        lifetime = self.problem.lifetime
        if not self._has_passed:  # There was no time for one, and the lattice may be huge.
            given = lifelong_shares(mixture, len(market.actions))
            return lifelong_table(market, lifetime, given), mean_routing(mixture)
        parts = [(weight, self._decisions(column)) for weight, column in mixture]
        counts, probabilities, routing = self._lattice.mix(parts)
        return OptimalPolicy(market, lifetime, prices, counts, probabilities), routing

    def _follow_last_pass(self, _: Proposal) -> Response:
        routing, decisions = self._lattice.forward()
        return Response([Column(decisions, routing)])

    def _start_warm(self, master: CapacityMaster) -> None:
        """Start from the prices of a shorter life."""
        lifetime = self.problem.lifetime
        shorter = lifetime // 2
        if self.previous and mean_life(self.previous.lifetime) >= shorter:
            shorter = round(mean_life(self.previous.lifetime))
            prices = self.previous.prices / master.unit
        elif state_count(self.problem.jobs, lifetime) > WARM_STATES and lifetime > WARM_LIFETIME:
            budget = self.meter.budget
            problem = replace(self.problem, life=Lifetime.fixed(shorter))
            gap = WARM_GAP / lifetime
            warm = CapacityMaster(master.market, shorter, lambda *_: gap, budget.deadline)
            generate_columns(warm, LatticeOracle(problem, budget, self.team, self.previous))
            prices = warm.proof.prices
        else:
            return
        guess = master.extrapolated(prices, (shorter / lifetime) ** DRIFT)
        master.restart(guess, master.first_radius / 3)

    def _eliminating_steps(self, master: CapacityMaster) -> Iterator[Step]:
        """Rounds of a full pass for the bound, and many steps on what is left of it."""
        self._keeps_values = elimination.keeps_values(self.problem)
        gap = math.inf
        failures = 0
        while True:
            self._margin = 0.0 if self._keeps_values else elimination.margin_for(gap)
            proven_at = master.propose()
            yield Step(self.bound, proven_at)
            failures += master.gap > gap / 2
            gap = master.gap
            reduced = None
            if failures < FAILURES:
                reduced = elimination.reduced(
                    self._lattice, self.problem.prior, proven_at, gap, master.goal
                )
            if reduced is None:
                break
            master.restart(radius=RADIUS * reduced.margin)
            for _ in range(20 + 10 * self.problem.jobs):
                self._clock.check()
                distance = np.abs(master.propose().prices - proven_at.prices).max()
                if master.slack <= reduced.enough or distance > REACH * reduced.margin:
                    break
                yield Step(reduced.best_response)
            master.restart()
        self._margin = 0.0
        yield Step(self._follow_last_pass, proven_at)

    def _decisions(self, column: Column) -> Decisions | None:
        """None stands for idling."""
        if not column.lifelong:
            return column.policy
        if column.policy.action == self.problem.jobs:
            return None
        reached = self.problem.lifetime * (self.problem.lifetime + 1) // 2
        return Decisions(np.full(reached, column.policy.action, np.uint8))
