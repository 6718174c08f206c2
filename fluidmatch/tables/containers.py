"""What a log may be packed in: gzip, bzip2, xz or zip."""

from __future__ import annotations

import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import Any

from fluidmatch.support.errors import InputError, TooLargeError, one_of
from fluidmatch.support.text import some_of

MAX_BYTES = 1_000_000_000
"""Of a log, once it is unpacked."""

MAX_LAYERS = 3

TABLE_ENDINGS = {".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet", ".json", ".jsonl"}
DAMAGE = EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError


def unpacked(data: bytes, member: str | None, notes: list[str]) -> tuple[bytes, str | None]:
    """The file inside any archives, and `member` again unless it chose among a zip's files."""
    import xz

    for _ in range(MAX_LAYERS):
        try:
            stream = _decompressor(data)
            if stream is None and data.startswith(b"PK\x03\x04"):
                stream, member = _from_zip(zipfile.ZipFile(io.BytesIO(data)), member, notes)
            if stream is None:
                return data, member
            data = stream.read(MAX_BYTES + 1)
        except (*DAMAGE, xz.XZError) as error:
            raise InputError(f"the archive cannot be unpacked ({error}). Make it again.") from error
        check_unpacked_size(len(data))
    raise InputError(f"it is packed {MAX_LAYERS} times over, or more. Unpack it first.")


def check_unpacked_size(size: int) -> None:
    """Refuse a file that unpacks to too many bytes."""
    if size > MAX_BYTES:
        raise TooLargeError(
            f"it unpacks to over {MAX_BYTES / 1e6:,.0f} MB, and no more fit. Check that it is the "
            "right file, or use a sample of the workers."
        )


def _decompressor(data: bytes) -> Any:
    """A stream of what a compressed file holds, or None for any other file.

    Python's `bz2` and `lzma` stop in silence at a later part that is damaged, or at padding.
    """
    import pyarrow as pa
    import xz

    if data.startswith(b"\x1f\x8b"):
        return gzip.open(io.BytesIO(data))
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", data):
        return pa.input_stream(pa.py_buffer(data), "bz2")
    return xz.open(io.BytesIO(data)) if data.startswith(b"\xfd7zXZ\0") else None


def _from_zip(
    archive: zipfile.ZipFile, member: str | None, notes: list[str]
) -> tuple[Any, str | None]:
    """A stream of the table in a zip, or None for a workbook, which is a zip too."""
    names = archive.namelist()
    if {"[Content_Types].xml", "mimetype", "xl/workbook.xml"} & set(names):
        return None, member
    every = [name for name in names if not _is_hidden(name)]
    files = [name for name in every if not _is_about_the_rest(name)] or every
    if member and (member in every or len(files) > 1):
        files, member = [one_of(member, every, "file in the archive")], None
    if len(files) != 1:
        found = f"several files: {some_of(files)}" if files else "no table"
        raise InputError(f"the archive holds {found}. Unpack it, or name one with --sheet.")
    if len(names) > 1:
        notes.append(f"The file {files[0]!r} was read from the archive.")
    return archive.open(files[0]), member


def _is_hidden(name: str) -> bool:
    """Whether it is a folder, or a file that an operating system adds by itself."""
    parts = PurePosixPath(name).parts
    return name.endswith("/") or any(part[0] == "." or part == "__MACOSX" for part in parts)


def _is_about_the_rest(name: str) -> bool:
    path = PurePosixPath(name.lower())
    is_table = TABLE_ENDINGS & set(path.suffixes) and path.stem not in ("readme", "license")
    return not is_table and re.match("readme|licen[cs]e|_", path.name) is not None
