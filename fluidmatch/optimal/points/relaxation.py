"""An information relaxation: the platform is told a small group that holds the worker's type.

The least regret is concave and homogeneous, so for any partition of the types it is at least the
sum of the groups' regrets. Each belief takes the partition that proves the most.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fluidmatch.optimal.points.model import PointsModel, single
from fluidmatch.optimal.points.periods import Period
from fluidmatch.optimal.points.table_kernels import MAX_GROUP, Scratch
from fluidmatch.optimal.points.tables import GroupTables, new_scratch, split_work
from fluidmatch.support.arrays import Array

Partition = list[tuple[int, ...]]

LEAST_STEPS = 2.0
"""A larger group on a coarser grid than this proves less than a smaller group does."""

HALVINGS, MAX_PARTITIONS, PARTITIONED_TYPES = 10, 4, 80
"""Of so many ways to make two groups, one keeps nearly any belief's likely types together. With
more groups none does, so the work goes to finer tables, and the more so with many types."""

MAX_NODES = 1e8
"""The most nodes in a proof's tables, at 4 bytes each."""

CLUSTERING_ROUNDS = 3


class GroupRelaxation:
    """Tables that take so much work, for partitions that suit the sampled beliefs."""

    def __init__(
        self, model: PointsModel, periods: Sequence[Period], work: float, beliefs: Array
    ) -> None:
        self._moves = periods[0].stays.shape
        moves = int(np.count_nonzero(periods[0].chances.any(axis=2)))
        ages = model.problem.life.survival(len(periods)).sum()
        most = MAX_NODES * model.room
        groups, count, nodes = _layout(len(model.rows), moves, ages, work, most)
        self.at_limit = nodes == most
        # For choosing groups, what idling loses in one period is close enough to its mean.
        idle_gaps = periods[0].idle_loss / model.problem.life.mean
        gaps = np.column_stack([periods[0].gaps.T, idle_gaps])
        self._partitions = _partitions(model, gaps, beliefs, groups, count)
        used = sorted({group for partition in self._partitions for group in partition})
        self._tables = {
            group: GroupTables(model, periods, group, nodes / len(used)) for group in used
        }
        splits = np.mean([sum(split_work(len(g)) for g in groups) for groups in self._partitions])
        self.belief_work = float(splits) * (moves + len(self._partitions) - 1)
        """The work of `outcome_regrets` for one belief."""

    def outcome_regrets(self, age: int, beliefs: Array) -> Array:
        """`[n, outcome, job]`: a bound on the later regret of the workers of an age with
        `beliefs[n]` who get that outcome."""
        columns = single(beliefs.T)
        scratch = new_scratch(MAX_GROUP)
        choices = self._best_partitions(age, columns, scratch)
        regrets = np.empty((len(beliefs), *self._moves), np.float32)
        for number in np.unique(choices).tolist():
            users = np.flatnonzero(choices == number)
            own = columns.take(users, axis=1)
            totals = np.zeros((*self._moves, len(users)), np.float32)
            for group in self._partitions[number]:
                self._tables[group].add_outcomes(age, own, scratch, totals)
            regrets[users] = totals.transpose(2, 0, 1)
        return regrets

    def _best_partitions(self, age: int, beliefs: Array, scratch: Scratch) -> Array:
        """The one that proves most before the outcome serves for them all. That makes many
        partitions as cheap to consult as one."""
        regrets = np.zeros((len(self._partitions), beliefs.shape[1]), np.float32)
        for partition, totals in zip(self._partitions, regrets, strict=True):
            for group in partition if len(self._partitions) > 1 else ():
                self._tables[group].add_regrets(age, beliefs, scratch, totals)
        return np.asarray(regrets.argmax(axis=0))


def _layout(
    types: int, moves: int, ages: float, work: float, most: float
) -> tuple[int, int, float]:
    """The fewest groups that this work can serve, the number of partitions, and the nodes."""
    pairs = -(-types // 2)
    for groups in range(-(-types // MAX_GROUP), pairs + 1):
        size = -(-types // groups)
        few = int(np.clip(PARTITIONED_TYPES // types, 1, MAX_PARTITIONS))
        count = {1: 1, 2: HALVINGS}.get(groups, few)
        nodes = min(work / (moves * split_work(size)), most)
        if count * groups * ages * size * (LEAST_STEPS + 1) ** (size - 1) <= nodes:
            return groups, count, nodes
    return pairs, 1, nodes


def _partitions(
    model: PointsModel, gaps: Array, beliefs: Array, groups: int, count: int
) -> list[Partition]:
    """Partitions that keep together the types that are costly to confuse at some beliefs.

    As in k-means, each belief picks its best partition, and each partition then suits its beliefs.
    """
    types = len(gaps)
    labels = np.tile(np.arange(types) % groups, (count, 1))
    if groups > 1:
        model.meter.spend(CLUSTERING_ROUNDS * (3 + count) * len(beliefs) * types**2)
        confusion = np.array([(row + gaps).min(axis=1) for row in gaps], np.float32)
        inverse = (1 / np.maximum(beliefs, 1e-9)).astype(np.float32)
        stakes = confusion / (inverse[:, :, None] + inverse[:, None, :])
        choice = np.arange(len(beliefs))  # At first, each partition suits one belief.
        for _ in range(CLUSTERING_ROUNDS + 1):
            for k in range(count):
                labels[k] = _improved(labels[k], stakes[choice == k].sum(axis=0, dtype=float))
            together = labels[:, :, None] == labels[:, None, :]
            choice = np.einsum("bik,pik->bp", stakes, together.astype(np.float32)).argmax(axis=1)
    order = np.argsort(-model.prior, kind="stable")  # Common types get the finer axes.
    found = {
        tuple(sorted(tuple(order[row[order] == g].tolist()) for g in range(groups)))
        for row in labels
    }
    # A lone type has no regret.
    return [[group for group in partition if len(group) > 1] for partition in sorted(found)]


def _improved(labels: Array, stakes: Array) -> Array:
    """Swap types between groups, while that raises the total stake within groups."""
    labels, every = labels.copy(), np.arange(len(labels))
    np.fill_diagonal(stakes, 0.0)
    pull = np.array([stakes[labels == g].sum(axis=0) for g in range(labels.max() + 1)])
    for _ in every:
        moving = pull[labels] - pull[labels, every]  # [i, k]: the gain if k joins i's group
        gains = np.where(labels[:, None] != labels, moving + moving.T - 2 * stakes, 0.0)
        first, second = np.unravel_index(gains.argmax(), gains.shape)
        if gains[first, second] <= 1e-9 * pull.max():
            break
        pull[labels[first]] += stakes[second] - stakes[first]
        pull[labels[second]] += stakes[first] - stakes[second]
        labels[[first, second]] = labels[[second, first]]
    return labels
