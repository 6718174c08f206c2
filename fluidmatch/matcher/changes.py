"""A matcher's workers from a log, and its state carried over to a new market."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from fluidmatch.matcher.counters import FOR_ALL_JOBS, FOR_EACH_JOB, Counters
from fluidmatch.matcher.ledger import Ledger
from fluidmatch.matcher.setup import Setup
from fluidmatch.matcher.workers import Worker, place_of
from fluidmatch.model.groups import group_names
from fluidmatch.model.lifetime import Life, Lifetime
from fluidmatch.model.market import POOL, Market
from fluidmatch.records.logs.log import Log
from fluidmatch.records.logs.options import Reading
from fluidmatch.records.logs.read import read_any_jobs
from fluidmatch.simulation.queues import Queues
from fluidmatch.support.arrays import Array, same_but_for_scale
from fluidmatch.support.counts import by_outcome
from fluidmatch.support.errors import InputError
from fluidmatch.support.formats import naming
from fluidmatch.support.text import listed, some_of


def known_workers(market: Market, log: Log) -> list[Worker]:
    """The workers of a log, with their outcomes. Pooled jobs are kept apart, for a later market."""
    if not log.workers:
        raise InputError("The history has no workers' ids. Give it a column named worker.")
    own = {job.casefold() for job in market.jobs}
    named = log.jobs if POOL in own else (log.unpooled or log).jobs
    strange = [job for job in named if job.casefold() not in own]
    if own.isdisjoint(job.casefold() for job in (*log.jobs, *log.pooled)):
        raise InputError(
            f"The history's jobs are {some_of(log.jobs)}, and the market's are "
            f"{some_of(market.jobs)}. Use the log that the market was fitted to."
        )
    if strange:
        fate = f"count as {POOL!r}" if POOL in own else "say nothing until a market has them"
        warnings.warn(
            f"The market lacks the history's jobs {some_of(strange)}. Their outcomes {fate}.",
            stacklevel=3,
        )
    log = log.unpooled or log
    workers = list[Worker]()
    counts = log.counts
    for row, name in enumerate(log.workers):
        span = slice(*counts.indptr[row : row + 2])
        record = dict[str, list[int]]()
        for column, times in zip(counts.indices[span].tolist(), counts.data[span], strict=True):
            job, place = divmod(column, len(log.values))
            record.setdefault(log.jobs[job], [0] * len(log.values))[place] += int(times)
        past = tuple((job, *earlier) for job, earlier in record.items())
        workers.append(Worker.new(name, market, past))
        workers[-1].group = log.groups[row] if log.groups else None
    _check_groups((worker.group for worker in workers), market)
    return workers


def carry_over(ledger: Ledger, setup: Setup) -> None:
    """Go on with a new setup, whose jobs are matched with the old ones by name."""
    old, market = ledger.setup.market, setup.market
    own = {job.casefold() for job in market.jobs}
    places = [place_of(market.jobs, j) if j.casefold() in own else None for j in old.jobs]
    waiting = ledger.counters.waiting.sum(axis=0)
    lost = [
        name
        for job, name in enumerate(old.jobs)
        if places[job] is None and (waiting[job] or next(ledger.matches("job = ?", job), None))
    ]
    if lost:
        raise InputError(
            f"The new market lacks the jobs {listed(lost)}, whose queues or assignments would be "
            "lost. Keep them in it, with a capacity of 0 if no more will come."
        )
    known = (
        ledger.run("SELECT DISTINCT known_as FROM workers WHERE present") if market.groups else ()
    )
    _check_groups([json.loads(group) for (group,) in known], market)
    grades = grade_places(old, market)
    if market.jobs != old.jobs or grades != list(range(len(market.values))):
        _move_records(ledger, market, places, grades)
    if market != old:  # DEEM's labels name types that are gone.
        ledger.run("UPDATE workers SET label = -1 WHERE label >= 0")
        setup = replace(setup, since=ledger.counters.issued)
    ledger.read_rings()
    before, after = ledger.counters, Counters(setup)
    after.issued = before.issued
    for name in ("stream", *FOR_ALL_JOBS):
        getattr(after, name)[:] = getattr(before, name)
    for name, (job, place) in product(FOR_EACH_JOB, enumerate(places)):
        if place is not None:
            getattr(after, name)[..., place] = getattr(before, name)[..., job]
    for queues, new in zip(before.every_queue, after.every_queue, strict=True):
        _move_queues(queues, new, places)
    after.price_queues()
    ledger.set_up(setup, after)


def _move_records(
    ledger: Ledger, market: Market, places: list[int | None], grades: list[int]
) -> None:
    """Give each job and each outcome its new place, in every worker's counts and assignments."""
    old = ledger.setup.market
    kept = [job for job, place in enumerate(places) if place is not None]
    cells = np.ix_(np.array([places[job] for job in kept], int), np.array(grades))
    for worker in list(ledger.workers("1")):
        past = []
        for name, *earlier in worker.past:
            counts = np.zeros(len(market.values), np.int64)
            by_outcome(counts, len(counts))[0, grades] = by_outcome(np.array(earlier), len(grades))
            past.append((name, *counts.tolist()))
        since = worker.counts - Worker.new(worker.name, old, worker.past).counts
        worker.counts = Worker.new(worker.name, market, tuple(past)).counts
        by_outcome(worker.counts, len(market.values))[cells] += by_outcome(since, len(grades))[kept]
        ledger.keep(worker)
        ledger.run("UPDATE workers SET past = ? WHERE key = ?", json.dumps(past), worker.key)
    job, outcome = (
        " ".join(f"WHEN {k} THEN {place or 0}" for k, place in enumerate(moves))
        for moves in (places, grades)
    )
    ledger.run(
        f"UPDATE assignments SET job = CASE job {job} END, outcome = CASE outcome {outcome} END"
    )


def _check_groups(groups: Iterable[str | None], market: Market) -> None:
    """Refuse a market with groups that lacks some worker's."""
    lacking = {group for group in groups if group and group not in market.groups}
    if market.groups and lacking:
        raise InputError(
            f"Some workers are in the groups {some_of(sorted(lacking))}, and the market has "
            f"{some_of(group_names(market))}. Use a market with every worker's group."
        )


def grade_places(old: Market, new: Market) -> list[int]:
    """Where each outcome of the old market is among the new one's."""
    before, after = old.values.tolist(), new.values.tolist()
    if len(set(before)) == len(before) and all(after.count(value) == 1 for value in before):
        return [after.index(value) for value in before]
    if before == after or _are_the_same_grades_revalued(old.values, new.values):
        return list(range(len(before)))
    raise InputError(
        f"The new market's outcomes pay {after}, and the recorded ones {before}, so it is not "
        "clear which is which. Fit it with the same grades, or with more."
    )


def _are_the_same_grades_revalued(before: Array, after: Array) -> bool:
    """Whether only the scale has changed, and no value now stands for another grade."""
    if len(before) != len(after) or (np.isin(before, after) & (before != after)).any():
        return False
    return min(np.ptp(before), np.ptp(after)) > 0 and same_but_for_scale(before, after)


def moved_life(setup: Setup, market: Market) -> Life:
    """The matcher's lives, with each chance of quitting at its outcome's new place."""
    grades = grade_places(setup.market, market)
    life = setup.lifetime
    if not isinstance(life, Lifetime) or not life.quits:
        return life
    if len(grades) < len(market.values):
        raise InputError(
            "The new market has more grades, and the matcher's lives have no chance of quitting "
            "for those. Fit it with the same grades, or make a new matcher."
        )
    return life.with_quit(np.array(life.quit)[np.argsort(grades)])


def read_history(history: Any, market: Market) -> Log:
    """The log that a user gave as a matcher's history."""
    if isinstance(history, Log):
        if history.values != tuple(market.values.tolist()):
            raise InputError(
                f"The history's outcomes pay {list(history.values)}, and the market's "
                f"{market.values.tolist()}. Read the log as it was read for the fit."
            )
        return history
    reading = Reading(
        {}, graded=market.is_graded, values=tuple(market.values.tolist()) * market.is_graded
    )
    with naming(history) if isinstance(history, str | os.PathLike) else nullcontext():
        log = read_any_jobs(history, reading)
    for text in (*log.notes, *log.warnings):
        warnings.warn(f"In the history: {text}", stacklevel=3)
    return log


def _move_queues(old: Queues, new: Queues, places: list[int | None]) -> None:
    """A job that is new, or that was unlimited and is no longer, starts with an empty queue. So
    does DEEM's window of recent prices, if its length has changed."""
    has_window = len(new.recent) == len(old.recent)
    new.served[:] = old.served * has_window
    used = slice(new.served[0])
    new.recent[used] = new.endless * new.buffer
    for job, place in enumerate(places):
        if place is not None and not (old.endless[job] or new.endless[place]):
            new.lengths[place] = old.lengths[job]
            new.mean_prices[place] = (old.mean_prices if has_window else old.prices)[job]
            new.recent[used, place] = old.recent[used, job]
    new.recent_total[:] = new.recent.sum(axis=0)
