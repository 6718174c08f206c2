"""The relaxation waits: counts of outcomes are expanded exactly where that matters most."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fluidmatch.optimal.points import frontier_kernels as kernels
from fluidmatch.optimal.points.frontier_kernels import NONE, Candidates, Depth, Moves
from fluidmatch.optimal.points.model import PointsModel
from fluidmatch.optimal.points.periods import Period
from fluidmatch.optimal.points.relaxation import GroupRelaxation
from fluidmatch.optimal.points.tables import ROUNDINGS
from fluidmatch.support.arrays import Array, shares

MAX_BYTES = 8e8
GROWTH, LEAST_BATCH = 0.3, 100
"""Each step adds this share of the nodes, or this many."""

TEMPERATURE = 0.003
"""Workers spread over the jobs whose bounds are within a few of these of the least."""

CANDIDATES_PER_NODE = 8
"""Room for the moves that compete for each new node."""

LEAST_PRIORITY_SHARE = 0.1
"""A move is ignored if its priority is under this share of the last step's lowest winner."""

LINK_WORK, PASS_WORK, DEPTH_WORK = 40.0, 10.0, 600_000
"""The work for each move to link a node, and to pass over it; and that for each depth in a step."""

SLICE_WORK, CACHED_BOUNDS = 5e7, 400_000
"""New nodes get their bounds in slices of this much work, and in pieces that fit the cache."""


def most_nodes(model: PointsModel) -> float:
    """How many counts fit in memory."""
    moves = model.actions * model.problem.outcomes
    return MAX_BYTES * model.room / (8 * moves + 8 * len(model.prior) + 50)


def most_work(model: PointsModel) -> float:
    """About what it takes to expand that many."""
    moves = model.actions * model.problem.outcomes
    return most_nodes(model) * moves * (LINK_WORK + PASS_WORK / GROWTH + 3 * len(model.prior))


class Frontier:
    """Problem (14) over some first periods, exact on a set of counts and bounded beyond them.

    Regrets are not negative, so this bounds any longer life's too. The set grows where the
    workers of a nearly best policy leave it with the most regret to go.
    """

    def __init__(
        self, model: PointsModel, periods: Sequence[Period], relaxation: GroupRelaxation
    ) -> None:
        self._model = model
        self._horizon = len(periods)
        self._relaxation = relaxation
        outcomes, jobs, types = periods[0].chances.shape
        codes = np.random.default_rng(0).integers(2**64, size=outcomes * jobs, dtype=np.uint64)
        self._by_age = [
            Moves(
                period.chances.reshape(-1, types),
                period.stays.flatten(),
                period.gaps,
                period.idle_loss,
                codes,
                TEMPERATURE * model.scale,
            )
            for period in periods
        ]
        self._moves = self._by_age[0]  # For the chances and the codes, which no age changes
        self._depths: list[Depth] = []
        self._least_priority = 0.0
        self._masses = [np.ones(1)]
        self._add(0, model.prior[None], np.zeros(1, np.uint64))
        self._back_up()

    @property
    def regret(self) -> float:
        """A lower bound on any policy's lifetime regret per unit of mass."""
        roundings = (ROUNDINGS + len(self._model.prior) + self._model.problem.outcomes) * (
            self._horizon + 1
        )
        return float(self._depths[0].values[0]) * (1 - roundings * 2.0**-24)

    @property
    def nodes(self) -> int:
        """How many counts are expanded."""
        return sum(len(depth.keys) for depth in self._depths)

    def reached_beliefs(self, count: int) -> list[Array]:
        """For each age, up to so many beliefs drawn from the workers of the nearly best policy.

        That policy is optimistic, so it tries what a policy graph would not.
        """
        rng = np.random.default_rng(0)
        drawn = []
        for depth, masses in zip(self._depths, self._masses, strict=False):
            reached = np.flatnonzero(masses > 1e-12)
            waits = rng.exponential(size=len(reached)) / masses[reached]
            drawn.append(depth.beliefs[reached[np.argsort(waits)[: int(count * masses.sum())]]])
        return drawn

    def grow(self, work: float) -> bool:
        """Expand more counts. False if this much work or the memory allows none, or none helps."""
        moves = len(self._moves.codes)
        overhead = self.nodes * moves * PASS_WORK + len(self._depths) * DEPTH_WORK
        affordable = (work - overhead) / (self._relaxation.belief_work + moves * LINK_WORK)
        room = most_nodes(self._model) - self.nodes
        batch = max(GROWTH * self.nodes, LEAST_BATCH)
        wanted = int(min(batch, affordable, room))
        if wanted < batch / 8:
            return False
        self._model.meter.spend(overhead)
        candidates = self._candidates(CANDIDATES_PER_NODE * wanted)
        priorities = np.concatenate([np.empty(0), *(found.priorities for found in candidates)])
        if not len(priorities):
            least_priority = self._least_priority
            self._least_priority = 0.0
            return least_priority > 0
        lowest = np.sort(priorities)[-min(wanted, len(priorities))]
        self._least_priority = LEAST_PRIORITY_SHARE * lowest
        for number, found in enumerate(candidates):
            chosen = np.flatnonzero(found.priorities >= lowest)[:wanted]
            parents = found.parents[chosen]
            steps = found.moves[chosen]
            depth = self._depths[number]
            if len(chosen):
                beliefs = shares(depth.beliefs[parents] * self._moves.chances[steps])
                self._add(number + 1, beliefs, depth.keys[parents] + self._moves.codes[steps])
        self._back_up()
        return True

    def _candidates(self, room: int) -> list[Candidates]:
        """For each depth, the counts just past it, with the priorities of all ways there summed."""
        space = Candidates(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room))
        result, self._masses = [], [np.ones(1)]
        for number, depth in enumerate(self._depths[: self._horizon - 1]):
            self._model.meter.spend(0)
            below = len(self._depths[number + 1].keys) if number + 1 < len(self._depths) else 0
            least_priority, count = self._least_priority / 2, room + 1
            while count > room:
                least_priority = max(2 * least_priority, 1e-15)
                next_masses = np.zeros(below)
                count = kernels.send(
                    depth,
                    self._by_age[number],
                    self._masses[-1],
                    next_masses,
                    least_priority,
                    space,
                )
                if count > room:
                    least_priority = max(least_priority, float(np.median(space.priorities)) / 2)
            parents, moves, priorities = (array[:count] for array in space)
            keys = depth.keys[parents] + self._moves.codes[moves]
            _, first, which = np.unique(keys, return_index=True, return_inverse=True)
            result.append(Candidates(parents[first], moves[first], np.bincount(which, priorities)))
            self._masses.append(next_masses)
        return result

    def _add(self, number: int, beliefs: Array, keys: Array) -> None:
        """Expand these counts, and link them to the depths on either side."""
        bounds = self._first_bounds(number, beliefs)
        team = self._model.team
        children = np.full(bounds.shape, NONE, np.int32)
        arrays = [beliefs, keys, bounds, children, np.zeros(len(keys))]
        first = 0
        slots = np.empty(0)
        if number < len(self._depths):
            *old, slots = self._depths.pop(number)
            first = len(old[0])
            arrays = [np.concatenate(pair) for pair in zip(old, arrays, strict=True)]
        total = len(arrays[0])
        unlisted = first
        if len(slots) < 4 * total:  # Most look-ups miss, and a sparse table says so at once.
            slots = np.full(8 << total.bit_length(), NONE, np.int32)
            unlisted = 0
        depth = Depth._make([*arrays, slots])
        kernels.insert(depth, unlisted)
        self._depths.insert(number, depth)
        cuts = team.cuts(first, total, bounds.size * LINK_WORK)
        if number > 0:
            team.run(kernels.join_parents, cuts, self._depths[number - 1], depth, self._moves)
        if number + 1 < len(self._depths):
            team.run(kernels.join_children, cuts, depth, self._depths[number + 1], self._moves)

    def _first_bounds(self, number: int, beliefs: Array) -> Array:
        """For each move, its loss now and the relaxation's bound after it."""

        def fill(start: int, stop: int) -> None:
            for first in range(start, stop, piece):
                part = beliefs[first : min(first + piece, stop)]
                later = self._relaxation.outcome_regrets(number, part)
                now = np.einsum("ni,im->nm", part, losses)
                bounds[first : first + len(part)] = now + later.reshape(-1, moves)

        moves = len(self._moves.codes)
        team = self._model.team
        gaps = np.tile(self._by_age[number].gaps, (self._model.problem.outcomes, 1))
        losses = np.ascontiguousarray((self._moves.chances * gaps).T)
        bounds = np.empty((len(beliefs), moves), np.float32)
        piece = max(CACHED_BOUNDS // moves, 256)
        node_work = self._relaxation.belief_work + moves * LINK_WORK
        size = max(int(SLICE_WORK / node_work), 256)
        for start in range(0, len(beliefs), size):
            stop = min(start + size, len(beliefs))
            self._model.meter.spend((stop - start) * node_work)
            team.run(fill, team.cuts(start, stop, (stop - start) * node_work))
        return bounds

    def _back_up(self) -> None:
        later = np.zeros(0)
        team = self._model.team
        for number, depth in reversed(list(enumerate(self._depths))):
            cuts = team.cuts(0, len(depth.keys), depth.bounds.size)
            team.run(kernels.back_up, cuts, depth, later, self._by_age[number])
            later = depth.values
