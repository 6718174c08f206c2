"""Solving a user's program: meet its constraints, close its gap, and break ties.

Each of the three is a run of column generation, with the same oracles and the same pool of columns.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import astuple, replace

import numpy as np

from fluidmatch.dynamics.evaluation import overused_jobs
from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import supply
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.columns import (
    Mixture,
    lifelong_columns,
    mean_routing,
    mixture_of,
    thinned,
    within_capacity,
)
from fluidmatch.optimal.engines import engines_for, running
from fluidmatch.optimal.master.base import Goal
from fluidmatch.optimal.master.bundle import BundleMaster
from fluidmatch.optimal.master.conic import Answer, Program, Tangent
from fluidmatch.optimal.master.search import combiner, compact, generate_columns, polish
from fluidmatch.optimal.oracle import Oracle
from fluidmatch.optimal.policy.kinds import policy_of
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.program.known_types import with_known_types
from fluidmatch.optimal.program.user_program import DOMAIN, UserProgram
from fluidmatch.optimal.results import Optimum, allowed_gap, shortfall
from fluidmatch.support.arrays import Array, frozen, shares
from fluidmatch.support.errors import InputError
from fluidmatch.support.text import listed, number
from fluidmatch.theory.known_types import solve_known_types

SLOWER = 5.0
"""On the lattice, this takes about so many times as long as `solve`."""

REPAIRS = 2
"""An answer that misses a constraint as written is sought again so often, scaled for its sizes."""

CLOSED = 1e-7
"""A gap is closed at this share of the objective's range: a little over what a convex solver can
prove."""

ABSOLUTE, FINEST = 1e-6, 2e-9
"""An objective of wide range is pursued to this gap too, or to this share of its range."""

RUINOUS = 1000.0
"""A range that is so many times the best gain over idling is measured by that gain instead."""

AIM = 0.7
"""The loop goes on to this share of the gap allowed. Breaking ties may use the rest."""

LEAST_SHARE = 0.1
"""An engine sees each type with at least this much of an even share. An objective may care for a
type that is rare, or absent."""

TILT, TILT_CUT, TILT_CUTS = 0.3, 4.0, 5
"""To break ties, the payoff is added with this weight times the root of the gap, which costs the
objective about its square. While it costs too much, the weight is cut."""

OPEN_LOSS = 0.05
"""Where the gap stays open, breaking ties may widen it by this share."""

MISS_UNIT = 0.25
"""About the range of a rescaled constraint."""

MISS_WIDTH = 1e-3
"""The relative accuracy with which an exact engine says by how much constraints are missed."""

SEARCH_TIME, TIES_TIME = 0.8, 0.92
"""The shares of a time limit by which the loop, and then the breaking of ties, must end."""


def solve_program(
    user: UserProgram,
    lifetime: Life,
    method: str,
    tolerance: float,
    budget: Budget,
    break_ties: bool,
) -> Optimum:
    """The best policy found. With `break_ties`, it leans toward a higher payoff rate."""
    problem = Problem.of(user.market, lifetime)
    # A routing does not depend on the prior, which only tells an engine where to look.
    prior = shares(np.maximum(problem.prior, LEAST_SHARE / problem.types))
    problem = replace(problem, prior=prior, open_jobs=user.actions[:-1], idling_pays=True)
    engines = engines_for(method, problem, budget.seconds_left / SLOWER)
    engines = engines[:1] if engines[0].exact else engines
    for _ in range(1 + REPAIRS):
        with running(engines, problem, budget.part(seconds=SEARCH_TIME)) as oracles:
            found = _Solver(user, oracles, tolerance, budget).solve(break_ties)
        if not found.missed or not budget.seconds_left:
            break
        user = user.near({found.certificate.x: found.routing, **found.certificate.own_variables})
    return found


class _Solver:
    """Some oracles' work on one program."""

    def __init__(
        self, user: UserProgram, oracles: list[Oracle], tolerance: float, budget: Budget
    ) -> None:
        self._user = user
        self._oracles = oracles
        self._oracle = oracle = combiner(oracles)
        self._lifetime = oracle.problem.user_lifetime
        self._tolerance = 0.0 if oracle.exact else tolerance
        self._budget = budget
        self._polishing = budget.part(seconds=TIES_TIME)
        self._columns = lifelong_columns(oracle.problem, user.actions)

    def solve(self, break_ties: bool) -> Optimum:
        program = self._feasible_program()
        self._set_unit(program)
        master = self._generate(
            program, lambda known, lower, _: AIM * self._aim(program, known - lower)
        )
        if not master.mixture:
            raise self._failure(program)
        mixture = self._leaning(master) if break_ties else master.mixture
        self._oracle.meter.budget = self._budget
        return self._checked_result(master, compact(master, self._oracle, mixture))

    def _checked_result(self, master: BundleMaster, mixture: Mixture) -> Optimum:
        """The mixture as a policy, checked against the program as the user wrote it."""
        user = self._user
        market = user.market
        program = master.program
        columns = [column for _, column in mixture]
        stake = solve_known_types(market, self._lifetime).unit
        payoffs = [market.value(column.routing) / market.total_mass / stake for column in columns]
        mixture = thinned(mixture, np.vstack([program.features(columns), payoffs]))
        if user.capacities:
            mixture = within_capacity(self._oracle.problem, mixture, market.prior, supply(market))
        policy, routing = policy_of(
            self._oracle, mixture, market, solve_known_types(market, self._lifetime).prices
        )

        point = user.point(routing, program)
        unit = program.unit
        if point is None:
            raise self._failure(program)
        value, missed = user.as_written(point)
        if not math.isfinite(value):
            raise InputError(_NOT_FINITE)
        if user.capacities:
            overused = overused_jobs(market, market.demand(routing))
            missed |= {f"the capacity of {job!r}": excess for job, excess in overused.items()}
        if value / unit > master.upper + 10 * CLOSED and not missed:
            raise self._failure(program, "gave a bound that a policy beats")
        upper, known = max(unit * master.upper, value), max(unit * master.known, value)
        allowed = unit * self._allowed((known - value) / unit)
        proof = Tangent(*(unit * part for part in astuple(master.proof.tangent)))
        certificate = user.certificate(point, unit, proof)
        prices, duals = user.duals(program, proof.multipliers, point)
        return Optimum(
            market,
            self._lifetime,
            master.maker_of(mixture) or self._oracles[0].name,
            policy,
            frozen(routing),
            converged=not missed and upper - value <= allowed,
            value=value,
            upper_bound=upper,
            tolerance=self._tolerance,
            known_types_value=known,
            allowed_gap=allowed,
            missed=missed,
            solver_allowance=proof.allowance,
            certificate=certificate,
            prices=frozen(prices),
            duals=duals,
        )

    def _allowed(self, regret: float) -> float:
        """The gap at which an answer has converged."""
        if self._oracle.exact or regret == math.inf:
            return CLOSED
        return max(allowed_gap(regret, self._lifetime, self._tolerance), CLOSED)

    def _aim(self, program: Program, regret: float) -> float:
        allowed = self._allowed(regret)
        if self._oracle.exact:
            return min(allowed, max(ABSOLUTE / program.unit, FINEST))
        return allowed

    def _set_unit(self, program: Program) -> None:
        """Measure the objective in its range, or else in the rise of its tangent."""
        spread = self._range(self._user.value)
        program.unit = spread or program.unit
        slope = self._known_types(program).tangent.slope[:, self._user.actions]
        rise = program.unit * float(np.ptp(slope, axis=1).sum())
        if not spread and rise > CLOSED * program.unit:
            program.unit = rise

    def _generate(self, program: Program, goal: Goal) -> BundleMaster:
        """Column generation, from the program's answer for known types."""
        start = self._known_types(program).tangent
        master = BundleMaster(program, self._oracle.problem, self._columns, start, goal)
        generate_columns(master, self._oracles)
        return master

    def _range(self, value: Callable[[Array], float | None]) -> float:
        """How much the objective varies over some plain routings. It is 0 if that is unknown."""
        market, actions = self._user.market, self._user.actions
        problem = self._oracle.problem
        idling = problem.lifelong_routing(problem.jobs)
        lifelong = np.array(
            [
                np.where(problem.allowed[:, [action]], problem.lifelong_routing(action), idling)
                for action in np.flatnonzero(actions).tolist()
            ]
        )
        types = np.arange(len(market.workers))
        staggered = [lifelong[(types + shift) % len(lifelong), types] for shift in (0, 1)]
        plain = [
            *lifelong,
            *staggered,
            lifelong.mean(axis=0),
            solve_known_types(market, self._lifetime).routing,
        ]
        values = [v for v in map(value, plain) if v is not None and math.isfinite(v)]
        spread = float(np.ptp(values)) if values else 0.0
        # One ruinous job widens the range, and would hide all that can be gained over idling.
        least = value(idling)
        if least is not None and 0 < RUINOUS * (max(values, default=0.0) - least) < spread:
            return max(values) - least
        return spread if spread > 1e-12 * np.abs(values).max(initial=0.0) else 0.0

    def _known_types(self, program: Program) -> Answer:
        answer = with_known_types(program, self._oracle.problem, self._columns)
        if answer is None:
            raise self._failure(program)
        return answer

    def _feasible_program(self) -> Program:
        """The user's program, once some mixture meets its constraints: the first phase."""
        program = self._user.conic()
        if program.best_mixture(self._columns) or not (misses := self._user.shortfall()):
            return program

        misses.unit = MISS_UNIT
        master = self._generate(misses, self._miss_goal)
        if not master.mixture:
            raise self._failure(misses)
        if master.lower < -CLOSED:
            raise self._unmet(master)
        if master.lower > CLOSED or program.best_mixture(self._columns):
            return program
        return self._user.conic((max(-master.lower, 0.0) + FINEST) * misses.unit)

    def _miss_goal(self, known: float, lower: float, upper: float) -> float:
        """Any policy with room to spare will do. A proven miss need only be known roughly."""
        if lower > CLOSED:
            return math.inf
        return max(-(self._tolerance or MISS_WIDTH) * upper, CLOSED / 10)

    def _leaning(self, master: BundleMaster) -> Mixture:
        """A mixture that is about as good as the master's, and earns more payoff if there are ties.

        An objective such as max-min ignores most workers, who might otherwise idle.
        """
        market = self._user.market
        program = master.program
        gap = master.gap
        aim = self._aim(program, master.known - master.lower)
        least = master.lower - (0.9 * (aim - gap) if gap <= aim else OPEN_LOSS * gap)
        best = solve_known_types(market, self._lifetime).value or 1.0
        payoff = market.mass[:, None] * market.adjusted_payoff() / best
        tilt = TILT * math.sqrt(max(gap, aim))
        oracle = self._oracle
        centre = master.centre.tangent
        ties = BundleMaster(
            program.tilted(tilt * payoff),
            oracle.problem,
            self._columns,
            Tangent(centre.height, centre.slope + tilt * payoff),
            lambda *_: max(gap, aim),
            master.stride,
        )
        oracle.meter.budget = self._polishing
        polish(ties, self._oracles[0])
        columns = list(dict.fromkeys([*self._columns, *(column for _, column in master.mixture)]))
        for _ in range(TILT_CUTS):
            if answer := program.tilted(tilt * payoff).best_mixture(columns):
                mixture = mixture_of(answer.weights, columns)
                if answer.value - tilt * (payoff * mean_routing(mixture)).sum() >= least:
                    return mixture
            tilt /= TILT_CUT
        return master.mixture

    def _unmet(self, master: BundleMaster) -> InputError:
        least, most = -master.upper, -master.lower
        missed = self._user.misses(mean_routing(master.mixture))
        each = listed(f"{name} by {number(miss, 4)}" for name, miss in missed.items())
        closest = f"The closest policy found misses {each if missed else 'them'}"
        where = f"within the capacities at N = {self._lifetime:,}"
        if least <= 0:
            return InputError(
                f"No policy was found that meets the constraints {where}, though one may exist. "
                f"{closest}. Relax them by that much, or raise the effort or the time limit."
            )
        cause = (
            "meets the constraints" if list(missed) != [DOMAIN] else "makes the objective finite"
        )
        cure = "Even known types would not do." if master.known < 0 else "A longer life may do too."
        return InputError(
            f"No policy {cause} {where}. {closest}, and it is proven that none cuts the miss by "
            f"more than {shortfall(least, most)}. Relax them by that much. {cure}"
        )

    def _failure(self, program: Program, what: str = "") -> InputError:
        even = mixture_of(np.ones(len(self._columns)), self._columns)
        value = self._user.value(mean_routing(even))
        if value is None and "DualInfeasible" in program.status:
            return InputError(
                "The objective is not finite: it grows without limit in a variable other than x. "
                "Constrain that variable."
            )
        if value is not None and not math.isfinite(value):
            return InputError(_NOT_FINITE)
        return InputError(
            f"The convex solver Clarabel {what or f'failed, with the status {program.status}'}. "
            "The usual cause is terms of very different sizes within one expression, or a "
            "variable of your own that is far from 1 in size. Rescale those."
        )


_NOT_FINITE = (
    "The objective is not finite for any policy found. A logarithm or an inverse of something that "
    "is always 0 does that, such as the payoff of a type who always fails, or the use of a closed "
    "job. Leave that term out, or add a small number to it."
)
