"""The fit that an assessment rests on: with jobs that can be assigned, and a number of types."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from fluidmatch.model.entries import MAX_TYPES
from fluidmatch.records.fitting.em import Patterns
from fluidmatch.records.fitting.fit import (
    MAX_CELLS,
    PRIOR,
    STARTS,
    UNCOLLECTABLE,
    Capacity,
    check_workers_output,
    fit,
    jobs_of,
)
from fluidmatch.records.fitting.held_out import LADDER, LEAST_PRIOR, choose_types
from fluidmatch.records.fitting.order import tie_warnings
from fluidmatch.records.fitting.result import Fit
from fluidmatch.records.logs.log import Log
from fluidmatch.records.logs.long import ONE_JOB, WHY_ONE_JOB
from fluidmatch.records.logs.read import log_of
from fluidmatch.support.errors import real_number, whole_number
from fluidmatch.support.seeds import check_seed

FIT_OPTIONS = "starts", "seed", "prior", "save_workers", "job_values", "job_costs"

UNSEEN_JOBS = (
    "The jobs are the true answers, which no one knows in time, so no gain can be collected."
)

WORKERS_PER_TYPE = 5
"""No more types are tried than leave so many workers to each."""


def fit_for_assessing(
    source: Any,
    types: int | Iterable[int] | None,
    capacity: Capacity,
    quit: str | None,
    keywords: dict[str, Any],
) -> tuple[Fit, tuple[str, ...]]:
    """The fit, and what the verdict must say of it."""
    options = {name: value for name, value in keywords.items() if name in FIT_OPTIONS}
    reading = {name: value for name, value in keywords.items() if name not in FIT_OPTIONS}
    options["seed"] = check_seed(options.get("seed", 0))
    check_workers_output(options.get("save_workers"), source, reading.get("truth"))
    log = log_of(source, reading)
    log = replace(log, warnings=(*log.warnings, *tie_warnings(log) * (quit is None)))
    jobs_of(log, capacity, options.get("job_values"), options.get("job_costs"))  # Refuse early.
    caveats = [WHY_ONE_JOB] * (log.jobs == (ONE_JOB,))
    if types is None:
        types, log = _with_types_chosen(log, options)
    fitted = fit(log, types, capacity, quit=quit, **options)
    caveats += [UNSEEN_JOBS] * (UNCOLLECTABLE in fitted.warnings)
    return fitted, tuple(caveats)


def _with_types_chosen(log: Log, options: dict[str, Any]) -> tuple[int, Log]:
    """The number, and the log with a note of it."""
    data = Patterns.of(log)
    starts = whole_number(options.get("starts", STARTS), "The number of starts", most=10_000)
    limits = (
        data.workers.sum() // WORKERS_PER_TYPE,
        MAX_TYPES // data.groups,
        MAX_CELLS // len(data.workers),
    )
    prior = max(real_number(options.get("prior", PRIOR), "The prior"), LEAST_PRIOR)
    types = choose_types(data, max(int(min(limits)), 1), prior, starts, options["seed"])
    note = f"The number of types, {types}, was chosen by how well it predicts held-out workers."
    note += " That is the most that is tried; pass --types for more." * (types == LADDER[-1])
    return types, replace(log, notes=(*log.notes, note))
