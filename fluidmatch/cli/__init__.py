"""The command line. Commands import what they need when they run, so `--help` is quick."""

from __future__ import annotations

import atexit
import gc
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from fluidmatch import __version__
from fluidmatch.cli import drawing, fluid, matching, records, simulating, solving, sweeping, varying
from fluidmatch.cli.terminal import for_people, make_output_safe

YOUNG_OBJECTS = 200_000
"""The garbage collector waits for so many new objects, in place of its usual hundreds."""

_STYLE: dict[str, Any] = {
    "add_completion": False,
    "rich_markup_mode": None,
    "pretty_exceptions_enable": False,
    "context_settings": {"help_option_names": ["-h", "--help"]},
}
app = typer.Typer(no_args_is_help=True, **_STYLE)
matcher_app = typer.Typer(no_args_is_help=True, help="Look at a live matcher.", **_STYLE)
figures_app = typer.Typer(**_STYLE)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"fluidmatch {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Optimal policies, regret curves and simulations for "Matching while Learning".

    Start with `fluidmatch solve`, or `fluidmatch examples`.
    """


def _register(group: typer.Typer, command: Callable[..., None]) -> None:
    # \b keeps the examples' line breaks. Extra arguments let `--capacity 0.5 0.7` work.
    text = inspect.cleandoc(command.__doc__ or "").replace("Examples:", "\b\nExamples:")
    extra = {"allow_extra_args": command in (records.fit, records.assess)}
    group.command(help=text, context_settings=_STYLE["context_settings"] | extra)(
        for_people(command)
    )


for _command in (
    fluid.analyze,
    solving.solve,
    fluid.evaluate,
    fluid.equilibrium,
    fluid.curve,
    varying.vary,
    simulating.simulate,
    simulating.compare,
    sweeping.sweep,
    records.fit,
    records.assess,
    records.examples,
):
    _register(app, _command)
_register(matcher_app, matching.report)
app.add_typer(matcher_app, name="matcher")
_register(figures_app, drawing.figures)


def main() -> None:
    """The `fluidmatch` command."""
    make_output_safe()
    # Imports make many objects and little garbage. Collecting takes a fifth of a quick command.
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)
    app(prog_name="fluidmatch")


def figures_main() -> None:
    """The `python -m fluidmatch.figures` command."""
    make_output_safe()
    figures_app(prog_name="python -m fluidmatch.figures")
