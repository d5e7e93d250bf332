"""Settings of this process, which must be made before NumPy loads: its streams and its threads."""

from __future__ import annotations

import codecs
import io
import os
import sys
from contextlib import AbstractContextManager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

_HANDLER = "slepc_mbl.as_typed"
_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
_loaded_libraries = cache(ThreadpoolController)


def _as_typed(error: UnicodeError) -> tuple[str | bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    try:
        return codecs.lookup_error("surrogateescape")(error)
    except UnicodeError:
        return codecs.backslashreplace_errors(error)


def print_any_text() -> None:
    """So that any file's name prints, whatever the locale."""
    codecs.register_error(_HANDLER, _as_typed)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _user_has_chosen() -> bool:
    return any(os.environ.get(name) for name in _VARIABLES)


def preset_one_blas_thread() -> None:
    """Ranks already fill the cores. Before NumPy loads, this keeps the pools from starting."""
    if not _user_has_chosen():
        os.environ.update(dict.fromkeys(_VARIABLES, "1"))


def one_blas_thread() -> AbstractContextManager[object]:
    return nullcontext() if _user_has_chosen() else _loaded_libraries().limit(limits=1)
