"""One rank's rows of the uniform chain, which are never stored."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from scipy import sparse

from slepc_mbl.kernels.chain.tables import Links, Tables, diagonal
from slepc_mbl.model.chain import Chain
from slepc_mbl.parallel.layout import MatrixLayout
from slepc_mbl.parallel.sector import Sector


class ChainLayout(MatrixLayout):
    def __init__(self, chain: Chain, comm: MPI.Intracomm) -> None:
        self.chain, self.sector = chain, Sector(chain, comm)
        super().__init__(comm, self.sector.row_counts)
        self.links = Links(self.sector.basis, self.sector.segments, chain.boundary == "periodic")
        self.entries_in_a_row = chain.L / 2 + 1
        self.description = (
            f"matrix-free XXZ chain: L={chain.L}, {chain.boundary}, delta={chain.delta:g}, "
            f"Sz={chain.sz:g}"
        )

    def tables(self, shared_memory: bool = False) -> Tables:
        return self.links.tables(self.chain, shared_memory)

    def halo_map(self) -> tuple[np.ndarray, np.ndarray]:
        return self.links.halo_map()

    @property
    def halo_rows(self) -> int:
        return self.links.halo_rows

    def diagonal(self) -> np.ndarray:
        return diagonal(self.tables())

    def _flips(self) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """For each bond: the rows that it flips, the states that they become, and the entry."""
        states = self.sector.states()
        for left, right, flip, _ in self.chain.all_couplings:
            rows = np.flatnonzero((states >> left ^ states >> right) & 1)
            yield rows, states[rows] ^ (1 << left | 1 << right), flip / 2

    def hopping_sums(self, power: int) -> np.ndarray:
        sums = np.zeros(self.rows)
        for rows, _, entry in self._flips():
            sums[rows] += entry**power
        return sums

    def local_rows(self) -> sparse.csr_matrix:
        rows, states, entries = zip(*self._flips(), strict=True)
        values = [np.full(len(some), entry) for some, entry in zip(rows, entries, strict=True)]
        return self._with_diagonal(list(rows), list(map(self.sector.basis.rows, states)), values)
