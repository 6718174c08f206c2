"""Every policy on one market, with the same workers, jobs and luck."""

from __future__ import annotations

import copy
import math
import time
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fluidmatch.model.lifetime import Life, as_lifetime
from fluidmatch.model.market import Market, check_life, named_life
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.results import Solution
from fluidmatch.optimal.solve import solve
from fluidmatch.simulation.arrivals import checked_schedule
from fluidmatch.simulation.comparison import Comparison
from fluidmatch.simulation.named import made_for, named_policies
from fluidmatch.simulation.plan import make_plan
from fluidmatch.simulation.queue_policy import QueuePolicy
from fluidmatch.simulation.queues import usual_buffer
from fluidmatch.simulation.result import Simulation
from fluidmatch.simulation.rules import EVERY_NAME, NAMES
from fluidmatch.simulation.simulate import (
    BATCHES,
    filling_time,
    in_whole_cycles,
    simulate,
)
from fluidmatch.support import cautions, progress
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import (
    InputError,
    TooLargeError,
    one_of,
    real_number,
    whole_number,
)
from fluidmatch.support.seeds import Seed, check_seed
from fluidmatch.support.text import some_of
from fluidmatch.theory.blind import value_ignoring_outcomes
from fluidmatch.theory.known_types import solve_known_types

OPTIMAL = "optimal"

LEAST_HEADCOUNT = 90
"""At least so many workers are present, as in section 7."""

OBSERVED_HEADCOUNT = 1000
"""Real lives differ so much in length that a smaller workforce would swing by several percent."""

RARE_RATE, RARE_SHARE = 1.0, 0.002
"""Every job should arrive so often a period, but for the rarest, which together have this share
of the capacity."""

MOST_WORK, OVERHEAD = 1.5e8, 10
"""The scale stops where the decisions, times the jobs and this overhead, come to so much."""

LIVES, LEAST_PERIODS, LONGEST_SETTLING = 20, 1000, 1000
"""A run measures so many lives or periods. Before that, queues get up to so long to fill."""

EFFORT = 0.1
"""The effort for the ceiling, where it is a bracket."""

CEILING_TIME, PLAN_TIME, RUNS_TIME = 0.25, 0.25, 0.85
"""Under a time limit, each of these in turn gets this share of what is left."""

TRIAL_SECONDS = 0.03
"""A shorter trial run would measure the set-up, and not the decisions."""


def compare(
    market: Market,
    lifetime: Life,
    policies: Iterable[Any] | Mapping[str, Any] = NAMES,
    *,
    scale: float | None = None,
    buffer: int | None = None,
    periods: int | None = None,
    warmup: int | None = None,
    seed: Seed = 0,
    effort: float = EFFORT,
    time_limit: float | None = None,
    **settings: Any,
) -> Comparison:
    """Simulate some policies with common random numbers, beside ignoring outcomes and W^N.

    Parameters
    ----------
    market
        The market.
    lifetime
        N, the periods in a worker's life, or a `Lifetime`.
    policies
        Anything that `simulate` takes, or a dict of such by the names to show. By default it is all
        the built-in ones.
        One may also be "optimal", or a function that makes one from a market and a lifetime.
    scale
        τ. By default, enough for the rarer jobs to arrive about once a period, where a run can
        afford that.
    buffer
        B, the longest queue.
    periods
        The periods measured; by default the larger of 1,000 and 20 N.
    warmup
        The periods before those measured.
    seed
        A whole number, a numpy generator, or None for a fresh one.
    effort
        That of `solve`, for the ceiling.
    time_limit
        Seconds. The ceiling and the plan stop in time, and runs are cut to fit.
    **settings
        `arrivals`, `lifetimes`, `arrival_chance`, `schedule` and `prices`. See `simulate`.

    Returns
    -------
    Comparison
        Each policy's `ratio` to V* with its `standard_error`, the `best` policy, and the yardsticks
        `ignoring_outcomes` and `ceiling`. `difference(a, b)` compares two.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> result = fm.compare(fm.load_market("chain"), 10, ["greedy", "ucb"], periods=200)
    >>> result.best, round(result.ceiling, 4)
    ('greedy', 0.9249)
    """
    lifetime = check_life(market, lifetime)
    life = named_life(market, lifetime, settings.get("lifetimes", "fixed"))
    seed = check_seed(seed)
    chosen = queue_policies(policies)
    budget = Budget.of(effort, time_limit)
    cycle = len(checked_schedule(market, settings.get("schedule")))
    if periods is None:
        periods = max(LEAST_PERIODS, LIVES * math.ceil(as_lifetime(life).mean))
        periods = in_whole_cycles(periods, cycle)
    periods = whole_number(periods, "The number of periods")
    lives = filling_time(as_lifetime(life))
    least_scale = scale
    if scale is None:
        least_scale = _two_digits(LEAST_HEADCOUNT / market.total_mass)
        scale = max(_scale(market, life, periods + lives + LONGEST_SETTLING), least_scale)
    rates = real_number(scale, "The scale", above=True) * _usable(market)
    if warmup is None:
        room = (
            usual_buffer(rates.max()) if buffer is None else whole_number(buffer, "The buffer", 0)
        )
        filling = 2 * room / (scale * _rare_capacity(market))
        warmup = lives + math.ceil(min(filling, LONGEST_SETTLING))
    settings.update(scale=scale, buffer=buffer, periods=periods, warmup=warmup, seed=seed)
    optimum = solve(
        market, life, effort=effort, time_limit=max(CEILING_TIME * budget.seconds_left, 1e-9)
    )
    chosen = made_in(optimum, chosen)
    if time_limit is not None and time_limit < math.inf:
        settings = _within_time(
            market, lifetime, life, chosen, settings, least_scale, budget, time_limit
        )
    return compared(optimum, lifetime, chosen, settings)


def queue_policies(policies: Any) -> dict[str, Any]:
    """The policies by their names, checked before any is run."""
    if not (named := named_policies(policies)):
        raise InputError(f"No policies are given. Choose from: {', '.join(NAMES)}.")
    for policy in named.values():
        if isinstance(policy, str):
            one_of(policy, (*EVERY_NAME, OPTIMAL), "policy")
    return {name: QueuePolicy(p) if p in EVERY_NAME else p for name, p in named.items()}


def made_in(optimum: Solution, policies: dict[str, Any]) -> dict[str, Any]:
    """The policies for a solution's own market and lives."""
    return {
        name: optimum.policy
        if each == OPTIMAL
        else made_for(each, optimum.market, optimum.lifetime)
        for name, each in policies.items()
    }


def compared(
    optimum: Solution, lifetime: Life, chosen: dict[str, Any], settings: dict[str, Any]
) -> Comparison:
    """The runs of some policies in a solution's market, with `simulate`'s settings."""
    market, life = optimum.market, optimum.lifetime
    runs = dict[str, Simulation]()
    warned = dict[str, list[str]]()
    for name in progress.each(list(chosen), "Policies"):
        with cautions.collecting() as caught:
            runs[name] = simulate(market, chosen[name], lifetime, paired=True, **settings)
        for text in caught:
            warned.setdefault(text, []).append(name)
    for text, names in warned.items():
        whose = f"For {', '.join(names)}: " * (len(names) < len(runs))
        cautions.warn(whose + text, stacklevel=3)
    _warn_of_absent_jobs(next(iter(runs.values())))
    ignoring = value_ignoring_outcomes(market, life) / solve_known_types(market, life).value
    return Comparison(runs, ignoring, optimum)


def _within_time(
    market: Market,
    lifetime: Life,
    life: Life,
    policies: dict[str, Any],
    settings: dict[str, Any],
    least_scale: Any,
    budget: Budget,
    time_limit: float,
) -> dict[str, Any]:
    """The settings, with a plan made in time, and as large a run as a trial says will fit.

    The scale is cut first. No run is cut to less than a market takes to fill, and one more life.
    """
    if any(getattr(policy, "name", "") == "planned" for policy in policies.values()):
        plan = make_plan(market, life, budget.part(seconds=PLAN_TIME).deadline)
        settings = {"plan": plan} | settings
    seconds = sum(_decision_time(market, each, lifetime, settings) for each in policies.values())
    seconds *= market.total_mass
    warmup, periods = settings["warmup"], settings["periods"]
    affordable = RUNS_TIME * budget.seconds_left / (seconds * (warmup + periods))
    if affordable >= settings["scale"]:
        return settings
    settings = settings | {"scale": max(_two_digits(affordable), least_scale)}
    share = affordable / least_scale
    if share >= 1:
        return settings
    lives = as_lifetime(life)
    warmup = max(int(share * warmup), min(warmup, filling_time(lives)))
    periods = max(int(share * periods), min(periods, math.ceil(lives.mean)), BATCHES)
    needed = seconds * least_scale * (warmup + periods)
    if needed > max(time_limit, 1):
        raise TooLargeError(
            f"With these lives a market takes {warmup:,} periods to fill, and the runs would need "
            f"about {needed:.2g} s. Allow {math.ceil(4 * needed):,} s, or compare fewer policies."
        )
    warnings.warn(
        f"The time limit cut the runs to {periods:,} periods, after a warm-up of {warmup:,} in "
        f"place of {settings['warmup']:,}. The queues may not have settled.",
        stacklevel=3,
    )
    return settings | {"warmup": warmup, "periods": periods}


def _decision_time(market: Market, policy: Any, lifetime: Life, settings: dict[str, Any]) -> float:
    """The seconds that one decision takes, by trial runs."""
    trial: dict[str, Any] = settings | {"periods": BATCHES, "warmup": 0, "paired": True}
    policy = (
        copy.deepcopy(policy) if hasattr(policy, "observe") else policy
    )  # It must not learn here.
    with cautions.collecting():
        simulate(market, policy, lifetime, **trial)  # The first run loads compiled code.
        while True:
            began = time.monotonic()
            decisions = simulate(market, policy, lifetime, **trial).decisions
            seconds = time.monotonic() - began
            if seconds > TRIAL_SECONDS or trial["periods"] >= settings["periods"]:
                return seconds / decisions
            trial["periods"] *= 2


def _usable(market: Market) -> Array:
    """The capacities, up to what all the workers together could do."""
    return np.minimum(market.capacity, market.total_mass)


def _rare_capacity(market: Market) -> float:
    """The capacity of the rarest job that matters."""
    rising = np.sort(_usable(market))
    matters = rising[rising.cumsum() > RARE_SHARE * rising.sum()]
    return float(matters[0]) if len(matters) else market.total_mass


def _scale(market: Market, life: Life, periods: int) -> float:
    affordable = MOST_WORK / periods / (len(market.jobs) + OVERHEAD) / market.total_mass
    steady = (as_lifetime(life).kind == "observed") * OBSERVED_HEADCOUNT / market.total_mass
    return _two_digits(min(max(RARE_RATE / _rare_capacity(market), steady), affordable))


def _two_digits(scale: float) -> float:
    """A scale in two digits, so that it is easy to type again."""
    return float(f"{scale:.2g}")


def _warn_of_absent_jobs(run: Simulation) -> None:
    market = run.market
    usable = _usable(run.market)
    absent = (run.jobs["arrived"] == 0) & (run.scale * usable * run.periods < 10) & (usable > 0)
    if absent.any():
        cautions.warn(
            f"No job of the type {some_of(np.array(market.jobs)[absent].tolist())} arrived. Those "
            f"have {usable[absent].sum() / usable.sum():.2g} of the capacity. Raise --scale, or "
            "pool rare jobs with `fit --min-matches`.",
            stacklevel=4,
        )
