"""What a column cannot be, going by its cells. Nothing here chooses a column.

A time, a row number, a running count or a measurement is never a worker, a job or an outcome.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Container
from functools import cached_property
from itertools import combinations

from fluidmatch.model.entries import MAX_OUTCOMES
from fluidmatch.records.logs.headers import Head, words
from fluidmatch.records.logs.outcomes import is_blank, is_number, meaning, token
from fluidmatch.tables.cells import is_remarks, parse_number

NEARLY_ALL = 0.9
"""The share of its cells that decides a column's kind. The rest may be typos."""

FEW_ROWS = 30
"""In fewer rows, a pattern among the cells may be chance."""

UNIX_YEARS = 6.3e8, 2.2e9
"""Seconds from 1990 to 2040."""

MAX_GROUPINGS = 8
"""A running count is sought within each pair of so many other columns."""

CLEAR_RATIO, FEW_JOBS = 5, 30
"""So few workers never do so many times as many types of job."""

TOPS_OF_SCALES = 4, 5, 7, 10

_VISITS = {"session", "visit", "attempt"}
_ITEMS = {"item", "question", "problem", "task", "step", "exercise", "image", "photo"}
_TRAITS = {"group", "class", "school", "team", "country", "age", "gender", "type"}
RULED_OUT = {"worker": _VISITS | _ITEMS | _TRAITS | {"answer", "response"}, "job": _VISITS}
"""A header with one of these words is not that role's."""

_CLOCK = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?\b|\d\d?:\d\d"
    r"|(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d$"
    r"|(\w{3},? )?(\d\d?[ -])?[A-Z][a-z]{2,8}\.?[ -]\d\d?,? ?\d{2,4}\b"
)
_TIME_WORDS = {"time", "timestamp", "date", "datetime", "day", "ts", "duration", "created"}
_ORDER_WORDS = {"row", "index", "order", "opportunity", "seq", "sequence", "unnamed"}


def is_clock(cell: str) -> bool:
    """Whether a cell is written as a date or a time of day."""
    return _CLOCK.match(cell) is not None


class Content:
    """One column of a log's sample."""

    def __init__(self, head: Head, column: int) -> None:
        self._head = head
        self.column = column
        self.name = head.names[column]
        self.words = words(self.name)
        self.cells = [row[column] if column < len(row) else "" for row in head.sample]
        self.counts = Counter({x: n for x, n in Counter(self.cells).items() if not is_blank(x)})
        self.distinct = len(self.counts)
        self.filled = self.counts.total()

    def share(self, values: Container[str]) -> float:
        """Of its cells, those that are among these values."""
        return sum(n for cell, n in self.counts.items() if cell in values) / max(self.filled, 1)

    @cached_property
    def numbers(self) -> list[float]:
        """Its distinct values, if nearly all its cells are numbers."""
        numeric = {cell for cell in self.counts if is_number(cell)}
        return (
            sorted({parse_number(c, "") for c in numeric})
            if self.share(numeric) >= NEARLY_ALL
            else []
        )

    @property
    def never_repeats(self) -> bool:
        """Whether it numbers the rows, or as good as does."""
        return (
            self.distinct > max(NEARLY_ALL * self.filled, 1)
            if self.filled >= FEW_ROWS
            else self.distinct == self.filled > 1
        )

    @cached_property
    def is_time(self) -> bool:
        """Whether it holds dates, or seconds or milliseconds since 1970."""
        if self.share(set(filter(is_clock, self.counts))) >= NEARLY_ALL or self.words & _TIME_WORDS:
            return True
        if len(self.numbers) < 2:
            return False
        low, high = self.numbers[0], self.numbers[-1]
        sparse = high - low > 10 * self.distinct  # Ids that were issued in turn are not.
        return sparse and any(
            UNIX_YEARS[0] <= low / u and high / u <= UNIX_YEARS[1] for u in (1, 1e3, 1e6, 1e9)
        )

    @cached_property
    def is_running_count(self) -> bool:
        """Whether it counts 1, 2, 3 and so on within the values of one or two other columns."""
        if self.filled < FEW_ROWS or self.distinct < 3 or self.numbers[:1] not in ([0], [1]):
            return False
        others = [c for c in range(len(self._head.names)) if c != self.column][:MAX_GROUPINGS]
        return any(map(self._counts_within, [*combinations(others, 1), *combinations(others, 2)]))

    def _counts_within(self, columns: tuple[int, ...]) -> bool:
        groups = defaultdict(list)
        for row, cell in zip(self._head.sample, self.cells, strict=True):
            groups[tuple(row[c] for c in columns if c < len(row))].append(cell)
        first = int(self.numbers[0])
        counting = [
            g for g in groups.values() if set(g) == set(map(str, range(first, first + len(g))))
        ]
        # Where all are equally long, it may be a job that each worker did once.
        return (
            sum(map(len, counting)) >= NEARLY_ALL * self.filled and len(set(map(len, counting))) > 2
        )

    @cached_property
    def is_decoy(self) -> bool:
        """Whether it is none of a worker, a job and an outcome."""
        measures = len(self.numbers) > 2 * MAX_OUTCOMES and any(x % 1 for x in self.numbers)
        numbered = (self.never_repeats and self.filled > 3) or bool(self.words & _ORDER_WORDS)
        plain = self.distinct < 2 or numbered or measures or is_remarks(self.name)
        return plain or self.is_time or self.is_running_count

    @cached_property
    def holds_verdicts(self) -> bool:
        """Whether most of it is 0 and 1, or words such as yes and no."""
        known = {cell for cell in self.counts if meaning(cell) is not None}
        stray_numbers = set(self.numbers) - {0, 1} or any(
            map(is_number, self.counts.keys() - known)
        )
        return self.share(known) > 0.5 and len(set(map(meaning, known))) == 2 and not stray_numbers

    @property
    def holds_ratings(self) -> bool:
        """Whether it could be a scale such as 1 to 5, or the code 1 and 2."""
        scale = self.numbers
        small = 1 < len(scale) <= MAX_OUTCOMES and 0 <= scale[0] <= 2 and scale[-1] <= 10
        return small and not self.holds_verdicts

    def is_nested_in(self, other: Content) -> bool:
        """Whether each of its values goes with one of the other's, as sessions do with students."""
        pairs = {pair for pair in zip(self.cells, other.cells, strict=True) if all(pair)}
        finer = self.distinct > other.distinct and self.filled >= max(FEW_ROWS, 1.3 * self.distinct)
        return finer and len(pairs) <= self.distinct

    def is_spelling_of(self, other: Content) -> bool:
        """Whether the two group the rows alike."""
        pairs = set(zip(self.cells, other.cells, strict=True))
        return self.name != other.name and len(pairs) == self.distinct == other.distinct

    def agrees_with(self, other: Content) -> bool:
        """Whether the two are mostly equal, as answers and their truths are."""
        same = sum(token(a) == token(b) for a, b in zip(self.cells, other.cells, strict=True))
        return (
            self.filled >= FEW_ROWS
            and min(self.distinct, other.distinct) > 2
            and same > 0.5 * self.filled
        )


def contents_of(head: Head) -> list[Content]:
    """Those of every column."""
    return [Content(head, column) for column in range(len(head.names))]


def allowed(
    role: str, free: list[Content], beside: dict[str, Content], truths: Container[str] = ()
) -> list[Content]:
    """The columns that nothing rules out for a role, `beside` those of the other roles."""
    found = [c for c in free if not c.is_decoy and not c.words & RULED_OUT.get(role, set())]
    if role == "answer":
        return [content for content in found if content.share(truths) > 0.5] or found
    if role == "success":
        found = [c for c in found if c.holds_verdicts or c.holds_ratings]
        in_words = [c for c in found if c.holds_verdicts and not c.numbers]
        if any(content.holds_verdicts for content in found):  # Other small numbers are then codes.
            found = [c for c in found if c.holds_verdicts or c.numbers[-1] in TOPS_OF_SCALES]
        return in_words or found
    found = [c for c in found if c.numbers or not c.holds_verdicts]
    if role == "worker" and (job := beside.get("job")):
        return [c for c in found if not c.is_nested_in(job)]
    if role == "job" and (worker := beside.get("worker")):
        return [c for c in found if not (c.is_nested_in(worker) or worker.is_nested_in(c))]
    return found


def without_lesser(role: str, rivals: list[Content]) -> list[Content]:
    """Columns that all name one role, less those that add nothing: a job that lies within another,
    as a task does in its category, and a second spelling of the same things, as names of ids."""
    rivals = [c for c in rivals if c.filled] or rivals
    if role == "job":
        rivals = [c for c in rivals if not any(map(c.is_nested_in, rivals))]
    first = rivals[0]
    names_things = role in ("worker", "job")
    return [c for c in rivals if c is first or not (names_things and c.is_spelling_of(first))]


def clash(columns: dict[str, Content]) -> bool:
    """Whether these columns cannot play their roles together."""
    worker, job, success = (columns.get(role) for role in ("worker", "job", "success"))
    if job and success and job.agrees_with(success):
        return True
    return bool(worker and job and (worker.is_nested_in(job) or job.is_nested_in(worker)))


def is_swapped(columns: dict[str, Content]) -> bool:
    """Whether a few workers would have done far more types of job."""
    worker, job = columns.get("worker"), columns.get("job")
    return bool(
        worker
        and job
        and CLEAR_RATIO * worker.distinct <= job.distinct
        and worker.distinct <= FEW_JOBS
    )


def denies_order(columns: dict[str, Content]) -> bool:
    """Whether the cells show that these are not the worker, the job and the outcome."""
    worker, job, success = (columns[role] for role in ("worker", "job", "success"))
    misplaced = success.distinct > MAX_OUTCOMES and job.holds_verdicts
    return worker.filled >= FEW_ROWS and (misplaced or worker.holds_verdicts or is_swapped(columns))
