"""What the launcher, such as mpirun, says about this process. Starts no MPI."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping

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


def on_terminal() -> bool:
    """Under a launcher our own streams say nothing, so look at the launcher's."""
    try:
        launcher = None
        for ancestor in psutil.Process().parents():
            if not ancestor.name().startswith(_LAUNCHERS):
                break
            launcher = ancestor
        if launcher is not None:
            return os.readlink(f"/proc/{launcher.pid}/fd/2").startswith(("/dev/pts", "/dev/tty"))
    except (OSError, psutil.Error):
        return False
    return sys.stderr.isatty()
