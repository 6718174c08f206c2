"""From a log to what learning would gain, and how sure that is."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from fluidmatch.experiments.assessing.assessment import Assessment
from fluidmatch.experiments.assessing.gains import (
    RESAMPLES,
    Spread,
    bootstrap,
    gain_of,
    is_share,
    quick_solve,
)
from fluidmatch.experiments.assessing.replay import replay
from fluidmatch.fitting.fit import ONE_TYPE_FITS_BETTER, Capacity, fit
from fluidmatch.fitting.result import Fit
from fluidmatch.lifetime import KINDS, Life, Lifetime, as_lifetime, mean_life
from fluidmatch.market import Market, check_life, check_lifetime, named_life
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.engines import choose_engines
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.results import Solution
from fluidmatch.optimal.solve import TOLERANCE, solve_with
from fluidmatch.support import progress
from fluidmatch.support.errors import InputError, TooLargeError, one_of
from fluidmatch.support.text import counted
from fluidmatch.theory.known_types import solve_known_types

EFFORT, QUICK_SHARE = 0.1, 0.4
"""For the headline's bracket, and the share of that for each of the many other solves."""

LATTICE_STATES = 3e7

CAPACITIES = (0.4, 0.7, 1.0, 1.5, 2.5)
LIFETIMES = (1 / 6, 1 / 2, 1.0, 2.0)
"""The gain is given at these multiples of the capacities, and of the mean life."""


def assess(
    log: Any,
    types: int | Iterable[int],
    lifetime: Life = 30,
    capacity: Capacity = None,
    *,
    lifetimes: str = "fixed",
    quit: Any = None,
    effort: float = EFFORT,
    time_limit: float | None = None,
    **fitting: Any,
) -> Assessment:
    """What learning would gain a platform over ignoring outcomes, going by its log.

    Parameters
    ----------
    log
        As for `fit`.
    types
        How many worker types, as for `fit`.
    lifetime
        N, or a `Lifetime`.
    capacity
        As for `fit`.
    lifetimes
        "fixed", "poisson" or "geometric" with the mean N, or "observed" for the log's.
    quit
        The chance of leaving after each outcome, or "estimate".
    effort
        That of `solve`, where the answer is a bracket.
    time_limit
        Seconds. The fit always runs to its end, and the rest is cut to what is left.
    **fitting
        Other options of `fit` and `read_log`, such as `job_values`, `job_costs` and `group_column`.

    Returns
    -------
    Assessment
        The `verdict`, the `gain` with its interval, a `replay` on held-out workers, and the gain at
        other capacities and lifetimes. `save` writes it as a web page.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> log = [
    ...     {"worker": w, "job": job, "success": int((w % 2 == 0) == (job == "a") or k == 0)}
    ...     for w in range(40) for job in "ab" for k in range(5)
    ... ]
    >>> fm.assess(log, types=2, lifetime=4).shows_gain
    True
    """
    budget = Budget.of(effort, time_limit)
    one_of(lifetimes, KINDS, "kind of lifetimes")
    lifetime = lifetime if isinstance(lifetime, Lifetime) else check_lifetime(lifetime)
    estimated = isinstance(quit, str)
    if quit is not None and not estimated:
        Lifetime.fixed(1, quit)  # A mistake in it is refused before the fit.
    fitted = fit(log, types, capacity, quit=quit if estimated else None, **fitting)
    market = fitted.market
    life = named_life(market, lifetime, lifetimes, fitted.quit if estimated else quit)
    if solve_known_types(market, life).value <= 0:
        raise InputError(
            "No match earns anything in the fitted market, so there is nothing to gain. Check what "
            "counts as a success, the capacities, and any job values and costs."
        )
    with progress.task_named("Assessing") as report:
        quick = budget.part(QUICK_SHARE)
        base = quick_solve(market, life, quick.part(seconds=0.08))
        best = base if base.exact else base.merged(_proven(market, life, budget.part(seconds=0.15)))
        report(0.15)
        replayed = replay(fitted, life, quick.part(seconds=0.4))
        report(0.4)
        spread = bootstrap(fitted, base, quick.part(seconds=0.55))
        report(0.7)
        by_capacity = _gains(best, _other_capacities(market, life), quick.part(seconds=0.45))
        report(0.85)
        by_lifetime = _gains(
            best, [(market, other) for other in _other_lives(market, life)], quick.part(seconds=0.9)
        )
    cut_short = {
        "the replay": replayed is None or replayed.workers < min(fitted.workers, 20_000),
        "the interval's resamples": spread is None or spread.resamples < RESAMPLES,
        "the other capacities": len(by_capacity) < len(_other_capacities(market, life)),
        "the other lifetimes": len(by_lifetime) < len(_other_lives(market, life)),
    }
    return Assessment(
        _gain(best, best.value),
        spread and _interval(fitted, best, spread),
        replayed,
        by_capacity,
        by_lifetime,
        (*market.origin.assumptions(life), *_model_assumptions(fitted, life, estimated)),
        fitted,
        best,
        tuple(part for part, short in cut_short.items() if short and time_limit is not None),
    )


def _gain(best: Solution, payoff: float) -> float:
    return gain_of(best.market, best.lifetime, payoff, is_share(best.market, best.lifetime))


def _proven(market: Market, life: Life, budget: Budget) -> Solution:
    engines = choose_engines(Problem.of(market, life), budget.seconds_left, LATTICE_STATES)
    return solve_with(engines[:1], market, life, TOLERANCE, budget)


def _interval(fitted: Fit, best: Solution, spread: Spread) -> tuple[float, float]:
    """No optimum is worse than ignoring outcomes. If one type fits better, no gain is ruled out."""
    found, bound = (_gain(best, x) for x in (best.value, best.upper_bound))
    low = found - spread.optimism - spread.margin
    high = max(bound - spread.optimism + spread.margin, found)
    return (0.0 if ONE_TYPE_FITS_BETTER in fitted.warnings else max(low, 0.0)), high


def _other_capacities(market: Market, life: Life) -> list[tuple[Market, Life]]:
    markets = (market.replaced(capacity=factor * market.capacity) for factor in CAPACITIES)
    return [(other, life) for other in dict.fromkeys(markets)]


def _other_lives(market: Market, life: Life) -> list[Life]:
    """The same kind of life at other means, and the lives that the log shows."""
    used = as_lifetime(life)
    quit = used.quit or None
    kind = getattr(Lifetime, "fixed" if used.kind == "observed" else used.kind)
    lives = [life]
    makers = [partial(kind, max(round(factor * used.mean), 2), quit) for factor in LIFETIMES]
    if market.origin.lifetimes:
        makers.append(partial(market.origin.lifetimes.with_quit, quit))
    for make in makers:
        with suppress(TooLargeError):
            lives.append(check_life(market, make()))
    return sorted(dict.fromkeys(lives), key=mean_life)


def _gains(
    best: Solution, cases: Sequence[tuple[Market, Life]], budget: Budget
) -> list[dict[str, Any]]:
    """A record for each case that there is time for. A gain that is not exact is a lower bound."""
    records = []
    for number, (market, life) in enumerate(progress.each(cases, "Other assumptions")):
        found = best
        if (market, life) != (best.market, best.lifetime):
            if not budget.seconds_left:
                continue
            found = quick_solve(market, life, budget.part(seconds=1 / (len(cases) - number)))
        records.append(
            {
                "capacity": float(market.capacity.sum()),
                "lifetime": mean_life(life),
                "lives": f"{life:,}",
                "gain": gain_of(market, life, found.value, is_share(best.market, best.lifetime)),
                "exact": found.exact,
            }
        )
    return records


def _model_assumptions(fitted: Fit, life: Life, estimated: bool) -> list[str]:
    quits = "Workers do not quit sooner after a bad outcome."
    if as_lifetime(life).quits:
        source = "estimated, but the interval takes them as sure" if estimated else "as given"
        quits = f"The chances of quitting are {source}. Ignoring outcomes keeps one job for life."
    types = counted(len(fitted.mass), "type")
    who = f"Workers are of {types}, which never change. The log's are like those to come."
    groups = "A worker's group is seen on arrival, and ignoring outcomes makes use of it too."
    return [who, quits, *[groups] * bool(fitted.groups)]
