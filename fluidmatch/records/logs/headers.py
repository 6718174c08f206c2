"""A log's header, and the roles that its names suggest for the columns."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

from fluidmatch.records.logs.options import Reading, UnsettledError
from fluidmatch.records.logs.outcomes import is_outcome
from fluidmatch.support.errors import InputError
from fluidmatch.support.text import some_of
from fluidmatch.tables.cells import is_total, key, tidy
from fluidmatch.tables.columns import Body, usual_width
from fluidmatch.tables.reading import Table

HEADER_ROWS, SAMPLE_CELLS = 200, 60_000
"""The header is sought in so many rows, and the columns' roles are judged by so many cells."""

HEADER_CELLS = 200_000
"""A table with thousands of columns gets fewer rows."""

TRADES = (
    "student pupil learner examinee participant freelancer contractor employee agent driver "
    "provider seller labeler labeller judge anon_student"
)
RATINGS = "rating stars star score grade"
TOTALS = "successes wins hits n_correct num_correct n_success n_successes"
NAMES = {
    "worker": (
        f"workerid user annotator rater person respondent {TRADES}",
        "lecturer teacher instructor tutor",
    ),
    "job": ("job_type jobtype task_type category skill topic service", "kind type"),
    "success": (f"outcome correct result succeeded passed is_correct won {TOTALS}", RATINGS),
    "answer": ("label response prediction guess worker_answer given_answer",),
    "truth": ("gold ground_truth true_label true_class gold_label correct_answer answer_key key",),
    "question": ("task item image photo example",),
    "trials": ("attempts tries total n_trials num_trials matches n count",),
    "time": ("timestamp date datetime",),
    "failures": ("losses misses",),
    "count": ("n times freq frequency",),
}
"""Other names for each role. Those in one text are rivals, and an earlier text beats a later.
The last text is a last resort, which yields to any sign of a rival."""

WORDS = {
    "worker": {"worker", "user", "uid", "annotator", "rater", "person", "anon", *TRADES.split()},
    "job": {"job", "skill", "kc", "topic", "category", "concept", "subject"},
    "success": {"outcome", "correct", "success", "result", "passed", "won", *RATINGS.split()},
    "answer": {"answer", "label", "response"},
}
"""Failing those, a longer header names a role by one of these words, as Anon.Student.Id does."""

FAINT = {"worker": ("id", "name"), "job": ("task", "item", "question", "problem")}
"""These may stand over a role, and over much else. They serve only where nothing else could."""

VAGUE = "id"
"""Even in a log of a few rows, any other possible column is this one's rival."""

_DECORATION = re.compile(r"_?(id|name)$")


@dataclass(frozen=True, eq=False)
class Head(Body):
    """The rows under a table's header, with a `sample` of the first ones, tidied. The columns that
    the user `ignored` have no name or cells here. Nor has that of the `groups`, so that nothing
    else is guessed from it."""

    sample: list[list[str]]
    ignored: dict[int, str]
    groups: dict[int, str]

    def cells(self, column: int) -> list[str]:
        """A column's cells in the sample, but for the empty ones."""
        return self._columns[column]

    @cached_property
    def _columns(self) -> list[list[str]]:
        rows = self.sample
        return [[r[c] for r in rows if c < len(r) and r[c]] for c in range(len(self.names))]


def read_head(table: Table, reading: Reading) -> Head:
    """Find the header. With `no_header`, the columns are named by their numbers."""
    top = list(islice(table.rows, 1))
    top += islice(table.rows, min(HEADER_ROWS, 5 + HEADER_CELLS // max([1, *map(len, top)])))
    top += islice(table.rows, SAMPLE_CELLS // max([1, *map(len, top)]))
    table.rows = chain(top, rest := table.rows)
    tidied = [[cell and tidy(cell) for cell in row] for row in top]
    if not any(map(any, tidied)):
        raise InputError("the log is empty. It needs a header and at least one row.")
    if reading.no_header:
        width = max(max(c for c, x in enumerate(row, 1) if x) for row in tidied if any(row))
        line = 0
        names = [str(c + 1) for c in range(width)]
    else:
        line, names = _find_header(tidied[: max(HEADER_ROWS, _first_filled(tidied) + 2)], reading)
    sample = [row for row in tidied[line:] if any(row) and (row != names or not line)]
    if len(sample) > 1 and is_total(next(filter(None, sample[-1]))):
        sample.pop()
    ignored = {c: names[c] for name in reading.ignored_columns for c in _to_ignore(names, name)}
    groups = _group_column(names, reading.group_column) if reading.group_column else {}
    if hidden := ignored | groups:
        names, *sample = (
            ["" if c in hidden else cell for c, cell in enumerate(row)] for row in (names, *sample)
        )
    return Head(names, line, chain(top[line:], rest), table.bulk, sample, ignored, groups)


def _group_column(names: list[str], name: str) -> dict[int, str]:
    found = candidates(names, "group", name)
    if len(found) != 1:
        raise InputError(
            f"there is {'more than one' if found else 'no'} column {name!r} for the groups. Name "
            f"one of these, or give its number: {some_of(names, 40)}."
        )
    return {found[0]: names[found[0]]}


def _to_ignore(names: list[str], name: str) -> list[int]:
    if found := candidates(names, "", name):
        return found
    raise InputError(
        f"there is no column {name!r} to ignore. The columns are {some_of(names, 40)}."
    )


def _first_filled(rows: list[list[str]]) -> int:
    return next(n for n, row in enumerate(rows) if any(row))


def words(name: str) -> set[str]:
    """The words of a header, such as anon, student and id in Anon.Student.Id or anonStudentId."""
    return {word.casefold() for word in re.findall(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![a-z])", name)}


def candidates(names: list[str], role: str, named: str | None = None) -> list[int]:
    """The columns that could play a role, going by their names or by the one that the user gave."""
    keys = [key(name) for name in names]
    if named:
        numbered = [c for c in range(len(names)) if str(c + 1) == named]
        return [c for c, spelling in enumerate(keys) if spelling == key(named)] or numbered
    *plain, last_resort = usual_columns(names, role)
    return next(filter(None, [*plain, faint_columns(names, role), last_resort]), [])


def faint_columns(names: list[str], role: str) -> list[int]:
    """The columns whose headers only may stand over a role."""
    return _spelled([key(name) for name in names], list(FAINT.get(role, ())))


def usual_columns(names: list[str], role: str) -> list[list[int]]:
    """The columns that have the role's own name, and then those with each text of its others."""
    keys = [key(name) for name in names]
    own = [c for c, spelling in enumerate(keys) if spelling == role]
    return [own, *(_spelled(keys, tier.split()) for tier in (role, *NAMES[role]))]


def _spelled(keys: list[str], spellings: list[str]) -> list[int]:
    """A header such as student_id is a student too."""
    return [c for c, k in enumerate(keys) if k in spellings or _DECORATION.sub("", k) in spellings]


def _find_header(top: list[list[str]], reading: Reading) -> tuple[int, list[str]]:
    """The header's row number and cells: the first row that names the columns or spans them."""
    filled = [(n, row) for n, row in enumerate(top, 1) if any(row)]
    width = usual_width(top)
    left = min(next(c for c, cell in enumerate(row) if cell) for _, row in filled)

    def names_roles(row: list[str]) -> bool:
        roles = "worker", "job", "success"
        found = [candidates(row, role, reading.named.get(role)) for role in roles]
        return all(found) and not any(name.isdecimal() for name in reading.named.values())

    long = (x for x in filled if names_roles(x[1]))
    spanning = (
        x for x in filled if len(x[1]) >= width and all(x[1][left + 1 : width]) and x[1][width - 1]
    )
    line, header = next(long, None) or next(spanning, filled[0])
    names = [cell for cell in header if cell]
    if all(map(is_outcome, names[1:] or names)) and (len(set(names)) < len(names) or "0" in names):
        is_wide = all(is_outcome(cell) for _, row in filled for cell in row) and width != 3
        raise UnsettledError(
            f"row {line} holds outcomes, not names. Add a full header row above them, or pass "
            "--no-header and name the columns by their numbers.",
            {"no_header": True} if is_wide else None,
        )
    if filled[0][0] < line:
        reading.notes.append(
            f"Row {line} was taken as the header, and the text above it as a title."
        )
    return line, header
