"""Which search a master and an engine take together, by what each of them can do."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from fluidmatch.model.lifetime import mean_life
from fluidmatch.optimal.budget import OutOfTimeError
from fluidmatch.optimal.columns import Mixture
from fluidmatch.optimal.forecast import Forecast
from fluidmatch.optimal.master import exact, refining, rounds
from fluidmatch.optimal.master.base import Master
from fluidmatch.optimal.master.capacities import CapacityMaster
from fluidmatch.optimal.master.loop import GapClosed, Loop
from fluidmatch.optimal.master.newton import NewtonRounds
from fluidmatch.optimal.master.scheduler import share_work
from fluidmatch.optimal.oracle import Oracle, Polyhedral, Refinable, Restrictable, Smooth
from fluidmatch.optimal.results import Solution
from fluidmatch.support import progress


@dataclass(frozen=True)
class WarmStart:
    """An exact search for the capacities starts from the prices of a shorter life."""

    gap: float = 0.025  # The lifetime regret that may stay unproven there
    drift: float = 0.65  # In such lives, p^N - p* shrinks about as N to minus this power.
    radius: float = 1 / 3  # So the first steps need be only this share as long as usual.
    least_radius: float = 1e-3  # From a forecast they are as long as its last miss, or this.


WARM = WarmStart()


def generate_columns(
    master: Master, oracles: Sequence[Oracle], previous: Solution | None = None
) -> None:
    """Go on until the gap is closed, the oracles can do no more, or time is up.

    However it ends, the master holds a feasible mixture if one was found, and a proven bound.
    """
    loops: list[Loop[Any, Any]] = [Loop(master, oracle, previous) for oracle in oracles]
    with _searching(loops[0]):
        searches = [search for loop in loops for search in _searches(loop, loop is loops[0])]
        share_work(master, oracles[0].meter, searches)


def polish(master: Master, oracle: Oracle) -> None:
    """Take a few steps for a master whose optimum is next to the last one's, with no refining."""
    loop: Loop[Any, Any] = Loop(master, oracle)
    with _searching(loop):
        if isinstance(oracle, Refinable):
            refining.polish(loop)
        elif isinstance(oracle, Smooth):
            _rounds(loop).run(max(oracle.level, 0), metered=False)
        else:
            _search_exactly(loop)


@contextmanager
def _searching(loop: Loop[Any, Any]) -> Iterator[None]:
    with suppress(OutOfTimeError, GapClosed):
        yield
    loop.master.solve()
    progress.report(loop.task, 1.0)


def _searches(loop: Loop[Any, Any], is_first: bool) -> Iterator[Iterator[None]]:
    """The sources that an engine offers. Graphs that only help another engine prove nothing."""
    oracle = loop.oracle
    oracle.meter.budget.check()
    if not oracle.has_policies:
        yield refining.proofs(loop)
    elif isinstance(oracle, Refinable):
        if ladder := oracle.slow_learning(loop.master.start.rewards):
            yield refining.rungs(loop, ladder)
        yield refining.meshes(loop)
    elif isinstance(oracle, Smooth):
        yield rounds.graphs(_rounds(loop), is_first)
    else:
        _search_exactly(loop)


def combiner(oracles: Sequence[Oracle]) -> Oracle:
    """The oracle that can make one policy of all their columns. Only graphs need their own."""
    return next((oracle for oracle in oracles if isinstance(oracle, Smooth)), oracles[0])


def compact(master: Master, oracle: Oracle, mixture: Mixture) -> Mixture:
    """A mixture that is nearly as good, if this one would make too large a policy."""
    if isinstance(oracle, Smooth) and oracle.level >= 0:
        return rounds.pruned(master, mixture, oracle.meter.budget.deadline)
    return mixture


def _rounds(loop: Loop[Any, Smooth]) -> rounds.Rounds:
    """Newton's method needs soft choices, which a long life pays for many times over."""
    by_newton = isinstance(loop.master, CapacityMaster) and loop.oracle.warmth == 1
    return NewtonRounds(loop) if by_newton else rounds.Rounds(loop)


def _search_exactly(loop: Loop[Any, Any]) -> None:
    if isinstance(loop.master, CapacityMaster):
        _start_warm(loop)
        if isinstance(loop.oracle, Polyhedral):
            exact.solve_whole_lp(loop)
        if isinstance(loop.oracle, Restrictable) and loop.oracle.restricting_pays():
            exact.eliminate_actions(loop, _miss(loop))
    while not loop.master.stalled:
        loop.step()


def _start_warm(loop: Loop[CapacityMaster, Oracle]) -> None:
    master, oracle, previous = loop.master, loop.oracle, loop.previous
    lifetime = oracle.problem.life.mean
    if previous and mean_life(previous.lifetime) >= lifetime // 2:
        shorter = mean_life(previous.lifetime)
        rise = previous.prices - previous.known_types.prices
    elif problem := oracle.rehearsal():
        budget = oracle.meter.budget
        shorter = problem.life.mean
        gap = WARM.gap / lifetime
        warm = CapacityMaster(master.market, problem.user_lifetime, lambda *_: gap, budget.deadline)
        generate_columns(warm, [oracle.for_problem(problem)], previous)
        rise = warm.unit * (warm.proof.prices - warm.start.prices)
    else:
        return
    guess = master.above_known(rise * (shorter / lifetime) ** WARM.drift)
    radius = min(WARM.radius * master.first_radius, max(_miss(loop), WARM.least_radius))
    master.restart(guess, radius)


def _miss(loop: Loop[CapacityMaster, Oracle]) -> float:
    """How far from p^N the search is expected to start, in the master's unit."""
    return (
        loop.previous.miss / loop.master.unit if isinstance(loop.previous, Forecast) else math.inf
    )
