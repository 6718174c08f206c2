"""A sweep's folder: its settings, and one file for each finished market."""

from __future__ import annotations

import json
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from fluidmatch.model.market import Market
from fluidmatch.simulation.trial import Settings
from fluidmatch.support.atomic import write_text
from fluidmatch.support.errors import InputError
from fluidmatch.support.formats import check_version, opening, read_bytes
from fluidmatch.support.paths import PathLike, check_unnamed_output, is_file, located

FORMAT, VERSION = "fluidmatch-sweep", 3
"""Version 1 has only built-in policies and the paper's lives. From 2 on, `lifetime` may be a table,
and `own` describes each other policy: a `QueuePolicy` by its settings, and a user's code by its
fingerprint. From 3 on, a `buffer` of null differs by market."""

_RESULTS = re.compile(rb"market,scenario,policy,ratio,standard_error\r?\n")


class Store:
    """Opens a folder for these settings. It refuses one that holds another sweep's results."""

    def __init__(self, folder: PathLike, settings: Settings) -> None:
        self.folder = located(folder)
        self._settings = settings
        path = self.folder / "settings.json"
        wanted = {"format": FORMAT, "version": VERSION} | settings.to_dict()
        self.results = self.folder / "results.csv"
        check_unnamed_output(self.results, "The sweep's results", _RESULTS.match)
        if not is_file(path):
            if any(self.folder.glob("market-*.json")):
                raise InputError(
                    f"{self.folder} has results but no settings.json. Use another folder."
                )
            write_text(path, json.dumps(wanted, indent=1) + "\n")
            return
        with opening(path, "a sweep's settings"):
            found = json.loads(read_bytes(path, 10**7))
            check_version(found, FORMAT, VERSION)
            old, new = _flat(found), _flat(wanted)
        if old != new:
            changes = [
                f"{k} was {old.get(k)}, now {new.get(k)}"
                for k in old | new
                if old.get(k) != new.get(k)
            ]
            raise InputError(
                f"{self.folder} holds a sweep with other settings ({'; '.join(changes[:5])}). "
                "Repeat those settings to resume it, or use another folder."
            )

    def read(self, number: int, market: Market) -> dict[str, Any] | None:
        """A market's stored record. A missing or damaged one is None, and is run again."""
        columns = ("ceiling", *self._settings.policies)
        with suppress(AttributeError, OSError, ValueError, LookupError, TypeError, RecursionError):
            record = json.loads(self._path(number).read_bytes())
            ratios = [s["ratio"][name] for s in record["scenarios"] for name in columns]
            errors = [
                s["standard_error"][name] for s in record["scenarios"] for name in columns[1:]
            ]
            whole = (
                len(record["scenarios"]) == len(self._settings.scenarios)
                and all(map(math.isfinite, ratios + errors))
                and record["indistinguishable"].keys() == {"either", "both"}
                and isinstance(record["warnings"], list)
            )
            if whole and (record["number"], record["market"]) == (number, market.to_dict()):
                return dict(record)
        check_unnamed_output(self._path(number), f"Market {number}'s record", _is_record)
        return None

    def write(self, record: dict[str, Any]) -> None:
        """Store a finished market, atomically."""
        write_text(self._path(record["number"]), json.dumps(record, allow_nan=False) + "\n")

    def _path(self, number: int) -> Path:
        return self.folder / f"market-{number:05}.json"


def _is_record(opening: bytes) -> bool:
    """A record's start, or the zeros that a crash can leave in its place."""
    return b'{"number": '.startswith(opening[:11]) or not opening.strip(b"\0")


def _flat(settings: dict[str, Any]) -> dict[str, Any]:
    nested = "scenarios", "own", "version"
    flat = {key: value for key, value in settings.items() if key not in nested}
    for name, policy in settings.get("own", {}).items():
        flat |= {f"the {key} of the policy {name!r}": value for key, value in policy.items()}
    for k, scenario in enumerate(settings["scenarios"]):
        flat |= {f"{key} {k + 1}" if k else key: value for key, value in scenario.items()}
    return flat
