"""One step of backward induction on a finite set of beliefs, in any model.

A node has a weight for each type. Each job leads to some corners, with shares that include the
chance of not quitting. A quiet action, such as idling, teaches nothing and so leads back to the
same node.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team, kernel

U: Any = np.uint64


class Nodes(NamedTuple):
    """The beliefs, and the moves between them."""

    weights: Array  # [node, type]
    corners: Array  # [node, job, corner]
    shares: Array  # [node, job, corner]

    def work(self, actions: int) -> int:
        """That of one node at one age, in about nanoseconds."""
        return int(actions * self.weights.shape[1] + 2 * self.corners[0].size)


class Costs(NamedTuple):
    """One age. Its options are the nodes' jobs, and then the quiet actions."""

    losses: Array  # [option, type]
    stays: Array  # [option]: what the later regret is multiplied by


def step_back(
    nodes: Nodes, costs: Costs, span: range, later: Array, regrets: Array, rule: Array, team: Team
) -> None:
    """Fill in the least `regrets` over a span of nodes, and `rule` from the span's start."""
    cuts = team.cuts(span.start, span.stop, len(span) * nodes.work(len(costs.stays)))
    losses = np.ascontiguousarray(costs.losses)
    team.run(_step_back, cuts, nodes, losses, costs.stays, later, regrets, rule, span.start)


@kernel
def _step_back(
    start: int,
    stop: int,
    nodes: Nodes,
    losses: Array,
    stays: Array,
    later: Array,
    regrets: Array,
    rule: Array,
    first: int,
) -> None:
    weights, corners, shares = nodes
    jobs = U(corners.shape[1])
    for node in range(U(start), U(stop)):
        least = np.inf
        best = U(0)
        for option in range(U(len(losses))):
            regret = 0.0
            if option < jobs:
                for corner in range(U(corners.shape[2])):
                    regret += shares[node, option, corner] * later[corners[node, option, corner]]
            else:
                regret = later[node]
            regret *= stays[option]
            for i in range(U(weights.shape[1])):
                regret += weights[node, i] * losses[option, i]
            if regret < least:
                least = regret
                best = option
        regrets[node] = least
        rule[node - U(first)] = best
