"""Compile a kernel once for all ranks and all later runs, wherever the package is installed.

Each kernel has a folder for Numba's files, sealed by their checksum. A sealed folder is read with
no lock. Any other is emptied and filled again, by one rank while the others wait.
"""

from __future__ import annotations

import contextlib
import fcntl
import gc
import hashlib
import inspect
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.registry import cpu_target

from slepc_mbl.errors import InputError
from slepc_mbl.machine.memory import trim_heap

_KERNELS = Path(__file__).parent
_SEAL = "checksum"


def require_compiler() -> None:
    if numba.config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but our kernels exist only as compiled code. Run "
            "`unset NUMBA_DISABLE_JIT`."
        )


def _cache_roots() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR)
    yield _KERNELS / "__pycache__"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "slepc_mbl"


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


@cache
def _build_name() -> str:
    # Numba notices edits only to a kernel's own file, so the name covers those it draws on.
    paths = (path for path in _KERNELS.rglob("*.py") if path.parent.name != "cuda")
    sources = [path.read_bytes() for path in sorted(paths)]
    processor = cpu_target.target_context.codegen().magic_tuple()
    return f"kernels-{_digest(sources, processor, numba.__version__, sys.version)}"


def _entry_name(function: Callable[..., Any], signature: Any) -> str:
    """It covers all else that would make Numba write to the folder again."""
    source = inspect.getfile(function)
    return f"{function.__qualname__}-{_digest(source, os.stat(source).st_mtime, str(signature))}"


def _checksum(entry: Path) -> bytes:
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(entry.glob("*/*"))))).digest()


def _is_sealed(entry: Path) -> bool:
    try:
        return (entry / _SEAL).read_bytes() == _checksum(entry)
    except OSError:
        return False


@contextlib.contextmanager
def _refilling(entry: Path) -> Iterator[None]:
    entry.parent.mkdir(parents=True, exist_ok=True)
    with open(entry.with_name(f"{entry.name}.lock"), "a") as lock:
        # Without locks each rank compiles for itself; Numba's writes are atomic.
        with contextlib.suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        if _is_sealed(entry):
            fcntl.flock(lock, fcntl.LOCK_UN)
            yield
            return
        shutil.rmtree(entry, ignore_errors=True)
        entry.mkdir(exist_ok=True)
        yield
        (entry / _SEAL).write_bytes(_checksum(entry))
        gc.collect()  # the compiler's scratch would otherwise add to every later peak
        trim_heap()


def compile_cached(
    function: Callable[..., Any],
    signature: Any,
    reorder_sums: bool = False,
    releases_gil: bool = False,
) -> Callable[..., Any]:
    """The result skips Numba's type dispatch, so callers must keep to the signature."""
    require_compiler()
    freedoms = {"reassoc", "contract", "nsz"} if reorder_sums else False

    def compile_it(cache: bool) -> Callable[..., Any]:
        options = {"error_model": "numpy", "fastmath": freedoms, "nogil": releases_gil}
        dispatcher = numba.njit(signature, cache=cache, **options)(function)
        return dispatcher.get_overload(signature)

    configured = numba.config.CACHE_DIR
    for root in list(_cache_roots()):
        entry = root / _build_name() / _entry_name(function, signature)
        usable = _is_sealed(entry) and os.access(entry, os.W_OK)  # Numba insists on that
        numba.config.CACHE_DIR = str(entry)
        try:
            with contextlib.nullcontext() if usable else _refilling(entry):
                return compile_it(cache=True)
        except OSError:  # no permission, a full disk or a quota
            continue
        finally:
            numba.config.CACHE_DIR = configured
    return compile_it(cache=False)
