"""A matcher's workers from a log, and its state carried over to a new market."""

from __future__ import annotations

import os
import warnings
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from fluidmatch.files.logs.log import Log
from fluidmatch.files.logs.options import Reading
from fluidmatch.files.logs.read import read_any_jobs
from fluidmatch.groups import group_names
from fluidmatch.lifetime import Life, Lifetime
from fluidmatch.market import POOL, Market
from fluidmatch.optimal.action_values import ActionValues
from fluidmatch.simulation.live.saved import MatcherState, Worker, WorkerId, place_of
from fluidmatch.simulation.queues import Queues, new_queues
from fluidmatch.support.arrays import Array, same_but_for_scale
from fluidmatch.support.errors import InputError
from fluidmatch.support.formats import naming
from fluidmatch.support.text import listed, some_of


def known_workers(market: Market, log: Log) -> dict[WorkerId, Worker]:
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
    workers = dict[WorkerId, Worker]()
    counts = log.counts
    for row, name in enumerate(log.workers):
        span = slice(*counts.indptr[row : row + 2])
        record = dict[str, list[int]]()
        for column, times in zip(counts.indices[span].tolist(), counts.data[span], strict=True):
            job, place = divmod(column, len(log.values))
            record.setdefault(log.jobs[job], [0] * len(log.values))[place] += int(times)
        past = tuple((job, *earlier) for job, earlier in record.items())
        workers[name] = Worker.new(market, past)
        workers[name].group = log.groups[row] if log.groups else None
    _check_groups(workers, market)
    return workers


def carried_over(state: MatcherState, market: Market, plan: ActionValues | None) -> MatcherState:
    """The state in a new market, whose jobs are matched with the old ones by name."""
    own = {job.casefold() for job in market.jobs}
    places = [place_of(market.jobs, j) if j.casefold() in own else None for j in state.market.jobs]
    waiting = np.flatnonzero(state.queues.lengths * ~state.queues.endless).tolist()
    given = {job for worker in state.workers.values() for job, _ in worker.matches.values()}
    lost = [
        name
        for job, name in enumerate(state.market.jobs)
        if places[job] is None and (job in given or job in waiting)
    ]
    if lost:
        raise InputError(
            f"The new market lacks the jobs {listed(lost)}, whose queues or assignments would be "
            "lost. Keep them in it, with a capacity of 0 if no more will come."
        )
    _check_groups(state.workers, market)
    grades = grade_places(state.market, market)
    workers = {name: worker.moved(market, places, grades) for name, worker in state.workers.items()}
    if market == state.market:  # Otherwise DEEM's labels name types that are gone.
        for name, worker in workers.items():
            worker.label = state.workers[name].label
    queues = _moved_queues(state.queues, market, places)
    life = moved_life(state, market)
    return replace(state, market=market, lifetime=life, plan=plan, queues=queues, workers=workers)


def _check_groups(workers: dict[WorkerId, Worker], market: Market) -> None:
    """Refuse a market with groups that lacks some worker's."""
    lacking = {w.group for w in workers.values() if w.group and w.group not in market.groups}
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


def moved_life(state: MatcherState, market: Market) -> Life:
    """The matcher's lives, with each chance of quitting at its outcome's new place."""
    grades = grade_places(state.market, market)
    life = state.lifetime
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


def _moved_queues(old: Queues, market: Market, places: list[int | None]) -> Queues:
    """A job that is new, or that was unlimited and is no longer, starts with an empty queue."""
    new = new_queues(market, old.buffer, len(old.recent))
    new.served[:] = old.served
    new.recent[: old.served[0]] = new.lengths
    for job, place in enumerate(places):
        if place is not None and not (old.endless[job] or new.endless[place]):
            new.lengths[place] = old.lengths[job]
            new.prices[place] = old.prices[job]
            new.mean_prices[place] = old.mean_prices[job]
            new.recent[:, place] = old.recent[:, job]
    new.recent_total[:] = new.recent.sum(axis=0)
    return new
