"""Arguments that several commands share, and how their text is read."""

from __future__ import annotations

import re
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fluidmatch.cli.terminal import note
from fluidmatch.support.errors import InputError, TooLargeError, one_of, real_number
from fluidmatch.support.labels import name_among
from fluidmatch.support.paths import check_output

if TYPE_CHECKING:
    from fluidmatch.model.lifetime import Life
    from fluidmatch.model.market import Market

DEFAULT_MARKET = "expert-novice"
MarketName = Annotated[
    str | None,
    typer.Argument(
        metavar="MARKET", help="An example's name, or a TOML, JSON, CSV, TSV or xlsx file."
    ),
]
Lifetime = Annotated[
    str, typer.Option("--lifetime", "-N", metavar="N", help="Periods in a life; 1e6 works.")
]
Lifetimes = Annotated[
    str, typer.Option(help="fixed, poisson or geometric, with mean N; or observed, from a fit.")
]
Quit = Annotated[
    str | None,
    typer.Option(
        metavar="0.1,0", help="The chance of leaving after each outcome; by default as measured."
    ),
]
Tolerance = Annotated[float, typer.Option(help="For a bracket: the relative width of the regret.")]
Effort = Annotated[
    float, typer.Option(help="For a bracket: a repeatable budget; 1 allows 5 to 20 minutes.")
]
TimeLimit = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="Stop by then, with the best found so far.")
]
Method = Annotated[str, typer.Option(help="auto, tree, lattice, grid or points.")]
TableOrFigure = Annotated[
    Path | None, typer.Option(help="A .csv table, or a .png, .svg or .pdf figure with its CSV.")
]
JobValues = Annotated[
    list[str] | None,
    typer.Option(metavar="JOB=VALUE,...", help="What a success is worth; 1 if left out."),
]
JobCosts = Annotated[
    list[str] | None,
    typer.Option(metavar="JOB=COST,...", help="What a match costs; 0 if left out."),
]
Seed = Annotated[int, typer.Option(help="The seed for everything random.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Encoding = Annotated[str | None, typer.Option(help="The file's encoding, if the guess is wrong.")]
Sheet = Annotated[str | None, typer.Option(help="The sheet to read from a workbook.")]
Scale = Annotated[
    float,
    typer.Option(help="Workers present, and jobs a period, for each unit of mass or capacity."),
]
Buffer = Annotated[
    str | None,
    typer.Option(help="B, the longest queue; 100 at the usual scale. With 0, unused jobs expire."),
]
Periods = Annotated[str | None, typer.Option(help="Periods measured; 2,000 or 20 lives.")]
Idle = Annotated[bool, typer.Option("--idle/--no-idle", help="Let a worker idle when no job pays.")]


def open_market(name: str | None, encoding: str | None, sheet: str | None) -> Market:
    """The market that the user named, or an example if she named none."""
    from fluidmatch.files.markets import load_market
    from fluidmatch.model.market import idle_notes

    if name is None:
        note(
            f"No market was given, so this is the example {DEFAULT_MARKET}. See `fluidmatch "
            "examples`."
        )
    market = load_market(DEFAULT_MARKET if name is None else name, encoding, sheet)
    for text in idle_notes(market):
        note(text)
    return market


def life(market: Market, lifetime: int, kind: str, quit: str | None) -> Life:
    """The lives that -N, --lifetimes and --quit describe."""
    from fluidmatch.model.market import named_life

    return named_life(
        market, lifetime, kind.lower(), None if quit is None else numbers(quit, "--quit")
    )


def market_and_life(
    name: str | None,
    encoding: str | None,
    sheet: str | None,
    lifetime: str,
    kind: str,
    quit: str | None,
) -> tuple[Market, Life]:
    """The market and the lives that a command's flags describe. -N is checked first."""
    mean = whole(lifetime, "-N")
    market = open_market(name, encoding, sheet)
    return market, life(market, mean, kind, quit)


def check_plot(plot: Path | None, inputs: list[str | None]) -> None:
    """Refuse, before the work, a --plot that cannot be written."""
    if plot:
        from fluidmatch.figures.files import check_figure_path

        check_figure_path(plot, inputs)


def save_figure(out: Path | None, draw: Callable[[], Any]) -> None:
    """Write the figure that was asked for, if any, and say where."""
    if out:
        from fluidmatch.figures.files import data_path

        draw().save(out)
        note(f"The figure is in {out}, and its data in {data_path(out)}.")


def numbers(text: str, flag: str) -> list[float]:
    """The numbers in a comma-separated list."""
    from fluidmatch.tables.cells import parse_number

    return [parse_number(item, flag) for item in items(text)]


def whole(text: str, flag: str) -> int:
    """A whole number, which may be written as 1e6."""
    try:
        value = Decimal(text.strip())
    except InvalidOperation:
        value = Decimal("NaN")
    if not value.is_finite() or value != value.to_integral_value():
        raise InputError(f"{flag} is {text!r}; give a whole number, such as 30 or 1e6.")
    if value.adjusted() > 30:
        raise TooLargeError(f"{flag} is {text}, far past any limit; the most that fits is 1e12.")
    return int(value)


def counts(**texts: str | None) -> dict[str, Any]:
    """The whole numbers of those flags that were given, by name."""
    return {name: whole(text, f"--{name}") for name, text in texts.items() if text is not None}


def items(text: str) -> list[str]:
    """The entries of a comma-separated list."""
    return [item.strip() for item in text.split(",") if item.strip()]


def entries(texts: list[str], flag: str) -> list[tuple[str, float]]:
    """The names and numbers of lists such as easy=1,hard=3, or 1,3. A name may hold a comma."""
    from fluidmatch.tables.cells import parse_number, tidy

    found = []
    for text in texts:
        named = re.findall(r"\s*(.+?)=\s*([^,;=]*)(?:[,;]|$)|(.+)", text.strip()) * ("=" in text)
        for name, amount, stray in named or [("", item, "") for item in items(text)]:
            if stray:
                raise InputError(
                    f"{flag} is {text!r}; give NAME=NUMBER, such as easy=0.5, with a point for "
                    "decimals and a comma between entries."
                )
            found.append((tidy(name.strip().strip('"')), parse_number(tidy(amount), flag)))
    names = [name for name, _ in found]
    if any(names) and (not all(names) or len(set(names)) < len(names)):
        raise InputError(
            f"{flag} needs each name once, as in easy=0.6,hard=0.5; not twice or never."
        )
    return found


def amounts(texts: list[str], flag: str, names: tuple[str, ...], what: str) -> dict[str, float]:
    """The entries of lists such as easy=1,hard=3, by the market's own names."""
    found = entries(texts, flag)
    if not all(name for name, _ in found):
        raise InputError(f"{flag} needs NAME=NUMBER, such as {names[-1]}=0.5.")
    return {
        name_among(name, names, what): real_number(amount, f"In {flag}, the number for {name!r}")
        for name, amount in found
    }


def check_table_or_figure(out: Path | None, market: str | None) -> None:
    """Refuse, before the work, an --out that is neither or cannot be written."""
    from fluidmatch.figures.files import FORMATS, check_figure_path

    if out:
        ending = out.suffix.lower().lstrip(".")
        one_of(ending, (*FORMATS, "csv", "tsv", "xlsx"), "file ending")
        (check_figure_path if ending in FORMATS else check_output)(out, [market])


def save_table_or_figure(
    out: Path | None, records: list[dict[str, Any]], draw: Callable[[], Any]
) -> None:
    """Write what --out asks for."""
    from fluidmatch.figures.files import FORMATS

    if out and out.suffix.lower().lstrip(".") in FORMATS:
        save_figure(out, draw)
    elif out:
        save_table(out, records)


def save_table(out: Path, records: list[dict[str, Any]]) -> None:
    """Write a result's table, and say where."""
    from fluidmatch.support.text import rows_of
    from fluidmatch.tables.writing import write_table

    write_table(out, rows_of(records))
    note(f"The table is in {out}.")
