"""The scheduler: which source of columns or bounds works next.

A source is a generator that keeps its mesh or its graph, and gives what it finds to the one master.
It yields after each stint, such as the passes on one mesh. The work is shared by how much of the
gap each has lately closed for its work. Work is counted and not timed, so an effort has one answer.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from fluidmatch.optimal.budget import Meter
from fluidmatch.optimal.master.base import Master

LEAST_WEIGHT = 0.2
"""A source that closes nothing keeps this weight, where the best has 1 more. One that lags behind
another shows nothing until it has caught up."""

MEMORY = 0.3
"""Each stint counts so much less with each later one."""

HEAD_START, HEAD_SHARE = 3e8, 0.05
"""The first source has this much work to itself, or this share of a small budget. That is about
half a second, in which most markets close."""


@dataclass(eq=False)
class Source:
    """The stints of one search, and its record. `gained` is the fall in the gap's logarithm over
    its recent stints, and `worked` their work."""

    stints: Iterator[None]
    spent: float = 0.0
    last: float = 0.0
    gained: float = 0.0
    worked: float = 1.0

    @property
    def rate(self) -> float:
        """The share of the gap that it has lately closed, for each unit of work."""
        return self.gained / self.worked


def share_work(master: Master, meter: Meter, searches: Sequence[Iterator[None]]) -> None:
    """Run the searches a stint at a time, until each has done all that it can afford."""
    sources = [Source(search) for search in searches]
    start = meter.spent
    while sources:
        # Where no source is on course to halve the gap, the best of them deserves little more.
        best = max(math.log(2) / max(meter.left, 1.0), *(source.rate for source in sources))
        # The next stint is about as long as the last, and would bring its source to this load.
        loads = [(s.spent + s.last) / (LEAST_WEIGHT + s.rate / best) for s in sources]
        has_head_start = meter.spent - start < min(HEAD_START, HEAD_SHARE * meter.left)
        source = sources[0 if has_head_start else loads.index(min(loads))]
        gap, spent = master.gap, meter.spent
        if next(source.stints, source) is source:
            sources.remove(source)
        source.last = meter.spent - spent
        source.spent += source.last
        closed = math.log(gap / master.gap) if 0 < master.gap < gap < math.inf else 0.0
        source.gained = MEMORY * source.gained + closed
        source.worked = MEMORY * source.worked + source.last
