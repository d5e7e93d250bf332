"""Keep a second job off a results file, also where `flock` holds only within a node.

The lock is a file that is created exclusively. It names its holder, who rewrites a counter in it
every few seconds. A lock is taken over if its process is gone; or, where that can't be seen, if
its counter stands still. A holder that was only asleep notices, and stops before it commits.
"""

from __future__ import annotations

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from numba import types

from slepc_mbl.errors import InputError, StorageError
from slepc_mbl.kernels.jit import compile_cached

_BEAT_SECONDS, _SILENT_SECONDS = 3.0, 30.0
_COUNTER_DIGITS = 12
_POLLIN, _ZERO = 1, ord("0")
_poll = types.ExternalFunction("poll", types.intc(types.uintp, types.uintp, types.intc))
_pwrite = types.ExternalFunction(
    "pwrite", types.intp(types.intc, types.uintp, types.uintp, types.int64)
)
_fsync = types.ExternalFunction("fsync", types.intc(types.intc))


def _count(descriptor: int, alarm: np.ndarray, digits: np.ndarray, milliseconds: int) -> None:
    """Until the `alarm`, a struct pollfd, goes off."""
    while _poll(alarm.ctypes.data, 1, milliseconds) <= 0:
        for place in range(len(digits) - 1, -1, -1):
            digits[place] = _ZERO + (digits[place] - _ZERO + 1) % 10
            if digits[place] != _ZERO:
                break
        _pwrite(descriptor, digits.ctypes.data, len(digits), 0)
        _fsync(descriptor)


@cache
def _compiled_count() -> Callable[..., None]:
    """A thread in Python would stand still for as long as a call into PETSc lasts."""
    arguments = types.intc, types.intc[::1], types.uint8[::1], types.intc
    return compile_cached(_count, types.void(*arguments), releases_gil=True)


@contextlib.contextmanager
def anchored(path: Path) -> Iterator[Path]:
    """A path to the same file that still holds after its folder is renamed, where Linux can."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            descriptor = os.open(path.parent, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            if (folder := Path(f"/proc/self/fd/{descriptor}")).is_dir():
                path = folder / path.name
        yield path


def _where() -> str:
    """Processes with the same one can see each other."""
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _holder(content: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads(content[_COUNTER_DIGITS:]))
    except (ValueError, TypeError):
        return {}


def _lives(holder: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(holder["process"])
        same = abs(process.create_time() - psutil.boot_time() - holder["since_boot"]) < 2
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _lock_of(results: Path) -> Path:
    """Beside the file, since extending replaces the file itself."""
    return results.with_name(f".{results.name}.lock")


class Claim(NamedTuple):
    """With it, any rank can tell whether its job still holds the lock."""

    name: bytes

    def holds(self, results: Path) -> bool:
        try:
            return _lock_of(results).read_bytes()[_COUNTER_DIGITS:] == self.name
        except FileNotFoundError:
            return False

    def confirm(self, results: Path) -> None:
        if not self.holds(results):
            raise StorageError(
                f"This job's lock on {results.resolve()} has been taken over or deleted, so it "
                "stops. The finished samples are safe. Run one job on a file at a time."
            )


class JobLock:
    def __init__(self, results: Path, notify: Callable[[str], None] = lambda _text: None) -> None:
        self._results, self._path, self._notify = results, _lock_of(results), notify
        count = _compiled_count()
        while True:
            try:
                self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
                break
            except FileExistsError:
                with contextlib.suppress(FileNotFoundError):  # its holder has just finished
                    self._remove_if_stale()
        own = {
            "process": os.getpid(),
            "since_boot": psutil.Process().create_time() - psutil.boot_time(),
            "where": _where(),
            "inode": os.fstat(self._descriptor).st_ino,  # a copy of the lock has another
            "token": uuid.uuid4().hex,
        }
        self.claim = Claim(json.dumps(own).encode())
        try:
            os.write(self._descriptor, b"0" * _COUNTER_DIGITS + self.claim.name)
        except OSError:
            self._path.unlink()
            os.close(self._descriptor)
            raise
        self._alarm = os.pipe()
        self._beating = threading.Thread(target=self._beat, args=(count,), daemon=True)
        self._beating.start()

    def _beat(self, count: Callable[..., None]) -> None:
        alarm = np.array([self._alarm[0], _POLLIN], np.intc)
        digits = np.full(_COUNTER_DIGITS, _ZERO, np.uint8)
        count(self._descriptor, alarm, digits, int(1000 * _BEAT_SECONDS))

    def _changes(self, content: bytes) -> bool:
        """Nodes' clocks may differ, so only watching can tell."""
        deadline = time.monotonic() + _SILENT_SECONDS
        self._notify(
            f"A job elsewhere has locked {self._results.resolve()}. If it shows no sign of life "
            f"within {_SILENT_SECONDS:.0f} s, this one takes over."
        )
        while time.monotonic() < deadline:
            time.sleep(_BEAT_SECONDS / 10)
            if self._path.read_bytes() != content:
                return True
        return False

    def _remove_if_stale(self) -> None:
        content = self._path.read_bytes()
        holder = _holder(content)
        if holder.get("where") == _where():
            inode = self._path.stat().st_ino
            alive = holder["inode"] == inode and _lives(holder)
        else:
            alive = self._changes(content)
        if alive:
            who = holder and f" (process {holder['process']} on {holder['where'].split()[0]})"
            raise InputError(
                f"Another job{who or ''} is writing {self._results.resolve()}. Wait for it, or "
                "give this one its own -mbl_output and -mbl_seed: analyze merges files. If no "
                f"job is running, delete {self._path.resolve()}."
            )
        if self._path.read_bytes() == content:
            self._path.unlink()

    def confirm(self) -> None:
        self.claim.confirm(self._results)

    def release(self) -> None:
        os.write(self._alarm[1], b"!")
        self._beating.join()
        if self.claim.holds(self._results):
            self._path.unlink(missing_ok=True)
        for descriptor in (self._descriptor, *self._alarm):
            os.close(descriptor)
