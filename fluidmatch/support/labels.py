"""Names that come as numbers, and vectors that come with labels."""

from __future__ import annotations

import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

from fluidmatch.support.errors import InputError, one_of, plain
from fluidmatch.support.text import listed

Names = Sequence[str]


def spelled(name: object) -> str:
    """A name or a label as tidy text. The numbers 1 and 1.0 both spell "1"."""
    if isinstance(name, Real) and not isinstance(name, Integral) and float(name).is_integer():
        name = int(float(name))
    return unicodedata.normalize("NFC", " ".join(str(name).split()))


def name_among(given: object, names: tuple[str, ...], what: str) -> str:
    """The name that a user typed. Letter case does not count, if that leaves no doubt."""
    name = spelled(given)
    alike = [known for known in names if known.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else one_of(name, names, what)


def position(names: tuple[str, ...], given: object, what: str = "job") -> int:
    """Where a job or a worker type is. A number is its position, unless it spells a name."""
    if isinstance(given, str) and given in names:
        return names.index(given)
    if isinstance(given, bool) or not isinstance(given, str | Real):
        return names.index(one_of(given, names, what))
    if isinstance(given, Integral) and spelled(given) not in names and 0 <= int(given) < len(names):
        if any(name.isdecimal() and k != int(name) < len(names) for k, name in enumerate(names)):
            warnings.warn(
                f"The {what} {given} was read as a position, though other numbers are read as "
                f"the names that they spell. Give its name, {names[int(given)]!r}.",
                stacklevel=3,
            )
        return int(given)
    return names.index(one_of(spelled(given), names, what))


def labels_of(values: Any, axis: str = "index") -> list[str] | None:
    """The keys of a dict, or the labels of a series or of one axis of a data frame.

    Labels that only count from 0 are pandas's stand-in for having none.
    """
    found = (
        values if isinstance(values, Mapping) and axis == "index" else getattr(values, axis, None)
    )
    if not isinstance(found, Iterable):
        return None
    counted = type(found).__name__ == "RangeIndex" and list(found) == list(
        range(len(values.T if axis == "columns" else values))
    )
    return None if counted else [spelled(label) for label in found]


def order_of(labels: Names | None, what: str, *namings: Names | None) -> list[int] | None:
    """Where each name is among the labels, by the first naming that they match.

    It is None, which means the order given, if there are no labels or nothing to match them with.
    """
    known = [names for names in namings if names is not None]
    if labels is None or not known:
        return None
    for form in (str, str.casefold):
        for names in known:
            have, want = list(map(form, labels)), list(map(form, names))
            if len(set(have)) == len(have) == len(want) and set(have) == set(want):
                return [have.index(name) for name in want]
    raise InputError(
        f"{what} is labelled {listed(labels)}, where {listed(known[0])} are expected. Use those "
        "labels, once each, or pass a plain list in that order."
    )


def aligned(values: Any, what: str, *namings: Names | None) -> Any:
    """A labelled vector as a list in the order of some names. Any other comes back as it is."""
    if isinstance(values, list | tuple) or (labels := labels_of(values)) is None:
        return values
    order = order_of(labels, what, *namings)
    if order is None:
        return values
    entries = (
        list(values.values())
        if isinstance(values, Mapping)
        else list(map(plain, values.to_numpy()))
    )
    return [entries[k] for k in order]
