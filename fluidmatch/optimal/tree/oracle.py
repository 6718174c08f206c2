"""The tree engine: exact, over every history, for short lives.

Let b(H) be the posterior after the history H. Backward induction solves problem (14):

    V(H) = max_a [ b(H) · r(·, a) + Σ_o P(o, and she stays | H, a) V(H, a, o) ].

V at the empty history is N times the optimum, so it is the bound too. The engine can also write X^N
as linear constraints, which is the paper's own LP.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from fluidmatch.optimal.columns import Column, Mixture
from fluidmatch.optimal.oracle import Polyhedral, Response
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.tree.flows import Flows
from fluidmatch.optimal.tree.histories import Histories, tree_obstacle
from fluidmatch.support.arrays import Array


class TreeOracle(Polyhedral):
    """A column's policy is its probabilities at every history."""

    name = "tree"
    exact = True

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        return tree_obstacle(problem)

    @cached_property
    def _tree(self) -> Histories:
        return Histories(self.problem)

    def best_response(self, rewards: Array) -> Response:
        bound, choices = self._tree.best(rewards)
        return Response([self._column(choices)], bound)

    def polytope(self) -> tuple[Any, list[Any], Callable[[], list[Column]]]:
        flows = Flows(self.problem, self._tree)
        return flows.routing, flows.constraints, lambda: [self._column(flows.choices())]

    def combined(self, mixture: Mixture, rewards: Array) -> tuple[Array, Array]:
        lifelong = np.eye(self.problem.jobs + 1)
        parts = [(w, lifelong[c.policy.action] if c.lifelong else c.policy) for w, c in mixture]
        choices = self._tree.mixed(parts, self._tree.best(rewards)[1])
        return choices, self._tree.routing(choices)

    def _column(self, choices: Array) -> Column:
        return Column(choices, self._tree.routing(choices))
