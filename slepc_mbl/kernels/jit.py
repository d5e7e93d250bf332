"""Compile a kernel once for all ranks and all later runs, wherever the package is installed."""

from __future__ import annotations

import contextlib
import fcntl
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba

_KERNELS = Path(__file__).parent


def _cache_roots() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR)
    yield _KERNELS / "__pycache__"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "slepc_mbl"


def _cache_directory() -> Path | None:
    # Numba notices edits only to a kernel's own file, so the name covers those it draws on.
    sources = b"".join(path.read_bytes() for path in sorted(_KERNELS.rglob("*.py")))
    for root in _cache_roots():
        directory = root / f"kernels-{hashlib.sha256(sources).hexdigest()[:12]}"
        with contextlib.suppress(OSError):
            directory.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=directory).close()
            return directory
    return None


def compile_cached(
    function: Callable[..., Any], signature: Any, reorder_sums: bool = False
) -> Callable[..., Any]:
    """The result skips Numba's type dispatch, so callers must keep to the signature."""
    freedoms = {"reassoc", "contract", "nsz"} if reorder_sums else False

    def compile_it(cache: bool) -> Callable[..., Any]:
        dispatcher = numba.njit(signature, cache=cache, error_model="numpy", fastmath=freedoms)(
            function
        )
        return dispatcher.get_overload(signature)

    directory = _cache_directory()
    if directory is None:
        return compile_it(cache=False)
    configured = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(directory)
    try:
        with open(directory / "lock", "a") as lock:
            # Without locks each rank compiles for itself; Numba's writes are atomic.
            with contextlib.suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX)
            return compile_it(cache=True)
    except OSError:  # a full disk or quota
        return compile_it(cache=False)
    finally:
        numba.config.CACHE_DIR = configured
