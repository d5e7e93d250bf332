"""Solve a sample in short runs, each of which stops at a checkpoint."""

from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

import pytest
from mpi4py import MPI

from slepc_mbl import Circuit
from slepc_mbl.backends.cpu import CPU
from slepc_mbl.ensemble.checkpoints import SampleCheckpoints
from slepc_mbl.errors import Stopped
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.request import Request
from slepc_mbl.solvers.block import recurrence
from slepc_mbl.storage.checkpoint import CheckpointFiles
from slepc_mbl.tasks.circuits import FloquetTask
from slepc_mbl.tasks.eigenpairs import EigenpairTask

NEV = 8


def one_run(chain, pauses, tol=1e-9, comm=MPI.COMM_SELF, interval=1e9, device=CPU, nev=NEV):
    """The sample, or None if the run stopped after that many pauses; and what it remarked."""
    calls, remarks = count(1), []
    files = CheckpointFiles(Path("a.h5"), "sample")
    checkpoints = SampleCheckpoints(files, interval, lambda: next(calls) >= pauses, remarks.append)
    request = Request(nev=nev, solver="chebyshev", tol=tol, device=device.name)
    task = (
        FloquetTask(replace(request, target=0.0))
        if isinstance(chain, Circuit)
        else EigenpairTask(request)
    )
    with pytest.MonkeyPatch.context() as patch, suppress(Stopped):
        patch.setattr(recurrence, "_ROWS_BETWEEN_PAUSES", 0)  # so that pauses come at every step
        patch.setattr(checkpoints, "stop_if_asked", lambda: None)
        return task.run(chain, device, comm, Meter(), checkpoints), remarks
    return None, remarks
