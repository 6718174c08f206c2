"""One step of backward induction on a finite set of beliefs, in any model.

A node has a weight for each type. Each outcome at a job leads to a child, with a chance that
includes that of not quitting. A quiet action, such as idling, teaches nothing and so leads back to
the same node. Nodes are each table's last axis, so that the loops over them run on vector
registers.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team, inlined, kernel

U: Any = np.uint64

BLOCK = 1024
"""So many nodes are done at a time, since their sums fit the fastest cache."""


class Nodes(NamedTuple):
    """The beliefs, and the moves between them."""

    weights: Array  # [type, node]
    children: Array  # [job, outcome, node]
    chances: Array  # [job, outcome, node]

    def work(self, actions: int) -> int:
        """The work of one node at one age, in about nanoseconds."""
        return int(actions * len(self.weights) + 2 * self.children[..., 0].size)


class Costs(NamedTuple):
    """One age. Its options are the nodes' jobs, and then the quiet actions."""

    losses: Array  # [option, type]
    stays: Array  # [option]: what the later regret is multiplied by


def step_back(
    nodes: Nodes, costs: Costs, span: range, later: Array, regrets: Array, rule: Array, team: Team
) -> None:
    """Fill in the least `regrets` over a span of nodes, and `rule` from the span's start."""
    cuts = team.cuts(span.start, span.stop, len(span) * nodes.work(len(costs.stays)))
    costs = costs._replace(losses=np.ascontiguousarray(costs.losses))
    step = _Step(span.start, later, regrets, rule, np.empty(len(span)))
    team.run(_step_back, cuts, nodes, costs, step)


class _Step(NamedTuple):
    first: int  # `rule` and `sums` start at this node.
    later: Array
    regrets: Array
    rule: Array
    sums: Array


@kernel
def _step_back(start: int, stop: int, nodes: Nodes, costs: Costs, step: _Step) -> None:
    first, later, regrets, rule, sums = step
    for low in range(start, stop, BLOCK):
        high = min(low + BLOCK, stop)
        least, best, regret = regrets[low:high], rule[low - first :], sums[start - first :]
        for option in range(len(costs.stays)):
            _option_regrets(low, high, option, nodes, costs, later, regret)
            for n in range(U(high - low)):
                is_better = option == 0 or regret[n] < least[n]
                least[n] = regret[n] if is_better else least[n]
                best[n] = option if is_better else best[n]


@inlined
def _option_regrets(
    low: int, high: int, option: int, nodes: Nodes, costs: Costs, later: Array, regret: Array
) -> None:
    """Fill in `regret[node - low]`, with one option now and the best ones later."""
    size, stay = U(high - low), costs.stays[option]
    is_quiet = option >= len(nodes.children)
    same, own = later[low:], stay if is_quiet else 0.0
    for n in range(size):
        regret[n] = own * same[n]
    for outcome in range(0 if is_quiet else nodes.children.shape[1]):
        children = nodes.children[option, outcome, low:]
        chances = nodes.chances[option, outcome, low:]
        for n in range(size):
            regret[n] += stay * chances[n] * later[children[n]]
    for i in range(len(nodes.weights)):
        weights, loss = nodes.weights[i, low:], costs.losses[option, i]
        for n in range(size):
            regret[n] += loss * weights[n]
