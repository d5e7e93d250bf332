"""A kernel and its halo exchange: H applied to distributed PETSc vectors."""

from __future__ import annotations

from petsc4py import PETSc

from slepc_mbl.kernels.step import Step
from slepc_mbl.parallel.device import Device
from slepc_mbl.parallel.halo import Halo
from slepc_mbl.parallel.layout import MatrixLayout


class Stencil:
    def __init__(self, layout: MatrixLayout, device: Device, lanes: int) -> None:
        self.device = device
        # A rank without rows still takes each vector, so that its state changes on all ranks.
        self.kernel = device.bind(layout.tables(), lanes) if layout.rows else lambda *_: None
        alone = layout.comm.size == 1
        self._halo = None if alone else Halo(layout, device, lanes, [layout.halo_map()])

    def step(
        self, x: PETSc.Vec, out: PETSc.Vec, step: Step, extra: PETSc.Vec | None = None
    ) -> None:
        """Collective."""
        halo = None if self._halo is None else self._halo.fill(x)
        self.device.launch(self.kernel, x, halo, out, extra, step)

    def destroy(self) -> None:
        if self._halo is not None:
            self._halo.destroy()
