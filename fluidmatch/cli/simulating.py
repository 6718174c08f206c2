"""The commands that run policies against queues: simulate and compare."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import fluidmatch as fm
from fluidmatch.cli import options as o
from fluidmatch.cli.fluid import fluid_policy
from fluidmatch.cli.terminal import fields_of, life_fields, show
from fluidmatch.support.errors import InputError

if TYPE_CHECKING:
    from fluidmatch.model.lifetime import Life

Warmup = Annotated[str | None, typer.Option(help="Periods before those; enough to settle.")]
Arrivals = Annotated[str, typer.Option(help="Of workers: fixed or binomial. Or poisson, jobs too.")]
Schedule = Annotated[
    str | None, typer.Option(metavar="1,1,0", help="The jobs' relative rates over a cycle.")
]
ArrivalChance = Annotated[float, typer.Option(help="Of each trial in a binomial arrival.")]
PriceScale = Annotated[
    str | None, typer.Option(help="An empty queue's price; to suit the payoffs. The paper's is 1.")
]


def simulate(
    market: o.MarketName = None,
    lifetime: o.Lifetime = "30",
    policy: Annotated[
        str,
        typer.Option(help="A name, such as planned, deem, running-average or optimal; or a file."),
    ] = "planned",
    scale: o.Scale = 30.0,
    buffer: o.Buffer = None,
    periods: o.Periods = None,
    warmup: Warmup = None,
    seed: o.Seed = 0,
    paired: Annotated[
        bool, typer.Option("--paired", help="Give every policy the same luck, as compare does.")
    ] = False,
    arrivals: Arrivals = "fixed",
    lifetimes: o.Lifetimes = "fixed",
    quit: o.Quit = None,
    arrival_chance: ArrivalChance = 0.5,
    schedule: Schedule = None,
    idle: o.Idle = True,
    price_scale: PriceScale = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw prices and queues to a .png, .svg or .pdf.")
    ] = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    as_json: o.AsJson = False,
) -> None:
    """Run a policy with whole workers, random arrivals and queues.

    Examples:
      fluidmatch simulate chain -N 30 --policy planned
      fluidmatch simulate chain --policy deem --buffer 1000 --plot queues.png
      fluidmatch simulate chain --buffer 0 --arrivals poisson --schedule 1,1,1,1,1,0.5,0.5
    """
    loaded, n = o.market_and_life(market, encoding, sheet, lifetime, lifetimes, quit)
    o.check_plot(plot, [market, policy])
    result = fm.simulate(
        loaded,
        _policy(policy, loaded, n, idle, price_scale),
        n,
        scale=scale,
        seed=seed,
        paired=paired,
        arrivals=arrivals,
        arrival_chance=arrival_chance,
        schedule=None if schedule is None else o.numbers(schedule, "--schedule"),
        **o.counts(buffer=buffer, periods=periods, warmup=warmup),
    )
    o.save_figure(plot, result.plot)
    keys = (
        "ratio standard_error routing unmatched turned_away lost_jobs "
        "scale buffer periods warmup seed absent"
    )
    show(result, fields_of(result, keys), as_json)


def compare(
    market: o.MarketName = None,
    lifetime: o.Lifetime = "30",
    policies: Annotated[
        str, typer.Option("--policies", "--policy", help="Comma-separated names or files.")
    ] = "ucb,thompson,greedy,deem,planned,known-types",
    scale: Annotated[
        float | None, typer.Option(help="Workers present for each unit of mass; to suit the jobs.")
    ] = None,
    buffer: o.Buffer = None,
    periods: Annotated[
        str | None, typer.Option(help="Periods measured; 1,000 or 20 lives.")
    ] = None,
    warmup: Warmup = None,
    seed: o.Seed = 0,
    arrivals: Arrivals = "fixed",
    lifetimes: o.Lifetimes = "fixed",
    quit: o.Quit = None,
    arrival_chance: ArrivalChance = 0.5,
    schedule: Schedule = None,
    idle: o.Idle = True,
    price_scale: PriceScale = None,
    effort: Annotated[float, typer.Option(help="For the ceiling, where it is a bracket.")] = 0.1,
    time_limit: o.TimeLimit = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the payoffs to a .png, .svg or .pdf.")
    ] = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    as_json: o.AsJson = False,
) -> None:
    """Find which policy earns most on a market, and what learning gains.

    Examples:
      fluidmatch compare chain -N 30
      fluidmatch compare my-market.toml --policies greedy,planned --plot policies.png
    """
    loaded, n = o.market_and_life(market, encoding, sheet, lifetime, lifetimes, quit)
    names = o.items(policies)
    if len({name.lower() for name in names}) < len(names):
        raise InputError(f"--policies is {policies!r}; give each policy once.")
    o.check_plot(plot, [market, *names])
    result = fm.compare(
        loaded,
        n,
        {name: _policy(name, loaded, n, idle, price_scale) for name in names},
        scale=scale,
        seed=seed,
        effort=effort,
        time_limit=time_limit,
        arrivals=arrivals,
        arrival_chance=arrival_chance,
        schedule=None if schedule is None else o.numbers(schedule, "--schedule"),
        **o.counts(buffer=buffer, periods=periods, warmup=warmup),
    )
    o.save_figure(plot, result.plot)
    fields = fields_of(
        result, "ratio standard_error best ignoring_outcomes ceiling ceiling_between"
    )
    settings = fields_of(result.runs[result.best], "lifetime scale buffer periods warmup seed")
    show(result, fields | {"policies": result.table()} | settings | life_fields(loaded, n), as_json)


def _policy(name: str, market: fm.Market, lifetime: Life, idle: bool, price: str | None) -> Any:
    """A queue policy by name, or else a fluid one."""
    from fluidmatch.simulation.rules import EVERY_NAME

    if name.lower() in EVERY_NAME:
        return fm.QueuePolicy(name.lower(), idle, price_scale=_price_scale(price))
    return fluid_policy(name, market, lifetime, EVERY_NAME)


def _price_scale(text: str | None) -> float | str | None:
    from fluidmatch.tables.cells import parse_number

    if text is None or text.lower() == "auto":
        return text and "auto"
    return parse_number(text.strip(), "--price-scale")
