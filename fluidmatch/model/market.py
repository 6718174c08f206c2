"""A market (ρ, μ, A): section 3.1."""

from __future__ import annotations

import copy
import math
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import resources
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fluidmatch.model import origin
from fluidmatch.model.entries import (
    IDLE,
    MOST_MONEY,
    axis_order,
    checked_amounts,
    checked_chances,
    checked_eligible,
    checked_entry,
    checked_groups,
    checked_names,
    job_amounts,
    labelled_rows,
    mean_values,
    namings_for,
    net_earnings,
    outcome_values,
    table_rows,
)
from fluidmatch.model.lifetime import KINDS, MAX_LIFETIME, Life, Lifetime, as_lifetime
from fluidmatch.model.origin import Origin
from fluidmatch.support.arrays import Array, frozen, power_of_two
from fluidmatch.support.errors import (
    InputError,
    one_of,
    whole_number,
)
from fluidmatch.support.labels import aligned
from fluidmatch.support.text import Summary, number, some_of, table

POOL = "other"
"""The job that a log's rare jobs are pooled into. One that has this name already joins them."""

VERSION = 3
"""The latest of a market's file."""

TERMS = ("job_values", "job_costs", "groups", "eligible")
"""What the jobs are worth, and who may do them. A market need not use any of these."""

FIELDS = ("payoff", "mass", "capacity", "workers", "jobs", "chances", "values", *TERMS)

EXAMPLES = {
    "expert-novice": "The paper's Fig. 1. Easy jobs are scarce, and C = 0.",
    "difficult-pair": "Only the hard job tells a novice from an expert, so C > 0.",
    "sharp": "Payoffs of 0 and 1: one hard job reveals the type.",
    "priced": "Three types, a priced job and a difficult pair.",
    "chain": "Three types linked through two priced jobs.",
    "scarce": "Fewer jobs than workers, so some must idle.",
}


ByJob = ArrayLike | Mapping[str, float] | None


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
    job_values
        What a success at each job is worth, in order or by name; by default 1.
    job_costs
        What a match at each job costs, whatever its outcome; by default 0.
    groups
        Each type's group. The platform sees a worker's group when she arrives.
    eligible
        The jobs that a group may do, by its name. A group that is not listed may do them all.

    Attributes
    ----------
    values
        What each outcome pays. They are 0 for a loss and 1 for a win, unless graded.
    chances
        `[type, job, outcome]`. The payoff is the mean value under these.
    earnings
        `[type, job]`: the payoff times the job's value, less its cost. This is what is maximised.
    allowed
        `[type, job]`: whether the type's group may do the job.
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
    job_values: Array
    job_costs: Array
    groups: tuple[str, ...]
    eligible: Mapping[str, tuple[str, ...]]
    earnings: Array
    allowed: Array
    origin: Origin

    def __init__(
        self,
        payoff: ArrayLike,
        mass: ArrayLike,
        capacity: ArrayLike,
        workers: Iterable[str] | None = None,
        jobs: Iterable[str] | None = None,
        *,
        job_values: ByJob = None,
        job_costs: ByJob = None,
        groups: Iterable[str] | Mapping[str, str] | None = None,
        eligible: Mapping[str, Iterable[str]] | None = None,
    ) -> None:
        rows, row_labels, column_labels = labelled_rows(payoff)
        named_rows, named_columns = workers is not None, jobs is not None
        workers = checked_names(workers, "workers", len(rows))
        jobs = checked_names(jobs, "jobs", len(rows[0]))
        down, row_namings = axis_order(workers, named_rows, row_labels, "The payoff's index")
        across, column_namings = axis_order(
            jobs, named_columns, column_labels, "The payoff's header"
        )
        rows = [[rows[i][j] for j in across] for i in down]
        mass = aligned(mass, "mass", *namings_for(mass, row_namings, workers))
        capacity = aligned(capacity, "capacity", *namings_for(capacity, column_namings, jobs))
        matrix = [
            [
                checked_entry(x, f"payoff of {worker!r} at {job!r}", 1.0)
                for job, x in zip(jobs, row, strict=True)
            ]
            for worker, row in zip(workers, rows, strict=True)
        ]
        labels = checked_groups(groups, workers)
        self._set(
            payoff=np.array(matrix),
            mass=checked_amounts(mass, "mass", workers, 1e100),
            capacity=checked_amounts(capacity, "capacity", jobs, math.inf),
            workers=workers,
            jobs=jobs,
            values=np.array([0.0, 1.0]),
            chances=np.stack([1 - np.array(matrix), np.array(matrix)], axis=2),
            job_values=job_amounts(job_values, "job_values", jobs, 1.0),
            job_costs=job_amounts(job_costs, "job_costs", jobs, 0.0),
            groups=labels,
            eligible=MappingProxyType(checked_eligible(eligible, labels, jobs)),
            origin=Origin(),
        )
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
        **terms: Any,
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
        **terms
            `job_values`, `job_costs`, `groups` and `eligible`, as for `Market`. A match pays its
            outcome's value times its job's value, less the job's cost.

        Examples
        --------
        >>> import fluidmatch as fm
        >>> stars = fm.Market.graded([[[0.25, 0.25, 0.5]]], [1, 3, 5], [1], [0.5])
        >>> stars.payoff.tolist()
        [[3.5]]
        """
        paid = outcome_values(values)
        rows = table_rows(chances, "chances")
        shape = len(rows), len(rows[0])
        market = cls(np.zeros(shape), mass, capacity, workers, jobs, **terms)
        table = np.array(
            [
                checked_chances(
                    rows[i][j], len(paid), f"{market.workers[i]!r} at {market.jobs[j]!r}"
                )
                for i, j in np.ndindex(shape)
            ]
        ).reshape(*shape, -1)
        if paid.tolist() == [0, 1]:
            table = np.stack([1 - table[:, :, 1], table[:, :, 1]], axis=2)
            return market._with(chances=table, payoff=table[:, :, 1].copy())
        return market._with(chances=table, values=paid, payoff=mean_values(table, paid))

    def replaced(self, **fields: Any) -> Market:
        """A copy with some things changed, checked as a new market would be.

        Parameters
        ----------
        **fields
            Any argument of `Market` or `Market.graded`, or `origin`. A new payoff brings its own
            chances of a win, and new chances or values bring their own payoff.

        Examples
        --------
        >>> import fluidmatch as fm
        >>> market = fm.load_market("expert-novice")
        >>> market.replaced(capacity={"hard": 0.6, "easy": 1}).capacity.tolist()
        [1.0, 0.6]
        """
        for name in fields:
            one_of(name, (*FIELDS, "origin"), "part of a market")
        source = fields.pop("origin", None) or self.origin.after_replacing(fields)
        if not isinstance(source, Origin):
            raise InputError(f"origin is {source!r}; give another market's, or leave it out.")
        if not fields:
            return self._with(origin=source)
        own = {name: getattr(self, name) for name in FIELDS if name not in TERMS}
        for side in ("workers", "jobs"):  # Default names make way for a market of another size.
            is_default = own[side] == checked_names(None, side, len(own[side]))
            own[side] = None if is_default else own[side]
        new = own | self._terms(fields.get("jobs", self.jobs)) | fields
        rest = new["mass"], new["capacity"], new["workers"], new["jobs"]
        terms: dict[str, Any] = {name: new.get(name) for name in TERMS}
        if not self.is_graded and not fields.keys() & {"chances", "values"}:
            return Market(new["payoff"], *rest, **terms)._with(origin=source)
        other = Market.graded(new["chances"], new["values"], *rest, **terms)
        if "payoff" in fields and not _is_payoff_of(other, fields["payoff"]):
            raise InputError(
                "Here the payoff is the mean of the values under the chances, and the one given "
                "differs from that. Replace chances or values, and leave payoff out."
            )
        return other._with(origin=source)

    def _with(self, **fields: Any) -> Market:
        """A copy with other attributes, which are not checked."""
        other = copy.copy(self)
        other._set(**fields)
        return other

    def _set(self, **fields: Any) -> None:
        """Set some attributes, and those that follow from them."""
        self.__dict__.update(fields)
        if np.abs(self.outcome_earnings).max() > 2 * MOST_MONEY:
            raise InputError(
                f"A job's value times an outcome's passes {MOST_MONEY:g}. Use a larger unit."
            )
        allowed = np.ones(self.payoff.shape, bool)
        for group, jobs in self.eligible.items():
            allowed[[own == group for own in self.groups]] = [job in jobs for job in self.jobs]
        earnings = net_earnings(self.payoff, self.job_values, self.job_costs)
        self.__dict__.update(allowed=allowed, earnings=earnings)
        for value in self.__dict__.values():
            if isinstance(value, np.ndarray):
                frozen(value)

    def _terms(self, jobs: Any) -> dict[str, Any]:
        """The terms that are used, in JSON's types, if the jobs get these names."""
        terms: dict[str, Any] = {}
        if (self.job_values != 1).any():
            terms["job_values"] = self.job_values.tolist()
        if self.job_costs.any():
            terms["job_costs"] = self.job_costs.tolist()
        if self.groups:
            terms["groups"] = list(self.groups)
        if self.eligible:
            names = checked_names(None, "jobs", len(self.jobs)) if jobs is None else list(jobs)
            renamed = dict(zip(self.jobs, names, strict=False))
            if len(names) != len(self.jobs):  # Some came or went, so the others keep their names.
                renamed = {job: job for job in self.jobs}
            terms["eligible"] = {
                group: [renamed[job] for job in own] for group, own in self.eligible.items()
            }
        return terms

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
            name = one_of(str(key).strip().lower(), (*FIELDS, "version", *origin.KEYS), "key")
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
        for name in ("chances", "values", "mass", "capacity") if graded else FIELDS[:3]:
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
        return (
            {
                "workers": list(self.workers),
                "jobs": list(self.jobs),
                "mass": self.mass.tolist(),
                "capacity": [
                    c if math.isfinite(c) else "unlimited" for c in self.capacity.tolist()
                ],
            }
            | outcomes
            | self._terms(self.jobs)
        )

    @property
    def is_graded(self) -> bool:
        """Whether the outcomes are other than a loss that pays 0 and a win that pays 1."""
        return self.values.tolist() != [0, 1]

    @property
    def has_money(self) -> bool:
        """Whether some job has a value other than 1, or a cost."""
        return bool((self.job_values != 1).any() or self.job_costs.any())

    @property
    def outcome_earnings(self) -> Array:
        """`[job, outcome]`: what a match pays."""
        return self.job_values[:, None] * self.values - self.job_costs[:, None]

    @property
    def unit(self) -> float:
        """The least power of two that no match's pay passes in size."""
        return power_of_two(np.abs(self.outcome_earnings).max())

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
        """A(i, j) - p(j), with a last column of zeros for idle. A is the `earnings`.

        A job that a type may not do counts as a loss, so that idling is always better.
        """
        earnings = np.where(self.allowed, self.earnings, -self.unit)
        adjusted = earnings - np.asarray(by_job(self, prices, "prices"), dtype=float)
        return np.column_stack([adjusted, np.zeros(len(self.workers))])

    def value(self, routing: Array) -> float:
        """The payoff rate of a routing matrix: the objective (7) and (11)."""
        return float(self.mass @ (routing[:, :-1] * self.earnings).sum(axis=1))

    def demand(self, routing: Array) -> Array:
        """The jobs that a routing matrix uses per period: the left side of (8) and (12)."""
        return self.mass @ routing[:, :-1]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Market) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        numbers = np.concatenate([self.earnings.ravel(), self.mass, self.capacity]) + 0.0
        return hash((self.workers, self.jobs, self.groups, numbers.tobytes()))

    def __reduce__(self) -> tuple[Any, ...]:
        return Market.from_dict, (self.to_dict() | self.origin.to_dict(),)

    def __str__(self) -> str:
        rows: list[list[object]] = [
            [name, mass, *row]
            for name, mass, row in zip(self.workers, self.mass, self.payoff, strict=True)
        ]
        rows.append(["capacity", "", *self.capacity])
        if self.has_money:
            rows += [["job value", "", *self.job_values], ["job cost", "", *self.job_costs]]
        paid = ", ".join(map(number, self.values))
        title = f"Market, with the mean of the values {paid}" if self.is_graded else "Market"
        lines = [title, job_table(["worker", "mass", *self.jobs], rows)]
        for group in dict.fromkeys(self.groups):
            members = [w for w, own in zip(self.workers, self.groups, strict=True) if own == group]
            jobs = f"; it may do {some_of(self.eligible[group])}" if group in self.eligible else ""
            lines.append(f"The group {group} has {some_of(members)}{jobs}.")
        return "\n".join([*lines, *idle_notes(self)])


def idle_notes(market: Market) -> list[str]:
    """A sentence for each group that may do no job."""
    return [
        f"The group {group!r} is eligible for no job, so its workers idle."
        for group, jobs in market.eligible.items()
        if not jobs
    ]


def remarks(market: Market, life: Life) -> list[str]:
    """The lines that a summary ends with."""
    return [*(f"Note: {note}" for note in idle_notes(market)), *market.origin.remarks(life)]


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
    """N as an int for the paper's lives, and otherwise a `Lifetime` that suits the market.

    Lives that state no quits get any that the market's records measured.
    """
    check_market(market)
    life = lifetime if isinstance(lifetime, Lifetime) else Lifetime.fixed(check_lifetime(lifetime))
    life.staying(len(market.values))
    if life.longest == 1:
        return 1
    if (measured := market.origin.lifetimes) and measured.quits:
        return life if life.quit else life.with_quit(measured.quit)
    return int(life.mean) if life.is_papers else life if life.quits else life.with_quit(None)


def stated_life(market: Market, given: Any) -> Life:
    """Lives with the quits that they state and no others, as in a stored file or the paper's
    theory. They are N, a `Lifetime`, or its entries."""
    check_market(market)
    life = Lifetime.from_dict(given) if isinstance(given, Mapping) else given
    life = life if isinstance(life, Lifetime) else Lifetime.fixed(check_lifetime(life))
    return check_life(market, life.with_quit(life.quit or [0] * len(market.values)))


def named_life(market: Market, lifetime: Life, kind: str = "fixed", quit: Any = None) -> Life:
    """The lives of one kind with the mean N, or else those that a fitted market's records show."""
    if isinstance(lifetime, Lifetime) and quit is None:
        quit = lifetime.quit or None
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
        life = getattr(Lifetime, kind)(check_lifetime(as_lifetime(lifetime).with_quit(None)))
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
    unnamed = market.jobs == checked_names(None, "jobs", len(market.jobs))
    return aligned(values, what, *namings_for(values, [] if unnamed else [names], names))


def widest_pay_gap(market: Market) -> float:
    """The most that two matches' pay can differ by, idling included, or 1 if nothing pays."""
    return float(np.ptp(np.append(market.outcome_earnings, 0.0))) or 1.0


def closed_jobs(market: Market) -> Array:
    """Which jobs never arrive. No policy counts on them, to earn or to learn."""
    return market.capacity == 0


def open_payoff(market: Market) -> Array:
    """The earnings, with 0 for a match that cannot happen."""
    return np.where(market.allowed & ~closed_jobs(market), market.earnings, 0.0)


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


def _is_payoff_of(market: Market, payoff: Any) -> bool:
    """Whether a table is the market's payoff, to the rounding of a mean."""
    try:
        apart = np.abs(np.asarray(payoff, float).reshape(market.payoff.shape) - market.payoff)
    except (TypeError, ValueError):
        return False
    return bool((apart <= 1e-12 * (market.chances @ np.abs(market.values))).all())
