"""A grid over beliefs, and the split of any belief among the corners of its cell.

A belief is held as weights w, scaled so that the largest is 1. The beliefs whose largest weight is
type m's form face m, a box with an axis for each other type. A k-d tree cuts each face into cells,
as in Munos and Moore's (2002) variable resolution discretisation, and their corners are the nodes.

A split has Σ share(c) w(c) ≤ w, with equality but for rounding. The least regret is concave and
rises with each weight, so it is at least its interpolation. That is why the grid's bound is a true
one, whatever the cells' shapes, and although a small cell's corners may lie on a large one's side.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel

LEAF = -1
"""As the axis of a branch: it is not cut."""

SAME = 1e-9
"""A belief is at an exact node if no weight differs by more than this share."""


class Tree(NamedTuple):
    """A grid's arrays. Beliefs that have ruled some types out may have a root of their own, so
    that the few types that are left get finer cells."""

    roots: Array  # [face, set of types left, with a bit for each]: a branch
    axes: Array  # [branch]: the type whose weight it cuts, or LEAF
    cuts: Array  # [branch]: that weight
    children: Array  # [branch]: its lower half, which the upper one follows; or a leaf's cell
    corners: Array  # [cell, set of axes on which the corner is the upper one]: a node
    weights: Array  # [node, type]


@dataclass(frozen=True, eq=False)
class BeliefGrid:
    """A controller rounds the logs of its weights to this grid's nodes, without bias.

    The other fields serve policies from older files. On a `forgiving` grid a controller never rules
    a type out. Without `log_rounding` it rounds the weights themselves. The last `exact` nodes are
    no cell's corners, and lead to each other with no rounding.
    """

    tree: Tree
    forgiving: bool = False
    log_rounding: bool = True
    exact: int = 0

    @property
    def weights(self) -> Array:
        """`[node, type]`."""
        return self.tree.weights

    @property
    def nodes(self) -> int:
        """How many there are."""
        return len(self.weights)

    @property
    def types(self) -> int:
        """How many a belief has."""
        return int(self.weights.shape[1])

    @cached_property
    def totals(self) -> Array:
        """`[node]`: the sum of its weights."""
        return self.weights.sum(axis=1)

    def bounds(self, cells: Any = slice(None)) -> tuple[Array, Array]:
        """`[cell, type]`: the least and the greatest weights in some cells."""
        corners = self.tree.corners
        return self.weights[corners[cells, 0]], self.weights[corners[cells, -1]]

    def split(self, weights: Array, in_logs: bool = False) -> tuple[Array, Array, Array]:
        """The corners, shares and cell of each row of weights, which need not be scaled."""
        rows = np.ascontiguousarray(weights, dtype=float).reshape(-1, self.types)
        corners, shares = np.empty(rows.shape, np.uint32), np.empty(rows.shape)
        cells = np.empty(len(rows), np.int64)
        _split_all(self.tree, rows, corners, shares, cells, in_logs)
        return corners.reshape(weights.shape), shares.reshape(weights.shape), cells

    def rounded(self, weights: Array, sources: Array | None = None) -> tuple[Array, Array]:
        """The nodes to which a controller rounds each row of weights, and the chance of each.

        `sources` are the nodes that they come from, unless they are new to this grid. If an outcome
        rules out every type that a node has left, the controller stays there.
        """
        corners, chances, _ = self.split(weights, self.log_rounding)
        if not self.log_rounding:
            chances *= self.totals[corners]
        corners = self._lifted[corners] if self.forgiving else corners
        if self.exact:
            self._keep_exact(weights, sources, corners)
        totals = np.einsum("...c->...", chances)
        if sources is not None and (stuck := totals == 0).any():
            corners[stuck] = np.broadcast_to(sources, stuck.shape)[stuck, None]
            chances[stuck], totals[stuck] = 1.0, self.types
        return corners, chances / totals[..., None]

    @cached_property
    def _lifted(self) -> Array:
        """Each node, with every weight of 0 raised to the top of its cell."""
        corners = self.tree.corners
        lows = self.bounds()[0]
        bottoms = (lows[lows < 1] == 0).reshape(len(lows), -1) @ 2 ** np.arange(self.types - 1)
        lifted = np.arange(self.nodes, dtype=np.uint32)
        raised = np.arange(corners.shape[1]) | bottoms[:, None]
        lifted[corners] = np.take_along_axis(corners, raised, axis=1)
        return lifted

    @cached_property
    def _exact_nodes(self) -> Any:
        return scipy.spatial.KDTree(_logs(self.weights[-self.exact :]))

    def _keep_exact(self, weights: Array, sources: Array | None, corners: Array) -> None:
        first = self.nodes - self.exact
        sought = np.broadcast_to(sources is None or sources >= first, weights.shape[:-1])
        logs = _logs(weights[sought])
        found = self._exact_nodes.query(logs, p=np.inf, distance_upper_bound=SAME)[1][:, None]
        corners[sought] = np.where(found < self.exact, first + found, corners[sought])


def _logs(weights: Array) -> Array:
    scaled = weights / np.maximum(weights.max(axis=1, keepdims=True), 5e-324)
    return np.asarray(np.log(np.maximum(scaled, 1e-300)))


def upper_ends(faces: Array, types: int) -> Array:
    """`[cell, corner, type]`, for cells on these faces: whether that weight is the upper one."""
    axes = np.arange(types)
    bits = np.where(axes == axes[:, None], types, axes - (axes > axes[:, None]))
    return np.asarray((np.arange(2 ** (types - 1))[:, None] >> bits[:, None] & 1 > 0)[faces])


@inlined
def _fraction(weight: float, low: float, high: float, in_logs: bool) -> float:
    """How far along an axis of its cell a weight lies."""
    # A job that teaches nothing must lead back to the very same node, despite rounding.
    if weight - low <= 1e-15 * weight:
        return 0.0
    if high - weight <= 1e-15 * weight:
        return 1.0
    if in_logs and low > 0:
        return float(np.log1p((weight - low) / low) / np.log1p((high - low) / low))
    return (weight - low) / (high - low)


@kernel
def split(tree: Tree, weights: Array, corners: Array, shares: Array, in_logs: bool) -> int:
    """Find a belief's cell, and return it. Its corners are those of Kuhn's simplex: from the cell's
    lowest corner, step up the axes by falling fraction."""
    face = left = 0
    for i in range(len(weights)):
        face = i if weights[i] > weights[face] else face
        left |= (weights[i] > 0) << i
    scale = max(weights[face], 5e-324)
    branch = tree.roots[face, left]
    while tree.axes[branch] != LEAF:
        branch = tree.children[branch] + (weights[tree.axes[branch]] > scale * tree.cuts[branch])
    cell = tree.children[branch]
    own = tree.corners[cell]
    lows, highs = tree.weights[own[0]], tree.weights[own[-1]]
    for bit in range(len(weights) - 1):
        axis = bit + (bit >= face)
        fraction = _fraction(weights[axis] / scale, lows[axis], highs[axis], in_logs)
        at = bit + 1
        while at > 1 and shares[at - 1] < fraction:
            shares[at], corners[at] = shares[at - 1], corners[at - 1]
            at -= 1
        shares[at], corners[at] = fraction, 1 << bit
    corners[0], shares[0] = own[0], 1.0
    raised = 0
    for c in range(1, len(weights)):
        raised += corners[c]
        corners[c] = own[raised]
        shares[c - 1] = (shares[c - 1] - shares[c]) * weights[face]
    shares[-1] *= weights[face]
    return int(cell)


@kernel
def _split_all(
    tree: Tree, weights: Array, corners: Array, shares: Array, cells: Array, in_logs: bool
) -> None:
    for n in range(len(weights)):
        cells[n] = split(tree, weights[n], corners[n], shares[n], in_logs)
