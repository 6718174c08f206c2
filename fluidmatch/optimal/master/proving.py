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

ROUGH = 0.25
"""A mesh that adds this share to the regret of the one before still gives much away. Prices scale
with the regret, so its best ones would mislead."""

PRICING = 0.4
"""The prices stay as they are once this share of the work is spent. The rest buys finer meshes."""


def search(loop: ProvingLoop) -> None:
    """Bounds on ever finer meshes, until the budget or the memory allows no finer one."""
    master, oracle = loop.master, loop.oracle
    prices, first = master.centre.prices, list[Proposal]()
    regret = 0.0  # What the last mesh proved
    while True:
        guide = CapacityMaster(master.market, oracle.problem.user_lifetime, lambda *_: 0.0)
        guide.start_from(prices)
        first, regret = _lower_the_bound(loop, guide, first, regret)
        if guide.upper < guide.known:
            prices = guide.proof.prices
        used = {column: weight for weight, column in guide.mixture}
        if not oracle.refine(used, *gap_and_goal(master, master.gap), 1):
            return


def _lower_the_bound(
    loop: ProvingLoop, guide: CapacityMaster, first: list[Proposal], before: float
) -> tuple[list[Proposal], float]:
    """Steps on one mesh: the guide's centre, the `first` proposals, and then the guide's own.

    Returns those that the next mesh should be asked first, and the regret that this one proved.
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
        regret = guide.known - guide.upper
        # The prices that a finer mesh has left stay, until this one proves as much.
        is_telling = before >= (1 - ROUGH) * regret > 0 and guide.upper <= master.upper
        enough = max(PATIENCE.free_slack * master.goal, PATIENCE.fine * master.gap)
        if not is_telling or oracle.meter.done > PRICING or guide.stalled or guide.gap <= enough:
            return answered(guide, proposals), regret
