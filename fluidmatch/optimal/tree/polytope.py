"""The routing polytope X^N in cvxpy (Proposition D.4), and problem (7)-(9) solved on it."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from fluidmatch.dynamics.policy import History, read_history
from fluidmatch.dynamics.tree import branches
from fluidmatch.market import Market, check_lifetime, check_market, supply
from fluidmatch.optimal.solution import Solution
from fluidmatch.support.arrays import Array, frozen, shares
from fluidmatch.support.compiled import interruptibly
from fluidmatch.support.errors import InputError, TooLargeError, largest_that_fits
from fluidmatch.theory.linear import solve_lp

MAX_VARIABLES = 120_000


class TreePolicy:
    """A WHO policy with a row of probabilities for every history, in breadth-first order."""

    def __init__(self, market: Market, lifetime: int, choices: Array) -> None:
        self.market, self.lifetime, self._choices = market, lifetime, frozen(choices)

    def __call__(self, history: History) -> Array:
        if len(history) >= self.lifetime:
            raise InputError(
                f"This policy is for N = {self.lifetime}, so a history has at most "
                f"{self.lifetime - 1} entries. Solve again for a longer lifetime."
            )
        node, jobs = 0, len(self.market.jobs)
        for job, outcome in read_history(self.market, history):
            node = node * (2 * jobs + 1) + 1 + min(2 * job + 1 - outcome, 2 * jobs)
        return self._choices[node].copy()

    def __repr__(self) -> str:
        return f"<TreePolicy over {len(self._choices):,} histories>"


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
        _check_size(len(market.jobs), self.lifetime)
        types, actions = len(market.workers), len(market.actions)
        self._beliefs, self._chance = _beliefs(market, self.lifetime, np.full(types, 1 / types))
        nodes = len(self._beliefs)
        self._inflow = sparse.csr_array(
            (self._chance[1:], (np.arange(1, nodes), _parent_flows(market, nodes))),
            shape=(nodes, nodes * actions),
        )
        self._flow = cp.Variable((nodes, actions), nonneg=True)
        self.routing = cp.Variable((types, actions), name="routing")
        arrivals = np.eye(1, nodes)[0]
        self.constraints = [
            cp.sum(self._flow, axis=1) == arrivals + self._inflow @ cp.vec(self._flow, order="C"),
            self.routing == (types / self.lifetime * self._beliefs.T) @ self._flow,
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

    def _routing_of(self, choices: Array) -> Array:
        """The routing of a policy, computed afresh so that no solver tolerance is in it."""
        flow = np.zeros_like(choices)
        for _ in range(self.lifetime):
            flow = (np.eye(1, len(flow))[0] + self._inflow @ flow.ravel())[:, None] * choices
        return shares(self._beliefs.T @ flow)


def solve_on_tree(market: Market, lifetime: int) -> Solution:
    """Problem (7)-(9) as an LP over X^N. Backward induction at its dual prices proves the bound."""
    import cvxpy as cp

    polytope = RoutingPolytope(market, lifetime)
    x, prior, room = polytope.routing[:, :-1], market.prior, supply(market)
    capacity = prior @ x <= room
    # Payoff in thousandths puts the solver's tolerance on reduced costs well below 1e-9.
    payoff = 1000 * cp.sum(cp.multiply(prior[:, None] * market.payoff, x))
    interruptibly(solve_lp, cp.Problem(cp.Maximize(payoff), [*polytope.constraints, capacity]))
    prices = np.maximum(capacity.dual_value, 0.0) / 1000
    adjusted, best = _backward_induction(market, lifetime, prices)

    choices = polytope._choices(best)
    demand = prior @ polytope._routing_of(choices)[:, :-1]
    for job in np.flatnonzero(demand > room + 1e-12):  # Idle away what the tolerance let through.
        spare = choices[:, job] * (1 - room[job] / demand[job])
        choices[:, job] -= spare
        choices[:, -1] += spare
    policy, routing = TreePolicy(market, lifetime, choices), polytope._routing_of(choices)
    return Solution.of(market, lifetime, "tree", policy, routing, adjusted + prices @ room, prices)


def _backward_induction(market: Market, lifetime: int, prices: Array) -> tuple[float, Array]:
    """Problem (14): its value per unit of mass, and the best action at every history."""
    beliefs, chance = _beliefs(market, lifetime, market.prior)
    worth = beliefs @ market.adjusted_payoff(prices)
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


def _check_size(jobs: int, lifetime: int) -> None:
    def fits(n: int) -> bool:
        return n < 20 and ((2 * jobs + 1) ** n - 1) // (2 * jobs) * (jobs + 1) <= MAX_VARIABLES

    if not fits(lifetime):
        digits = lifetime * math.log10(2 * jobs + 1) + math.log10((jobs + 1) / (2 * jobs))
        raise TooLargeError(
            f"At N = {lifetime:,} the LP over the history tree has "
            f"{10 ** (digits % 1):.1f}e{int(digits)} variables, past its limit of "
            f"{MAX_VARIABLES:,}. The largest lifetime that fits is "
            f"{largest_that_fits(fits, min(lifetime, 20))}. The method 'lattice' is exact at "
            "longer lifetimes, and 'grid' gives a proven bracket beyond those."
        )
