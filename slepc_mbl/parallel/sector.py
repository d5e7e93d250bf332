"""The basis states of a sector, spread over ranks by whole segments."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from slepc_mbl.errors import InputError
from slepc_mbl.model.basis import basis_of
from slepc_mbl.model.chain import Chain
from slepc_mbl.parallel.layout import MAX_INDEX


class Sector:
    def __init__(self, chain: Chain, comm: MPI.Intracomm) -> None:
        if chain.dimension > MAX_INDEX:
            raise InputError(
                f"L = {chain.L} has {chain.dimension:,} states, which overflows PETSc's indices. "
                "Use a PETSc configured with --with-64-bit-indices."
            )
        self.basis = basis_of(chain)
        self.segment_bounds = bounds = self.basis.split(comm.size)
        self.row_counts = np.diff(self.basis.starts[bounds])
        self.segments = range(bounds[comm.rank], bounds[comm.rank + 1])

    def states(self) -> np.ndarray:
        """Those of this rank."""
        return self.basis.states(self.segments)
