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
from typing import Any

import numpy as np

from fluidmatch.records.logs.headers import Head, candidates, named_columns, read_head
from fluidmatch.records.logs.names import check_cells, job_names
from fluidmatch.records.logs.options import Reading, UnsettledError
from fluidmatch.records.logs.outcomes import is_number, meaning
from fluidmatch.records.logs.roles import is_row_number
from fluidmatch.records.logs.sources import table_of
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError
from fluidmatch.support.formats import naming
from fluidmatch.support.text import counted, some_of
from fluidmatch.tables.cells import GAPS, key
from fluidmatch.tables.columns import Column, read_columns

MOST_CLASSES = 10
"""Numbers that stand for classes are seldom more than the ten digits."""


@dataclass(frozen=True, eq=False)
class Key:
    """`columns` has the question, the truth and perhaps the job. `shared` has the log's column of
    questions, if that has the same header as the key's."""

    columns: dict[str, Column]
    shared: dict[str, int]


def read_key(log: Head, reading: Reading) -> Key:
    """The key for a log: a file, a data frame, or a dict from questions to their truths."""
    source = _as_table(reading.truth)
    own = Reading({}, encoding=reading.encoding, orient=reading.orient)
    with naming(source) if isinstance(source, str | os.PathLike) else nullcontext():
        head = read_head(table_of(source, own), own)
        recurs = any(name in head.cells(c) for c, name in enumerate(head.names))
        if (reading.no_header or recurs) and not _truths(head.names, None):
            own.no_header = True
            head = read_head(head.table, own)
        roles = _key_roles(head, log, reading)
        found = read_columns(head, list(roles.values()), own.notes)
        for column in found:
            check_cells(column)
    reading.notes += [f"In the key: {note}" for note in own.notes]
    shared = candidates(log.names, "", head.names[roles["question"]] or "?") if head.line else []
    is_shared = len(shared) == 1 and "question" not in reading.named
    return Key(dict(zip(roles, found, strict=True)), {"question": shared[0]} if is_shared else {})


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
    # Where the whole key has another spelling, there is no other way to read it.
    if respelled and not reading.ignore_case and not own.keys().isdisjoint(questions):
        question, row = respelled[0]
        raise UnsettledError(
            f"the question {question!r} is not in the key, but {asked.values[asked.codes[row]]!r} "
            "is. If such are the same, pass --ignore-case. If they differ, pass --exact-ids."
        )
    return np.array(places, np.int32)


def are_right(answers: Column, truths: Column, reading: Reading) -> Array:
    """1 where the answer is the truth, and 0 where it is not."""
    if len({value.casefold() for value in truths.values}) < len(truths.values):
        truths = job_names(truths, reading)  # The classes a and A may differ.
    given, true = (list(map(answer_forms(truths), column.values)) for column in (answers, truths))
    if not set(given) & set(true) and None not in map(meaning, given + true):
        given, true = ([str(meaning(x)) for x in values] for values in (given, true))  # Yes is 1.
    index = {value: k for k, value in enumerate(dict.fromkeys(true))}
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
    is_measured = all(map(is_number, true)) and not all(x.lstrip("-").isdecimal() for x in true)
    if len(index) > MOST_CLASSES and is_measured and "answer" not in reading.named:
        raise UnsettledError(
            f"the truths are {len(index):,} different numbers, which look like measurements. If "
            "only the exact one is right, name the answers with --answer-column. If a near one "
            "will do, add a column that says so, and name it with --success-column."
        )
    codes = np.array([index.get(value, -1) for value in given], np.int32)[answers.codes]
    return (codes == np.array([index[x] for x in true], np.int32)[truths.codes]).astype(np.int8)


def answer_forms(truths: Column) -> Callable[[str], str]:
    """One spelling for each answer, where 02 is 2 and A is a, unless the truths have both."""
    if len({value.casefold() for value in truths.values}) < len(truths.values):
        return str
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
        return named_columns(names, named, "truth")
    return candidates(names, "truth") or candidates(names, "answer")


def _key_roles(head: Head, log: Head, reading: Reading) -> dict[str, int]:
    """The key's columns by role. Of just two, each says what the other is."""
    names, named = head.names, reading.named
    columns = [c for c, name in enumerate(names) if not is_row_number(name) or len(names) == 2]
    truths = _truths(names, named.get("truth")) or ([1] if not head.line else [])
    others = ["" if c in truths else name for c, name in enumerate(names)]
    in_log = {key(name) for name in log.names if name} if head.line else set()
    questions = (
        (candidates(others, "", named["question"]) if "question" in named and head.line else [])
        or candidates(others, "question")
        or [c for c, name in enumerate(others) if key(name) in {*in_log, "id"}]
    )
    if len(columns) == 2 and len(truths or questions) == 1:
        rest = [c for c in columns if c not in (truths or questions)]
        truths, questions = (truths, rest) if truths else (rest, questions)
    if len(truths) != 1 or len(questions) != 1 or (not head.line and len(columns) != 2):
        raise UnsettledError(
            f"a key needs a column of questions and one of truths, and this has {some_of(names)}. "
            "Head them `question` and `truth`, or name them with --question-column and "
            "--truth-column."
        )
    roles = {"truth": truths[0], "question": questions[0]}
    others[questions[0]] = ""
    jobs = candidates(others, "job", named.get("job"))
    if len(jobs) == 1 and head.line and key(names[jobs[0]]) not in in_log and not reading.by_truth:
        roles["job"] = jobs[0]
    return roles
