"""Keep a second job off a results file. The kernel frees the lock however its holder dies."""

from __future__ import annotations

import contextlib
import fcntl
import os
import socket
from pathlib import Path

from slepc_mbl.errors import InputError


class JobLock:
    """`enforced` is False where the file system has no locks."""

    def __init__(self, results: Path) -> None:
        # Beside the file, since extending replaces the file itself.
        self._path = results.with_name(f".{results.name}.lock")
        self.enforced = True
        while True:
            self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                holder = os.read(self._descriptor, 200).decode(errors="replace")
                os.close(self._descriptor)
                raise InputError(
                    f"Another job ({holder or 'just starting'}) is writing {results}. Wait for it, "
                    "or give this one its own -mbl_output and -mbl_seed: analyze merges files."
                ) from None
            except OSError:
                self.enforced = False
            if os.fstat(self._descriptor).st_nlink:  # else its last holder just removed it
                break
            os.close(self._descriptor)
        with contextlib.suppress(OSError):  # the name is a courtesy; a full disk is told later
            os.ftruncate(self._descriptor, 0)
            os.write(self._descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())

    def release(self) -> None:
        self._path.unlink(missing_ok=True)
        os.close(self._descriptor)
