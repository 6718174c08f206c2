"""A sequential test: a policy that keeps a score, and looks at it only now and then.

The score is the log of the odds between two types, in whole units. A worker takes one action for a
step of many periods, and her wins then move the score, which is rounded up or down at random. A
step moves every score alike, so a million periods take some thousands of convolutions. The
test is a policy graph with a node for each step.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fluidmatch.optimal.graphs.building import Part, assembled
from fluidmatch.optimal.graphs.graph import Graph
from fluidmatch.optimal.graphs.steps import Grading, Score
from fluidmatch.support.arrays import Array

LONG, SHORT, REST, JOINT = range(4)
KINDS = LONG, SHORT, REST, LONG
"""The parts of a cycle, and the kind of step that each is made of."""

FORK = 3
"""The kind of a step that takes no time. A graph's kinds are each one more, as its 0 is taken."""


@dataclass(frozen=True, eq=False)
class Schedule:
    """The steps of a life, and how each moves the score. Scores run from 0 to `scores` - 1.

    A life opens with short steps, and then has some cycles of equal length. A cycle forks. A
    worker takes either `counts[LONG]` long steps, or a burst: `counts[SHORT]` short steps, and one
    for the rest of that time. All then take `counts[JOINT]` long steps. A step of a kind lasts
    `periods[kind]`.

    Its wins are held within `limits[kind, job]`, and counted in batches of `widths[kind, job]`.
    With (offset, slope) = `lines[kind, job]`, the score then moves by offset + slope × wins,
    rounded to a multiple of `strides[kind, job]`.
    """

    scores: int
    start: int
    counts: Array
    periods: Array
    limits: Array
    lines: Array
    strides: Array
    widths: Array

    @property
    def cycle(self) -> int:
        """The periods in a cycle."""
        return self.span(LONG) + self.span(JOINT)

    def span(self, part: int) -> int:
        """The periods in a part of a cycle."""
        return int(self.counts[part] * self.periods[KINDS[part]])

    def rows(self, part: int) -> slice:
        """Where a part's steps are among the rules of a cycle. Row 0 is its fork."""
        first = 1 + int(self.counts[:part].sum())
        return slice(first, first + int(self.counts[part]))

    @cached_property
    def grading(self) -> Grading:
        """Each batch of wins is a grade, and counts as its middle."""
        fewest, most = self.limits.transpose(2, 0, 1)
        grades = np.arange(1, ((most - fewest) // self.widths).max(initial=1) + 1)
        cuts = fewest[..., None] + self.widths[..., None] * grades
        cuts[cuts > most[..., None]] = self.periods.max() + 1  # No step reaches these.
        offsets, slopes = self.lines.transpose(2, 0, 1)
        lines = np.dstack(
            [offsets + slopes * (fewest + (self.widths - 1) / 2), slopes * self.widths]
        )
        more = (1, 1), (0, 1)  # The single period and the fork; and idling
        strides = np.pad(self.strides, more, constant_values=1)
        score = Score(self.scores, self.start, np.pad(lines, (*more, (0, 0))), strides)
        cuts = np.pad(cuts, ((1, 1), (0, 0), (0, 0)), constant_values=1)
        return Grading(
            np.array([1, *self.periods, 0]), cuts, np.ones(cuts.shape[1], np.int64), score
        )

    def graph(self, opening: Array, cycles: Array, last: Array) -> Graph:
        """The test with these rules. `opening[step, score]` is an action, and after the last cycle
        a worker keeps `last[score]` for life.

        A cycle's rules are `[row, score]`. Row 0 is 1 for a burst, and each other has a step's
        actions. `cycles` has them all, `packed` and end to end.
        """
        runs = np.concatenate([packed(opening), cycles, packed(last)])
        run_ends = runs[:, 0].cumsum(dtype=np.int64)
        ages, kinds, following = self._nodes(len(opening), int(run_ends[-1]) // self.scores)
        ends = np.union1d(run_ends, self.scores * np.arange(1, len(ages) + 1))
        entries = runs[run_ends.searchsorted(ends), 1]
        sources, highest = np.divmod(ends - 1, self.scores)
        idle, forks = self.limits.shape[1], kinds[sources] == FORK
        onward = idle + 1 + following[sources] + forks * entries * self.counts[LONG]
        targets = np.where(sources == len(ages) - 1, entries, onward)[:, None]
        edges = np.where(forks, idle, entries), np.ones(len(ends)), highest + 1, targets
        return assembled([(1.0, Part(ages, kinds + 1, np.bincount(sources), *edges))], self.grading)

    def _nodes(self, opening: int, count: int) -> tuple[Array, Array, Array]:
        """The age, the kind and the next node of each of so many. The last is a fork."""
        kinds = np.repeat([FORK, *KINDS], [1, *self.counts])
        lengths = np.append(self.periods, 0)[kinds]
        ages = lengths.cumsum() - lengths
        ages[self.rows(SHORT).start :] -= self.span(LONG)
        skips = np.ones(len(kinds), np.int64)
        skips[self.rows(LONG).stop - 1] += self.counts[SHORT] + self.counts[REST]
        cycle, row = np.divmod(np.arange(count - opening), len(kinds))
        early = self.periods[SHORT] * np.arange(opening + 1)
        return (
            np.append(early[:-1], early[-1] + self.cycle * cycle + ages[row]),
            np.append(np.full(opening, SHORT), kinds[row]),
            np.arange(count) + np.append(np.ones(opening, np.int64), skips[row]),
        )


def packed(rules: Array) -> Array:
    """Some rules as runs of equal entries: `[run, length or entry]`."""
    flat = rules.ravel()
    ends = np.flatnonzero(np.append(flat[1:] != flat[:-1], True)[: len(flat)]) + 1
    return np.column_stack([np.diff(ends, prepend=0), flat[ends - 1]]).astype(np.int32)
