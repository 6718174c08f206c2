"""Which values in a log mean success: words, codes and ratings. And its counts."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from difflib import get_close_matches

import numpy as np

from fluidmatch.model.entries import MAX_OUTCOMES
from fluidmatch.records.logs.options import Reading, UnsettledError
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError, TooLargeError
from fluidmatch.support.text import listed
from fluidmatch.tables.cells import GAPS, as_text, decimal_mark, narrowed, parse_number
from fluidmatch.tables.columns import Column

MISSING = -1
MAX_COUNT = 10**9

SHOWN_RATINGS = 12
"""A refusal lists up to so many ratings, and otherwise gives their range."""

_BLANK = {"-", ".", *map(str.casefold, GAPS)}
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


def read_outcomes(columns: Sequence[Column], reading: Reading, rated: bool = False) -> list[Array]:
    """Each column as 1, 0 or MISSING, under one coding for them all. If they are `rated`, then 1
    and 2 are no code. In a graded log an outcome is its position in the reading's values."""
    if reading.graded:
        return _grades(columns, reading)
    if reading.threshold is not None:
        ratings = [numbers_in(column, reading) for column in columns]
        wins = [np.where(np.isnan(x), MISSING, x >= reading.threshold) for x in ratings]
        return [won.astype(np.int8)[c.codes] for won, c in zip(wins, columns, strict=True)]
    success, notes = reading.success, reading.notes
    for column in columns:
        if len(column.values) > 1000:
            for k, value in enumerate(column.values):
                if not is_outcome(value, success):
                    raise _not_an_outcome(columns, column, k)
    tokens = [[token(value) for value in column.values] for column in columns]
    seen: Counter[str] = Counter()
    for column, spellings in zip(columns, tokens, strict=True):
        for spelling, times in zip(spellings, np.bincount(column.codes), strict=True):
            seen[spelling] += int(times)
    del seen[""]
    if not seen:
        raise InputError("the log has no outcomes. Fill in at least one match.")
    coding = _MEANINGS if rated and success is None else _coding(seen, success, notes)
    meanings = coding | {"": MISSING}
    for column, spellings in zip(columns, tokens, strict=True):
        for k, spelling in enumerate(spellings):
            if spelling not in meanings:
                raise _not_an_outcome(columns, column, k)
    return [
        np.array([meanings[spelling] for spelling in spellings], dtype=np.int8)[column.codes]
        for column, spellings in zip(columns, tokens, strict=True)
    ]


def ignored_values(column: Column, reading: Reading) -> Array:
    """Which of a column's values the user said are no match."""
    ignored = {token(value) or value.casefold() for value in reading.ignored}
    return np.array([(token(value) or value.casefold()) in ignored for value in column.values])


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


def _rating_advice(ratings: Sequence[float]) -> dict[str, object]:
    """For stars the usual cut, and for another short scale every grade. Otherwise nothing."""
    if ratings[0] >= 0.5 and 4 < ratings[-1] <= 5:
        return {"threshold": 4}
    return (
        {"graded": True}
        if len(ratings) <= MAX_OUTCOMES and 0 <= ratings[0] < ratings[-1] <= 10 and ratings[-1] > 2
        else {}
    )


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


def _unrated(columns: Sequence[Column], column: Column, value: int) -> InputError | None:
    """The refusal of numbers that need a threshold, if all the cells are numbers."""
    cells = {cell for each in columns for cell in each.values if not is_blank(cell)}
    if not all(map(is_number, cells)):
        return None
    ratings = sorted({parse_number(cell, "") for cell in cells})
    found = listed(map(as_text, ratings))
    if len(ratings) > SHOWN_RATINGS:
        found = f"{len(ratings):,} values from {as_text(ratings[0])} to {as_text(ratings[-1])}"
    return UnsettledError(
        f"{column.where(value)}: {column.values[value]!r} is not a plain success or failure. The "
        f"ratings found are {found}. Give the least that is a success as --threshold, or keep "
        "each grade with --graded. If they are totals, name the trials with --trials-column. Leave "
        "out a code that is no match with --ignore-value, and a column with --ignore-column.",
        _rating_advice(ratings) if _look_like_ratings(columns) else None,
    )


def _look_like_ratings(columns: Sequence[Column]) -> bool:
    """Not where nearly all are 0 or 1, beside a typo, nor where some column has only those."""
    scales = [{token(value) for value in column.values} - {""} for column in columns]
    plain = sum(
        np.isin(c.codes, [k for k, v in enumerate(c.values) if token(v) in ("0", "1")]).mean()
        for c in columns
    )
    is_plain = [scale <= {"0", "1"} for scale in scales]
    return plain < 0.9 * len(columns) and not any(is_plain)


def _third_outcomes(columns: Sequence[Column], column: Column, value: int) -> InputError | None:
    """The refusal of a few words beside a plain success and failure, unless they may be typos."""
    cells = {cell for each in columns for cell in each.values if not is_blank(cell)}
    odd = sorted(cell for cell in cells if meaning(cell) is None)
    typos = any(
        is_number(cell) or get_close_matches(token(cell), _MEANINGS, 1, 0.7) for cell in odd
    )
    if typos or not 0 < len(odd) <= 3 or {meaning(cell) for cell in cells} != {0, 1, None}:
        return None
    rare = (column.codes == value).sum() < 3  # One stray cell is more likely a slip.
    return UnsettledError(
        f"{column.where(value)}: {column.values[value]!r} does not fit the other outcomes. If it "
        "is a success or a failure, write it as one. If it is no match, pass --ignore-value.",
        None if rare else {"ignore_value": odd},
    )


def _not_an_outcome(columns: Sequence[Column], column: Column, value: int) -> InputError:
    return (
        _unrated(columns, column, value)
        or _third_outcomes(columns, column, value)
        or InputError(
            f"{column.where(value)}: {column.values[value]!r} does not fit the other outcomes. Use "
            "0/1, 1/2, yes/no or true/false throughout, or name the value for success with "
            "--success-value. Leave out rows that are no match with --ignore-value. "
            "If this column holds no outcomes, name the columns of a long log with "
            "--worker-column, --job-column and --success-column, or the ids of a wide one with "
            "--worker-column. Leave a column out with --ignore-column."
        )
    )
