"""The workers who are present, and the compiled loop that meets them one by one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fluidmatch.dynamics.policy import log_chance
from fluidmatch.model.groups import group_numbers
from fluidmatch.model.lifetime import Lifetime
from fluidmatch.model.market import Market
from fluidmatch.simulation.queues import Queues, add_jobs, expire_jobs, pace, take_job
from fluidmatch.simulation.rules import KNOWN_TYPES, Rule, decide
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import kernel
from fluidmatch.support.counts import as_rows, chances_above, count_position
from fluidmatch.support.randomness import outcome_drawn, uniform

KIND, AGE, LIFE, LABEL, COUNTS = range(5)
PRESENT, ARRIVED, LEFT, TURNED_AWAY = range(4)


class Workforce(NamedTuple):
    """Each worker has a row in `workers` (the columns above, then her counts) and in `logs`.

    `order` lists the rows, those of the workers present first. `tally` has the totals named
    above, `periods[i, j]` the periods that each type has spent on each job, unmatched last, and
    `lost` the jobs that overflowed. The policy draws from `stream`. The order of the workers and
    their outcomes come from `luck`. Unless the run is `paired`, those are one and the same.
    """

    above: Array  # [type, job, outcome]: the chance of a higher one
    groups: Array  # [type]: the position of her group
    quits: Array  # [outcome], which is empty if no worker quits
    results: Array  # [job, outcome]: how often each came
    steps: Array
    workers: Array
    logs: Array
    order: Array
    tally: Array
    periods: Array
    lost: Array
    stream: Array
    luck: Array
    paired: bool
    counted: int  # If not 0, her counts hold only her first so many outcomes at each job.


def new_workforce(
    market: Market, life: Lifetime, stream: Array, luck: Array | None = None, counted: int = 0
) -> Workforce:
    """An empty workforce."""
    types, jobs, outcomes = market.chances.shape
    return Workforce(
        chances_above(market.chances),
        group_numbers(market),
        np.array(life.quit if life.quits else (), dtype=float),
        np.zeros((jobs, outcomes), dtype=np.int64),
        log_chance(as_rows(market.chances)).T.copy(),
        np.zeros((0, COUNTS + outcomes * jobs), dtype=np.int64),
        np.zeros((0, types)),
        np.zeros(0, dtype=np.uint32),
        np.zeros(4, dtype=np.int64),
        np.zeros((types, jobs + 1), dtype=np.int64),
        np.zeros(jobs, dtype=np.int64),
        stream,
        stream if luck is None else luck,
        luck is not None,
        counted,
    )


def with_room(workforce: Workforce, newcomers: int) -> Workforce:
    """The same workforce, with rows for so many more workers."""
    rows = len(workforce.order)
    needed = workforce.tally[PRESENT] + newcomers
    if needed <= rows:
        return workforce
    more = ((0, int(1.5 * needed) - rows), (0, 0))
    return workforce._replace(
        workers=np.pad(workforce.workers, more),
        logs=np.pad(workforce.logs, more),
        order=np.append(workforce.order, np.arange(rows, rows + more[0][1], dtype=np.uint32)),
    )


@kernel
def open_period(
    workforce: Workforce, queues: Queues, workers: Array, jobs: Array, lives: Array
) -> int:
    """Admit a period's workers and jobs, and shuffle the workers. Returns how many arrived."""
    for j in range(len(jobs)):
        workforce.lost[j] += add_jobs(queues, j, jobs[j])
    arrived = 0
    present = workforce.tally[PRESENT]
    for kind in range(len(workers)):
        for _ in range(workers[kind]):
            row = workforce.order[present + arrived]
            for column in range(workforce.workers.shape[1]):
                workforce.workers[row, column] = 0
            for i in range(len(workers)):
                is_rival = workforce.groups[i] == workforce.groups[kind]
                workforce.logs[row, i] = 0.0 if is_rival else -np.inf
            workforce.workers[row, KIND] = kind
            workforce.workers[row, LABEL] = -1
            workforce.workers[row, LIFE] = lives[arrived]
            arrived += 1
    workforce.tally[PRESENT] += arrived
    workforce.tally[ARRIVED] += arrived
    for k in range(present + arrived - 1, 0, -1):
        other = np.uint64(uniform(workforce.luck) * (k + 1))
        workforce.order[k], workforce.order[other] = workforce.order[other], workforce.order[k]
    return arrived


@kernel
def match(workforce: Workforce, queues: Queues, row: int, job: int) -> int:
    """Give a worker her chosen job. Returns the outcome, or -1 if she stays unmatched."""
    kind = workforce.workers[row, KIND]
    jobs = len(workforce.lost)
    workforce.workers[row, AGE] += 1
    if not take_job(queues, job):
        workforce.periods[kind, jobs] += 1
        workforce.tally[TURNED_AWAY] += job < jobs
        if workforce.paired:  # Every visit takes as many draws, so the next worker's are the same.
            for _ in range(1 + (len(workforce.quits) > 0)):
                uniform(workforce.luck)
        return -1
    outcomes = workforce.results.shape[1]
    outcome = outcome_drawn(workforce.above[kind, job], workforce.luck)
    if len(workforce.quits) and uniform(workforce.luck) < workforce.quits[outcome]:
        workforce.workers[row, LIFE] = workforce.workers[row, AGE]
    count = np.uint64(count_position(job, outcome, outcomes))
    workforce.periods[kind, job] += 1
    workforce.results[job, outcome] += 1
    tries = 0
    for k in range(outcomes if workforce.counted else 0):
        tries += workforce.workers[row, COUNTS + job * outcomes + k]
    workforce.workers[row, np.uint64(COUNTS) + count] += tries < max(workforce.counted, 1)
    for i in range(workforce.logs.shape[1]):
        workforce.logs[row, i] += workforce.steps[count, i]
    return outcome


@kernel
def close_period(workforce: Workforce, queues: Queues) -> None:
    """Send away the workers whose life is over, and any jobs that expire."""
    for j in range(len(workforce.lost)):
        workforce.lost[j] += expire_jobs(queues, j)
    present = workforce.tally[PRESENT]
    for k in range(present - 1, -1, -1):
        row = workforce.order[k]
        if workforce.workers[row, AGE] >= workforce.workers[row, LIFE]:
            present -= 1
            workforce.tally[LEFT] += 1
            workforce.order[k] = workforce.order[present]
            workforce.order[present] = row
    workforce.tally[PRESENT] = present


@kernel
def run_periods(
    workforce: Workforce,
    queues: Queues,
    rule: Rule,
    allowed: Array,
    offered: Array,
    workers: Array,
    jobs: Array,
    lives: Array,
    lengths: Array,
) -> tuple[int, int]:
    """Run periods until they end or room runs out. Returns the periods and lives used.

    `allowed[group, job]` marks the jobs that may be given. `offered` starts as a copy, and at
    fixed prices keeps only those of which any is left.
    """
    used = 0
    for t in range(len(workers)):
        newcomers = 0
        for count in workers[t]:
            newcomers += count
        if workforce.tally[PRESENT] + newcomers > len(workforce.order):
            return t, used
        used += open_period(workforce, queues, workers[t], jobs[t], lives[used:])
        for k in range(workforce.tally[PRESENT]):
            row = workforce.order[k]
            worker = workforce.workers[row]
            group = workforce.groups[worker[KIND]]
            if queues.fixed:
                for j in range(len(queues.lengths)):
                    offered[group, j] = allowed[group, j] and queues.lengths[j] > 0
                    pace(queues, j, 1 - k / workforce.tally[PRESENT])
            job, worker[LABEL], _ = decide(
                rule,
                group,
                workforce.logs[row],
                worker[COUNTS:],
                worker[AGE],
                worker[KIND] if rule.kind == KNOWN_TYPES else worker[LABEL],
                queues.prices,
                queues.mean_prices,
                offered[group],
                workforce.stream,
            )
            match(workforce, queues, row, job)
        close_period(workforce, queues)
        for j in range(len(queues.lengths)):
            lengths[t, j] = queues.lengths[j]
    return len(workers), used
