"""Regret against lifetime: the curves of Theorem 5.1."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

import fluidmatch
from fluidmatch.dynamics.evaluate import evaluate
from fluidmatch.dynamics.evaluation import Evaluation
from fluidmatch.model.lifetime import Life, mean_life, refuse_quits
from fluidmatch.model.market import Market, check_market, stated_life
from fluidmatch.optimal.budget import Budget, OutOfTimeError
from fluidmatch.optimal.engines import Engine, choose_engines, fits
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.results import LEAST_REGRET, Solution
from fluidmatch.optimal.solve import (
    TOLERANCE,
    carried_forward,
    check_tolerance,
    lagrangian_with,
    solve_with,
)
from fluidmatch.simulation.named import FLUID_POLICIES, made_for, named_policies
from fluidmatch.studies.baselines import Baselines
from fluidmatch.studies.equilibrium import equilibrium
from fluidmatch.studies.scoring import RULES, is_rule
from fluidmatch.studies.study import MAX_POINTS
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError, TooLargeError, one_of, several
from fluidmatch.support.text import Summary, bracket, number, table
from fluidmatch.theory.goals import learning_goals
from fluidmatch.theory.known_types import solve_known_types
from fluidmatch.theory.oscillation import period
from fluidmatch.theory.regime import bound_prices, meets_footnote_6, regime, without_spares

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LATTICE_STATES = 1e7
"""A curve has many lifetimes, so it leaves the lattice sooner than `solve` does."""

LEAST_SECONDS = 0.2
"""An exact solve that is surely this quick is done even when time is up, as after compiling."""

OPTIMUM_TIME, BOUND_TIME, BOUND_EFFORT = 0.55, 0.4, 1 / 3
"""The optimum's share of a lifetime's time, and the bound's shares of the rest and the effort."""

OWN_COLUMNS = [
    "lifetime",
    "method",
    "converged",
    "optimum_low",
    "optimum_high",
    "bound_20",
    "c_log_n",
    "deem",
    "learn_then_exploit",
]

IN_PHASE = 0.005
"""Lifetimes count as whole periods apart within this share of one, since they are rounded."""


@dataclass(frozen=True, eq=False)
class Point:
    """One lifetime, or its mean. `bound` is a proven lower bound on N times any policy's regret,
    from (20) at the optimal prices that give C. An entry is None if the lifetime is past its
    limits, or it is in `late`."""

    lifetime: float
    optimum: Solution | None
    bound: float | None
    deem: Evaluation | None
    learn_then_exploit: Evaluation | None
    late: tuple[str, ...] = ()
    """The entries that the time limit left out."""
    policies: dict[str, Evaluation | None] = field(default_factory=dict)
    """The evaluations of the policies that the user asked for, by name."""


@dataclass(frozen=True, eq=False, repr=False)
class Curve(Summary):
    """The optimum, DEEM and learn-then-exploit at several lifetimes.

    `constant` is C. In a balanced market that is the greatest over the optimal prices, and C log N
    is only a lower bound in the limit.
    """

    market: Market
    constant: float
    points: tuple[Point, ...]

    @property
    def solved(self) -> list[Solution]:
        """The optima, by rising lifetime."""
        return [point.optimum for point in self.points if point.optimum]

    @property
    def policies(self) -> list[str]:
        """The names of the policies that the user asked for."""
        return list(self.points[0].policies)

    @property
    def regime(self) -> str:
        """What the optimum's N × regret does in the limit: "vanishes", "levels off" or "grows".
        It is "unknown" where no proof covers the market, and the summary then says why."""
        return regime(self.market, self._lives).name

    @property
    def regime_reason(self) -> str:
        """Why the regime is what it is, in a sentence or two."""
        return regime(self.market, self._lives).reason

    @property
    def _lives(self) -> list[Life]:
        results = [(p.optimum, p.deem, p.learn_then_exploit) for p in self.points]
        return [result.lifetime for own in results for result in own if result]

    @property
    def has_asymptote(self) -> bool:
        """Whether Theorem 5.1 speaks of these lives. Otherwise C log N is left out."""
        return all(map(meets_footnote_6, self._lives))

    @property
    def is_lower_bound(self) -> bool:
        """Whether C log N only bounds the growth from below, as in a balanced market."""
        return learning_goals(self.market).is_lower_bound

    @property
    def period(self) -> float | None:
        """The period in log N with which the optimum swings about C log N. It is None if evidence
        does not come in multiples of one step."""
        return period(self.market) if self.has_asymptote else None

    @property
    def slope_between(self) -> tuple[float, float] | None:
        """A proven interval for the least-squares slope of the optimum's N × regret in log N,
        over the last two decades solved. If some lifetimes there are whole periods apart, only
        those are compared. None with fewer than two lifetimes, or if it is too wide to tell."""
        fitted = self._fitted()
        if len(fitted) < 2:
            return None
        x = np.log([float(mean_life(s.lifetime)) for s in fitted])
        apart = x[:, None] - x
        apart *= self._in_phase() if self._in_phase().any() else 1
        weights = 2 * apart.sum(axis=1) / (apart**2).sum()
        terms = weights[:, None] * np.array([s.lifetime_regret_between for s in fitted])
        low, high = float(terms.min(axis=1).sum()), float(terms.max(axis=1).sum())
        # It must be no wider than the slopes that one might expect, or than the one that it proves.
        so_far = fitted[-1].lifetime_regret_between[0] / x[-1]
        least = LEAST_REGRET * fitted[-1].stake
        return (low, high) if high - low <= max(self.constant, so_far, least, low, -high) else None

    @property
    def slope(self) -> float | None:
        """The middle of `slope_between`. Theorem 5.1 says that it tends to C."""
        return None if self.slope_between is None else sum(self.slope_between) / 2

    def _fitted(self) -> list[Solution]:
        solved = self.solved
        least = mean_life(solved[-1].lifetime) / 100 if solved else 0
        return [s for s in solved if mean_life(s.lifetime) >= least or s in solved[-2:]]

    def _in_phase(self) -> Array:
        """Which pairs of the fitted lifetimes are a whole number of periods apart."""
        x = np.log([float(mean_life(s.lifetime)) for s in self._fitted()])
        periods = np.abs(x[:, None] - x) / (self.period or math.inf)
        return np.asarray((periods > 0.5) & (np.abs(periods - periods.round()) < IN_PHASE))

    def table(self) -> list[dict[str, Any]]:
        """A record for each lifetime, which a data frame takes. Every regret is times N."""
        records, has_asymptote = [], self.has_asymptote
        for point in self.points:
            best = point.optimum
            low, high = best.lifetime_regret_between if best else (None, None)
            record: dict[str, Any] = {
                "lifetime": point.lifetime,
                "method": best and best.method,
                "converged": best and best.converged,
                "optimum_low": low,
                "optimum_high": high,
                "bound_20": point.bound,
                "c_log_n": self.constant * math.log(point.lifetime) if has_asymptote else None,
            }
            results = {"deem": point.deem, "learn_then_exploit": point.learn_then_exploit}
            for name, result in (results | point.policies).items():
                record[name] = result and result.lifetime_regret
                record[f"{name}_feasible"] = result and result.feasible
                record[f"{name}_standard_error"] = result and result.standard_error
            records.append(record)
        return records

    def plot(self, *, ax: Any = None, excess: bool = False) -> Figure:
        """N × regret against log N. With `excess`, a second panel has that less C log N."""
        return fluidmatch.figures.plot_theorem(self, ax=ax, excess=excess)

    def __str__(self) -> str:
        rows = [
            [
                f"{p.lifetime:,}",
                _optimum(p.optimum),
                "out of time" if "bound" in p.late else p.bound,
                "" if record["c_log_n"] is None else record["c_log_n"],
                "out of time" if "deem" in p.late else _policy(p.deem),
                "out of time" if "learn_then_exploit" in p.late else _policy(p.learn_then_exploit),
                *("out of time" if n in p.late else _policy(x) for n, x in p.policies.items()),
            ]
            for p, record in zip(self.points, self.table(), strict=True)
        ]
        lines = [
            "N × regret. A plain number is exact, [low, high] is proven, and ± is a standard "
            "error.",
            table(
                [
                    "N",
                    "optimum",
                    "at least, by (20)",
                    "C log N",
                    "DEEM",
                    "learn-then-exploit",
                    *self.policies,
                ],
                rows,
            ),
        ]
        if self.slope_between:
            first, *_, last = self._fitted()
            lines.append(
                f"Fitted slope of the optimum in log N, from N = {first.lifetime:,} to "
                f"{last.lifetime:,}: {number(self.slope, 4)}, within "
                f"{bracket(*self.slope_between, 4)}."
            )
            lines += self._swing()
        elif len(self.solved) > 1:
            lines.append(
                "No slope is fitted, since the brackets are too wide to tell it. Raise the effort "
                "or the time limit, or take lifetimes further apart."
            )
        kind = ", the greatest over the optimal prices: a lower bound" * self.is_lower_bound
        verdict = textwrap.fill(self.regime_reason, 100)
        return "\n".join([*lines, f"C = {number(self.constant)}{kind}", verdict])

    def _swing(self) -> list[str]:
        if not self.period:
            return []
        swing = f"It swings about C log N as N grows {number(math.exp(self.period), 4)}-fold"
        if self._in_phase().any():
            return [f"{swing}, so the fit is over whole periods."]
        return [f"{swing}. Lifetimes that far apart give a truer slope."]


def regret_curve(
    market: Market,
    lifetimes: Iterable[Life],
    tolerance: float = TOLERANCE,
    effort: float = 0.2,
    time_limit: float | None = None,
    policies: Iterable[Any] | Mapping[str, Any] = (),
) -> Curve:
    """The optimum's regret, the bound from (20), and DEEM's and learn-then-exploit's regret.

    Parameters
    ----------
    market
        The market.
    lifetimes
        Values of N, or of `Lifetime` without quits.
    tolerance
        As for `solve`.
    effort
        As for `solve`, at each lifetime. It also sets how far DEEM is followed exactly, and how
        much it is then sampled.
    time_limit
        Seconds, for the whole curve. The quick exact lifetimes come first.
    policies
        More to show, in a list or by name in a dict. A rule that `equilibrium` takes is shown at
        its equilibrium. Any other fluid policy is evaluated as it is, and a function of a market
        and a lifetime may make either.

    Returns
    -------
    Curve
        A `Point` for each lifetime in `points`, the `constant` C, and the `slope` of the optimum in
        log N. `table()` and `plot()` show them.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> curve = fm.regret_curve(fm.load_market("difficult-pair"), [10, 30])
    >>> [round(best.lifetime_regret, 3) for best in curve.solved], round(curve.constant, 3)
    ([0.477, 0.597], 0.199)
    """
    budget = Budget.of(effort, time_limit)
    tolerance = check_tolerance(tolerance)
    check_market(market)
    given = several(lifetimes, MAX_POINTS, "lifetimes")
    wanted = sorted({stated_life(market, life) for life in given}, key=mean_life)
    for life in wanted:
        refuse_quits(life, "Theorem 5.1's curve")
    if not wanted:
        raise InputError("No lifetimes are given; try [10, 100, 1000].")
    others = _checked_policies(policies)
    constant = learning_goals(market).constant
    exact = _exact_optima(market, wanted, budget)
    points = list[Point]()
    baselines = Baselines(market, tolerance, budget.effort)
    for lifetime in progress.each(wanted, "Lifetimes"):
        share = budget.part(seconds=1 / (len(wanted) - len(points)))
        previous = points[-1].optimum if points else None
        point = exact.get(lifetime) or _optimum_at(market, lifetime, tolerance, share, previous)
        points.append(_with_policies(point, market, lifetime, baselines, others, share))
    return Curve(market, constant, tuple(points))


def curve_engines(market: Market, lifetime: Life, seconds: float = math.inf) -> list[Engine]:
    """The engines for one lifetime of a curve."""
    return choose_engines(Problem.of(market, lifetime), seconds, LATTICE_STATES)


def _exact_optima(market: Market, lifetimes: list[Life], budget: Budget) -> dict[Life, Point]:
    """The lifetimes that the lattice solves in good time. They come first, and run to their end."""
    points = dict[Life, Point]()
    previous = None
    for life in progress.each(lifetimes, "Exact lifetimes"):
        seconds = max(OPTIMUM_TIME * budget.seconds_left, LEAST_SECONDS)
        if curve_engines(market, life, seconds)[0].exact:
            points[life] = _optimum_at(market, life, TOLERANCE, Budget(), previous)
            previous = points[life].optimum
    return points


def _optimum_at(
    market: Market, lifetime: Life, tolerance: float, budget: Budget, previous: Solution | None
) -> Point:
    """A point with its optimum and its bound."""
    point = Point(mean_life(lifetime), None, None, None, None)
    part = budget.part(seconds=OPTIMUM_TIME)
    engines = curve_engines(market, lifetime, part.seconds_left)
    if not fits(engines[0], Problem.of(market, lifetime)):
        return point
    optimum = solve_with(engines, market, lifetime, tolerance, part, previous)
    if previous:
        optimum = carried_forward(optimum, previous)
    try:
        bound = _bound(engines[0], optimum, tolerance, budget.part(BOUND_EFFORT, BOUND_TIME))
    except OutOfTimeError:
        return replace(point, optimum=optimum, late=("bound",))
    return replace(point, optimum=optimum, bound=bound)


def _checked_policies(policies: Any) -> dict[str, Any]:
    named = named_policies(policies)
    for name, policy in named.items():
        if isinstance(policy, str):
            one_of(policy, dict.fromkeys([*RULES, *FLUID_POLICIES]), "policy")
        if name in OWN_COLUMNS:
            raise InputError(
                f"A curve has a column {name!r} already. Drop it, or name it in a dict."
            )
    return named


def _result_of(policy: Any, market: Market, lifetime: Life) -> Evaluation:
    policy = policy if is_rule(policy) else made_for(policy, market, lifetime)
    return (equilibrium if is_rule(policy) else evaluate)(market, policy, lifetime)


def _with_policies(
    point: Point,
    market: Market,
    lifetime: Life,
    baselines: Baselines,
    others: dict[str, Any],
    budget: Budget,
) -> Point:
    """The point with the baselines and the user's policies, as far as they fit the limits."""
    ways: dict[str, Callable[[Life], Evaluation]] = {
        "learn_then_exploit": baselines.learn_then_exploit,
        "deem": baselines.deem,
    } | {name: partial(_result_of, policy, market) for name, policy in others.items()}
    found: dict[str, Any] = dict.fromkeys(ways)
    late = list(point.late)
    for done, (name, way) in enumerate(ways.items()):
        try:
            budget.check()
            share = budget.part(seconds=1 / (len(ways) - done))
            with progress.checking(share.check), suppress(TooLargeError):
                found[name] = way(lifetime)
        except OutOfTimeError:
            late.append(name)
    own = {name: found.pop(name) for name in others}
    return replace(point, **found, late=tuple(late), policies=own)


def _bound(engine: Engine, optimum: Solution, tolerance: float, budget: Budget) -> float:
    """The lifetime regret that (20) proves, at the optimal prices that give C."""
    market, lifetime, relaxed = optimum.market, optimum.lifetime, optimum.upper_bound
    if market.capacity.any():
        core = without_spares(market)
        prices = bound_prices(core, mean_life(lifetime))
        guide = optimum if core is market else None
        if not guide or (guide.prices != prices).any():  # Otherwise its own bound is this one.
            relaxed = lagrangian_with(engine, core, lifetime, prices, tolerance, budget, guide)
    return max(mean_life(lifetime) * (solve_known_types(market).value - relaxed), 0.0)


def _optimum(best: Solution | None) -> str:
    if best is None:
        return "too large"
    if best.exact:
        return number(best.lifetime_regret)
    return bracket(*best.lifetime_regret_between, 5) + (
        "" if best.converged else " (stopped early)"
    )


def _policy(result: Evaluation | None) -> str:
    if result is None or not result.feasible:
        return "too large" if result is None else "infeasible"
    error = f" ± {result.standard_error:.1g}" if result.standard_error else ""
    return number(result.lifetime_regret) + error
