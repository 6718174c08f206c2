"""The errors that users can cause, and the argument checks that raise them."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal
from itertools import islice
from numbers import Integral, Real
from typing import Any

from fluidmatch.support.text import printable

LONGEST_MESSAGE = 3000

LONGEST_LIST = 100_000
"""The limit on a list that has none of its own."""


class InputError(ValueError):
    """A mistake in what was asked. The message names the cause and the cure.

    Parameters
    ----------
    message
        The cause and the cure.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> try:
    ...     fm.Market([[1.5]], mass=[1], capacity=[1])
    ... except fm.InputError as error:
    ...     print("payoff" in str(error))
    True
    """

    def __init__(self, message: object = "") -> None:
        text = printable(str(message))
        if len(text) > LONGEST_MESSAGE:  # It quotes a huge cell, and the cure comes after that.
            text = f"{text[: LONGEST_MESSAGE // 2]} ... {text[-LONGEST_MESSAGE // 2 :]}"
        super().__init__(text)


class TooLargeError(InputError):
    """Work past a stated limit. The message says what would fit.

    Parameters
    ----------
    message
        The cause and the cure.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> try:
    ...     fm.solve(fm.load_market("chain"), 1000, method="lattice")
    ... except fm.TooLargeError as error:
    ...     print("The largest lifetime that fits" in str(error))
    True
    """


def plain(value: Any) -> Any:
    """A numpy scalar, an array of no dimensions or a `Decimal` as Python's own number."""
    if isinstance(value, Decimal):
        return math.nan if value.is_nan() else float(value)
    if getattr(value, "shape", None) != ():
        return value
    narrow = str(getattr(value, "dtype", "")) in ("float16", "float32")
    return float(str(value)) if narrow else value.item()  # So float32's 0.7 is 0.7.


def several(values: Any, most: int = LONGEST_LIST, what: str = "items") -> list[Any]:
    """Some items as a list. Text, or anything else that is one item, is a list of one.

    More than `most` are refused before the rest are read, since a range may be endless.
    """
    values = plain(values)
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        return [values]
    items = list(islice(values, most + 1))
    if len(items) > most:
        raise TooLargeError(
            f"There are over {most:,} {what}, and at most {most:,} fit. Give fewer."
        )
    return items


def whole_number(value: object, name: str, least: int = 1, most: float = math.inf) -> int:
    """`value` as an int. Floats such as 1e6 are accepted."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} is {value!r}; give a whole number, {least} or more.")
    if not (isinstance(value, Integral) or float(value).is_integer()) or value < least:
        raise InputError(f"{name} is {value}; give a whole number, {least} or more.")
    number = int(value) if isinstance(value, Integral) else int(float(value))
    if number > most:
        shown = f"{number:,}" if number < 10**30 else "huge"
        raise TooLargeError(f"{name} is {shown}; the most that fits is {int(most):,}.")
    return number


def real_number(
    value: Any, name: str, low: float = 0.0, high: float = math.inf, *, above: bool = False
) -> float:
    """`value` as a finite float in [low, high], or in (low, high] with `above`."""
    value = plain(value)
    number = math.nan
    if isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            number = float(value)
    if not (math.isfinite(number) and low <= number <= high) or (above and number == low):
        floor = f"above {low:g}" if above else f"of at least {low:g}"
        ceiling = f" and at most {high:g}" if math.isfinite(high) else ""
        raise InputError(f"{name} is {value!r}; give a number {floor}{ceiling}.")
    return number


def one_of(value: object, options: Iterable[str], what: str) -> str:
    """`value` if it is among `options`; otherwise an error that lists them."""
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    close = difflib.get_close_matches(str(value)[:100].lower(), options, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"Unknown {what} {value!r}.{hint} Choose from: {', '.join(options)}.")


def largest_that_fits(fits: Callable[[int], bool], too_large: int) -> int:
    """The largest n below `too_large` with `fits(n)`, or 0, for the text of a refusal."""
    low = 0
    high = too_large
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low
