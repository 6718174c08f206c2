"""Appendix D: WHO policies suffice, and X^N is a polytope that grows toward all routings."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

import fluidmatch as fm
from paper_repro.claims import Finding, numbers

FIG_1 = fm.load_market("expert-novice")


def best_time_varying(
    market: fm.Market, lifetime: int, periods: int, carried: bool = False
) -> float:
    """The best mean payoff (35) of any policy from an empty market, as an LP over (1)-(3).

    If unused jobs are `carried` over, only the totals so far must be within the supply.
    """
    jobs = len(market.jobs)
    tree = fm.steady_state(market, lambda history: np.full(jobs + 1, 1 / (jobs + 1)), lifetime)
    wins = tree.masses @ market.payoff / tree.masses.sum(axis=1, keepdims=True)
    # sent[H][t, j] is the mass with history H that goes to action j in period t.
    sent = {history: cp.Variable((periods, jobs + 1), nonneg=True) for history in tree.histories}
    row = {history: n for n, history in enumerate(tree.histories)}
    spare = np.tile(market.capacity, (periods, 1)) - sum(sent.values())[:, :jobs]
    constraints = [(cp.cumsum(spare, axis=0) if carried else spare) >= 0]
    for history, flow in sent.items():
        present = cp.sum(flow, axis=1)
        if not history:
            constraints.append(present == market.total_mass / lifetime)
            continue
        j, won = market.actions.index(history[-1][0]), history[-1][1]
        chance = wins[row[history[:-1]], j] if j < jobs else 0.0
        inflow = sent[history[:-1]][:-1, j] * (chance if won else 1 - chance)
        constraints += [present[0] == 0, present[1:] == inflow]
    payoff = sum(cp.sum(flow[:, :jobs] @ wins[row[history]]) for history, flow in sent.items())
    return cp.Problem(cp.Maximize(payoff / periods), constraints).solve(solver=cp.HIGHS)


def claim_d1() -> Finding:
    who = fm.solve(FIG_1, 3).value
    gaps = [who - best_time_varying(FIG_1, 3, periods) for periods in (10, 40, 160)]
    return Finding(
        "Claim D.1: time-varying policies earn no more than WHO ones",
        "the best mean payoff over T periods tends to W^N",
        f"W^N less that payoff is {numbers(gaps)} at T = 10, 40, 160",
        "an LP over all time-varying policies on Fig. 1, N = 3",
        min(gaps) > -1e-7 and gaps[-1] < gaps[0] / 10,
    )


def carrying_jobs_over() -> Finding:
    who = fm.solve(FIG_1, 3).value
    gaps = [who - best_time_varying(FIG_1, 3, periods, carried=True) for periods in (10, 40, 160)]
    return Finding(
        "Section 3.2: nothing depends on unused jobs disappearing",
        "with jobs carried over, the best mean payoff still tends to W^N",
        f"W^N less that payoff is {numbers(gaps)} at T = 10, 40, 160",
        "the same LP with cumulative capacities; at a finite scale it matters: figures/scaling.png",
        abs(gaps[-1]) < abs(gaps[0]) / 10,
    )


def proposition_d3() -> Finding:
    # The farthest routing separates the types entirely, as x* does on `difficult-pair`.
    market, lifetimes = fm.load_market("difficult-pair"), [10**k for k in (2, 4, 8, 12)]
    target, ratios = fm.solve_known_types(market).routing, []
    for n in lifetimes:
        routing = fm.evaluate(market, fm.LearnThenExploit(market, n), n).routing
        ratios.append(np.abs(routing - target).max() * n / math.log(n))
    return Finding(
        "Proposition D.3: X^N comes within O(log N / N) of every routing",
        "distance × N / log N is bounded",
        f"at most {numbers(ratios)} at N = 1e2, 1e4, 1e8, 1e12",
        "learn-then-exploit toward a routing that separates two types, exact",
        max(ratios) < 1.2 * ratios[0],
    )


def proposition_d4() -> Finding:
    # The proof's recursion gives a polytope's support function: its value in each direction.
    def support(weights: np.ndarray, periods: int) -> float:
        if periods == 0:
            return 0.0
        chances = np.column_stack([FIG_1.payoff, np.zeros(2)]).T[:, :, None]
        return max(
            weights[:, j].sum()
            + support(weights * a, periods - 1)
            + support(weights * (1 - a), periods - 1)
            for j, a in enumerate(chances)
        )

    polytope, errors = fm.RoutingPolytope(FIG_1, 3), []
    for direction in np.random.default_rng(0).normal(size=(20, 2, 3)):
        goal = cp.Maximize(cp.sum(cp.multiply(direction, polytope.routing)))
        value = cp.Problem(goal, polytope.constraints).solve(solver=cp.HIGHS)
        attained = (direction * fm.evaluate(FIG_1, polytope.policy(), 3).routing).sum()
        errors += [abs(value - support(direction, 3) / 3), abs(value - attained)]
    return Finding(
        "Proposition D.4: X^N is a convex polytope",
        "the proof's recursion describes it",
        f"our linear constraints and that recursion differ by {numbers([max(errors)])}",
        "20 random directions on Fig. 1, N = 3; each optimum replayed through (4)-(6)",
        max(errors) < 1e-7,
    )


CHECKS = [claim_d1, carrying_jobs_over, proposition_d3, proposition_d4]
