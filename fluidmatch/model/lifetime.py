"""How long a worker stays: the length of her life, and her chance of quitting before its end.

The paper's workers all stay exactly N periods. Here a length L may be random (footnote 6). It is
drawn apart from her type, and the platform does not know it. S(t) = P(L > t) is the chance that
she is there at the age t, quits aside. After a job with the outcome o she also quits with the
chance `quit[o]`. An idle period ages her, and she never quits after one.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fluidmatch.support.arrays import Array, as_typed, frozen
from fluidmatch.support.errors import (
    InputError,
    TooLargeError,
    one_of,
    real_number,
    several,
    whole_number,
)
from fluidmatch.support.text import number

MAX_LIFETIME = 10**12

MAX_AGES = 2_000_000
"""A distribution of lengths is held as an array, unless it is fixed or geometric."""

MAX_OBSERVED = 10**8
"""So many lengths of lives can be given one by one, which is more than any log that fits has."""

MAX_QUITTING_AGES = 100_000
"""With quits even V* takes a pass over every age, unless lives are geometric."""

POISSON_DEVIATIONS = 10
"""A Poisson life is cut this many standard deviations past its mean, where under 1e-20 is left."""

SUM_SLACK = 1e-6
"""Chances may miss a sum of 1 by this much, as 0.3333333 three times does."""

KINDS = ("fixed", "poisson", "geometric", "observed")


@dataclass(frozen=True, init=False, repr=False)
class Lifetime:
    """A random length of life, and the chance of quitting after each outcome.

    It goes wherever a lifetime N does. Workers then arrive at the rate `mass` / `mean`, where the
    mean leaves quits aside. So quits shrink the workforce.

    Parameters
    ----------
    chances
        The chance of each length, from 1.
    quit
        The chance of leaving after each outcome of a job: after a loss and after a win, or one for
        each of a graded market's `values`.

    Attributes
    ----------
    kind
        "fixed", "poisson", "geometric" or "observed". Any list of chances is "observed".
    mean
        The mean length, quits aside.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> life = fm.Lifetime([0.2, 0.3, 0.5], quit=[0.1, 0])
    >>> round(life.mean, 9), life.longest
    (2.3, 3)
    """

    kind: str
    mean: float
    quit: tuple[float, ...]
    frequencies: tuple[tuple[int, float], ...]
    """For observed lives: each length with its chance or its count, just as it was given."""

    def __init__(self, chances: ArrayLike, quit: ArrayLike | None = None) -> None:
        given = _numbers(chances, "chances", "Lifetime([0.2, 0.3, 0.5]), or Lifetime.fixed(30)")
        checked = [
            real_number(chance, f"The chance of a life of {length}", 0, 1)
            for length, chance in enumerate(given, 1)
        ]
        if abs(sum(checked) - 1) > SUM_SLACK:
            raise InputError(
                f"The chances of the lengths sum to {sum(checked):.9g}, and must sum to 1. Divide "
                "them by their sum, or for a list of lengths use Lifetime.observed."
            )
        self._set_frequencies(dict(enumerate(checked, 1)), quit)

    @classmethod
    def fixed(cls, length: int, quit: ArrayLike | None = None) -> Self:
        """Every life has this length, unless the worker quits.

        Examples
        --------
        >>> import fluidmatch as fm
        >>> print(fm.Lifetime.fixed(30, quit=[0.1, 0]))
        30 (quit 0.1, 0)
        """
        return cls._of("fixed", whole_number(length, "The lifetime N", most=MAX_LIFETIME), quit)

    @classmethod
    def geometric(cls, mean: float, quit: ArrayLike | None = None) -> Self:
        """A worker leaves after each period with the chance 1 / `mean`, so her age tells nothing.

        Examples
        --------
        >>> import fluidmatch as fm
        >>> fm.Lifetime.geometric(4).survival(3).tolist()
        [1.0, 0.75, 0.5625]
        """
        return cls._of("geometric", real_number(mean, "The mean life", 1, MAX_LIFETIME), quit)

    @classmethod
    def poisson(cls, mean: float, quit: ArrayLike | None = None) -> Self:
        """A life is one period, and then a Poisson number more.

        Examples
        --------
        >>> import fluidmatch as fm
        >>> print(fm.Lifetime.poisson(30))
        30 on average (poisson)
        """
        return cls._of("poisson", real_number(mean, "The mean life", 1, MAX_LIFETIME), quit)

    @classmethod
    def observed(cls, lengths: ArrayLike, quit: ArrayLike | None = None) -> Self:
        """Each of these lengths is equally likely.

        Examples
        --------
        >>> import fluidmatch as fm
        >>> fm.Lifetime.observed([3, 12, 45]).mean
        20.0
        """
        given = Counter(
            _numbers(lengths, "lengths", "Lifetime.observed([3, 12, 40])", MAX_OBSERVED)
        )
        counts = {whole_number(n, "The length of a life"): times for n, times in given.items()}
        return cls.from_frequencies(counts, quit)

    @classmethod
    def from_frequencies(cls, frequencies: Mapping[int, float], quit: ArrayLike | None) -> Self:
        """The lengths in proportion to their frequencies, which are checked already."""
        life = cls.__new__(cls)
        life._set_frequencies(frequencies, quit)
        return life

    @classmethod
    def _of(cls, kind: str, mean: float, quit: ArrayLike | None) -> Self:
        life = cls.__new__(cls)
        life._set(kind, mean, quit, ())
        return life

    def _set_frequencies(self, frequencies: Mapping[int, float], quit: ArrayLike | None) -> None:
        pairs = tuple(sorted((n, weight) for n, weight in frequencies.items() if weight > 0))
        if len(pairs) == 1:
            self._set("fixed", pairs[0][0], quit, ())
        else:
            mean = math.fsum(n * w for n, w in pairs) / math.fsum(w for _, w in pairs)
            self._set("observed", mean, quit, pairs)

    def _set(self, kind: str, mean: float, quit: Any, frequencies: tuple[Any, ...]) -> None:
        given = [] if quit is None else _numbers(quit, "quit", "[0.1, 0], after a loss and a win")
        chances = tuple(real_number(chance, "A chance of quitting", 0, 1) for chance in given)
        self.__dict__.update(kind=kind, mean=mean, quit=chances, frequencies=frequencies)
        most = MAX_QUITTING_AGES if self.quits else MAX_AGES
        if most < self.longest < math.inf and not self.is_papers:
            raise TooLargeError(
                f"These lives last up to {self.longest:,} periods, and {most:,} fit"
                + " with quits" * self.quits
                + ". Use shorter ones, or Lifetime.geometric, which fits at any mean."
            )

    def with_quit(self, quit: ArrayLike | None) -> Self:
        """The same lengths, with other chances of quitting."""
        life = type(self).__new__(type(self))
        life._set(self.kind, self.mean, quit, self.frequencies)
        return life

    @property
    def quits(self) -> bool:
        """Whether a worker may quit."""
        return any(self.quit)

    @property
    def is_papers(self) -> bool:
        """Whether every worker stays exactly N periods, as in the paper."""
        return self.kind == "fixed" and not self.quits

    @property
    def is_memoryless(self) -> bool:
        """Whether a worker's age tells nothing of her future."""
        return self.kind == "geometric"

    @property
    def longest(self) -> Any:
        """The longest life, which is infinite if lives are geometric."""
        if self.kind == "observed":
            return self.frequencies[-1][0]
        if self.kind == "poisson" and self.mean > 1:
            return math.ceil(self.mean + POISSON_DEVIATIONS * (math.sqrt(self.mean) + 2))
        return math.inf if self.is_memoryless and self.mean > 1 else int(self.mean)

    @property
    def median(self) -> int:
        """The least length that half of the lives do not pass."""
        if self.kind in ("observed", "poisson"):
            return int(np.argmax(self._survival <= 0.5))
        if self.longest < math.inf:
            return int(self.longest)
        return math.ceil(math.log(0.5) / math.log1p(-1 / self.mean))

    @cached_property
    def _survival(self) -> Array:
        """S(0) to S(longest), for a Poisson or an observed life."""
        chances = np.zeros(self.longest + 1)
        if self.kind == "poisson":
            from scipy.special import gammaln, xlogy

            more = np.arange(self.longest)
            chances[:-1] = np.exp(xlogy(more, self.mean - 1) - (self.mean - 1) - gammaln(more + 1))
        for length, weight in self.frequencies:
            chances[length - 1] = weight
        tails = chances[::-1].cumsum()[::-1]
        return frozen(tails / tails[0])

    def survival(self, ages: int, first: int = 0) -> Array:
        """S(t), for so many first ages, or for those of them from the age `first` on."""
        if self.is_memoryless:
            return (1 - 1 / self.mean) ** np.arange(first, ages)
        if self.kind == "fixed":
            return 1.0 * (np.arange(first, ages) < self.mean)
        there = self._survival[first:ages]
        return np.pad(there, (0, ages - first - len(there)))

    def stays(self, ages: int, first: int = 0) -> Array:
        """S(t + 1) / S(t), for the same ages: the chance that a life goes on."""
        if self.is_memoryless:
            return np.full(ages - first, 1 - 1 / self.mean)
        there = self.survival(ages + 1, first)
        return np.divide(there[1:], there[:-1], out=np.zeros(ages - first), where=there[:-1] > 0)

    def stay(self, age: int, periods: int = 1) -> float:
        """The chance that a life goes on from one age, for so many periods."""
        if self.is_memoryless:
            return float((1 - 1 / self.mean) ** periods)
        if age + periods >= self.longest or self.kind == "fixed":
            return float(age + periods < self.longest)
        return float(self._survival[age + periods] / max(self._survival[age], 5e-324))

    @cached_property
    def _remaining(self) -> Array:
        there = self._survival[:-1]
        return there[::-1].cumsum()[::-1] / np.maximum(there, 5e-324)

    def remaining(self, age: int) -> float:
        """The mean periods from an age on, that one included, for a worker who never quits."""
        if self.is_memoryless:
            return self.mean
        if self.kind == "fixed" or age >= self.longest:
            return max(self.longest - age, 0)
        return float(self._remaining[age])

    def periods(self, keep: Array, ages: int, first: int = 0) -> Array:
        """`[age, *keep.shape]`: her mean periods left, if she stays with the chance `keep` too."""
        shape = ages - first, *keep.shape
        if self.is_memoryless:
            return np.broadcast_to(self.mean / (1 + (self.mean - 1) * (1 - keep)), shape)
        if not self.quits:
            left = np.array([self.remaining(age) for age in range(first, ages)], float)
            return np.broadcast_to(left.reshape(-1, *[1] * keep.ndim), shape)
        table = np.zeros(shape)
        starts, stays = self.stretches(ages, first)
        later = np.zeros(keep.shape)
        for stretch, length in reversed(list(enumerate(np.diff(starts).tolist()))):
            lived = _periods_within(length, keep) if length > 1 else 1.0
            later = lived + keep**length * stays[stretch] * later
            if stretch < len(table):
                table[stretch] = later
        return table

    def stretches(self, ages: int, first: int = 0) -> tuple[Array, Array]:
        """A life from the age `first` on, in stretches within which no life ends. Each age under
        `ages` is a stretch of its own.

        Returns the ages that bound them, and the chance that a life goes on after each.
        """
        stays = self.stays(max(self.longest, first), first)
        lasts = np.flatnonzero((stays < 1) | (np.arange(len(stays)) < ages - first))
        return first + np.append(0, lasts + 1), stays[lasts]

    def horizon(self, tail: float) -> int:
        """The fewest ages that hold all but this share of the workers' periods, quits aside."""
        if self.longest == math.inf:
            return math.ceil(math.log(tail) / math.log1p(-1 / self.mean))
        if self.kind != "poisson":
            return int(self.longest)
        return int(np.count_nonzero(self._remaining * self._survival[:-1] > tail * self.mean))

    def staying(self, outcomes: int) -> Array:
        """The chance of not quitting after each of so many outcomes."""
        if self.quit and len(self.quit) != outcomes:
            which = "a loss, and then a win" if outcomes == 2 else "each of the market's values"
            raise InputError(
                f"quit has {len(self.quit)} entries, and the market has {outcomes} outcomes. Give "
                f"the chance of leaving after {which}."
            )
        return 1 - np.array(self.quit or np.zeros(outcomes))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """The lengths of so many lives, drawn at random."""
        if self.kind == "poisson":
            return 1 + rng.poisson(self.mean - 1, count)
        if self.kind == "geometric":
            return rng.geometric(1 / self.mean, count)
        if self.kind == "observed":
            return self.outlasted_by(rng.random(count))
        return np.full(count, int(self.mean))

    def outlasted_by(self, shares: Array) -> Array:
        """For observed lives, the lengths that these shares of the workers outlast."""
        return np.searchsorted(-self._survival, -shares, side="left").clip(min=1)

    def to_dict(self) -> dict[str, Any]:
        """The lives, in JSON's types."""
        entries: dict[str, Any] = {"kind": self.kind, "mean": self.mean}
        if self.frequencies:
            entries["lengths"] = [length for length, _ in self.frequencies]
            entries["frequencies"] = [weight for _, weight in self.frequencies]
        return entries | ({"quit": list(self.quit)} if self.quit else {})

    @classmethod
    def from_dict(cls, entries: Any) -> Self:
        """The lives that `to_dict` described, checked."""
        if not isinstance(entries, Mapping):
            raise InputError("The lives are a table with a kind, and a mean or some lengths.")
        kind = one_of(entries.get("kind"), KINDS, "kind of lifetimes")
        if kind != "observed":
            return getattr(cls, kind)(entries.get("mean"), entries.get("quit"))
        lengths = _numbers(entries.get("lengths"), "lengths", "[3, 12, 40]")
        weights = _numbers(entries.get("frequencies", [1] * len(lengths)), "frequencies", "[5, 2]")
        if len(weights) != len(lengths):
            raise InputError("The lives' lengths and frequencies differ in number; give one each.")
        frequencies: dict[int, float] = Counter()  # type: ignore[assignment]
        for length, weight in zip(lengths, weights, strict=True):
            real_number(weight, "The frequency of a length", above=True)
            frequencies[whole_number(length, "The length of a life")] += weight
        return cls.from_frequencies(frequencies, entries.get("quit"))

    def __format__(self, specification: str) -> str:
        """A number's format applies to the mean, so `f"N = {lifetime:,}"` serves either."""
        whole = float(self.mean).is_integer()
        mean = format(int(self.mean), specification) if whole else number(self.mean, 4)
        remarks = [self.kind] * (self.kind != "fixed")
        remarks += ["quit " + ", ".join(number(q, 3) for q in self.quit)] * self.quits
        suffix = f" ({'; '.join(remarks)})" * bool(remarks)
        return mean + " on average" * (self.kind != "fixed") + suffix

    def __str__(self) -> str:
        return f"{self:,}"

    def __repr__(self) -> str:
        return f"<Lifetime: {self}>"


Life = int | Lifetime
"""N for the paper's lives, and otherwise a `Lifetime`."""


def as_lifetime(life: Life) -> Lifetime:
    """A `Lifetime` for either."""
    return life if isinstance(life, Lifetime) else Lifetime.fixed(life)


def mean_life(life: Life) -> float:
    """N, or the mean length."""
    return life.mean if isinstance(life, Lifetime) else life


def has_quits(life: Life | None) -> bool:
    """Whether workers may quit."""
    return isinstance(life, Lifetime) and life.quits


def stored_life(life: Life) -> Any:
    """The lives, in JSON's types."""
    return life.to_dict() if isinstance(life, Lifetime) else life


def refuse_quits(life: Life | None, what: str) -> None:
    """Say that a piece of the paper's theory needs workers who stay."""
    if has_quits(life):
        raise InputError(
            f"{what} has no meaning with quits: the paper's theory is for long lives, in which a "
            "few failures cost nothing. State quits of 0, or use solve, whose answer holds with it."
        )


def _periods_within(span: int, keep: Array) -> Array:
    """1 + keep + keep² + .., with so many terms."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(keep < 1, -np.expm1(span * np.log(keep)) / (1 - keep), span)


def _numbers(values: Any, what: str, example: str, most: int = MAX_AGES) -> list[Any]:
    if hasattr(values, "__array__"):
        values = as_typed(values).tolist()
    listed = isinstance(values, Iterable) and not isinstance(values, str | bytes | Mapping | set)
    given = several(values, most, f"numbers in {what}") if listed else []
    if not given or any(isinstance(x, list | tuple | dict) for x in given):
        shown = repr(given if listed else values)[:80]
        raise InputError(f"{what} is {shown}; give a list of numbers, such as {example}.")
    return given
