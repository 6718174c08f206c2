"""Policies as the entries of an .npz archive: a JSON header that names the format, and arrays."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from fluidmatch.dynamics.table import TablePolicy
from fluidmatch.lifetime import Lifetime, restored_life, stored_life
from fluidmatch.market import Market, check_life
from fluidmatch.optimal.baselines import NamedPolicy
from fluidmatch.optimal.columns import Lifelong
from fluidmatch.optimal.graphs import pack_graph, unpack_graph
from fluidmatch.optimal.grid.policy import GridPolicy, pack_grid, unpack_grid
from fluidmatch.optimal.long_life import stored
from fluidmatch.optimal.long_life.group_sequential import GroupSequentialTest
from fluidmatch.optimal.long_life.sequential import SequentialTest
from fluidmatch.optimal.policy.graph import GraphPolicy
from fluidmatch.optimal.policy.mixture import MixturePolicy
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError
from fluidmatch.support.formats import check_version, require

Archived = MixturePolicy | GraphPolicy | NamedPolicy
Fields = dict[str, Any]

MIXTURE = "fluidmatch-mixture-policy"
POINTS = "fluidmatch-points-policy"
NAMED = "fluidmatch-named-policy"
TABLE = "fluidmatch-table-policy"
GRID = "fluidmatch-grid-policy"
PROBATION = "fluidmatch-probation-policy"
SEQUENTIAL = "fluidmatch-sequential-policy"

VERSIONS = {MIXTURE: 2, POINTS: 2, NAMED: 2, TABLE: 1, GRID: 2, PROBATION: 1, SEQUENTIAL: 1}
"""The newest of each format. The last three are mixtures of one kind, and are only read.

Version 2 is written only for a graded market or a `Lifetime`."""


class Kind(NamedTuple):
    """How one kind of a mixture's components is stored."""

    holds: type
    pack: Callable[[Any], Fields]
    unpack: Callable[[Fields, Problem], Any]


def _unpack_lifelong(fields: Fields, problem: Problem) -> Lifelong:
    require(type(fields["action"]) is int and 0 <= fields["action"] <= problem.jobs, "action")
    return Lifelong(fields["action"])


KINDS = {
    "lifelong": Kind(Lifelong, asdict, _unpack_lifelong),
    "grid": Kind(GridPolicy, pack_grid, unpack_grid),
    "sequential": Kind(SequentialTest, stored.pack_sequential, stored.unpack_sequential),
    "group-sequential": Kind(
        GroupSequentialTest, stored.pack_group_sequential, stored.unpack_group_sequential
    ),
}


def is_archived(policy: object) -> TypeGuard[Archived]:
    """Whether this policy can only be saved as an archive."""
    return isinstance(policy, Archived)


def to_arrays(policy: Archived | TablePolicy) -> dict[str, Array]:
    """An archive's entries."""
    header: Fields = {"market": policy.market.to_dict()}
    arrays: dict[str, Array] = {}
    if isinstance(policy, TablePolicy):
        name = TABLE
        arrays = {"counts": policy.counts, "probabilities": policy.probabilities}
    elif isinstance(policy, NamedPolicy):
        name = NAMED
        header |= {"lifetime": stored_life(policy.lifetime), "name": policy.name}
    else:
        header |= {"lifetime": stored_life(policy.lifetime), "prices": policy.prices.tolist()}
        if isinstance(policy, GraphPolicy):
            name = POINTS
            arrays = pack_graph(policy.controller)
        else:
            name = MIXTURE
            header["components"], arrays = _pack_components(policy)
    wide = (name != TABLE and policy.market.is_graded) or isinstance(
        getattr(policy, "lifetime", 1), Lifetime
    )
    header = {"format": name, "version": 2 if wide else 1} | header
    return {"header": np.array(json.dumps(header))} | arrays


def from_arrays(arrays: Mapping[str, Array]) -> Archived | TablePolicy:
    """The policy in an archive, checked. Call this inside `formats.opening`."""
    header = json.loads(str(arrays["header"]))
    name = header["format"] if header["format"] in VERSIONS else MIXTURE
    check_version(header, name, VERSIONS[name])
    market = Market.from_dict(header["market"])
    if name == TABLE:
        require(len(market.values) == 2, "market")
        return TablePolicy.checked(market, arrays["counts"], arrays["probabilities"])
    lifetime = check_life(market, restored_life(header["lifetime"]))
    if name == NAMED:
        return NamedPolicy(market, lifetime, header["name"])
    prices = np.array(header["prices"], float)
    require(prices.shape == (len(market.jobs),) and np.isfinite(prices).all(), "prices")
    problem = Problem.of(market, lifetime)
    if name == POINTS:
        return GraphPolicy(market, lifetime, prices, unpack_graph(arrays, problem))
    components = _unpack_components(_component_entries(header), arrays, problem)
    return MixturePolicy(market, lifetime, prices, components)


def _pack_components(policy: MixturePolicy) -> tuple[list[Fields], dict[str, Array]]:
    """Each component's entry in the header, and its arrays, whose names end in its number."""
    names = {kind.holds: name for name, kind in KINDS.items()}
    entries = []
    arrays = {}
    for number, (weight, component) in enumerate(policy.components):
        if type(component) not in names:
            raise InputError(f"A {type(component).__name__} cannot be saved. Add it to KINDS.")
        entry = {"kind": names[type(component)], "weight": weight}
        for field, value in KINDS[names[type(component)]].pack(component).items():
            if isinstance(value, np.ndarray):
                arrays[f"{field}{number}"] = value
            else:
                entry[field] = value
        entries.append(entry)
    return entries, arrays


def _unpack_components(
    entries: list[Fields], arrays: Mapping[str, Array], problem: Problem
) -> list[tuple[float, Any]]:
    weights = np.array([entry["weight"] for entry in entries], float)
    require((weights >= 0).all() and weights.sum() <= 1 + 1e-9, "weights")
    components = []
    for number, entry in enumerate(entries):
        found = filter(None, (re.fullmatch(rf"(\D+){number}", name) for name in arrays))
        own = {match[1]: arrays[match[0]] for match in found}
        components.append(KINDS[entry["kind"]].unpack(entry | own, problem))
    return list(zip(weights.tolist(), components, strict=True))


def _component_entries(header: Fields) -> list[Fields]:
    """The entries of a mixture's components, from the header of any format that holds one."""
    if header["format"] == PROBATION:
        fields = "weight", "job", "block"
        return _entries("group-sequential", fields, header["parts"])
    if header["format"] == SEQUENTIAL:
        return _entries("sequential", ("weight", "start"), header["parts"])
    if header["format"] == GRID:
        weights = header["weights"]
        rounding = header["log_rounding"] if header["version"] >= 2 else [False] * len(weights)
        rows = zip(weights, header["settled"], header["forgiving"], rounding, strict=True)
        return _entries("grid", ("weight", "settled", "forgiving", "log_rounding"), list(rows))
    return list(header["components"])


def _entries(kind: str, fields: tuple[str, ...], rows: list[Any]) -> list[Fields]:
    return [{"kind": kind} | dict(zip(fields, row, strict=True)) for row in rows]
