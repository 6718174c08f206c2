"""Turning a file's bytes into text."""

from __future__ import annotations

import codecs
import re
from itertools import islice

from fluidmatch.support.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def find_encoding(data: bytes, given: str | None, notes: list[str]) -> str:
    """An encoding that decodes all of the data. A guess is added to the notes."""
    encoding = given or _marked(data)
    if encoding:
        fault = _first_fault(data, encoding)
        if fault is None:
            return encoding
        line = data.count(b"\n", 0, fault) + 1
        raise InputError(
            f"line {line} is not {encoding} text. Save the file as UTF-8, or name its encoding "
            "with --encoding."
        )
    if b"\0" in data[:65536]:
        raise InputError("this is not a text file. Save it as CSV, TSV, xlsx, TOML or JSON.")
    if data.isascii() or _first_fault(data, "utf-8") is None:
        return "utf-8"
    mixed = data.decode("utf-8", "replace")
    faults = mixed.count("\ufffd")
    if len(mixed) - len(mixed.encode("ascii", "ignore")) >= 2 * faults:
        return find_encoding(data, "utf-8", notes)  # UTF-8 with a stray byte: name its line.
    words = [
        m[0] for m in islice(re.finditer(rb"[\w ]{0,20}[\x80-\xff][\w \x80-\xff]*", data), 500)
    ]
    encoding = next(e for e in _candidates(b"\n".join(words)) if _first_fault(data, e) is None)
    notes.append(
        f"The file is not UTF-8. It was read as {encoding}, which gives "
        f"{words[0].decode(encoding, 'replace').strip()!r}. If that is wrong, pass --encoding."
    )
    return encoding


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even = data[:4000:2].count(0)
    odd = data[1:4000:2].count(0)
    if max(even, odd) > len(data[:4000]) / 5 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _candidates(sample: bytes) -> list[str]:
    import chardet

    # Statistics mean little on a few names. Lone accents among plain letters are nearly always
    # Western European, so the detector is trusted only for other scripts.
    western = sample.decode("cp1252", "replace")
    odd = re.search(r"[^\x00-\x7f]{3}|[a-z][^\x00-\x7fà-ÿœšž’–—\xa0][a-z]", western)
    guess = chardet.detect(sample)["encoding"] if odd else None
    return [*([guess.lower()] if guess else []), "cp1252", "mac-roman"]


def _first_fault(data: bytes, encoding: str) -> int | None:
    try:
        b"a".decode(encoding, "ignore")
        decoder = codecs.getincrementaldecoder(encoding)()
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"Unknown encoding {encoding!r}; try utf-8, cp1252 or utf-16.") from error
    step = 1 << 22
    for start in range(0, len(data), step):
        try:
            decoder.decode(data[start : start + step], final=start + step >= len(data))
        except UnicodeError as error:
            return start + getattr(error, "start", 0)
    return None
