"""A chain's sector, spread over ranks by whole segments."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from slepc_mbl.errors import InputError
from slepc_mbl.kernels.chain.tables import Links
from slepc_mbl.model.basis import basis_of
from slepc_mbl.model.chain import Chain
from slepc_mbl.parallel.layout import MAX_INDEX, Layout


class ChainLayout(Layout):
    def __init__(self, chain: Chain, comm: MPI.Intracomm) -> None:
        if chain.dimension > MAX_INDEX:
            raise InputError(
                f"L = {chain.L} has {chain.dimension:,} states, which overflows PETSc's indices. "
                "Use a PETSc configured with --with-64-bit-indices."
            )
        self.chain, self.basis = chain, basis_of(chain)
        self.segment_bounds = bounds = self.basis.split(comm.size)
        super().__init__(comm, np.diff(self.basis.starts[bounds]))
        self._segments = range(bounds[comm.rank], bounds[comm.rank + 1])
        self.links = Links(self.basis, self._segments, chain.boundary == "periodic")

    def states(self) -> np.ndarray:
        return self.basis.states(self._segments)
