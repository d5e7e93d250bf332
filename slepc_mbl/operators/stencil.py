"""A kernel and its halo exchange: H applied to distributed PETSc vectors."""

from __future__ import annotations

from contextlib import nullcontext

import numpy as np
from petsc4py import PETSc

from slepc_mbl.operators.device import Device
from slepc_mbl.operators.layout import Layout


class Stencil:
    def __init__(self, layout: Layout, device: Device, lanes: int) -> None:
        self.device = device
        self.tables = layout.links.tables(layout.chain)
        self._kernel = device.bind(self.tables, lanes) if layout.rows else None
        self._halo = self._scatter = None
        if layout.comm.size > 1:
            self._halo = device.zeros(PETSc.COMM_SELF, max(1, layout.links.halo_rows), lanes)
            source, place = (
                PETSc.IS().createBlock(lanes, np.asarray(rows, PETSc.IntType), PETSc.COMM_SELF)
                for rows in layout.links.halo_map()
            )
            template = device.zeros(layout.comm, layout.rows, lanes)
            self._scatter = PETSc.Scatter().create(template, source, self._halo, place)
            for temporary in (source, place, template):
                temporary.destroy()

    def step(
        self,
        x: PETSc.Vec,
        out: PETSc.Vec,
        shift: float,
        scale: float = 1.0,
        subtract: bool = False,
        weight: float = 0.0,
        extra: PETSc.Vec | None = None,
    ) -> None:
        """out ← scale (H − shift) x − [subtract] out + weight extra. Collective."""
        if self._scatter is not None:
            self._scatter.scatter(x, self._halo)
        borrow = self.device.borrow
        # Ranks without rows borrow too, so that a vector's state changes on all ranks alike.
        with (
            borrow(x, "r") as own,
            borrow(out, "rw" if subtract else "w") as result,
            nullcontext(own) if self._halo is None else borrow(self._halo, "r") as halo,
            nullcontext(own) if extra is None else borrow(extra, "r") as addend,
        ):
            if self._kernel is not None:
                self._kernel(own, halo, result, addend, shift, scale, subtract, weight)

    def destroy(self) -> None:
        for owned in (self._scatter, self._halo):
            if owned is not None:
                owned.destroy()
