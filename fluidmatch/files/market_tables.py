"""A market as a table, with a row for each worker type and a column for each job.

A graded market has a column `outcome` too, and a row of chances for each type and value. What a
fitted market says of its origin follows in rows whose name starts with `#`, as JSON.

A market with groups has a column `group`. Rows with no mass give the other terms: `job_value`,
`job_cost`, and for each group that may not do every job, `eligible` with a yes or a no.
"""

from __future__ import annotations

import csv
import json
import math
import re
from collections.abc import Iterator
from typing import Any

from fluidmatch.model import origin
from fluidmatch.model.market import VERSION, Market
from fluidmatch.support.errors import InputError
from fluidmatch.tables.cells import (
    SHEET_ERROR,
    decimal_mark,
    is_remarks,
    is_total,
    key,
    look_alikes,
    parse_number,
    tidy,
)
from fluidmatch.tables.reading import Table, repeat_note, repeats_header

Row = tuple[int, list[str]]
"""A row's number and its cells."""

_LAYOUT = "The header is worker, mass and the jobs; then come a row per type and a capacity row."
_EXTRAS = {f"#{name}" for name in ("version", *origin.KEYS)}

CELL_LENGTH = 30_000
"""A spreadsheet cuts a longer cell short, so long JSON goes on in further rows."""


TERM_ROWS = {
    "job_values": ("job_value", "job_values", "value"),
    "job_costs": ("job_cost", "job_costs", "cost"),
    "eligible": ("eligible",),
}
"""The names that each term's row may have. We write the first."""

BLANK = "", "-"
YES, NO = ("yes", "y", "true", "1"), ("no", "n", "false", "0")


def market_rows(market: Market) -> Iterator[list[object]]:
    """The table of a market."""
    entries = market.to_dict()

    def row(name: str, mass: object, group: str, outcome: object, cells: Any) -> list[object]:
        return [name, mass, *[group] * bool(market.groups), *[outcome] * market.is_graded, *cells]

    yield row("worker", "mass", "group", "outcome", market.jobs)
    for i, (name, mass) in enumerate(zip(market.workers, entries["mass"], strict=True)):
        group = market.groups[i] if market.groups else ""
        if not market.is_graded:
            yield row(name, mass, group, "", entries["payoff"][i])
        for k, value in enumerate(entries.get("values", ())):
            yield row(name, mass, group, value, market.chances[i, :, k].tolist())
    yield row("capacity", "", "", "", entries["capacity"])
    for term in ("job_values", "job_costs"):
        if term in entries:
            yield row(TERM_ROWS[term][0], "", "", "", entries[term])
    for group, own in market.eligible.items():
        yield row("eligible", "", group, "", ["yes" if job in own else "no" for job in market.jobs])
    for name, value in ({"version": VERSION} | market.origin.to_dict()).items():
        text = json.dumps(value, ensure_ascii=False, separators=(",", ":"))
        for start in range(0, len(text), CELL_LENGTH):
            yield [f"#{name}", text[start : start + CELL_LENGTH]]


def _without_extras(rows: list[Row]) -> tuple[list[Row], dict[str, object]]:
    """The other rows, and the entries of those that start with #."""
    texts: dict[str, str] = {}
    others = []
    for n, row in rows:
        name, *rest = filter(None, row)
        if not rest:  # A program that changed the separators took this row for a comment.
            name, *rest = next(csv.reader([name]))
        if key(name) in _EXTRAS and len(rest) == 1:
            texts[key(name)[1:]] = texts.get(key(name)[1:], "") + rest[0]
        else:
            others.append((n, row))
    entries = {}
    for name, text in texts.items():
        try:
            entries[name] = json.loads(text)
        except (ValueError, RecursionError):
            raise InputError(f"the row #{name} is damaged. Delete it, or fit again.") from None
    return others, entries


def _without_total(
    types: list[Row], name: int, mass: int, table: Table, mark: str | None
) -> list[Row]:
    """Set a closing total aside. A last type of that name stays, unless its mass is the sum."""
    if len(types) < 2 or not is_total(types[-1][1][name]):
        return types
    *others, (line, last) = types
    try:
        masses = {row[name]: parse_number(row[mass], "", mark) for _, row in others}
        is_sum = not last[mass] or math.isclose(
            parse_number(last[mass], "", mark), sum(masses.values()), rel_tol=0.01
        )
    except InputError:
        return types
    if is_sum:
        table.notes.append(f"Row {line} is a total, and was set aside.")
    return others if is_sum else types


def market_from_table(table: Table) -> Market:
    """The market in a table as people save it."""
    rows = [(n, [tidy(cell) for cell in row]) for n, row in enumerate(table.rows(0), 1)]
    rows, entries = _without_extras([(n, row) for n, row in rows if any(row)])
    top = next(
        (
            k
            for k, (_, row) in enumerate(rows)
            if "mass" in map(key, row) and sum(map(bool, row)) > 1
        ),
        None,
    )
    if top is None:
        raise InputError(f"no row has a column named 'mass'. {_LAYOUT}")
    width = max(len(row) for _, row in rows[top:])
    (line, header), *body = [(n, row + [""] * (width - len(row))) for n, row in rows[top:]]
    repeats = [n for n, row in body if repeats_header(row, header, n)]
    table.notes += repeat_note(repeats)
    body = [(n, row) for n, row in body if n not in repeats]
    used = [c for c in range(width) if header[c] or any(row[c] for _, row in body)]
    mass = list(map(key, header)).index("mass")
    others = [c for c in used if c != mass]
    named = [c for c in others if key(header[c]) in ("worker", "workers", "worker_type")]
    name = (named or others or [width])[0]
    if not named and name > mass:
        raise InputError(f"row {line} has no column of worker names. {_LAYOUT}")
    remarks = [
        c
        for c in others
        if c != name
        and is_remarks(header[c])
        and not any(re.fullmatch(r"[\d.,% ]+", row[c]) for _, row in body)
    ]
    table.notes += [f"The column {header[c]!r} holds text, so it is not a job." for c in remarks]
    capacities = [row for _, row in body if key(row[name]) == "capacity"]
    # A job that is named like one of these columns has a capacity.
    no_jobs = [c for c in others if c != name and all(row[c] in BLANK for row in capacities)]
    grouped = [c for c in no_jobs if key(header[c]) in ("group", "groups")][:1]
    of_types = [mass, *(c for c in no_jobs if key(header[c]) == "outcome")]
    body, term_rows = _without_terms(body, name, of_types)
    names = [row[name] for _, row in body]
    graded = [c for c in others if key(header[c]) == "outcome" and len(set(names)) < len(names)]
    jobs = [c for c in others if c not in (name, *remarks, *graded, *grouped)]
    for c in jobs:
        if not header[c]:
            n, row = next((n, row) for n, row in rows[top:] if any(row[c : c + 1]))
            raise InputError(
                f"row {n}, column {c + 1} holds {row[c]!r}, and that column has no job name in row "
                f"{line}. Name it or clear it. With decimal commas, separate cells by semicolons."
            )
    numeric = [*body, *term_rows["job_values"], *term_rows["job_costs"]]
    mark = decimal_mark(row[c] for _, row in numeric for c in (mass, *jobs)) or table.mark

    def number(n: int, row: list[str], c: int, most: float = math.inf) -> float:
        where = f"row {n}, column {header[c]!r}"
        value = parse_number(row[c], where, mark)
        if not 0 <= value <= most:
            cure = (
                "a chance from 0 to 1, or a percentage with its % sign"
                if most == 1
                else "0 or more"
            )
            raise InputError(f"{where}: {row[c]!r} is out of range for {row[name]!r}; give {cure}.")
        return value

    limits = [(n, row) for n, row in body if key(row[name]) == "capacity"]
    types = [(n, row) for n, row in body if key(row[name]) != "capacity"]
    types = _without_total(types, name, mass, table, mark)
    if len(limits) != 1:
        found = f"rows {limits[0][0]} and {limits[1][0]} are both" if limits else "no row is"
        raise InputError(f"{found} named 'capacity'. {_LAYOUT}")
    if limits[0][1][mass] not in BLANK:
        raise InputError(
            f"row {limits[0][0]}, column {header[mass]!r}: the capacity row has no mass. Leave the "
            "cell empty, and put each capacity under its job."
        )
    for n, row in [(line, header), *types]:
        for c in (name, *grouped, *jobs):
            if SHEET_ERROR.fullmatch(row[c]) or (row[c] == "#N/A"):
                raise InputError(f"row {n}, column {c + 1} holds the error {row[c]}. Mend it.")
    seen: dict[str, int] = {}
    for n, row in types:
        if not row[name] or (seen.setdefault(row[name], n) != n and not graded):
            fault = f"repeats the name {row[name]!r}" if row[name] else "has no worker name"
            raise InputError(f"row {n}, column {name + 1} {fault}. Give each type its own.")
    by_type = [[(n, row) for n, row in types if row[name] == worker] for worker in seen]
    entries |= {
        "mass": [number(*own[0], mass) for own in by_type],
        "capacity": [number(*limits[0], c) for c in jobs],
        "workers": list(seen),
        "jobs": [header[c] for c in jobs],
    }
    for term in ("job_values", "job_costs"):
        entries |= _amounts(term, term_rows[term], {header[c]: c for c in jobs}, mark)
    if grouped:
        entries["groups"] = groups = [_group_of(own, name, grouped[0]) for own in by_type]
        if pair := look_alikes(groups):
            alike = f"The groups {pair[0]!r} and {pair[1]!r} look alike."
            if "version" not in entries:  # A market that we saved has had its names checked.
                raise InputError(f"{alike} Spell them the same, or make them differ by more.")
            table.notes.append(f"{alike} They were kept apart.")
    entries["eligible"] = _eligible(term_rows["eligible"], grouped, {header[c]: c for c in jobs})
    if not graded:
        payoff = [[number(n, row, c, 1) for c in jobs] for n, row in types]
        return Market.from_dict(entries | {"payoff": payoff})
    values = [
        [parse_number(row[graded[0]], f"row {n}, column 'outcome'", mark) for n, row in own]
        for own in by_type
    ]
    for own, paid, first in zip(by_type, values, (own[0] for own in by_type), strict=True):
        same_mass = all(
            not row[mass] or number(n, row, mass) == number(*first, mass) for n, row in own
        )
        if paid != values[0] or not same_mass:
            raise InputError(
                f"the rows of {first[1][name]!r}, from row {first[0]} on, must have one mass, and "
                f"the outcomes {values[0]} in that order. Mend them."
            )
    chances = [[[number(n, row, c, 1) for n, row in own] for c in jobs] for own in by_type]
    return Market.from_dict(entries | {"values": values[0], "chances": chances})


def _without_terms(
    body: list[Row], name: int, of_types: list[int]
) -> tuple[list[Row], dict[str, list[Row]]]:
    """The other rows, and those of each term, which are blank in the columns `of_types`."""
    blank = [(n, row) for n, row in body if all(row[c] in BLANK for c in of_types)]
    terms = {
        term: [(n, row) for n, row in blank if key(row[name]) in names]
        for term, names in TERM_ROWS.items()
    }
    taken = {n for rows in terms.values() for n, _ in rows}
    return [(n, row) for n, row in body if n not in taken], terms


def _amounts(term: str, rows: list[Row], jobs: dict[str, int], mark: str | None) -> dict[str, Any]:
    """The entry of the jobs' values or costs, if there is a row for it."""
    if len(rows) > 1:
        raise InputError(f"rows {rows[0][0]} and {rows[1][0]} both give the {term}. Keep one.")
    if not rows:
        return {}
    ((n, row),) = rows
    return {term: [parse_number(row[c], f"row {n}, column {j!r}", mark) for j, c in jobs.items()]}


def _group_of(rows: list[Row], name: int, column: int) -> str:
    """The group in the rows of one type."""
    (line, first), *_ = rows
    groups = list(dict.fromkeys(row[column] for _, row in rows if row[column]))
    if len(groups) != 1:
        fault = f"is in both {groups[0]!r} and {groups[1]!r}" if groups else "has no group"
        raise InputError(f"row {line}: the type {first[name]!r} {fault}. Give each type one group.")
    return groups[0]


def _eligible(rows: list[Row], grouped: list[int], jobs: dict[str, int]) -> dict[str, list[str]]:
    eligible = dict[str, list[str]]()
    for n, row in rows:
        group = row[grouped[0]] if grouped else ""
        if not group or group in eligible:
            fault = f"is a second one for {group!r}" if group else "names no group"
            raise InputError(
                f"row {n}, of eligible jobs, {fault}. Give a group one such row, with its name in "
                "the column 'group'."
            )
        for job, c in jobs.items():
            if key(row[c]) not in YES + NO:
                raise InputError(f"row {n}, column {job!r} holds {row[c]!r}; give yes or no.")
        eligible[group] = [job for job, c in jobs.items() if key(row[c]) in YES]
    return eligible
