"""The two files of a figure: its picture, and its data beside it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from fluidmatch.support.errors import one_of
from fluidmatch.support.paths import PathLike, check_output, check_unnamed_output, is_file, named

FORMATS = ("png", "svg", "pdf")

DATA_HEADERS = (
    "age,belief_from,belief_to,best_action",
    'history,share,"?belief .*,idle',
    r'lifetime,"x\(.*\)"(,point,least_distance,distance)?',
    "market,lifetime,method,converged,optimum_low,.*,learn_then_exploit_standard_error.*",
    "market,lifetime,method,job,price,known_types_price",
    "market,scenario,policy,ratio,standard_error",
    r'period(,queue [^,]*|,"queue ([^"]|"")*")+(,price [^,]*|,"price ([^"]|"")*")+',
    "policy,ratio,standard_error,gain,against_best,against_best_error",
    "scenario,quantity,paper,ours,standard_error",
    "worker,job,flow,on_the_path_of",
    "worker,job,share,(known_types_share(,price,known_types_price)?|target,weight)",
    "lifetime,payoff_rate,worst_off,gap",
    "lifetimes,mean,optimum_low,optimum_high",
    r'period,payoff,"?demand .*',
    "market,scale,ratio,standard_error,shortfall",
    "quit,quantity,age,value",
    "quantity,capacity,lifetime,gain",
    "number,worker,job,derivative,least,greatest(,for_a_fall)?",
    "value,optimum,upper_bound,exact,converged,known_types_value,.*",
    "worker,job,mass,mass_error,payoff,payoff_error,capacity",
)
"""The first line of each figure's data. A CSV that starts otherwise is someone else's."""


def picture_format(path: PathLike) -> str:
    """The format that a path's ending asks for."""
    return one_of(named(path).suffix.lower().lstrip("."), FORMATS, "picture format")


def data_path(picture: PathLike) -> Path:
    """Where a picture's data goes."""
    return named(picture).with_suffix(".csv")


def check_figure_path(picture: PathLike, inputs: Sequence[PathLike | None] = ()) -> None:
    """Refuse a picture that cannot be written, or whose data would replace another file."""
    picture_format(picture)
    for path in (picture, data_path(picture)):
        check_output(path, inputs)
    check_unnamed_output(data_path(picture), "The figure's data", _is_figure_data)


def check_report_path(path: PathLike, inputs: Sequence[PathLike | None] = ()) -> None:
    """Refuse a report that is no web page, or cannot be written."""
    one_of(named(path).suffix.lower(), (".html", ".htm"), "file ending for a report,")
    check_output(path, inputs)


def check_standard_figure_path(picture: PathLike) -> None:
    """Refuse to replace a picture in a folder, unless our data is beside it."""
    check_figure_path(picture)
    check_unnamed_output(picture, "The figure", lambda _: is_file(data_path(picture)))


def _is_figure_data(opening: bytes) -> bool:
    header = opening.splitlines()[0].decode("utf-8", "replace")
    return any(re.fullmatch(pattern, header) for pattern in DATA_HEADERS)
