"""A live matcher: the simulator's policies, driven by real workers, jobs and outcomes."""

from __future__ import annotations

import copy
import threading
import warnings
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from fluidmatch.dynamics.policy import log_likelihood, posterior
from fluidmatch.files.cells import tidy
from fluidmatch.groups import group_number, groups_of
from fluidmatch.lifetime import Life
from fluidmatch.market import Market, check_life, check_market, closed_jobs
from fluidmatch.policies.deem_kernels import EXPLOITATION, PHASES
from fluidmatch.simulation.live.assignments import Assignment, Assignments, batch_rows, in_row
from fluidmatch.simulation.live.changes import (
    carried_over,
    known_workers,
    moved_life,
    read_history,
)
from fluidmatch.simulation.live.saved import MatcherState, Worker, WorkerId, checked_outcome
from fluidmatch.simulation.live.workers import WorkerIds
from fluidmatch.simulation.plan import make_plan
from fluidmatch.simulation.queue_policy import (
    SWAMPED,
    QueuePolicy,
    has_own_scale,
    price_advice,
    top_payoff,
)
from fluidmatch.simulation.queues import MAX_BUFFER, add_jobs, new_queues, take_job
from fluidmatch.simulation.rules import charge, decide
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError, plain, several, whole_number
from fluidmatch.support.labels import position
from fluidmatch.support.paths import PathLike
from fluidmatch.support.randomness import new_stream
from fluidmatch.support.seeds import Seed, check_seed


class Matcher:
    """Assigns real workers one request or one batch at a time. It is safe to share between threads.

    Parameters
    ----------
    market
        The market.
    lifetime
        N, the requests that a worker is expected to make, or a `Lifetime`. She may stay longer.
    policy
        A `QueuePolicy` or its name.
    buffer
        B, the longest queue of each job. Make it over twice the jobs that arrive at once.
    seed
        A whole number, a numpy generator, or None for a fresh one.
    history
        A log of earlier matches, whose workers are then known. It is a file, a data frame, or for
        other options what `read_log` returns. Each match counts toward a worker's age. If
        it was read with a `group_column`, her group is known too.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> matcher = fm.Matcher(fm.load_market("expert-novice"), 10, policy="greedy")
    >>> matcher.add_jobs("easy", 80)
    0
    >>> made = matcher.assign("ana")
    >>> made.job
    'easy'
    >>> matcher.record(made.id, success=True)
    True
    """

    def __init__(
        self,
        market: Market,
        lifetime: Life,
        policy: str | QueuePolicy = "planned",
        buffer: int = 100,
        seed: Seed = 0,
        history: Any = None,
    ) -> None:
        lifetime = check_life(market, lifetime)
        policy = policy if isinstance(policy, QueuePolicy) else QueuePolicy(policy)
        if policy.name == "known-types":
            raise InputError(
                "A live matcher cannot see types. Use another policy, such as 'planned'."
            )
        buffer = whole_number(buffer, "The buffer", most=MAX_BUFFER)
        queues = new_queues(market, buffer, policy.window if policy.name == "deem" else 0)
        stream = new_stream(check_seed(seed))
        log = None if history is None else read_history(history, market)
        workers = {} if log is None else known_workers(market, log)
        plan = make_plan(market, lifetime) if policy.name == "planned" else None
        is_unscaled = policy.price_scale is None and not has_own_scale(market)
        if policy.name != "planned" and is_unscaled and top_payoff(market) < SWAMPED:
            warnings.warn(price_advice(market), stacklevel=2)
        policy = policy.for_market(market)
        state = MatcherState(market, lifetime, policy, plan, queues, stream, workers, issued=0)
        state.any_case = log is not None and not log.exact_ids
        self._adopt(state)

    def _adopt(self, state: MatcherState) -> None:
        self._lock = threading.RLock()
        self._take_on(state)

    def _take_on(self, state: MatcherState) -> None:
        self._rule = state.policy.rule(state.market, state.lifetime, state.plan)
        self._state = state
        self._groups = groups_of(state.market)
        self._owners = {n: name for name, worker in state.workers.items() for n in worker.matches}
        self._ids = WorkerIds(state.workers, state.any_case)

    @property
    def market(self) -> Market:
        """The market that the matcher believes in."""
        return self._state.market

    @property
    def queues(self) -> dict[str, int]:
        """The jobs waiting."""
        with self._lock:
            return dict(zip(self.market.jobs, self._state.queues.lengths.tolist(), strict=True))

    @property
    def prices(self) -> dict[str, float]:
        """The queue prices (B - q) / B."""
        with self._lock:
            return dict(zip(self.market.jobs, self._state.queues.prices.tolist(), strict=True))

    @property
    def workers(self) -> tuple[WorkerId, ...]:
        """The workers who are in the history or have asked for a job, and have not left."""
        with self._lock:
            return tuple(self._state.workers)

    def belief(self, worker: WorkerId, group: str | None = None) -> dict[str, float]:
        """The probability of each type. For a stranger it is the prior, within her `group`."""
        with self._lock:
            name = self._ids.find(worker)
            known = self._state.workers.get(name) or Worker.new(self.market)
            own = self._groups[self._group_of(name, group)]
            belief = posterior(self.market, known.counts, own).tolist()
            return dict(zip(self.market.workers, belief, strict=True))

    def update(self, market: Market) -> None:
        """Go on with a new market, such as a later fit. It may have other types, and more jobs.

        The workers, their outcomes, the open assignments and the queues all stay. Other threads are
        served by the old market while the new one's plan is made. Grades are matched by their
        values, and `record` then takes their positions in the new market.
        """
        check_market(market)
        with self._lock:
            life = moved_life(self._state, market)
        plan = make_plan(market, life) if self._state.policy.name == "planned" else None
        with self._lock:
            self._take_on(carried_over(self._state, market, plan))

    def add_jobs(self, job: str, count: int = 1) -> int:
        """Queue jobs of one type. Returns how many overflowed the buffer and were dropped."""
        count = whole_number(count, "The number of jobs", least=0, most=MAX_BUFFER)
        with self._lock:
            return add_jobs(self._state.queues, position(self.market.jobs, job), count)

    def assign(
        self,
        worker: WorkerId,
        unavailable: str | Iterable[str] | None = (),
        group: str | None = None,
    ) -> Assignment:
        """Choose a job for a worker, who joins if she is new, and take it from its queue.

        In a market with groups, give her `group` the first time. The matcher then remembers it.
        """
        with self._lock:
            state = self._state
            jobs = self.market.jobs
            allowed = self._allowed(unavailable)
            worker = self._ids.find(worker)
            number = self._group_of(worker, group)
            own = self._groups[number]
            allowed &= ~closed_jobs(self.market) | (state.queues.lengths > 0)
            allowed &= self.market.allowed[own.types[0]]
            known = state.workers.setdefault(worker, Worker.new(self.market))
            known.group = own.name or known.group
            self._ids.add(worker)
            belief = self.belief(worker)
            logs = np.full(len(belief), -np.inf)
            logs[own.types] = log_likelihood(self.market, known.counts)[own.types]
            prices = self.prices
            job, known.label, now = decide(
                self._rule,
                number,
                logs,
                known.first_counts(self.market, most)
                if (most := state.policy.counted)
                else known.counts,
                known.age,
                known.label,
                state.queues.prices,
                state.queues.mean_prices,
                allowed,
                state.stream,
            )
            scores = self._rule.scores[:-1] / (
                1 if now == EXPLOITATION else self._rule.scores.sum()
            )
            phase = PHASES[now]
            if state.policy.name != "deem" and job < len(jobs):
                likeliest = int(np.argmax(list(belief.values())))
                net = self._rule.payoff[likeliest] - self._rule.price_scale * state.queues.prices
                phase = "learning" if net[job] < net[allowed].max() - 1e-9 else phase
            wanted = jobs[job] if job < len(jobs) else None
            matched = take_job(state.queues, job)
            state.issue(worker, job)
            known.age += 1
            known.matches[state.issued] = (job if matched else None, None)
            self._owners[state.issued] = worker
            return Assignment(
                id=state.issued,
                worker=worker,
                job=wanted if matched else None,
                wanted=wanted,
                age=known.age - 1,
                belief=belief,
                prices=prices,
                phase=phase,
                scores={jobs[j]: float(scores[j]) for j in np.flatnonzero(allowed)},
                charges={name: charge(self._rule, j, prices[name]) for j, name in enumerate(jobs)},
                group=own.name,
            )

    def record(
        self, assignment: Assignment | int, success: bool | int, worker: WorkerId | None = None
    ) -> bool:
        """Learn from an outcome, however late and in whatever order.

        In a graded market, `success` is the outcome's position in the market's values.
        Returns False, and changes nothing, if it is already recorded, if the worker has left, or
        if the matcher was restored from a save that is older than the assignment. With an id,
        `worker` names the worker whose outcome it must be.
        """
        with self._lock:
            return self._learn(*self._checked(assignment, success, worker))

    def assign_many(self, waiting: Any) -> Assignments:
        """Assign many workers in turn, as `assign` would. A bad row changes nothing.

        Parameters
        ----------
        waiting
            A list of ids, or a data frame with a column `worker`. A column `unavailable` may give a
            job, or a list of them, that she cannot do. A column `group` gives her group.

        Returns
        -------
        Assignments
            A list of the assignments. Its `table()` has a record for each, for a data frame.
        """
        optional = ["unavailable", "group"] if self.market.groups else ["unavailable"]
        rows = batch_rows(waiting, ["worker"], optional)
        with self._lock:
            joining = dict[str, str | None]()
            for number, (worker, unavailable, *group) in enumerate(rows, 1):
                given = group[0] if group else None
                with in_row(number):
                    name = self._ids.find(worker)
                    self._allowed(unavailable)
                    spelling = tidy(str(name))
                    place = self._group_of(name, given, joining.get(spelling))
                    joining[spelling] = self._groups[place].name
            return Assignments(self.assign(*row) for row in rows)

    def record_many(self, outcomes: Any) -> list[bool]:
        """Record many outcomes, as `record` would. A bad row changes nothing.

        Parameters
        ----------
        outcomes
            A data frame with the columns `id` and `success`, and perhaps `worker`.

        Returns
        -------
        list[bool]
            For each row, whether it was news.
        """
        rows = batch_rows(outcomes, ["id", "success"], ["worker"])
        with self._lock:
            checked: list[tuple[int, int]] = []
            told: dict[int, int] = {}
            for number, row in enumerate(rows, 1):
                with in_row(number):
                    assignment, outcome = self._checked(*row)
                    if told.setdefault(assignment, outcome) != outcome:
                        raise InputError(
                            f"an earlier row gives {assignment} another outcome. Keep one."
                        )
                checked.append((assignment, outcome))
            return [self._learn(*pair) for pair in checked]

    def _group_of(self, worker: WorkerId, given: object = None, earlier: str | None = None) -> int:
        """The position of a worker's group, which must agree with what was said of her before."""
        known = self._state.workers.get(worker)
        earlier = (known and known.group) or earlier if self.market.groups else None
        number = group_number(self.market, earlier if given is None else given)
        if earlier not in (None, self._groups[number].name):
            raise InputError(
                f"The worker {worker!r} is in the group {earlier!r}, and cannot also be in "
                f"{given!r}. Check the id. If her group has changed, let her leave() first."
            )
        return number

    def _allowed(self, unavailable: str | Iterable[str] | None) -> Array:
        allowed = np.ones(len(self.market.jobs), dtype=bool)
        for name in () if unavailable is None else several(unavailable):
            allowed[position(self.market.jobs, name)] = False
        return allowed

    def _checked(self, assignment: Any, success: Any, worker: WorkerId | None) -> tuple[int, int]:
        """An assignment's id and its outcome, if they can be recorded."""
        made = assignment if isinstance(assignment, Assignment) else None
        number = made.id if made else plain(assignment)
        if isinstance(number, str) and number.isdecimal() and len(number) < 20:
            number = int(number)
        worker = made.worker if made and worker is None else worker
        outcome = checked_outcome(self.market, success)
        if not self._state.may_have_issued(number):
            raise InputError(
                f"There is no assignment {number!r}. Pass what assign() returned, or its id."
            )
        if number not in self._owners:
            return number, outcome
        owner = self._owners[number]
        job, earlier = self._state.workers[owner].matches[number]
        name = "" if job is None else self.market.jobs[job]
        other_job = made and (made.job or "").casefold() != name.casefold()
        if other_job or (worker is not None and self._ids.find(worker) != owner):
            raise InputError(
                f"This matcher's assignment {number} is another one, for {owner!r}. Record an "
                "outcome with the matcher that made its assignment."
            )
        if job is None:
            raise InputError(f"Assignment {number} gave no job, so it has no outcome to record.")
        if earlier is not None and earlier != outcome:
            said = "a success" if earlier else "a failure"
            said = f"outcome {earlier}" if self.market.is_graded else said
            raise InputError(
                f"Assignment {number} is already recorded as {said}, which stands. Check the id."
            )
        return number, outcome

    def _learn(self, number: int, outcome: int) -> bool:
        if number not in self._owners:
            return False
        known = self._state.workers[self._owners[number]]
        job, earlier = known.matches[number]
        if earlier is None and job is not None:
            known.learn(number, job, outcome)
        return earlier is None

    def leave(self, worker: WorkerId) -> bool:
        """Forget a worker. Returns False if she was not here."""
        with self._lock:
            name = self._ids.find(worker)
            known = self._state.workers.pop(name, None)
            self._ids.remove(name)
            for number in known.matches if known else ():
                del self._owners[number]
            return known is not None

    def save(self, path: PathLike) -> None:
        """Write the whole state, random state included, atomically."""
        with self._lock:
            self._state.save(path)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """A matcher that continues exactly as the saved one would have."""
        matcher = cls.__new__(cls)
        matcher._adopt(MatcherState.load(path))
        return matcher

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            self._state.start_check_digits()
            return {"state": copy.deepcopy(self._state)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self._adopt(saved["state"])

    def __repr__(self) -> str:
        return f"<Matcher: {self._state.policy.name} policy, {len(self.workers)} workers>"
