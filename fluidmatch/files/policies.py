"""Saved policies: a table of counts as CSV, and a grid policy as a versioned .npz archive."""

from __future__ import annotations

import io
import json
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
from fluidmatch.files.tables import Table, open_table, write_table
from fluidmatch.market import Market, check_lifetime, check_market
from fluidmatch.optimal.grid.beliefs import BeliefGrid
from fluidmatch.optimal.grid.model import Controller, distinct_types
from fluidmatch.optimal.grid.policy import GridPolicy
from fluidmatch.support import progress
from fluidmatch.support.atomic import PathLike, replacing
from fluidmatch.support.errors import InputError, TooLargeError
from fluidmatch.support.formats import check_version, naming, opening, read_bytes, require

GRID_FORMAT, GRID_VERSION = "fluidmatch-grid-policy", 1
MAX_BYTES = 4 * 10**9


def check_policy_path(path: PathLike, grid: bool) -> None:
    """Refuse an ending that cannot hold this kind of policy."""
    suffix = Path(path).suffix.lower()
    if grid and suffix in (".csv", ".tsv", ".xlsx"):
        raise InputError(
            f"A grid policy is too long for a table. Save it as {Path(path).with_suffix('.npz')}, "
            "or solve with the method 'lattice'."
        )
    if not grid and suffix in (".npz", ".xlsx"):
        raise InputError(f"This policy is a table. Save it as {Path(path).with_suffix('.csv')}.")


def save_policy(
    policy: Policy, path: PathLike, market: Market | None = None, lifetime: int | None = None
) -> None:
    """Write a policy atomically.

    A grid policy goes to an .npz file, and any other to a CSV table with the same routing. A
    plain function needs the market and lifetime at which to tabulate it.
    """
    check_policy_path(path, isinstance(policy, GridPolicy))
    if isinstance(policy, GridPolicy):
        _save_grid(policy, path)
        return
    if not isinstance(policy, TablePolicy):
        market, lifetime = (
            market or getattr(policy, "market", None),
            lifetime or getattr(policy, "lifetime", None),
        )
        if market is None or lifetime is None:
            raise InputError("To save this policy as a table, pass its market and lifetime too.")
        policy = tabulate(market, policy, lifetime)
    write_table(path, _rows(policy))


def load_policy(path: PathLike, market: Market) -> Policy:
    """Read a saved policy for the jobs of a market."""
    check_market(market)
    data = read_bytes(path, MAX_BYTES)
    with naming(path):
        if data.startswith(b"PK") and b"header.npy" in data[:100]:
            policy = _load_grid(path, data)
            check_policy(market, policy)
            return policy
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
    wanted, width = _header(market), 2 * len(market.jobs)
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
            if not any(cells):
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
    twins = StateIndex(counts).find(counts)
    for r in np.flatnonzero(twins != np.arange(len(counts)))[:1]:
        raise InputError(f"rows {lines[r]} and {lines[twins[r]]} have the same counts. Keep one.")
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


def _save_grid(policy: GridPolicy, path: PathLike) -> None:
    header = {
        "format": GRID_FORMAT,
        "version": GRID_VERSION,
        "market": policy.market.to_dict(),
        "lifetime": policy.lifetime,
        "prices": policy.prices.tolist(),
        "weights": policy.weights,
        "settled": [controller.settled for controller in policy.controllers],
        "forgiving": [controller.grid.forgiving for controller in policy.controllers],
    }
    arrays = {"header": np.array(json.dumps(header))}
    for k, controller in enumerate(policy.controllers):
        arrays[f"levels{k}"], arrays[f"sizes{k}"] = controller.grid.ladder, controller.grid.sizes
        arrays[f"rule{k}"], arrays[f"changes{k}"] = controller.rule, controller.changes
    with replacing(path) as stream:
        np.savez_compressed(stream, **arrays)  # type: ignore[arg-type]


def _load_grid(path: PathLike, data: bytes) -> GridPolicy:
    with opening(path, "a saved grid policy"):
        if (
            sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > MAX_BYTES
        ):
            raise TooLargeError(f"it unpacks to more than the {MAX_BYTES / 1e9:g} GB that fit.")
        arrays = np.load(io.BytesIO(data), allow_pickle=False)
        header = json.loads(str(arrays["header"]))
        check_version(header, GRID_FORMAT, GRID_VERSION)
        market = Market.from_dict(header["market"])
        types, jobs, controllers = len(distinct_types(market)[0]), len(market.jobs), []
        for k, settled in enumerate(header["settled"]):
            forgiving = bool(header["forgiving"][k])
            grid = BeliefGrid.stored(arrays[f"levels{k}"], arrays[f"sizes{k}"], types, forgiving)
            rule, changes = (
                arrays[f"rule{k}"].astype(np.uint8),
                arrays[f"changes{k}"].astype(np.int32),
            )
            require(rule.shape == (grid.nodes,) and rule.max() <= jobs, "rule")
            require(
                ((changes >= 0) & (changes <= [settled, grid.nodes - 1, jobs])).all(), "changes"
            )
            require((np.diff(changes[:, 0]) >= 0).all() and settled >= 0, "ages")
            controllers.append(Controller(grid, rule, changes, int(settled)))
        weights, prices = np.array(header["weights"], float), np.array(header["prices"], float)
        require(len(weights) == len(controllers) and prices.shape == (jobs,), "header")
        require((weights >= 0).all() and weights.sum() <= 1 + 1e-9, "weights")
        return GridPolicy(
            market, check_lifetime(header["lifetime"]), prices, weights.tolist(), controllers
        )
