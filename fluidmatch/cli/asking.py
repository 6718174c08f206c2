"""What a command does with a log that needs more options: it asks, or says what to type."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import typer

from fluidmatch.support.errors import InputError
from fluidmatch.support.text import printable

if TYPE_CHECKING:
    from fluidmatch.records.logs.overview import UnnamedColumnsError

T = TypeVar("T")

MEANINGS = {
    "worker": "who did the job",
    "job": "the type of job",
    "success": "how it went",
    "answer": "the worker's answer",
    "truth": "the true answer",
    "question": "which question it was",
    "time": "when it was",
}


def with_advice(context: typer.Context, run: Callable[..., T]) -> T:
    """Run a command's work. At a terminal, ask for any columns that the log leaves open."""
    from fluidmatch.records.logs.options import UnsettledError
    from fluidmatch.records.logs.overview import UnnamedColumnsError

    answers: dict[str, Any] = {}
    while True:
        try:
            return run(**answers)
        except UnsettledError as error:
            if not (isinstance(error, UnnamedColumnsError) and _is_a_terminal()):
                command = _command_line(context, answers | error.options)
                raise InputError(error.with_command(command)) from error
            answers |= _ask(error)
            _say(f"This command does the same:\n  {_command_line(context, answers)}")


def _is_a_terminal() -> bool:
    return all(stream is not None and stream.isatty() for stream in (sys.stdin, sys.stderr))


def _say(text: str, end: str = "\n") -> None:
    print(printable(text), end=end, file=sys.stderr, flush=True)


def _ask(error: UnnamedColumnsError) -> dict[str, Any]:
    """The options that name each open role's column."""
    from fluidmatch.records.logs.headers import candidates

    _say(error.shown[:1].upper() + error.shown[1:])
    answers = dict(error.settled)
    for role in error.roles:
        found: list[int] = []
        while len(found) != 1:
            _say(f"Which column is {MEANINGS.get(role, f'the {role}')}? Header or number: ", end="")
            if not (typed := sys.stdin.readline().strip()):
                raise InputError(f"No column was given. {error.cure}")
            found = candidates(list(error.names), role, typed)
            if len(found) != 1:
                _say(f"{typed!r} is not one column. Give its number, or nothing to stop.")
        # A header says more than a number, if it picks out the same column.
        name = error.names[found[0]]
        is_its_own = name and candidates(list(error.names), role, name) == found
        answers[f"{role}_column"] = name if is_its_own else typed
    return answers


def _command_line(context: typer.Context, more: dict[str, Any]) -> str:
    """The command as it was typed, with more options."""
    from fluidmatch.records.logs.options import as_flags, as_typed_in_a_shell

    defaults = {option.name: option.default for option in context.command.params}
    given = {k: x for k, x in context.params.items() if x not in (defaults[k], None, (), [])}
    log = as_typed_in_a_shell([given.pop("log")])
    if "capacity" in given:
        given["capacity"] = [*given["capacity"], *context.args]
    if given.pop("as_json", False):
        given["json"] = True
    return f"fluidmatch {context.command.name} {log} {as_flags(given | more)}"
