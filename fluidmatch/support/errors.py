"""The errors that users can cause, and the argument checks that raise them."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real


class InputError(ValueError):
    """A mistake in what was asked. The message names the cause and the cure."""


class TooLargeError(InputError):
    """Work past a stated limit. The message says what would fit."""


def whole_number(value: object, name: str, least: int = 1, most: float = math.inf) -> int:
    """`value` as an int. Floats such as 1e6 are accepted."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} is {value!r}; give a whole number, {least} or more.")
    if not (isinstance(value, Integral) or float(value).is_integer()) or value < least:
        raise InputError(f"{name} is {value}; give a whole number, {least} or more.")
    number = int(value) if isinstance(value, Integral) else int(float(value))
    if number > most:
        raise TooLargeError(f"{name} is {number:,}; the most that fits is {int(most):,}.")
    return number


def real_number(
    value: object, name: str, low: float = 0.0, high: float = math.inf, *, above: bool = False
) -> float:
    """`value` as a finite float in [low, high], or in (low, high] with `above`."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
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
    close = difflib.get_close_matches(str(value).lower(), options, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"Unknown {what} {value!r}.{hint} Choose from: {', '.join(options)}.")


def largest_that_fits(fits: Callable[[int], bool], too_large: int) -> int:
    """The largest n below `too_large` with `fits(n)`, or 0, for the text of a refusal."""
    low, high = 0, too_large
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low
