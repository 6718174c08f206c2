"""The routing polytope X^N in cvxpy (Proposition D.4)."""

from __future__ import annotations

import numpy as np

from fluidmatch.market import Market, check_lifetime, check_market
from fluidmatch.optimal.tree import histories
from fluidmatch.optimal.tree.histories import tree_obstacle
from fluidmatch.optimal.tree.policy import TreePolicy
from fluidmatch.support.arrays import Array, shares
from fluidmatch.support.errors import InputError, TooLargeError


class RoutingPolytope:
    """X^N, the routing matrices of all WHO policies, as cvxpy constraints.

    Put `constraints` in your own problem, and use `routing`, a variable with a row per worker
    type and a column per job, idle last. After solving, `policy()` attains `routing.value`.

    There is a variable for each history H and action j: the chance that a worker has H and is
    then sent to j. It is taken for a worker of uniformly random type, because HiGHS silently
    drops coefficients as small as raw likelihoods. Equations (4)-(6) are then flow conservation.
    """

    def __init__(self, market: Market, lifetime: int) -> None:
        import cvxpy as cp

        check_market(market)
        self.market, self.lifetime = market, check_lifetime(lifetime)
        if obstacle := tree_obstacle(market, self.lifetime):
            raise TooLargeError(
                f"{obstacle} At any size, `solve` finds the best payoff rate, and `maximize` the "
                "best of your own objective."
            )
        types, actions = len(market.workers), len(market.actions)
        beliefs, inflow = histories.flows(market, self.lifetime)
        nodes = len(beliefs)
        self._flow = cp.Variable((nodes, actions), nonneg=True)
        self.routing = cp.Variable((types, actions), name="routing")
        arrivals = np.eye(1, nodes)[0]
        self.constraints = [
            cp.sum(self._flow, axis=1) == arrivals + inflow @ cp.vec(self._flow, order="C"),
            self.routing == (types / self.lifetime * beliefs.T) @ self._flow,
        ]

    def policy(self) -> TreePolicy:
        """The policy that attains `routing.value`. It idles at histories that it never reaches."""
        return TreePolicy(self.market, self.lifetime, self._choices(-1))

    def _choices(self, otherwise: Array | int) -> Array:
        if self._flow.value is None:
            raise InputError(
                "The polytope has no solution yet. Solve a feasible cvxpy problem that includes "
                "its constraints, then ask for the policy."
            )
        flow = np.maximum(self._flow.value, 0.0)
        unreached = np.flatnonzero(~flow.any(axis=1))
        flow[unreached, np.broadcast_to(otherwise, len(flow))[unreached]] = 1.0
        return shares(flow)
