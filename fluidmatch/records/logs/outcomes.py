"""Which values in a log mean success: words, codes and ratings. And its counts."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fluidmatch.model.entries import MAX_OUTCOMES
from fluidmatch.records.logs.options import Reading, UnsettledError
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError, TooLargeError
from fluidmatch.support.text import listed, some_of
from fluidmatch.tables.cells import GAPS, as_text, decimal_mark, narrowed, parse_number
from fluidmatch.tables.columns import Column

MISSING = -1
MAX_COUNT = 10**9

SHOWN_RATINGS = 12
"""A refusal lists up to so many ratings, and otherwise gives their range."""

DASHES = "-", "–", "—", ".", "--"
"""People write these for no match, and for a match that was not finished."""

_BLANK = {*DASHES, *map(str.casefold, GAPS)}
_PAIRS = (
    "yes/no y/n true/false t/f success/failure pass/fail passed/failed correct/incorrect "
    "right/wrong win/loss ja/nein wahr/falsch oui/non vrai/faux verdadero/falso"
)
_WORDS = {word: 1 - k for pair in _PAIRS.split() for k, word in enumerate(pair.split("/"))}
_MEANINGS = {"0": 0, "1": 1, **_WORDS}


def token(value: str) -> str:
    """One spelling for each outcome: "1" for 1.0 and 100%, "yes" for YES, "" for a blank."""
    value = narrowed(value).casefold()
    if value in _BLANK:
        return ""
    try:
        return f"{parse_number(value, ''):g}" if value[0] in "0123456789+-" else value
    except InputError:
        return value


def is_blank(value: str) -> bool:
    """Whether a cell stands for no value."""
    return value.casefold() in _BLANK


def is_number(value: str) -> bool:
    """Whether a cell could be a rating."""
    try:
        return math.isfinite(parse_number(value, ""))
    except InputError:
        return False


def meaning(value: str) -> int | None:
    """1 for a word such as yes, 0 for one such as no, and otherwise None."""
    return _MEANINGS.get(token(value))


def is_outcome(value: str, success: str | None = None) -> bool:
    """Whether a cell could be an outcome or a blank."""
    return token(value) in ("", "0", "1", "2", *_WORDS, token(success or ""))


def whole_numbers(column: Column, reading: Reading) -> Array:
    """Each row's count."""
    numbers = numbers_in(column, reading)
    whole = (numbers >= 0) & (numbers <= MAX_COUNT) & (numbers == numbers.round())
    for k in np.flatnonzero(~whole)[:1].tolist():
        raise InputError(
            f"{column.where(k)}: {column.values[k]!r} is not a count. Give a whole number from 0 "
            f"to {MAX_COUNT:,}."
        )
    return numbers[column.codes]


def read_outcomes(columns: Sequence[Column], reading: Reading) -> list[Array]:
    """Each column as 1, 0 or MISSING, under one coding for them all. In a graded log an outcome is
    its position in the reading's values."""
    if reading.graded:
        return _grades(columns, reading)
    failed = [among(column, reading.failures) for column in columns]
    columns = list(map(blanked, columns, failed))
    if reading.threshold is None:
        outcomes = _wins(columns, reading)
    else:
        ratings = [numbers_in(column, reading) for column in columns]
        outcomes = [np.where(np.isnan(x), MISSING, x >= reading.threshold) for x in ratings]
    each = zip(columns, failed, outcomes, strict=True)
    return [np.where(lost, 0, own).astype(np.int8)[column.codes] for column, lost, own in each]


def among(column: Column, given: Sequence[str]) -> Array:
    """Which of a column's values are among some that the user gave, in any spelling."""
    spellings = {token(value) or value.casefold() for value in given}
    return np.array(
        [bool(given) and (token(x) or x.casefold()) in spellings for x in column.values]
    )


def blanked(column: Column, which: Array) -> Column:
    """A column with some of its values cleared."""
    return replace(column, values=np.where(which, "", np.array(column.values, object)).tolist())


def _wins(columns: Sequence[Column], reading: Reading) -> list[Array]:
    """What each value of each column means."""
    tokens = [[token(value) for value in column.values] for column in columns]
    seen: Counter[str] = Counter()
    for column, spellings in zip(columns, tokens, strict=True):
        for spelling, times in zip(spellings, np.bincount(column.codes).tolist(), strict=True):
            seen[spelling] += times
    del seen[""]
    if not seen and not reading.failures:
        raise InputError("the log has no outcomes. Fill in at least one match.")
    meanings = _coding(seen, reading) | {"": MISSING}
    for column, spellings in zip(columns, tokens, strict=True):
        for k, spelling in enumerate(spellings):
            if spelling not in meanings:
                raise _not_an_outcome(columns, column, k, reading)
    return [np.array([meanings[spelling] for spelling in spellings]) for spellings in tokens]


def _grades(columns: Sequence[Column], reading: Reading) -> list[Array]:
    if not reading.values and all(
        meaning(v) is not None or is_blank(v) for c in columns for v in c.values
    ):
        reading.graded = False  # Wins and losses are grades too, in any spelling.
        return read_outcomes(columns, reading)
    ratings = [numbers_in(column, reading) for column in columns]
    seen = np.unique(np.concatenate(ratings))
    seen = seen[~np.isnan(seen)]
    values = np.array(reading.values or seen)
    if len(values) > MAX_OUTCOMES:
        where = f"the column {columns[0].name!r} has" if len(columns) == 1 else "the ratings have"
        raise TooLargeError(
            f"{where} {len(values):,} different values, from {as_text(values[0])} to "
            f"{as_text(values[-1])}, and at most {MAX_OUTCOMES} grades fit. Round them, cut them "
            "with --threshold in place of --graded, or check --success-column."
        )
    if len(values) < 2:
        raise InputError("the log has under two different ratings, so it has no grades to fit.")
    reading.values = tuple(values.tolist())
    place = {value: k for k, value in enumerate(reading.values)}
    grades = []
    for column, numbers in zip(columns, ratings, strict=True):
        for k in np.flatnonzero(~np.isnan(numbers) & ~np.isin(numbers, values))[:1].tolist():
            raise InputError(
                f"{column.where(k)}: {column.values[k]!r} is not among the market's values, "
                f"{listed(map(as_text, reading.values))}. Mend it, or fit the market again."
            )
        positions = [place.get(number, MISSING) for number in numbers.tolist()]
        grades.append(np.array(positions, np.int8)[column.codes])
    return grades


def _coding(seen: Counter[str], reading: Reading) -> dict[str, int]:
    """What the outcomes mean, where any named failures are not among those `seen`."""
    if reading.success is None:
        if set(seen) == {"1", "2"}:
            raise UnsettledError(
                "the outcomes are coded 1 and 2, and either could be the success. Pass "
                "--success-value 1 or --success-value 2. If they are ratings, pass --threshold."
            )
        return _MEANINGS
    won = token(reading.success.strip())
    # So True finds 1, and 1 finds TRUE.
    alike = [value for value in seen if _MEANINGS.get(value, -1) == _MEANINGS.get(won)]
    won = alike[0] if won not in seen and len(alike) == 1 else won
    if won not in seen:
        raise InputError(
            f"no outcome is {reading.success!r}; the log has {listed(map(repr, list(seen)[:6]))}. "
            "Pass one of those as --success-value."
        )
    others = [value for value, _ in seen.most_common() if value != won]
    return {won: 1} | dict.fromkeys(others[: not reading.failures], 0)


def numbers_in(column: Column, reading: Reading) -> Array:
    """Each of a column's values as a number, or NaN for a blank."""
    mark = decimal_mark(column.values) or reading.mark
    numbers = []
    for k, value in enumerate(column.values):
        try:
            numbers.append(math.nan if is_blank(value) else parse_number(value, "", mark))
        except InputError as error:  # Finding a value's row takes a pass, so do that only now.
            raise InputError(f"{column.where(k)}{error}") from None
    if math.inf in numbers:
        raise InputError(f"{column.where(numbers.index(math.inf))} is infinite. Give a number.")
    return np.array(numbers)


def _not_an_outcome(
    columns: Sequence[Column], column: Column, value: int, reading: Reading
) -> InputError:
    """The refusal of a value, with the flags that could settle it."""
    place = f"{column.where(value)}: {column.values[value]!r} is not a plain success or failure."
    cells = list(dict.fromkeys(x for each in columns for x in each.values if not is_blank(x)))
    if not all(map(is_number, cells)):
        return UnsettledError(
            f"{place} The outcomes are {some_of(cells)}. Name the success with --success-value, "
            "and the failures with --failure-values. Leave out only those that were no match with "
            "--ignore-value."
        )
    ratings = sorted({parse_number(cell, "") for cell in cells})
    found = listed(map(as_text, ratings))
    if len(ratings) > SHOWN_RATINGS:
        found = f"{len(ratings):,} values from {as_text(ratings[0])} to {as_text(ratings[-1])}"
    are_stars = ratings[0] >= 0.5 and 4 < ratings[-1] <= 5 and len(ratings) > 2
    return UnsettledError(
        f"{place} The ratings found are {found}. Give the least that is a success as --threshold, "
        "or keep each grade with --graded. If they are totals, name the trials with "
        "--trials-column. Leave out a code that is no match with --ignore-value.",
        {"threshold": 4} if are_stars and reading.success is None else None,
    )
