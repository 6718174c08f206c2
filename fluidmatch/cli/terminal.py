"""Results go to standard output; progress, notes and errors go to standard error."""

from __future__ import annotations

import codecs
import functools
import io
import json
import math
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import typer
from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskID,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)

from fluidmatch.support import progress
from fluidmatch.support.errors import InputError
from fluidmatch.support.text import printable

if TYPE_CHECKING:
    from fluidmatch.model.lifetime import Life
    from fluidmatch.model.market import Market

_SPELLINGS = {"α": "alpha", "μ": "mu", "ρ": "rho", "τ": "tau", "×": "x", "±": "+/-", "…": "..."}


def make_output_safe() -> None:
    """Spell out what the output's encoding lacks, such as τ in a Windows pipe."""
    codecs.register_error("fluidmatch.spell", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="fluidmatch.spell")


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letters = error.object[error.start : error.end]
    return "".join(_SPELLINGS.get(c) or ascii(c)[1:-1] for c in letters), error.end


def note(text: object, kind: str = "Note") -> None:
    """Tell the user something that is not the result."""
    print(printable(f"{kind}: {text}"), file=sys.stderr)


def show(summary: object, fields: Mapping[str, Any], as_json: bool) -> None:
    """Print a result for people, or as strict JSON."""
    print(json.dumps(_strict(fields), allow_nan=False) if as_json else printable(str(summary)))


def fields_of(result: object, keys: str) -> dict[str, Any]:
    """Some attributes of a result, whose names are separated by spaces."""
    return {key: getattr(result, key) for key in keys.split()}


def names_of(market: Market) -> dict[str, Any]:
    """The fields that say what a matrix's rows and columns are."""
    return fields_of(market, "workers jobs groups" if market.groups else "workers jobs")


def life_fields(market: Market, life: Life) -> dict[str, Any]:
    """N or the mean life, any more that describes the lives, and what a fitted market assumes."""
    fields: dict[str, Any] = {"lifetime": life}
    if not isinstance(life, int):
        mean = int(life.mean) if float(life.mean).is_integer() else life.mean
        fields = {"lifetime": mean, "lifetimes": life.to_dict()}
    assumptions = market.origin.assumptions(life)
    return fields | ({"assumptions": assumptions} if assumptions else {})


def _strict(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class _Bars:
    """Bars for work that lasts, or an occasional line where there is no terminal."""

    def __init__(self) -> None:
        self._console = Console(stderr=True)
        self._tasks = dict[str, TaskID]()
        text = TextColumn("{task.description}", markup=False)
        detail = TextColumn("{task.fields[detail]}", markup=False)
        columns = text, BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), detail
        self.bars = Progress(*columns, console=self._console, transient=True, redirect_stdout=False)
        self._next = time.monotonic() + (0.5 if self._console.is_terminal else 15)

    def __call__(self, task: str, done: float, detail: str = "") -> None:
        if done >= 1 and task in self._tasks:
            self.bars.remove_task(self._tasks.pop(task))
            if not self._tasks:
                self.bars.stop()
        if done >= 1 or time.monotonic() < self._next:
            return
        if not self._console.is_terminal:
            self._next = time.monotonic() + 15
            print(f"{task}: {done:.0%}" + f", {detail}" * bool(detail), file=sys.stderr)
            return
        if task not in self._tasks:
            self.bars.start()
            self._tasks[task] = self.bars.add_task(task, total=1, detail=detail)
        self.bars.update(self._tasks[task], completed=done, detail=detail)

    def clear(self) -> None:
        for task in list(self._tasks):
            self(task, 1.0)


def for_people(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command progress bars, warnings as notes, and exit status 2 for a mistake."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        make_output_safe()
        bars = _Bars()
        try:
            with warnings.catch_warnings(), progress.listening(bars):
                warnings.showwarning = lambda message, *_, **__: note(message, "Warning")
                try:
                    command(**arguments)
                finally:
                    bars.clear()
        except InputError as error:
            note(error, "Error")
            raise typer.Exit(2) from None
        except MemoryError:
            note("This ran out of memory. Free some, or give it a smaller task or file.", "Error")
            raise typer.Exit(2) from None
        except KeyboardInterrupt:
            print("Stopped.", file=sys.stderr, flush=True)
            raise typer.Exit(130) from None

    return run
