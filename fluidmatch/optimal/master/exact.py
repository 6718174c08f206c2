"""Two shortcuts to the capacities' prices, for exact engines that allow them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fluidmatch.optimal.budget import OutOfTimeError
from fluidmatch.optimal.master.capacities import CapacityMaster, Prices
from fluidmatch.optimal.master.loop import Loop
from fluidmatch.optimal.oracle import Polyhedral, Response, Restrictable, Restriction
from fluidmatch.support.compiled import interruptibly
from fluidmatch.theory.known_types import payoff_in_units
from fluidmatch.theory.linear import SolverFailedError, solve_lp

PAYOFF_SCALE = 1000
"""Payoff in thousandths puts the LP solver's tolerance on reduced costs well below 1e-9."""


@dataclass(frozen=True)
class Elimination:
    """How the master steps on what is left of a full pass. Distances are in its margins."""

    first_radius: float = 0.3  # Most of the way to the optimum is within the margin.
    reach: float = 2.1  # Further from the pass's prices, too many good actions are missing.
    failures: int = 4  # Full passes take over, once so many rounds have not halved the gap.
    steps: int = 20  # A round takes at most so many steps,
    steps_per_job: int = 10  # and so many more for each price to be found.
    caution: float = 3.0  # A forecast of the prices may miss by so many times as much as the last,
    least_miss: float = 3e-4  # which counts as at least this.


ELIMINATION = Elimination()


def solve_whole_lp(loop: Loop[CapacityMaster, Polyhedral]) -> None:
    """The paper's LP (7)-(9) over X^N, in one go.

    Its policy and its dual prices then go to the master like any others, so neither side rests on
    the LP solver's tolerances. Payoffs of extreme sizes may defeat it, and nothing is then lost.
    """
    import cvxpy as cp

    master, oracle = loop.master, loop.oracle
    market = master.market
    budget = oracle.meter.budget
    routing, constraints, solved_columns = oracle.polytope()
    x = routing[:, :-1]
    capacity = market.prior @ x <= master.supply
    gains = market.prior[:, None] * payoff_in_units(market, oracle.problem.user_lifetime)
    lp = cp.Problem(
        cp.Maximize(PAYOFF_SCALE * cp.sum(cp.multiply(gains, x))), [*constraints, capacity]
    )
    try:  # A simplex that is cut short has no policy to give.
        if not interruptibly(solve_lp, lp, budget.seconds_left, deadline=budget.deadline):
            return
    except TimeoutError:
        raise OutOfTimeError from None
    except SolverFailedError:
        return
    master.restart(master.at(np.maximum(capacity.dual_value, 0.0) / PAYOFF_SCALE))
    loop.take(master.centre, Response(solved_columns(), oracle.bound(master.centre.rewards).bound))


def eliminate_actions(loop: Loop[CapacityMaster, Restrictable], miss: float) -> None:
    """Rounds of a full pass for the bound, and many cheap steps on its nearly best actions.

    If the first prices should `miss` by little, so does their bound, and fewer actions are kept.
    """
    master, oracle = loop.master, loop.oracle
    gap = math.inf
    expected = (ELIMINATION.caution * max(miss, ELIMINATION.least_miss)) ** 2
    failures = 0
    while True:
        proven_at = master.propose()
        loop.take(proven_at, oracle.restrictable_bound(proven_at.rewards, gap))
        failures += master.gap > gap / 2
        gap = master.gap
        kept, expected = min(gap, expected), math.inf
        restriction = (
            oracle.restricted(kept, master.goal) if failures < ELIMINATION.failures else None
        )
        if restriction is None:
            break
        _step_within(loop, restriction, proven_at)
        del restriction  # Two at once would double the peak memory.
    loop.take(proven_at, oracle.follow_last_pass())


def _step_within(
    loop: Loop[CapacityMaster, Restrictable], restriction: Restriction, proven_at: Prices
) -> None:
    master = loop.master
    master.restart(radius=ELIMINATION.first_radius * restriction.margin)
    for _ in range(ELIMINATION.steps + ELIMINATION.steps_per_job * len(master.supply)):
        proposal = master.propose()
        charges = proposal.prices - proven_at.prices
        is_far = np.abs(charges).max() > ELIMINATION.reach * restriction.margin
        if is_far or master.slack <= restriction.enough:
            break
        loop.take(proposal, restriction.best_response(charges))
    master.restart()
