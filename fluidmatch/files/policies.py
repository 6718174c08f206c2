"""Saved policies: a table of counts as CSV, or any policy as a versioned .npz archive."""

from __future__ import annotations

import io
import warnings
import zipfile
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fluidmatch.dynamics.count_states import COUNT, MAX_COUNT, StateIndex
from fluidmatch.dynamics.group_policy import GroupPolicy, by_group
from fluidmatch.dynamics.policy import Policy, check_eligible, check_policy, check_probabilities
from fluidmatch.dynamics.table import TablePolicy, tabulate
from fluidmatch.model.groups import Group, group_number, groups_of, own_market
from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import Market, check_life, check_market
from fluidmatch.optimal.policy.archive import Archived, from_arrays, to_arrays
from fluidmatch.optimal.policy.graph import as_graph
from fluidmatch.optimal.problem import Problem
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array
from fluidmatch.support.atomic import replacing
from fluidmatch.support.errors import InputError, TooLargeError
from fluidmatch.support.formats import naming, opening, read_bytes
from fluidmatch.support.paths import PathLike, named
from fluidmatch.tables.cells import key, parse_number, tidy
from fluidmatch.tables.reading import Table, open_table, repeats_header
from fluidmatch.tables.writing import write_table

MAX_BYTES = 4 * 10**9
GROUP = "group"
"""The header of a table's column of groups."""

TABLE_ENDINGS = (".csv", ".tsv", ".xlsx")


def check_policy_path(path: PathLike, archived: bool) -> None:
    """Refuse an ending that cannot hold this kind of policy."""
    suffix = named(path).suffix.lower()
    if archived and suffix in TABLE_ENDINGS:
        raise InputError(
            "A grid or points policy is too large for a table, and a table has no place for "
            "three grades, quits or a random life. Save it as "
            f"{Path(path).with_suffix('.npz')}."
        )
    if not archived and suffix == ".xlsx":
        raise InputError(f"This policy is a table. Save it as {Path(path).with_suffix('.csv')}.")


def save_policy(
    policy: Policy, path: PathLike, market: Market | None = None, lifetime: Life | None = None
) -> None:
    """Write a policy atomically.

    A solver's policy can go to an .npz archive, and an exact engine's also to a CSV table with the
    same routing. Any other is tabulated over its histories, which needs a market and a short life.

    Parameters
    ----------
    policy
        A WHO policy: a function from a history to the chance of each job, idle last.
    path
        The file.
    market
        For a plain function, the market at which to tabulate it.
    lifetime
        For a plain function, the lifetime likewise.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> market = fm.load_market("expert-novice")
    >>> fm.save_policy(fm.solve(market, 3).policy, "policy.csv")
    >>> fm.load_policy("policy.csv", market)([("hard", 0)]).round(6).tolist()
    [1.0, 0.0, 0.0]
    """
    if _is_stored(policy):
        check_policy_path(path, archived=not _is_table(policy))
    else:
        market = market or getattr(policy, "market", None)
        lifetime = lifetime or getattr(policy, "lifetime", None)
        if market is None or lifetime is None:
            raise InputError("To save this policy as a table, pass its market and lifetime too.")
        lifetime = check_life(market, lifetime)
        check_policy_path(path, archived=not Problem.of(market, lifetime).is_binomial)
        policy = _tabulated(market, policy, lifetime)
    if _is_table(policy) and named(path).suffix.lower() != ".npz":
        write_table(path, _rows(policy))
        return
    with replacing(path) as stream:
        np.savez_compressed(stream, **to_arrays(policy))  # type: ignore[arg-type]


def _parts(policy: Policy) -> list[Policy]:
    return list(filter(None, policy.parts)) if isinstance(policy, GroupPolicy) else [policy]


def _is_stored(policy: Policy) -> bool:
    """Whether a policy has a form that a file holds as it is."""
    return all(isinstance(part, Archived) for part in _parts(policy))


def _is_table(policy: Policy) -> bool:
    return all(isinstance(part, TablePolicy) for part in _parts(policy))


def _tabulated(market: Market, policy: Policy, lifetime: Life) -> Policy:
    """Any policy on the tree, as a table where that can hold it, and otherwise as a graph."""
    if market.groups:
        pairs = zip(groups_of(market), by_group(market, policy).parts, strict=True)
        parts = [part and _tabulated(own_market(market, g), part, lifetime) for g, part in pairs]
        return GroupPolicy(market, parts)
    if isinstance(lifetime, int) and len(market.values) == 2:
        return tabulate(market, policy, lifetime)
    return as_graph(market, policy, lifetime)


def load_policy(path: PathLike, market: Market) -> Policy:
    """Read a saved policy for the jobs of a market.

    Parameters
    ----------
    path
        The file.
    market
        The market.

    Returns
    -------
    Policy
        The policy, which can be called, evaluated and simulated.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> market = fm.load_market("expert-novice")
    >>> fm.save_policy(fm.solve(market, 3).policy, "policy.npz")
    >>> round(fm.evaluate(market, fm.load_policy("policy.npz", market), 3).value, 6)
    0.772451
    """
    check_market(market)
    data = read_bytes(path, MAX_BYTES)
    with naming(path):
        if data.startswith(b"PK") and b"header.npy" in data[:100]:
            policy = _from_archive(path, data)
            check_policy(market, policy)
            return policy
        if len(market.values) > 2:
            raise InputError(
                "a table of wins and losses cannot serve more than two grades. Use an .npz."
            )
        table = open_table(data)
        loaded = _from_table(table, market)
    for note in table.notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return loaded


def _header(market: Market) -> list[str]:
    return [
        *(f"{job}_{kind}" for job in market.jobs for kind in ("wins", "losses")),
        *market.actions,
    ]


def _rows(policy: Any) -> Iterator[Sequence[object]]:
    """A policy for groups has a first column with the group, and 0 at a job that it may not do."""
    market = policy.market
    is_grouped = isinstance(policy, GroupPolicy)
    yield [GROUP] * is_grouped + _header(market)
    groups = groups_of(market if is_grouped else market.replaced(groups=None, eligible=None))
    for group, part in zip(groups, policy.parts if is_grouped else [policy], strict=True):
        order = np.zeros(0, int) if part is None else part.counts.sum(axis=1).argsort(kind="stable")
        for start in progress.each(range(0, len(order), 50_000), "Saving the policy"):
            rows = order[start : start + 50_000]
            counts = np.zeros((len(rows), 2 * len(market.jobs)), COUNT)
            choices = np.zeros((len(rows), len(market.actions)))
            counts[:, _count_columns(group)] = part.counts[rows]
            choices[:, group.actions] = part.probabilities[rows]
            for left, right in zip(counts.tolist(), choices.tolist(), strict=True):
                yield [group.name] * is_grouped + left + right


def _count_columns(group: Group) -> Array:
    return (2 * group.jobs[:, None] + np.arange(2)).ravel()


def _from_table(table: Table, market: Market) -> Policy:
    wanted = _header(market)
    width = 2 * len(market.jobs)
    rows = enumerate(table.rows(0), 1)
    header = next((row for _, row in rows if any(key(c).endswith("_wins") for c in row)), [])
    names = [tidy(cell) for cell in header]
    is_extra = len(list(filter(None, names))) > len(wanted)
    owner = next((c for c, name in enumerate(names) if is_extra and key(name) == GROUP), None)
    columns = _columns(["" if c == owner else name for c, name in enumerate(names)], wanted)
    lines, values, owners = array("q"), array("d"), list[str]()
    for n, row in rows:
        try:
            values.extend([float(row[c]) for c in columns])
            extra = row[len(header) :]
        except (ValueError, IndexError):
            cells = [tidy(cell) for cell in row] + [""] * len(header)
            if not any(cells) or repeats_header(row, header, n):
                continue
            for c, name in zip(columns, wanted, strict=True):
                values.append(parse_number(cells[c], f"row {n}, column {name!r}", ","))
            extra = cells[len(header) :]
        if any(map(tidy, extra)):
            raise InputError(f"row {n} has more cells than the header. Remove the extra ones.")
        lines.append(n)
        if owner is not None:
            owners.append(row[owner] if owner < len(row) else "")
    if not lines:
        raise InputError("the policy has no rows. Give one for each count that it reaches.")
    numbers = np.frombuffer(values).reshape(len(lines), -1)
    counts, choices = numbers[:, :width], numbers[:, width:]
    for r, c in np.argwhere(~((counts >= 0) & (counts < MAX_COUNT) & (counts == counts.round())))[
        :1
    ]:
        raise InputError(
            f"row {lines[r]}, column {wanted[c]!r}: {counts[r, c]:g} is not a count. Give a whole "
            f"number from 0 to {MAX_COUNT - 1}."
        )
    suspect = ~(np.abs(choices.sum(axis=1) - 1) <= 1e-14) | (choices < 0).any(axis=1)
    for r in np.flatnonzero(suspect):
        choices[r] = check_probabilities(market, choices[r], f"In row {lines[r]}".__str__)
    if owner is None:
        return _table(market, counts, choices, np.array(lines))
    number_of = {cell: group_number(market, tidy(cell)) for cell in dict.fromkeys(owners)}
    numbers = np.array([number_of[cell] for cell in owners])
    parts: list[Policy | None] = [None] * len(groups_of(market))
    for number, group in enumerate(groups_of(market)):
        own = numbers == number
        check_eligible(market, group, choices[own])
        if len(group.jobs) and market.mass[group.types].any() and not own.any():
            raise InputError(f"the policy has no rows for the group {group.name!r}. Add them.")
        if len(group.jobs) and own.any():
            own_counts = counts[own][:, _count_columns(group)]
            own_choices = choices[own][:, group.actions]
            own_lines = np.array(lines)[own]
            parts[number] = _table(own_market(market, group), own_counts, own_choices, own_lines)
    return GroupPolicy(market, parts)


def _table(market: Market, counts: Array, choices: Array, lines: Array) -> TablePolicy:
    first = StateIndex(counts).find(counts)
    if (repeated := first != np.arange(len(counts))).any():
        r = repeated.argmax()
        raise InputError(f"rows {lines[r]} and {lines[first[r]]} have the same counts. Keep one.")
    return TablePolicy(market, counts.astype(COUNT), choices.copy())


def _columns(header: list[str], wanted: list[str]) -> list[int]:
    present = [c for c, name in enumerate(header) if name]
    if [header[c] for c in present] == wanted:
        return present
    for form in (str, key):
        names = [form(name) for name in header]
        if sorted(filter(None, names)) == sorted({form(name) for name in wanted}):
            return [names.index(form(name)) for name in wanted]
    raise InputError(
        f"its columns are {', '.join(filter(None, header)) or 'missing'}, and a policy for this "
        f"market needs {', '.join(wanted)}. Use the market that it was saved for."
    )


def _from_archive(path: PathLike, data: bytes) -> Policy:
    with opening(path, "a saved policy"):
        entries = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if sum(entry.file_size for entry in entries) > MAX_BYTES:
            raise TooLargeError(f"it unpacks to more than the {MAX_BYTES / 1e9:g} GB that fit.")
        return from_arrays(np.load(io.BytesIO(data), allow_pickle=False))
