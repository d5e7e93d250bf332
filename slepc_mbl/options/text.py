"""Read a text file however it was saved. All of users' files come through here."""

from __future__ import annotations

import codecs
import os
import re
import unicodedata
from pathlib import Path

from slepc_mbl.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
DASHES = "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d"
_PLAIN_DASHES = str.maketrans(dict.fromkeys(DASHES, "-"))
_INVISIBLE = str.maketrans(dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060\x1a"))


def plain_dashes(text: str) -> str:
    return text.translate(_PLAIN_DASHES)


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if data.count(0) > len(data) / 4:  # UTF-16 without a mark
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Legacy code pages differ only outside ASCII, which numbers and option names stay in.
        return data.decode("cp1252", errors="replace")


def read_bytes(path: str, kind: str) -> bytes:
    try:
        return Path(os.path.expanduser(path)).read_bytes()
    except OSError as error:
        raise InputError(
            f"The {kind} {path} can't be read: {error.strerror}. Check its path."
        ) from None


def decode_lines(data: bytes, path: str, kind: str) -> list[str]:
    try:
        text = _decode(data)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text.rstrip("\0") or text == "\0":
        raise InputError(f"The {kind} {path} is not text. Save it as plain text, in UTF-8.")
    text = text.rstrip("\0").translate(_INVISIBLE)
    spaces = {ord(char): " " for char in set(text) if unicodedata.category(char) == "Zs"}
    return re.split(r"\r*\n|\r", text.translate(spaces))
