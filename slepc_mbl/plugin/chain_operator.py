"""A chain as the operator that solvers see: matrix-free if it is uniform, and else stored."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias, cast

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from slepc_mbl.errors import InputError
from slepc_mbl.kernels.leapfrog import Coefficients
from slepc_mbl.model.basis import popcount
from slepc_mbl.model.bonds import pieces_and_sides
from slepc_mbl.model.chain import Chain
from slepc_mbl.model.outline import outline_of
from slepc_mbl.parallel.bond_layout import bond_layout
from slepc_mbl.parallel.chain_layout import ChainLayout
from slepc_mbl.parallel.chain_waves import ChainWaves
from slepc_mbl.parallel.device import Device
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.parallel.sector import Sector
from slepc_mbl.parallel.waves import Waves, count_waves
from slepc_mbl.plugin.build import require_mpi, require_real_double
from slepc_mbl.plugin.matrix_operator import MatrixOperator
from slepc_mbl.plugin.shutdown import finalize_before_python
from slepc_mbl.plugin.stored_operator import StoredOperator

Communicator: TypeAlias = MPI.Intracomm | PETSc.Comm | None


def as_mpi(comm: Communicator) -> MPI.Intracomm:
    require_mpi()
    finalize_before_python()
    comm = PETSc.COMM_WORLD if comm is None else comm
    comm = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
    if not isinstance(comm, MPI.Comm) or comm == MPI.COMM_NULL:
        raise InputError(f"comm is {comm!r}. Pass a communicator of mpi4py or PETSc, or None.")
    return comm


class ChainOperator(MatrixOperator):
    layout: ChainLayout

    def __init__(self, chain: Chain, comm: Communicator) -> None:
        require_real_double()
        self.layout = ChainLayout(chain, as_mpi(comm))
        self.norm_bound = abs(chain.fields).sum() / 2 + chain.L * (2 + abs(chain.delta)) / 4
        self.outline = outline_of(chain)

    def waves(
        self,
        device: Device,
        meter: Meter,
        shift: float,
        rows: Sequence[Coefficients],
        dtype: np.dtype,
        count: int | None = None,
    ) -> Waves:
        if device.name == "cpu":
            return ChainWaves(self.layout, meter, shift, rows, dtype, count)
        from slepc_mbl.parallel.cuda_waves import CudaWaves, chain_steps

        steps = chain_steps(self.layout, shift, rows, dtype, count_waves(1, dtype, count)[1])
        return CudaWaves(steps, cast(Any, device), meter)


def operator_of(chain: Chain, comm: MPI.Intracomm) -> ChainOperator | StoredOperator:
    if chain.couplings is None:
        return ChainOperator(chain, comm)
    require_real_double()
    # Where the bonds join two sides, each flip changes the parity of the up spins on one of them.
    side = pieces_and_sides(chain.couplings, chain.L)[1]
    halves = None if side is None else popcount(Sector(chain, comm).states() & side) % 2
    return StoredOperator(bond_layout(chain, comm), halves)
