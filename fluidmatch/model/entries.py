"""The arguments of a market as people give them, checked and put in order."""

from __future__ import annotations

import math
import operator
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fluidmatch.model.lifetime import SUM_SLACK
from fluidmatch.support.arrays import Array, as_typed, frozen
from fluidmatch.support.errors import (
    LONGEST_LIST,
    InputError,
    one_of,
    plain,
    real_number,
    several,
)
from fluidmatch.support.labels import Names, aligned, labels_of, name_among, order_of, spelled
from fluidmatch.support.text import number, some_of

IDLE = "idle"
"""The name of the empty job κ."""

MAX_TYPES = 200
MAX_OUTCOMES = 20
"""The engines' work grows with the outcomes, and few logs can pin down the chances of more."""

MOST_MONEY = 1e100
"""No outcome may pay or cost more, so that products of a few such numbers are finite."""

CANCELLED = 1e-3
"""A mean that is under this share of its terms has lost digits, so it is found in fractions."""

# These words have a meaning of their own in a history or in a market's table.
RESERVED = {"workers": (IDLE, "capacity"), "jobs": (IDLE, "mass")}


def as_list(values: Any, what: str, most: int = LONGEST_LIST) -> list[Any]:
    """The entries of a list or an array, of which `most` fit."""
    if hasattr(values, "__array__"):
        values = as_typed(values)
        values = (values[: most + 1] if values.ndim else values).tolist()
    if isinstance(values, str | bytes | Mapping | set) or not isinstance(values, Iterable):
        raise InputError(f"{what} is {values!r}; give a list.")
    return several(values, most, f"entries in {what[0].lower()}{what[1:]}")


def labelled_rows(payoff: Any) -> tuple[list[list[Any]], Names | None, Names | None]:
    """The payoff's rows, and the labels of its rows and of its columns, where it has them."""
    if hasattr(payoff, "columns"):
        return table_rows(payoff), labels_of(payoff), labels_of(payoff, "columns")
    rows = as_list(payoff, "payoff", MAX_TYPES)
    first = next(filter(None, map(labels_of, rows)), None)
    rows = [aligned(row, f"Row {i + 1} of payoff", first) for i, row in enumerate(rows)]
    return table_rows(rows), None, first


def axis_order(
    names: Names, given: bool, labels: Names | None, what: str
) -> tuple[Sequence[int], list[Names]]:
    """The order in which to take the payoff's rows or columns, and what they then answer to.

    Names that share nothing with the labels replace them in order.
    """
    namings = [names] * given
    if labels is None:
        return range(len(names)), namings
    if given and {name.casefold() for name in names} & {label.casefold() for label in labels}:
        return order_of(labels, what, names) or [], namings
    return range(len(names)), [*namings, labels]


def namings_for(values: Any, meaningful: Sequence[Names], names: Names) -> list[Names]:
    """What a vector's labels may match. With only default names, other labels mean nothing."""
    counted = [str(k) for k in range(len(names))]
    labels = set(labels_of(values) or ())
    if meaningful or labels & set(names):
        return [*meaningful, names, counted]
    return [counted] if labels == set(counted) else []


def table_rows(table: ArrayLike, what: str = "payoff") -> list[list[Any]]:
    rows = [
        as_list(row, f"Row {i + 1} of {what}", MAX_TYPES)
        for i, row in enumerate(as_list(table, what, MAX_TYPES))
    ]
    if not rows or not rows[0]:
        raise InputError(f"{what} is empty; give a row per worker type and a column per job type.")
    for i, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise InputError(
                f"Row {i + 1} of {what} has {len(row)} entries and row 1 has {len(rows[0])}; "
                "give every row one entry per job type."
            )
    return rows


def outcome_values(values: ArrayLike) -> Array:
    given = as_list(values, "values", MAX_OUTCOMES)
    if len(given) < 2:
        raise InputError(f"values is {given!r}; give one for each outcome, of which two or more.")
    checked = [real_number(v, "An outcome's value", -MOST_MONEY, MOST_MONEY) for v in given]
    return np.array(checked) + 0.0


def mean_values(chances: Array, values: Array) -> Array:
    """The payoff. Large values of both signs may cancel, and it is then that of the decimals."""
    means = chances @ values
    exact_values = [Fraction(repr(value)) for value in values.tolist()]
    for i, j in np.argwhere(np.abs(means) < CANCELLED * (chances @ np.abs(values))):
        exact = [Fraction(repr(chance)) for chance in chances[i, j].tolist()]
        means[i, j] = sum(map(operator.mul, exact, exact_values)) / sum(exact)
    return means


def checked_chances(chances: Any, outcomes: int, whose: str) -> list[float]:
    given = as_list(chances, f"The entry of chances for {whose}", MAX_OUTCOMES)
    if len(given) != outcomes:
        raise InputError(
            f"There are {len(given)} chances for {whose}, and {outcomes} values; give one each."
        )
    checked = [checked_entry(chance, f"chance of an outcome for {whose}", 1.0) for chance in given]
    total = math.fsum(checked)
    if abs(total - 1) > SUM_SLACK:
        raise InputError(
            f"The chances for {whose} sum to {total:.9g}, and must sum to 1. Divide them by "
            "their sum."
        )
    return checked if abs(total - 1) < 1e-15 else [chance / total for chance in checked]


def checked_names(names: Iterable[str] | None, side: str, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{side[:-1]}{k + 1}" for k in range(count))
    given = as_list(names, side, MAX_TYPES)
    if len(given) != count:
        axis = "rows" if side == "workers" else "columns"
        raise InputError(
            f"{side} has {len(given)} names and payoff has {count} {axis}; give one name each."
        )
    clean: list[str] = []
    for k, name in enumerate(given):
        name = _checked_name(name, f"Name {k + 1} of {side}", side)
        if name.casefold() in RESERVED[side]:
            raise InputError(f"The name {name!r} in {side} is reserved; choose another.")
        if name in clean:
            raise InputError(f"The name {name!r} is repeated in {side}; give each its own.")
        clean.append(name)
    return tuple(clean)


def _checked_name(name: object, what: str, side: str) -> str:
    if isinstance(name, Integral) and not isinstance(name, bool):
        name = str(name)
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"{what} is {name!r}; give some text, in quotes.")
    name = spelled(name)
    if any(unicodedata.category(c) in ("Cc", "Cs") for c in name):
        raise InputError(f"The name {name!r} in {side} holds a control character; remove it.")
    return name


def checked_amounts(values: ArrayLike, what: str, names: tuple[str, ...], most: float) -> Array:
    given = as_list(values, what, MAX_TYPES)
    if len(given) != len(names):
        raise InputError(
            f"{what} has {len(given)} entries; give {len(names)}, one each for {', '.join(names)}."
        )
    entries = [
        checked_entry(x, f"{what} of {name!r}", most) for name, x in zip(names, given, strict=True)
    ]
    return frozen(np.array(entries))


def checked_entry(value: Any, what: str, most: float) -> float:
    value = plain(value) if isinstance(value, np.floating) else value
    if isinstance(value, str) and value.strip().lower() in ("unlimited", "inf", "infinity"):
        value = math.inf
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise InputError(f"The {what} is {value!r}; give a number.")
    entry = float(Decimal(value)) if isinstance(value, int) else float(value)  # Huge ints give inf.
    if not 0 <= entry <= most:
        cure = "a number, 0 or more" if math.isinf(most) else f"a number from 0 to {number(most)}"
        raise InputError(f"The {what} is {'NaN' if math.isnan(entry) else entry}; give {cure}.")
    return entry + 0.0


def job_amounts(given: Any, what: str, jobs: tuple[str, ...], usual: float) -> Array:
    """A number for each job. One number serves them all, and a job that is not named gets the
    `usual` one."""
    given = usual if given is None else plain(given)
    if (labels := labels_of(given)) is not None:
        entries: list[Any] = [usual] * len(jobs)
        places = [named_job(label, jobs, what) for label in labels]
        if len(set(places)) < len(places):
            raise InputError(f"{what} names a job twice; give each job once.")
        for place, amount in zip(places, aligned(given, what, labels), strict=True):
            entries[place] = amount
    else:
        entries = (
            [given] * len(jobs) if isinstance(given, Real) else as_list(given, what, MAX_TYPES)
        )
    if len(entries) != len(jobs):
        raise InputError(
            f"{what} has {len(entries)} entries; give {len(jobs)}, one each for {some_of(jobs)}."
        )
    for job, amount in zip(jobs, entries, strict=True):
        if isinstance(plain(amount), float) and not math.isfinite(amount):
            raise InputError(f"In {what}, {job!r} has {amount}, which is not finite. Mend it.")
    checked = [
        real_number(amount, f"In {what}, the number for {job!r}", -MOST_MONEY, MOST_MONEY)
        for job, amount in zip(jobs, entries, strict=True)
    ]
    return np.array(checked) + 0.0


def named_job(given: object, jobs: tuple[str, ...], what: str) -> int:
    """Where the job with a name is."""
    return jobs.index(name_among(given, jobs, f"job in {what},"))


def checked_groups(given: Any, workers: tuple[str, ...]) -> tuple[str, ...]:
    """Each type's group, from a list in the types' order or a dict by their names."""
    if given is None or (isinstance(given, tuple | list) and not given):
        return ()
    entries = as_list(aligned(given, "groups", workers), "groups", MAX_TYPES)
    if len(entries) != len(workers):
        raise InputError(
            f"groups has {len(entries)} entries; give the group of each of the {len(workers)} "
            f"worker types, {some_of(workers)}."
        )
    for worker, entry in zip(workers, entries, strict=True):
        if isinstance(entry, list | tuple | set) and len(entry) > 1:
            raise InputError(
                f"The worker type {worker!r} is in {len(entry)} groups, and may be in one. Give "
                "each group its own copy of the type, with its share of the mass."
            )
    return tuple(
        _checked_name(entry, f"The group of {worker!r}", "groups")
        for worker, entry in zip(workers, entries, strict=True)
    )


def checked_eligible(
    given: Any, groups: tuple[str, ...], jobs: tuple[str, ...]
) -> dict[str, tuple[str, ...]]:
    """The jobs of each group that may not do them all. Both are in the market's order."""
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError(
            f"eligible is {given!r}; give a dict from a group to the jobs that it may do, such as "
            f"{{'new': [{jobs[0]!r}]}}."
        )
    if given and not groups:
        raise InputError(
            "eligible names the jobs of some groups, but the market has no groups. Give each "
            "type's group in groups, or leave eligible out."
        )
    names = list(dict.fromkeys(groups))
    places = dict[str, set[int]]()
    for group, own in given.items():
        name = one_of(spelled(group), names, "group in eligible,")
        if name in places:
            raise InputError(f"eligible names the group {name!r} twice; keep one.")
        places[name] = {named_job(job, jobs, "eligible") for job in several(own)}
    limited = [name for name in names if name in places and len(places[name]) < len(jobs)]
    return {name: tuple(jobs[j] for j in sorted(places[name])) for name in limited}


def net_earnings(payoff: Array, job_values: Array, job_costs: Array) -> Array:
    """What each match pays on average. Where a cost cancels that, it is that of the decimals."""
    earnings = payoff * job_values - job_costs
    for i, j in np.argwhere(np.abs(earnings) < CANCELLED * np.abs(job_costs)):
        mean, value, cost = (
            Fraction(repr(float(x))) for x in (payoff[i, j], job_values[j], job_costs[j])
        )
        earnings[i, j] = mean * value - cost
    return earnings
