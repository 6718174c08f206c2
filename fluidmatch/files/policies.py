"""Saved policies: a table of counts as CSV, or any policy as a versioned .npz archive."""

from __future__ import annotations

import io
import warnings
import zipfile
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from fluidmatch.dynamics.count_states import COUNT, MAX_COUNT, StateIndex
from fluidmatch.dynamics.policy import Policy, check_policy, check_probabilities
from fluidmatch.dynamics.table import TablePolicy, tabulate
from fluidmatch.files.cells import key, parse_number, tidy
from fluidmatch.files.tables import Table, open_table, repeats_header, write_table
from fluidmatch.lifetime import Life
from fluidmatch.market import Market, check_life, check_market
from fluidmatch.optimal.policy.archive import Archived, from_arrays, to_arrays
from fluidmatch.optimal.policy.graph import as_graph
from fluidmatch.support import progress
from fluidmatch.support.atomic import replacing
from fluidmatch.support.errors import InputError, TooLargeError
from fluidmatch.support.formats import naming, opening, read_bytes
from fluidmatch.support.paths import PathLike, named

MAX_BYTES = 4 * 10**9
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
    check_policy_path(path, isinstance(policy, Archived) and not isinstance(policy, TablePolicy))
    if not isinstance(policy, Archived):
        market = market or getattr(policy, "market", None)
        lifetime = lifetime or getattr(policy, "lifetime", None)
        if market is None or lifetime is None:
            raise InputError("To save this policy as a table, pass its market and lifetime too.")
        lifetime = check_life(market, lifetime)
        if isinstance(lifetime, int) and len(market.values) == 2:
            policy = tabulate(market, policy, lifetime)
        else:
            check_policy_path(path, archived=True)
            policy = as_graph(market, policy, lifetime)
    if isinstance(policy, TablePolicy) and named(path).suffix.lower() != ".npz":
        write_table(path, _rows(policy))
        return
    with replacing(path) as stream:
        np.savez_compressed(stream, **to_arrays(policy))  # type: ignore[arg-type]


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


def _rows(policy: TablePolicy) -> Iterator[Sequence[object]]:
    yield _header(policy.market)
    order = np.argsort(policy.counts.sum(axis=1), kind="stable")
    for start in progress.each(range(0, len(order), 50_000), "Saving the policy"):
        rows = order[start : start + 50_000]
        yield from map(
            list.__add__, policy.counts[rows].tolist(), policy.probabilities[rows].tolist()
        )


def _from_table(table: Table, market: Market) -> TablePolicy:
    wanted = _header(market)
    width = 2 * len(market.jobs)
    rows = enumerate(table.rows, 1)
    header = next((row for _, row in rows if any(key(c).endswith("_wins") for c in row)), [])
    columns = _columns([tidy(cell) for cell in header], wanted)
    lines, values = array("q"), array("d")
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
    first = StateIndex(counts).find(counts)
    for r in np.flatnonzero(first != np.arange(len(counts)))[:1]:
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
