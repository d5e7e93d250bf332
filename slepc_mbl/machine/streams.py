"""Print any file's name, whatever the locale."""

from __future__ import annotations

import codecs
import io
import sys

_HANDLER = "slepc_mbl.as_typed"


def _as_typed(error: UnicodeError) -> tuple[str | bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    try:
        return codecs.lookup_error("surrogateescape")(error)
    except UnicodeError:
        return codecs.backslashreplace_errors(error)


def print_any_text() -> None:
    codecs.register_error(_HANDLER, _as_typed)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)
