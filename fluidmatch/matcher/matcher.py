"""A live matcher: the simulator's policies, driven by real workers, jobs and outcomes."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial, wraps
from typing import Any, Self, TypeVar, cast

from fluidmatch.dynamics.policy import posterior
from fluidmatch.matcher import requests, results
from fluidmatch.matcher.assignments import (
    Assignment,
    Assignments,
    OpenAssignment,
    batch_rows,
    in_row,
)
from fluidmatch.matcher.changes import carry_over, known_workers, moved_life, read_history
from fluidmatch.matcher.database import Database, check_new
from fluidmatch.matcher.deciding import assigned, group_of
from fluidmatch.matcher.ledger import Ledger
from fluidmatch.matcher.measuring import report_of
from fluidmatch.matcher.refitting import with_stated_terms
from fluidmatch.matcher.report import Report
from fluidmatch.matcher.saved import MAX_BYTES, document_of, ledger_of
from fluidmatch.matcher.setup import (
    SOLVED,
    Setup,
    checked_buffer,
    checked_holdout,
    checked_policy,
    plan_for,
)
from fluidmatch.matcher.upgrades import upgrade_database
from fluidmatch.matcher.workers import RECORDED, WorkerId, checked_id, spelling_of
from fluidmatch.model.groups import group_number
from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import Market, check_life, check_market
from fluidmatch.records.logs.options import OwnRecords
from fluidmatch.simulation.queues import MAX_BUFFER
from fluidmatch.support.atomic import write_text
from fluidmatch.support.errors import InputError, several, whole_number
from fluidmatch.support.formats import opening, read_bytes
from fluidmatch.support.labels import position
from fluidmatch.support.paths import PathLike, check_output, named
from fluidmatch.support.randomness import new_stream
from fluidmatch.support.seeds import Seed, check_seed
from fluidmatch.tables.writing import write_table

Request = str | int | None
Method = TypeVar("Method", bound=Callable[..., Any])


def _transaction(write: bool) -> Callable[[Method], Method]:
    """Make each call of a method one transaction."""

    def decorate(method: Method) -> Method:
        @wraps(method)
        def call(self: Matcher, /, *arguments: Any, **keywords: Any) -> Any:
            return self._ledger.transaction(lambda: method(self, *arguments, **keywords), write)

        return cast(Method, call)

    return decorate


_reads, _writes = _transaction(write=False), _transaction(write=True)


class Matcher:
    """Assigns real workers one request or one batch at a time. It is safe to share between threads.

    This one lives in memory. `Matcher.create` makes the same in a file, which processes can share.
    Each call is one transaction, so a call that raises has changed nothing.

    Parameters
    ----------
    market
        The market.
    lifetime
        N, the requests that a worker is expected to make, or a `Lifetime`. She may stay longer.
    policy
        A `QueuePolicy` or its name, or a result of `solve` or `maximize`, or the policy of one.
    buffer
        A cap on each job's queue, past which jobs are dropped. By default there is none.
    seed
        A whole number, a numpy generator, or None for a fresh one. It also draws a pilot's arms.
    history
        A log of earlier matches, whose workers are then known. It is a file, a data frame, or for
        other options what `read_log` returns. Each match counts toward a worker's age. If
        it was read with a `group_column`, her group is known too.
    holdout
        For a pilot: the share of the workers who get the `control` policy, and their own share of
        the jobs.
    control
        Like `policy`. The default ignores outcomes, and draws any job that is there.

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
        policy: Any = "planned",
        buffer: int | None = None,
        seed: Seed = 0,
        history: Any = None,
        *,
        holdout: float = 0.0,
        control: Any = "as-logged",
    ) -> None:
        lifetime = check_life(market, lifetime)
        holdout = checked_holdout(holdout)
        given = (policy, control)[: 1 + bool(holdout)]
        policies = tuple(checked_policy(each, market, lifetime) for each in given)
        buffer = checked_buffer(buffer)
        seed = check_seed(seed)
        log = None if history is None else read_history(history, market)
        workers = [] if log is None else known_workers(market, log)
        plan = plan_for(policies, market, lifetime)
        any_case = log is not None and log.ignore_case
        setup = Setup(market, lifetime, policies, plan, buffer, any_case, holdout, salt=f"{seed}:")
        setup.rules  # noqa: B018  A policy that does not suit the market is refused now.
        self._ledger = ledger = Ledger.new(setup)

        def start() -> None:
            ledger.counters.stream[:] = new_stream(seed)
            for worker in workers:
                ledger.join(worker)

        ledger.transaction(start)

    @classmethod
    def _of(cls, ledger: Ledger) -> Self:
        matcher = cls.__new__(cls)
        matcher._ledger = ledger
        return ledger.transaction(lambda: matcher, write=False)  # A damaged setup is refused now.

    @classmethod
    def create(cls, path: PathLike, market: Any, *arguments: Any, **keywords: Any) -> Self:
        """A matcher in a new SQLite file. A call that has returned is on disk.

        The other arguments are those of `Matcher`. In place of them all, give a matcher, or the
        path of a JSON state that one saved, to bring its whole state in.
        """
        check_new(path)
        if not isinstance(market, Matcher | str | os.PathLike):
            source: Matcher = cls(market, *arguments, **keywords)
        elif arguments or keywords:
            raise InputError("A saved matcher brings its own settings. Give only it, or a Market.")
        else:
            source = market if isinstance(market, Matcher) else cls.load(market)
        source._start_check_digits()  # Anyone may copy a file, and later restore it.
        return cls._of(Ledger(Database.create(path, source._ledger.database)))

    @classmethod
    def open(cls, path: PathLike) -> Self:
        """The matcher in a file that `create` made. Any processes on one machine may share it.

        The file of an older release is converted, which only works once that release has let go.
        """
        ledger = Ledger(Database.open(path))
        ledger.database.upgrade(partial(upgrade_database, ledger))
        return cls._of(ledger)

    @_writes
    def _start_check_digits(self) -> None:
        self._ledger.counters.start_check_digits()

    def close(self) -> None:
        """Let go of the file. A `with` block does this at its end. Nothing is lost without it."""
        self._ledger.database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    @_reads
    def _setup(self) -> Setup:
        return self._ledger.setup

    @property
    def market(self) -> Market:
        """The market that the matcher believes in."""
        return self._setup.market

    @property
    @_reads
    def queues(self) -> dict[str, int]:
        """The jobs waiting, in both arms of a pilot."""
        return self._by_job(self._ledger.counters.lengths.sum(axis=0))

    @property
    @_reads
    def prices(self) -> dict[str, float]:
        """The queue prices, from 1 for an empty queue to 0. In a pilot they are the treatment's."""
        return self._by_job(self._ledger.counters.queues(0).prices)

    def _by_job(self, numbers: Any) -> dict[str, Any]:
        return dict(zip(self._ledger.setup.market.jobs, numbers.tolist(), strict=True))

    @property
    @_reads
    def workers(self) -> tuple[WorkerId, ...]:
        """The workers who are in the history or have asked for a job, and have not left."""
        return tuple(self._ledger.names())

    @_reads
    def belief(self, worker: WorkerId, group: str | None = None) -> dict[str, float]:
        """The probability of each type. For a stranger it is the prior, within her `group`."""
        setup, known = self._ledger.setup, self._ledger.find(worker)
        belief = posterior(setup.market, known.counts, setup.groups[group_of(setup, known, group)])
        return dict(zip(setup.market.workers, belief.tolist(), strict=True))

    def update(self, market: Market, policy: Any = None) -> None:
        """Go on with a new market, such as a later fit. It may have other types, and more jobs.

        A fit brings only what it measured or was told. The capacities, money, groups, eligibility
        and jobs that it lacks stay as they are.

        The workers, their outcomes, the open assignments and the queues all stay. Other threads and
        processes are served by the old market while the new one's plan is made, and by the new one
        from their next call. Grades are matched by their values, and `record` then takes their
        positions in the new market. A `policy` replaces the matcher's, and a solved one must be.
        """
        check_market(market)
        ledger, old = self._ledger, self._setup
        given, market = market, with_stated_terms(market, old.market)
        life = moved_life(old, market)
        if callable(getattr(policy, "policy", policy)) and market != given:
            raise InputError(
                "This policy was solved for the fit's own market, which lacks terms of the "
                "matcher's. Give the fit those terms, with `replaced`, and solve that."
            )
        first = old.policies[0] if policy is None else checked_policy(policy, market, life)
        policies = (first, *old.policies[1:])
        if market != old.market and any(p.name == SOLVED and p in old.policies for p in policies):
            raise InputError(
                "A solved policy is for its own market. Pass update(market, policy=solve(market, "
                "lifetime)). A pilot's control can stay only if it is a queue policy."
            )
        changes: dict[str, Any] = {"market": market, "lifetime": life, "policies": policies}
        changes["plan"] = plan_for(policies, market, life)
        replace(old, **changes).rules  # noqa: B018
        ledger.transaction(lambda: carry_over(ledger, replace(ledger.setup, **changes)))

    def add_jobs(self, job: str, count: int = 1, *, request: Request = None) -> int:
        """Queue jobs of one type. Returns how many were dropped, for passing a `buffer`."""
        return self._change_queue("add_jobs", job, count, request)

    def withdraw_jobs(self, job: str, count: int = 1, *, request: Request = None) -> int:
        """Take waiting jobs of one type away, as when they expire. Returns how many there were."""
        return self._change_queue("withdraw_jobs", job, count, request)

    @_writes
    def _change_queue(self, call: str, job: str, count: int, request: Request) -> int:
        count = whole_number(count, "The number of jobs", least=0, most=MAX_BUFFER)
        ledger = self._ledger
        jobs, change = ledger.setup.market.jobs, getattr(ledger.counters, call)
        place = position(jobs, job)
        arguments = [call, jobs[place], count]
        return int(requests.once(ledger, request, arguments, lambda: [change(place, count)])[0][0])

    @_writes
    def assign(
        self,
        worker: WorkerId,
        unavailable: str | Iterable[str] | None = (),
        group: str | None = None,
        *,
        request: Request = None,
        wait: bool = False,
    ) -> Assignment:
        """Choose a job for a worker, who joins if she is new, and take it from its queue.

        In a market with groups, give her `group` the first time. The matcher then remembers it. A
        call with the same `request` as an earlier one gets that one's answer, so retries are safe.
        With `wait`, getting no job does not age her and is not stored, so she may ask often.
        """
        asked = self._asked(worker, unavailable, group)
        arguments = ["assign", spelling_of(asked[0]), *asked[1:], bool(wait)]
        return self._assigned(
            request, arguments, [asked], lambda: [assigned(self._ledger, *asked, wait)]
        )[0]

    def _assigned(
        self, request: Request, arguments: list[Any], asked: list[Any], act: Callable[[], list[Any]]
    ) -> Assignments:
        answers, is_retry = requests.once(self._ledger, request, arguments, act)
        if not is_retry:
            return Assignments(Assignment(**answer) for answer in answers.values())
        with self._ledger.checking():
            return Assignments(
                results.as_it_stands(self._ledger, answers.get(k), name)
                for k, (name, *_) in enumerate(asked)
            )

    def _asked(
        self, worker: Any, unavailable: Any, group: Any = None
    ) -> tuple[WorkerId, list[str], str | None]:
        """The arguments of one assignment, checked and in one spelling."""
        market = self._ledger.setup.market
        barred = () if unavailable is None else several(unavailable)
        names = sorted({market.jobs[position(market.jobs, job)] for job in barred})
        own = None if group is None else self._ledger.setup.groups[group_number(market, group)].name
        return checked_id(worker), names, own

    @_writes
    def record(
        self, assignment: Assignment | int, success: bool | int, worker: WorkerId | None = None
    ) -> bool:
        """Learn from an outcome, however late and in whatever order.

        In a graded market, `success` is the outcome's position in the market's values.

        Returns False, and changes nothing, if it is already recorded or cancelled, if the worker
        was erased, or if the matcher was restored from a copy that is older than the assignment.
        With an id, `worker` names the worker whose outcome it must be.
        """
        results.check_issued(self._ledger, assignment, success)
        return results.record(self._ledger, assignment, success, worker) == RECORDED

    @_writes
    def record_status(
        self, assignment: Assignment | int, success: bool | int, worker: WorkerId | None = None
    ) -> str:
        """As `record`, but it says what happened: "recorded", "duplicate", "cancelled" or
        "unknown". An id is unknown if it was never given out, or if its worker was erased."""
        return results.record(self._ledger, assignment, success, worker)

    @_writes
    def cancel(self, assignment: Assignment | int, *, return_job: bool = True) -> bool:
        """Undo an open assignment. She does not age by it, and its job goes back to the queue if
        there is room. Returns False if it was cancelled already, or if it is unknown."""
        results.check_issued(self._ledger, assignment)
        return results.cancel(self._ledger, assignment, return_job)

    def assign_many(
        self, waiting: Any, *, request: Request = None, wait: bool = False
    ) -> Assignments:
        """Assign many workers in turn, as `assign` would. A bad row changes nothing.

        Parameters
        ----------
        waiting
            A list of ids, or a data frame with a column `worker`. A column `unavailable` may give a
            job, or a list of them, that she cannot do. A column `group` gives her group.
        request, wait
            As for `assign`. The request is the whole batch's.

        Returns
        -------
        Assignments
            A list of the assignments. Its `table()` has a record for each, for a data frame.
        """
        rows = batch_rows(
            waiting, ["worker"], ["unavailable", *["group"] * bool(self.market.groups)]
        )
        act = partial(assigned, self._ledger, wait=wait)

        def assign_all() -> Assignments:
            asked = _by_row(self._asked, rows)
            arguments = [
                "assign_many",
                [[spelling_of(name), *rest] for name, *rest in asked],
                bool(wait),
            ]
            return self._assigned(request, arguments, asked, lambda: _by_row(act, asked))

        return self._ledger.transaction(assign_all)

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
        told: dict[Any, Any] = {}

        def record(assignment: Any, success: Any, worker: Any) -> bool:
            number, outcome = results.check_issued(self._ledger, assignment, success)
            if told.setdefault(number, outcome) != outcome:
                raise InputError(f"an earlier row gives {number} another outcome. Keep one.")
            return results.record(self._ledger, assignment, success, worker) == RECORDED

        return self._ledger.transaction(lambda: _by_row(record, rows))

    def leave(self, worker: WorkerId, *, erase: bool = False) -> bool:
        """Let a worker go. If she asks again she is a stranger. Returns False if she was not here.

        Her matches stay, for `log` and `report`, and their outcomes still count when they come.
        With `erase`, all her stays and requests are deleted, even if she left long ago. A file is
        then rewritten, so that no byte of it holds her id.
        """
        ledger, name = self._ledger, checked_id(worker)
        if not erase:
            update = "UPDATE workers SET present = 0 WHERE key = ?"
            return ledger.transaction(
                lambda: ledger.run(update, ledger.find(name).key).rowcount > 0
            )
        was_known = ledger.transaction(lambda: results.erase(ledger, name))
        ledger.database.rewrite()
        return was_known

    @_reads
    def open_assignments(self, worker: WorkerId | None = None) -> list[OpenAssignment]:
        """The assignments with no outcome yet, oldest first: each `id`, `worker` and `job`."""
        return results.still_open(self._ledger, worker)

    def log(self, path: PathLike | None = None) -> list[dict[str, Any]]:
        """A record for each outcome, oldest assignment first, which `fit` and `assess` read.

        With a path it is also written as CSV, TSV or xlsx. The `history` is not part of it.
        """
        ledger = self._ledger
        market, (header, *rows) = ledger.transaction(
            lambda: (ledger.setup.market, list(results.log_rows(ledger))), write=False
        )
        if path is not None:
            write_table(path, [header, *([_as_text(who, path), *rest] for who, *rest in rows)])
        records = OwnRecords(dict(zip(header, row, strict=True)) for row in rows)
        records.values = tuple(market.values.tolist()) * market.is_graded
        return records

    @_reads
    def report(self) -> Report:
        """A pilot's gain so far, and each job's predicted and observed success."""
        return report_of(self._ledger)

    def save(self, path: PathLike) -> None:
        """Write the whole state as JSON, random state included, atomically."""
        check_output(path)
        write_text(path, json.dumps(self._document(), allow_nan=False) + "\n")

    @_writes
    def _document(self) -> dict[str, Any]:
        return document_of(self._ledger)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """A matcher in memory that continues exactly as the saved one would have."""
        data = read_bytes(path, MAX_BYTES)
        with opening(path, "a saved matcher"):
            return cls._of(ledger_of(json.loads(data)))

    def __getstate__(self) -> dict[str, Any]:
        if self._ledger.database.path:  # Its copy is one more user of the same file.
            return {"path": self._ledger.database.path}
        return {"document": self._document()}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        path = saved.get("path")
        self._ledger = Ledger(Database.open(path)) if path else ledger_of(saved["document"])

    @_reads
    def __repr__(self) -> str:
        count = self._ledger.run("SELECT count(*) FROM workers WHERE present").fetchone()[0]
        return f"<Matcher: {self._ledger.setup.policies[0].name} policy, {count} workers>"


def _as_text(name: WorkerId, path: PathLike) -> WorkerId:
    """A sheet would round a long number. In CSV, text that starts with a minus gets a guard."""
    return str(name) if named(path).suffix.lower() == ".xlsx" else name


def _by_row(act: Callable[..., Any], rows: Iterable[Any]) -> list[Any]:
    done = []
    for number, row in enumerate(rows, 1):
        with in_row(number):
            done.append(act(*row))
    return done
