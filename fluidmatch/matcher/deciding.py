"""One decision for one worker, with its reasons, under either kind of policy."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fluidmatch.dynamics.policy import History, check_probabilities, log_likelihood, posterior, told
from fluidmatch.matcher.ledger import Ledger
from fluidmatch.matcher.setup import ARMS, Setup, Solved
from fluidmatch.matcher.workers import IDLE, OPEN, UNMATCHED, Match, Worker, WorkerId
from fluidmatch.model.groups import group_number
from fluidmatch.model.lifetime import as_lifetime
from fluidmatch.model.market import closed_jobs
from fluidmatch.policies.deem_kernels import EXPLOITATION, PHASES
from fluidmatch.simulation.rules import charge, decide
from fluidmatch.support.arrays import Array
from fluidmatch.support.counts import by_outcome, count_position
from fluidmatch.support.errors import InputError
from fluidmatch.support.randomness import draw


class Decision(NamedTuple):
    """`job` is idle's position if she is to get none. The arrays have an entry for each job."""

    job: int
    phase: str
    scores: Array
    charges: Array


def group_of(setup: Setup, worker: Worker, given: object = None) -> int:
    """The position of a worker's group, which must agree with what was said of her before."""
    earlier = worker.group if setup.market.groups else None
    number = group_number(setup.market, earlier if given is None else given)
    if earlier not in (None, setup.groups[number].name):
        raise InputError(
            f"The worker {worker.name!r} is in the group {earlier!r}, and cannot also be in "
            f"{given!r}. Check the id. If her group has changed, let her leave() first."
        )
    return number


def assigned(
    ledger: Ledger, name: WorkerId, unavailable: list[str], group: str | None, wait: bool
) -> dict[str, Any]:
    """Decide, take the job and store it all. Returns the fields of an `Assignment`."""
    setup, counters = ledger.setup, ledger.counters
    market, jobs = setup.market, setup.market.jobs
    worker = ledger.find(name)
    number = group_of(setup, worker, group)
    own = setup.groups[number]
    worker.group = own.name or worker.group
    key = ledger.enrol(worker)
    queues = counters.queues(worker.cell)
    allowed = (~closed_jobs(market) | (queues.lengths > 0)) & market.allowed[own.types[0]]
    allowed[[jobs.index(job) for job in unavailable]] = False
    belief, prices, age = posterior(market, worker.counts, own), queues.prices.tolist(), worker.age
    job, phase, scores, charges = _decision(ledger, worker, number, belief, allowed)
    matched = ledger.take_job(worker.cell, job)
    issued = counters.issue(worker.name, job) if matched or not wait else 0
    if matched:
        ledger.add([Match(issued, key, OPEN, job, None, float(belief @ market.payoff[:, job]))])
    elif issued:
        ledger.add([Match(issued, key, UNMATCHED if job < len(jobs) else IDLE)])
    worker.age += bool(issued)
    ledger.keep(worker)
    return {
        "id": issued,
        "worker": worker.name,
        "job": jobs[job] if matched else None,
        "wanted": jobs[job] if job < len(jobs) else None,
        "age": age,
        "belief": dict(zip(market.workers, belief.tolist(), strict=True)),
        "prices": dict(zip(jobs, prices, strict=True)),
        "phase": phase,
        "scores": {jobs[j]: float(scores[j]) for j in np.flatnonzero(allowed)},
        "charges": dict(zip(jobs, charges.tolist(), strict=True)),
        "group": own.name,
        "arm": ARMS[worker.arm] if setup.holdout else None,
    }


def _decision(
    ledger: Ledger, worker: Worker, group: int, belief: Array, allowed: Array
) -> Decision:
    """The policy's choice for a worker. This may change her label, and the random state."""
    setup, counters = ledger.setup, ledger.counters
    market, policy, rule = setup.market, setup.policies[worker.arm], setup.rules[worker.arm]
    queues, own = counters.queues(worker.cell), setup.groups[group]
    now = EXPLOITATION
    if isinstance(policy, Solved):
        answer = told(policy.policy, own.name)(_history(ledger, worker))
        chances = np.array(check_probabilities(market, answer, "In the matcher".__str__))
        chances[:-1] *= allowed
        chances[-1] += not chances.any()
        job, scores = int(draw(chances, counters.stream)), chances[:-1] / chances.sum()
        prices = getattr(policy.policy, "prices", None)
        usual = charges = np.zeros(len(scores)) if prices is None else np.asarray(prices)
    else:
        assert rule is not None
        logs = np.full(len(belief), -np.inf)
        logs[own.types] = log_likelihood(market, worker.counts)[own.types]
        counts = _first_counts(ledger, worker, policy.counted) if policy.counted else worker.counts
        seen = queues.prices, queues.mean_prices, allowed, counters.stream
        job, worker.label, now = decide(rule, group, logs, counts, worker.age, worker.label, *seen)
        scores = rule.scores[:-1] / (1 if now == EXPLOITATION else rule.scores.sum())
        charges = np.array(
            [charge(rule, j, price) for j, price in enumerate(queues.prices.tolist())]
        )
        usual = rule.scales * queues.prices
    phase = PHASES[now]
    if policy.name != "deem" and job < len(scores):
        net = market.earnings[belief.argmax()] - usual
        phase = "learning" if net[job] < net[allowed].max() - 1e-9 else phase
    return Decision(job, phase, scores, charges)


def _first_counts(ledger: Ledger, worker: Worker, most: int) -> Array:
    """Her counts, with none added to her past at a job that has so many."""
    market = ledger.setup.market
    counts, outcomes = Worker.new(worker.name, market, worker.past).counts, len(market.values)
    for match in ledger.matches("worker = ? AND outcome IS NOT NULL", worker.key):
        if by_outcome(counts, outcomes)[match.job].sum() < most:
            counts[count_position(match.job, match.outcome, outcomes)] += 1
    return counts


def _history(ledger: Ledger, worker: Worker) -> History:
    """Her past, her recorded outcomes and her idle periods. Past the longest life that the policy
    was made for, she starts afresh."""
    market, life = ledger.setup.market, as_lifetime(ledger.setup.lifetime)
    past = by_outcome(Worker.new(worker.name, market, worker.past).counts, len(market.values))
    history = [(market.jobs[j], x) for (j, x), n in np.ndenumerate(past) for _ in range(n)]
    for match in ledger.matches(
        "worker = ? AND (outcome IS NOT NULL OR state = ?)", worker.key, IDLE
    ):
        history.append((market.actions[-1 if match.job is None else match.job], match.outcome or 0))
    return history[len(history) - int(len(history) % life.longest) :]
