"""The search for a bound alone, with an engine that can be refined.

The Lagrangian (20) is a bound at any prices, but a close one only near p^N. While meshes are cheap,
a second master, the guide, seeks the prices at which each mesh's bound is lowest. Its columns are
promises and no policies, so they hold only on their own mesh, and each mesh gets a new guide.
"""

from __future__ import annotations

from fluidmatch.optimal.columns import Column
from fluidmatch.optimal.master.base import Proposal
from fluidmatch.optimal.master.capacities import CapacityMaster
from fluidmatch.optimal.master.loop import Loop
from fluidmatch.optimal.master.refining import PATIENCE, answered, gap_and_goal
from fluidmatch.optimal.oracle import Refinable, Response

ProvingLoop = Loop[CapacityMaster, Refinable]

ROUGH_MESHES = 2
"""The first meshes give so much away that their best prices would mislead."""

PRICING = 0.4
"""The prices stay as they are once this share of the work is spent. The rest buys finer meshes."""


def search(loop: ProvingLoop) -> None:
    """Bounds on ever finer meshes, until the budget or the memory allows no finer one."""
    master, oracle = loop.master, loop.oracle
    prices, first = master.centre.prices, list[Proposal]()
    while True:
        guide = CapacityMaster(master.market, oracle.problem.user_lifetime, lambda *_: 0.0)
        guide.start_from(prices)
        first = _lower_the_bound(loop, guide, first)
        if guide.upper < guide.known:
            prices = guide.proof.prices
        used = {column: weight for weight, column in guide.mixture}
        if not oracle.refine(used, *gap_and_goal(master, master.gap), 1):
            return


def _lower_the_bound(
    loop: ProvingLoop, guide: CapacityMaster, first: list[Proposal]
) -> list[Proposal]:
    """Steps on one mesh: the guide's centre, the `first` proposals, and then the guide's own.

    Returns those that the next mesh should be asked first.
    """
    master, oracle = loop.master, loop.oracle
    proposals: dict[Column, Proposal] = {}
    while True:
        proposal = first.pop() if first and proposals else guide.propose()
        promises, bound = oracle.best_response(proposal.rewards)
        proposals |= dict.fromkeys(promises, proposal)
        guide.take(proposal, promises, bound)
        guide.solve()
        loop.take(proposal, Response(bound=bound))
        is_cheap = oracle.rounds >= ROUGH_MESHES and oracle.meter.done < PRICING
        enough = max(PATIENCE.free_slack * master.goal, PATIENCE.fine * master.gap)
        if not is_cheap or guide.stalled or guide.gap <= enough:
            return answered(guide, proposals)
