"""A kernel and its halo exchange: H applied to distributed PETSc vectors."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from slepc_mbl.kernels.step import Step
from slepc_mbl.parallel.device import Device
from slepc_mbl.parallel.layout import MatrixLayout


class Stencil:
    def __init__(self, layout: MatrixLayout, device: Device, lanes: int) -> None:
        self.device = device
        # A rank without rows still takes each vector, so that its state changes on all ranks.
        self._kernel = device.bind(layout.tables(), lanes) if layout.rows else lambda *_: None
        self._halo = self._scatter = None
        if layout.comm.size > 1:
            self._halo = device.zeros(PETSc.COMM_SELF, max(1, layout.halo_rows), lanes)
            source, place = (
                PETSc.IS().createBlock(lanes, np.asarray(rows, PETSc.IntType), PETSc.COMM_SELF)
                for rows in layout.halo_map()
            )
            template = device.zeros(layout.comm, layout.rows, lanes)
            self._scatter = PETSc.Scatter().create(template, source, self._halo, place)
            for temporary in (source, place, template):
                temporary.destroy()

    def step(
        self, x: PETSc.Vec, out: PETSc.Vec, step: Step, extra: PETSc.Vec | None = None
    ) -> None:
        """Collective."""
        if self._scatter is not None:
            self._scatter.scatter(x, self._halo)
        self.device.launch(self._kernel, x, self._halo, out, extra, step)

    def destroy(self) -> None:
        for owned in (self._scatter, self._halo):
            if owned is not None:
                owned.destroy()
