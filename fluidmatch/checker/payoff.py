"""Check an answer to problem (7)-(9), as `solve` returns it."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np

from fluidmatch.checker import rational
from fluidmatch.checker.bounds import linear_bound, out_of_reach
from fluidmatch.checker.exact_policy import exact_policy
from fluidmatch.checker.policies import checked_routing
from fluidmatch.checker.proof import Audit, Proof
from fluidmatch.model.lifetime import as_lifetime

SUM_ROUNDING = 1e-12
"""A sum in floats may be off by this share of its terms' sizes."""

AGE_ROUNDING, MOST_AGES = 1e-15, 100_000
"""Each age that a sum follows adds this share. No sum follows more ages one by one."""


def check_solution(result: Any, allowed_gap: float) -> Proof:
    """`allowed_gap` is the widest gap at which the result may call itself converged."""
    market = result.market
    life = as_lifetime(result.lifetime)
    audit = Audit()
    mass = market.total_mass
    prices = np.asarray(result.prices, dtype=float)
    routing = checked_routing(result, audit)
    earnings = market.payoff * market.job_values - market.job_costs
    sizes = np.abs(market.payoff * market.job_values) + np.abs(market.job_costs)
    value = float(market.mass @ (routing[:, :-1] * earnings).sum(axis=1))
    # Tolerances go by what is earned and paid here, and not by what some other outcome would pay.
    turnover = float(market.mass @ (routing[:, :-1] * sizes).sum(axis=1))
    rounding = SUM_ROUNDING + AGE_ROUNDING * min(life.longest, MOST_AGES)
    same = abs(value - result.value) <= rounding * turnover
    audit.require(same, f"its policy earns {value!r}, and not {result.value!r}")
    audit.require(result.value <= result.upper_bound, "its value is above its bound")
    gap = result.upper_bound - result.value
    audit.require(gap <= allowed_gap or not result.converged, f"it has a gap of {gap:.3g} left")
    usable = prices.shape == market.capacity.shape and np.isfinite(prices).all()
    audit.require(usable and (prices >= 0).all(), "its prices are not 0 or more for each job")

    # No job can take more than all the workers, so twice as many stands for any more.
    rent = float(prices @ np.minimum(market.capacity, 2 * mass))
    slope = market.mass[:, None] * market.adjusted_payoff(prices)
    earned, horizon = linear_bound(market, life, slope)
    bound = earned + rent
    slack = rounding * max(turnover, rent + float(slope.max(axis=1).sum()))
    audit.require(
        value <= bound + slack, f"it earns {value!r}, where at most {bound!r} is feasible"
    )
    confirmed = bound <= result.upper_bound + slack
    if horizon is None:
        audit.require(confirmed, f"its prices prove {bound!r}, and not {result.upper_bound!r}")
    if confirmed:
        audit.proved.append("At the result's prices, (20) is within its bound, to rounding.")
    else:
        audit.not_proved.append(f"The result's own bound. {out_of_reach(horizon)}")
    if rational.fits(market, life):
        return _in_fractions(result, value, rounding * turnover, audit)
    audit.not_proved.append(
        "Anything free of rounding: this size is past the proof in fractions. "
        + rational.reach(market, life)
    )
    return audit.proof(value, max(bound, value), prices, result.policy)


def _in_fractions(result: Any, earned: float, slack: float, audit: Audit) -> Proof:
    market = result.market
    problem = rational.ExactMarket(market, as_lifetime(result.lifetime))
    value, bound, prices, mixtures = rational.optimum(problem, np.asarray(result.prices, float))
    beaten = value > result.upper_bound + max(slack, SUM_ROUNDING * value)
    audit.require(not beaten, f"a policy earns {float(value)!r}, which is above its bound")
    audit.require(earned <= bound + slack, f"it earns more than the optimum, {float(bound)!r}")
    audit.proved.append(
        "With each number as the decimal typed, and no rounding: the proof's policy meets the "
        "capacities and earns the value, and (20) at the proof's prices is the bound."
    )
    short = float(max(bound - Fraction(earned), Fraction(0)))
    if value == bound:
        audit.proved.append(f"So that value is W^N. The result's policy is {short:.2g} under it.")
    else:
        audit.not_proved.append(
            f"That the value is W^N: after {rational.MAX_COLUMNS} policies, the bound was still "
            f"{float(bound - value):.2g} above it."
        )
    return audit.proof(value, bound, prices, exact_policy(market, problem, mixtures))
