"""Everything that a live matcher remembers, and its file format."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from fluidmatch.lifetime import Life, restored_life, stored_life
from fluidmatch.market import POOL, Market, check_life, uses_terms
from fluidmatch.optimal.action_values import ActionValues
from fluidmatch.simulation.queue_policy import QueuePolicy
from fluidmatch.simulation.queues import MAX_BUFFER, Queues, new_queues
from fluidmatch.simulation.rivals import RIVALS
from fluidmatch.support.arrays import Array
from fluidmatch.support.atomic import write_text
from fluidmatch.support.counts import by_outcome, count_position
from fluidmatch.support.errors import InputError, plain, whole_number
from fluidmatch.support.formats import check_version, opening, read_bytes, require
from fluidmatch.support.paths import PathLike

FORMAT, VERSION = "fluidmatch-matcher", 6
MAX_BYTES = 2 * 10**9
WorkerId = str | int
Past = tuple[tuple[Any, ...], ...]

CHECK = 10**7
"""An id of at least this is a serial number times this, plus check digits."""


@lru_cache(maxsize=4096)
def place_of(jobs: tuple[str, ...], name: str) -> int | None:
    """The job that a name in a log stands for: itself in any letter case, or else the pool."""
    folded = [job.casefold() for job in jobs]
    for names, wanted in ((jobs, name), (folded, name.casefold()), (folded, POOL)):
        if wanted in names:
            return names.index(wanted)
    return None


def checked_outcome(market: Market, given: Any) -> int:
    """An outcome's position. A win or a loss is True or False, as a saved matcher has it."""
    given = plain(given)
    last = len(market.values) - 1
    is_position = isinstance(given, Real) and given in range(last + 1)
    if not market.is_graded:
        if not is_position:
            raise InputError(f"success is {given!r}; give True or False.")
        return bool(given)
    if not is_position or (isinstance(given, bool) and last > 1):
        raise InputError(
            f"The outcome is {given!r}; give its position among the values "
            f"{market.values.tolist()}, from 0 to {last}."
        )
    return int(given)


@dataclass
class Worker:
    """`matches` maps each assignment's id to its job and outcome, either of which may be None.

    `past` has her counts from before she came: a job's name in their log, its wins and losses, or
    its outcomes from the last to the first.
    """

    counts: Array
    outcomes: int
    age: int = 0
    label: int = -1
    matches: dict[int, tuple[int | None, int | None]] = field(default_factory=dict)
    past: Past = ()
    group: str | None = None

    @classmethod
    def new(cls, market: Market, past: Past = ()) -> Worker:
        """A worker who has not asked for a job yet. Her past counts toward her age."""
        counts = np.zeros(market.chances.shape[1:], dtype=np.int64)
        worker = cls(counts.ravel(), len(market.values), past=past)
        for name, *earlier in past:
            worker.age += sum(earlier)
            if (job := place_of(market.jobs, name)) is not None:
                counts[job] += earlier
        return worker

    def moved(self, market: Market, places: list[int | None], grades: list[int]) -> Worker:
        """The same worker in another market, where each job and each outcome has a new place."""
        past = []
        for name, *earlier in self.past:
            counts = np.zeros(len(market.values), np.int64)
            by_outcome(counts, len(counts))[0, grades] = by_outcome(np.array(earlier), len(grades))
            past.append((name, *counts.tolist()))
        worker = Worker.new(market, tuple(past))
        worker.group = self.group
        for number, (job, outcome) in self.matches.items():
            moved = None if outcome is None else checked_outcome(market, grades[outcome])
            worker.restore(number, None if job is None else places[job], moved)
        return worker

    def first_counts(self, market: Market, most: int) -> Array:
        """Her counts with no more than her first so many outcomes at each job, past aside."""
        counts = Worker.new(market, self.past).counts
        for job, outcome in self.matches.values():
            if outcome is not None and by_outcome(counts, self.outcomes)[job].sum() < most:
                counts[count_position(job, outcome, self.outcomes)] += 1
        return counts

    def restore(self, assignment: int, job: int | None, success: int | None) -> None:
        """Take on an earlier assignment, with its outcome if that has come."""
        self.matches[assignment] = (job, None)
        self.age = self.age + 1
        if job is not None and success is not None:
            self.learn(assignment, job, success)

    def learn(self, assignment: int, job: int, success: int) -> None:
        """Count an outcome."""
        self.matches[assignment] = job, success
        self.counts[count_position(job, success, self.outcomes)] += 1


@dataclass
class MatcherState:
    """`stream` is the random state, and `issued` the last assignment's id. `any_case` says
    that the history's ids were read in any letter case."""

    market: Market
    lifetime: Life
    policy: QueuePolicy
    plan: ActionValues | None
    queues: Queues
    stream: Array
    workers: dict[WorkerId, Worker]
    issued: int
    any_case: bool = False

    def issue(self, worker: WorkerId, job: int) -> None:
        """Move `issued` on to the id of a new assignment.

        Two matchers that go on from one save reuse serial numbers. Check digits, made from the
        worker and the job, keep their ids apart unless they stand for the same match.
        """
        if self.issued < CHECK:
            self.issued += 1
            return
        digest = hashlib.sha256(ascii((str(worker), job)).encode()).digest()
        self.issued = (self.issued // CHECK + 1) * CHECK + int.from_bytes(digest[:8]) % CHECK

    def start_check_digits(self) -> None:
        """Call this before the state is copied."""
        self.issued = max(self.issued, CHECK)

    def may_have_issued(self, number: object) -> bool:
        """Whether this matcher, or another that went on from the same save, could have."""
        if not isinstance(number, int) or isinstance(number, bool):
            return False
        return 1 <= number <= self.issued or min(number, self.issued) >= CHECK

    def save(self, path: PathLike) -> None:
        """Write the state as JSON."""
        self.start_check_digits()
        queues = self.queues
        settings = self.policy.to_dict()
        if plain_prices := settings["price_scale"] == 1:
            del settings["price_scale"]
        has_vectors = self.plan is not None and self.plan.grid is None
        version = 1 if plain_prices and not has_vectors else 2
        version = 3 if any(worker.past for worker in self.workers.values()) else version
        version = 4 if self.market.is_graded or not isinstance(self.lifetime, int) else version
        has_groups = any(worker.group for worker in self.workers.values())
        version = 5 if has_groups or uses_terms(self.market) else version
        version = 6 if self.policy.name in RIVALS else version
        document = {
            "format": FORMAT,
            # The oldest version that can hold the state, so that older releases read what they can.
            "version": version,
            "market": self.market.to_dict(),
            "lifetime": stored_life(self.lifetime),
            "policy": settings,
            "buffer": queues.buffer,
            "queues": queues.lengths.tolist(),
            "served": int(queues.served[0]),
            "mean_prices": queues.mean_prices.tolist(),
            "recent_queues": queues.recent.tolist(),
            "random_state": str(self.stream[0]),
            "issued": self.issued,
            "workers": [
                {
                    "id": name,
                    "label": worker.label,
                    "assignments": [[number, *match] for number, match in worker.matches.items()],
                }
                | ({"past": worker.past} if worker.past else {})
                | ({"group": worker.group} if worker.group else {})
                for name, worker in self.workers.items()
            ],
            # The table is stored, so that a release with a better solver changes no decision.
            "plan": self.plan and self.plan.to_document(),
        }
        if self.any_case and version >= 3:
            document["any_case"] = True
        write_text(path, json.dumps(document, allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> MatcherState:
        """Read and check a saved state."""
        data = read_bytes(path, MAX_BYTES)
        with opening(path, "a saved matcher"):
            document = json.loads(data)
            check_version(document, FORMAT, VERSION)
            market = Market.from_dict(document["market"])
            lifetime = check_life(market, restored_life(document["lifetime"]))
            policy = QueuePolicy(**{"price_scale": 1.0} | document["policy"]).for_market(market)
            require(policy.name != "known-types", "policy")
            issued = whole_number(document["issued"], "issued", least=0)
            return cls(
                market,
                lifetime,
                policy,
                ActionValues.from_document(market, lifetime, document["plan"])
                if policy.name == "planned"
                else None,
                _read_queues(market, policy, document),
                np.array([int(document["random_state"])], dtype=np.uint64),
                _read_workers(market, document["workers"], issued),
                issued,
                document.get("any_case") is True,
            )


def _read_queues(market: Market, policy: QueuePolicy, document: dict[str, Any]) -> Queues:
    buffer = whole_number(document["buffer"], "The buffer", most=MAX_BUFFER)
    queues = new_queues(market, buffer, policy.window if policy.name == "deem" else 0)
    for name, counts in (("queues", queues.lengths), ("recent_queues", queues.recent)):
        given = np.reshape(np.array(document[name], float), counts.shape)
        require(((given >= 0) & (given <= buffer) & (given == given.round())).all(), name)
        counts[:] = given
    queues.prices[:] = (buffer - queues.lengths) / buffer
    queues.mean_prices[:] = np.reshape(document["mean_prices"], queues.mean_prices.shape)
    require((np.abs(queues.mean_prices - 0.5) <= 0.5 + 1e-9).all(), "mean_prices")
    queues.recent_total[:] = queues.recent.sum(axis=0)
    queues.served[0] = whole_number(document["served"], "served", least=0, most=2**62)
    return queues


def _read_workers(market: Market, entries: list[Any], issued: int) -> dict[WorkerId, Worker]:
    workers = {entry["id"]: _read_worker(market, entry, issued) for entry in entries}
    require(len(workers) == len(entries) and {*map(type, workers)} <= {str, int}, "worker ids")
    numbers = {number for worker in workers.values() for number in worker.matches}
    require(
        len(numbers) == sum(len(worker.matches) for worker in workers.values()), "assignment ids"
    )
    return workers


def _read_worker(market: Market, entry: dict[str, Any], issued: int) -> Worker:
    past = tuple(map(tuple, entry.get("past", ())))
    for name, *counts in past:
        require(len(counts) == len(market.values), "past")
        require(
            type(name) is str and all(type(n) is int and 0 <= n < 2**48 for n in counts), "past"
        )
    worker = Worker.new(market, past)
    worker.label = int(entry["label"])
    require(-1 <= worker.label < len(market.workers), "label")
    worker.group = entry.get("group")
    require(worker.group is None or type(worker.group) is str, "group")
    require(not market.groups or worker.group in (None, *market.groups), "group")
    for number, job, success in entry["assignments"]:
        require(type(number) is int and 1 <= number <= issued, "assignment id")
        require(job is None or (type(job) is int and 0 <= job < len(market.jobs)), "job")
        require(
            success is None or (success in range(len(market.values)) and job is not None), "outcome"
        )
        require(number not in worker.matches, "assignment ids")
        worker.restore(number, job, None if success is None else checked_outcome(market, success))
    return worker
