"""`solve`, for problem (7)-(9), and the Lagrangian (20) at given prices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from numpy.typing import ArrayLike

from fluidmatch.model.lifetime import Life, as_lifetime
from fluidmatch.model.market import Market, check_life
from fluidmatch.optimal.baselines import unbeaten
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.engines import (
    ENGINES,
    GRID,
    LATTICE,
    Engine,
    bracket_engines,
    engines_for,
    running,
)
from fluidmatch.optimal.kinks import are_unique, free_directions
from fluidmatch.optimal.master.base import Goal, Proposal
from fluidmatch.optimal.master.capacities import CapacityMaster
from fluidmatch.optimal.master.fixed_rewards import FixedRewards
from fluidmatch.optimal.master.search import combiner, compact, generate_columns
from fluidmatch.optimal.policy.carried import carried_columns
from fluidmatch.optimal.policy.kinds import policy_of
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.results import Solution, allowed_gap
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import real_number
from fluidmatch.theory.known_types import check_prices, solve_known_types

TOLERANCE = 0.01

BASELINES_TIME = 0.08
"""How far past a time limit DEEM and learn-then-exploit may be evaluated, as a share of it."""

NEARLY_CLOSED = 2
"""A policy that is within so many times the allowed gap needs no other to fall back on."""

EXACT_TIME = 0.75
"""An exact engine gets this share of a time limit, if a bracket can take over."""


LOOP_TIME = 0.95
"""The share of an engine's time for the loop. The rest is for putting the policy together."""


def solve(
    market: Market,
    lifetime: Life,
    method: str = "auto",
    tolerance: float = TOLERANCE,
    effort: float = 1.0,
    time_limit: float | None = None,
) -> Solution:
    """The optimal WHO policy, or one with a proven distance from it: problem (7)-(9).

    Parameters
    ----------
    market
        A `Market`, which may come from `load_market` or `fit`.
    lifetime
        N, the periods in a worker's life, or a `Lifetime`.
    method
        "tree" is the LP over X^N, for short lives. "lattice" is exact for few jobs. "grid" gives a
        proven bracket for few types at any lifetime, and "points" for any market. "auto" is the
        lattice while it takes seconds, and then what suits the market.
    tolerance
        For a bracket, the relative width (high - low) / high of the regret.
    effort
        For a bracket, a multiple of the default work, which takes minutes if the bracket does not
        close sooner. The same effort gives the same answer.
    time_limit
        Stop after so many seconds, with the best policy and bound so far.

    Returns
    -------
    Solution
        Its `policy` meets the capacities, and earns `value`. No policy earns more
        than `upper_bound`, and `exact` or `converged` says whether the two are as close as was
        asked. It also has the `routing`, the shadow `prices` and the `regret` against known types.
        Print it, or call `explain()` or `plot()`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> market = fm.Market(
    ...     payoff=[[0.9, 0.8], [0.9, 0.1]],
    ...     mass=[0.5, 0.5],
    ...     capacity=[0.6, 0.6],
    ...     jobs=["easy", "hard"],
    ... )
    >>> best = fm.solve(market, lifetime=10)
    >>> round(best.value, 6), best.exact
    (0.821808, True)
    >>> best.policy([("hard", 0)]).round(6).tolist()  # After a loss: easy, hard, idle
    [1.0, 0.0, 0.0]
    """
    budget = Budget.of(effort, time_limit)
    lifetime = check_life(market, lifetime)
    tolerance = check_tolerance(tolerance)
    engines = engines_for(method, Problem.of(market, lifetime), budget.seconds_left)
    return solve_with(engines, market, lifetime, tolerance, budget)


def check_tolerance(tolerance: object) -> float:
    """A user's tolerance."""
    return real_number(tolerance, "The tolerance", 0, 1, above=True)


def solve_with(
    engines: Sequence[Engine],
    market: Market,
    lifetime: Life,
    tolerance: float,
    budget: Budget,
    previous: Solution | None = None,
) -> Solution:
    """The engines' solution, or a baseline's policy if that is better. An exact engine works alone,
    and the others only if it runs out of time."""
    last_look = budget.part(seconds=1 + BASELINES_TIME)
    best = None
    if engines[0].exact:
        share = budget.part(seconds=EXACT_TIME if len(engines) > 1 else 1.0)
        best, engines = (
            run_engines(engines[:1], market, lifetime, 0.0, share, previous),
            engines[1:],
        )
    if engines and not (best and best.converged):
        found = run_engines(engines, market, lifetime, tolerance, budget, previous)
        best = best.merged(found) if best else found
    assert best is not None
    return best if ENGINES[best.method].exact else unbeaten(best, last_look)


def run_engines(
    engines: Sequence[Engine],
    market: Market,
    lifetime: Life,
    tolerance: float,
    budget: Budget,
    previous: Solution | None = None,
) -> Solution:
    """Column generation between one LP for the capacities and some engines.

    A `previous` solution only guides it.
    """
    engine = engines[0]
    tolerance = 0.0 if engine.exact else tolerance
    looping = budget.part(seconds=LOOP_TIME)
    with running(engines, Problem.of(market, lifetime), looping) as oracles:
        goal = _goal(engine, lifetime, tolerance, budget)
        master = CapacityMaster(market, lifetime, goal, looping.deadline)
        generate_columns(master, oracles, previous)
        oracle = combiner(oracles)
        oracle.meter.budget = budget
        directions = free_directions(master) if engine.exact and master.closed else None
        unique = None if directions is None else are_unique(master, oracle, directions)
        mixture = compact(master, oracle, master.mixture)
        policy, routing = policy_of(oracle, mixture, market, master.unit * master.policy_prices)
    name = master.maker_of(mixture) or engine.name
    proof = master.unit * master.upper, master.unit * master.proof.prices
    found = Solution.of(market, lifetime, name, policy, routing, *proof, tolerance, master.prover)
    return replace(found, unique_prices=unique, free_directions=directions)


def _is_close(solution: Solution) -> bool:
    return solution.upper_bound - solution.value <= NEARLY_CLOSED * solution.allowed_gap


def carried_forward(best: Solution, shorter: Solution) -> Solution:
    """The solution, with the best mixture of its own policies and those found for a shorter life.

    That takes a forward pass for each, so a bracket that has nearly closed is left as it is.
    """
    market, lifetime = best.market, best.lifetime
    life, earlier = as_lifetime(lifetime), as_lifetime(shorter.lifetime)
    if _is_close(best) or life.kind != earlier.kind or life.longest < earlier.longest:
        return best
    master = CapacityMaster(market, lifetime, lambda *_: 0.0)
    with running([GRID], Problem.of(market, lifetime), Budget()) as (oracle,):  # It mixes any.
        for solution in (best, shorter):
            master.adopt(carried_columns(oracle, solution.policy))
        policy, routing = policy_of(oracle, master.mixture, market, best.prices)
    value = min(market.value(routing), best.upper_bound)
    return best.merged(replace(best, policy=policy, routing=routing, value=value))


def best_response(
    engine: Engine,
    problem: Problem,
    proposal: Proposal,
    tolerance: float,
    budget: Budget,
    previous: Solution | None = None,
) -> FixedRewards:
    """Problem (14) for any rewards: a master that holds the best column found, and a bound."""
    master = FixedRewards(problem, proposal, _goal(engine, problem.life, tolerance, budget))
    with running([engine], problem, budget) as oracles:
        generate_columns(master, oracles, previous)
    return master


def _goal(engine: Engine, lifetime: Life, tolerance: float, budget: Budget) -> Goal:
    if engine.exact:
        return lambda *_: budget.exact_gap
    return lambda known, lower, _: engine.AIM * allowed_gap(known - lower, lifetime, tolerance)


def lagrangian_value(market: Market, lifetime: Life, prices: ArrayLike | None = None) -> float:
    """The exact value of (20) at any prices, p* by default. It is an upper bound on W^N.

    Parameters
    ----------
    market
        The market.
    lifetime
        N, the periods in a worker's life, or a `Lifetime`.
    prices
        One for each job, in order or by name. By default p*.

    Returns
    -------
    float
        The best policy's payoff rate, less the prices of the jobs that it uses, plus those of the
        capacities.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> market = fm.load_market("expert-novice")
    >>> round(fm.lagrangian_value(market, 10, prices=[0.15, 0]), 6)
    0.84
    """
    given = check_prices(market, prices, lifetime)
    return lagrangian_with(LATTICE, market, check_life(market, lifetime), given, 0.0, Budget())


def lagrangian_bound(
    market: Market,
    lifetime: Life,
    prices: ArrayLike | None = None,
    tolerance: float = TOLERANCE,
    effort: float = 1.0,
) -> float:
    """A proven upper bound on the value of (20), for long lifetimes or large markets.

    Parameters
    ----------
    market
        The market.
    lifetime
        N, the periods in a worker's life, or a `Lifetime`.
    prices
        One for each job, in order or by name. By default p*.
    tolerance
        As for `solve`.
    effort
        As for `solve`.

    Returns
    -------
    float
        A payoff rate that no policy's Lagrangian exceeds.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> round(fm.lagrangian_bound(fm.load_market("difficult-pair"), 1000), 4)
    0.8486
    """
    given = check_prices(market, prices, lifetime)
    lifetime = check_life(market, lifetime)
    engine = bracket_engines(Problem.of(market, lifetime))[0]
    tolerance = check_tolerance(tolerance)
    return lagrangian_with(engine, market, lifetime, given, tolerance, Budget.of(effort))


def lagrangian_with(
    engine: Engine,
    market: Market,
    lifetime: Life,
    prices: Array,
    tolerance: float,
    budget: Budget,
    previous: Solution | None = None,
) -> float:
    """One engine's bound on (20)."""
    problem = Problem.of(market, lifetime)
    unit = solve_known_types(market, lifetime).unit
    proposal = Proposal(market.adjusted_payoff(prices) / unit)
    if engine.exact:  # One step is enough, and it needs no policy.
        with running([engine], problem, budget) as (oracle,):
            adjusted = oracle.bound(proposal.rewards).bound
    else:
        adjusted = best_response(engine, problem, proposal, tolerance, budget, previous).upper
    rent = prices[prices > 0] @ market.capacity[prices > 0]
    return float(adjusted * unit * market.total_mass + rent)
