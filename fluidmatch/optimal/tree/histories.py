"""Every history up to the lifetime, in breadth-first order, and passes over them all."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fluidmatch.dynamics.tree import branches
from fluidmatch.market import Market
from fluidmatch.support.arrays import Array, shares
from fluidmatch.support.errors import largest_that_fits

MAX_VARIABLES = 120_000


def tree_obstacle(market: Market, lifetime: int) -> str | None:
    """Why the tree is too large for an LP, if it is."""
    jobs = len(market.jobs)

    def fits(n: int) -> bool:
        return n < 20 and ((2 * jobs + 1) ** n - 1) // (2 * jobs) * (jobs + 1) <= MAX_VARIABLES

    if fits(lifetime):
        return None
    digits = lifetime * math.log10(2 * jobs + 1) + math.log10((jobs + 1) / (2 * jobs))
    return (
        f"At N = {lifetime:,} the LP over the history tree has "
        f"{10 ** (digits % 1):.1f}e{int(digits)} variables, past its limit of "
        f"{MAX_VARIABLES:,}. The largest lifetime that fits is "
        f"{largest_that_fits(fits, min(lifetime, 20))}."
    )


def flows(market: Market, lifetime: int) -> tuple[Array, sparse.csr_array]:
    """For a worker of uniformly random type: the belief at every history, and the matrix that
    takes the chance of each (history, action) to the chance of each next history."""
    types = len(market.workers)
    beliefs, chance = _beliefs(market, lifetime, np.full(types, 1 / types))
    nodes = len(beliefs)
    entries = chance[1:], (np.arange(1, nodes), _parent_flows(market, nodes))
    return beliefs, sparse.csr_array(entries, shape=(nodes, nodes * len(market.actions)))


def routing_of(market: Market, lifetime: int, choices: Array) -> Array:
    """The routing of a policy with these probabilities at every history: equations (4)-(6)."""
    beliefs, inflow = flows(market, lifetime)
    flow = np.zeros_like(choices)
    for _ in range(lifetime):
        flow = (np.eye(1, len(flow))[0] + inflow @ flow.ravel())[:, None] * choices
    return shares(beliefs.T @ flow)


def mixed(market: Market, lifetime: int, lottery: Sequence[tuple[float, Array | int]]) -> Array:
    """The probabilities of one policy with the flows of a lottery over deterministic ones. Each of
    those is an action for every history, or one action for them all."""
    nodes = len(_beliefs(market, lifetime, market.prior)[0])
    parents, total = _parent_flows(market, nodes), np.zeros((nodes, len(market.actions)))
    for weight, actions in lottery:
        choices, reached = np.eye(total.shape[1])[np.broadcast_to(actions, nodes)], np.ones(nodes)
        for _ in range(lifetime - 1):
            reached[1:] = (reached[:, None] * choices).ravel()[parents]
        total += weight * reached[:, None] * choices
    total[~total.any(axis=1), -1] = 1.0
    return shares(total)


def backward_induction(market: Market, lifetime: int, rewards: Array) -> tuple[float, Array]:
    """Problem (14): its value per unit of mass, and the best action at every history."""
    beliefs, chance = _beliefs(market, lifetime, market.prior)
    worth = beliefs @ rewards
    parents, later = _parent_flows(market, len(beliefs)), np.zeros_like(worth)
    for _ in range(lifetime - 1):
        value = (worth + later).max(axis=1)
        later = np.bincount(parents, (chance * value)[1:], worth.size).reshape(worth.shape)
    return float((worth + later)[0].max()) / lifetime, (worth + later).argmax(axis=1)


def _beliefs(market: Market, lifetime: int, prior: Array) -> tuple[Array, Array]:
    """The posterior at every history, and the chance of its last outcome."""
    chances = branches(market)[2]
    beliefs, chance = [prior[None]], [np.ones(1)]
    for _ in range(lifetime - 1):
        before = np.repeat(beliefs[-1], len(chances), axis=0)
        joint = before * np.tile(chances, (len(beliefs[-1]), 1))
        total = joint.sum(axis=1, keepdims=True)
        beliefs.append(np.divide(joint, total, out=before, where=total > 0))
        chance.append(total[:, 0])
    return np.concatenate(beliefs), np.concatenate(chance)


def _parent_flows(market: Market, nodes: int) -> Array:
    """For each history but the empty one, the flat index of the (history, action) before it."""
    action = branches(market)[1]
    parent, branch = np.divmod(np.arange(nodes - 1), len(action))
    return parent * len(market.actions) + action[branch]
