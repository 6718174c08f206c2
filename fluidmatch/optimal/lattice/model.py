"""The lattice of counts, on which one pass finds the best policy at given prices: (14)."""

from __future__ import annotations

from collections.abc import Sequence
from math import comb

import numpy as np

from fluidmatch.dynamics.count_states import COUNT
from fluidmatch.dynamics.policy import outcome_chances
from fluidmatch.optimal.lattice import kernels
from fluidmatch.support.arrays import Array, shares
from fluidmatch.support.compiled import Team

SCALE = 2.0**250
"""Both factors of a likelihood carry this scale, so that their product is never subnormal."""

MAX_LIFETIME = 600
"""A factor below 2^-650 is dropped. Up to 2^N paths reach a state, so N must be well below 650."""

_NO_ACTIONS, _NO_RANKS, _NO_MASSES = np.empty(0, np.uint8), np.empty(0, np.int64), np.empty(0)


def state_count(jobs: int, lifetime: int) -> int:
    """The counts at which a worker still has a period left."""
    return comb(lifetime - 1 + 2 * jobs, 2 * jobs)


def table_bytes(types: int, jobs: int, lifetime: int) -> int:
    """The memory of a lattice that keeps two layers of values."""
    blocks = _blocks(jobs, lifetime)
    tables = blocks[-1] * 4 * jobs + blocks[-2] * 8 * jobs + sum(blocks) * 8 * _padded(types)
    return state_count(jobs, lifetime) + 16 * max(_states(blocks, 0)) + tables


def _padded(types: int) -> int:
    return -(-types // 3) * 3


def _blocks(jobs: int, lifetime: int) -> list[int]:
    if jobs == 1:
        return [1] + [0] * lifetime
    return [comb(layer + 2 * jobs - 3, layer) for layer in range(lifetime + 1)]


def _states(blocks: list[int], periods_left: int) -> list[int]:
    """The states in each layer that have at least so many periods left."""
    return [n * comb(len(blocks) - layer + 1 - periods_left, 2) for layer, n in enumerate(blocks)]


class Lattice:
    """Every count of outcomes up to the lifetime, laid out for vectorised passes.

    The wins and losses at the first job are the inner counts, and all others the outer counts.
    A block holds the states with the same outer counts, as a triangle whose row n has n first
    jobs done. A layer holds the blocks with the same outer total. So the first job leads to the
    block's next row, and any other job to the same place in two blocks of the next layer.

    With `keep_values`, `values` holds every layer after a pass; otherwise layers share space.
    """

    def __init__(self, payoff: Array, lifetime: int, team: Team, keep_values: bool = False) -> None:
        self.payoff, self.lifetime, self._team = payoff, lifetime, team
        self.types, self.jobs = payoff.shape
        blocks = _blocks(self.jobs, lifetime)
        self.layers = range(lifetime + 1 if self.jobs > 1 else 1)
        self._first_rank = np.cumsum([0, *_states(blocks, 1)])
        self._tag_mask = (1 << self.jobs.bit_length()) - 1
        self._lay_out(blocks)

        sizes = _states(blocks, 0)
        self.half = -(-max(sizes) // 64) * 64
        self.paths = np.empty(2 * self.half)
        self.reached = np.zeros(2 * self.half // 64, dtype=np.uint64)
        self._actions = np.empty(self._first_rank[-1], dtype=np.uint8)
        if keep_values:
            self.values = np.split(np.empty(sum(sizes)), np.cumsum(sizes))
        else:
            self.values = [self.paths[self.half * (k % 2) :] for k in range(lifetime + 2)]

    def _lay_out(self, blocks: list[int]) -> None:
        """Each state's counts, children and likelihood, as an inner and an outer part."""
        row = np.repeat(np.arange(self.lifetime + 1), np.arange(1, self.lifetime + 2))
        wins = np.arange(len(row)) - row * (row + 1) // 2
        self._inner = np.column_stack([wins, row - wins]).astype(COUNT)
        self.below = (np.arange(len(row)) + row + 1).astype(np.uint32)
        powers = outcome_chances(self.payoff)[:, :, None] ** np.arange(self.lifetime + 1)
        inner = SCALE * powers[:, 0, wins] * powers[:, 1, row - wins]
        self.inner_weight = np.zeros((_padded(self.types), len(row)))
        self.inner_weight[: self.types] = np.where(inner > 2.0**-400, inner, 0.0)

        outer = 2 * self.jobs - 2
        self._heads = np.zeros((max(blocks[-1], 1), max(outer - 1, 0)), dtype=COUNT)
        self.children = np.zeros((blocks[-2], outer), dtype=np.int32)
        self.outer_weight = [np.full((n, _padded(self.types)), SCALE) for n in blocks]
        if outer:
            binomial = [[comb(t + d, d) for d in range(outer - 1)] for t in range(self.lifetime)]
            sums = np.zeros(outer - 1, np.int64)
            kernels.enumerate_blocks(np.array(binomial), sums, self._heads, self.children)
            outer_powers = np.ascontiguousarray(powers[:, 2:])
            for layer, weights in enumerate(self.outer_weight):
                kernels.weigh_blocks(layer, self._heads, outer_powers, weights)

    def _gains(self, prices: Array, prizes: Array | float = 1.0) -> tuple[Array, Array]:
        """The payoff net of prices: of one more of each outer count, and of each inner state."""
        gain = np.column_stack([prizes - prices, -prices]).ravel()
        return gain[2:] if self.jobs > 1 else np.zeros(1), self._inner @ gain[:2]

    def backward(self, prior: Array, prices: Array, prizes: Array | float = 1.0) -> float:
        """An upper bound, tight to rounding, on the payoff rate net of prices: problem (14).

        `prizes` is what a success at each job pays.
        """
        gains, inner_weight = self._gains(prices, prizes), self.inner_weight.copy()
        inner_weight[: self.types] *= prior[:, None]
        for layer in reversed(self.layers):
            blocks, height = len(self.outer_weight[layer]), self.lifetime - layer + 1
            self._team.run(
                kernels.backward_layer,
                self._team.cuts(0, blocks, blocks * (2 * height * height + 40)),
                layer,
                height,
                self._heads,
                self.children,
                self.outer_weight[layer],
                inner_weight,
                *gains,
                self.below,
                self._tag_mask,
                self.values[layer + 1],
                self.values[layer],
                self.actions(layer),
            )
        rounding = 2.3e-16 * (self._tag_mask + 2) * (self.lifetime + self.types + self.jobs)
        best = float(self.values[0][0]) / SCALE**2 / self.lifetime
        return best + rounding * (1 + min(float(prices.max()), self.lifetime))

    def actions(self, layer: int) -> Array:
        """The best actions of the last backward pass, from the first state of a layer on."""
        return self._actions[self._first_rank[layer] :]

    def forward(self) -> tuple[Array, Array]:
        """Follow the last backward pass's policy, and return its routing and its script.

        A script lists the action at each reached state in order of rank. It is all that `mix`
        needs to rebuild a policy.
        """
        script = np.empty(len(self._actions), dtype=np.uint8)
        routing, length = self._follow(script, _NO_RANKS, _NO_MASSES)
        return routing, script[:length].copy()

    def mix(self, scripts: Sequence[tuple[float, Array | None]]) -> tuple[Array, Array, Array]:
        """One randomised policy with the flows of a mixture: its counts, choices and routing.

        This frees the tables, so no other pass can follow.
        """
        self._actions, self.values = _NO_ACTIONS, []
        routing, parts = np.zeros((self.types, self.jobs + 1)), []
        for weight, given in scripts:
            script = np.array([self.jobs], dtype=np.uint8) if given is None else given
            ranks, masses = np.empty(len(script), dtype=np.int64), np.empty(len(script))
            routing += weight * self._follow(script, ranks, masses)[0]
            parts.append((ranks, masses, script, weight))
        self.paths = _NO_MASSES
        union = parts[0][0]
        for part in parts[1:]:
            union = np.concatenate([union, part[0]])
            union.sort(kind="stable")  # Two sorted runs merge in linear time.
            union = union[np.append(True, union[1:] != union[:-1])]
        flows = np.zeros((len(union), self.jobs + 1))
        while parts:
            kernels.merge_flows(*parts.pop(), union, flows)
        totals = np.einsum("nj->n", flows)
        if not totals.all():  # Outcomes that no type can produce.
            union, flows, totals = union[totals > 0], flows[totals > 0], totals[totals > 0]
        flows /= totals[:, None]
        counts = np.empty((len(union), 2 * self.jobs), dtype=COUNT)
        kernels.decode(union, self._first_rank, self._inner, self._heads, counts)
        return counts, flows, routing

    def _follow(self, script: Array, ranks: Array, masses: Array) -> tuple[Array, int]:
        periods = np.zeros((self.jobs + 1, self.types))
        self.reached[0], self.paths[0], cursor = 1, 1.0, 0
        for layer in self.layers[: self.lifetime]:
            cursor = kernels.forward_layer(
                self.lifetime - layer + 1,
                self._first_rank[layer],
                self.half * (layer % 2),
                self.half * (1 - layer % 2),
                self.children,
                self.outer_weight[layer],
                self.inner_weight,
                self.below,
                self.reached,
                self.paths,
                self.actions(layer),
                script,
                cursor,
                periods,
                ranks,
                masses,
            )
        return shares(periods.T), cursor
