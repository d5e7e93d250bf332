"""The rows that a rank's kernels read from other ranks, fetched by PETSc on any device."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from slepc_mbl.parallel.device import Device
from slepc_mbl.parallel.layout import MatrixLayout

HaloMap = tuple[np.ndarray, np.ndarray]  # global rows, and their places in the halo


class Halo:
    """Every method is collective."""

    def __init__(
        self, layout: MatrixLayout, device: Device, lanes: int, parts: Sequence[HaloMap]
    ) -> None:
        self.vector = device.zeros(PETSc.COMM_SELF, max(1, layout.halo_rows), lanes)
        template, self._scatters = device.zeros(layout.comm, layout.rows, lanes), []
        for part in parts:
            source, place = (
                PETSc.IS().createBlock(lanes, np.asarray(rows, PETSc.IntType), PETSc.COMM_SELF)
                for rows in part
            )
            self._scatters.append(PETSc.Scatter().create(template, source, self.vector, place))
            source.destroy()
            place.destroy()
        template.destroy()

    def fill(self, x: PETSc.Vec, part: int = 0) -> PETSc.Vec:
        self._scatters[part].scatter(x, self.vector)
        return self.vector

    def destroy(self) -> None:
        for owned in (*self._scatters, self.vector):
            owned.destroy()
