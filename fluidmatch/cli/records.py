"""The commands that start from records, fit and assess, and the one that gives examples."""

from __future__ import annotations

import statistics
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import fluidmatch as fm
from fluidmatch.cli import options as o
from fluidmatch.cli.asking import with_advice
from fluidmatch.cli.logs import keywords, reads_a_log
from fluidmatch.cli.terminal import fields_of, life_fields, note, show
from fluidmatch.support.errors import InputError
from fluidmatch.support.paths import PathLike, check_distinct, check_output, is_file
from fluidmatch.support.text import table

if TYPE_CHECKING:
    from fluidmatch.records.fitting.result import Fit

MarketOut = Annotated[
    Path | None, typer.Option(help="Write the market: .toml, .json, .csv, .tsv or .xlsx.")
]

FIT_KEYS = (
    "log_likelihood jobs mass payoff bic mass_error payoff_error workers matches notes warnings "
    "values chances chances_error quit quit_error"
)


@reads_a_log
def fit(
    context: typer.Context,
    out: MarketOut = None,
    quit: Annotated[
        str | None, typer.Option(metavar="estimate", help="Estimate the quits after each outcome.")
    ] = None,
    as_json: o.AsJson = False,
    **fitting: Any,
) -> None:
    """Estimate a market from a log of outcomes.

    Examples:
      fluidmatch fit log.csv --types 1-4
      fluidmatch fit log.csv --types 3 --capacity easy=0.6,hard=0.5 --out market.toml
      fluidmatch fit reviews.csv --types 1-4 --threshold 4 --save-workers workers.csv
      fluidmatch fit reviews.csv --types 1-4 --graded --quit estimate
      fluidmatch fit log.csv --types 3 --group-column region --job-values easy=10,hard=30
      fluidmatch fit answers.csv --types 1-4 --truth key.csv
    """
    from fluidmatch.files.markets import market_format

    options = keywords(context, fitting)
    if options["types"] is None:
        raise InputError("Say how many worker types with --types: 3, or a range such as 1-5.")
    if out:
        market_format(out)
        check_output(out, [options["log"], options["truth"]], _holds_a_market)
    check_distinct(out, options["save_workers"])
    result = with_advice(context, partial(fm.fit, quit=quit and quit.lower(), **options))
    _tell_of(result, options["save_workers"])
    if out:
        fm.save_market(result.market, out)
        note(f"The market is saved in {out}.")
    lengths = result.log.lengths.tolist()
    fields = fields_of(result, FIT_KEYS)
    fields["capacity"] = result.market.to_dict()["capacity"]
    fields["read"] = result.log.overview()
    fields |= result.group_fields()
    fields["lifetimes"] = (result.lifetimes.to_dict() if result.lifetimes else {}) | {
        "mean": statistics.fmean(lengths),
        "median": statistics.median(lengths),
        "longest": max(lengths),
    }
    fields["comparison"] = [
        {"types": k, "log_likelihood": likelihood, "bic": bic}
        | dict(zip(("held_out", "held_out_error"), result.held_out[k], strict=True))
        for k, (likelihood, bic) in result.comparison.items()
    ]
    show(result.estimates(), fields, as_json)


@reads_a_log
def assess(
    context: typer.Context,
    lifetime: Annotated[
        str | None,
        typer.Option(
            "--lifetime", "-N", metavar="N", help="Periods in a life; by default the log's."
        ),
    ] = None,
    lifetimes: o.Lifetimes = "fixed",
    quit: Annotated[
        str | None,
        typer.Option(
            metavar="0.1,0", help="The chance of leaving after each outcome, or estimate."
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Write a report as one .html page.")] = None,
    pilot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Start the advised pilot in a new file.")
    ] = None,
    min_served: Annotated[
        float, typer.Option(metavar="SHARE", help="The least share of each job to serve, as 0.5.")
    ] = 0.0,
    effort: o.Effort = 0.1,
    time_limit: o.TimeLimit = None,
    as_json: o.AsJson = False,
    **fitting: Any,
) -> None:
    """Say what learning would gain, going by a log, and how sure that is.

    Examples:
      fluidmatch assess log.csv -N 30 --capacity 1.2 --min-served 0.5
      fluidmatch assess log.csv --pilot pilot.db
      fluidmatch assess reviews.csv --types 1-4 --graded --out report.html
    """
    from fluidmatch.figures.files import check_report_path
    from fluidmatch.matcher.database import check_new

    options = keywords(context, fitting)
    if out:
        check_report_path(out, [options["log"], options["truth"]])
    if pilot:
        check_new(pilot)
        check_distinct(pilot, out, options["save_workers"])
    chances: Any = quit and (quit.lower() if quit.isalpha() else o.numbers(quit, "--quit"))
    options |= {"lifetimes": lifetimes.lower(), "effort": effort, "time_limit": time_limit}
    options |= {"quit": chances, "min_served": min_served}
    options["lifetime"] = None if lifetime is None else o.whole(lifetime, "-N")
    result = with_advice(context, partial(fm.assess, **options))
    _tell_of(result.fit, options["save_workers"])
    if out:
        result.save(out)
        note(f"The report is in {out}.")
    show(
        result, life_fields(result.fit.market, result.optimum.lifetime) | result.to_dict(), as_json
    )
    if pilot:
        result.matcher(options["seed"], pilot).close()
        note(f"The pilot is in {pilot}. Open it with fluidmatch.Matcher.open.")


def _holds_a_market(path: PathLike) -> bool:
    with suppress(InputError):
        return bool(fm.load_market(path))
    return False


def _tell_of(fitted: Fit, workers_file: Path | None) -> None:
    for text in fitted.notes:
        note(text)
    for text in fitted.warnings:
        note(text, "Warning")
    if workers_file:
        note(f"The workers' types are saved in {workers_file}.")


def examples(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="The example to print or write.")
    ] = None,
    out: MarketOut = None,
    log: Annotated[
        Path | None, typer.Option(help="Write reviews drawn from the market, to try `fit` on.")
    ] = None,
    as_json: o.AsJson = False,
) -> None:
    """List the example markets, or write one out as a template.

    Examples:
      fluidmatch examples
      fluidmatch examples expert-novice --out my-market.csv
      fluidmatch examples chain --log reviews.csv
    """
    from fluidmatch.files.markets import market_text
    from fluidmatch.model.market import EXAMPLES, example
    from fluidmatch.records.fitting.sample import sample_reviews
    from fluidmatch.tables.writing import write_table

    if name is None and out is None and log is None:
        show(table([], EXAMPLES.items()), {"examples": EXAMPLES}, as_json)
        return
    market = example(name or o.DEFAULT_MARKET)
    check_distinct(out, log)
    for path in filter(None, (out, log)):
        if is_file(path):
            raise InputError(f"{path} exists, and may hold your own edits. Choose another name.")
    if log:
        write_table(log, sample_reviews(market))
        note(f"The reviews are in {log}. Four stars or more is a success.")
    if out:
        fm.save_market(market, out)
        note(f"The template is in {out}.")
    if as_json or not (out or log):
        show(market_text(market).rstrip(), market.to_dict(), as_json)
