"""The command that solves a market along a range of one of its numbers."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Annotated, Any

import typer

import fluidmatch as fm
from fluidmatch.cli import options as o
from fluidmatch.cli.terminal import life_fields, names_of, show
from fluidmatch.support.errors import InputError, real_number, whole_number
from fluidmatch.support.labels import name_among


def _range_of(what: str, name: str) -> Any:
    return typer.Option(metavar=f"{name}=LOW:HIGH", help=f"Vary {what}.")


def vary(
    market: o.MarketName = None,
    capacity: Annotated[list[str] | None, _range_of("a job's capacity", "JOB")] = None,
    mass: Annotated[list[str] | None, _range_of("a type's mass", "TYPE")] = None,
    payoff: Annotated[list[str] | None, _range_of("a type's payoff at a job", "TYPE,JOB")] = None,
    job_values: Annotated[list[str] | None, _range_of("what a success is worth", "JOB")] = None,
    job_costs: Annotated[list[str] | None, _range_of("what a match costs", "JOB")] = None,
    points: Annotated[str, typer.Option(help="How many values, evenly spaced.")] = "41",
    lifetime: o.Lifetime = "30",
    lifetimes: o.Lifetimes = "fixed",
    quit: o.Quit = None,
    out: o.TableOrFigure = None,
    method: o.Method = "auto",
    tolerance: o.Tolerance = 0.01,
    effort: o.Effort = 1.0,
    time_limit: o.TimeLimit = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    as_json: o.AsJson = False,
) -> None:
    """Find the optimum, V*, the prices and C along a range of one number.

    With grades, a payoff rises as the best outcome takes chance from the worst. The exit status is
    1 if any point failed.

    Examples:
      fluidmatch vary expert-novice --capacity easy=0.3:1 --points 8
      fluidmatch vary expert-novice --payoff novice,hard=0.1:0.7 --out payoff.png
    """
    import numpy as np

    from fluidmatch.studies.study import MAX_POINTS

    flags = {"capacity": capacity, "mass": mass, "payoff": payoff}
    flags |= {"job_values": job_values, "job_costs": job_costs}
    given = [(field, text) for field, texts in flags.items() for text in texts or ()]
    if len(given) != 1:
        raise InputError(
            f"{len(given)} ranges are given. Give one of --capacity, --mass, --payoff, "
            "--job-values and --job-costs, such as --capacity JOB=0.3:1."
        )
    count = whole_number(o.whole(points, "--points"), "--points", 2, MAX_POINTS)
    loaded, life = o.market_and_life(market, encoding, sheet, lifetime, lifetimes, quit)
    field, text = given[0]
    name, cell, ends = _read_range(loaded, field, text)
    o.check_table_or_figure(out, market)
    study = fm.vary(
        _setter(loaded, field, cell),
        [float(f"{value:.15g}") for value in np.linspace(*ends, count)],
        life,
        name=name,
        method=method,
        tolerance=tolerance,
        effort=effort,
        time_limit=time_limit,
    )
    records = study.table()
    o.save_table_or_figure(out, records, study.plot)
    fields = {"varied": name, "points": records} | names_of(loaded) | life_fields(loaded, life)
    show(study, fields, as_json)
    if study.failures:
        raise typer.Exit(1)


def _read_range(
    market: fm.Market, field: str, text: str
) -> tuple[str, tuple[int, ...], tuple[float, float]]:
    """What the number is called, its place in the field's array, and the ends of its range."""
    flag = "--" + field.replace("_", "-")
    types, jobs = (market.workers, "worker type"), (market.jobs, "job")
    sides = {"mass": [types], "payoff": [types, jobs]}.get(field, [jobs])
    form = ",".join(names[-1] for names, _ in sides)
    parts = re.fullmatch(r"(.+)=([^=:]+):([^=:]+)", text.strip())
    try:
        low, high = (float(parts[k] if parts else "") for k in (2, 3))
    except ValueError:
        parts = None
    typed = parts and (_split_pair(parts[1], market) if field == "payoff" else [parts[1]])
    if not typed:
        raise InputError(f"{flag} is {text!r}; give a name and a range, such as {form}=0.3:0.9.")
    low, high = (real_number(end, f"An end of {flag}", -float("inf")) for end in (low, high))
    if low >= high:
        raise InputError(f"{flag} goes from {low:g} to {high:g}, which is empty. Give LOW:HIGH.")
    found = [name_among(name, *side) for name, side in zip(typed, sides, strict=True)]
    cell = tuple(names.index(name) for name, (names, _) in zip(found, sides, strict=True))
    noun = {"job_values": "value", "job_costs": "cost"}.get(field, field)
    return f"{noun} of {' at '.join(found)}", cell, (low, high)


def _split_pair(text: str, market: fm.Market) -> list[str]:
    """TYPE,JOB. Names may hold commas, so a split that starts with a type's name comes first."""
    splits = [[text[: comma.start()], text[comma.end() :]] for comma in re.finditer(",", text)]
    splits.sort(
        key=lambda pair: (pair[0] not in market.workers, pair[1].strip() not in market.jobs)
    )
    return splits[0] if splits else []


def _setter(market: fm.Market, field: str, cell: tuple[int, ...]) -> Callable[[float], fm.Market]:
    def market_at(value: float) -> fm.Market:
        if field == "payoff" and market.is_graded:
            chances, values = market.chances.copy(), market.values
            moved = (value - market.payoff[cell]) / (values.max() - values.min() or 1.0)
            chances[cell][[values.argmin(), values.argmax()]] += -moved, moved
            return market.replaced(chances=chances.round(15))
        numbers = getattr(market, field).copy()
        numbers[cell] = value
        return market.replaced(**{field: numbers})

    return market_at
