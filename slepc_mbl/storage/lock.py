"""Keep a second job off a results file, also where `flock` holds only within a node.

The lock is a file that is created exclusively. It names its holder, who rewrites a counter in it
every few seconds. A lock is taken over if its process is gone; or, where that can't be seen, if
its counter stands still. A holder that was only asleep notices, and stops before it commits.
"""

from __future__ import annotations

import contextlib
import fcntl
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil

from slepc_mbl.errors import InputError, StorageError

_BEAT_SECONDS, _SILENT_SECONDS = 3.0, 30.0
_COUNTER_DIGITS = 12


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


class JobLock:
    def __init__(self, results: Path, notify: Callable[[str], None] = lambda _text: None) -> None:
        # Beside the file, since extending replaces the file itself.
        self._results, self._path = results, results.with_name(f".{results.name}.lock")
        self._notify = notify
        since_boot = psutil.Process().create_time() - psutil.boot_time()
        own = {"process": os.getpid(), "since_boot": since_boot, "where": _where()}
        self._name = json.dumps(own | {"token": uuid.uuid4().hex}).encode()
        while True:
            try:
                self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
                break
            except FileExistsError:
                with contextlib.suppress(FileNotFoundError):  # its holder has just finished
                    self._remove_if_stale()
        with contextlib.suppress(OSError):  # the first release heeds only this
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        try:
            os.write(self._descriptor, b"0" * _COUNTER_DIGITS + self._name)
        except OSError:
            self._path.unlink()
            os.close(self._descriptor)
            raise
        self._released = threading.Event()
        self._beating = threading.Thread(target=self._beat, daemon=True)
        self._beating.start()

    def _beat(self) -> None:
        count = 0
        while not self._released.wait(_BEAT_SECONDS):
            count += 1
            with contextlib.suppress(OSError):
                os.pwrite(self._descriptor, b"%0*d" % (_COUNTER_DIGITS, count), 0)
                os.fsync(self._descriptor)

    def _is_flocked(self) -> bool:
        with open(self._path, "rb") as stream:
            try:
                fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except OSError as error:
                return isinstance(error, BlockingIOError)
        return False

    def _changes(self, content: bytes) -> bool:
        """Nodes' clocks may differ, so only watching can tell."""
        deadline = time.monotonic() + _SILENT_SECONDS
        self._notify(
            f"A job elsewhere has locked {self._results}. If it shows no sign of life within "
            f"{_SILENT_SECONDS:.0f} s, this one takes over."
        )
        while time.monotonic() < deadline:
            time.sleep(_BEAT_SECONDS / 10)
            if self._path.read_bytes() != content:
                return True
        return False

    def _remove_if_stale(self) -> None:
        content = self._path.read_bytes()
        holder = _holder(content)
        visible = holder.get("where") == _where()
        from_first_release = content.startswith(b"process ")  # whose flock is all it has
        if self._is_flocked() or (
            _lives(holder) if visible else not from_first_release and self._changes(content)
        ):
            who = holder and f" (process {holder['process']} on {holder['where'].split()[0]})"
            raise InputError(
                f"Another job{who or ''} is writing {self._results}. Wait for it, or give this one "
                "its own -mbl_output and -mbl_seed: analyze merges files."
            )
        if self._path.read_bytes() == content:
            self._path.unlink()

    def is_ours(self) -> bool:
        try:
            return self._path.read_bytes()[_COUNTER_DIGITS:] == self._name
        except FileNotFoundError:
            return False

    def confirm(self) -> None:
        if not self.is_ours():
            raise StorageError(
                f"Another job has taken over {self._results}, so this one stops. The finished "
                "samples are safe. Run one job on a file at a time."
            )

    def release(self) -> None:
        self._released.set()
        self._beating.join()
        if self.is_ours():
            self._path.unlink(missing_ok=True)
        os.close(self._descriptor)
