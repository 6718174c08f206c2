"""Making a finer belief grid, by cutting some of its cells in two."""

from __future__ import annotations

import numpy as np

from fluidmatch.optimal.grid.beliefs import LEAF, BeliefGrid, Tree, upper_ends
from fluidmatch.support.arrays import Array

DEEPER = np.exp(-2.0)
"""A cell that reaches down to the weight 0 is cut at this share of its top."""


class Cutter:
    """A tree while it grows. `lows` and `highs` are each cell's bounds, and `leaves` its branch."""

    def __init__(
        self, axes: Array, cuts: Array, children: Array, lows: Array, highs: Array
    ) -> None:
        self.axes, self.cuts, self.children = axes.copy(), cuts.copy(), children.copy()
        self.lows, self.highs = lows, highs
        leaves = np.flatnonzero(axes == LEAF)
        self.leaves = leaves[children[leaves].argsort()]
        # Each cell has a span of a line, which its halves share. That lists neighbours together.
        self._starts, self._spans = 1.0 * np.arange(len(lows)), np.ones(len(lows))

    def cut(self, cells: Array, axes: Array, at: Array) -> None:
        """Each of these cells becomes its lower half, and the upper halves are added in order."""
        added = len(self.lows) + np.arange(len(cells))
        halves = len(self.axes) + 2 * np.arange(len(cells))
        parents = self.leaves[cells]
        self.axes[parents], self.cuts[parents], self.children[parents] = axes, at, halves
        self.axes = np.append(self.axes, np.full(2 * len(cells), LEAF, np.int8))
        self.cuts = np.append(self.cuts, np.zeros(2 * len(cells)))
        self.children = np.append(self.children, np.column_stack([cells, added]).astype(np.int32))
        self.leaves = np.append(self.leaves, halves + 1)
        self.leaves[cells] = halves
        self.lows, self.highs = (np.vstack([ends, ends[cells]]) for ends in (self.lows, self.highs))
        self.highs[cells, axes] = self.lows[added, axes] = at
        self._spans[cells] /= 2
        self._starts = np.append(self._starts, self._starts[cells] + self._spans[cells])
        self._spans = np.append(self._spans, self._spans[cells])

    def halve(self, cells: Array, axes: Array) -> None:
        """Cut at the middle in log-weight. Neighbours are then cut alike, and share their nodes."""
        low, high = self.lows[cells, axes], self.highs[cells, axes]
        self.cut(cells, axes, np.where(low > 0, np.sqrt(low * high), DEEPER * high))

    def grid(self, roots: Array) -> BeliefGrid:
        """With a node for each distinct corner. Cells and nodes are in the order of the tree, so
        that a pass finds a node's neighbours in the cache. Lower halves come first, which are the
        surer beliefs. Workers drift toward those, so a sweep carries their regrets back at once."""
        order = self._starts.argsort(kind="stable")
        lows, highs = self.lows[order], self.highs[order]
        self.children[self.leaves[order]] = np.arange(len(order))
        upper = upper_ends(lows.argmax(axis=1), lows.shape[1])
        keys = np.zeros(upper.shape[:2], np.int64)
        for axis, ends in enumerate(np.stack([lows.T, highs.T], axis=2)):
            levels = np.unique(ends)
            if int(keys.max()) * len(levels) > 2**62:
                keys = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
            low, high = levels.searchsorted(ends).T[:, :, None]
            keys = keys * len(levels) + np.where(upper[:, :, axis], high, low)
        _, first, nodes = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        is_first = np.zeros(keys.size, bool)
        is_first[first] = True
        cell, corner = is_first.reshape(keys.shape).nonzero()
        weights = np.where(upper[cell, corner], highs[cell], lows[cell])
        corners = (is_first.cumsum(dtype=np.uint32) - 1)[first][nodes].reshape(keys.shape)
        tree = Tree(roots, self.axes, self.cuts, self.children, corners, weights)
        return BeliefGrid(tree)
