"""What a market that was fitted to records says of where it came from."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from fluidmatch.model.lifetime import Life, Lifetime, as_lifetime
from fluidmatch.support.errors import InputError
from fluidmatch.support.text import number

KEYS = ("lifetimes", "measured", "assumed")

CAPACITY, DEFAULT = "Capacity is", "a default"
"""How the sentence opens that gives a fit's capacity, and what it calls one that was not given."""

REPLACED = "Replaced after the fit: the {}."

FAR = 2.0
"""A life that differs from the records' by more than this factor is pointed out."""


@dataclass(frozen=True)
class Origin:
    """`lifetimes` are the records' lives. The others have a sentence for each part."""

    lifetimes: Lifetime | None = None
    measured: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()

    def assumptions(self, life: Life) -> list[str]:
        """What an answer for these lives rests on, besides the records."""
        used = as_lifetime(life)
        seen = self.lifetimes
        if seen is None or used.with_quit(None) == seen.with_quit(None):
            return list(self.assumed)
        sentence = (
            f"Workers stay for N = {used}. In the records the mean life is {number(seen.mean, 4)}, "
            f"and the median {seen.median:,}."
        )
        if any(not 1 / FAR <= length / used.mean <= FAR for length in (seen.mean, seen.median)):
            sentence += " That is far from N: try --lifetimes observed."
        return [*self.assumed, sentence]

    @property
    def assumes_capacity(self) -> bool:
        """Whether the capacities are a fit's default, which no one stated."""
        return any(s.startswith(CAPACITY) and f"({DEFAULT})" in s for s in self.assumed)

    def was_replaced(self, name: str) -> bool:
        """Whether the user has set this part of the market since the fit."""
        return REPLACED.format(name) in self.assumed

    def after_replacing(self, names: Collection[str]) -> Origin:
        """What is still true once these parts of the market are others."""
        numbers = [name for name in names if name not in ("workers", "jobs")]
        if not numbers or not (self.measured or self.assumed):
            return self
        stale = (CAPACITY,) if "capacity" in numbers else ()
        assumed = [sentence for sentence in self.assumed if not sentence.startswith(stale)]
        assumed += [REPLACED.format(name) for name in numbers]
        return replace(self, assumed=tuple(dict.fromkeys(assumed)))

    def remarks(self, life: Life) -> list[str]:
        """The lines that a summary ends with."""
        measured = [f"Measured: {sentence}" for sentence in self.measured]
        return [*measured, *(f"Assumed: {sentence}" for sentence in self.assumptions(life))]

    def to_dict(self) -> dict[str, Any]:
        """The entries of a market's file."""
        entries = {"measured": list(self.measured), "assumed": list(self.assumed)}
        lives = {"lifetimes": self.lifetimes.to_dict()} if self.lifetimes else {}
        return {key: texts for key, texts in entries.items() if texts} | lives

    @classmethod
    def from_dict(cls, entries: Mapping[str, Any]) -> Origin:
        """The origin in a market's file, checked."""
        for key in KEYS[1:]:
            texts = entries.get(key, [])
            if not isinstance(texts, list) or not all(isinstance(text, str) for text in texts):
                raise InputError(f"{key} is {texts!r}; give a list of sentences, or leave it out.")
        lives = Lifetime.from_dict(entries["lifetimes"]) if "lifetimes" in entries else None
        return cls(lives, *(tuple(entries.get(key, ())) for key in KEYS[1:]))
