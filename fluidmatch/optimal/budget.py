"""How much an engine may do."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Budget:
    """`effort` multiplies an engine's own default amount of work."""

    effort: float = 1.0
