"""Which values in a log mean success."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from fluidmatch.files.cells import GAPS, parse_number
from fluidmatch.files.columns import Column
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError

MISSING = -1
_BLANK = {"-", ".", *map(str.casefold, GAPS)}
_PAIRS = (
    "yes/no y/n true/false t/f success/failure pass/fail passed/failed correct/incorrect "
    "right/wrong win/loss ja/nein wahr/falsch oui/non vrai/faux verdadero/falso"
)
_WORDS = {word: 1 - k for pair in _PAIRS.split() for k, word in enumerate(pair.split("/"))}
_MEANINGS = {"0": 0, "1": 1, **_WORDS}


def token(value: str) -> str:
    """One spelling for each outcome: "1" for 1.0 and 100%, "yes" for YES, "" for a blank."""
    value = value.casefold()
    if value in _BLANK:
        return ""
    try:
        return f"{parse_number(value, ''):g}" if value[0] in "0123456789+-" else value
    except InputError:
        return value


def is_outcome(value: str, success: str | None = None) -> bool:
    """Whether a cell could be an outcome or a blank."""
    return token(value) in ("", "0", "1", "2", *_WORDS, token(success or ""))


def read_outcomes(columns: Sequence[Column], success: str | None, notes: list[str]) -> list[Array]:
    """Each column as 1, 0 or MISSING, under one coding for them all."""
    for column in columns:
        if len(column.values) > 1000:
            for k, value in enumerate(column.values):
                if not is_outcome(value, success):
                    raise _not_an_outcome(column, k)
    tokens = [[token(value) for value in column.values] for column in columns]
    seen: Counter[str] = Counter()
    for column, spellings in zip(columns, tokens, strict=True):
        for spelling, times in zip(spellings, np.bincount(column.codes), strict=True):
            seen[spelling] += int(times)
    del seen[""]
    if not seen:
        raise InputError("the log has no outcomes. Fill in at least one match.")
    meaning = _coding(seen, success, notes) | {"": MISSING}
    for column, spellings in zip(columns, tokens, strict=True):
        for k, spelling in enumerate(spellings):
            if spelling not in meaning:
                raise _not_an_outcome(column, k)
    return [
        np.array([meaning[spelling] for spelling in spellings], dtype=np.int8)[column.codes]
        for column, spellings in zip(columns, tokens, strict=True)
    ]


def _coding(seen: Counter[str], success: str | None, notes: list[str]) -> dict[str, int]:
    if success is not None:
        won = token(success.strip())
        # So True finds 1, and 1 finds TRUE.
        alike = [value for value in seen if _MEANINGS.get(value, -1) == _MEANINGS.get(won)]
        won = alike[0] if won not in seen and len(alike) == 1 else won
        if won not in seen:
            raise InputError(
                f"no outcome is {success!r}; the log has {', '.join(map(repr, list(seen)[:6]))}. "
                "Pass one of those as --success-value."
            )
        return {won: 1} | dict.fromkeys([v for v, _ in seen.most_common() if v != won][:1], 0)
    if seen["2"] > seen["0"] and not seen.keys() & _WORDS.keys():
        notes.append(
            "Outcomes are coded 1/2, and 2 was taken as success. Pass --success-value 1 if it is "
            "the other way round."
        )
        return {"1": 0, "2": 1}
    if set(seen) == {"1"}:
        notes.append("Every outcome is 1, which was taken as success.")
    return _MEANINGS


def _not_an_outcome(column: Column, value: int) -> InputError:
    return InputError(
        f"{column.where(value)}: {column.values[value]!r} does not fit the other outcomes. Use "
        "0/1, 1/2, yes/no or true/false throughout, or name the value for success with "
        "--success-value. If this column holds no outcomes, name the columns of a long log with "
        "--worker-column, --job-column and --success-column, or the ids of a wide one with "
        "--worker-column."
    )
