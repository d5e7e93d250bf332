"""The kernel and vector interface, and its CPU side. `cuda_device.py` has the other side."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from slepc_mbl.kernels.chain import cpu
from slepc_mbl.kernels.chain.tables import Tables
from slepc_mbl.kernels.step import Step
from slepc_mbl.kernels.stored import cpu as stored_cpu
from slepc_mbl.kernels.stored.groups import StoredTables


def host_array(vector: PETSc.Vec, mode: str) -> np.ndarray:
    """The only way by which the host touches a Vec. On a CUDA Vec, it costs a copy."""
    return vector.getArray(readonly=mode == "r")


class Device:
    name = "cpu"
    vector_type = "standard"
    identity = ""  # the same for the ranks that share a GPU
    pace = 1  # its speed in CPU cores, on the low side; it sets only how often a solver pauses

    def bind(self, tables: Tables | StoredTables, lanes: int) -> Callable[..., None]:
        if isinstance(tables, StoredTables):
            return stored_cpu.bind(tables, lanes)
        return cpu.bind(tables, lanes)

    def launch(
        self,
        kernel: Callable[..., None],
        x: PETSc.Vec,
        halo: PETSc.Vec | None,
        out: PETSc.Vec,
        extra: PETSc.Vec | None,
        step: Step,
    ) -> None:
        """Run a bound kernel on the vectors' entries."""
        own = host_array(x, "r")
        kernel(
            own,
            own if halo is None else host_array(halo, "r"),
            host_array(out, "rw"),
            own if extra is None else host_array(extra, "r"),
            *step,
        )

    def free_bytes(self) -> float:
        """Of the memory that the device has apart from the host's."""
        return math.inf

    def zeros(self, comm: MPI.Intracomm, rows: int, lanes: int = 1) -> PETSc.Vec:
        vector = PETSc.Vec().create(comm)
        vector.setSizes((rows * lanes, PETSc.DECIDE), bsize=lanes)
        vector.setType(self.vector_type)
        vector.set(0)
        return vector


CPU = Device()
