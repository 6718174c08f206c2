"""The lattice of counts, on which one pass finds the best policy at given prices: (14)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from math import comb

import numpy as np

from fluidmatch.dynamics.count_states import COUNT
from fluidmatch.dynamics.policy import outcome_chances
from fluidmatch.optimal.lattice import kernels
from fluidmatch.optimal.lattice.kernels import Front, Layer, Layout, Stopping, Trace
from fluidmatch.support.arrays import Array, shares
from fluidmatch.support.compiled import Team

SCALE = 2.0**250
"""Both factors of a likelihood carry this scale, so that their product is never subnormal."""

MAX_LIFETIME = 600
"""A factor below 2^-650 is dropped. Up to 2^N paths reach a state, so N must be well below 650."""

REACHED, SCRIPTS = 0.035, 30
"""The share of the states that a policy usually reaches, and how many policies a search keeps."""

BLOCK_WORK = 40
"""The nanoseconds that a block costs before its first state."""

_NO_ACTIONS, _NO_RANKS, _NO_MASSES = np.empty(0, np.uint8), np.empty(0, np.int64), np.empty(0)


def state_count(jobs: int, lifetime: int) -> int:
    """The counts at which a worker still has a period left."""
    return comb(lifetime - 1 + 2 * jobs, 2 * jobs)


def table_bytes(types: int, jobs: int, lifetime: int) -> int:
    """The memory of a lattice that keeps two layers of values."""
    blocks = _blocks(jobs, lifetime)
    tables = blocks[-1] * 4 * jobs + blocks[-2] * 8 * jobs + sum(blocks) * 8 * _padded(types)
    return state_count(jobs, lifetime) + 16 * max(_states(blocks, 0)) + tables


def peak_bytes(types: int, jobs: int, lifetime: int) -> float:
    """The memory of a whole solve that keeps no values: the tables, and the policies found."""
    states = state_count(jobs, lifetime)
    tables, reached = table_bytes(types, jobs, lifetime), REACHED * states
    searching = tables + states + SCRIPTS * reached
    mixing = tables - states + reached * (SCRIPTS + 24 * (jobs + 1) + 4 * jobs + 16)
    return max(searching, mixing)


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

    With `keep_values`, every layer keeps its values after a pass; otherwise layers share space.
    `checkpoint` is called before each layer. It may raise, and then only `mix` can follow.
    """

    def __init__(
        self,
        payoff: Array,
        lifetime: int,
        team: Team,
        keep_values: bool = False,
        checkpoint: Callable[[], None] = lambda: None,
    ) -> None:
        self._checkpoint = checkpoint
        self.payoff, self.lifetime, self._team = payoff, lifetime, team
        self.types, self.jobs = payoff.shape
        blocks = _blocks(self.jobs, lifetime)
        self.layers = range(lifetime + 1 if self.jobs > 1 else 1)
        self._first_rank = np.cumsum([0, *_states(blocks, 1)])
        self._tag_mask = (1 << self.jobs.bit_length()) - 1
        self._lay_out(blocks)

        sizes = _states(blocks, 0)
        self._half = -(-max(sizes) // 64) * 64
        self.front = Front(np.zeros(2 * self._half // 64, np.uint64), np.empty(2 * self._half))
        self._actions = np.empty(self._first_rank[-1], dtype=np.uint8)
        if keep_values:
            self._values = np.split(np.empty(sum(sizes)), np.cumsum(sizes))
        else:
            self._values = [self.front.paths[self._half * (k % 2) :] for k in range(lifetime + 2)]

    def _lay_out(self, blocks: list[int]) -> None:
        """Each state's counts, children and likelihood, as an inner and an outer part."""
        row = np.repeat(np.arange(self.lifetime + 1), np.arange(1, self.lifetime + 2))
        wins = np.arange(len(row)) - row * (row + 1) // 2
        self._inner = np.column_stack([wins, row - wins]).astype(COUNT)
        below = (np.arange(len(row)) + row + 1).astype(np.uint32)
        powers = outcome_chances(self.payoff)[:, :, None] ** np.arange(self.lifetime + 1)
        inner = SCALE * powers[:, 0, wins] * powers[:, 1, row - wins]
        inner_weight = np.zeros((_padded(self.types), len(row)))
        inner_weight[: self.types] = np.where(inner > 2.0**-400, inner, 0.0)

        outer = 2 * self.jobs - 2
        heads = np.zeros((max(blocks[-1], 1), max(outer - 1, 0)), dtype=COUNT)
        children = np.zeros((blocks[-2], outer), dtype=np.int32)
        self.layout = Layout(heads, children, below, inner_weight)
        self.outer_weight = [np.empty((n, _padded(self.types))) for n in blocks]
        self.outer_weight[0][:] = SCALE
        if outer:
            binomial = [[comb(t + d, d) for d in range(outer - 1)] for t in range(self.lifetime)]
            sums = np.zeros(outer - 1, np.int64)
            kernels.enumerate_blocks(np.array(binomial), sums, heads, children)
            outer_powers = np.ascontiguousarray(powers[:, 2:])
            for layer, weights in enumerate(self.outer_weight):
                self._checkpoint()
                weights[:] = SCALE
                kernels.weigh_blocks(layer, heads, outer_powers, weights)

    def layer(self, number: int) -> Layer:
        """One layer, with the values and best actions of the last backward pass."""
        self._checkpoint()
        base, first_rank = self._half * (number % 2), int(self._first_rank[number])
        return Layer(
            number,
            height=self.lifetime - number + 1,
            first_rank=first_rank,
            base=base,
            child_base=self._half - base,
            outer_weight=self.outer_weight[number],
            actions=self._actions[first_rank:],
            values=self._values[number],
            child_values=self._values[number + 1],
        )

    def backward(self, prior: Array, prices: Array) -> float:
        """An upper bound, tight to rounding, on the payoff rate net of prices: problem (14)."""
        gain = np.column_stack([1.0 - prices, -prices]).ravel()
        gains = gain[2:] if self.jobs > 1 else np.zeros(1), self._inner @ gain[:2]
        inner_weight = self._weighted(prior)
        best = self._induct(lambda layer: Stopping(layer.outer_weight, inner_weight, *gains))
        return best + self._rounding * (1 + min(float(prices.max()), self.lifetime))

    def backward_for(self, prior: Array, rewards: Array) -> float:
        """The same for any reward of each type at each job. It takes about twice as long.

        Each type becomes two terms, one for what its outer counts earn and one for its inner.
        """
        inner_weight = self._weighted(prior)
        per_count = np.zeros((len(inner_weight), 2 * self.jobs))
        per_count[: self.types] = rewards[:, : self.jobs].repeat(2, axis=1)
        inner_terms = np.vstack([inner_weight, inner_weight * (per_count[:, :2] @ self._inner.T)])
        no_outer_gain, unit_gain = np.zeros(2 * self.jobs - 1), np.ones(len(self._inner))

        def stopping(layer: Layer) -> Stopping:
            heads = self.layout.heads[: len(layer.outer_weight)]
            counts = np.column_stack([heads, layer.number - heads.sum(axis=1)])
            earned = counts[:, : 2 * self.jobs - 2] @ per_count[:, 2:].T
            outer_terms = np.hstack([layer.outer_weight * earned, layer.outer_weight])
            return Stopping(outer_terms, inner_terms, no_outer_gain, unit_gain)

        return self._induct(stopping) + 2 * self._rounding * float(np.abs(rewards).max())

    def _weighted(self, prior: Array) -> Array:
        inner_weight = self.layout.inner_weight.copy()
        inner_weight[: self.types] *= prior[:, None]
        return inner_weight

    @property
    def _rounding(self) -> float:
        """The most that a pass can be off, per unit of payoff. Tags overwrite a value's end."""
        return 2.3e-16 * (self._tag_mask + 2) * (self.lifetime + self.types + self.jobs)

    def _induct(self, stopping: Callable[[Layer], Stopping]) -> float:
        for layer in map(self.layer, reversed(self.layers)):
            blocks = len(layer.outer_weight)
            cuts = self._team.cuts(0, blocks, blocks * (2 * layer.height**2 + BLOCK_WORK))
            tables = self.layout, layer, stopping(layer)
            self._team.run(kernels.backward_layer, cuts, *tables, self._tag_mask)
        return float(self._values[0][0]) / SCALE**2 / self.lifetime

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
        self._actions, self._values = _NO_ACTIONS, [_NO_MASSES] * len(self._values)
        self._checkpoint, self.front.reached[:] = lambda: None, 0
        routing, parts = np.zeros((self.types, self.jobs + 1)), []
        for weight, given in scripts:
            script = np.array([self.jobs], dtype=np.uint8) if given is None else given
            ranks, masses = np.empty(len(script), dtype=np.int64), np.empty(len(script))
            routing += weight * self._follow(script, ranks, masses)[0]
            parts.append((ranks, masses, script, weight))
        self.front = self.front._replace(paths=_NO_MASSES)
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
        kernels.decode(union, self._first_rank, self._inner, self.layout.heads, counts)
        return counts, flows, routing

    def _follow(self, script: Array, ranks: Array, masses: Array) -> tuple[Array, int]:
        trace, cursor = Trace(np.zeros((self.jobs + 1, self.types)), script, ranks, masses), 0
        for layer in self.walk():
            cursor = kernels.forward_layer(self.layout, layer, self.front, trace, cursor)
        return shares(trace.periods.T), cursor

    def walk(self) -> Iterator[Layer]:
        """Put one worker at the empty history, and give the layers that she can work in."""
        self.front.reached[0], self.front.paths[0] = 1, 1.0
        return map(self.layer, self.layers[: self.lifetime])
