"""Merge the places that PETSc takes options from, before PETSc starts.

PETSc would let a file beat the flags to its left, and would hang under MPI on a file that is
missing or has a byte-order mark. So it is handed only the merged result.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

from slepc_mbl.errors import InputError
from slepc_mbl.options.text import DASHES, decode_lines, plain_dashes, read_bytes

Token = tuple[str, str]  # its text, and where it stands

_NAME = re.compile(rf"[-{DASHES}]{{1,2}}(?!(?:inf|infinity|nan)$)([a-z][\w.:-]*)(?:=(.*))?", re.I)
_WORD = re.compile(r""""([^"]*)"|'([^']*)'|“([^”]*)”|#.*|([^\s#]+)""")
_NEGATIVE_NUMBER = re.compile(r"-?[\d.]+([eE][-+]?\d+)?")


def _tokens(line: str, place: str) -> Iterator[Token]:
    for match in _WORD.finditer(line):
        if match.lastindex is not None:
            yield match[match.lastindex], place


def _file_tokens(path: str) -> Iterator[Token]:
    lines = decode_lines(read_bytes(path, "options file"), path, "options file")
    for number, line in enumerate(lines, 1):
        if not line.lstrip().startswith(("!", "%")):
            yield from _tokens(line, f"on line {number} of {path}")


def _as_typed(value: str) -> str:
    """A name in an options file must reach the file system, even where the locale is ASCII."""
    try:
        os.fsencode(value)
    except UnicodeEncodeError:
        return os.fsdecode(plain_dashes(value).encode())
    return value


def _pairs(tokens: Iterable[Token]) -> list[list[str]]:
    pairs: list[list[str]] = []
    for text, place in tokens:
        if match := _NAME.fullmatch(text):
            pairs.append([match[1].lower(), *([_as_typed(match[2])] if match[2] else [])])
        elif pairs and len(pairs[-1]) == 1:
            plain = plain_dashes(text)
            pairs[-1].append(plain if _NEGATIVE_NUMBER.fullmatch(plain) else _as_typed(text))
        else:
            raise InputError(
                f"{text!r}, {place}, is neither an option nor its value. Write `-name value`, "
                "with no spaces in a list, and start a comment with #."
            )
    return pairs


def _merge(tokens: Iterable[Token], open_files: tuple[str, ...] = ()) -> dict[str, str]:
    from_files: dict[str, str] = {}
    flags: dict[str, str] = {}
    prefixes: list[str] = []
    for name, *values in _pairs(tokens):
        value = values[0] if values else ""
        if name == "options_file":
            if not value:
                raise InputError("-options_file needs a file name after it.")
            if os.path.realpath(value) in open_files:
                raise InputError(f"The options file {value} includes itself. Remove that line.")
            from_files |= _merge(_file_tokens(value), (*open_files, os.path.realpath(value)))
        elif name in ("options_file_yaml", "options_string_yaml"):
            raise InputError(f"-{name} is not supported. Use a plain -options_file.")
        elif name == "prefix_push":
            prefixes.append(value.lower())
        elif name == "prefix_pop":
            del prefixes[-1:]
        else:
            flags["".join(prefixes) + name] = value
    return from_files | flags


def gather_options(arguments: Sequence[str], environment: Mapping[str, str]) -> dict[str, str]:
    """Names come in lower case and without the dash. A flag without a value maps to ""."""
    options = _merge(_tokens(environment.get("PETSC_OPTIONS", ""), "in PETSC_OPTIONS"))
    options |= _merge((text, "on the command line") for text in arguments)
    standing: dict[str, str] = {}
    if "skip_petscrc" not in options:
        for path in (os.path.expanduser("~/.petscrc"), ".petscrc", "petscrc"):
            if os.path.isfile(path):
                standing |= _merge(_file_tokens(path))
    return standing | options


def as_arguments(options: Mapping[str, str]) -> list[str]:
    """petsc4py encodes them as UTF-8, whatever the locale."""
    words = (word for name, value in options.items() for word in (f"-{name}", value) if word)
    return [word.encode(errors="surrogateescape").decode(errors="replace") for word in words]
