"""PETSc's vectors on the host, and H applied to them. Only SLEPc's solvers use these."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from slepc_mbl.kernels.updates import Step
from slepc_mbl.machine.memory import discard
from slepc_mbl.operators.base import Operator
from slepc_mbl.parallel.halo import Halo


def host_array(vector: PETSc.Vec, mode: str) -> np.ndarray:
    """The only way by which the host touches a Vec. On a CUDA Vec, it costs a copy."""
    return vector.getArray(readonly=mode == "r")


class Vecs:
    """Where PETSc keeps its vectors, and how a kernel reaches them."""

    name, vector_type = "cpu", "standard"

    def zeros(self, comm: MPI.Intracomm, rows: int) -> PETSc.Vec:
        """The caller destroys it."""
        vector = PETSc.Vec().create(comm)
        vector.setSizes((rows, PETSc.DECIDE))
        vector.setType(self.vector_type)
        vector.set(0)
        return vector

    def discard(self, vector: PETSc.Vec) -> None:
        """Give its memory back at once, where that can be done. It loses its values."""
        discard(host_array(vector, "w"))

    def bind(self, operator: Operator) -> Any:
        return operator.cpu_step(lanes=1).step

    def multiply(
        self, kernel: Any, x: PETSc.Vec, halo: PETSc.Vec | None, out: PETSc.Vec, step: Step
    ) -> None:
        own = host_array(x, "r")
        kernel(
            own, own if halo is None else host_array(halo, "r"), host_array(out, "w"), own, *step
        )


HOST_VECS = Vecs()


def vecs_on(device: str) -> Vecs:
    return HOST_VECS if device == "cpu" else import_module("slepc_mbl.plugin.cuda").CudaVecs()


class Stencil:
    """A kernel and its halo: H applied to distributed PETSc vectors. Every method is collective."""

    def __init__(self, operator: Operator, vecs: Vecs) -> None:
        self.vecs, layout = vecs, operator.layout
        self._kernel = vecs.bind(operator) if layout.rows else None
        self._halo = None
        if layout.comm.size > 1:
            size, reads = operator.halo()
            self._remote = vecs.zeros(PETSc.COMM_SELF, max(1, size))
            template = vecs.zeros(layout.comm, layout.rows)
            self._halo = Halo(template, self._remote, reads)
            template.destroy()

    def multiply(self, x: PETSc.Vec, out: PETSc.Vec, step: Step) -> None:
        halo = None if self._halo is None else self._halo.fill(x)
        # A rank without rows still takes each vector, so that its state changes on all ranks.
        self.vecs.multiply(self._kernel or (lambda *_: None), x, halo, out, step)

    def destroy(self) -> None:
        if self._halo is not None:
            self._halo.destroy()
            self._remote.destroy()
