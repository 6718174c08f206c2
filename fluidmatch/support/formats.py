"""What every stored format shares: reading its bytes, and checking its name and version."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError, TooLargeError
from fluidmatch.support.paths import PathLike, check_not_database, located
from fluidmatch.support.text import printable


def read_bytes(path: PathLike, limit: int) -> bytes:
    """A whole file. One past the limit is refused before it is read."""
    check_not_database(path)
    try:
        file = located(path)
        size = file.stat().st_size
        if size <= limit:
            with file.open("rb") as stream:
                data = stream.read() if size else stream.read(limit + 1)  # A pipe has no size.
            size = len(data)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if size > limit:
        raise TooLargeError(
            f"{path} holds {size / 1e6:,.0f} MB, and at most {limit / 1e6:,.0f} MB fit. Check that "
            "it is the right file, or use a part of it."
        )
    return data


def check_version(header: Mapping[str, Any], name: str, newest: int) -> None:
    """Refuse another format, or a version that this release does not know."""
    if header["format"] != name:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] not in range(1, newest + 1):
        raise InputError(
            f"it has version {header['version']!r} of the format, and this release reads up to "
            f"version {newest}. Upgrade fluidmatch."
        )


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name in front of any mistake found in this block."""
    try:
        yield
    except InputError as error:
        if str(path) not in str(error):
            error.args = (printable(f"{path}: {error}"),)
        raise


@contextmanager
def opening(path: PathLike, what: str) -> Iterator[None]:
    """Turn any sign of a damaged file into one clear error."""
    damage = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RuntimeError)
    with naming(path):
        try:
            yield
        except InputError:
            raise
        except (
            *damage,
            EOFError,
            OSError,
            SyntaxError,
            TokenError,
            zlib.error,
            zipfile.BadZipFile,
        ) as error:
            raise InputError(
                f"it is not {what}, or it is damaged ({type(error).__name__}: {error}). "
                "Use a file saved by fluidmatch, or restore a backup."
            ) from error


def require(condition: object, what: str) -> None:
    """Inside `opening`: kernels check no bounds, so stored arrays are checked here."""
    if not condition:
        raise ValueError(f"bad {what}")


def exactly(array: Array, kind: DTypeLike, what: str) -> Array:
    """Inside `opening`: a stored array as the type that a kernel takes, if that changes nothing."""
    require(array.dtype.kind in "iuf", what)
    with np.errstate(invalid="ignore"):
        cast = np.ascontiguousarray(array, kind)
    require(np.array_equal(cast, array), what)
    return cast
