"""Writing a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fluidmatch.support.errors import InputError
from fluidmatch.support.paths import PathLike, check_output, located


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose bytes replace `path` only if the block ends without an error.

    The draft of a replacement is private until it is whole, and then gets the old file's rights.
    """
    check_output(path)
    target = Path(os.path.realpath(located(path)))
    draft = target.parent / f".fluidmatch-{secrets.token_hex(6)}.tmp"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        mode = 0o600 if target.exists() else 0o666
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            _copy_rights(target, draft)
        draft.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Choose a place that you can write to."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _copy_rights(old: Path, new: Path) -> None:
    """Another group must not gain the old one's rights, so the file then stays private."""
    status = old.stat()
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(OSError, AttributeError):  # Only root may give a file away.
            os.chown(new, owner, group)
    if new.stat().st_gid == status.st_gid:
        with suppress(OSError):  # Some file systems have no modes.
            shutil.copystat(old, new)
        new.touch()


def write_text(path: PathLike, text: str) -> None:
    """Replace `path` with UTF-8 text."""
    with replacing(path) as stream:
        stream.write(text.encode())
