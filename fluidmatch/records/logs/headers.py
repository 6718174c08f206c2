"""A log's header, and the roles that its names suggest for the columns."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from fluidmatch.records.logs.options import Reading
from fluidmatch.support.errors import InputError
from fluidmatch.support.text import some_of
from fluidmatch.tables.cells import key, tidy
from fluidmatch.tables.columns import Body
from fluidmatch.tables.reading import Table

HEADER_ROWS, HEADER_CELLS = 200, 200_000
"""The header is sought in so many rows, or in fewer if they would have more than so many cells."""

TOTALS = "successes wins hits n_correct num_correct n_success n_successes"
SYNONYMS = {
    "worker": (
        "workerid user uid annotator rater person respondent student pupil learner examinee "
        "participant freelancer contractor employee agent driver provider seller labeler labeller "
        "judge lecturer teacher instructor tutor"
    ),
    "job": "job_type jobtype task_type category skill topic service kind type task item",
    "success": f"outcome correct result succeeded passed is_correct won {TOTALS} rating stars star "
    "score grade",
    "answer": "label response prediction guess worker_answer given_answer",
    "truth": "gold ground_truth true_label true_class gold_label correct_answer answer_key key",
    "question": "task item image photo example problem",
    "trials": "attempts tries total n_trials num_trials matches n count",
    "failures": "losses misses",
    "count": "n times freq frequency weight cnt",
    "time": "timestamp date datetime date_time ts created created_at completed_at finished_at "
    "started_at submitted_at",
}
"""Other names for each role. Any may have `id`, `name` or `anon` with it, as in Anon.Student.Id."""


@dataclass(frozen=True, eq=False)
class Head(Body):
    """The rows under a table's header, with a `sample` of the first ones, tidied. The columns that
    the user `ignored` have no name or cells here, and nor has that of the `groups`."""

    sample: list[list[str]]
    ignored: dict[int, str]
    groups: dict[int, str]

    def cells(self, column: int) -> list[str]:
        """A column's cells in the sample, but for the empty ones."""
        return [row[column] for row in self.sample if column < len(row) and row[column]]


def read_head(table: Table, reading: Reading) -> Head:
    """Find the header. With `no_header`, the columns are named by their numbers."""
    widest = max([1, *map(len, islice(table.rows(0), 5))])
    count = min(HEADER_ROWS, 5 + HEADER_CELLS // widest)
    rows = enumerate(([tidy(cell) for cell in row] for row in table.rows(0)), 1)
    top = dict(islice(((line, row) for line, row in rows if any(row)), count))
    if not top:
        raise InputError("the log is empty. It needs a header and at least one row.")
    if reading.no_header:
        line, names = 0, [str(c + 1) for c in range(max(map(_reach, top.values())))]
    else:
        line = _header_line(top, reading)
        names = top[line]
    sample = [row for n, row in top.items() if n > line and (row != names or not line)]
    ignored = {c: names[c] for name in reading.ignored_columns for c in named_columns(names, name)}
    groups = {c: names[c] for c in named_columns(names, reading.group_column, "group")}
    if hidden := ignored | groups:
        names, *sample = (
            ["" if c in hidden else cell for c, cell in enumerate(row)] for row in (names, *sample)
        )
    return Head(names, line, table, sample, ignored, groups)


def named_columns(names: list[str], name: str | None, role: str | None = None) -> list[int]:
    """The columns that the user named by a header or a number. A role needs just one."""
    found = candidates(names, "", name) if name else []
    if name and (not found or (role and len(found) > 1)):
        raise InputError(
            f"there is {'more than one' if found else 'no'} column {name!r} for "
            f"--{role or 'ignore'}-column. Name one of these, or give its number: "
            f"{some_of(list(filter(None, names)), 40)}."
        )
    return found


def words(name: str) -> list[str]:
    """The words of a header, such as anon, student and id in Anon.Student.Id or anonStudentId."""
    return [w.casefold() for w in re.findall(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![a-z])|\d+", name)]


def candidates(names: list[str], role: str, named: str | None = None) -> list[int]:
    """The columns with the name that the user gave. Failing one, those with the role's own name,
    or else with its synonyms."""
    if exact := [c for c, name in enumerate(names) if key(name) == key(named or role)]:
        return exact
    if named:
        return [c for c in range(len(names)) if str(c + 1) == named]
    spellings = {role, *SYNONYMS[role].split()}
    bare = ([word for word in words(name) if word not in ("id", "name", "anon")] for name in names)
    return [c for c, own in enumerate(bare) if "_".join(own) in spellings]


def _reach(row: list[str]) -> int:
    """The number of a row's last cell that is not empty."""
    return max(c for c, cell in enumerate(row, 1) if cell)


def _header_line(top: dict[int, list[str]], reading: Reading) -> int:
    """The first row that names the columns of a long log, or else the first that spans them."""
    reaches = Counter(map(_reach, top.values()))
    width = max(reaches, key=lambda reach: (reaches[reach], reach))
    left = min(next(c for c, cell in enumerate(row) if cell) for row in top.values())

    def names_roles(row: list[str]) -> bool:
        found = (candidates(row, r, reading.named.get(r)) for r in ("worker", "job", "success"))
        return all(found) and not any(name.isdecimal() for name in reading.named.values())

    long = (n for n, row in top.items() if names_roles(row))
    spanning = (n for n, row in top.items() if _reach(row) >= width and all(row[left + 1 : width]))
    line = next(long, None) or next(spanning, min(top))
    if line > min(top):
        reading.notes.append(
            f"Row {line} was taken as the header, and the text above it as a title."
        )
    return line
