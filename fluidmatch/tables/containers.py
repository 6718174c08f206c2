"""What a log may be packed in: gzip, bzip2, xz or zip."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any

from fluidmatch.support.errors import InputError, TooLargeError, one_of
from fluidmatch.support.text import some_of

MAX_BYTES = 1_000_000_000
"""Of a log, once it is unpacked."""

MAX_LAYERS = 3

MAX_RATIO, PROBE_BYTES = 500, 50_000_000
"""No table shrinks so many times over. Past so many bytes, a stream that does is refused."""

PIECE = 1 << 22
"""So many bytes are unpacked between looks at the size."""

FEED = 1 << 16
"""A decompressor is given so many at a time, since it copies whatever follows its stream."""

TABLE_ENDINGS = {".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet", ".json", ".jsonl"}
DAMAGE = EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError


def unpacked(data: bytes, member: str | None, notes: list[str]) -> tuple[bytes, str | None]:
    """The file inside any archives, and `member` again unless it chose among a zip's files."""
    for _ in range(MAX_LAYERS):
        try:
            if pieces := _stream_pieces(data):
                data = _joined(pieces, len(data))
            elif data.startswith(b"PK\x03\x04") and (inner := _from_zip(data, member, notes)):
                data, member = inner
            else:
                return data, member
        except DAMAGE as error:
            raise InputError(f"the archive cannot be unpacked ({error}). Make it again.") from error
    raise InputError(f"it is packed {MAX_LAYERS} times over, or more. Unpack it first.")


def too_large() -> TooLargeError:
    """The refusal of a file that unpacks to too much."""
    return TooLargeError(
        f"it unpacks to over {MAX_BYTES / 1e9:g} GB, or to over {MAX_RATIO} times its size. At "
        f"most {MAX_BYTES / 1e6:,.0f} MB fit. Check that it is the right file, or unpack a "
        "part of it."
    )


def _stream_pieces(data: bytes) -> Iterable[bytes] | None:
    """What a compressed file holds. None for any other file."""
    if data.startswith(b"\x1f\x8b"):
        return _read_pieces(gzip.GzipFile(fileobj=io.BytesIO(data)))
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", data):
        return _every_stream(data, bz2.BZ2Decompressor)
    return _every_stream(data, lzma.LZMADecompressor) if data.startswith(b"\xfd7zXZ\0") else None


def _read_pieces(stream: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    return iter(partial(stream.read, PIECE), b"")


def _every_stream(data: bytes, new_decompressor: Callable[[], Any]) -> Iterator[bytes]:
    """Python's own readers stop in silence at a later stream that is damaged, or at padding."""
    place = 0
    while start := re.compile(rb"[^\0]").search(data, place):
        place = start.start()
        stream = new_decompressor()
        while not stream.eof:
            fed = data[place : place + FEED] if stream.needs_input else b""
            if stream.needs_input and not fed:
                raise EOFError("it is cut short")
            place += len(fed)
            yield stream.decompress(fed, PIECE)
        place -= len(stream.unused_data)


def _joined(pieces: Iterable[bytes], packed: int) -> bytes:
    whole = io.BytesIO()
    for piece in pieces:
        whole.write(piece)
        if whole.tell() > min(MAX_BYTES, max(MAX_RATIO * packed, PROBE_BYTES)):
            raise too_large()
    return whole.getvalue()


def _from_zip(data: bytes, member: str | None, notes: list[str]) -> tuple[bytes, str | None] | None:
    """None for a workbook, which is a zip too."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if {"[Content_Types].xml", "mimetype", "xl/workbook.xml"} & set(names):
            return None
        every = [name for name in names if not _is_hidden(name)]
        files = [name for name in every if not _is_about_the_rest(name)] or every
        if member and (member in every or len(files) > 1):
            files, member = [one_of(member, every, "file in the archive")], None
        if len(files) != 1:
            found = f"several files: {some_of(files)}" if files else "no table"
            raise InputError(f"the archive holds {found}. Unpack it, or name one with --sheet.")
        entry = archive.getinfo(files[0])
        if entry.file_size > MAX_BYTES:
            raise too_large()
        if len(names) > 1:
            notes.append(f"The file {files[0]!r} was read from the archive.")
        return _joined(_read_pieces(archive.open(entry)), len(data)), member


def _is_hidden(name: str) -> bool:
    """Whether it is a folder, or a file that an operating system adds by itself."""
    parts = PurePosixPath(name).parts
    return name.endswith("/") or any(part[0] == "." or part == "__MACOSX" for part in parts)


def _is_about_the_rest(name: str) -> bool:
    path = PurePosixPath(name.lower())
    is_table = TABLE_ENDINGS & set(path.suffixes) and path.stem not in ("readme", "license")
    return not is_table and re.match("readme|licen[cs]e|_", path.name) is not None
