"""A controller as the fields of an archive. Kernels check no bounds, so its reader does."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fluidmatch.optimal.grid.beliefs import LEAF, BeliefGrid, Tree
from fluidmatch.optimal.grid.forward import NEGLIGIBLE_TAIL
from fluidmatch.optimal.grid.model import FOR_EVER, Controller, Rules
from fluidmatch.optimal.grid.policy import GridPolicy
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.formats import exactly, require

TREE = Tree(np.int32, np.int8, np.float64, np.int32, np.uint32, np.float64)  # type: ignore[arg-type]
"""The type of each array, as the kernels take it."""

Fields = Mapping[str, Any]


def pack_controller(policy: GridPolicy) -> dict[str, Any]:
    """The fields of an archive. The names of epoch e's arrays start with `e.`"""
    controller = policy.controller
    fields: dict[str, Any] = {
        "prior": policy.problem.prior,
        "settled": controller.settled,
        "epochs": [],
    }
    for number, (first, grid, rule, changes) in enumerate(controller.epochs):
        flags = {"forgiving": grid.forgiving, "log_rounding": grid.log_rounding}
        fields["epochs"].append({"first": first, "exact": grid.exact} | flags)
        arrays = grid.tree._asdict() | {"rule": rule, "changes": changes}
        fields |= {f"{number}.{name}": array for name, array in arrays.items()}
    return fields


def unpack_controller(fields: Fields, problem: Problem) -> GridPolicy:
    """The controller in stored arrays, checked."""
    epochs = [
        entry | {name: fields[f"{number}.{name}"] for name in (*Tree._fields, "rule", "changes")}
        for number, entry in enumerate(fields["epochs"])
    ]
    return checked_controller(epochs, fields["settled"], with_prior(problem, fields))


def with_prior(problem: Problem, fields: Fields) -> Problem:
    """The problem whose beliefs a stored controller's nodes stand for."""
    prior = exactly(fields.get("prior", problem.prior), float, "prior")
    require(prior.shape == (problem.types,) and 0 <= prior.min() <= prior.max() <= 1, "prior")
    return replace(problem, prior=prior)


def checked_controller(epochs: Sequence[Fields], settled: int, problem: Problem) -> GridPolicy:
    """The controller with these fields for each epoch, checked."""
    ages = [*(entry["first"] for entry in epochs), settled + 1]
    require(all(type(age) is int for age in ages) and ages[0] == 0, "ages")
    require((np.diff(ages) > 0).all(), "ages")
    rules = tuple(_rules(entry, end, problem) for entry, end in zip(epochs, ages[1:], strict=True))
    stationary = settled == FOR_EVER and problem.life.is_memoryless and not len(rules[-1].changes)
    last = rules[-1].first if stationary else settled
    require(last <= problem.life.horizon(NEGLIGIBLE_TAIL), "ages")
    return GridPolicy(problem, Controller(rules, settled))


def _rules(entry: Fields, end: int, problem: Problem) -> Rules:
    tree = Tree(*(exactly(entry[name], kind, name) for name, kind in TREE._asdict().items()))
    _check_tree(tree, len(problem.rows))
    nodes = len(tree.weights)
    require(type(entry["exact"]) is int and 0 <= entry["exact"] < nodes, "exact nodes")
    grid = BeliefGrid(tree, bool(entry["forgiving"]), bool(entry["log_rounding"]), entry["exact"])
    rule = exactly(entry["rule"], np.uint8, "rule")
    changes = exactly(entry["changes"], np.int32, "changes")
    require(rule.shape == (nodes,) and rule.max() <= problem.jobs, "rule")
    require(changes.ndim == 2 and changes.shape[1] == 3, "changes")
    require(((changes >= 0) & (changes < [end, nodes, problem.jobs + 1])).all(), "changes")
    require((np.diff(changes[:, 0]) >= 0).all(), "ages")
    return Rules(entry["first"], grid, rule, changes)


def _check_tree(tree: Tree, types: int) -> None:
    roots, axes, cuts, children, corners, weights = tree
    require(weights.shape[1:] == (types,) and weights.min() >= 0, "weights")
    require((weights.max(axis=1) == 1).all(), "weights")
    require(corners.shape[1:] == (2 ** (types - 1),) and corners.max() < len(weights), "corners")
    require(((weights[corners[:, 0]] == 1).sum(axis=1) == 1).all(), "corners")
    require(axes.shape == cuts.shape == children.shape == (len(axes),), "branches")
    require(
        roots.shape == (types, 2**types) and 0 <= roots.min() <= roots.max() < len(axes), "roots"
    )
    least = np.where(axes == LEAF, 0, np.arange(len(axes)) + 1)  # So every path ends in a leaf.
    most = np.where(axes == LEAF, len(corners) - 1, len(axes) - 2)
    require(
        ((axes >= LEAF) & (axes < types) & (least <= children) & (children <= most)).all(),
        "branches",
    )
