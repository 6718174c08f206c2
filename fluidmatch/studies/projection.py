"""A two-dimensional view of X^N: how differently a policy can treat two types on one job."""

from __future__ import annotations

import numpy as np
import scipy

from fluidmatch.model.market import Market
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.columns import mean_routing
from fluidmatch.optimal.engines import choose_engines
from fluidmatch.optimal.master.base import Proposal
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.solve import TOLERANCE, best_response
from fluidmatch.support.arrays import Array

LATTICE_STATES = 1e6
"""A projection takes about a hundred passes, so past this cost the grid draws it."""

EFFORT = 0.01


def projection(
    market: Market, lifetime: int, job: int, types: list[int], slack: float = 2e-4
) -> Array:
    """Corners of the projection of X^N onto x(i, job) for two types, in anticlockwise order.

    Each corner is attained by a policy. On the lattice, no edge is more than `slack` inside the
    true boundary. On the grid, a corner may be about 1% of its regret inside too.
    The two types' payoffs at the job must differ, and one of them must be eligible for it.
    """
    groups = [market.groups[i] for i in types] if market.groups else []
    eligible = {group: own for group, own in market.eligible.items() if group in groups}
    two = market.chances[types], market.values, [1, 1], market.capacity, None, market.jobs
    pair = Problem.of(Market.graded(*two, groups=groups, eligible=eligible), lifetime)
    engine = choose_engines(pair, states=LATTICE_STATES)[0]

    def farthest(direction: Array) -> Array:
        rewards = np.zeros((2, len(market.actions)))
        rewards[:, job] = direction * market.allowed[types, job]
        found = best_response(engine, pair, Proposal(rewards), TOLERANCE, Budget(EFFORT))
        return mean_routing(found.mixture)[:, job]

    # A bracket's corner may fall short, and a later one pass it. So keep the hull of them all.
    corners = np.outer([0.0, 1.0], market.allowed[types, job])
    final: set[bytes] = set()  # The edges that nothing lies beyond
    while edges := [
        e for e in np.stack([corners, np.roll(corners, -1, 0)], 1) if e.tobytes() not in final
    ]:
        start, end = edges[0]
        outward = np.array([end[1] - start[1], start[0] - end[0]]) / np.linalg.norm(end - start)
        corner = farthest(outward)
        if outward @ (corner - start) <= slack:
            final.add(edges[0].tobytes())
        else:
            points = np.vstack([corners, corner])
            hull = scipy.spatial.ConvexHull(points).vertices
            corners = points[np.roll(hull, -hull.argmin())]
    return corners
