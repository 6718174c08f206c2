"""Everything that a live matcher remembers, and its file format."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from fluidmatch.market import Market, check_lifetime
from fluidmatch.optimal.worths import Worths, read_worths
from fluidmatch.simulation.queue_policy import QueuePolicy
from fluidmatch.simulation.queues import MAX_BUFFER, Queues, new_queues
from fluidmatch.support.arrays import Array
from fluidmatch.support.atomic import write_text
from fluidmatch.support.errors import whole_number
from fluidmatch.support.formats import check_version, opening, read_bytes, require
from fluidmatch.support.paths import PathLike

FORMAT, VERSION = "fluidmatch-matcher", 2
MAX_BYTES = 2 * 10**9
WorkerId = str | int


@dataclass
class Worker:
    """`matches` maps each assignment's id to its job and outcome, either of which may be None."""

    counts: Array
    age: int = 0
    label: int = -1
    matches: dict[int, tuple[int | None, bool | None]] = field(default_factory=dict)

    @classmethod
    def new(cls, market: Market) -> Worker:
        """A worker with no history."""
        return cls(np.zeros(2 * len(market.jobs), dtype=np.int64))

    def learn(self, assignment: int, job: int, success: bool) -> None:
        """Count an outcome."""
        self.matches[assignment] = job, success
        self.counts[2 * job + (not success)] += 1


@dataclass
class MatcherState:
    """`stream` is the random state, and `issued` the last assignment's id."""

    market: Market
    lifetime: int
    policy: QueuePolicy
    plan: Worths | None
    queues: Queues
    stream: Array
    workers: dict[WorkerId, Worker]
    issued: int

    def save(self, path: PathLike) -> None:
        """Write the state as JSON."""
        queues = self.queues
        document = {
            "format": FORMAT,
            # The oldest version that can hold the state, so that older releases read what they can.
            "version": self.plan.SINCE_VERSION if self.plan else 1,
            "market": self.market.to_dict(),
            "lifetime": self.lifetime,
            "policy": asdict(self.policy),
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
                for name, worker in self.workers.items()
            ],
            # The table is stored, so that a release with a better solver changes no decision.
            "plan": self.plan and self.plan.to_document(),
        }
        write_text(path, json.dumps(document, allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> MatcherState:
        """Read and check a saved state."""
        data = read_bytes(path, MAX_BYTES)
        with opening(path, "a saved matcher"):
            document = json.loads(data)
            check_version(document, FORMAT, VERSION)
            market, policy = Market.from_dict(document["market"]), QueuePolicy(**document["policy"])
            require(policy.name != "known-types", "policy")
            issued = whole_number(document["issued"], "issued", least=0)
            return cls(
                market,
                check_lifetime(document["lifetime"]),
                policy,
                read_worths(market, document["plan"]) if policy.name == "planned" else None,
                _read_queues(market, policy, document),
                np.array([int(document["random_state"])], dtype=np.uint64),
                {entry["id"]: _read_worker(market, entry, issued) for entry in document["workers"]},
                issued,
            )


def _read_queues(market: Market, policy: QueuePolicy, document: dict[str, Any]) -> Queues:
    buffer = whole_number(document["buffer"], "The buffer", most=MAX_BUFFER)
    queues = new_queues(market, buffer, policy.window if policy.name == "deem" else 0)
    queues.lengths[:] = np.reshape(document["queues"], queues.lengths.shape)
    require(((queues.lengths >= 0) & (queues.lengths <= buffer)).all(), "queue lengths")
    queues.prices[:] = (buffer - queues.lengths) / buffer
    queues.mean_prices[:] = document["mean_prices"]
    queues.recent[:] = np.reshape(document["recent_queues"], queues.recent.shape)
    queues.recent_total[:] = queues.recent.sum(axis=0)
    queues.served[0] = whole_number(document["served"], "served", least=0)
    return queues


def _read_worker(market: Market, entry: dict[str, Any], issued: int) -> Worker:
    worker = Worker.new(market)
    worker.label, worker.age = int(entry["label"]), len(entry["assignments"])
    require(-1 <= worker.label < len(market.workers), "label")
    for number, job, success in entry["assignments"]:
        require(1 <= number <= issued and job in (None, *range(len(market.jobs))), "assignment")
        worker.matches[number] = job, None
        if success is not None:
            worker.learn(number, job, bool(success))
    return worker
