"""One reading of a user's path, for opening it, for guarding it and for writing to it."""

from __future__ import annotations

import os
import stat
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from weakref import WeakKeyDictionary

from fluidmatch.support.errors import InputError

PathLike = str | os.PathLike[str]

STANDARD_INPUT = "-"

OPENING_BYTES = 65536
"""How much of a file is read to see whose it is."""

in_use: WeakKeyDictionary[object, os.stat_result] = WeakKeyDictionary()
"""The file of each database that this process has open."""


def named(path: object) -> Path:
    """The path as it was given, checked to be one."""
    text = os.fsdecode(path) if isinstance(path, str | bytes | os.PathLike) else ""
    if not text or "\0" in text:
        raise InputError(f"{path!r} is not a path. Give a file's name.")
    return Path(text)


def located(path: PathLike) -> Path:
    """The absolute path. A leading ~ is a home folder if there is one, as in a shell, which
    leaves the ~ in --out=~/x alone. A file here whose own name starts with ~ is just that."""
    given = named(path)
    own_name = len(given.parts) == 1 and given.name != "~" and os.path.lexists(given)
    return (given if own_name else Path(os.path.expanduser(given))).absolute()  # noqa: PTH111


def is_file(path: PathLike) -> bool:
    """Whether a file is there. A path that cannot be looked at has none."""
    return os.path.isfile(located(path))  # noqa: PTH113


def check_not_database(path: PathLike) -> None:
    """Refuse to read or replace a matcher's file. One in use is not even opened, since closing it
    would drop all of this process's locks on it."""
    is_database = False
    with suppress(OSError):
        status = located(path).stat()
        is_database = any(os.path.samestat(status, held) for held in list(in_use.values()))
        if not is_database and stat.S_ISREG(status.st_mode):
            with located(path).open("rb") as stream:
                is_database = stream.read(16) == b"SQLite format 3\0"
    if is_database:
        raise InputError(
            f"{path} is a database. For a matcher's, use Matcher.open. Otherwise name another file."
        )


def check_output(
    path: PathLike,
    inputs: Iterable[PathLike | None] = (),
    is_ours: Callable[[PathLike], object] = bool,
) -> None:
    """Refuse now a path that long work would fail to write to, or that one of its inputs has.

    A pipe does not say which file it came from. With one, only a file that `is_ours` is replaced.
    """
    target = Path(os.path.realpath(located(path)))
    try:
        folder = next((parent for parent in target.parents if os.path.lexists(parent)), target)
        usable = folder.is_dir() and os.access(folder, os.W_OK) and not target.is_symlink()
        usable = usable and (
            not target.exists() or (target.is_file() and os.access(target, os.W_OK))
        )
    except OSError:
        usable = False
    if not usable:
        raise InputError(f"Cannot write {path}. Name a file in a folder that you can write to.")
    check_not_database(path)
    for source in filter(None, inputs):
        if not is_file(target):
            return
        status = _status(source)
        if status and os.path.samestat(status, target.stat()):
            raise InputError(
                f"{path} is the input file, and would be overwritten. Choose another name."
            )
        is_piped = not stat.S_ISREG(status.st_mode) if status else source == STANDARD_INPUT
        if is_piped and target.stat().st_size and not is_ours(path):
            raise InputError(
                f"{path} exists, and may be the file that is piped in. Choose another name, or "
                "remove it first."
            )


def _status(source: PathLike) -> os.stat_result | None:
    try:
        return os.fstat(sys.stdin.fileno()) if source == STANDARD_INPUT else located(source).stat()
    except (OSError, ValueError, AttributeError):
        return None


def check_distinct(*outputs: PathLike | None) -> None:
    """Refuse two outputs of one command that are the same file."""
    seen = set()
    for path in filter(None, outputs):
        if (real := os.path.realpath(located(path))) in seen:
            raise InputError(f"Two outputs would be written to {path}. Give one another name.")
        seen.add(real)


def check_unnamed_output(path: PathLike, role: str, is_ours: Callable[[bytes], object]) -> None:
    """Check an output that the user did not name. It may replace only one of our own.

    `role` says what would be written, and `is_ours` judges a file by its opening bytes.
    """
    check_output(path)
    if not is_file(path):
        return
    try:
        with located(path).open("rb") as stream:
            opening = stream.read(OPENING_BYTES)
    except OSError:
        opening = b"?"
    if opening and not is_ours(opening):
        raise InputError(
            f"{role} would replace {path}, which fluidmatch does not recognise as its own. Choose "
            "another name or folder, or move that file."
        )
