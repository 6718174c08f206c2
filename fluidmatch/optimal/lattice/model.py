"""The lattice of counts, on which one pass finds the best policy at given prices: (14)."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from fluidmatch.optimal.lattice.decisions import LONGEST_PLAIN, Decisions
from fluidmatch.optimal.lattice.induction import Optimal, Stopping, backward_layers
from fluidmatch.optimal.lattice.layout import (
    SCALE,
    block_counts,
    front_size,
    lay_out,
    padded,
    state_count,
)
from fluidmatch.optimal.lattice.mixing import CountTable, mixed
from fluidmatch.optimal.lattice.walking import Front, forward_layers
from fluidmatch.support.arrays import Array, shares
from fluidmatch.support.compiled import Team
from fluidmatch.support.errors import largest_that_fits
from fluidmatch.support.resources import has_room, memory_left

LONGEST_LIFE = 600
"""A factor below 2^-650 is dropped. Up to 2^N paths reach a state, so N must be well below 650."""

MAX_BYTES = 3 * 10**9
"""The most memory for the tables. With the policies, the peak is then 4 to 5 GB."""

REACHED, POLICIES = 0.035, 30
"""The share of the states that a policy usually reaches, and how many policies a master keeps."""

PACKED_SHARE, MIXED = 0.1, 4
"""What compression leaves of many decisions, and the usual number of policies in a mixture."""

BATCH_STATES, THREAD_STATES = 5_000_000, 60_000
"""Compiled code returns after about so many states. It takes so many to be worth a thread."""


def table_bytes(types: int, jobs: int, lifetime: int) -> int:
    """The memory of a lattice that keeps two layers of values."""
    blocks = block_counts(jobs, lifetime)
    tables = blocks[-1] * 4 * jobs + blocks[-2] * 8 * jobs + sum(blocks) * 8 * padded(types)
    return state_count(jobs, lifetime) + 8 * front_size(blocks) + tables


def peak_bytes(types: int, jobs: int, lifetime: int) -> float:
    """The memory of a whole solve that keeps no values: the tables, and the policies found."""
    states = state_count(jobs, lifetime)
    tables = table_bytes(types, jobs, lifetime)
    reached = REACHED * states
    policies = POLICIES * max(min(reached, LONGEST_PLAIN), PACKED_SHARE * reached)
    searching = tables + states + policies
    mixing = tables - states + policies + reached * (MIXED + 9 * (jobs + 1) + 5 * jobs)
    return max(searching, mixing)


def lattice_obstacle(types: int, jobs: int, lifetime: int) -> str | None:
    """Why the lattice is too large, if it is."""

    def allowed(n: int) -> bool:
        return n <= LONGEST_LIFE and table_bytes(types, jobs, n) <= MAX_BYTES

    def fits(n: int) -> bool:
        return allowed(n) and has_room(peak_bytes(types, jobs, n))

    if fits(lifetime):
        return None
    most = largest_that_fits(fits, min(lifetime, LONGEST_LIFE + 1))
    digits = math.log10(state_count(jobs, lifetime))
    excess = f"past its limits of {MAX_BYTES / 1e9:g} GB of tables and N = {LONGEST_LIFE}"
    if allowed(lifetime):
        needed = peak_bytes(types, jobs, lifetime)
        memory = memory_left()
        excess = f"and needs {needed / 1e9:.2g} GB of memory where {memory / 1e9:.2g} GB is free"
    return (
        f"At N = {lifetime:,} the lattice has {10 ** (digits % 1):.1f}e{int(digits)} states, "
        f"{excess}. The largest lifetime that fits is {most}."
    )


class Lattice:
    """Every count of outcomes up to the lifetime, and the passes over them.

    With `keep_values`, every layer keeps its values after a pass; otherwise layers share space.
    `checkpoint` is called between batches of layers. It may raise, and then only `mix` can follow.
    """

    def __init__(
        self,
        wins: Array,
        lifetime: int,
        team: Team,
        keep_values: bool = False,
        checkpoint: Callable[[], None] = lambda: None,
    ) -> None:
        self.wins, self.lifetime = wins, lifetime
        self.types, self.jobs = wins.shape
        self._team, self._checkpoint = team, checkpoint
        self.layout = lay_out(wins, lifetime, keep_values)
        layers = self.layout.layers
        self.states = int(layers["first_rank"][-1])
        room = 2 * int(layers["base"][1])
        self.front = Front(np.zeros(room // 64, np.uint64), np.empty(room))
        values = np.empty(layers["first_value"][-1]) if keep_values else self.front.paths
        mask = (1 << self.jobs.bit_length()) - 1
        self.optimal = Optimal(values, np.empty(self.states, np.uint8), mask, 0.0)
        """The values and best actions of the last backward pass."""
        cuts = np.flatnonzero(np.diff(layers["first_rank"][:-1] // BATCH_STATES)) + 1
        self._batches = list(pairwise([0, *cuts.tolist(), lifetime + 1]))

    def backward(self, prior: Array, losses: Array, margin: float = 0.0) -> float:
        """A lower bound, tight to rounding, on the lifetime regret: problem (14).

        `losses[type, action]` are those of one period. With a margin, the jobs that lose no more
        are marked. That takes about 40% longer.
        """
        layout = self.layout
        inner_weight = layout.inner_weight.copy()
        inner_weight[: self.types] *= prior[:, None]
        every_type = np.zeros((len(inner_weight), self.jobs + 1))
        every_type[: self.types] = losses
        self.optimal = self.optimal._replace(margin=margin)
        least = self._induct(Stopping(inner_weight, every_type, layout.inner.sum(1, float)))
        # Each step rounds a value, and then a tag overwrites its last bits.
        steps = self.lifetime + self.types + self.jobs
        return least * (1 - 2.3e-16 * (self.optimal.mask + 4) * steps)

    def _induct(self, stopping: Stopping) -> float:
        counters = np.zeros(2 * len(self.layout.layers), np.int64)
        tables = self.layout, stopping, self.optimal
        threads = min(self._team.size, 1 + self.states // THREAD_STATES)

        def work(first: int, stop: int) -> None:
            scratch = np.empty(len(self.layout.inner)) if self.optimal.margin > 0 else None
            while not backward_layers(*tables, first, stop, counters, scratch):
                time.sleep(1e-5)

        for batch in reversed(self._batches):
            self._checkpoint()
            self._team.map(work, [batch] * threads)
        return float(self.optimal.values[0]) / SCALE**2

    def walk(self) -> Iterator[tuple[int, int]]:
        """Put one worker at the empty history, and give the batches of layers that she may see."""
        self.front.reached[0], self.front.paths[0] = 1, 1.0
        for first, stop in self._batches:
            self._checkpoint()
            yield first, min(stop, self.lifetime)

    def forward(self) -> tuple[Array, Decisions]:
        """Follow the last backward pass's policy, and return its routing and its decisions."""
        periods = np.zeros((self.jobs + 1, self.types))
        decisions = np.empty(self.states, np.uint8)
        tables = (self.layout, self.optimal, self.front)
        length = 0
        for first, stop in self.walk():
            length = forward_layers(*tables, first, stop, periods, decisions, length)
        return shares(periods.T), Decisions(decisions[:length])

    def mix(self, mixture: Sequence[tuple[float, Decisions | None]]) -> tuple[CountTable, Array]:
        """One randomised policy with the flows of a mixture, and its routing.

        This frees the tables, so no other pass can follow.
        """
        del self.optimal
        return mixed(self.layout, self.front, self.types, mixture)
