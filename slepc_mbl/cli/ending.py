"""How a run ends early: one message, the file left sound, and no rank left waiting."""

from __future__ import annotations

import contextlib
import os
import re
import signal
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from types import FrameType
from typing import NoReturn

from mpi4py import MPI

from slepc_mbl.errors import (
    DeviceMemoryError,
    InputError,
    StopRequest,
    StorageError,
    lost_output,
    root_cause,
)
from slepc_mbl.machine.launcher import last_resort, place_in_launch
from slepc_mbl.options.table import OPTIONS

_PATIENCE_SECONDS = 300  # for the checkpoints after SIGTERM
_PETSC_OUT_OF_MEMORY = 55
# Unsupported, wrong argument, out of range, incompatible, unknown type, user input.
_PETSC_BAD_OPTION = (56, 62, 63, 75, 86, 92, 95)
_PETSC_FRAME = re.compile(r"\(\) (at|line) |^error code|^See https?:")


def _petsc_message(error: BaseException, options: Mapping[str, str]) -> str:
    lines = (re.sub(r"^\[\d+\] ", "", line).rstrip(". ") for line in str(error).splitlines())
    cause = ". ".join(line for line in lines if line and not _PETSC_FRAME.search(line))
    # PETSc quotes a bad value, but not the option that it belongs to.
    quoted = {word.strip("'\",.") for word in cause.split()} - {""}
    suspects = [
        f"-{name} {value}"
        for name, value in options.items()
        if name not in OPTIONS and value.lstrip(":") in quoted
    ]
    mend = " and ".join(suspects) or "the PETSc and SLEPc options that you set"
    return f"PETSc stopped: {cause or 'it could not start'}. Check {mend}."


def _describe(error: BaseException, options: Mapping[str, str]) -> tuple[int, str]:
    """The exit status, and the message."""
    petsc_code = getattr(error, "ierr", None)
    if isinstance(error, InputError):
        return 2, str(error)
    if isinstance(error, StorageError | DeviceMemoryError):
        return 1, str(error)
    if message := lost_output(error):
        return 1, message
    if isinstance(error, MemoryError) or petsc_code == _PETSC_OUT_OF_MEMORY:
        return 1, "Out of memory. Run fewer ranks on each node, or raise -mbl_ranks_per_sample."
    if petsc_code is not None:
        return 2 if petsc_code in _PETSC_BAD_OPTION else 1, _petsc_message(error, options)
    details = "".join(traceback.format_exception(error))
    return 1, f"An unexpected fault on rank {MPI.COMM_WORLD.rank}; please report it.\n{details}"


class Ending:
    """Swallows an InputError that all ranks raise together; any other error ends the process."""

    def __init__(self) -> None:
        self.options: Mapping[str, str] = {}
        self.solving = False  # from then on, ranks can fail alone
        self.stop_request = StopRequest()
        self.wind_up: Callable[[], str] = lambda: ""  # closes the file; returns what it holds
        self._rank = MPI.COMM_WORLD.rank if MPI.COMM_WORLD.size > 1 else place_in_launch()[0]
        self._stop_signals = [signal.SIGINT, signal.SIGTERM]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
            self._stop_signals.append(signal.SIGHUP)

    def __enter__(self) -> Ending:
        self.catch_signals()
        return self

    def catch_signals(self) -> None:
        """PETSc installs its own handlers when it starts, so call this again afterwards."""
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # the write fails instead, and says why
        for number in self._stop_signals:
            signal.signal(number, self._on_signal)

    def _on_signal(self, number: int, _frame: FrameType | None) -> None:
        message = f"Stopped by {signal.Signals(number).name}."
        if number == signal.SIGTERM and (self.stop_request.patient or self.stop_request.asked):
            self._wait_for_checkpoints(message)
            return
        if self._rank == 0:
            self._stop(1, message, abort=False)
        # Carry on for a moment: rank 0 can't heed its own signal while it waits for us in MPI.
        signal.signal(signal.SIGALRM, lambda *_: self._stop(1, message, abort=True))
        signal.alarm(2)

    def _wait_for_checkpoints(self, message: str) -> None:
        if self.stop_request.asked:
            return
        self.stop_request.asked = True
        signal.signal(signal.SIGALRM, lambda *_: self._stop(1, message, abort=True))
        signal.alarm(_PATIENCE_SECONDS)
        if self._rank == 0:  # now, since the launcher may not leave us the time to finish
            with contextlib.suppress(OSError):
                os.write(
                    last_resort(), b"Note: SIGTERM came, so the long samples are being saved.\n"
                )

    def after_checkpoints(self) -> int:
        """Collective. The exit status of a run whose ranks have all heeded the stop."""
        signal.alarm(0)
        if self._rank == 0:
            self._report("Stopped by SIGTERM.", interrupted=True)
        MPI.COMM_WORLD.Barrier()  # or the first to exit would have rank 0 killed
        return 1

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> bool:
        if error is None:
            return False
        status, message = _describe(root_cause(error), self.options)
        if isinstance(error, InputError) and not self.solving:
            if self._rank == 0:
                self._report(f"Error: {message}")
            elif MPI.COMM_WORLD.size == 1:
                time.sleep(2)  # an independent copy; the launcher kills the first once we exit
            return True
        self._stop(status, f"Error: {message}", abort=True)

    def _report(self, message: str, interrupted: bool = False) -> None:
        state = ""
        with contextlib.suppress(OSError):  # the disk may be why we are here
            state = self.wind_up()
        with contextlib.suppress(OSError):  # the other ranks must be ended all the same
            line = f"{message} {state}".rstrip().encode(errors="surrogateescape") + b"\n"
            os.write(last_resort() if interrupted else 2, line)

    def _stop(self, status: int, message: str, abort: bool) -> NoReturn:
        for number in self._stop_signals:
            signal.signal(number, signal.SIG_IGN if self._rank == 0 else signal.SIG_DFL)
        # If all ranks have met the same thing, the first to speak ends the others while they wait.
        if self._rank > 0:
            time.sleep(3 + min(self._rank, 20) / 2)
        with contextlib.suppress(OSError, RuntimeError):  # a signal can interrupt a write
            sys.stdout.flush()
        self._report(message, interrupted=not abort)
        if MPI.COMM_WORLD.size > 1 and (abort or "SLURM_STEP_ID" in os.environ):
            time.sleep(0.2)  # lets the launcher pass the message on
            MPI.COMM_WORLD.Abort(status)
        os._exit(status)  # PETSc can't be finalized from the middle of a solve
