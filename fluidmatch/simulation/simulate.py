"""The simulated market of section 7.2."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from fluidmatch.dynamics.policy import Policy, check_policy
from fluidmatch.dynamics.table import TablePolicy
from fluidmatch.model.groups import groups_of
from fluidmatch.model.lifetime import Life, Lifetime, as_lifetime, mean_life
from fluidmatch.model.market import Market, check_life, named_life
from fluidmatch.optimal.action_values import ActionValues
from fluidmatch.simulation.arrivals import Arrivals
from fluidmatch.simulation.named import name_of
from fluidmatch.simulation.plan import make_plan
from fluidmatch.simulation.plugin import Chooser, HistoryChooser, PythonRunner
from fluidmatch.simulation.queue_policy import QueuePolicy
from fluidmatch.simulation.queues import (
    MAX_BUFFER,
    PACING,
    Queues,
    endless_jobs,
    new_queues,
    usual_buffer,
)
from fluidmatch.simulation.result import Simulation
from fluidmatch.simulation.warning_signs import warning_signs
from fluidmatch.simulation.workforce import (
    ARRIVED,
    LEFT,
    PRESENT,
    TURNED_AWAY,
    Workforce,
    new_workforce,
    run_periods,
    with_room,
)
from fluidmatch.support import cautions, progress
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import (
    InputError,
    TooLargeError,
    real_number,
    whole_number,
)
from fluidmatch.support.randomness import new_stream
from fluidmatch.support.resources import memory_left
from fluidmatch.support.seeds import Seed, check_seed
from fluidmatch.theory.known_types import check_prices, solve_known_types

SCALE = 30.0
BATCHES = 20
MAX_BYTES = 10**9
MAX_DECISIONS = 10**11
Runner = Callable[..., tuple[int, int]]


def simulate(
    market: Market,
    policy: str | QueuePolicy | Chooser | Policy,
    lifetime: Life,
    *,
    scale: float = SCALE,
    buffer: int | None = None,
    periods: int | None = None,
    warmup: int | None = None,
    seed: Seed = 0,
    arrivals: str = "fixed",
    lifetimes: str = "fixed",
    arrival_chance: float = 0.5,
    plan: ActionValues | None = None,
    paired: bool = False,
    schedule: Any = None,
    prices: Any = None,
) -> Simulation:
    """Run a policy in a market with whole workers, random arrivals and queues of jobs.

    Parameters
    ----------
    market
        The market.
    policy
        A built-in policy's name, a `QueuePolicy`, an object with a method `choose(visit)`, or a WHO
        policy.
    lifetime
        N, the periods in a worker's life, or a `Lifetime`.
    scale
        τ. About τρ(i) workers of type i are present, and τμ(j) jobs arrive a period.
    buffer
        B, the longest queue. By default 100, or more where over 45 jobs arrive a period. With 0,
        an unused job expires at the end of its period, as in section 3.2, and `prices` are fixed.
    periods
        The periods measured; by default the larger of 2,000 and 20 N.
    warmup
        The periods before those. By default, time for two lives and for queues to settle.
    seed
        A whole number, a numpy generator, or None for a fresh one.
    arrivals
        Of workers: "fixed" or "binomial", and jobs are binomial. With "poisson", both are.
    lifetimes
        "fixed", or random with mean N (footnote 6): "poisson" or "geometric". Or "observed", for
        those of a fitted market's records. A `Lifetime` says all this itself.
    arrival_chance
        The chance of each trial in the binomial arrivals.
    plan
        For the planned policy, a table that is already made.
    paired
        Policies that share a seed always meet the same arrivals. With this they also meet the
        workers in the same order, and one draw decides each visit's outcome for them all.
    schedule
        The jobs' relative rates over a cycle, such as `[1, 1, 1, 1, 1, 0, 0]` for a week, or a dict
        of such by job. Each job's mean rate stays its capacity.
    prices
        Fixed prices, in place of the queues'. A built-in policy then takes only a job that is left.
        With a buffer of 0 they are by default p*, or p^N for the planned policy, and move just
        enough within a period to settle ties.

    Returns
    -------
    Simulation
        The payoff's `ratio` to V*, which is a sample with a `standard_error`, the `routing`, and
        the `queues` and `prices` over time.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> run = fm.simulate(fm.load_market("chain"), "greedy", lifetime=10)
    >>> print(f"{run.ratio:.2f} ± {run.standard_error:.3f}")
    0.91 ± 0.001
    """
    lifetime = check_life(market, lifetime)
    modelled = named_life(market, lifetime, lifetimes)
    life = as_lifetime(modelled)
    mean = math.ceil(life.mean)
    seed = check_seed(seed)
    scale = real_number(scale, "The scale", above=True)
    best = scale * solve_known_types(market, life).value
    if best <= 0:
        raise InputError(
            "V* is 0, so there is no ratio to report. Give some job a payoff and a capacity."
        )
    headcount = _check_scale(market, scale)
    source = Arrivals(market, life, scale, seed, arrivals, arrival_chance, schedule)
    rates = np.minimum(source.job_rates, headcount)
    peaks = np.minimum(source.job_rates * source.schedule.max(axis=0), headcount)
    buffer = _check_buffer(buffer, peaks.max())
    cycle = len(source.schedule)
    periods = in_whole_cycles(usual_periods(life), cycle) if periods is None else periods
    periods = whole_number(periods, "The number of periods", least=BATCHES)
    settling = min(10 * buffer / rates[rates > 0].min(initial=np.inf), 10_000)
    warmup = filling_time(life) + math.ceil(settling) if warmup is None else warmup
    warmup = whole_number(warmup, "The warm-up", least=0)
    compiled = isinstance(policy, str | QueuePolicy)
    most = int(MAX_DECISIONS / (1 if compiled else 300) / (headcount + 10))
    if warmup + periods > most:
        raise TooLargeError(
            f"{warmup:,} + {periods:,} periods of {headcount:,.0f} workers is too long a run. At "
            f"this scale {most:,} periods fit, warm-up included; shorten the run or lower the "
            "scale."
        )
    if periods < 10 * mean:
        cautions.warn(
            f"{periods:,} periods are few beside a lifetime of {mean:,}, so the standard error "
            f"is unreliable. Use {20 * mean:,} or more.",
            stacklevel=2,
        )

    if periods % cycle or periods < BATCHES * cycle:
        cautions.warn(
            f"{periods:,} periods are not {BATCHES} or more whole cycles of the schedule, which "
            f"skews the ratio or its standard error. Use {in_whole_cycles(periods, cycle):,}.",
            stacklevel=2,
        )
    policy = QueuePolicy(policy) if isinstance(policy, str) else policy
    # A job that will not arrive even once is not on offer, or UCB would wait for it for ever.
    offered = (scale * market.capacity) * (warmup + periods) >= 1
    if isinstance(policy, QueuePolicy) and policy.name == "planned" and plan is None:
        plan = make_plan(market, modelled)
    scales = policy.scales_for(market) if isinstance(policy, QueuePolicy) else np.ones(1)
    fixed = None
    pacing = PACING * scales.max() / scales * (prices is None)
    if prices is not None or not buffer:
        if isinstance(policy, QueuePolicy) and plan and policy.name == "planned":
            policy, prices = replace(policy, response=0), plan.prices if prices is None else prices
        fixed = check_prices(market, prices, modelled) / scales
    name, runner, window = _runner(
        market, policy, modelled, seed, plan, offered, lifetime, fixed is not None
    )
    luck = new_stream(seed, 3) if paired else None
    counted = policy.counted if isinstance(policy, QueuePolicy) else 0
    workforce = new_workforce(market, life, new_stream(seed, 1), luck, counted)
    queues = new_queues(source.endless, buffer, window, fixed, pacing)
    run = _Run(market, workforce, runner, source, queues, warmup + periods)
    step = max(1, int((2e6 if compiled else 2e4) / (headcount + 20)))
    run.advance(warmup, step)
    start = run.totals()
    unit = cycle if periods >= BATCHES * cycle else 1
    edges = [periods // unit * k // BATCHES * unit for k in range(BATCHES)] + [periods]
    payoffs = [run.advance(b - a, step) for a, b in pairwise(edges)]
    means = payoffs / np.diff(edges) / best
    end = run.totals()
    spent, tally, lost, arrived = (end[k] - start[k] for k in range(4))
    decisions = max(int(spent.sum()), 1)
    matched = spent[:, :-1].sum(axis=0)
    lived = spent.sum(axis=1, keepdims=True)
    if life.quits:
        lived = (lived > 0) * scale * periods * market.mass[:, None]
    present = int(start[1][PRESENT]), int(end[1][PRESENT])
    result = Simulation(
        market,
        lifetime,
        name,
        scale,
        buffer,
        periods,
        warmup,
        seed,
        ratio=float(sum(payoffs) / periods / best),
        standard_error=float(np.std(means, ddof=1) / math.sqrt(BATCHES)),
        routing=spent / np.where(lived > 0, lived, np.nan),
        decisions=decisions,
        unmatched=float(1 - matched.sum() / decisions),
        turned_away=float(tally[TURNED_AWAY] / decisions),
        jobs={
            "queued_before": start[4],
            "arrived": np.where(run.queues.endless, matched, arrived),
            "matched": matched,
            "lost": lost,
            "queued_after": end[4],
        },
        workers={
            "present_before": present[0],
            "arrived": int(tally[ARRIVED]),
            "left": int(tally[LEFT]),
            "present_after": present[1],
        },
        times=np.arange(0, warmup + periods, run.stride),
        queues=run.trace,
        price_scale=scales if np.ptp(scales) else float(scales[0]),
        life=modelled,
        batch_ratios=np.array(means),
        fixed_prices=fixed,
    )
    for text in warning_signs(result, policy):
        cautions.warn(text, stacklevel=2)
    return result


class _Run:
    """A market in motion. It works through short batches of periods, so memory stays flat."""

    def __init__(
        self,
        market: Market,
        workforce: Workforce,
        runner: Runner,
        source: Arrivals,
        queues: Queues,
        length: int,
    ) -> None:
        self.queues = queues
        self._pay = market.outcome_earnings
        self.stride = -(-length // 2000)
        self.trace = np.zeros((-(-length // self.stride), len(workforce.lost)), dtype=np.int64)
        self._runner = runner
        self._source = source
        self._length = length
        self._workforce = workforce
        self._now = 0
        self._arrived = np.zeros_like(workforce.lost)

    def totals(self) -> list[Array]:
        workforce = self._workforce
        counts = (
            workforce.periods,
            workforce.tally,
            workforce.lost,
            self._arrived,
            self.queues.lengths,
        )
        return [count.copy() for count in counts]

    def advance(self, periods: int, step: int) -> float:
        """Run so many periods, and return their payoff."""
        before = self._workforce.results.copy()
        for first in range(0, periods, step):
            batch = self._source.next(min(step, periods - first))
            lengths = np.empty_like(batch.jobs)
            t = 0
            used = 0
            while t < len(lengths):
                self._workforce = with_room(self._workforce, batch.workers[t].sum())
                rest = batch.workers[t:], batch.jobs[t:], batch.lives[used:], lengths[t:]
                done, lives = self._runner(self._workforce, self.queues, *rest)
                t, used = t + done, used + lives
            kept = lengths[-self._now % self.stride :: self.stride]
            self.trace[-(-self._now // self.stride) :][: len(kept)] = kept
            self._now += len(lengths)
            self._arrived += batch.jobs.sum(axis=0)
            progress.report("Simulating", self._now / self._length)
        return float(((self._workforce.results - before) * self._pay).sum())


def _runner(
    market: Market,
    policy: QueuePolicy | Chooser | Policy,
    lifetime: Life,
    seed: int,
    plan: ActionValues | None,
    offered: Array,
    given: Life,
    fixed_prices: bool,
) -> tuple[str, Runner, int]:
    """The policy's name, its loop, and the window of prices that it needs."""
    if isinstance(policy, QueuePolicy):
        rule = policy.rule(market, lifetime, plan, fixed_prices)
        allowed = np.array([offered & market.allowed[g.types[0]] for g in groups_of(market)])

        def compiled(workforce: Workforce, queues: Queues, *batch: Array) -> tuple[int, int]:
            return run_periods(workforce, queues, rule, allowed, allowed.copy(), *batch)

        return policy.name, compiled, policy.window if policy.name == "deem" else 0
    name = name_of(policy)
    if not isinstance(policy, Chooser):
        check_policy(market, policy)
        policy = HistoryChooser(policy, _fixed_lifetime(policy, given))
    return name, PythonRunner(market, policy, seed), 0


def _fixed_lifetime(policy: Policy, given: Life) -> int | None:
    """The age at which a WHO policy starts afresh, if it was made for one fixed length."""
    own = getattr(policy, "lifetime", None)
    if isinstance(own, Lifetime):
        return None
    if isinstance(given, int):
        return given
    tables = [part for part in getattr(policy, "parts", [policy]) if isinstance(part, TablePolicy)]
    if own is None and tables:
        return max(int(table.counts.sum(axis=1).max()) for table in tables) + 1
    return own


def usual_periods(life: Life) -> int:
    """The periods to measure: enough for each of the batches to outlast a life."""
    return max(2000, BATCHES * math.ceil(mean_life(life)))


def in_whole_cycles(periods: int, cycle: int) -> int:
    """At least so many periods, such that each batch of them has whole cycles of a schedule."""
    return cycle * max(math.ceil(periods / cycle), BATCHES)


def filling_time(life: Lifetime) -> int:
    """The periods that an empty market takes to fill with workers."""
    if life.kind == "observed":
        return max(life.longest, 2 * math.ceil(life.mean))
    return (6 if life.is_memoryless else 2) * math.ceil(life.mean)


def _check_scale(market: Market, scale: float) -> float:
    """The mean number of workers present."""
    headcount = scale * market.total_mass
    most = min(MAX_BYTES, memory_left() / 2) / (
        12 * (len(market.workers) + market.chances[0].size + 5)
    )
    advice = f"A scale of {90 / market.total_mass:.3g} gives the 90 workers of section 7."
    if headcount > most:
        raise TooLargeError(
            f"The scale {scale:g} puts {headcount:.3g} workers in the market. The largest scale "
            f"that fits is {most / market.total_mass:.3g}. {advice}"
        )
    if headcount < 1:
        raise InputError(f"The scale {scale:g} puts less than one worker in the market. {advice}")
    return headcount


def busiest_job(market: Market) -> float:
    """The greatest capacity of a job that has a queue, up to what all the workers could do."""
    return min(float(market.capacity[~endless_jobs(market)].max(initial=0.0)), market.total_mass)


def _check_buffer(buffer: int | None, rate: float) -> int:
    better = usual_buffer(rate)
    buffer = better if buffer is None else whole_number(buffer, "The buffer", 0, MAX_BUFFER)
    if 0 < buffer < 1.5 * rate:
        cautions.warn(
            f"A buffer of {buffer:,} is small beside the {rate:,.0f} jobs of one type that arrive "
            f"per period, so many will be lost. Try a buffer of {better:,}.",
            stacklevel=3,
        )
    return buffer
