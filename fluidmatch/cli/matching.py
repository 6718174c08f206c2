"""The command that reports on a live matcher."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import fluidmatch as fm
from fluidmatch.cli import options as o
from fluidmatch.cli.terminal import note, show
from fluidmatch.support.errors import InputError, one_of
from fluidmatch.support.paths import check_output


def report(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A matcher's file, or a .json that it saved.")
    ],
    out: Annotated[
        Path | None, typer.Option(help="Write an .html page, or the jobs as .csv, .tsv or .xlsx.")
    ] = None,
    as_json: o.AsJson = False,
) -> None:
    """Give a pilot's gain so far, and say whether the market needs a refit.

    Examples:
      fluidmatch matcher report pilot.db --out pilot.html
    """
    if out:
        one_of(out.suffix.lower(), (".html", ".htm", ".csv", ".tsv", ".xlsx"), "file ending")
        check_output(out, [file])
    try:
        with (fm.Matcher.load if file.suffix.lower() == ".json" else fm.Matcher.open)(file) as live:
            found = live.report()
    except OSError as error:
        raise InputError(error) from error
    if out and out.suffix.lower().startswith(".htm"):
        found.save(out)
        note(f"The report is in {out}.")
    elif out:
        o.save_table(out, found.table())
    show(found, found.to_dict(), as_json)
