"""The command that runs section 7's experiment."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import fluidmatch as fm
from fluidmatch.cli import options as o
from fluidmatch.cli.terminal import note, show
from fluidmatch.support.errors import one_of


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
    lifetimes: Annotated[
        str, typer.Option(help="fixed, poisson or geometric, with mean N.")
    ] = "fixed",
    quit: o.Quit = None,
    policies: Annotated[
        str, typer.Option(help="Comma-separated.")
    ] = "ucb,thompson,greedy,deem,planned,known-types",
    scale: o.Scale = 30.0,
    buffer: o.Buffer = None,
    periods: o.Periods = None,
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
        scale=scale, may_idle=idle, literal=literal, **o.counts(buffer=buffer, periods=periods)
    )
    kind = one_of(lifetimes.lower(), ("fixed", "poisson", "geometric"), "kind of lifetimes")
    result = fm.sweep(
        markets,
        out,
        seed=seed,
        lifetime=o.life(fm.random_markets(1)[0], o.whole(lifetime, "-N"), kind, quit),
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
        "settings": result.settings.to_dict(),
        "mean": {name: result.mean(name)[0] for name in result.columns},
        "standard_error": {name: result.mean(name)[1] for name in result.columns},
        "best": result.best,
        "against_best": {name: result.difference(name, result.best) for name in result.columns},
        "indistinguishable": result.indistinguishable,
        "failures": result.failures,
    }
    show(result, fields, as_json)
    if result.failures:
        raise typer.Exit(1)
