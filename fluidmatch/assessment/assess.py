"""From a log to what learning would gain, and how sure that is."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from fluidmatch.assessment.assessment import Assessment
from fluidmatch.assessment.checks import NEXT_JOBS, Check, check_model
from fluidmatch.assessment.drift import gain_of_drift
from fluidmatch.assessment.fitted import fit_for_assessing
from fluidmatch.assessment.floors import most_served
from fluidmatch.assessment.gains import RESAMPLES, Spread, Terms, bootstrap
from fluidmatch.assessment.replay import replay
from fluidmatch.model.lifetime import KINDS, Life, Lifetime, as_lifetime, mean_life
from fluidmatch.model.market import Market, check_life, check_lifetime, named_life
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.results import Solution
from fluidmatch.records.fitting.fit import ONE_TYPE_FITS_BETTER, Capacity
from fluidmatch.records.fitting.result import Fit
from fluidmatch.support import progress
from fluidmatch.support.errors import InputError, TooLargeError, one_of, real_number
from fluidmatch.support.text import counted
from fluidmatch.theory.known_types import solve_known_types

EFFORT, QUICK_SHARE = 0.1, 0.4
"""For the headline's bracket, and the share of that for each of the many other solves."""


CAPACITIES = (0.4, 0.7, 1.0, 1.5, 2.5)
LIFETIMES = (1 / 6, 1 / 2, 1.0, 2.0)
"""The gain is given at these multiples of the capacities, and of the mean life."""


def assess(
    log: Any,
    types: int | Iterable[int] | None = None,
    lifetime: Life | None = None,
    capacity: Capacity = None,
    *,
    lifetimes: str = "fixed",
    quit: Any = None,
    effort: float = EFFORT,
    time_limit: float | None = None,
    min_served: float = 0.0,
    **fitting: Any,
) -> Assessment:
    """What learning would gain a platform over ignoring outcomes, going by its log.

    Parameters
    ----------
    log
        As for `fit`.
    types
        How many worker types, as for `fit`. By default the number, up to 8, is chosen on held-out
        workers.
    lifetime
        N, or a `Lifetime`. By default, the lives that the log shows.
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
    min_served
        The least share of each job's demand, which is its capacity, that every policy must serve.
    **fitting
        Other options of `fit` and `read_log`, such as `job_values`, `job_costs` and `group_column`.

    Returns
    -------
    Assessment
        The `recommendation` and `verdict`, the `gain` with its interval, a `replay` on held-out
        workers, its `rivals`, the `checks` of the model and the size of a `pilot`. `save` writes it
        as a web page.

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
    if lifetime is not None and not isinstance(lifetime, Lifetime):
        lifetime = check_lifetime(lifetime)
    estimated = isinstance(quit, str)
    if quit is not None and not estimated:
        Lifetime.fixed(1, quit)  # A mistake in it is refused before the fit.
    min_served = real_number(min_served, "The least share to be served", high=1)
    fitted, caveats = fit_for_assessing(log, types, capacity, quit if estimated else None, fitting)
    market = fitted.market
    if lifetime is None:
        lifetime, lifetimes = _own_lives(fitted, lifetimes)
    life = named_life(market, lifetime, lifetimes, None if estimated else quit)
    if solve_known_types(market, life).value <= 0:
        raise InputError(
            "No match earns anything in the fitted market, so there is nothing to gain. Check what "
            "counts as a success, the capacities, and any job values and costs."
        )
    if min_served > (most := most_served(market, life)):
        raise InputError(
            f"There are too few workers to serve {min_served:.0%} of every job. The most that fits "
            f"is {math.floor(100 * most) / 100}; or give smaller capacities."
        )
    terms = Terms.of(market, life, min_served)
    lives = [(market, other) for other in _other_lives(market, life)]
    others = [
        [case for case in cases if min_served <= most_served(*case)]
        for cases in (_other_capacities(market, terms), lives)
    ]
    with progress.task_named("Assessing") as report:
        checks = check_model(fitted)
        quick = budget.part(QUICK_SHARE)
        base, best, hurried = _optimum(market, terms, budget)
        drifts = checks["drift"].passed is False
        drift_gain = gain_of_drift(fitted, terms, quick.part(seconds=0.1)) if drifts else None
        report(0.15)
        spread = bootstrap(fitted, terms, base, quick.part(seconds=0.3))
        report(0.4)
        error = spread and math.hypot(spread.margin / 2, spread.optimism)
        following = (
            0.0 if checks["assignment"].passed is not False else _excess(checks["assignment"])
        )
        replayed = replay(fitted, terms, error, following, quick.part(seconds=0.6))
        report(0.7)
        by_capacity = _gains(best, terms, others[0], quick.part(seconds=0.45))
        report(0.85)
        by_lifetime = _gains(best, terms, others[1], quick.part(seconds=0.9))
    cut_short = {
        "the replay": replayed is None or replayed.replay.workers < min(fitted.workers, 20_000),
        "the interval's resamples": spread is None or spread.resamples < RESAMPLES,
        "the other capacities": len(by_capacity) < len(others[0]),
        "the other lifetimes": len(by_lifetime) < len(others[1]),
    }
    is_limited = budget.deadline < math.inf
    return Assessment(
        terms.gain(market, best.value),
        spread and _interval(fitted, terms, best, spread),
        replayed and replayed.replay,
        by_capacity,
        by_lifetime,
        (*market.origin.assumptions(life), *_model_assumptions(fitted, terms, estimated, checks)),
        fitted,
        best,
        tuple(part for part, short in cut_short.items() if short and is_limited),
        replayed.rivals if replayed else {},
        checks,
        caveats,
        is_limited and (hurried or cut_short["the interval's resamples"]),
        terms,
        replayed.variance if replayed else None,
        drift_gain,
    )


def _own_lives(fitted: Fit, kind: str) -> tuple[int, str]:
    """N and the kind of lives, where the user gave no N. Lives that are all alike are fixed."""
    seen = fitted.market.origin.lifetimes
    mean = max(round(seen.mean if seen else fitted.log.lengths.mean()), 1)
    return mean, "observed" if kind == "fixed" and seen and len(seen.frequencies) > 1 else kind


def _optimum(market: Market, terms: Terms, budget: Budget) -> tuple[Solution, Solution, bool]:
    """The quick answer, the best one with a bound, and whether time ran short for that."""
    share = budget.part(QUICK_SHARE, 0.08)
    base = terms.solve(market, share)
    if base.exact:
        return base, base, False
    share = budget.part(seconds=0.15)
    allowed = share.seconds_left
    proven = terms.solve(market, share, proven=True)
    if terms.min_served:  # A bound for the market itself would forget the floors.
        best = replace(max(base, proven, key=lambda s: s.value), converged=proven.converged)
        best = replace(best, upper_bound=max(min(base.upper_bound, proven.upper_bound), best.value))
    else:
        best = base.merged(proven)
    return base, best, not best.converged and share.seconds_left < allowed / 2


def _excess(check: Check) -> float:
    """The assignment's slope is a share of her next jobs, and this is a number of them."""
    return NEXT_JOBS * ((check.found or 0.0) - (check.twins or 0.0))


def _interval(fitted: Fit, terms: Terms, best: Solution, spread: Spread) -> tuple[float, float]:
    """No optimum is worse than ignoring outcomes. If one type fits better, no gain is ruled out."""
    found, bound = (terms.gain(best.market, x) for x in (best.value, best.upper_bound))
    low = found - spread.optimism - spread.margin
    high = max(bound - spread.optimism + spread.margin, found)
    return (0.0 if ONE_TYPE_FITS_BETTER in fitted.warnings else max(low, 0.0)), high


def _other_capacities(market: Market, terms: Terms) -> list[tuple[Market, Life]]:
    markets = (market.replaced(capacity=factor * market.capacity) for factor in CAPACITIES)
    return [(other, terms.life) for other in dict.fromkeys(markets)]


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
    best: Solution, terms: Terms, cases: Sequence[tuple[Market, Life]], budget: Budget
) -> list[dict[str, Any]]:
    """A record for each case that there is time for. A gain that is not exact is a lower bound."""
    records = []
    for number, (market, life) in enumerate(progress.each(cases, "Other assumptions")):
        found, own = best, replace(terms, life=life)
        if (market, life) != (best.market, best.lifetime):
            if not budget.seconds_left:
                continue
            found = own.solve(market, budget.part(seconds=1 / (len(cases) - number)))
        records.append(
            {
                "capacity": float(market.capacity.sum()),
                "lifetime": mean_life(life),
                "lives": f"{life:,}",
                "gain": own.gain(market, found.value),
                "exact": found.exact,
            }
        )
    return records


def _model_assumptions(
    fitted: Fit, terms: Terms, estimated: bool, checks: dict[str, Check]
) -> list[str]:
    quits = "Workers do not quit sooner after a bad outcome."
    if as_lifetime(terms.life).quits:
        source = "estimated, but the interval takes them as sure" if estimated else "as given"
        quits = f"The chances of quitting are {source}. Ignoring outcomes keeps one job for life."
    types = counted(len(fitted.mass), "type")
    who = f"Workers are of {types}, which never change. The log's are like those to come."
    groups = "A worker's group is seen on arrival, and ignoring outcomes makes use of it too."
    served = f"Every policy serves at least {terms.min_served:.0%} of each job's demand."
    blind = "Jobs were not assigned by past outcomes. This log cannot show whether they were."
    steady = "Success rates do not move with the calendar. A column of times would show that."
    more = {
        groups: fitted.groups,
        served: terms.min_served,
        blind: checks["assignment"].passed is None,
        steady: checks["drift"].passed is None,
    }
    return [who, quits, *(sentence for sentence, applies in more.items() if applies)]
