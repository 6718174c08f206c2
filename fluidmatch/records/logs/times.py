"""A column of times, as numbers that sort and are spaced as they are."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

import numpy as np

from fluidmatch.records.logs.options import Reading, UnsettledError
from fluidmatch.records.logs.outcomes import is_number
from fluidmatch.support.arrays import Array, same_but_for_scale
from fluidmatch.support.errors import InputError
from fluidmatch.tables.cells import decimal_mark, key, narrowed, parse_number
from fluidmatch.tables.columns import Column

DATE_ORDERS = "ymd", "dmy", "mdy"

HOURS_AHEAD = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8}
HOURS_AHEAD |= {"PDT": -7, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
"""Zones that change with the season, so that a log may hold two. Any other must be alone."""

YEARS = range(1900, 2101)
"""Bare digits are a date only in these."""

NO_DATE = datetime(4, 1, 1)
"""What a time lacks is taken from this, which is in a leap year."""

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d([.,]\d+)?)?( ?(Z|[+-]\d\d(:?\d\d)?))?)?")
_NUMERIC_DATE = re.compile(
    r"(?<![\d:.,])(\d{1,4}) ?([-/._\\ ]) ?(\d\d?) ?\2 ?(\d{1,4})(?![\d:])\.?"
)
_COMPACT = {
    "ymd": re.compile(r"(?P<y>\d{4})(?P<m>\d\d)(?:(?P<d>\d\d)(?P<time>(?:\d\d){0,3}))?"),
    "dmy": re.compile(r"(?P<d>\d\d)(?P<m>\d\d)(?P<y>\d{4})(?P<time>)"),
    "mdy": re.compile(r"(?P<m>\d\d)(?P<d>\d\d)(?P<y>\d{4})(?P<time>)"),
}

SORTED = 0.95
"""Rows count as sorted by time if this share of each worker's steps go one way."""

LEAST_MOMENT = 1e8
"""No job takes so many seconds, and any date since 1974 is later."""

Parser = Callable[[str], float]


def read_times(column: Column, workers: Array, reading: Reading) -> Array:
    """Each row's time: a number as it is, or a date in seconds."""
    times = _moments(column, reading)[column.codes]
    is_bare = "time" not in reading.named and key(column.name) == "time"
    if is_bare and times.max() < LEAST_MOMENT and not direction(steps(workers, times)):
        raise UnsettledError(
            f"the column {column.name!r} may say when each match was, or how long it took. If it "
            "says when, name it with --time-column. If not, leave it out with --ignore-column."
        )
    return times


def steps(workers: Array, times: Array) -> Array:
    """The change in time from each row to the same worker's next."""
    order = np.argsort(workers, kind="stable")
    return np.asarray(np.diff(times[order])[np.diff(workers[order]) == 0])


def direction(steps: Array) -> int:
    """1 if the rows are oldest first, -1 if newest first, and 0 if neither."""
    signs = np.sign(steps[steps != 0])
    return int(np.sign(signs.sum())) if len(signs) and abs(signs.mean()) >= 2 * SORTED - 1 else 0


def _moments(column: Column, reading: Reading) -> Array:
    """The time of each of a column's values."""
    import pyarrow as pa

    # Arrow reads ISO's dates and the seconds since 1970, a hundred times as fast as the rest below.
    cells = pa.array(column.values)
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            return np.asarray(cells.cast(pa.timestamp("ns", zone)).cast(pa.int64())) / 1e9
    with suppress(pa.ArrowInvalid):
        seconds = np.asarray(cells.cast(pa.float64()))
        if ((seconds >= 1e9) & (seconds < 1.9e9)).all():  # No date in bare digits is among these.
            return seconds
    orders = [reading.date_order] if reading.date_order else DATE_ORDERS
    if all(map(is_number, column.values)):
        compact = {order: partial(_compact_date, order) for order in orders}
        found, _ = _readings(column, compact)
        if not found:
            mark = decimal_mark(column.values) or reading.mark
            numbers = {m: partial(parse_number, where="", mark=m) for m in mark or ".,"}
            found, _ = _readings(column, numbers)
    else:
        found, fault = _readings(column, {order: _Dates(order) for order in orders})
        if not found:
            raise InputError(
                f"{column.where(fault)}: {column.values[fault]!r} is not a time like those before "
                "it. Give numbers throughout, or dates such as 2024-03-31 14:05. If the column "
                "holds no times, leave it out with --ignore-column."
            )
    return _agreed(column, found)


def _readings(column: Column, parsers: Mapping[str, Parser]) -> tuple[dict[str, Array], int]:
    """The times under each parser that takes them all, and the furthest value that stopped one."""
    found = {}
    fault = 0
    for name, parser in parsers.items():
        times: list[float] = []
        with suppress(ValueError, ArithmeticError):
            times.extend(map(parser, column.values))
        if len(times) < len(column.values):
            fault = max(fault, len(times))
            continue
        found[name] = np.array(times)
        if isinstance(parser, _Dates) and not parser.order_mattered:
            break
    return found, fault


def _agreed(column: Column, found: dict[str, Array]) -> Array:
    """One reading, if the others differ from it only in their unit and their start."""
    (name, times), *others = found.items()
    for other_name, other in others:
        if not same_but_for_scale(times, other):
            k = int((times != other).argmax())
            cure = "Write it without a thousands separator, or with a fourth decimal."
            if name in DATE_ORDERS:
                cure = f"Pass --date-order {name} or {other_name}, for the year, month and day."
            raise InputError(
                f"{column.where(k)}: {column.values[k]!r} can be read in two ways, and no other "
                f"row settles which. {cure}"
            )
    return times


def _compact_date(order: str, text: str) -> float:
    """Digits such as 20240331, or 20240331140500."""
    parts = _COMPACT[order].fullmatch(text)
    if not parts or int(parts["y"]) not in YEARS:
        raise ValueError(text)
    day = f"{parts['y']}-{parts['m']}-{parts['d'] or '01'}"
    return datetime.fromisoformat(f"{day}T{parts['time'] or '00'}Z").timestamp()


class _Dates:
    """Reads one column's dates in one order of year, month and day.

    dateutil reads all but a date in digits. It would put each one in whichever order fits that one.
    """

    def __init__(self, order: str) -> None:
        self.order_mattered = False
        self._order = order
        self._zones: set[str] = set()
        self._dated: set[bool] = set()

    def __call__(self, text: str) -> float:
        from dateutil.parser import parse

        if not _ISO.fullmatch(text):
            if is_number(text):
                raise ValueError(text)
            text = _NUMERIC_DATE.sub(self._year_first, narrowed(text), count=1)
        if _ISO.fullmatch(text):  # This is many times as quick.
            moment = datetime.fromisoformat(re.sub(r" (?=[Z+-])", "", text))
        else:
            # dateutil takes GMT+1 to be behind GMT, and JavaScript adds the zone's name.
            text = re.sub(r"(?:GMT|UTC) ?(?=[+-]\d)|\([\w ]+\)$", "", text)
            # A named month leaves the day and the year to be told apart, as in 01-Mar-02.
            self.order_mattered |= not re.search(r"\d{4}", text) and text.count("-") == 2
            is_ymd = self._order == "ymd" and self.order_mattered
            moment = parse(text, default=NO_DATE, tzinfos=self._offset, yearfirst=is_ymd)  # type: ignore[arg-type]
        self._dated.add(moment.year != NO_DATE.year)
        if len(self._dated) > 1:
            raise ValueError(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    def _year_first(self, match: re.Match[str]) -> str:
        first, _, second, third = match.groups()
        order = "ymd" if len(first) == 4 else self._order
        self.order_mattered |= len(first) < 4
        parts = dict(zip(order, (first, second, third), strict=True))
        year = parts["y"]
        if len(year) not in (2, 4):
            raise ValueError(match[0])
        year = year if len(year) == 4 else str(datetime.strptime(year, "%y").year)
        return datetime(int(year), int(parts["m"]), int(parts["d"])).date().isoformat()

    def _offset(self, zone: str | None, seconds: int | None) -> int:
        if seconds is not None or zone is None:
            return seconds or 0
        self._zones.add(zone)
        if len(self._zones) > 1 and not self._zones <= HOURS_AHEAD.keys():
            raise ValueError(zone)
        return 3600 * HOURS_AHEAD.get(zone, 0)
