"""The matrix-free chain, as the operator that solvers see."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from slepc_mbl.errors import InputError
from slepc_mbl.kernels.chain import cpu
from slepc_mbl.kernels.chain.tables import diagonal
from slepc_mbl.kernels.leapfrog import Coefficients
from slepc_mbl.kernels.minres import Product
from slepc_mbl.model.chain import Chain
from slepc_mbl.model.outline import outline_of
from slepc_mbl.parallel.blocks import Blocks, VecBlocks
from slepc_mbl.parallel.chain_layout import ChainLayout
from slepc_mbl.parallel.chain_waves import ChainWaves
from slepc_mbl.parallel.cpu_blocks import cpu_blocks
from slepc_mbl.parallel.device import Device
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.plugin.assembled import aij_matrix, local_rows
from slepc_mbl.plugin.build import require_mpi, require_real_double
from slepc_mbl.plugin.shell import shell_matrix

Communicator: TypeAlias = MPI.Intracomm | PETSc.Comm | None


def as_mpi(comm: Communicator) -> MPI.Intracomm:
    require_mpi()
    comm = PETSc.COMM_WORLD if comm is None else comm
    comm = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
    if not isinstance(comm, MPI.Comm) or comm == MPI.COMM_NULL:
        raise InputError(f"comm is {comm!r}. Pass a communicator of mpi4py or PETSc, or None.")
    return comm


class ChainOperator:
    def __init__(self, chain: Chain, comm: Communicator) -> None:
        require_real_double()
        self.layout = ChainLayout(chain, as_mpi(comm))
        self.norm_bound = abs(chain.fields).sum() / 2 + chain.L * (2 + abs(chain.delta)) / 4
        self.outline = outline_of(chain)

    def diagonal(self) -> np.ndarray:
        return diagonal(self.layout.links.tables(self.layout.chain))

    def dense(self) -> np.ndarray:
        return local_rows(ChainLayout(self.layout.chain, MPI.COMM_SELF)).toarray(order="F")

    def matrix(self, device: Device, meter: Meter) -> PETSc.Mat:
        return shell_matrix(self.layout, device, meter)

    def product(self, shift: float) -> Product:
        kernel = cpu.bind(self.layout.links.tables(self.layout.chain), lanes=1)
        return lambda x, out, scale: kernel(x, x, out, x, shift, scale, True, 0.0)

    def assembled(self) -> PETSc.Mat:
        return aij_matrix(self.layout)

    def blocks(self, device: Device, meter: Meter, count: int, split_lanes: bool) -> Blocks:
        if device.name == "cpu":
            return cpu_blocks(self.layout, meter, count, split_lanes)
        return VecBlocks(self.layout, meter, device, count)

    def waves(
        self, meter: Meter, shift: float, rows: Sequence[Coefficients], dtype: np.dtype
    ) -> ChainWaves:
        return ChainWaves(self.layout, meter, shift, rows, dtype)
