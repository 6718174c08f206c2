"""A grid over beliefs, and the split of any belief among the corners of its cell.

A belief is held as weights w, scaled so that the largest is 1. The beliefs whose largest weight
is type m's form face m, a box with an axis for each other type. Each axis has its own levels,
from 0 to 1. A split has Σ share(c) w(c) ≤ w, with equality but for rounding. The least regret is
concave and rises with each weight, so it is at least its interpolation. That is why the grid's
bound is a true one.

Two additions put the nodes where splits would cost the most:

- Late in a life, few types are left, and telling those apart can be slow. So the beliefs that have
  ruled some types out may have a box of their own, with fewer axes and far more levels.
- Early in a life the regret curves most, but workers have reached few beliefs. Those may be exact
  nodes, which lead to each other with no split.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel
from fluidmatch.support.formats import require

EVERY_SUBSET = 4
"""With up to so many types, each set of them has boxes. With more, only each pair does."""

SAME = 1e-9
"""A belief is at an exact node if no weight differs by more than this share."""

Levels = Sequence[Sequence[Array]]


class BeliefGrid:
    """`levels[box][i]` lists the weights of type i in a box, in rising order. That is [1] for the
    box's face, and [0] for a type that it has ruled out. The first boxes are the whole faces.
    The `exact` nodes are rows of weights, and are numbered after those of the boxes.

    On a `forgiving` grid a controller never rules a type out, so a wrong verdict can be undone.
    That matters in a very long life, but it keeps every node occupied and so costs time.

    A controller rounds the logs of its weights without bias. Without `log_rounding` it rounds the
    weights themselves, which makes it overconfident. The first saved policies do that.
    """

    def __init__(
        self,
        levels: Levels,
        forgiving: bool = False,
        log_rounding: bool = True,
        exact: Array | None = None,
    ) -> None:
        self.log_rounding = log_rounding
        self.levels = levels
        self.types = len(levels[0])
        self.forgiving = forgiving
        self.exact = np.empty((0, self.types)) if exact is None else exact
        self.sizes = np.array([[len(axis) for axis in box] for box in levels], dtype=np.int64)
        self.ladder = np.ones((*self.sizes.shape, self.sizes.max()))
        for box, i in np.ndindex(self.sizes.shape):
            self.ladder[box, i, : self.sizes[box, i]] = levels[box][i]
        self.faces = self.ladder[:, :, 0].argmax(axis=1)
        self._spans = self.sizes.prod(axis=1, keepdims=True) // self.sizes.cumprod(axis=1)
        self.strides = self._spans * (self.sizes > 1)
        self.offsets = np.cumsum([0, *self.sizes.prod(axis=1)])
        self.first_exact = int(self.offsets[-1])
        self.nodes = self.first_exact + len(self.exact)

    @classmethod
    def covering(
        cls, types: int, lifetime: int, nodes: float, forgiving: bool = False
    ) -> BeliefGrid:
        """A grid of about so many nodes, fine near even odds and reaching past odds of N."""
        steps = max(int((nodes / types) ** (1 / max(types - 1, 1))) - 2, 1)
        reach = min(np.log(lifetime) + 6, 2.5 * steps)
        depths = reach * np.linspace(0, 1, steps + 1) ** 1.4
        axis = np.append(0.0, np.exp(-depths[::-1]))
        levels = [[np.ones(1) if i == m else axis for i in range(types)] for m in range(types)]
        return cls(levels, forgiving)

    def nested(self) -> BeliefGrid:
        """The same faces, with boxes for the smaller sets of types unless it is forgiving."""
        levels = list(self.levels[: self.types])
        largest_set = self.types - 1 if self.types <= EVERY_SUBSET else 2
        for size in range(2, 0 if self.forgiving else largest_set + 1):
            for kept in combinations(range(self.types), size):
                levels += [
                    [axis if i in kept else np.zeros(1) for i, axis in enumerate(levels[face])]
                    for face in kept
                ]
        return BeliefGrid(levels, self.forgiving)

    def with_exact(self, exact: Array) -> BeliefGrid:
        """The same boxes, with these exact nodes."""
        return BeliefGrid(self.levels, self.forgiving, self.log_rounding, exact)

    def stretched(self, times: float, forgiving: bool) -> BeliefGrid:
        """The grid, taken as much deeper as a life so many times as long needs, in even steps."""
        deeper = np.log(times)
        levels = [list(box) for box in self.levels]
        for box, i in np.argwhere(self.sizes > 3):
            axis = levels[box][i]
            step = np.log(axis[2] / axis[1])
            more = axis[1] * np.exp(-step * np.arange(round(deeper / step), 0, -1))
            levels[box][i] = np.concatenate([[0.0], more, axis[1:]])
        return BeliefGrid(
            levels[: self.types] if forgiving else levels, forgiving, True, self.exact
        )

    @classmethod
    def stored(
        cls,
        ladder: Array,
        sizes: Array,
        types: int,
        forgiving: bool = False,
        log_rounding: bool = True,
    ) -> BeliefGrid:
        """The boxes with these arrays, checked, since they come from a file."""
        require(sizes.shape == ladder.shape[:2] and len(sizes) >= sizes.shape[1] == types, "grid")
        levels = [
            [ladder[b, i, :size] for i, size in enumerate(row)] for b, row in enumerate(sizes)
        ]
        for box, axes in enumerate(levels):
            firsts = [axis[0] for axis in axes]
            require(sorted(firsts) == [0] * (types - 1) + [1], "grid")
            require(box >= types or firsts[box] == 1, "grid")
            for axis in axes:
                ruled_out = box >= types and len(axis) == 1
                require((axis[-1] == 1 or ruled_out) and (np.diff(axis) > 0).all(), "grid")
        require(types <= 16 and sizes.astype(float).prod(axis=1).sum() < 1e8, "grid")
        return cls(levels, forgiving, log_rounding)

    @cached_property
    def arrays(self) -> tuple[Array, Array, Array, Array, Array]:
        """What the `split` kernel takes. The last is `[face, set of types]`, with a bit for each
        type: the smallest box that holds those."""
        sets = np.arange(2**self.types)
        held = (self.sizes > 1) @ 2 ** np.arange(self.types) + 2**self.faces
        boxes = np.zeros((self.types, len(sets)), np.int64)
        for box in np.argsort(-np.bitwise_count(held).astype(int), kind="stable"):
            boxes[self.faces[box], sets & ~held[box] == 0] = box
        return self.ladder, self.sizes, self.strides, self.offsets, boxes

    def weights(self, nodes: Array) -> Array:
        """The weights at some nodes."""
        box, level = self._place(np.minimum(nodes, self.first_exact - 1))
        weights = self.ladder[box[:, None], np.arange(self.types), level]
        exact = nodes >= self.first_exact
        weights[exact] = self.exact[nodes[exact] - self.first_exact]
        return weights

    def rounded(self, weights: Array, from_exact: Array | bool = False) -> tuple[Array, Array]:
        """The nodes to which a controller rounds each row of weights, and the chance of each. A row
        of zeros goes nowhere."""
        corners, chances = self.split(weights, from_exact, self.log_rounding)
        if not self.log_rounding:
            chances *= self._totals[corners]
        chances /= np.maximum(chances.sum(axis=-1, keepdims=True), 5e-324)
        return self._lifted[corners] if self.forgiving else corners, chances

    @cached_property
    def _totals(self) -> Array:
        return self.weights(np.arange(self.nodes)).sum(axis=1)

    @cached_property
    def _lifted(self) -> Array:
        """Each node of a box, with every weight of 0 raised to the next level."""
        nodes = np.arange(self.nodes)
        box, level = self._place(nodes[: self.first_exact])
        nodes[: self.first_exact] += ((level == 0) * self.strides[box]).sum(axis=1)
        return nodes.astype(np.uint32)

    def _place(self, nodes: Array) -> tuple[Array, Array]:
        box = np.searchsorted(self.offsets, nodes, side="right") - 1
        return box, (nodes - self.offsets[box])[:, None] // self._spans[box] % self.sizes[box]

    def split(
        self, weights: Array, from_exact: Array | bool = False, in_logs: bool = False
    ) -> tuple[Array, Array]:
        """The corners and shares of each row of weights, which need not be scaled.

        Only the prior and the beliefs that come `from_exact` nodes may go to an exact node.
        """
        rows = np.ascontiguousarray(weights, dtype=float).reshape(-1, self.types)
        corners = np.empty(rows.shape, dtype=np.uint32)
        shares = np.empty(rows.shape)
        _split_all(*self.arrays, rows, corners, shares, in_logs)
        if len(self.exact) and np.any(from_exact):
            sought = np.flatnonzero(np.broadcast_to(from_exact, weights.shape[:-1]))
            found, nodes = self._exact_nodes(rows[sought])
            sought = sought[found]
            corners[sought] = (self.first_exact + nodes)[:, None]
            shares[sought] = 0.0
            there = self.exact[nodes]
            ratios = np.divide(
                rows[sought], there, where=there > 0, out=np.full(there.shape, np.inf)
            )
            shares[sought, 0] = ratios.min(axis=1)
        return corners.reshape(weights.shape), shares.reshape(weights.shape)

    @cached_property
    def _index(self) -> tuple[Array, Array]:
        """The exact nodes in order of fingerprint, and the midpoints between their fingerprints."""
        prints = fingerprints(self.exact)
        order = prints.argsort()
        return order, (prints[order][1:] + prints[order][:-1]) / 2

    def _exact_nodes(self, rows: Array) -> tuple[Array, Array]:
        """Which rows are at an exact node, and at which."""
        order, borders = self._index
        rows = scaled(rows)
        nearest = order[borders.searchsorted(fingerprints(rows))]
        found = (np.abs(self.exact[nearest] - rows) <= SAME * rows).all(axis=1)
        return np.asarray(found), nearest[found]


def scaled(weights: Array) -> Array:
    """Rows of weights, with the largest in each made 1."""
    return np.asarray(weights / np.maximum(weights.max(axis=1, keepdims=True), 5e-324))


def fingerprints(weights: Array) -> Array:
    """A number for each row of scaled weights, which different beliefs are unlikely to share."""
    logs = np.log(np.maximum(weights, 1e-300))
    return np.asarray(np.einsum("ni,i->n", logs, np.cos(np.arange(weights.shape[1]))))


@inlined
def locate(ladder: Array, sizes: Array, box: int, axis: int, weight: float) -> tuple[int, float]:
    """The cell of an axis that holds a weight, and how far along the cell it lies."""
    low = 0
    high = sizes[box, axis] - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if ladder[box, axis, middle] <= weight:
            low = middle
        else:
            high = middle
    bottom, top = ladder[box, axis, low], ladder[box, axis, high]
    # A job that teaches nothing must lead back to the very same node, despite rounding.
    if weight - bottom <= 1e-15 * weight:
        return low, 0.0
    return low, 1.0 if top - weight <= 1e-15 * weight else (weight - bottom) / (top - bottom)


@kernel
def largest(values: Array) -> int:
    """The position of the first largest value."""
    best = 0
    for k in range(1, len(values)):
        if values[k] > values[best]:
            best = k
    return best


@inlined
def box_of(boxes: Array, weights: Array, face: int) -> int:
    """The smallest box that holds a belief."""
    left = 0
    for i in range(len(weights)):
        left |= (weights[i] > 0) << i
    return int(boxes[face, left])


@kernel
def split(
    ladder: Array,
    sizes: Array,
    strides: Array,
    offsets: Array,
    boxes: Array,
    weights: Array,
    corners: Array,
    shares: Array,
    in_logs: bool,
) -> None:
    """Kuhn's simplex: from the cell's lowest corner, step up the axes by falling fraction."""
    face = largest(weights)
    scale = weights[face]
    box = box_of(boxes, weights, face)
    base = offsets[box]
    placed = 1
    for axis in range(len(weights)):
        if axis == face:
            continue
        cell, fraction = locate(ladder, sizes, box, axis, weights[axis] / max(scale, 5e-324))
        if in_logs and cell > 0 and 0 < fraction < 1:
            growth = ladder[box, axis, cell + 1] / ladder[box, axis, cell] - 1
            fraction = np.log1p(fraction * growth) / np.log1p(growth)
        base += cell * strides[box, axis]
        at = placed
        while at > 1 and shares[at - 1] < fraction:
            shares[at] = shares[at - 1]
            corners[at] = corners[at - 1]
            at -= 1
        shares[at] = fraction
        corners[at] = strides[box, axis]
        placed += 1
    corners[0] = base
    shares[0] = 1.0
    for c in range(1, len(weights)):
        corners[c] += corners[c - 1]
        shares[c - 1] = (shares[c - 1] - shares[c]) * scale
    shares[-1] *= scale


@kernel
def _split_all(
    ladder: Array,
    sizes: Array,
    strides: Array,
    offsets: Array,
    boxes: Array,
    weights: Array,
    corners: Array,
    shares: Array,
    in_logs: bool,
) -> None:
    for n in range(len(weights)):
        split(ladder, sizes, strides, offsets, boxes, weights[n], corners[n], shares[n], in_logs)
