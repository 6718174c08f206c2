"""The routing polytope X^N in cvxpy (Proposition D.4)."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fluidmatch.dynamics.group_policy import GroupPolicy
from fluidmatch.dynamics.policy import Policy
from fluidmatch.model.groups import groups_of, own_market
from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import Market, check_life
from fluidmatch.optimal.budget import Budget, Meter
from fluidmatch.optimal.engines import obstacle_to
from fluidmatch.optimal.policy.tree import TreePolicy
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.product.capabilities import oracle_for
from fluidmatch.optimal.tree.oracle import TreeOracle
from fluidmatch.support.compiled import Team
from fluidmatch.support.errors import InputError, TooLargeError


class RoutingPolytope:
    """X^N, the routing matrices of all WHO policies, as cvxpy constraints.

    Put `constraints` in your own problem, and use `routing`, a variable with a row per worker
    type and a column per job, idle last. After solving, `policy()` attains `routing.value`.

    There is a variable for each history H and action j: the chance that a worker has H and is
    then sent to j. It is taken for a worker of uniformly random type, because HiGHS silently
    drops coefficients as small as raw likelihoods. Equations (4)-(6) are then flow conservation.
    Each group has its own tree, so X^N is the product of the groups' polytopes.

    Parameters
    ----------
    market
        The market.
    lifetime
        N, the periods in a worker's life, or a `Lifetime`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> import cvxpy as cp
    >>> polytope = fm.RoutingPolytope(fm.load_market("expert-novice"), lifetime=3)
    >>> x = polytope.routing
    >>> sorting = cp.Problem(cp.Maximize(x[0, 1] - x[1, 1]), polytope.constraints)
    >>> round(float(sorting.solve(solver=cp.HIGHS)), 4)
    0.4667
    """

    def __init__(self, market: Market, lifetime: Life) -> None:
        self.market = market
        self.lifetime = check_life(market, lifetime)
        problem = Problem.of(market, self.lifetime)
        problem = replace(problem, prior=np.full(problem.types, 1 / problem.types))
        if obstacle := obstacle_to(TreeOracle, problem):
            raise TooLargeError(
                f"{obstacle} At any size, `solve` finds the best payoff rate, and `maximize` the "
                "best of your own objective."
            )
        oracle: Any = oracle_for(TreeOracle, problem, Meter(Budget(), math.inf), Team())
        self._blocks = problem.blocks
        self.routing, self.constraints, self._solved = oracle.polytope()

    def policy(self) -> Policy:
        """The policy that attains `routing.value`. It idles at histories that it never reaches."""
        if self.routing.value is None:
            raise InputError(
                "The polytope has no solution yet. Solve a feasible cvxpy problem that includes "
                "its constraints, then ask for the policy."
            )
        parts: list[Any] = [None] * len(groups_of(self.market))
        for block, column in zip(self._blocks, self._solved(), strict=True):
            own = own_market(self.market, block.group)
            parts[block.number] = TreePolicy(own, self.lifetime, column.policy)
        return GroupPolicy(self.market, parts) if self.market.groups else parts[0]
