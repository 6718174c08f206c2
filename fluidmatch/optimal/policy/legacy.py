"""The archives that earlier releases wrote, as the entries of today's. They are only read.

Seven formats came before `fluidmatch-policy`, and `VERSIONS` lists them. In that one, versions up
to 4 have components of the kind `sequential`, up to 3 of the kind `grid`, and up to 2 of the kind
`group-sequential`. A grid opens as a controller of one epoch, and the tests open as graphs.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fluidmatch.optimal.columns import Lifelong
from fluidmatch.optimal.graphs.building import Edges, assembled, for_life, reachable
from fluidmatch.optimal.graphs.graph import Graph
from fluidmatch.optimal.graphs.steps import Grading
from fluidmatch.optimal.graphs.stored import checked_graph
from fluidmatch.optimal.grid.boxes import Boxes
from fluidmatch.optimal.grid.policy import GridPolicy
from fluidmatch.optimal.grid.stored import checked_controller, with_prior
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.two_types.sequential import KINDS, REST, Schedule
from fluidmatch.support.arrays import Array
from fluidmatch.support.formats import check_version, exactly, require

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

MAX_WINS, MAX_STEPS = 10**6, 10**7
"""No sequential test had a wider range of wins in a step, or more steps, even at N = 1e10."""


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


GO_ON = -1


def _unpack_group_sequential(fields: Mapping[str, Any], problem: Problem) -> Graph:
    """The graph of a test in long blocks on one job. A worker's score is the sum of her blocks'
    grades. After b blocks, `rule[b, score]` is the action that she keeps for life, or `GO_ON`."""
    job, block = fields["job"], fields["block"]
    cuts = exactly(fields["cuts"], np.int64, "cuts")
    rule = exactly(fields["rule"], np.int16, "rule")
    require(type(job) is int and 0 <= job < problem.jobs, "job")
    require(type(block) is int and block <= problem.lifetime, "block")
    require(cuts.ndim == 1 and (np.diff(cuts, prepend=0) > 0).all() and cuts[-1] <= block, "cuts")
    require(rule.shape == (len(rule), (len(rule) - 1) * len(cuts) + 1), "rule")
    require(rule.min() >= GO_ON and rule.max() <= problem.jobs and GO_ON not in rule[-1], "rule")
    jobs = problem.jobs
    grading = Grading(np.array([1, block]), np.tile(cuts, (2, jobs, 1)), np.ones(jobs, np.int64))
    if rule[0, 0] != GO_ON:
        return checked_graph(assembled([(1.0, Lifelong(int(rule[0, 0])))], grading), problem)

    def edges_from(done: int, scores: Array) -> Edges:
        later, count = scores[:, None] + np.arange(grading.grades), len(scores)
        verdicts = rule[done + 1, later]
        links = np.where(verdicts == GO_ON, later, for_life(verdicts))
        return Edges(np.arange(count), np.full(count, job), np.ones(count), links, 1)

    return checked_graph(reachable(edges_from, grading), problem)


def _unpack_sequential(fields: Mapping[str, Any], problem: Problem) -> Graph:
    """The graph of a test with a score, which was stored by its schedule and its rules."""
    opening, last = (exactly(fields[name], np.uint8, name) for name in ("opening", "last"))
    require(last.ndim == 1 and opening.shape[1:] == last.shape, "rules")
    schedule = _schedule(fields, len(last), problem)
    runs = exactly(fields["runs"], np.int32, "runs")
    require(runs.shape[1:] == (2,) and runs[:, 0].min() > 0 and runs[:, 1].min() >= 0, "runs")
    size = (1 + int(schedule.counts.sum())) * len(last)
    ends = runs[:, 0].cumsum(dtype=np.int64)
    require(ends[-1] == size * (ends % size == 0).sum() <= MAX_STEPS * len(last), "runs")
    in_first_row = (ends - runs[:, 0]) % size < len(last)
    require(runs[in_first_row, 1].max() <= 1 and last.max() <= problem.jobs, "rules")
    return checked_graph(schedule.graph(opening, runs, last), problem)


def _schedule(fields: Mapping[str, Any], scores: int, problem: Problem) -> Schedule:
    counts, periods, limits, strides = (
        exactly(fields[name], np.int64, name) for name in ("counts", "periods", "limits", "strides")
    )
    lines = exactly(fields["lines"], float, "lines")
    require((counts.shape, periods.shape) == ((4,), (3,)) and counts[REST] == 1, "steps")
    require(counts.min() >= 0 and counts.max() <= MAX_STEPS and periods.min() >= 0, "steps")
    long, short, rest, joint = counts.astype(float) * periods[list(KINDS)]
    require(0 < long == short + rest <= problem.lifetime - joint, "steps")
    require(limits.shape == lines.shape == (*strides.shape, 2) == (3, problem.jobs, 2), "limits")
    require(((limits >= 0) & (limits <= periods[:, None, None])).all(), "limits")
    require(np.diff(limits).min() >= 0 and np.diff(limits).max() <= MAX_WINS, "limits")
    require(np.abs(lines).max() < 1e20, "lines")
    widths = np.ones(strides.shape, np.int64)
    return Schedule(scores, fields["start"], counts, periods, limits, lines, strides, widths)


def _unpack_grid(fields: Mapping[str, Any], problem: Problem) -> GridPolicy:
    """A controller that kept one grid for life, whose boxes were stored by their levels."""
    problem = with_prior(problem, fields)
    tree = Boxes.stored(fields["levels"], fields["sizes"], len(problem.rows)).tree
    exact = fields.get("exact", tree.weights[:0])
    tree = tree._replace(weights=np.vstack([tree.weights, exact]))
    epoch = {**fields, **tree._asdict(), "first": 0, "exact": len(exact)}
    return checked_controller([epoch], fields["settled"], problem)


READERS: dict[str, Callable[[Header, Problem], Any]] = {
    "group-sequential": _unpack_group_sequential,
    "grid": _unpack_grid,
    "sequential": _unpack_sequential,
}
"""The kinds of component that are no longer written."""
