"""Markets in TOML, JSON, CSV, TSV and workbooks."""

from __future__ import annotations

import json
import re
import tomllib
import warnings
from pathlib import Path
from typing import Any

from fluidmatch.files.market_tables import market_from_table, market_rows
from fluidmatch.model.market import EXAMPLES, VERSION, Market, check_market, example
from fluidmatch.support.atomic import write_text
from fluidmatch.support.errors import InputError, one_of
from fluidmatch.support.formats import naming, read_bytes
from fluidmatch.support.paths import PathLike, is_file, named
from fluidmatch.tables.cells import key, parse_number, tidy
from fluidmatch.tables.encodings import as_utf8
from fluidmatch.tables.reading import open_table
from fluidmatch.tables.workbooks import is_workbook
from fluidmatch.tables.writing import write_table

MAX_BYTES = 20_000_000
FORMATS = (".toml", ".json", ".csv", ".tsv", ".xlsx")


def load_market(source: PathLike, encoding: str | None = None, sheet: str | None = None) -> Market:
    """An example by name, or a market from a file. Any guess about the file raises a warning.

    Parameters
    ----------
    source
        The name of an example, or a TOML, JSON, CSV, TSV or xlsx file.
    encoding
        The text's encoding, where the guess is wrong.
    sheet
        A workbook's sheet, where several hold tables.

    Returns
    -------
    Market
        The market.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> fm.load_market("expert-novice").jobs
    ('easy', 'hard')
    """
    if isinstance(source, str) and source in EXAMPLES:
        return example(source)
    if not isinstance(source, str | Path) and not hasattr(source, "__fspath__"):
        raise InputError(f"Give an example's name or a path, not {type(source).__name__}.")
    path = named(source)
    if isinstance(source, str) and not re.search(r"[./\\]", source) and not is_file(path):
        return example(source.lower())
    data = read_bytes(source, MAX_BYTES)
    notes = list[str]()
    with naming(source):
        text = "" if is_workbook(data) else as_utf8(data, encoding, notes).decode()
        text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
        if kind := _structured(path.suffix.lower(), text):
            market = Market.from_dict(_parse(kind, text))
        else:
            table = open_table(data, encoding, sheet)
            market = market_from_table(table)
            notes = table.notes
    for note in notes:
        warnings.warn(f"{source}: {note}", stacklevel=2)
    return market


def market_format(path: PathLike) -> str:
    """The ending of a path that a market can be saved to."""
    return one_of(named(path).suffix.lower(), FORMATS, "file ending for a market,")


def save_market(market: Market, path: PathLike) -> None:
    """Write a market atomically, as TOML, JSON, CSV, TSV or xlsx by the path's ending.

    Parameters
    ----------
    market
        The market.
    path
        The file.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> market = fm.load_market("expert-novice")
    >>> fm.save_market(market, "market.toml")
    >>> fm.load_market("market.toml") == market
    True
    """
    check_market(market)
    suffix = market_format(path)
    if suffix in (".toml", ".json"):
        write_text(path, market_text(market, suffix))
    else:
        write_table(path, market_rows(market))


def market_text(market: Market, suffix: str = ".toml") -> str:
    """A market as TOML or JSON, with one line for each row of payoffs."""
    entries: dict[str, Any] = {"version": VERSION} | market.to_dict() | market.origin.to_dict()
    toml = suffix == ".toml"
    lines = []
    for name, value in entries.items():
        text = _spelled(value, toml)
        if name in ("payoff", "chances", "measured", "assumed"):
            rows = ",\n".join(f"    {_spelled(row, toml)}" for row in value)
            text = f"[\n{rows},\n]" if toml else f"[\n{rows}\n  ]"
        lines.append(f"{name} = {text}" if toml else f'  "{name}": {text}')
    return "\n".join(lines) + "\n" if toml else "{\n" + ",\n".join(lines) + "\n}\n"


def _spelled(value: Any, toml: bool) -> str:
    """JSON's text for a list or a string is TOML's too."""
    if toml and isinstance(value, dict):
        return (
            "{ "
            + ", ".join(f"{_toml_key(k)} = {_spelled(v, toml)}" for k, v in value.items())
            + " }"
        )
    return json.dumps(value, ensure_ascii=False)


def _toml_key(name: str) -> str:
    return name if re.fullmatch("[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)


def _structured(suffix: str, text: str) -> str | None:
    if text and suffix in (".toml", ".json"):
        return suffix[1:].upper()
    if text.lstrip().startswith("{"):
        return "JSON"
    return (
        "TOML"
        if re.search(r"^\s*(payoff|chances)\s*=", text, re.MULTILINE | re.IGNORECASE)
        else None
    )


def _parse(kind: str, text: str) -> Any:
    try:
        entries = (
            tomllib.loads(text) if kind == "TOML" else json.loads(text, object_pairs_hook=_once)
        )
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"this is not valid {kind}: {error}. `fluidmatch examples expert-novice --out "
            f"market.{kind.lower()}` writes a template."
        ) from error
    if not isinstance(entries, dict):
        return entries
    names = ("workers", "jobs", "groups", "measured", "assumed")
    return {k: v if key(k) in names else _numbers(v, k) for k, v in entries.items()}


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for name, value in pairs:
        if name in entries:
            raise InputError(f"The key {name!r} is given twice; keep one.")
        entries[name] = value
    return entries


def _numbers(value: Any, where: str, depth: int = 0) -> Any:
    """Numbers that were typed in quotes, such as "90%", as numbers."""
    if not isinstance(value, list) or depth > 2:
        return value
    return [
        parse_number(tidy(item), f"{where}[{k}]", None)
        if isinstance(item, str)
        else _numbers(item, f"{where}[{k}]", depth + 1)
        for k, item in enumerate(value)
    ]
