"""The search with an engine that can be refined: prices first, then a finer mesh, in turn.

A mesh's own gap is its bound less what its policy earns, at the master's centre. That part of the
master's gap only a finer mesh can close. The rest is the master's slack.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fluidmatch.model.lifetime import mean_life
from fluidmatch.optimal.columns import Column, stacked
from fluidmatch.optimal.master.base import Master, Proposal
from fluidmatch.optimal.master.capacities import CapacityMaster
from fluidmatch.optimal.master.loop import Loop
from fluidmatch.optimal.oracle import Ladder, Refinable, Response

RefiningLoop = Loop[Master, Refinable]


@dataclass(frozen=True)
class Patience:
    """When the master has done enough with one kind of response."""

    far: float = 3.0  # A mesh whose own gap is so many times the goal is only a stepping stone.
    near: float = 0.8  # One whose gap is under this share of the goal is fine enough.
    fair: float = 0.25  # The slack may stay at this share of a mesh's own gap,
    fine: float = 0.05  # and at this share on the last mesh, since no other will follow.
    ladder_slack: float = 0.1  # On a ladder it may stay at this share of the goal.
    still_rising: float = 3.0  # A rung that gained so many goals is too rough to prove.
    heavy: float = 0.03  # A policy with less weight in the mixture is not found again on each mesh.
    coarse: int = 2  # So many first meshes prove little at any prices.
    polishing_steps: int = 12  # Ties move the optimum little, so few steps follow it.


PATIENCE = Patience()


STRAYED = 1000
"""p^N - p* is about as large as the regret. If it is so many times that, then p* is a range, and
p^N stays inside it. Shrinking the difference would start the search at a cusp beside p*."""


def meshes(loop: RefiningLoop) -> Iterator[None]:
    """Steps on ever finer meshes, until the budget or the memory allows no finer one."""
    master, oracle = loop.master, loop.oracle
    master.restart(first := _first_proposal(loop))
    proposals: dict[Column, Proposal] = {}  # What each of the engine's own columns answered
    own_gap = math.inf
    is_last = False
    while not oracle.exhausted:
        own_gap = _step(loop, own_gap, proposals)
        is_spent, known = _is_spent(loop, own_gap, is_last), len(master.columns)
        if is_spent and is_last:
            return
        if is_spent or oracle.lingering:  # One pass at poor prices can be very long.
            yield
        if not is_spent:
            continue
        used = {column: weight for weight, column in master.mixture}
        is_last = not oracle.refine(used, *_gap_and_goal(master, own_gap), master.usual_steps)
        # The policies of the first mesh are poor, and may have led the centre astray.
        proven = first if master.proof is master.start else master.proof
        master.restart(proven if oracle.rounds == 1 and len(master.columns) == known else None)
        if isinstance(master, CapacityMaster) and not is_last:
            _refresh(loop, proposals)
            master.start_from(master.centre.prices)


def proofs(loop: RefiningLoop) -> Iterator[None]:
    """Bounds on ever finer meshes. Each is at the master's centre, which the other sources move,
    or else where the last bound was best."""
    master, oracle = loop.master, loop.oracle
    is_finer = True
    while is_finer:
        before, proof = master.upper, master.proof
        loop.step(proposal=master.centre)
        if master.upper == before and proof is not master.start and oracle.rounds > PATIENCE.coarse:
            loop.step(proposal=proof)  # Rough policies can lead the centre astray.
        yield
        is_finer = oracle.refine({}, *_gap_and_goal(master, master.gap), 1)


def rungs(loop: RefiningLoop, ladder: Ladder) -> Iterator[None]:
    """Settle the prices on each rung of a ladder, and prove a bound where that might close the gap.
    The last proof takes the work that no further rung could use."""
    master = loop.master

    def prove() -> None:
        centre = master.centre
        loop.take(centre, ladder.bound(centre.rewards, master.goal / centre.scale))

    master.restart(_first_proposal(loop))
    is_first = True
    while ladder.climb(master.centre.rewards):
        before = master.lower
        loop.step(ladder.best_response)
        while master.slack > PATIENCE.ladder_slack * master.goal:
            if master.stalled or ladder.exhausted:
                break
            loop.step(ladder.best_response)
        if is_first or master.lower - before < PATIENCE.still_rising * master.goal:
            prove()
        is_first = False
        yield
        master.restart()
    prove()


def polish(loop: RefiningLoop) -> None:
    """A few steps on the present mesh."""
    own_gap = math.inf
    for _ in range(PATIENCE.polishing_steps):
        own_gap = _step(loop, own_gap, {})
        if loop.master.slack < PATIENCE.fair * own_gap:
            return


def _first_proposal(loop: RefiningLoop) -> Proposal:
    """N (p^N - p*) changes little with N, so another lifetime's prices tell where to start.
    Another source may have found this lifetime's already."""
    master, previous = loop.master, loop.previous
    if not previous or not isinstance(master, CapacityMaster) or master.centre is not master.start:
        return master.centre
    share = mean_life(previous.lifetime) / loop.oracle.problem.life.mean
    rise = previous.prices - previous.known_types.prices
    if share < 1 and np.abs(rise).max() * previous.market.total_mass > STRAYED * previous.regret:
        return master.start
    return master.above_known(share * rise)


def _answered(master: Master, proposals: dict[Column, Proposal]) -> list[Proposal]:
    """The proposals that the mixture's columns answered, but for the centre. They lie on all sides
    of the ties between jobs, which a master would take many steps to find again on a new mesh."""
    heavy = (column for weight, column in master.mixture if weight > PATIENCE.heavy)
    asked = dict.fromkeys(proposals.get(column, master.centre) for column in heavy)
    return [proposal for proposal in asked if proposal is not master.centre]


def _refresh(loop: RefiningLoop, proposals: dict[Column, Proposal]) -> None:
    """Ask the new mesh for the policies of the mixture."""
    for proposal in _answered(loop.master, proposals):
        if not loop.oracle.exhausted:
            proposals |= dict.fromkeys(loop.step(proposal=proposal).columns, proposal)
            loop.master.solve()
            loop.take(proposal, Response())  # The gap may be closed now.


def _gap_and_goal(master: Master, own_gap: float) -> tuple[float, float]:
    """In the units of the engine's rewards."""
    scale = master.centre.scale
    return max(own_gap, master.goal) / scale, master.strictest_goal / scale


def _step(loop: RefiningLoop, own_gap: float, proposals: dict[Column, Proposal]) -> float:
    """Take one, and return the mesh's own gap. That is known anew only if the centre has moved."""
    proposal = loop.master.propose()
    columns, bound = loop.step(proposal=proposal)
    proposals |= dict.fromkeys(columns, proposal)
    if loop.master.centre is not proposal:
        return own_gap
    routing = stacked(columns).sum(axis=0)
    return proposal.scale * (bound - loop.oracle.problem.earned(proposal.rewards, routing))


def _is_spent(loop: RefiningLoop, own_gap: float, is_last: bool) -> bool:
    """Whether more proposals on this mesh would gain little."""
    master, oracle = loop.master, loop.oracle
    if master.stalled:
        return True
    if own_gap <= PATIENCE.near * master.goal:
        return False
    if is_last:
        return master.slack < PATIENCE.fine * own_gap
    had_its_turn = own_gap > PATIENCE.far * master.goal and (oracle.lingering or not oracle.rounds)
    return had_its_turn or master.slack < PATIENCE.fair * own_gap
