"""One market of a sweep: the random markets, and what is measured on each."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fluidmatch.groups import same_group
from fluidmatch.market import Market
from fluidmatch.optimal.action_values import ActionValues
from fluidmatch.optimal.solve import solve
from fluidmatch.simulation.queue_policy import QueuePolicy, practical_divergence
from fluidmatch.simulation.queues import MAX_BUFFER
from fluidmatch.simulation.simulate import BATCHES, SCALE, simulate
from fluidmatch.support import cautions
from fluidmatch.support.errors import real_number, whole_number
from fluidmatch.support.seeds import Seed, check_seed
from fluidmatch.theory.known_types import solve_known_types


@dataclass(frozen=True)
class Scenario:
    """One reading of section 7's experiment.

    Parameters
    ----------
    buffer
        B, the longest queue.
    scale
        τ, as for `simulate`.
    periods
        The periods measured.
    may_idle
        Whether a worker idles when no job's adjusted payoff is positive.
    literal
        Take the paper's ρ̂(i) = 1, so that masses are N. By default ρ(i) = 1.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> fm.Scenario(buffer=1000).buffer
    1000
    """

    buffer: int = 100
    scale: float = SCALE
    periods: int = 2000
    may_idle: bool = True
    literal: bool = False

    def __post_init__(self) -> None:
        self.__dict__.update(
            buffer=whole_number(self.buffer, "The buffer", most=MAX_BUFFER),
            scale=real_number(self.scale, "The scale", low=1 / 3),
            periods=whole_number(self.periods, "The number of periods", least=BATCHES),
        )

    def __str__(self) -> str:
        extras = [
            f"scale {self.scale:g}" * (self.scale != SCALE),
            "no idling" * (not self.may_idle),
            "literal rates" * self.literal,
        ]
        return ", ".join(filter(None, [f"B = {self.buffer}", *extras]))


@dataclass(frozen=True)
class Settings:
    """Everything that a market's result depends on, besides its number."""

    seed: int
    lifetime: int
    policies: tuple[str, ...]
    scenarios: tuple[Scenario, ...]


def random_markets(count: int = 350, seed: Seed = 1) -> list[Market]:
    """Section 7's markets: 3 by 3, with uniform payoffs, masses of 1, and capacities uniform on
    [0.5, 1.5]. A longer list starts with the shorter one.

    Parameters
    ----------
    count
        How many.
    seed
        A whole number, a numpy generator, or None for a fresh one.

    Returns
    -------
    list[Market]
        A list of the markets.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> [market.payoff.shape for market in fm.random_markets(2)]
    [(3, 3), (3, 3)]
    """
    count = whole_number(count, "The number of markets", most=100_000)
    rng = np.random.default_rng(check_seed(seed))
    return [Market(rng.random((3, 3)), np.ones(3), rng.uniform(0.5, 1.5, 3)) for _ in range(count)]


def run_trial(number: int, market: Market, settings: Settings) -> dict[str, Any]:
    """The market's record, or a record of its failure. Running it twice gives the same."""
    try:
        with cautions.collecting() as caught:
            record = _measure(number, market, settings)
        return record | {"warnings": sorted(set(caught))}
    except Exception as error:
        return failure(number, error)


def failure(number: int, error: BaseException) -> dict[str, Any]:
    """The record of a market that could not be run."""
    return {"number": number, "error": f"{type(error).__name__}: {error}"}


def _measure(number: int, market: Market, settings: Settings) -> dict[str, Any]:
    lifetime = settings.lifetime
    solved = {}
    results = []
    seed = int(np.random.SeedSequence([settings.seed, number]).generate_state(1)[0])
    for scenario in settings.scenarios:
        mass = market.mass * (lifetime if scenario.literal else 1)
        read = market.replaced(mass=mass)
        if read not in solved:
            best = solve(read, lifetime)
            solved[read] = best, ActionValues.of(best) if "planned" in settings.policies else None
        best, plan = solved[read]
        runs = {
            name: simulate(
                read,
                QueuePolicy(name, scenario.may_idle),
                lifetime,
                scale=scenario.scale,
                buffer=scenario.buffer,
                periods=scenario.periods,
                seed=seed,
                plan=plan,
            )
            for name in settings.policies
        }
        ceiling = best.upper_bound / solve_known_types(read).value
        results.append(
            {
                "ratio": {"ceiling": ceiling} | {name: run.ratio for name, run in runs.items()},
                "standard_error": {name: run.standard_error for name, run in runs.items()},
            }
        )
    rivals = same_group(market) & ~np.eye(len(market.workers), dtype=bool)
    alike = rivals & ~practical_divergence(market, lifetime).any(axis=2)
    return {
        "number": number,
        "market": market.to_dict(),
        "indistinguishable": {"either": bool(alike.any()), "both": bool((alike & alike.T).any())},
        "scenarios": results,
    }
