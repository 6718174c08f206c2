"""What a check reports."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

HOLDS, CAVEAT, FAILS = "holds", "holds with a caveat", "does not reproduce"


@dataclass(frozen=True)
class Finding:
    """One row of the table. `strictly` is False if the claim holds only in a weaker reading."""

    claim: str
    paper: str
    ours: str
    method: str
    holds: bool
    strictly: bool = True

    @property
    def verdict(self) -> str:
        return FAILS if not self.holds else HOLDS if self.strictly else CAVEAT


def numbers(values: Iterable[float], digits: int = 3) -> str:
    """Some numbers, for a cell of the table."""
    return ", ".join(f"{round(value, 12) + 0.0:.{digits}g}" for value in values)
