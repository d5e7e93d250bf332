"""The kernel and vector interface, and its CPU side. `cuda.py` has the other side."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from slepc_mbl.kernels import cpu
from slepc_mbl.kernels.tables import Tables


def host_array(vector: PETSc.Vec, mode: str) -> np.ndarray:
    """The only way by which the host touches a Vec. On a CUDA Vec, it costs a copy."""
    return vector.getArray(readonly=mode == "r")


class Device:
    name = "cpu"
    vector_type = "standard"

    def bind(self, tables: Tables, lanes: int) -> Callable[..., None]:
        return cpu.bind(tables, lanes)

    def borrow(self, vector: PETSc.Vec, mode: str) -> AbstractContextManager[Any]:
        """The vector's entries as kernels take them; `mode` is "r", "w" or "rw"."""
        return nullcontext(host_array(vector, mode))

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
