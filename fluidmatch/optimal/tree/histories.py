"""Every history up to the lifetime, in breadth-first order, and passes over them all."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy

from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array, shares
from fluidmatch.support.errors import largest_that_fits

MAX_VARIABLES = 120_000
"""HiGHS takes about a minute on an LP of this size."""


def tree_obstacle(problem: Problem) -> str | None:
    """Why the tree is too large for an LP, if it is."""
    actions = problem.jobs + 1
    branches = problem.outcomes * problem.jobs + 1
    longest = problem.life.longest

    def fits(n: int) -> bool:
        return n < 20 and (branches**n - 1) // (branches - 1) * actions <= MAX_VARIABLES

    if fits(longest):
        return None
    size = "no end of"
    if longest < math.inf:
        digits = longest * math.log10(branches) + math.log10(actions / (branches - 1))
        size = f"{10 ** (digits % 1):.1f}e{int(digits)}"
    return (
        f"At N = {problem.life:,} the LP over the history tree has {size} variables, past its "
        f"limit of {MAX_VARIABLES:,}. The largest lifetime that fits is "
        f"{largest_that_fits(fits, min(longest, 20))}."
    )


class Histories:
    """The tree. A node's children are each job's outcomes in turn, and then idling.

    A policy is `choices[node, action]`, the probabilities π(H, ·). Flows are those of a worker of
    uniformly random type, so that every type has a routing, whatever her prior.

    Attributes
    ----------
    beliefs
        `[node, type]`: that worker's posterior.
    inflow
        The matrix from the chance of each (node, action) to that of each next node.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._actions = problem.jobs + 1
        self._ages = problem.life.longest
        kept = slice(problem.jobs * problem.outcomes + 1)  # Idling has only its first outcome.
        chances = problem.shown.reshape(problem.types, -1).T[kept]
        self.beliefs, self._chance = _posteriors(chances, problem.life.stays(self._ages - 1))
        nodes = len(self.beliefs)
        parent, branch = np.divmod(np.arange(nodes - 1), len(chances))
        self._parents = parent * self._actions + branch // problem.outcomes  # Flat (node, action)
        arriving = self._chance[1:] * problem.staying.ravel()[kept][branch]
        entries = arriving, (np.arange(1, nodes), self._parents)
        self.inflow = scipy.sparse.csr_array(entries, shape=(nodes, nodes * self._actions))

    def routing(self, choices: Array) -> Array:
        """A policy's routing: equations (4)-(6)."""
        arrivals = np.eye(1, len(choices))[0]
        flow = np.zeros(choices.shape)
        for _ in range(self._ages):
            flow = (arrivals + self.inflow @ flow.ravel())[:, None] * choices
        return self._problem.routing(self.beliefs.T @ flow * self._problem.types)

    def best(self, rewards: Array) -> tuple[float, Array]:
        """Problem (14), by backward induction: its value, and a policy that attains it."""
        problem = self._problem
        now = self.beliefs @ (problem.types * problem.prior[:, None] * rewards)
        action_values = now
        for _ in range(self._ages - 1):
            values = action_values.max(axis=1)
            action_values = now + (values @ self.inflow).reshape(now.shape)
        choices = np.eye(self._actions, dtype=bool)[action_values.argmax(axis=1)]
        return float(action_values[0].max()) / problem.life.mean, choices

    def mixed(self, mixture: Sequence[tuple[float, Array]], otherwise: Array) -> Array:
        """One policy with the flows of a mixture. Where none comes, it follows `otherwise`."""
        total = np.zeros(otherwise.shape)
        for weight, choices in mixture:
            reached = np.ones(len(total))
            for _ in range(self._ages - 1):
                reached[1:] = (reached[:, None] * choices).ravel()[self._parents]
            total += weight * reached[:, None] * choices
        return shares(np.where(total.any(axis=1, keepdims=True), total, otherwise))


def _posteriors(chances: Array, stays: Array) -> tuple[Array, Array]:
    """The posterior at every history, and the chance of its last outcome and of living on."""
    branches, types = chances.shape
    beliefs = [np.full((1, types), 1 / types)]
    chance = [np.ones(1)]
    for stay in stays:
        before = np.repeat(beliefs[-1], branches, axis=0)
        joint = before * np.tile(chances, (len(beliefs[-1]), 1))
        total = joint.sum(axis=1, keepdims=True)
        beliefs.append(np.divide(joint, total, out=before, where=total > 0))
        chance.append(stay * total[:, 0])
    return np.concatenate(beliefs), np.concatenate(chance)
