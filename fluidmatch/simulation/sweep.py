"""Section 7's experiment: every policy on many random markets."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

import fluidmatch
from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import Market, check_life
from fluidmatch.simulation.compare import OPTIMAL, queue_policies
from fluidmatch.simulation.comparison import YARDSTICK
from fluidmatch.simulation.named import is_maker
from fluidmatch.simulation.plugin import Chooser
from fluidmatch.simulation.queue_policy import QueuePolicy, follows_section_7
from fluidmatch.simulation.rules import EVERY_NAME, NAMES
from fluidmatch.simulation.runners import check_sendable, run_locally, run_on_cluster
from fluidmatch.simulation.store import Store
from fluidmatch.simulation.trial import MAX_MARKETS, Scenario, Settings, random_markets
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError, one_of, several, whole_number
from fluidmatch.support.paths import PathLike
from fluidmatch.support.resources import core_count
from fluidmatch.support.seeds import Seed, check_seed
from fluidmatch.support.text import Summary, rows_of, table
from fluidmatch.tables.writing import write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

USUAL = Scenario()
COLUMNS = "market", "scenario", "policy", "ratio", "standard_error"


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Summary):
    """`records` has each finished market in order, and `failures` the error of each other one, by
    its number from 0. `resumed` of the records were already stored."""

    settings: Settings
    records: tuple[dict[str, Any], ...]
    failures: dict[int, str]
    resumed: int

    @property
    def columns(self) -> tuple[str, ...]:
        """The policies, then "ceiling" for W^N / V*."""
        return (*self.settings.policies, "ceiling")

    def ratios(self, policy: str, scenario: int = 0) -> Array:
        """Payoff over V* in each market, for a policy or for "ceiling"."""
        one_of(policy, self.columns, "policy")
        return np.array([record["scenarios"][scenario]["ratio"][policy] for record in self.records])

    def mean(self, policy: str, scenario: int = 0) -> tuple[float, float]:
        """The mean ratio, and its standard error over markets (NaN with fewer than two)."""
        return _mean_and_error(self.ratios(policy, scenario))

    def difference(self, policy: str, other: str, scenario: int = 0) -> tuple[float, float]:
        """The mean lead of one policy over another, and its standard error. Both ran on the same
        markets, so that is far less than the errors of their own means."""
        return _mean_and_error(self.ratios(policy, scenario) - self.ratios(other, scenario))

    @property
    def best(self) -> str:
        """The policy that earned most in the first scenario, of those that have to learn."""
        learners = [name for name in self.settings.policies if name != YARDSTICK]
        return max(learners or self.settings.policies, key=lambda name: self.mean(name)[0])

    @property
    def is_papers(self) -> bool:
        """Whether section 7's recipe could have drawn every market."""
        return all(follows_section_7(Market.from_dict(r["market"])) for r in self.records)

    @property
    def indistinguishable(self) -> dict[str, int]:
        """The markets with a practically indistinguishable pair, "either" way or "both"."""
        return {
            way: sum(r["indistinguishable"][way] for r in self.records)
            for way in ("either", "both")
        }

    def table(self) -> list[dict[str, Any]]:
        """A record for each market, scenario and policy, which a data frame takes."""
        return [
            {"market": record["number"], "scenario": str(scenario), "policy": name, "ratio": ratio}
            | {"standard_error": result["standard_error"].get(name, 0.0)}
            for record in self.records
            for scenario, result in zip(self.settings.scenarios, record["scenarios"], strict=True)
            for name, ratio in result["ratio"].items()
        ]

    def plot(self, *, ax: Any = None) -> Figure:
        """Each policy's distribution over the markets, in the first scenario."""
        return fluidmatch.figures.plot_sweep(self, ax=ax)

    def __str__(self) -> str:
        scenarios = self.settings.scenarios
        alike = self.indistinguishable
        rows = [
            [
                name,
                *("{:.4f} ± {:.4f}".format(*self.mean(name, k)) for k in range(len(scenarios))),
                "{:+.4f} ± {:.4f}".format(*self.difference(name, self.best)) * (name != self.best),
            ]
            for name in self.columns
        ]
        header = ["policy", *map(str, scenarios), f"against {self.best}, paired"]
        lines = [
            f"Mean payoff over V* ± standard error, over {len(self.records)} markets at N = "
            f"{self.settings.lifetime}. The ceiling is W^N / V*.",
            table(header, rows).replace(" ± nan", "         "),
        ]
        lines += [
            f"Markets with a practically indistinguishable pair: {alike['either']} in either "
            f"direction of KL, {alike['both']} in both."
        ] * self.is_papers
        return "\n".join(lines + [f"Market {n} failed: {why}" for n, why in self.failures.items()])


def _mean_and_error(x: Array) -> tuple[float, float]:
    error = float(x.std(ddof=1)) / math.sqrt(len(x)) if len(x) > 1 else math.nan
    return float(x.mean()) if len(x) else math.nan, error


def sweep(
    markets: int | Market | Iterable[Market] = 350,
    out: PathLike | None = None,
    *,
    seed: Seed = 1,
    lifetime: Life = 30,
    policies: Iterable[Any] | Mapping[str, Any] = NAMES,
    scenarios: Scenario | Iterable[Scenario] = (USUAL,),
    workers: int | None = None,
    scheduler: str | None = None,
) -> Sweep:
    """Simulate each policy on each market, beside the market's ceiling.

    Parameters
    ----------
    markets
        How many of `random_markets(seed=seed)`, or a list of your own.
    out
        A folder. Each market is stored as it finishes, and a second call resumes.
    seed
        For the markets and the runs.
    lifetime
        N, or a `Lifetime`.
    policies
        Anything that `simulate` takes, or a dict of such by the names to show. Each run gets a deep
        copy. A folder remembers each policy's code and attributes, and refuses another of its name.
        One may also be "optimal", or a function that makes one from a market and a lifetime.
    scenarios
        The `Scenario` or several in which to run them.
    workers
        Local processes; all cores by default. The results do not depend on it.
    scheduler
        The address of a Dask scheduler, to use in place of local processes.

    Returns
    -------
    Sweep
        The runs. `mean(policy)` gives a mean ratio to V* with its standard error, `ratios(policy)`
        that of each market, and `failures` any markets that failed.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> short = fm.Scenario(periods=100)
    >>> result = fm.sweep(2, lifetime=5, policies=["greedy"], scenarios=[short], workers=1)
    >>> len(result.ratios("greedy"))
    2
    """
    seed = check_seed(seed)
    listed = isinstance(markets, Market | Iterable)
    given = (
        several(markets, MAX_MARKETS, "markets")
        if listed
        else random_markets(cast(int, markets), seed)
    )
    lives = [check_life(market, lifetime) for market in given]
    names, own = _checked_policies(policies)
    readings = tuple(several(scenarios))
    if not all(isinstance(reading, Scenario) for reading in readings):
        raise InputError(f"scenarios is {scenarios!r}; give some such as Scenario(buffer=1000).")
    if not (given and names and readings):
        raise InputError("A sweep needs at least one market, one policy and one scenario.")
    readings = tuple(reading.settled(given, lives[0]) for reading in readings)
    settings = Settings(seed, lives[0], names, readings, own)
    workers = (
        core_count()
        if workers is None
        else whole_number(workers, "The number of workers", most=1024)
    )
    if scheduler or min(workers, len(given)) > 1:
        check_sendable(own)
    store = None if out is None else Store(out, settings)
    done = {n: r for n, m in enumerate(given) if store and (r := store.read(n, m))}
    todo = {n: market for n, market in enumerate(given) if n not in done}
    resumed = len(done)
    failures = {}
    if todo:
        progress.report("Markets", resumed / len(given))
        run = (
            run_on_cluster(todo, settings, scheduler)
            if scheduler
            else run_locally(todo, settings, workers)
        )
        with closing(run):
            for record in run:
                if "error" in record:
                    failures[record["number"]] = record["error"]
                else:
                    done[record["number"]] = record
                    if store:
                        store.write(record)
                progress.report("Markets", (len(done) + len(failures)) / len(given))
    result = Sweep(
        settings, tuple(done[n] for n in sorted(done)), dict(sorted(failures.items())), resumed
    )
    if warned := [record for record in result.records if record["warnings"]]:
        first = warned[0]
        warnings.warn(
            f"{len(warned)} markets gave warnings. Market {first['number']}: "
            f"{first['warnings'][0]}",
            stacklevel=2,
        )
    if store:
        write_table(store.results, rows_of(result.table()) if result.records else [COLUMNS])
    return result


def _checked_policies(policies: Any) -> tuple[tuple[str, ...], dict[str, Any]]:
    """All the names, and the policies that their names do not describe.

    A dict that holds no policy, such as a table of results by name, counts as its keys.
    """
    if not isinstance(policies, Mapping) or not any(map(_is_policy, policies.values())):
        given = several(policies)
        policies = [p for k, p in enumerate(given) if not (isinstance(p, str) and p in given[:k])]
    named = queue_policies(policies) if policies else {}
    for name, policy in named.items():
        if name == "ceiling":
            raise InputError("'ceiling' is the name of W^N / V* in a sweep. Choose another.")
        if not _is_policy(policy):
            raise InputError(
                f"The policy {name!r} is {policy!r}. Give a built-in one's name, a QueuePolicy, a "
                "function of the history, or an instance of a class with a method choose(visit)."
            )
    usual: dict[str, Any] = {name: QueuePolicy(name) for name in EVERY_NAME} | {OPTIMAL: OPTIMAL}
    return tuple(named), {name: p for name, p in named.items() if p != usual.get(name)}


def _is_policy(thing: object) -> bool:
    is_instance = not isinstance(thing, type) or is_maker(thing)
    return is_instance and (isinstance(thing, str | QueuePolicy | Chooser) or callable(thing))
