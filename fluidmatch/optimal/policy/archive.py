"""The one archive of a policy: the entries of an .npz file.

A JSON header has the market, the policy's `kind`, and an entry for each of its `parts`. The arrays
of part k have names that end in k. `legacy.py` turns every older archive into this one.

A policy for groups has the header of each group's policy under `groups`. The names of that
policy's arrays start with the group's position, as in `2/counts0`.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from fluidmatch.dynamics.group_policy import GroupPolicy
from fluidmatch.dynamics.table import TablePolicy
from fluidmatch.model.groups import groups_of, own_market
from fluidmatch.model.lifetime import stored_life
from fluidmatch.model.market import Market, stated_life
from fluidmatch.optimal.baselines import NamedPolicy
from fluidmatch.optimal.columns import Lifelong
from fluidmatch.optimal.graphs.graph import Graph
from fluidmatch.optimal.graphs.stored import pack_graph, unpack_graph
from fluidmatch.optimal.grid.policy import GridPolicy
from fluidmatch.optimal.grid.stored import pack_controller, unpack_controller
from fluidmatch.optimal.policy import legacy
from fluidmatch.optimal.policy.mixture import MixturePolicy
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError
from fluidmatch.support.formats import check_version, require

FORMAT, VERSION = "fluidmatch-policy", 5

Archived = TablePolicy | MixturePolicy | NamedPolicy | GroupPolicy
Fields = dict[str, Any]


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
    "controller": Kind(GridPolicy, pack_controller, unpack_controller),
    "graph": Kind(Graph, pack_graph, unpack_graph),
}
READERS: dict[str, Callable[[Fields, Problem], Any]] = {
    name: kind.unpack for name, kind in KINDS.items()
} | legacy.READERS


def to_arrays(policy: Archived) -> dict[str, Array]:
    """An archive's entries."""
    header, arrays = _entries(policy)
    stamp = {"format": FORMAT, "version": VERSION}
    return {"header": np.array(json.dumps(stamp | header))} | arrays


def _entries(policy: Any) -> tuple[Fields, dict[str, Array]]:
    if isinstance(policy, GroupPolicy):
        return _entries_by_group(policy)
    kind, parts = _packed(policy)
    header: Fields = {"kind": kind, "parts": [], "market": policy.market.to_dict()}
    if not isinstance(policy, TablePolicy):
        header["lifetime"] = stored_life(policy.lifetime)
    if isinstance(policy, MixturePolicy):
        header["prices"] = policy.prices.tolist()
    arrays: dict[str, Array] = {}
    for number, fields in enumerate(parts):
        header["parts"].append({k: x for k, x in fields.items() if not isinstance(x, np.ndarray)})
        arrays |= {f"{k}{number}": x for k, x in fields.items() if isinstance(x, np.ndarray)}
    return header, arrays


def _entries_by_group(policy: GroupPolicy) -> tuple[Fields, dict[str, Array]]:
    header: Fields = {"kind": "groups", "market": policy.market.to_dict(), "groups": []}
    arrays: dict[str, Array] = {}
    for number, part in enumerate(policy.parts):
        own, own_arrays = (None, {}) if part is None else _entries(part)
        header["groups"].append(own and {k: x for k, x in own.items() if k != "market"})
        arrays |= {f"{number}/{name}": array for name, array in own_arrays.items()}
    return header, arrays


def from_arrays(arrays: Mapping[str, Array]) -> Archived:
    """The policy in an archive, checked. Call this inside `formats.opening`."""
    header = json.loads(str(arrays["header"]))
    if header["format"] in legacy.VERSIONS:
        header, arrays = legacy.converted(header, arrays)
    else:
        check_version(header, FORMAT, VERSION)
    market = Market.from_dict(header["market"])
    if header["kind"] != "groups":
        return _policy(market, header, arrays)
    require(market.groups, "groups")
    parts = []
    for number, (group, own) in enumerate(zip(groups_of(market), header["groups"], strict=True)):
        names = [name for name in arrays if name.startswith(f"{number}/")]
        own_arrays = {name.partition("/")[2]: arrays[name] for name in names}
        parts.append(None if own is None else _policy(own_market(market, group), own, own_arrays))
    return GroupPolicy(market, parts)


def _policy(market: Market, header: Fields, arrays: Mapping[str, Array]) -> Archived:
    parts = [entry | _arrays_of(number, arrays) for number, entry in enumerate(header["parts"])]
    if header["kind"] == "table":
        return TablePolicy.checked(market, parts[0]["counts"], parts[0]["probabilities"])
    lifetime = stated_life(market, header["lifetime"])
    if header["kind"] == "named":
        return NamedPolicy(market, lifetime, parts[0]["name"])
    require(not market.groups, "kind")
    prices = np.array(header["prices"], float)
    require(prices.shape == (len(market.jobs),) and np.isfinite(prices).all(), "prices")
    problem = Problem.of(market, lifetime)
    if header["kind"] == "graph":  # Until version 3, a lone graph was a kind of its own.
        parts = [parts[0] | {"kind": "graph", "weight": 1.0}]
    require(header["kind"] in ("graph", "mixture"), "kind")
    weights = np.array([part["weight"] for part in parts], float)
    require((weights >= 0).all() and weights.sum() <= 1 + 1e-9, "weights")
    components = [READERS[part["kind"]](part, problem) for part in parts]
    return MixturePolicy(
        market, lifetime, prices, list(zip(weights.tolist(), components, strict=True))
    )


def _packed(
    policy: TablePolicy | MixturePolicy | NamedPolicy,
) -> tuple[str, list[Fields]]:
    """A policy's kind, and the fields of each of its parts."""
    if isinstance(policy, TablePolicy):
        return "table", [{"counts": policy.counts, "probabilities": policy.probabilities}]
    if isinstance(policy, NamedPolicy):
        return "named", [{"name": policy.name}]
    names = {kind.holds: name for name, kind in KINDS.items()}
    parts = []
    for weight, component in policy.components:
        if (name := names.get(type(component))) is None:
            raise InputError(f"A {type(component).__name__} cannot be saved. Add it to KINDS.")
        parts.append({"kind": name, "weight": weight} | KINDS[name].pack(component))
    return "mixture", parts


def _arrays_of(number: int, arrays: Mapping[str, Array]) -> Fields:
    found = filter(None, (re.fullmatch(rf"(.*\D){number}", name) for name in arrays))
    return {match[1]: arrays[match[0]] for match in found}
