"""Made-up pilots whose truth is known, looked at daily."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np

import fluidmatch as fm
from benchmarks.measure import markdown

RUNS, DAYS, LIFE = 200, 6, 3
COMPARED = 90
"""About so many workers join each of the two compared cells, over the first days."""

DELIVERY = 10
"""Jobs come before every so many requests, unless a day's all come at once."""


@dataclass(frozen=True)
class World:
    """Workers join evenly, and ask for a job on each day of a life. `jobs` come for each worker who
    would be there if none quit. A failure is recorded `lag` days later than a success."""

    holdout: float = 0.5
    success: float = 0.8
    jobs: float = 0.6
    quit: float = 0.0
    lag: int = 0
    polls: bool = False

    @property
    def market(self) -> fm.Market:
        """The first job suits everyone, and the second only some."""
        payoff = self.success * np.array([[1, 0.9], [1, 0.1]])
        return fm.Market(payoff, [0.5, 0.5], [self.jobs] * 2)


WORLDS = {
    "plain": World(),
    "a holdout of 0.1": World(holdout=0.1),
    "a holdout of 0.02": World(holdout=0.02),
    "successes of 4% to 7%": World(success=0.07),
    "the same, and a holdout of 0.1": World(success=0.07, holdout=0.1),
    "jobs for half of the workers": World(jobs=0.25),
    "half quit after a failure": World(quit=0.5),
    "failures come two days late": World(lag=2),
    "scarce jobs, quits and polling": World(jobs=0.25, quit=0.5, polls=True),
}


class Platform:
    """Drives a matcher with made-up workers, and keeps its own books."""

    def __init__(self, live: fm.Matcher, world: World, seed: int) -> None:
        self.live, self.market, self.world = live, live.market, world
        self.rng = np.random.default_rng(seed)
        self.kinds: dict[int, int] = {}
        self.earned = defaultdict[int, float](float)
        self.gone = set[int]()
        self._owed = np.zeros(len(self.market.jobs))
        self._due = defaultdict[int, list[dict[str, Any]]](list)

    def join(self, count: int) -> list[int]:
        """So many new workers."""
        names = list(range(len(self.kinds), len(self.kinds) + count))
        drawn = self.rng.choice(len(self.market.mass), count, p=self.market.prior)
        self.kinds |= dict(zip(names, drawn.tolist(), strict=True))
        return names

    def deliver(self, workers: int) -> None:
        """The jobs for so many."""
        self._owed += self.market.capacity / self.market.total_mass * workers
        for job, count in zip(self.market.jobs, self._owed.astype(int), strict=True):
            self.live.add_jobs(job, count)
        self._owed %= 1

    def serve(self, workers: list[int], day: int) -> list[int]:
        """One request each. Returns those who got no job."""
        asking = [worker for worker in workers if worker not in self.gone]
        unserved = []
        for made in self.live.assign_many(asking, wait=self.world.polls):
            if made.job is None:
                unserved.append(made.worker)
                continue
            chance = self.market.payoff[self.kinds[made.worker], self.market.jobs.index(made.job)]
            won = bool(self.rng.random() < chance)
            self.earned[made.worker] += won
            self._due[day + self.world.lag * (not won)].append({"id": made.id, "success": won})
            if not won and self.rng.random() < self.world.quit:
                self.live.leave(made.worker)
                self.gone.add(made.worker)
        return unserved

    def end_day(self, day: int) -> None:
        """Record the outcomes that are due."""
        self.live.record_many(self._due.pop(day, []))


def looks(world: World, policy: Any, control: Any, seed: int) -> Iterator[tuple[Any, list[float]]]:
    """Each day's interval for the difference, with the compared cells' true mean earnings.

    A worker of neither cell has queues apart from theirs. She asks once, and so gets her share of
    the jobs, but to save time she is followed no further.
    """
    live = fm.Matcher(world.market, LIFE, policy, seed=seed, holdout=world.holdout, control=control)
    platform, cell_of = Platform(live, world, seed), live._setup.cell_of
    joining = DAYS - LIFE + 1
    cohorts, cells = list[list[int]](), dict[int, int]()
    for day in range(DAYS):
        count = round(COMPARED / world.holdout / joining) * (day < joining)
        cohorts.append(new := platform.join(count))
        cells |= {worker: cell_of(str(worker)) for worker in new}
        live.assign_many([worker for worker in new if cells[worker] > 1], wait=True)
        here = platform.rng.permutation([w for own in cohorts[-LIFE:] for w in own]).tolist()
        waiting = list[int]()
        for part in np.array_split(here, 4):
            platform.deliver(len(part))
            asking = [w for w in part.tolist() if cells[w] < 2]
            waiting = platform.serve(waiting * world.polls + asking, day)
        platform.end_day(day)
        means = [np.mean([platform.earned[w] for w in cells if cells[w] == c]) for c in (0, 1)]
        yield live.report().difference_between, means


def _history(*arguments: Any) -> list[tuple[Any, list[float]]]:
    return list(looks(*arguments))


def _row(name: str, world: World, parallel: Any) -> list[str]:
    def runs(policy: Any, control: Any) -> list[Any]:
        return parallel(joblib.delayed(_history)(world, policy, control, s) for s in range(RUNS))

    equal = runs("running-average", "running-average")
    winners = sum(any(b and not b[0] <= 0 <= b[1] for b, _ in days) for days in equal)
    unequal = runs("greedy", fm.QueuePolicy("as-logged", mix=(0, 1)))
    new, old = np.mean([[means for _, means in days] for days in unequal], axis=0).T
    held = sum(
        all(not b or b[0] <= truth <= b[1] for (b, _), truth in zip(days, new - old, strict=True))
        for days in unequal
    )
    shown = sum(any(b and b[0] > 0 for b, _ in days) for days in unequal)
    return [name, str(winners), f"{new[-1] / old[-1] - 1:+.0%}", str(held), str(shown)]


def run() -> str:
    with joblib.Parallel(-1) as parallel:
        rows = [_row(name, world, parallel) for name, world in WORLDS.items()]
    header = ["Pilots", "Equal arms: a winner", "Unequal arms: true gain", "The interval holds it"]
    return markdown([*header, "It is shown"], rows)


def succeeds(found: Any, seed: int, world: World, at_once: bool = False) -> bool:
    """Whether the advised pilot shows a gain, at one look after its workers' lives."""
    platform = Platform(found.matcher(seed), world, seed)
    workers = platform.join(2 * found.pilot.workers_per_arm)
    for day in range(found.optimum.lifetime):
        order = platform.rng.permutation(workers)
        for part in np.array_split(order, 1 if at_once else len(order) // DELIVERY):
            platform.deliver(len(part))
            platform.serve(part.tolist(), day)
        platform.end_day(day)
    between = platform.live.report().difference_between
    return bool(between and between[0] > 0)


def made_up_log(payoff: list[list[float]], seed: int) -> dict[str, Any]:
    """600 workers of two equally common types, with 12 matches each at random jobs."""
    rng = np.random.default_rng(seed)
    worker, job = np.arange(600).repeat(12), rng.integers(2, size=7200)
    success = rng.random(7200) < np.array(payoff)[worker % 2, job]
    return {"worker": worker, "job": np.array(["a", "b"])[job], "success": success}


def advised_sizes() -> str:
    rows = []
    logs = {"two specialists": [[0.8, 0.3], [0.3, 0.8]], "Fig. 1": [[0.9, 0.8], [0.9, 0.1]]}
    with joblib.Parallel(-1) as parallel:
        for name, payoff in logs.items():
            found = fm.assess(made_up_log(payoff, 7), 2, 6)
            counts = [
                sum(
                    parallel(
                        joblib.delayed(succeeds)(found, s, World(), at_once) for s in range(RUNS)
                    )
                )
                for at_once in (False, True)
            ]
            size = found.pilot.workers_per_arm
            rows.append(
                [name, found.recommended, f"{found.pilot.gain:.1%}", f"{size:,}", *map(str, counts)]
            )
    header = ["Log", "Recommended", "Gain", "Workers in each arm", "Shown: jobs come evenly"]
    return markdown([*header, "Shown: a day's jobs at once"], rows)
