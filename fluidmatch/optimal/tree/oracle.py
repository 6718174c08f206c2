"""The tree engine: exact, over every history, for short lives.

Let b(H) be the posterior after the history H. Backward induction solves problem (14):

    V(H) = max_a [ b(H) · r(·, a) + Σ_o P(o, and she stays | H, a) V(H, a, o) ].

V at the empty history is N times the optimum, so it is the bound too. For the capacities, the
engine first solves the paper's LP (7)-(9) over X^N in one go. Its policy and its dual prices then
go through the loop like any others, so neither side rests on the LP solver's tolerances.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fluidmatch.dynamics.policy import Policy
from fluidmatch.market import Market
from fluidmatch.optimal.budget import OutOfTimeError
from fluidmatch.optimal.columns import Column, Mixture
from fluidmatch.optimal.master.base import Master, Proposal
from fluidmatch.optimal.master.capacities import CapacityMaster
from fluidmatch.optimal.oracle import Oracle, Response, Step
from fluidmatch.optimal.policy.tree import TreePolicy
from fluidmatch.optimal.polytope import RoutingPolytope
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.tree.histories import Histories, tree_obstacle
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import interruptibly
from fluidmatch.theory.known_types import payoff_in_units
from fluidmatch.theory.linear import SolverFailedError, solve_lp

PAYOFF_SCALE = 1000
"""Payoff in thousandths puts the solver's tolerance on reduced costs well below 1e-9."""


class TreeOracle(Oracle):
    """A column's policy is its probabilities at every history."""

    name = "tree"
    exact = True

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        return tree_obstacle(problem)

    @cached_property
    def _tree(self) -> Histories:
        return Histories(self.problem)

    def best_response(self, proposal: Proposal) -> Response:
        bound, choices = self._tree.best(proposal.rewards)
        return Response([Column(choices, self._tree.routing(choices))], bound)

    def steps(self, master: Master) -> Iterator[Step]:
        if isinstance(master, CapacityMaster) and (found := self._solve_lp(master)):
            choices, prices = found
            master.restart(master.at(prices))
            column = Column(choices, self._tree.routing(choices))
            bound = self._tree.best(master.centre.rewards)[0]
            yield Step.ready(master.centre, Response([column], bound))
        yield from super().steps(master)

    def policy(self, mixture: Mixture, market: Market, prices: Array) -> tuple[Policy, Array]:
        lifelong = np.eye(len(market.actions))
        parts = [(w, lifelong[c.policy.action] if c.lifelong else c.policy) for w, c in mixture]
        choices = self._tree.mixed(parts, self._tree.best(market.adjusted_payoff(prices))[1])
        return TreePolicy(market, self.problem.user_lifetime, choices), self._tree.routing(choices)

    def _solve_lp(self, master: CapacityMaster) -> tuple[Array, Array] | None:
        """The LP's policy and its dual prices. None if payoffs of extreme sizes defeat HiGHS."""
        import cvxpy as cp

        market = master.market
        budget = self.meter.budget
        polytope = RoutingPolytope(market, self.problem.user_lifetime)
        in_units = payoff_in_units(market, self.problem.user_lifetime)
        x = polytope.routing[:, :-1]
        capacity = market.prior @ x <= master.supply
        payoff = PAYOFF_SCALE * cp.sum(cp.multiply(market.prior[:, None] * in_units, x))
        lp = cp.Problem(cp.Maximize(payoff), [*polytope.constraints, capacity])
        try:  # A simplex that is cut short has no policy to give.
            if not interruptibly(solve_lp, lp, budget.seconds_left, deadline=budget.deadline):
                return None
        except TimeoutError:
            raise OutOfTimeError from None
        except SolverFailedError:
            return None
        return polytope.policy().choices, np.maximum(capacity.dual_value, 0.0) / PAYOFF_SCALE
