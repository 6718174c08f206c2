"""What a wide log may hold besides outcomes: an age, an average, or the columns of a long log.

Nothing here chooses a column or drops one. Each check refuses, and names the flag that settles it.
"""

from __future__ import annotations

import numpy as np

from fluidmatch.model.entries import MAX_TYPES
from fluidmatch.records.logs.headers import Head, words
from fluidmatch.records.logs.options import Reading, UnsettledError
from fluidmatch.records.logs.outcomes import (
    DASHES,
    among,
    is_blank,
    is_number,
    is_outcome,
    meaning,
)
from fluidmatch.records.logs.overview import unnamed
from fluidmatch.support.arrays import Array
from fluidmatch.tables.cells import is_summary, parse_number
from fluidmatch.tables.columns import Column

TRAITS = {"age", "gender", "sex", "year", "total", "sum", "average", "avg", "mean", "median"}
"""A header with one of these words says something of the worker, and is seldom a job."""

FAR_OUTSIDE, NARROW, FEW_ROWS = 0.5, 0.25, 30
"""A column is unlike the others if it passes their range by this share. So is one that spans only
the second share of it, in so many rows that this is no chance."""

FAR_IN_FEW = 3.0
"""In fewer rows the others may show little of their scale, so it must pass them by this share."""

ROUNDING = 0.051
"""An average that is shown with one decimal is this near the true one."""


def check_columns(head: Head, jobs: list[Column], ids: Column | None, reading: Reading) -> None:
    """Refuse columns that may be no jobs, where the user has not named the jobs."""
    strays = {c.name: "holds no outcomes" for c in jobs if _is_mostly_text(c, reading)}
    strays |= {c.name: "is headed like no job" for c in jobs if TRAITS & set(words(c.name))}
    strays = _unlike_the_others(jobs, reading) | strays
    repeats = ids is not None and len(ids.values) < len(ids.codes)
    if not strays and not repeats:
        return
    name, fault = next(iter(strays.items()), (ids and ids.name, "repeats some ids"))
    reason = (
        f"the column {name!r} {fault}. If each row is a worker, name her jobs with --job-columns"
        + ", or leave this one out with --ignore-column" * bool(strays)
    )
    if ids is None and list(strays) == [jobs[0].name] and len(jobs[0].values) == len(jobs[0].codes):
        raise unnamed(head, f"{reason}. If it has the ids, say so.", ["worker"])
    if ids is not None and not repeats:
        raise UnsettledError(f"{reason}.")
    roles = [role for role in ("worker", "job", "success") if role not in reading.named]
    raise unnamed(head, f"{reason}. If each row is a match, name its columns.", roles)


def check_rows(jobs: list[Column], ids: Column | None, reading: Reading) -> None:
    """Refuse a row that may be the sum or the average of the others."""
    if reading.exact_ids:
        return
    labels = filter(is_summary, (x for x in ids.values if not x[-1:].isdigit())) if ids else ()
    lines = [ids.lines[ids.codes == ids.values.index(label)][0] for label in labels if ids]
    if reading.reads_numbers and len(jobs) > 1 and len(jobs[0].codes) > 3:
        ratings = _ratings(jobs)
        lines += [jobs[0].lines[r] for r in (0, -1) if _is_the_mean(ratings, r)]
    if lines:
        raise UnsettledError(
            f"row {lines[0]} may sum up the other rows. If so, delete it. If it is a worker's, "
            "pass --exact-ids."
        )


def check_cells_are_plain(jobs: list[Column], reading: Reading) -> None:
    """Refuse a mark that may mean a failure, or may mean that the job was not tried."""
    cells = {value for column in jobs for value in column.values}
    only_ticks = {meaning(cell) for cell in cells if not is_blank(cell)} == {1}
    is_open = reading.success is None and not reading.failures and not reading.reads_numbers
    if only_ticks and is_open and "" in cells:
        raise UnsettledError(
            "every outcome is a success, so an empty cell may be a failure. If it is, pass "
            "--failure-values ''. If it was not tried, name the success with --success-value."
        )
    for column in jobs:
        for k in np.flatnonzero(among(column, DASHES) & ~among(column, reading.failures)).tolist():
            raise UnsettledError(
                f"{column.where(k)}: {column.values[k]!r} may be a failure, or a job that was not "
                "tried. Name it with --failure-values if it is a failure, or with --ignore-value."
            )


def _is_mostly_text(column: Column, reading: Reading) -> bool:
    """Whether over half of its cells that are filled are no outcomes. Fewer would be typos."""
    times = np.bincount(column.codes) * [not is_blank(value) for value in column.values]
    fits = [is_outcome(value, reading.success) or is_number(value) for value in column.values]
    return bool(2 * times[~(fits | among(column, reading.failures))].sum() > times.sum())


def _ratings(jobs: list[Column]) -> Array:
    """`[row, job]`, with NaN for all that is no number."""
    numbers = ([parse_number(x, "") if is_number(x) else np.nan for x in c.values] for c in jobs)
    return np.column_stack([np.array(own)[c.codes] for own, c in zip(numbers, jobs, strict=True)])


def _unlike_the_others(jobs: list[Column], reading: Reading) -> dict[str, str]:
    """The columns of numbers whose range is far from the usual one, or that average the rest."""
    rated = [c for c in jobs if any(map(is_number, c.values))]
    # Among wins and losses, a few other numbers are typos, and are named where they stand.
    if not 1 < len(rated) <= MAX_TYPES or not (reading.reads_numbers or _has_a_scale(rated)):
        return {}
    ratings = _ratings(rated)
    ranges = np.column_stack([np.nanmin(ratings, axis=0), np.nanmax(ratings, axis=0)])
    found = {}
    far = FAR_OUTSIDE if len(ratings) >= FEW_ROWS else FAR_IN_FEW
    for k, (column, (low, high)) in enumerate(zip(rated, ranges, strict=True)):
        usual_low, usual_high = np.median(np.delete(ranges, k, axis=0), axis=0)
        span = usual_high - usual_low
        outside = max(usual_low - low, high - usual_high) > far * span > 0
        narrow = 0 < high - low <= NARROW * span and len(ratings) >= FEW_ROWS
        if outside or (narrow and len(rated) > 2):
            found[column.name] = (
                f"runs from {low:g} to {high:g}, and the others mostly from {usual_low:g} to "
                f"{usual_high:g}"
            )
        elif len(rated) > 2 and k in (0, len(rated) - 1) and _is_the_mean(ratings.T, k):
            found[column.name] = "is the average of the others"
    return found


def _has_a_scale(jobs: list[Column]) -> bool:
    """Whether most cells of some column are numbers other than 0, 1 and 2."""
    return any(np.array([not is_outcome(x) for x in c.values])[c.codes].mean() > 0.5 for c in jobs)


def _is_the_mean(ratings: Array, row: int) -> bool:
    """Whether a row is the mean of the others, and not all in whole numbers."""
    own, others = ratings[row], np.ma.masked_invalid(np.delete(ratings, row, axis=0))
    is_near = np.ma.masked_invalid(abs(others.mean(axis=0) - own)) < ROUNDING
    return bool(is_near.count() > 1 and is_near.all() and (own % 1 > 0).any())
