"""The command that draws the standard figures."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from fluidmatch.support import progress
from fluidmatch.support.errors import one_of
from fluidmatch.support.text import printable


def figures(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]...", help="Default: the quick ones.")
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path("figures"),
    kind: Annotated[str, typer.Option("--format", help="png, svg or pdf.")] = "png",
    everything: Annotated[bool, typer.Option("--all", help="Add the slow figures.")] = False,
    listing: Annotated[bool, typer.Option("--list", help="List the figures' names.")] = False,
) -> None:
    """Compute the standard figures afresh, and write each with its data as CSV.

    Examples:
      python -m fluidmatch.figures
      python -m fluidmatch.figures theorem polytope --format pdf --out paper
      python -m fluidmatch.figures --all
    """
    from fluidmatch.figures.catalog import QUICK, SLOW, saved
    from fluidmatch.figures.files import FORMATS, check_standard_figure_path

    catalog = QUICK | SLOW
    if listing:
        print("\n".join(name + " (slow)" * (name in SLOW) for name in catalog))
        return
    kind = one_of(kind.lower(), FORMATS, "format")
    chosen = [one_of(name, catalog, "figure") for name in names or ()]
    chosen = list(catalog if everything else chosen or QUICK)
    for name in chosen:
        check_standard_figure_path(out / f"{name}.{kind}")
    with progress.task_named("Figures") as report:
        for count, path in enumerate(saved({name: out / f"{name}.{kind}" for name in chosen}), 1):
            print(printable(str(path)), flush=True)
            report(count / len(chosen))
