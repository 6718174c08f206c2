"""A belief grid with the same levels all across each box: a first grid, or one that is stored."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from fluidmatch.optimal.grid.beliefs import LEAF, Tree, upper_ends
from fluidmatch.optimal.grid.cutting import Cutter
from fluidmatch.support.arrays import Array
from fluidmatch.support.formats import require

EVERY_SUBSET = 4
"""With up to so many types, each set of them has boxes. With more, only each pair does."""

MOST_CORNERS = 5e8
"""A file whose cells have more in all is damaged."""


class Boxes:
    """`levels[box][i]` lists the weights of type i in a box, in rising order. That is [1] for the
    box's face, and [0] for a type that it has ruled out. The first boxes are the whole faces."""

    def __init__(self, levels: Sequence[Sequence[Array]]) -> None:
        self.levels = levels
        self.types = len(levels[0])
        self.sizes = np.array([[len(axis) for axis in box] for box in levels], dtype=np.int64)
        self.ladder = np.ones((*self.sizes.shape, self.sizes.max()))
        for box, i in np.ndindex(self.sizes.shape):
            self.ladder[box, i, : self.sizes[box, i]] = levels[box][i]

    @classmethod
    def alike(cls, types: int, depths: Array) -> Boxes:
        """The whole faces, with these levels in log-odds on every axis, and the weight 0."""
        axis = np.append(0.0, np.exp(-depths[::-1]))
        return cls([[np.ones(1) if i == m else axis for i in range(types)] for m in range(types)])

    @classmethod
    def covering(cls, types: int, lifetime: int, nodes: float) -> Boxes:
        """About so many nodes, fine near even odds and reaching past odds of N."""
        steps = max(int((nodes / types) ** (1 / max(types - 1, 1))) - 2, 1)
        reach = min(np.log(lifetime) + 6, 2.5 * steps)
        return cls.alike(types, reach * np.linspace(0, 1, steps + 1) ** 1.4)

    def nested(self) -> Boxes:
        """The same faces, with boxes for the smaller sets of types."""
        levels = list(self.levels)
        for size in range(2, self.types if self.types <= EVERY_SUBSET else 3):
            for kept in combinations(range(self.types), size):
                levels += [
                    [axis if i in kept else np.zeros(1) for i, axis in enumerate(levels[face])]
                    for face in kept
                ]
        return Boxes(levels)

    @classmethod
    def stored(cls, ladder: Array, sizes: Array, types: int) -> Boxes:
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
        boxes = cls(levels)
        cells = np.maximum(boxes.sizes - 1.0, 1).prod(axis=1).sum()
        require(types <= 16 and cells * 2 ** (types - 1) < MOST_CORNERS, "grid")
        return boxes

    @cached_property
    def tree(self) -> Tree:
        """Its nodes are numbered box by box, with the last type's level changing fastest."""
        sizes = self.sizes
        faces = self.ladder[:, :, 0].argmax(axis=1)
        boxes = np.arange(len(sizes), dtype=np.int32)  # That of each cell
        uncut = np.full(len(sizes), LEAF, np.int8), np.zeros(len(sizes))
        cutter = Cutter(*uncut, boxes, 0 * sizes, sizes - 1)  # Its bounds count levels.
        while len(cells := np.flatnonzero((cutter.highs - cutter.lows).max(axis=1) > 1)):
            axes = (cutter.highs - cutter.lows)[cells].argmax(axis=1)
            middles = (cutter.highs + cutter.lows)[cells, axes] // 2
            parents = cutter.leaves[cells]
            cutter.cut(cells, axes, middles)
            cutter.cuts[parents] = self.ladder[boxes[cells], axes, middles]
            boxes = np.append(boxes, boxes[cells])
        strides = (sizes.prod(axis=1, keepdims=True) // sizes.cumprod(axis=1))[boxes]
        lowest = np.append(0, sizes.prod(axis=1).cumsum())[boxes] + (cutter.lows * strides).sum(1)
        rises = (cutter.highs - cutter.lows) * strides
        corners = lowest[:, None] + np.einsum(
            "nci,ni->nc", upper_ends(faces[boxes], self.types), rises
        )
        weights = [np.stack(np.meshgrid(*box, indexing="ij"), axis=-1) for box in self.levels]
        nodes = np.vstack([own.reshape(-1, self.types) for own in weights])
        branches = cutter.axes, cutter.cuts, cutter.children
        return Tree(self._roots(faces), *branches, corners.astype(np.uint32), nodes)

    def _roots(self, faces: Array) -> Array:
        """For each face and set of types, the smallest box that holds those."""
        sets = np.arange(2**self.types)
        held = (self.sizes > 1) @ 2 ** np.arange(self.types) + 2**faces
        roots = np.zeros((self.types, len(sets)), np.int32)
        for box in np.argsort(-np.bitwise_count(held).astype(int), kind="stable"):
            roots[faces[box], sets & ~held[box] == 0] = box
        return roots
