"""The commands of section 7's market: simulate and sweep."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import fluidmatch as fm
from fluidmatch.cli import options as o
from fluidmatch.cli.fluid import fluid_policy
from fluidmatch.cli.terminal import fields_of, note, show


def simulate(
    market: o.MarketName = None,
    lifetime: o.Lifetime = "30",
    policy: Annotated[
        str,
        typer.Option(help="planned, deem, greedy, thompson, ucb, known-types, optimal, or a file."),
    ] = "planned",
    scale: o.Scale = 30.0,
    buffer: Annotated[
        str | None, typer.Option(help="B, the longest queue; 100 at the usual scale.")
    ] = None,
    periods: Annotated[
        str | None, typer.Option(help="Periods measured; 2,000 or 20 lives.")
    ] = None,
    warmup: Annotated[
        str | None, typer.Option(help="Periods before those; enough to settle.")
    ] = None,
    seed: o.Seed = 0,
    arrivals: Annotated[str, typer.Option(help="Of workers: fixed or binomial.")] = "fixed",
    lifetimes: Annotated[
        str, typer.Option(help="fixed, poisson or geometric, with mean N.")
    ] = "fixed",
    arrival_chance: Annotated[
        float, typer.Option(help="Of each trial in a binomial arrival.")
    ] = 0.5,
    idle: o.Idle = True,
    price_scale: Annotated[
        str | None, typer.Option(help="An empty queue's price: 1, or auto for the largest payoff.")
    ] = None,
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
    """
    from fluidmatch.simulation.rules import NAMES

    n, loaded = o.whole(lifetime, "-N"), o.open_market(market, encoding, sheet)
    if plot:
        from fluidmatch.figures.files import check_figure_path

        check_figure_path(plot, [market, policy])
    result = fm.simulate(
        loaded,
        fm.QueuePolicy(policy.lower(), idle, price_scale=_price_scale(price_scale))
        if policy.lower() in NAMES
        else fluid_policy(policy, loaded, n, NAMES),
        n,
        scale=scale,
        buffer=None if buffer is None else o.whole(buffer, "--buffer"),
        periods=None if periods is None else o.whole(periods, "--periods"),
        warmup=None if warmup is None else o.whole(warmup, "--warmup"),
        seed=seed,
        arrivals=arrivals,
        lifetimes=lifetimes,
        arrival_chance=arrival_chance,
    )
    if plot:
        fm.figures.plot_queues(result).save(plot)
        note(f"The figure is in {plot}, and its data in {plot.with_suffix('.csv')}.")
    keys = (
        "ratio standard_error routing unmatched turned_away lost_jobs "
        "scale buffer periods warmup seed absent"
    )
    show(result, fields_of(result, keys), as_json)


def _price_scale(text: str | None) -> float | str | None:
    from fluidmatch.files.cells import parse_number

    if text is None or text.lower() == "auto":
        return text and "auto"
    return parse_number(text.strip(), "--price-scale")


def sweep(
    out: Annotated[Path, typer.Option(help="The folder for results. Run again to resume.")],
    markets: Annotated[int, typer.Option(help="How many random markets.")] = 350,
    seed: o.Seed = 1,
    workers: Annotated[
        int | None, typer.Option(help="Local processes; all cores by default.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")
    ] = None,
    lifetime: o.Lifetime = "30",
    policies: Annotated[
        str, typer.Option(help="Comma-separated.")
    ] = "ucb,thompson,greedy,deem,planned,known-types",
    scale: o.Scale = 30.0,
    buffer: Annotated[str, typer.Option(help="B, the longest queue.")] = "100",
    periods: Annotated[str, typer.Option(help="Periods measured in each run.")] = "2000",
    idle: o.Idle = True,
    literal: Annotated[
        bool, typer.Option("--literal", help="The paper's stated rates: masses of N.")
    ] = False,
    as_json: o.AsJson = False,
) -> None:
    """Run every policy on many random markets, beside their ceilings.

    The exit status is 1 if any market failed.

    Examples:
      fluidmatch sweep --markets 20 --out results
      fluidmatch sweep --scheduler tcp://127.0.0.1:8786 --out results
    """
    scenario = fm.Scenario(
        o.whole(buffer, "--buffer"), scale, o.whole(periods, "--periods"), idle, literal
    )
    result = fm.sweep(
        markets,
        out,
        seed=seed,
        lifetime=o.whole(lifetime, "-N"),
        policies=o.items(policies),
        scenarios=[scenario],
        workers=workers,
        scheduler=scheduler,
    )
    note(
        f"The results are in {out / 'results.csv'}."
        + f" {result.resumed} markets were already there." * bool(result.resumed)
    )
    fields = {
        "markets": len(result.records),
        "settings": asdict(result.settings),
        "mean": {name: result.mean(name)[0] for name in result.columns},
        "standard_error": {name: result.mean(name)[1] for name in result.columns},
        "indistinguishable": result.indistinguishable,
        "failures": result.failures,
    }
    show(result, fields, as_json)
    if result.failures:
        raise typer.Exit(1)
