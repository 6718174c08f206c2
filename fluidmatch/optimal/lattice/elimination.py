"""Action elimination: the nearly best actions of one pass, as a graph on which more are cheap.

The best policy reaches about 3% of the lattice, and policies at nearby prices stay close to it.
Policies found here are real ones, so they raise the lower bound. Only a full pass proves a bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fluidmatch.optimal.columns import Column
from fluidmatch.optimal.lattice import elimination_kernels as kernels
from fluidmatch.optimal.lattice.decisions import Decisions
from fluidmatch.optimal.lattice.elimination_kernels import Criteria, Edges
from fluidmatch.optimal.lattice.induction import MOST_MARKED
from fluidmatch.optimal.lattice.layout import state_count
from fluidmatch.optimal.lattice.model import Lattice, peak_bytes
from fluidmatch.optimal.oracle import Response
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array
from fluidmatch.support.resources import has_room

LEAST_STATES = 30_000
"""A smaller lattice is as quick to pass over as to reduce."""

MOST_JOBS = 62
"""A state's jobs are the bits of one word."""

MAX_EDGES, EDGE_BYTES = 56_000_000, 28
"""The bytes include what a pass needs, but for its values, which borrow the lattice's front."""

MAX_KEPT_STATES, KEPT_BYTES = 150_000_000, 11
"""Up to this size a full pass keeps all its values. A larger one marks its nearly best jobs as it
goes. The bytes are for each state, with the ends of lives."""

WIDEST_MARGIN = 0.03
"""No action is kept that loses more in a life, or the graph would be most of the lattice."""

MARGIN_SHARE = 0.85
"""The margin is this share of the gap's root, as the bound is about quadratic in the prices."""

HEAVY, HEAVY_SHARE = 1e-5, 0.1
"""A state has a choice of jobs if its mass is past this, or past this share of the gap."""

PRUNED_STATES, PRUNED_SHARE = 20_000_000, 1e-6
"""Past this size, the graph idles where the mass is under this share of the accuracy sought."""

FIRST_GAP = 0.004
"""A wider gap is treated as this one, since it comes of having no good column yet."""

ENOUGH_SHARE, ENOUGH_POWER = 0.012, 1.5
"""The next full pass can prove about this share of this power of the gap."""


def keeps_values(problem: Problem) -> bool:
    """Whether a full pass is to keep its values, for the graph to be made from."""
    return state_count(problem.jobs, problem.lifetime) <= MAX_KEPT_STATES


def pays(problem: Problem) -> bool:
    """Whether elimination saves time on a problem, and fits in memory."""
    states = state_count(problem.jobs, problem.lifetime)
    keeps = keeps_values(problem)
    if states <= LEAST_STATES or problem.jobs > (MOST_JOBS if keeps else MOST_MARKED):
        return False
    extra = keeps * KEPT_BYTES * states + EDGE_BYTES * min(MAX_EDGES, problem.jobs * states)
    return has_room(peak_bytes(problem.types, problem.jobs, problem.lifetime) + extra)


def margin_for(gap: float) -> float:
    """The most that an action may lose in a life, and still be best at p^N."""
    return min(WIDEST_MARGIN, MARGIN_SHARE * math.sqrt(gap))


def reduced(
    lattice: Lattice, prior: Array, rewards: Array, gap: float, goal: float
) -> ReducedLattice | None:
    """What is left of the lattice's last pass, at a master's gap. None if it is too large."""
    if rewards[:, -1].any():  # The graph takes idling to earn nothing.
        return None
    gap = min(gap, FIRST_GAP)
    enough = max(goal / 2, ENOUGH_SHARE * gap**ENOUGH_POWER)
    criteria = Criteria(
        prior,
        lattice.wins.T.copy(),
        rewards.T.copy(),
        margin=margin_for(gap),
        heavy=min(HEAVY_SHARE * gap, HEAVY),
        negligible=PRUNED_SHARE * enough if lattice.states > PRUNED_STATES else 0.0,
    )
    room = min(MAX_EDGES, lattice.jobs * (lattice.states + 2))
    edges = Edges(
        np.empty(room, np.uint8), np.empty(room), np.empty(room), np.empty((room, 2), np.uint32)
    )
    tables = lattice.layout, lattice.optimal, lattice.front, criteria, edges
    size = unresolved = 1
    for first, stop in lattice.walk():
        size, unresolved = kernels.grow(*tables, first, stop, size, unresolved)
    if size > room - lattice.jobs:
        return None
    return ReducedLattice(
        lattice, Edges(*(part[:size] for part in edges)), rewards, criteria.margin, enough
    )


class ReducedLattice:
    """The states that a worker can reach by actions that lost at most `margin` in the last pass.

    Idling is always allowed. The graph is of use until the master's slack is down to `enough`, and
    the next full pass overwrites its memory.
    """

    def __init__(
        self, lattice: Lattice, edges: Edges, rewards: Array, margin: float, enough: float
    ) -> None:
        self._rewards = rewards
        self.margin = margin
        self.enough = enough
        self._lifetime = lattice.lifetime
        self._edges = edges
        size = len(edges.job)
        spare = lattice.front.paths
        self._values = spare[:size] if size <= len(spare) else np.empty(size)
        self._taken = np.empty(size, np.bool_)
        self._decisions = np.empty(size, np.uint8)

    def best_response(self, charges: Array) -> Response:
        """The best policy in the graph, if each job's rewards fall by its charge."""
        totals = np.zeros(len(charges) + 1)
        kernels.backward(self._edges, np.append(charges, 1.0), self._values, self._taken)
        length = kernels.forward(self._edges, self._taken, self._values, totals, self._decisions)
        totals /= self._lifetime
        decisions = Decisions(self._decisions[:length])
        return Response([_Totals(decisions, _NO_ROUTING, self._rewards, totals[-1], totals[:-1])])


_NO_ROUTING = np.zeros((0, 0))


@dataclass(frozen=True, eq=False)
class _Totals(Column):
    """The graph does not follow each type. So it knows what a policy earns only of the pass's
    `rewards`, and of those that differ from them by a charge for each job."""

    rewards: Array
    earned: float
    demand: Array

    def totals(self, prior: Array, rewards: Array) -> tuple[float, Array]:
        # The type with the least in a job's column has lost the fewest digits of its charge.
        rows, jobs = np.abs(rewards[:, :-1]).argmin(axis=0), np.arange(len(self.demand))
        charges = rewards[rows, jobs] - self.rewards[rows, jobs]
        return self.earned + float(charges @ self.demand), self.demand
