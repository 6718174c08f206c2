"""A market (ρ, μ, A): section 3.1."""

from __future__ import annotations

import copy
import math
import operator
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from importlib import resources
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fluidmatch import origin
from fluidmatch.lifetime import KINDS, MAX_LIFETIME, SUM_SLACK, Life, Lifetime
from fluidmatch.origin import Origin
from fluidmatch.support.arrays import Array, as_typed, frozen, power_of_two
from fluidmatch.support.errors import (
    InputError,
    TooLargeError,
    one_of,
    plain,
    real_number,
    whole_number,
)
from fluidmatch.support.labels import Names, aligned, labels_of, order_of, spelled
from fluidmatch.support.text import Summary, number, table

IDLE = "idle"
"""The name of the empty job κ."""

POOL = "other"
"""The job that a log's rare jobs are pooled into. One that has this name already joins them."""

MAX_TYPES = 200
MAX_OUTCOMES = 20
"""The engines' work grows with the outcomes, and few logs can pin down the chances of more."""

VERSION = 2
"""Of a market's file. One with no grades and no origin has version 1, and does not say so."""

KEYS = ("payoff", "mass", "capacity", "workers", "jobs", "chances", "values", "version")
FIELDS = ("payoff", "mass", "capacity", "workers", "jobs", "chances", "values", "origin")

CANCELLED = 1e-3
"""A mean that is under this share of its terms has lost digits, so it is found in fractions."""

EXAMPLES = {
    "expert-novice": "The paper's Fig. 1. Easy jobs are scarce, and C = 0.",
    "difficult-pair": "Only the hard job tells a novice from an expert, so C > 0.",
    "sharp": "Payoffs of 0 and 1: one hard job reveals the type.",
    "priced": "Three types, a priced job and a difficult pair.",
    "chain": "Three types linked through two priced jobs.",
    "scarce": "Fewer jobs than workers, so some must idle.",
}
# These words have a meaning of their own in a history or in a market's table.
RESERVED = {"workers": (IDLE, "capacity"), "jobs": (IDLE, "mass")}


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Market(Summary):
    """Worker types, job types, and the chance that each pairing succeeds.

    A data frame, a series or a dict is aligned by its labels, with the names or with the payoff's.
    For outcomes other than a win or a loss, see `Market.graded`.

    Parameters
    ----------
    payoff
        A(i, j) in [0, 1], with a row per worker type and a column per job type.
    mass
        ρ(i), the workers of each type who are present.
    capacity
        μ(j), the jobs of each type per period. `math.inf` or "unlimited" is no limit.
    workers
        Names of the worker types; by default worker1, worker2, ..
    jobs
        Names of the job types; by default job1, job2, ..

    Attributes
    ----------
    values
        What each outcome pays. They are 0 for a loss and 1 for a win, unless graded.
    chances
        `[type, job, outcome]`. The payoff is the mean value under these.
    origin
        If fitted, the records' `lifetimes`, and what was `measured` and `assumed`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> market = fm.Market([[0.9, 0.8], [0.9, 0.1]], mass=[0.5, 0.5], capacity=[0.6, 0.6])
    >>> market.actions
    ('job1', 'job2', 'idle')
    """

    payoff: Array
    mass: Array
    capacity: Array
    workers: tuple[str, ...]
    jobs: tuple[str, ...]
    values: Array
    chances: Array
    origin: Origin

    def __init__(
        self,
        payoff: ArrayLike,
        mass: ArrayLike,
        capacity: ArrayLike,
        workers: Iterable[str] | None = None,
        jobs: Iterable[str] | None = None,
    ) -> None:
        rows, row_labels, column_labels = _labelled_rows(payoff)
        named_rows, named_columns = workers is not None, jobs is not None
        workers = _names(workers, "workers", len(rows))
        jobs = _names(jobs, "jobs", len(rows[0]))
        down, row_namings = _axis(workers, named_rows, row_labels, "The payoff's index")
        across, column_namings = _axis(jobs, named_columns, column_labels, "The payoff's header")
        rows = [[rows[i][j] for j in across] for i in down]
        mass = aligned(mass, "mass", *_namings(mass, row_namings, workers))
        capacity = aligned(capacity, "capacity", *_namings(capacity, column_namings, jobs))
        matrix = [
            [
                _entry(x, f"payoff of {worker!r} at {job!r}", 1.0)
                for job, x in zip(jobs, row, strict=True)
            ]
            for worker, row in zip(workers, rows, strict=True)
        ]
        fields = {
            "payoff": frozen(np.array(matrix)),
            "mass": _amounts(mass, "mass", workers, 1e100),
            "capacity": _amounts(capacity, "capacity", jobs, math.inf),
            "workers": workers,
            "jobs": jobs,
            "values": frozen(np.array([0.0, 1.0])),
            "chances": frozen(np.stack([1 - np.array(matrix), np.array(matrix)], axis=2)),
            "origin": Origin(),
        }
        self.__dict__.update(fields)
        if self.total_mass < 1e-100:
            raise InputError("Every mass is 0; give at least one worker type a positive mass.")

    @classmethod
    def graded(
        cls,
        chances: ArrayLike,
        values: ArrayLike,
        mass: ArrayLike,
        capacity: ArrayLike,
        workers: Iterable[str] | None = None,
        jobs: Iterable[str] | None = None,
    ) -> Market:
        """A market in which a job has several outcomes, such as one to five stars.

        In a history, an outcome is its position in `values`.

        Parameters
        ----------
        chances
            `[type, job, outcome]`. Those of each type at each job sum to 1.
        values
            What each outcome pays: any finite numbers. Idling pays 0.
        mass
            As for `Market`, and so are `capacity`, `workers` and `jobs`.

        Examples
        --------
        >>> import fluidmatch as fm
        >>> stars = fm.Market.graded([[[0.25, 0.25, 0.5]]], [1, 3, 5], [1], [0.5])
        >>> stars.payoff.tolist()
        [[3.5]]
        """
        paid = _outcome_values(values)
        rows = _rows(chances, "chances")
        shape = len(rows), len(rows[0])
        market = cls(np.zeros(shape), mass, capacity, workers, jobs)
        table = np.array(
            [
                _distribution(rows[i][j], len(paid), f"{market.workers[i]!r} at {market.jobs[j]!r}")
                for i, j in np.ndindex(shape)
            ]
        ).reshape(*shape, -1)
        if paid.tolist() == [0, 1]:
            return cls(table[:, :, 1], market.mass, market.capacity, market.workers, market.jobs)
        return market._with(chances=table, values=paid, payoff=_means(table, paid))

    def replaced(self, **fields: Any) -> Market:
        """A copy with some things changed, checked as a new market would be.

        Parameters
        ----------
        **fields
            Any of `payoff`, `mass`, `capacity`, `workers`, `jobs`, `chances`, `values` and
            `origin`. A new payoff brings its own chances of a win, and new chances or values bring
            their own payoff.

        Examples
        --------
        >>> import fluidmatch as fm
        >>> market = fm.load_market("expert-novice")
        >>> market.replaced(capacity={"hard": 0.6, "easy": 1}).capacity.tolist()
        [1.0, 0.6]
        """
        for name in fields:
            one_of(name, FIELDS, "part of a market")
        source = fields.pop("origin", None) or self.origin.after_replacing(fields)
        if not isinstance(source, Origin):
            raise InputError(f"origin is {source!r}; give another market's, or leave it out.")
        if not fields:
            return self._with(origin=source)
        own = {name: getattr(self, name) for name in FIELDS}
        for side in ("workers", "jobs"):  # Default names make way for a market of another size.
            own[side] = None if own[side] == _names(None, side, len(own[side])) else own[side]
        new = own | fields
        rest = new["mass"], new["capacity"], new["workers"], new["jobs"]
        if not self.is_graded and not fields.keys() & {"chances", "values"}:
            return Market(new["payoff"], *rest)._with(origin=source)
        other = Market.graded(new["chances"], new["values"], *rest)
        if "payoff" in fields and not _is_payoff_of(other, fields["payoff"]):
            raise InputError(
                "Here the payoff is the mean of the values under the chances, and the one given "
                "differs from that. Replace chances or values, and leave payoff out."
            )
        return other._with(origin=source)

    def _with(self, **fields: Any) -> Market:
        """A copy with other attributes, which are not checked."""
        other = copy.copy(self)
        other.__dict__.update(
            {k: frozen(v) if isinstance(v, np.ndarray) else v for k, v in fields.items()}
        )
        return other

    def __copy__(self) -> Market:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    @classmethod
    def from_dict(cls, entries: object) -> Market:
        """The market whose arguments are the entries of a table, as in a TOML or JSON file."""
        if not isinstance(entries, Mapping):
            raise InputError("A market is a table with the keys payoff, mass and capacity.")
        arguments: dict[str, Any] = {}
        for key, value in entries.items():
            name = one_of(str(key).strip().lower(), KEYS + origin.KEYS, "key")
            if name in arguments:
                raise InputError(f"The key {name!r} is given twice; keep one.")
            arguments[name] = value
        version = arguments.pop("version", 1)
        if version not in range(1, VERSION + 1):
            raise InputError(
                f"This market has version {version!r} of the format, and this release reads up to "
                f"version {VERSION}. Upgrade fluidmatch."
            )
        source = Origin.from_dict({k: arguments.pop(k) for k in origin.KEYS if k in arguments})
        graded = "chances" in arguments or "values" in arguments
        if graded and "payoff" in arguments:
            raise InputError("A market has a payoff, or else chances and values. Keep one kind.")
        for name in ("chances", "values", "mass", "capacity") if graded else KEYS[:3]:
            if name not in arguments:
                raise InputError(
                    f"The key {name!r} is missing; a market needs payoff, mass and capacity. A "
                    "graded one has chances and values in place of the payoff."
                )
        return (cls.graded if graded else cls)(**arguments).replaced(origin=source)

    def to_dict(self) -> dict[str, Any]:
        """The arguments of this market, in strict JSON's types."""
        outcomes = {"payoff": self.payoff.tolist()}
        if self.is_graded:
            outcomes = {"values": self.values.tolist(), "chances": self.chances.tolist()}
        return {
            "workers": list(self.workers),
            "jobs": list(self.jobs),
            "mass": self.mass.tolist(),
            "capacity": [c if math.isfinite(c) else "unlimited" for c in self.capacity.tolist()],
        } | outcomes

    @property
    def is_graded(self) -> bool:
        """Whether the outcomes are other than a loss that pays 0 and a win that pays 1."""
        return self.values.tolist() != [0, 1]

    @property
    def unit(self) -> float:
        """The least power of two that no outcome's value passes in size."""
        return power_of_two(np.abs(self.values).max())

    def in_units(self) -> Market:
        """The same market, with its values divided by `unit`. That rounds nothing."""
        if self.unit == 1:
            return self
        return self._with(values=self.values / self.unit, payoff=self.payoff / self.unit)

    @property
    def total_mass(self) -> float:
        """Σρ."""
        return float(self.mass.sum())

    @property
    def prior(self) -> Array:
        """The chance that a new worker is of each type."""
        return self.mass / self.total_mass

    @property
    def actions(self) -> tuple[str, ...]:
        """The jobs, then idle: the columns of a routing matrix."""
        return (*self.jobs, IDLE)

    def adjusted_payoff(self, prices: ArrayLike = 0.0) -> Array:
        """A(i, j) - p(j), with a last column of zeros for idle."""
        adjusted = self.payoff - np.asarray(by_job(self, prices, "prices"), dtype=float)
        return np.column_stack([adjusted, np.zeros(len(self.workers))])

    def value(self, routing: Array) -> float:
        """The payoff rate of a routing matrix: the objective (7) and (11)."""
        return float(self.mass @ (routing[:, :-1] * self.payoff).sum(axis=1))

    def demand(self, routing: Array) -> Array:
        """The jobs that a routing matrix uses per period: the left side of (8) and (12)."""
        return self.mass @ routing[:, :-1]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Market) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.workers, self.jobs, self.payoff.tobytes()))

    def __reduce__(self) -> tuple[Any, ...]:
        return Market.from_dict, (self.to_dict() | self.origin.to_dict(),)

    def __str__(self) -> str:
        rows: list[list[object]] = [
            [name, mass, *row]
            for name, mass, row in zip(self.workers, self.mass, self.payoff, strict=True)
        ]
        rows.append(["capacity", "", *self.capacity])
        paid = ", ".join(map(number, self.values))
        title = f"Market, with the mean of the values {paid}" if self.is_graded else "Market"
        return title + "\n" + job_table(["worker", "mass", *self.jobs], rows)


def example(name: str) -> Market:
    """One of the markets that ship with the package."""
    file = resources.files("fluidmatch") / "examples" / f"{one_of(name, EXAMPLES, 'example')}.toml"
    return Market.from_dict(tomllib.loads(file.read_text(encoding="utf-8")))


def check_market(market: object) -> None:
    """Refuse anything but a `Market`."""
    if not isinstance(market, Market):
        raise InputError(
            f"Expected a Market, not {type(market).__name__}; make one with Market(...) or "
            "load_market(name_or_path)."
        )


def check_lifetime(lifetime: object) -> int:
    """The lifetime N as an int."""
    if isinstance(lifetime, Lifetime):
        if not lifetime.is_papers:
            raise InputError(f"This needs lives of one fixed length N, and not {lifetime}.")
        return int(lifetime.mean)
    return whole_number(lifetime, "The lifetime N", most=MAX_LIFETIME)


def check_life(market: Market, lifetime: object) -> Life:
    """N as an int for the paper's lives, and otherwise a `Lifetime` that suits the market."""
    check_market(market)
    if isinstance(lifetime, Lifetime):
        lifetime.staying(len(market.values))
        if lifetime.longest == 1:
            return 1
        if not lifetime.is_papers:
            return lifetime if lifetime.quits else lifetime.with_quit(None)
    return check_lifetime(lifetime)


def named_life(market: Market, lifetime: Life, kind: str = "fixed", quit: Any = None) -> Life:
    """The lives of one kind with the mean N, or else those that a fitted market's records show."""
    if one_of(kind, KINDS, "kind of lifetimes") == "observed":
        life = market.origin.lifetimes
        if life is None:
            raise InputError(
                "This market holds no observed lives. Take one from `fluidmatch fit --out`, or "
                "choose fixed, poisson or geometric lives."
            )
    elif isinstance(lifetime, Lifetime) and kind == "fixed":
        life = lifetime
    else:
        life = getattr(Lifetime, kind)(check_lifetime(lifetime))
    return check_life(market, life if quit is None else life.with_quit(quit))


def keep_chances(chances: Array, life: Lifetime) -> Array:
    """`[type, action]`: the chance that a worker does not quit. After idling it is 1."""
    leaving = chances @ (1 - life.staying(chances.shape[2]))
    return np.column_stack([1 - np.minimum(leaving, 1.0), np.ones(len(chances))])


def supply(market: Market) -> Array:
    """μ per unit of worker mass. No job can use more than 1, so 2 stands for anything larger."""
    return np.minimum(market.capacity, 2 * market.total_mass) / market.total_mass


def by_job(market: Market, values: Any, what: str, idle: bool = False) -> Any:
    """A vector with an entry for each job, and perhaps idle, in the market's order if labelled."""
    if isinstance(values, list | tuple | np.ndarray):
        return values
    names = market.actions if idle else market.jobs
    unnamed = market.jobs == _names(None, "jobs", len(market.jobs))
    return aligned(values, what, *_namings(values, [] if unnamed else [names], names))


def closed_jobs(market: Market) -> Array:
    """Which jobs never arrive. No policy counts on them, to earn or to learn."""
    return market.capacity == 0


def open_payoff(market: Market) -> Array:
    """A, with 0 for every type at a closed job, so that it teaches nothing."""
    return np.where(closed_jobs(market), 0.0, market.payoff)


def open_chances(market: Market) -> Array:
    """The outcomes' chances, where a closed job always has outcome 0, and so teaches nothing."""
    return np.where(closed_jobs(market)[:, None], np.eye(1, len(market.values)), market.chances)


def job_table(header: list[str], rows: list[list[Any]]) -> str:
    """A table with a column per job, or a row per job where that would not fit a screen."""
    if len(header) > max(10, len(rows) + 1):
        header, *rows = (list(column) for column in zip(header, *rows, strict=True))
        header[0] = "job"
    return table(header, rows)


def routing_table(market: Market, routing: Array, prices: Array | None = None) -> str:
    """A routing matrix in the market's names, with the jobs that it uses."""
    rows = [[name, *row.round(6)] for name, row in zip(market.workers, routing, strict=True)]
    rows += [
        ["jobs used", *market.demand(np.nan_to_num(routing)), ""],
        ["capacity", *market.capacity, ""],
    ]
    if prices is not None:
        rows.append(["price", *prices.round(9), ""])
    return job_table(["worker", *market.actions], rows)


def routing_records(market: Market, **columns: Array) -> list[dict[str, Any]]:
    """A record for each worker type and action. A column is a matrix, or a row that all share."""
    shape = len(market.workers), len(market.actions)
    full = {name: np.broadcast_to(values, shape) for name, values in columns.items()}
    return [
        {"worker": market.workers[i], "job": market.actions[j]}
        | {name: float(values[i, j]) for name, values in full.items()}
        for i, j in np.ndindex(shape)
    ]


def _sequence(values: Any, what: str) -> list[Any]:
    if hasattr(values, "__array__"):
        values = as_typed(values).tolist()
    if isinstance(values, str | bytes | Mapping | set) or not isinstance(values, Iterable):
        raise InputError(f"{what} is {values!r}; give a list.")
    return list(values)


def _labelled_rows(payoff: Any) -> tuple[list[list[Any]], Names | None, Names | None]:
    """The payoff's rows, and the labels of its rows and of its columns, where it has them."""
    if hasattr(payoff, "columns"):
        return _rows(payoff), labels_of(payoff), labels_of(payoff, "columns")
    rows = _sequence(payoff, "payoff")
    first = next(filter(None, map(labels_of, rows)), None)
    rows = [aligned(row, f"Row {i + 1} of payoff", first) for i, row in enumerate(rows)]
    return _rows(rows), None, first


def _axis(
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


def _namings(values: Any, meaningful: Sequence[Names], names: Names) -> list[Names]:
    """What a vector's labels may match. With only default names, other labels mean nothing."""
    counted = [str(k) for k in range(len(names))]
    labels = set(labels_of(values) or ())
    if meaningful or labels & set(names):
        return [*meaningful, names, counted]
    return [counted] if labels == set(counted) else []


def _rows(table: ArrayLike, what: str = "payoff") -> list[list[Any]]:
    rows = [
        _sequence(row, f"Row {i + 1} of {what}") for i, row in enumerate(_sequence(table, what))
    ]
    if not rows or not rows[0]:
        raise InputError(f"{what} is empty; give a row per worker type and a column per job type.")
    if max(len(rows), len(rows[0])) > MAX_TYPES:
        raise TooLargeError(
            f"{what} is {len(rows)} by {len(rows[0])}; at most {MAX_TYPES} worker types and "
            f"{MAX_TYPES} job types fit. Merge similar types."
        )
    for i, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise InputError(
                f"Row {i + 1} of {what} has {len(row)} entries and row 1 has {len(rows[0])}; "
                "give every row one entry per job type."
            )
    return rows


def _outcome_values(values: ArrayLike) -> Array:
    given = _sequence(values, "values")
    if len(given) < 2:
        raise InputError(f"values is {given!r}; give one for each outcome, of which two or more.")
    if len(given) > MAX_OUTCOMES:
        raise TooLargeError(
            f"values has {len(given):,} outcomes, and {MAX_OUTCOMES} fit. Merge similar ones."
        )
    return np.array([real_number(v, "An outcome's value", -1e100, 1e100) for v in given]) + 0.0


def _means(chances: Array, values: Array) -> Array:
    """The payoff. Large values of both signs may cancel, and it is then that of the decimals."""
    means = chances @ values
    exact_values = [Fraction(repr(value)) for value in values.tolist()]
    for i, j in np.argwhere(np.abs(means) < CANCELLED * (chances @ np.abs(values))):
        exact = [Fraction(repr(chance)) for chance in chances[i, j].tolist()]
        means[i, j] = sum(map(operator.mul, exact, exact_values)) / sum(exact)
    return means


def _is_payoff_of(market: Market, payoff: Any) -> bool:
    """Whether a table is the market's payoff, to the rounding of a mean."""
    try:
        apart = np.abs(np.asarray(payoff, float).reshape(market.payoff.shape) - market.payoff)
    except (TypeError, ValueError):
        return False
    return bool((apart <= 1e-12 * (market.chances @ np.abs(market.values))).all())


def _distribution(chances: Any, outcomes: int, whose: str) -> list[float]:
    given = _sequence(chances, f"The entry of chances for {whose}")
    if len(given) != outcomes:
        raise InputError(
            f"There are {len(given)} chances for {whose}, and {outcomes} values; give one each."
        )
    checked = [_entry(chance, f"chance of an outcome for {whose}", 1.0) for chance in given]
    total = math.fsum(checked)
    if abs(total - 1) > SUM_SLACK:
        raise InputError(
            f"The chances for {whose} sum to {total:.9g}, and must sum to 1. Divide them by "
            "their sum."
        )
    return checked if abs(total - 1) < 1e-15 else [chance / total for chance in checked]


def _names(names: Iterable[str] | None, side: str, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{side[:-1]}{k + 1}" for k in range(count))
    given = _sequence(names, side)
    if len(given) != count:
        axis = "rows" if side == "workers" else "columns"
        raise InputError(
            f"{side} has {len(given)} names and payoff has {count} {axis}; give one name each."
        )
    clean: list[str] = []
    for k, name in enumerate(given):
        if isinstance(name, Integral) and not isinstance(name, bool):
            name = str(name)
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"Name {k + 1} of {side} is {name!r}; give some text, in quotes.")
        name = spelled(name)
        if any(unicodedata.category(c) in ("Cc", "Cs") for c in name):
            raise InputError(f"The name {name!r} in {side} holds a control character; remove it.")
        if name.casefold() in RESERVED[side]:
            raise InputError(f"The name {name!r} in {side} is reserved; choose another.")
        if name in clean:
            raise InputError(f"The name {name!r} is repeated in {side}; give each its own.")
        clean.append(name)
    return tuple(clean)


def _amounts(values: ArrayLike, what: str, names: tuple[str, ...], most: float) -> Array:
    given = _sequence(values, what)
    if len(given) != len(names):
        raise InputError(
            f"{what} has {len(given)} entries; give {len(names)}, one each for {', '.join(names)}."
        )
    entries = [_entry(x, f"{what} of {name!r}", most) for name, x in zip(names, given, strict=True)]
    return frozen(np.array(entries))


def _entry(value: Any, what: str, most: float) -> float:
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
