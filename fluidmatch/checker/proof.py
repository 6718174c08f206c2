"""What `verify` returns or raises, and the record that it keeps on the way."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import Any

from fluidmatch.dynamics.policy import Policy
from fluidmatch.support.errors import InputError
from fluidmatch.support.text import Summary, number, table

Number = Fraction | float

SHORT = 40
"""A summary prints a fraction of up to so many characters."""


class VerificationError(InputError):
    """A result claims something that the checker found to be false.

    Parameters
    ----------
    message
        The cause and the cure.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> from dataclasses import replace
    >>> best = fm.solve(fm.load_market("scarce"), 3)
    >>> try:
    ...     fm.verify(replace(best, value=0.27, upper_bound=0.27))
    ... except fm.VerificationError as error:
    ...     print(str(error).partition(":")[0])
    The result is wrong
    """


@dataclass(frozen=True, eq=False, repr=False)
class Proof(Summary):
    """What the checker found for itself: value ≤ the optimum ≤ upper_bound.

    The numbers are `fractions.Fraction` where the arithmetic was exact, and floats elsewhere.

    Attributes
    ----------
    value
        What `policy` earns. For `nearest`, the objective is minus the distance.
    upper_bound
        No policy does better. Where the checker could not reach the result's own bound, this is
        weaker.
    prices
        Those at which the Lagrangian (20) gives that bound. Only `solve` has prices.
    policy
        The result's policy or, in fractions, an optimal one with exact probabilities.
    proved
        A sentence for each claim that was confirmed.
    not_proved
        A sentence for each claim that was out of reach, or rests on a solver.
    """

    value: Number
    upper_bound: Number
    prices: tuple[Number, ...] | None
    policy: Policy
    proved: tuple[str, ...]
    not_proved: tuple[str, ...]

    @property
    def arithmetic(self) -> str:
        """Either "fractions" or "floating point"."""
        return "fractions" if isinstance(self.value, Fraction) else "floating point"

    @property
    def exact(self) -> bool:
        """Whether the value is the optimum, with no rounding at all."""
        return isinstance(self.value, Fraction) and self.value == self.upper_bound

    def to_dict(self) -> dict[str, Any]:
        """The proof in JSON's types. Its numbers are floats, and `fractions` has any exact ones."""

        def numbers(form: Any) -> dict[str, Any]:
            prices = None if self.prices is None else list(map(form, self.prices))
            ends = {"value": form(self.value), "upper_bound": form(self.upper_bound)}
            return ends | {"prices": prices}

        return numbers(float) | {
            "arithmetic": self.arithmetic,
            "exact": self.exact,
            "fractions": numbers(_spelled) if isinstance(self.value, Fraction) else None,
            "proved": list(self.proved),
            "not_proved": list(self.not_proved),
        }

    def __str__(self) -> str:
        rows = [["value", _shown(self.value)], ["upper bound", _shown(self.upper_bound)]]
        if self.prices is not None:
            rows.append(["prices", ", ".join(number(float(price), 9) for price in self.prices)])
        verdict = "the value is the optimum" if self.exact else "nothing false was found"
        lines = [f"Checked in {self.arithmetic}: {verdict}", table([], rows)]
        for heading, claims in (("Proved:", self.proved), ("Not proved:", self.not_proved)):
            if claims:
                lines += [heading, *(_bullet(claim) for claim in claims)]
        return "\n".join(lines)


@dataclass
class Audit:
    """The claims checked so far."""

    proved: list[str] = field(default_factory=list)
    not_proved: list[str] = field(default_factory=list)

    def require(self, holds: object, fault: str) -> None:
        """Refuse the result unless this holds. A comparison with NaN never does."""
        if not holds:
            raise VerificationError(
                f"The result is wrong: {fault}. Do not use it. If it is just as fluidmatch "
                "returned it, try another method, and report the market as a bug."
            )

    def proof(self, value: Number, bound: Number, prices: Any, policy: Policy) -> Proof:
        """The finished record."""
        listed = None if prices is None else tuple(prices.tolist())
        return Proof(value, bound, listed, policy, tuple(self.proved), tuple(self.not_proved))


def _spelled(fraction: Fraction) -> str:
    """Python's own `str` refuses a whole number of more than 4,300 digits."""
    return f"{Decimal(fraction.numerator):f}/{Decimal(fraction.denominator):f}"


def _shown(value: Number) -> str:
    text = number(float(value), 15)
    if not isinstance(value, Fraction):
        return text
    spelled = _spelled(value)
    digits = len(spelled.partition("/")[2])
    return f"{text} ({spelled if len(spelled) <= SHORT else f'a fraction over {digits:,} digits'})"


def _bullet(sentence: str) -> str:
    return textwrap.fill(sentence, 100, initial_indent="  - ", subsequent_indent="    ")
