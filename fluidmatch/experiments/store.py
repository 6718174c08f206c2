"""A sweep's folder: its settings, and one file for each finished market."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fluidmatch.experiments.trial import Settings
from fluidmatch.market import Market
from fluidmatch.support.atomic import PathLike, write_text
from fluidmatch.support.errors import InputError
from fluidmatch.support.formats import check_version, opening, read_bytes

FORMAT, VERSION = "fluidmatch-sweep", 1


class Store:
    """Opens a folder for these settings. It refuses one that holds another sweep's results."""

    def __init__(self, folder: PathLike, settings: Settings) -> None:
        self.folder, self._settings = Path(folder).expanduser(), settings
        path = self.folder / "settings.json"
        wanted = json.loads(json.dumps({"format": FORMAT, "version": VERSION} | asdict(settings)))
        if not path.exists():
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
        with suppress(OSError, ValueError, LookupError, TypeError):
            record = json.loads(self._path(number).read_bytes())
            whole = len(record["scenarios"]) == len(self._settings.scenarios)
            if whole and record["market"] == market.to_dict():
                return dict(record)
        return None

    def write(self, record: dict[str, Any]) -> None:
        """Store a finished market, atomically."""
        write_text(self._path(record["number"]), json.dumps(record, allow_nan=False) + "\n")

    def _path(self, number: int) -> Path:
        return self.folder / f"market-{number:05}.json"


def _flat(settings: dict[str, Any]) -> dict[str, Any]:
    flat = {key: value for key, value in settings.items() if key != "scenarios"}
    for k, scenario in enumerate(settings["scenarios"]):
        flat |= {f"{key} {k + 1}" if k else key: value for key, value in scenario.items()}
    return flat
