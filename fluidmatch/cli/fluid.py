"""The commands of the fluid model: analyze, evaluate and curve."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import fluidmatch as fm
from fluidmatch.cli import options as o
from fluidmatch.cli.terminal import fields_of, life_fields, names_of, show
from fluidmatch.support.errors import InputError, one_of
from fluidmatch.support.paths import is_file

if TYPE_CHECKING:
    from fluidmatch.dynamics.policy import Policy
    from fluidmatch.model.lifetime import Life


def analyze(
    market: o.MarketName = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    as_json: o.AsJson = False,
) -> None:
    """Explain a market: scarce jobs, learning goals and the constant C.

    Examples:
      fluidmatch analyze difficult-pair
      fluidmatch analyze my-market.csv --json
    """
    result = fm.analyze(o.open_market(market, encoding, sheet))
    known, goals = result.known, result.goals
    fields = {
        "known_types_value": known.value,
        "known_types_routing": known.routing,
        "known_types_prices": known.prices,
        "constant": goals.constant,
        "is_lower_bound": goals.is_lower_bound,
        "type_constants": goals.type_constants,
        "theorem_applies": result.theorem_applies,
        "difficult_pairs": goals.difficult_pairs,
        "price_ranges": result.price_ranges,
        "paths": result.paths,
    }
    show(result, fields | names_of(known.market), as_json)


def evaluate(
    market: o.MarketName = None,
    lifetime: o.Lifetime = "30",
    lifetimes: o.Lifetimes = "fixed",
    quit: o.Quit = None,
    policy: Annotated[
        str,
        typer.Option(help="optimal, deem, learn-then-exploit, greedy, thompson, ucb, or a file."),
    ] = "deem",
    method: Annotated[str, typer.Option(help="auto, tree, lattice or sampled.")] = "auto",
    samples: Annotated[str, typer.Option(help="The most workers to sample.")] = "2e6",
    seed: o.Seed = 0,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    as_json: o.AsJson = False,
) -> None:
    """Give a policy's payoff and regret, and any jobs that it overuses.

    Examples:
      fluidmatch evaluate difficult-pair -N 1e12 --policy deem
      fluidmatch evaluate expert-novice -N 100 --policy greedy
      fluidmatch evaluate chain -N 30 --policy policy.csv
    """
    loaded, n = o.market_and_life(market, encoding, sheet, lifetime, lifetimes, quit)
    chosen = fluid_policy(policy, loaded, n)
    result = fm.evaluate(loaded, chosen, n, method, o.whole(samples, "--samples"), seed)
    keys = (
        "feasible value regret lifetime_regret standard_error routing method lifetime "
        "priced_lifetime_regret overused regret_split truncation note"
    )
    show(result, fields_of(result, keys) | names_of(loaded) | life_fields(loaded, n), as_json)


def equilibrium(
    market: o.MarketName = None,
    policy: Annotated[
        str, typer.Option(help="greedy, thompson, ucb, or one of the simple rules.")
    ] = "thompson",
    lifetime: o.Lifetime = "30",
    lifetimes: o.Lifetimes = "fixed",
    quit: o.Quit = None,
    method: Annotated[str, typer.Option(help="auto, lattice or sampled.")] = "auto",
    samples: Annotated[str | None, typer.Option(help="How many workers to sample.")] = None,
    seed: o.Seed = 0,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    as_json: o.AsJson = False,
) -> None:
    """Give a rule's payoff and regret, at the prices that clear the jobs.

    Examples:
      fluidmatch equilibrium expert-novice --policy thompson -N 100
      fluidmatch equilibrium chain --policy running-average -N 8
    """
    loaded, n = o.market_and_life(market, encoding, sheet, lifetime, lifetimes, quit)
    result = fm.equilibrium(
        loaded, policy.lower(), n, method, seed=seed, **o.counts(samples=samples)
    )
    keys = "feasible value regret lifetime_regret standard_error prices routing method lifetime "
    fields = fields_of(result, keys + "overused note")
    show(result, fields | names_of(loaded) | life_fields(loaded, n), as_json)


def curve(
    market: o.MarketName = None,
    lifetimes: Annotated[str, typer.Option(help="Comma-separated values of N.")] = "10,30,100,1000",
    distribution: Annotated[
        str, typer.Option(help="Of the lives: fixed, poisson or geometric, with those means.")
    ] = "fixed",
    policies: Annotated[
        str, typer.Option(help="More to show, such as greedy,thompson, or a policy's file.")
    ] = "",
    out: o.TableOrFigure = None,
    tolerance: o.Tolerance = 0.01,
    effort: o.Effort = 0.2,
    time_limit: o.TimeLimit = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    as_json: o.AsJson = False,
) -> None:
    """Trace Theorem 5.1's regret curves, and fit their slope beside C.

    Examples:
      fluidmatch curve difficult-pair --lifetimes 10,100,1e4,1e6
      fluidmatch curve my-market.toml --policies greedy,thompson --out curve.png
    """
    wanted = [o.whole(item, "--lifetimes") for item in o.items(lifetimes)]
    loaded = o.open_market(market, encoding, sheet)
    o.check_table_or_figure(out, market)
    one_of(distribution.lower(), ("fixed", "poisson", "geometric"), "distribution")
    lives = [
        o.life(loaded, mean, distribution, ",".join("0" * len(loaded.values))) for mean in wanted
    ]
    others = {
        name: fm.load_policy(name, loaded) if Path(name).suffix else name.lower()
        for name in o.items(policies)
    }
    result = fm.regret_curve(loaded, lives, tolerance, effort, time_limit, others)
    records = result.table()
    named = {Path(market or o.DEFAULT_MARKET).stem: result}
    o.save_table_or_figure(out, records, lambda: fm.figures.plot_theorem(named, excess=True))
    fields = {
        "constant": result.constant,
        "is_lower_bound": result.is_lower_bound,
        "regime": result.regime,
        "regime_reason": result.regime_reason,
        "period": result.period,
        "slope": result.slope,
        "slope_between": result.slope_between,
    }
    show(result, fields | {"points": records}, as_json)


def fluid_policy(
    name: str, market: fm.Market, lifetime: Life, others: tuple[str, ...] = ()
) -> Policy:
    """A fluid policy by name, or from a file. `others` are more names to list in an error."""
    from fluidmatch.simulation.named import FLUID_POLICIES

    if name.lower() in FLUID_POLICIES:
        return FLUID_POLICIES[name.lower()](market, lifetime)
    if Path(name).suffix or is_file(name):
        return fm.load_policy(name, market)
    if name in ("planned", "known-types"):
        raise InputError(f"The policy {name!r} plays against queues. Use `fluidmatch simulate`.")
    return FLUID_POLICIES[one_of(name, dict.fromkeys([*others, *FLUID_POLICIES]), "policy")](
        market, lifetime
    )
