"""Answers that are right or wrong by a true class, which may be in a key of its own."""

from __future__ import annotations

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Mapping, Sized
from contextlib import nullcontext
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain, islice
from typing import Any

import numpy as np

from fluidmatch.records.logs.headers import Head, candidates, read_head
from fluidmatch.records.logs.names import check_cells
from fluidmatch.records.logs.options import Reading, UnsettledError
from fluidmatch.records.logs.outcomes import is_number, meaning
from fluidmatch.records.logs.overview import unnamed
from fluidmatch.records.logs.roles import find_column
from fluidmatch.records.logs.sources import table_of
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError
from fluidmatch.support.formats import naming
from fluidmatch.support.text import counted, some_of
from fluidmatch.tables.cells import GAPS, key, tidy
from fluidmatch.tables.columns import Column, read_columns

MOST_CLASSES = 10
"""Numbers that stand for classes are seldom more than the ten digits."""


@dataclass(frozen=True, eq=False)
class Key:
    """`columns` has the question, the truth and perhaps the job. `joint` is the log's column of
    questions."""

    columns: dict[str, Column]
    joint: int


def read_key(log: Head, reading: Reading) -> Key:
    """The key for a log: a file, a data frame, or a dict from questions to their truths."""
    source = _as_table(reading.truth)
    own = Reading({}, encoding=reading.encoding, orient=reading.orient)
    is_path = isinstance(source, str | os.PathLike)
    with naming(source) if is_path else nullcontext():
        table = table_of(source, own)
        top = list(islice(table.rows, 5))
        table.rows = chain(top, table.rows)
        asked = {cell for c in range(len(log.names)) for cell in log.cells(c)}
        first = next(([tidy(cell) for cell in row] for row in top if any(row)), [])
        bare = reading.no_header or (len(first) > 1 and set(first) <= asked)
        own.no_header = bare and not any(_truths(row, None) for row in top)
        head = read_head(table, own)
        roles, joint = _key_roles(head, log, reading)
        found = read_columns(head, list(roles.values()), own.notes)
        for column in found:
            check_cells(column)
    reading.notes += [f"In the key: {note}" for note in own.notes]
    return Key(dict(zip(roles, found, strict=True)), joint)


def looked_up(
    answer_key: Key, questions: Column, reading: Reading
) -> tuple[Array, dict[str, Column]]:
    """Which rows of the log have a key, and the key's columns for those rows."""
    asked, truth = answer_key.columns["question"], answer_key.columns["truth"]
    places = _rows_in_key(asked, truth, questions.values, reading)
    keep = places[questions.codes] >= 0
    if not keep.any():
        raise InputError(
            f"no question of the log is in the key. The log has {some_of(questions.values, 3)}, "
            f"and the key {some_of(asked.values, 3)}. Spell them alike, or check --question-column."
        )
    if missing := int((~keep).sum()):
        reading.skipped["with no key"] = missing
        reading.notes.append(
            f"Left out {counted(missing, 'answer')} with no key, on "
            f"{counted(int((places < 0).sum()), 'question')}, from row "
            f"{questions.lines[keep.argmin()]} on."
        )
    chosen = places[questions.codes[keep]]
    return keep, {r: c.among(chosen) for r, c in answer_key.columns.items() if r != "question"}


def _rows_in_key(asked: Column, truth: Column, questions: list[str], reading: Reading) -> Array:
    """Each question's row in the key, or -1. Another spelling serves only if its own is missing."""
    truths = [plain_value(value) for value in truth.values]
    exact: dict[str, list[int]] = defaultdict(list)
    alike: dict[str, list[int]] = defaultdict(list)
    for row, (code, answer) in enumerate(zip(asked.codes, truth.codes, strict=True)):
        if (question := asked.values[code]) and truth.values[answer] not in GAPS:
            exact[question].append(row)
            alike[_plain_id(question, reading)].append(row)

    def agreed(rows: list[int]) -> int:
        for row in rows:
            if truths[truth.codes[row]] != truths[truth.codes[rows[0]]]:
                raise InputError(
                    f"rows {asked.lines[rows[0]]} and {asked.lines[row]} of the key give different "
                    f"truths for the question {asked.values[asked.codes[row]]!r}. Keep one."
                )
        return rows[0] if rows else -1

    own = {question: agreed(rows) for question, rows in exact.items()}
    places = [own[q] if q in own else agreed(alike[_plain_id(q, reading)]) for q in questions]
    respelled = [
        (q, row) for q, row in zip(questions, places, strict=True) if row >= 0 and q not in own
    ]
    for question, row in respelled[:1]:
        reading.notes.append(
            f"The key has {counted(len(respelled), 'question')} only in another spelling, which "
            f"was used: {asked.values[asked.codes[row]]!r} for {question!r}. Pass --exact-ids to "
            "keep them apart."
        )
    return np.array(places, np.int32)


def are_right(answers: Column, truths: Column, reading: Reading) -> Array:
    """1 where the answer is the truth, and 0 where it is not."""
    given, true = (list(map(answer_forms(truths), column.values)) for column in (answers, truths))
    if not set(given) & set(true) and None not in map(meaning, given + true):
        given, true = ([str(meaning(x)) for x in values] for values in (given, true))  # Yes is 1.
    index = {value: k for k, value in enumerate(dict.fromkeys(true))}
    if len({value.casefold() for value in truths.values}) < len(truths.values):
        reading.notes.append("Some truths differ only in letter case, and count as one answer.")
    strange = [x for x, plain in zip(answers.values, given, strict=True) if plain not in index]
    if len(strange) == len(given):
        raise InputError(
            f"no answer is ever right: the answers are {some_of(answers.values)}, and the truths "
            f"{some_of(truths.values)}. Spell them alike, or check --answer-column."
        )
    if strange:
        reading.notes.append(
            f"These answers are never the truth, so are wrong: {some_of(strange)}."
        )
    if len(index) > MOST_CLASSES and all(map(is_number, truths.values)):
        reading.warnings.append(
            f"The truths are {len(index):,} different numbers, which look like measurements. Only "
            "an answer that is exactly the truth was taken as a success. If a near one will do, "
            "add a column that says so, and name it with --success-column."
        )
    codes = np.array([index.get(value, -1) for value in given], np.int32)[answers.codes]
    return (codes == np.array([index[x] for x in true], np.int32)[truths.codes]).astype(np.int8)


def answer_forms(truths: Column) -> Callable[[str], str]:
    """One spelling for each answer, where 02 is 2 unless the truths have both."""
    merges = len(set(map(_plain_number, truths.values))) < len(set(map(plain_value, truths.values)))
    return plain_value if merges else _plain_number


def _plain_number(value: str) -> str:
    value = plain_value(value)
    if not re.fullmatch(r"[+-]?(\d{1,40}(\.\d{0,40})?|\.\d{1,40})", value):
        return value
    text = f"{Decimal(value):f}"
    return text.rstrip("0").removesuffix(".") if "." in text else text


def plain_value(value: str) -> str:
    """One spelling for an answer: in any letter case or width, with no full stop, and 2.0 as 2."""
    value = unicodedata.normalize("NFKC", value).removesuffix(".") or value
    whole = re.fullmatch(r"([+-]?\d+)[.,]0{1,2}", value)
    return whole[1] if whole else value.casefold()


def _plain_id(value: str, reading: Reading) -> str:
    return value if reading.exact_ids else plain_value(value)


def _as_table(source: Any) -> Any:
    """A dict or a series of truths as two columns. Any other source comes back as it is."""
    if hasattr(source, "items") and not hasattr(source, "columns"):
        pairs = list(source.items())
        columns = isinstance(source, Mapping) and any(
            isinstance(truth, Sized) and not isinstance(truth, str) for _, truth in pairs
        )
        if not columns:
            return {"question": [q for q, _ in pairs], "truth": [truth for _, truth in pairs]}
    return source


def _truths(names: list[str], named: str | None) -> list[int]:
    """A key's candidates for the truth. It may call that the answer."""
    if named:
        return find_column(names, "truth", named)
    return candidates(names, "truth") or candidates(names, "answer")


def _key_roles(head: Head, log: Head, reading: Reading) -> tuple[dict[str, int], int]:
    """The key's columns by role, and the log's column that names the same questions."""
    names = head.names
    named = reading.named
    filled = [c for c in range(len(names)) if head.cells(c)]
    truths = _truths(names, named.get("truth"))
    if not truths and len(filled) == 2:
        # The questions differ in every row, so a column that repeats holds the truths.
        repeats = [c for c in filled if len(set(head.cells(c))) < len(head.cells(c))]
        truths = repeats if len(repeats) == 1 else filled[1:]
        reading.notes.append(
            f"The key's column {names[truths[0]]!r} was taken as the truth. Pass --truth-column "
            "for another."
        )
    if len(truths) != 1 or len(filled) < 2:
        raise UnsettledError(
            f"a key needs a column of questions and one of truths, and this has {some_of(names)}. "
            "Name the truths with --truth-column.",
        )
    roles = {"truth": truths[0]}
    others = [c for c in filled if c != truths[0]]
    jobs = [c for c in candidates(names, "job", named.get("job")) if c in others[1:]]
    in_log = candidates(log.names, "job", named.get("job")) if "job" in named else []
    if jobs and not in_log and not any(key(name) == key(names[jobs[0]]) for name in log.names):
        roles["job"] = jobs[0]
        reading.notes += [f"The key's column {names[jobs[0]]!r} was taken as the job."] * (
            "job" not in named
        )
    roles["question"], joint = _joint(
        head, [c for c in others if c != roles.get("job")], log, reading
    )
    return roles, joint


def _joint(head: Head, columns: list[int], log: Head, reading: Reading) -> tuple[int, int]:
    """The column of questions among some of the key's, and that in the log."""
    names = head.names
    spelled = [key(name) for name in log.names]
    shared = (
        [] if reading.no_header else [c for c in columns if names[c] and key(names[c]) in spelled]
    )
    asked = find_column(log.names, "question", reading.named.get("question"))
    for c in shared:
        if spelled.index(key(names[c])) in asked:
            return c, spelled.index(key(names[c]))
    if len(shared) == 1 and "question" not in reading.named:
        return shared[0], spelled.index(key(names[shared[0]]))
    used = {c for r in ("worker", "answer") for c in candidates(log.names, r, reading.named.get(r))}
    free = [c for c in range(len(log.names)) if c not in used and log.cells(c)]
    own = [c for c in candidates(names, "question") if c in columns] or columns
    if len(asked := asked or free) != 1:
        asked = _found_in_key(set(head.cells(own[0])), log, asked)
    if len(asked) != 1:
        raise unnamed(log, "the key and the log have no one column in common.", ["question"])
    if "question" not in reading.named:
        reading.notes.append(
            f"The column {log.names[asked[0]]!r} was matched with the key's {names[own[0]]!r}. "
            "Pass --question-column for another."
        )
    return own[0], asked[0]


def _found_in_key(questions: set[str], log: Head, columns: list[int]) -> list[int]:
    """The log's columns whose values are the key's questions: most of them, or else some."""
    own = {c: set(log.cells(c)) for c in columns}
    within = [c for c in columns if len(own[c] & questions) > len(own[c]) / 2]
    return [c for c in within if len(own[c] & questions) > len(questions) / 2] or within
