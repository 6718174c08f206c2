"""From a log to a market."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from fluidmatch.model.entries import MAX_TYPES as MARKET_TYPES
from fluidmatch.model.lifetime import Lifetime
from fluidmatch.model.market import ByJob, Market
from fluidmatch.model.origin import CAPACITY, DEFAULT, Origin
from fluidmatch.records.fitting.beliefs import (
    Beliefs,
    check_workers_path,
    holds_beliefs,
    type_names,
)
from fluidmatch.records.fitting.covariance import covariance
from fluidmatch.records.fitting.em import Patterns
from fluidmatch.records.fitting.held_out import cross_validate
from fluidmatch.records.fitting.lives import cut_short, estimate_quits, observed_lives
from fluidmatch.records.fitting.order import tie_warnings
from fluidmatch.records.fitting.result import Estimation, Fit, GroupFit
from fluidmatch.records.fitting.search import Mixture, fit_mixture, shrunk
from fluidmatch.records.fitting.uncertainty import (
    accidents,
    assumptions,
    fit_warnings,
    small_groups,
    unsupported,
)
from fluidmatch.records.logs.log import Log
from fluidmatch.records.logs.read import log_of
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import (
    InputError,
    TooLargeError,
    one_of,
    plain,
    real_number,
    several,
    whole_number,
)
from fluidmatch.support.labels import labels_of
from fluidmatch.support.paths import PathLike, check_output
from fluidmatch.support.seeds import Seed, check_seed
from fluidmatch.support.text import counted

MAX_TYPES = 20
MAX_CELLS = 50_000_000
STARTS = 100
PRIOR = 1.0
"""In matches. So little moves no payoff that rests on many, and keeps any other off 0 and 1."""

ASSUMED_CAPACITY = 1.2
"""Jobs per worker per period, as in Fig. 1. Exactly 1 would break generalized imbalance."""

ONE_TYPE_FITS_BETTER = "The data cannot tell the types apart: by BIC, a single type fits better."

UNCOLLECTABLE = (
    "The job type is each question's true answer, which no one knows when the question is "
    "assigned. So a gain in this market cannot be collected. Name a job that is known in advance "
    "with --job-column."
)

Capacity = float | Iterable[float] | Mapping[str, float] | None


def fit(
    log: Any,
    types: int | Iterable[int],
    capacity: Capacity = None,
    starts: int = STARTS,
    seed: Seed = 0,
    *,
    prior: float = PRIOR,
    save_workers: PathLike | None = None,
    quit: str | None = None,
    job_values: ByJob = None,
    job_costs: ByJob = None,
    **reading: Any,
) -> Fit:
    """Estimate the worker types' shares and payoffs, by EM from many seeded starts.

    Parameters
    ----------
    log
        A path, a data frame, a dict of columns, or a `Log`.
    types
        How many types. Several numbers, such as `range(1, 5)`, are compared by BIC.
    capacity
        Jobs per worker per period: one for each job type, in order or by name, or a total to split
        by the log's mix of jobs.
    starts
        How many random starts the search has.
    seed
        A whole number, a numpy generator, or None for a fresh one.
    prior
        Credit each type with so many matches at each job, at everyone's rate there. That shrinks
        the payoffs that rest on few. Each group is also credited with so many workers in everyone's
        shares. With 0, the fit is by maximum likelihood.
    save_workers
        Write `Fit.beliefs` to this CSV, TSV or xlsx file.
    quit
        "estimate" estimates the chance of leaving after each outcome too. In a tutor's log pupils
        leave because they succeed, so this is done only on request.
    job_values, job_costs
        As for `Market`. They go into the fitted market, and change no estimate.
    **reading
        Options for `read_log`, such as `threshold=4` or `graded=True`. With a `group_column`, each
        group gets its own shares of the types.

    Returns
    -------
    Fit
        The fitted `market`, with its `log_likelihood`, standard errors such as `payoff_error`, each
        worker's `beliefs`, and any `warnings`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> log = {"worker": list("aaaabbbb"), "job": list("xxyyxxyy")}
    >>> log["success"] = [1, 1, 0, 0, 0, 0, 1, 1]
    >>> fitted = fm.fit(log, types=2, prior=0)
    >>> fitted.mass.round(3).tolist(), round(fitted.log_likelihood, 3)
    ([0.5, 0.5], -1.386)
    """
    options = sorted(
        {
            whole_number(k, "The number of types", most=MAX_TYPES)
            for k in several(types, MAX_TYPES, "numbers of types")
        }
    )
    if not options:
        raise InputError("The range of types is empty; give one such as range(1, 5).")
    starts = whole_number(starts, "The number of starts", most=10_000)
    seed = check_seed(seed)
    prior = real_number(prior, "The prior, in matches,", high=1e9)
    if quit is not None:
        one_of(quit, ("estimate",), "way to find the quits,")
    check_workers_output(save_workers, log, reading.get("truth"))
    log = log_of(log, reading)
    jobs, note = jobs_of(log, capacity, job_values, job_costs)
    _check_groups(log, options[-1])
    quits = estimate_quits(log) if quit else None
    data = Patterns.of(log)
    data, workers = data.with_prior(prior) if prior else data, int(data.workers.sum())
    if options[-1] > workers:
        raise InputError(
            f"The log has {workers} workers, so it cannot show more than {workers} types."
        )
    if options[-1] * len(data.workers) > MAX_CELLS:
        raise TooLargeError(
            f"With {len(data.workers):,} distinct records, at most "
            f"{MAX_CELLS // len(data.workers)} types fit. Use fewer, or a sample of the workers."
        )

    def bic(mixture: Mixture) -> float:
        parameters = mixture.point.size - data.groups
        return parameters * math.log(workers) - 2 * mixture.log_likelihood

    fits = {k: fit_mixture(data, k, starts, seed) for k in options}
    peak = min(fits.values(), key=bic)
    best = shrunk(data, peak, prior)
    names = type_names(len(best.mass))
    guessed = unsupported(data, best)
    spread = covariance(data, best, guessed, prior)

    def error_of(weights: Array) -> Array:
        return spread.error_of(weights) if spread else np.full(guessed.shape, np.nan)

    warnings = [
        *log.warnings,
        *assumptions(best, guessed, names, log.jobs),
        *accidents(data, best, guessed, names, log.jobs),
        *fit_warnings(data, best, spread, guessed, names),
        *([] if prior or len(names) == 1 else small_groups(data, log.group_names)),
    ]
    if len(names) == options[-1] > options[0]:
        warnings.append(
            f"BIC chose {len(names)} types, the top of the range, so more may fit better still. "
            "Try a wider range."
        )
    if not log.workers and save_workers is not None:
        note.append("The log has no ids, so its records are numbered from 1.")
    if len(names) > 1 and bic(fits.get(1) or fit_mixture(data, 1, 1, seed)) < bic(peak):
        warnings.append(ONE_TYPE_FITS_BETTER)
    lives = quits.lifetime if quits else observed_lives(log)
    note += [quits.note] if quits else cut_short(log)
    warnings += [*quits.warnings, *tie_warnings(log)] if quits else []
    warnings += [UNCOLLECTABLE] * _has_unseen_jobs(log)
    origin = _origin(log, len(names), capacity, jobs.capacity, lives, guessed)
    market = market_of(best, log, jobs).replaced(origin=origin)
    errors = spread.shares_error() if spread else np.full(best.shares.shape, np.nan)
    groups = zip(log.group_names, data.by_group(data.workers), best.shares, errors, strict=False)
    result = Fit(
        market,
        best.log_likelihood,
        spread.mass_error() if spread else np.full(len(names), np.nan),
        error_of(np.array(log.values)),
        {k: (mixture.log_likelihood, bic(mixture)) for k, mixture in fits.items()},
        workers,
        int(log.counts.sum()),
        (*log.notes, *note),
        tuple(warnings),
        log,
        Beliefs(market, log),
        partial(cross_validate, data, options, len(names), prior, starts, seed),
        np.stack([error_of(outcome) for outcome in np.eye(len(log.values))], axis=2),
        quits.errors if quits else None,
        Estimation(data, best, prior, starts, seed),
        {name: GroupFit(int(size), *own) for name, size, *own in groups},
    )
    if save_workers is not None:
        result.beliefs.save(save_workers)
    return result


def check_workers_output(path: PathLike | None, *inputs: Any) -> None:
    """Refuse, before the work, a file for the workers' types that would replace another."""
    if path is not None:
        check_workers_path(path)
        check_output(path, [x for x in inputs if isinstance(x, str | os.PathLike)], holds_beliefs)


def jobs_of(
    log: Log, capacity: Capacity, job_values: ByJob = None, job_costs: ByJob = None
) -> tuple[Market, list[str]]:
    """A market that has only the log's jobs and their terms, checked, and notes on them."""
    capacities, notes = _capacities(log, capacity, log.matches_by_job / log.counts.sum())
    money: dict[str, Any] = {"job_values": job_values, "job_costs": job_costs}
    for name, given in money.items():
        if np.ndim(given) and labels_of(given) is None and len(log.jobs) > 1:
            notes.append(
                f"The {name} were taken in the log's order of jobs: {', '.join(log.jobs)}."
            )
    return Market([0 * log.matches_by_job], [1], capacities, jobs=log.jobs, **money), notes


def market_of(mixture: Mixture, log: Log, like: Market) -> Market:
    """The market with a mixture's estimates, and the jobs of another. Each group has a copy of
    each type."""
    names = type_names(len(mixture.mass))
    groups = log.group_names
    return Market.graded(
        np.tile(mixture.chances, (len(mixture.sizes), 1, 1)),
        log.values,
        (mixture.sizes[:, None] * mixture.shares).ravel(),
        like.capacity,
        [f"{group}: {name}" for group in groups for name in names] or names,
        like.jobs,
        job_values=like.job_values,
        job_costs=like.job_costs,
        groups=[group for group in groups for _ in names],
    )


def _check_groups(log: Log, types: int) -> None:
    groups = len(log.group_names)
    if groups * types > MARKET_TYPES:
        raise TooLargeError(
            f"The log has {groups:,} groups, and with {counted(types, 'type')} at most "
            f"{MARKET_TYPES // types} fit. Merge the small groups, or check the group column."
        )


def _origin(
    log: Log, types: int, given: Capacity, capacities: Array, lives: Lifetime | None, guessed: Array
) -> Origin:
    """What the market's file is to say was measured, and what was assumed."""
    measured = [
        f"The shares and the outcomes' chances of {counted(types, 'type')}, from "
        f"{int(log.counts.sum()):,} matches by {counted(len(log.lengths), 'worker')}."
    ]
    if log.groups:
        measured.append(f"Those shares within each of {counted(len(log.group_names), 'group')}.")
    if lives:
        quits = ", and the chance of quitting after each outcome" * lives.quits
        measured.append(f"The lengths of lives, in matches{quits}.")
    whose = DEFAULT if given is None else "as given to the fit"
    total = capacities.sum()
    amount = f"{total:.4g} jobs per worker per period" if total < math.inf else "partly unlimited"
    assumed = [f"{CAPACITY} {amount} ({whose}). A log does not show it."]
    if guessed.any():
        assumed.append(f"{guessed.sum():,} of the {guessed.size:,} payoffs rest on no data.")
    assumed += [UNCOLLECTABLE] * _has_unseen_jobs(log)
    return Origin(lives, tuple(measured), tuple(assumed))


def _has_unseen_jobs(log: Log) -> bool:
    truth, job = log.columns.get("truth"), log.columns.get("job")
    return truth is not None and job in (None, truth) and len(log.jobs) > 1


def _capacities(log: Log, capacity: Any, mix: Array) -> tuple[Array, list[str]]:
    """The capacities, checked before any fitting, and a note on what was assumed."""
    note = []
    if capacity is None:
        capacity = ASSUMED_CAPACITY
        note.append(
            f"A log does not show capacities. The market assumes {ASSUMED_CAPACITY} jobs per "
            "worker per period, split by the log's mix of jobs. Pass --capacity to set them."
        )
    if (labels := labels_of(capacity)) is not None:
        spelling = {job.casefold(): job for job in log.jobs}
        given = [one_of(spelling.get(label.casefold(), label), log.jobs, "job") for label in labels]
        if missing := [job for job in log.jobs if job not in given]:
            raise InputError(
                f"No capacity is given for {', '.join(missing)}; give one for every job."
            )
    elif isinstance(plain(capacity), Real | str):
        total: Any = [plain(capacity)]
        capacity = Market([[0]], [1], total, jobs=["all jobs"]).capacity[0] * mix
    elif len(log.jobs) > 1:
        note.append(f"The capacities were taken in the log's order of jobs: {', '.join(log.jobs)}.")
    return Market([mix], [1], capacity, jobs=log.jobs).capacity, note
