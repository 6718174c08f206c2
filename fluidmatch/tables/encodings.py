"""Turning a file's bytes into UTF-8."""

from __future__ import annotations

import re

from fluidmatch.support.errors import InputError

ENCODINGS = [
    "utf-8",
    "utf-8-sig",
    "utf-16",
    "utf-16-le",
    "utf-16-be",
    "utf-32",
    "cp1252",
    "mac-roman",
    "cp1251",
    "cp932",
    "gb18030",
    "cp949",
]
"""The encodings of spreadsheets. Among all that it knows, chardet misreads half of the files that
have only a few accented names."""

_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf][\w,;]")


def as_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """The same text in UTF-8, with no byte-order mark. A legacy code page is added to the notes."""
    if not encoding and data.isascii() and b"\0" not in data[:1000]:
        return data
    found = encoding or _detected(data)
    try:
        text = data.decode(found)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line} is not {found} text. Save the file as UTF-8, or name its encoding with "
            "--encoding."
        ) from None
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"Unknown encoding {found!r}; try utf-8, cp1252 or utf-16.") from error
    if not encoding and not found.startswith("utf") and not data.isascii():
        notes.append(f"The file is not UTF-8. It was read as {found}; --encoding names another.")
    return text.removeprefix("\ufeff").encode(errors="replace")


def _detected(data: bytes) -> str:
    import chardet

    # chardet reads only the start of what it is given, and a log's first accent may come late.
    accent = re.search(rb"[^\x01-\x7f]", data)
    start = max(accent.start() - 1000, 0) if accent else 0
    sample = data[start : start + 1_000_000]
    found = chardet.detect(sample, include_encodings=ENCODINGS, compat_names=False)["encoding"]
    if found is None:
        raise InputError("this is not a text file. Save it as CSV, TSV, xlsx, TOML or JSON.")
    # In a file that is partly UTF-8, a code page would give one name two spellings.
    return "utf-8" if found in ("cp1252", "mac-roman") and _UTF8_LETTER.search(sample) else found
