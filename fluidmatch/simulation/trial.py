"""One market of a sweep: the random markets, and what is measured on each."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from fluidmatch.model.groups import same_group
from fluidmatch.model.lifetime import Life, mean_life
from fluidmatch.model.market import Market
from fluidmatch.optimal.action_values import ActionValues
from fluidmatch.optimal.solve import solve
from fluidmatch.simulation.compare import EFFORT, OPTIMAL, compared, made_in
from fluidmatch.simulation.fingerprint import fingerprint
from fluidmatch.simulation.queue_policy import QueuePolicy, practical_divergence
from fluidmatch.simulation.queues import MAX_BUFFER, usual_buffer
from fluidmatch.simulation.simulate import (
    BATCHES,
    SCALE,
    busiest_job,
    usual_periods,
)
from fluidmatch.support import cautions
from fluidmatch.support.errors import real_number, whole_number
from fluidmatch.support.seeds import Seed, check_seed

MAX_MARKETS = 100_000


@dataclass(frozen=True)
class Scenario:
    """One reading of section 7's experiment.

    Parameters
    ----------
    buffer
        B, the longest queue; by default as for `simulate`. With 0, unused jobs expire.
    scale
        τ, as for `simulate`.
    periods
        The periods measured; by default as for `simulate`.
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

    buffer: int | None = None
    scale: float = SCALE
    periods: int | None = None
    may_idle: bool = True
    literal: bool = False

    def __post_init__(self) -> None:
        self.__dict__["scale"] = real_number(self.scale, "The scale", low=1 / 3)
        if self.buffer is not None:
            self.__dict__["buffer"] = whole_number(self.buffer, "The buffer", 0, MAX_BUFFER)
        if self.periods is not None:
            self.__dict__["periods"] = whole_number(self.periods, "The number of periods", BATCHES)

    def read(self, market: Market, lifetime: Life) -> Market:
        """A market, with the masses of this reading."""
        return market.replaced(mass=market.mass * mean_life(lifetime)) if self.literal else market

    def settled(self, markets: Iterable[Market], lifetime: Life) -> Scenario:
        """The scenario with its defaults as numbers, but for a buffer that differs by market."""
        buffer = self.buffer
        if buffer is None:
            read = (self.read(market, lifetime) for market in markets)
            sizes = {usual_buffer(self.scale * busiest_job(market)) for market in read}
            buffer = sizes.pop() if len(sizes) == 1 else None
        return replace(self, buffer=buffer, periods=self.periods or usual_periods(lifetime))

    def __str__(self) -> str:
        extras = [
            f"scale {self.scale:g}" * (self.scale != SCALE),
            "no idling" * (not self.may_idle),
            "literal rates" * self.literal,
        ]
        buffer = "B to suit each market" if self.buffer is None else f"B = {self.buffer}"
        return ", ".join(filter(None, [buffer, *extras]))


@dataclass(frozen=True)
class Settings:
    """Everything that a market's result depends on, besides its number. `own` has, by name, the
    policies that are not simply the built-in ones of those names."""

    seed: int
    lifetime: Life
    policies: tuple[str, ...]
    scenarios: tuple[Scenario, ...]
    own: dict[str, Any] = field(default_factory=dict, hash=False)

    def to_dict(self) -> dict[str, Any]:
        """The settings in JSON's types. A user's code is there as its fingerprint."""
        entries = {
            "seed": self.seed,
            "lifetime": self.lifetime
            if isinstance(self.lifetime, int)
            else self.lifetime.to_dict(),
            "policies": list(self.policies),
            "scenarios": [asdict(scenario) for scenario in self.scenarios],
        }
        own = {
            name: policy.to_dict() if type(policy) is QueuePolicy else {"code": fingerprint(policy)}
            for name, policy in self.own.items()
        }
        return entries | ({"own": own} if own else {})

    def policy(self, name: str, scenario: Scenario) -> Any:
        """A fresh one for a run, so that no run depends on which others its process has made."""
        policy = self.own.get(name) or (name if name == OPTIMAL else QueuePolicy(name))
        if isinstance(policy, QueuePolicy):
            return replace(policy, may_idle=policy.may_idle and scenario.may_idle)
        return copy.deepcopy(policy)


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
    count = whole_number(count, "The number of markets", most=MAX_MARKETS)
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
        read = scenario.read(market, lifetime)
        if read not in solved:
            solved[read] = solve(
                read, lifetime, effort=1.0 if isinstance(lifetime, int) else EFFORT
            )
        best = solved[read]
        policies = made_in(
            best, {name: settings.policy(name, scenario) for name in settings.policies}
        )
        plans = any(getattr(policy, "name", "") == "planned" for policy in policies.values())
        options: dict[str, Any] = {"seed": seed, "plan": ActionValues.of(best) if plans else None}
        options |= {"scale": scenario.scale, "buffer": scenario.buffer, "periods": scenario.periods}
        found = compared(best, lifetime, policies, options)
        ratios = {"ceiling": found.ceiling} | {name: found.ratio[name] for name in policies}
        results.append({"ratio": ratios, "standard_error": found.standard_error})
    rivals = same_group(market) & ~np.eye(len(market.workers), dtype=bool)
    alike = rivals & ~practical_divergence(market, mean_life(lifetime)).any(axis=2)
    return {
        "number": number,
        "market": market.to_dict(),
        "indistinguishable": {"either": bool(alike.any()), "both": bool((alike & alike.T).any())},
        "scenarios": results,
    }
