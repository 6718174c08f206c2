"""X^N in cvxpy: equations (4)-(6) as flow conservation on the tree (Proposition D.4)."""

from __future__ import annotations

import numpy as np

from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.tree.histories import Histories
from fluidmatch.support.arrays import Array, shares


class Flows:
    """`flow[history, action]` is the chance that a worker has that history and then that action."""

    def __init__(self, problem: Problem, tree: Histories) -> None:
        import cvxpy as cp

        nodes = len(tree.beliefs)
        self.flow = cp.Variable((nodes, problem.jobs + 1), nonneg=True)
        self.routing = cp.Variable((problem.types, problem.jobs + 1), name="routing")
        arrivals = np.eye(1, nodes)[0]
        self.constraints = [
            cp.sum(self.flow, axis=1) == arrivals + tree.inflow @ cp.vec(self.flow, order="C"),
            self.routing == (problem.types / problem.life.mean * tree.beliefs.T) @ self.flow,
        ]

    def choices(self) -> Array:
        """The policy with the solved flows. It idles at the histories that it never reaches."""
        flow = np.maximum(self.flow.value, 0.0)
        flow[~flow.any(axis=1), -1] = 1.0
        return shares(flow)
