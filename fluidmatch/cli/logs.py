"""The options that `fit` and `assess` share."""

from __future__ import annotations

import csv
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from fluidmatch.cli import options as o
from fluidmatch.support.errors import InputError, whole_number

Header = Annotated[
    str | None, typer.Option(metavar="HEADER", help="That column, by its header or number.")
]


def _shared(
    log: Annotated[
        str,
        typer.Argument(metavar="LOG", help="CSV, TSV, xlsx, Parquet or JSON, packed or not; or -."),
    ],
    types: Annotated[
        str | None, typer.Option(help="How many worker types: 3, or 1-5. assess can choose.")
    ] = None,
    capacity: Annotated[
        list[str] | None,
        typer.Option(help="Jobs per worker per period: a total, 0.6,0.6 or easy=0.6,hard=0.6."),
    ] = None,
    starts: Annotated[int, typer.Option(help="Random starts of EM.")] = 100,
    seed: o.Seed = 0,
    prior: Annotated[
        float, typer.Option(metavar="MATCHES", help="Shrink payoffs by so many average matches.")
    ] = 1.0,
    min_matches: Annotated[
        int | None, typer.Option(metavar="N", help="Pool the jobs with fewer matches as 'other'.")
    ] = None,
    save_workers: Annotated[
        Path | None, typer.Option(help="Write each worker's chance of each type: .csv or .xlsx.")
    ] = None,
    worker_column: Header = None,
    job_column: Header = None,
    success_column: Header = None,
    success_value: Annotated[
        str | None, typer.Option(help="The outcome that means success.")
    ] = None,
    threshold: Annotated[
        str | None, typer.Option(metavar="X", help="The least rating that is a success.")
    ] = None,
    answer_column: Header = None,
    truth_column: Header = None,
    truth: Annotated[
        str | None, typer.Option(metavar="FILE", help="A key, with each question's true answer.")
    ] = None,
    question_column: Header = None,
    count_column: Annotated[
        str | None, typer.Option(metavar="HEADER", help="How many times each row happened.")
    ] = None,
    trials_column: Annotated[
        str | None, typer.Option(metavar="HEADER", help="The matches behind each row's successes.")
    ] = None,
    time_column: Annotated[
        str | None,
        typer.Option(metavar="HEADER", help="When each match was."),
    ] = None,
    graded: Annotated[
        bool, typer.Option("--graded", help="Keep each rating as its own outcome.")
    ] = False,
    ignore_value: Annotated[
        list[str] | None,
        typer.Option(metavar="X", help="An outcome that is no match; may be repeated."),
    ] = None,
    no_header: Annotated[
        bool, typer.Option("--no-header", help="Columns go by their numbers, from 1.")
    ] = False,
    skip_incomplete: Annotated[
        bool, typer.Option("--skip-incomplete", help="Drop and count the rows with a gap.")
    ] = False,
    exact_ids: Annotated[
        bool, typer.Option("--exact-ids", help="Ids that look alike are different.")
    ] = False,
    ignore_case: Annotated[
        bool, typer.Option("--ignore-case", help="Ids that look alike are the same.")
    ] = False,
    failure_values: Annotated[
        list[str] | None,
        typer.Option(metavar="X,Y", help="The outcomes that mean failure; may be repeated."),
    ] = None,
    job_columns: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="A wide log's jobs, or a pattern such as 'q*'."),
    ] = None,
    by_truth: Annotated[
        bool, typer.Option("--by-truth", help="Take the true answers as the job types.")
    ] = False,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    ignore_column: Annotated[
        list[str] | None,
        typer.Option(metavar="HEADER", help="A column to leave out; may be repeated."),
    ] = None,
    date_order: Annotated[
        str | None, typer.Option(metavar="dmy", help="dmy, mdy or ymd, if the dates leave a doubt.")
    ] = None,
    orient: Annotated[
        str | None,
        typer.Option(metavar="index", help="JSON's outer keys: index for workers, or columns."),
    ] = None,
    group_column: Annotated[
        str | None, typer.Option(metavar="HEADER", help="What is seen of a worker on arrival.")
    ] = None,
    job_values: o.JobValues = None,
    job_costs: o.JobCosts = None,
) -> None:
    """Only this signature is used."""


def reads_a_log(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options above. It takes them as `**fitting`."""
    *own, _ = inspect.signature(command, eval_str=True).parameters.values()
    shared = list(inspect.signature(_shared, eval_str=True).parameters.values())
    ordered = [own[0], *shared[:3], *own[1:], *shared[3:]]
    command.__signature__ = inspect.Signature(ordered)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in ordered}
    return command


def keywords(context: typer.Context, fitting: dict[str, Any]) -> dict[str, Any]:
    """The shared options, as the library takes them."""
    if context.args and not fitting["capacity"]:
        raise InputError(f"Unexpected argument {context.args[0]!r}. Give one log; see --help.")
    # A name that holds a comma goes in double quotes, as in a CSV file.
    lists = {
        name: [item for row in csv.reader(fitting[name]) for item in row or [""]]
        for name in ("failure_values", "job_columns")
        if fitting[name]
    }
    return (
        fitting
        | lists
        | {
            "types": None if fitting["types"] is None else _types(fitting["types"]),
            "capacity": _by_job([*(fitting["capacity"] or []), *context.args], "--capacity"),
            "job_values": _by_job(fitting["job_values"] or [], "--job-values"),
            "job_costs": _by_job(fitting["job_costs"] or [], "--job-costs"),
        }
    )


def _types(text: str) -> list[int]:
    from fluidmatch.records.fitting.fit import MAX_TYPES

    found: list[int] = []
    for item in o.items(text) or [text]:
        match = re.fullmatch(r"(\d{1,9})(?:\s*(?:-|–|:|\.\.)\s*(\d{1,9}))?", item)
        if not match or int(match[1]) > int(match[2] or match[1]):
            raise InputError(
                f"--types is {text!r}; give a number such as 3, or a range such as 1-5."
            )
        found += range(
            int(match[1]), whole_number(int(match[2] or match[1]), "--types", most=MAX_TYPES) + 1
        )
    return found


def _by_job(texts: list[str], flag: str) -> float | list[float] | dict[str, float] | None:
    found = o.entries(texts, flag)
    values = [value for _, value in found]
    if any(name for name, _ in found):
        return dict(found)
    return values[0] if len(values) == 1 else values or None
