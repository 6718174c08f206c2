"""Whether a log is long or wide, and whether its first row is a header at all."""

from __future__ import annotations

import re
from collections import Counter

from fluidmatch.model.entries import MAX_OUTCOMES
from fluidmatch.records.logs.headers import TRADES, WORDS, Head, candidates
from fluidmatch.records.logs.options import Reading
from fluidmatch.records.logs.outcomes import is_blank, is_number, is_outcome, meaning
from fluidmatch.records.logs.roles import find_column, has_answers
from fluidmatch.records.logs.vetoes import FEW_ROWS, Content, contents_of, is_clock, without_lesser
from fluidmatch.tables.cells import is_remarks, key

MOSTLY, FIRST_CELLS = 0.6, 2000
"""A column holds outcomes if this share of so many cells do. The rest are typos."""


def is_long(head: Head, reading: Reading) -> bool:
    """Whether there is a row for each match or total, and not a column for each job.

    A log is wide only if its headers do not say that it is long, and its cells allow it.
    """
    if reading.named.keys() - {"worker"} or has_answers(head, reading):
        return True
    worker = id_columns(head, reading)
    job, success, answer = (candidates(head.names, role) for role in ("job", "success", "answer"))
    filled = [c for c, name in enumerate(head.names) if head.cells(c) and not is_remarks(name)]
    odd = [c for c in filled if not _holds_outcomes(head.cells(c), reading.success)]
    if job and success:
        return bool(worker or odd or {"job", "success"} & set(map(key, head.names)))
    ids = head.cells((worker or [0])[0])
    texts = [c for c in odd if not _holds_numbers(head.cells(c))]
    repeats = len(set(ids)) < len(ids) and bool(worker or texts or reading.no_header)
    if _has_recurring_names(head) or (job and worker and repeats):
        return True
    if reading.reads_numbers:  # Any column of numbers could be ratings, even one of ids.
        is_no_scale = len(ids) < FEW_ROWS or len(set(ids)) > MAX_OUTCOMES
        recurring_ids = repeats and (worker or texts or is_no_scale)
        return bool(job or success or recurring_ids or _recur(head, texts[1:]))
    if worker and answer and (candidates(head.names, "question") or set(odd) & set(answer)):
        return True
    if len(odd) < 2:
        return False
    if job or success or answer or reading.no_header:
        return True
    return len(filled) - len(odd) <= 1 and (repeats or len(texts) > 1)


def id_columns(head: Head, reading: Reading) -> list[int]:
    """The columns that the user or a header names as the workers."""
    if "worker" in reading.named:
        return find_column(head.names, "worker", reading.named["worker"])
    found = candidates(head.names, "worker")
    # A wide log's job may have a name such as "driver", which could also head the workers.
    trades = [Content(head, c) for c in found if key(head.names[c]) in TRADES.split()]
    for content in trades:
        if content.never_repeats and content.column == 0 and content.filled > 2:
            return [0]
    jobs = [c.column for c in trades if all(could_be_outcome(x, reading) for x in c.counts)]
    others = candidates(["" if c in jobs else name for c, name in enumerate(head.names)], "worker")
    found = others or [c for c in found if not all(map(is_outcome, head.cells(c)))]
    rivals = [Content(head, c) for c in found]
    return [content.column for content in without_lesser("worker", rivals)] if rivals else []


def could_be_outcome(value: str, reading: Reading) -> bool:
    """Whether a cell could be an outcome, a rating where those are read, or a blank."""
    return is_outcome(value, reading.success) or (reading.reads_numbers and is_number(value))


def _recur(head: Head, columns: list[int]) -> bool:
    return any(len(set(head.cells(c))) < len(head.cells(c)) for c in columns)


def _has_recurring_names(head: Head) -> bool:
    """Whether, beside a column of outcomes, there is one that no wide log could hold as a job."""
    if len(head.sample) < FEW_ROWS:
        return False
    contents = contents_of(head)
    repeating = [c for c in contents if c.filled > 2 * c.distinct > 2 and not is_remarks(c.name)]
    names = [c for c in repeating if not c.numbers or c.numbers[-1] > 100]
    names = [c for c in names if c.share(set(filter(is_outcome, c.counts))) < 0.1 and not c.is_time]
    worded = any(content.words & (WORDS["job"] | WORDS["success"]) for content in contents)
    has_phrases = any(" " in cell for content in names for cell in content.counts)
    has_outcomes = any(content.holds_verdicts or content.holds_ratings for content in contents)
    return has_outcomes and bool(names) and (worded or (len(names) > 1 and not has_phrases))


def _holds_outcomes(cells: list[str], success: str | None) -> bool:
    cells = cells[:FIRST_CELLS]
    fitting = sum(n for cell, n in Counter(cells).items() if is_outcome(cell, success))
    return fitting >= MOSTLY * len(cells) > 0 or (fitting, len(cells)) == (1, 2)


def _holds_numbers(cells: list[str]) -> bool:
    cells = cells[:FIRST_CELLS]
    return sum(is_number(cell) or is_blank(cell) for cell in cells) >= MOSTLY * len(cells)


def has_no_header(head: Head) -> bool:
    """Whether the row that was taken as the header of a long log is a record like the rest."""
    filled = [content for content in contents_of(head) if content.filled]

    def is_like_its_cells(content: Content) -> bool:
        name = content.name
        if name in content.counts or is_clock(name) or meaning(name) is not None:
            return True
        if is_number(name):
            return bool(content.numbers)
        return any(map(str.isdigit, name)) and _shape(name) in set(map(_shape, content.counts))

    def names_things(content: Content) -> bool:
        """As no column of a wide log does, whose cells are outcomes or ids that never repeat."""
        scores = content.holds_verdicts or (content.numbers and content.numbers[-1] <= 100)
        many = content.distinct > MAX_OUTCOMES and any(c.distinct <= 5 for c in filled)
        return not content.never_repeats and content.distinct > 1 and (many or not scores)

    alike = sum(map(is_like_its_cells, filled))
    recurs = any(c.name in c.counts and names_things(c) for c in filled)
    nearly_all = alike == len(filled) or (recurs and alike > len(filled) / 2)
    return head.line > 0 and len(filled) > 2 and nearly_all and any(map(names_things, filled))


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", cell)
