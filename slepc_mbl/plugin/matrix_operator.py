"""The part of an operator that follows from its rows alone."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from slepc_mbl.kernels.minres import Product
from slepc_mbl.parallel.blocks import Blocks, VecBlocks
from slepc_mbl.parallel.cpu_blocks import cpu_blocks
from slepc_mbl.parallel.device import CPU, Device
from slepc_mbl.parallel.layout import MatrixLayout
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.plugin.assembled import aij_matrix
from slepc_mbl.plugin.shell import shell_matrix


class MatrixOperator:
    layout: MatrixLayout

    def diagonal(self) -> np.ndarray:
        return self.layout.diagonal()

    def dense(self) -> np.ndarray | None:
        rows = self.layout.comm.gather(self.layout.local_rows())
        return rows and sparse.vstack(rows).toarray(order="F")

    def matrix(self, device: Device, meter: Meter) -> PETSc.Mat:
        return shell_matrix(self.layout, device, meter)

    def product(self, shift: float) -> Product:
        kernel = CPU.bind(self.layout.tables(), lanes=1)
        return lambda x, out, scale: kernel(x, x, out, x, shift, scale, True, 0.0)

    def assembled(self) -> PETSc.Mat:
        return aij_matrix(self.layout)

    def blocks(self, device: Device, meter: Meter, count: int, split_lanes: bool) -> Blocks:
        if device.name == "cpu":
            return cpu_blocks(self.layout, meter, count, split_lanes)
        return VecBlocks(self.layout, meter, device, count)
