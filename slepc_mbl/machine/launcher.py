"""What the launcher, such as mpirun, says about this process. Starts no MPI."""

from __future__ import annotations

import contextlib
import os
import re
import signal
import sys
from collections.abc import Mapping
from functools import cache
from itertools import takewhile
from typing import TextIO

import psutil

_LAUNCHER_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun", "hydra")


def place_in_launch(environment: Mapping[str, str] = os.environ) -> tuple[int, int]:
    """Our rank and the number of copies, as the launcher sees them. MPI may disagree."""
    for rank, size in _LAUNCHER_VARIABLES:
        interactive_shell = rank == "SLURM_PROCID" and "SLURM_PTY_PORT" in environment
        if environment.get(size, "").isdigit() and not interactive_shell:
            return int(environment.get(rank, "0")), int(environment[size])
    return 0, 1


def ranks_on_this_node(in_all: int, environment: Mapping[str, str] = os.environ) -> int:
    """Of the whole launch. Where the launcher doesn't say, at most one for each core."""
    for name in ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE"):
        if counts := re.findall(r"(?:^|,)(\d+)", environment.get(name, "")):  # as in 32(x3),16
            return min(in_all, max(map(int, counts)))
    return min(in_all, os.cpu_count() or 1)


def _launcher() -> psutil.Process | None:
    """The outermost one, where it started us directly."""
    parents = psutil.Process().parents()
    launchers = list(takewhile(lambda parent: parent.name().startswith(_LAUNCHERS), parents))
    return launchers[-1] if launchers else None


def last_resort() -> int:
    """A descriptor whose output reaches the user after a signal.

    Once it is signalled, Open MPI 5's launcher passes on nothing, so we append to its own errors.
    """
    if screen := terminal():
        return screen.fileno()
    with contextlib.suppress(OSError, psutil.Error):
        if (launcher := _launcher()) and launcher.name().startswith("prterun"):
            return os.open(f"/proc/{launcher.pid}/fd/2", os.O_WRONLY | os.O_APPEND | os.O_NONBLOCK)
    return 2


@cache
def terminal() -> TextIO | None:
    """The user's terminal, if errors go to one.

    Under a launcher we write past it, to its own terminal: Open MPI 5 holds back unfinished lines,
    such as a progress bar, and passes on nothing after Ctrl-C.
    """
    try:
        if (launcher := _launcher()) is None:
            return sys.stderr if sys.stderr.isatty() else None
        device = os.readlink(f"/proc/{launcher.pid}/fd/2")
        if not device.startswith(("/dev/pts", "/dev/tty")):
            return None
        descriptor = os.open(device, os.O_WRONLY | os.O_NOCTTY)
    except (OSError, psutil.Error):
        return None
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # ranks count as background jobs
    return open(descriptor, "w", errors="backslashreplace")
