"""The archives that earlier releases wrote, as the entries of today's. They are only read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from fluidmatch.support.arrays import Array
from fluidmatch.support.formats import check_version

Header = dict[str, Any]

TABLE = "fluidmatch-table-policy"
NAMED = "fluidmatch-named-policy"
POINTS = "fluidmatch-points-policy"
MIXTURE = "fluidmatch-mixture-policy"
GRID = "fluidmatch-grid-policy"
PROBATION = "fluidmatch-probation-policy"
SEQUENTIAL = "fluidmatch-sequential-policy"

VERSIONS = {TABLE: 1, NAMED: 2, POINTS: 2, MIXTURE: 2, GRID: 2, PROBATION: 1, SEQUENTIAL: 1}
"""The last of each format."""


def converted(header: Header, arrays: Mapping[str, Array]) -> tuple[Header, Mapping[str, Array]]:
    """An older archive's header and arrays, as `archive.py` reads them."""
    name = header["format"]
    check_version(header, name, VERSIONS[name])
    if name == NAMED:
        return header | {"kind": "named", "parts": [{"name": header["name"]}]}, arrays
    if name not in (TABLE, POINTS):
        return header | {"kind": "mixture", "parts": _components(header)}, arrays
    own = {f"{field}0": arrays[field] for field in arrays}
    if name == POINTS:  # Its targets ran from the last outcome to the first.
        own |= {"probabilities0": own["odds0"], "targets0": own["targets0"][:, ::-1]}
    return header | {"kind": "graph" if name == POINTS else "table", "parts": [{}]}, own


def _components(header: Header) -> list[Header]:
    """Three formats held mixtures of one kind, with their entries as lists."""
    if header["format"] == PROBATION:
        return _entries("group-sequential", ("weight", "job", "block"), header["parts"])
    if header["format"] == SEQUENTIAL:
        return _entries("sequential", ("weight", "start"), header["parts"])
    if header["format"] == GRID:
        weights = header["weights"]
        rounding = header["log_rounding"] if header["version"] >= 2 else [False] * len(weights)
        rows = zip(weights, header["settled"], header["forgiving"], rounding, strict=True)
        return _entries("grid", ("weight", "settled", "forgiving", "log_rounding"), list(rows))
    return list(header["components"])


def _entries(kind: str, fields: tuple[str, ...], rows: list[Any]) -> list[Header]:
    return [{"kind": kind} | dict(zip(fields, row, strict=True)) for row in rows]
