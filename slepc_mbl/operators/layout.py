"""Which rows of a sector each rank holds, and the collective steps built on that."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from slepc_mbl.errors import InputError
from slepc_mbl.kernels.tables import Links
from slepc_mbl.model.basis import basis_of
from slepc_mbl.model.chain import Chain
from slepc_mbl.operators.build import require_mpi, require_real_double

Result = TypeVar("Result")
Communicator: TypeAlias = MPI.Intracomm | PETSc.Comm | None
MAX_INDEX = int(np.iinfo(PETSc.IntType).max)


def as_mpi(comm: Communicator) -> MPI.Intracomm:
    require_mpi()
    comm = PETSc.COMM_WORLD if comm is None else comm
    return comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm


class Layout:
    def __init__(self, chain: Chain, comm: Communicator) -> None:
        require_real_double()
        if chain.dimension > MAX_INDEX:
            raise InputError(
                f"L = {chain.L} has {chain.dimension:,} states, which overflows PETSc's indices. "
                "Use a PETSc configured with --with-64-bit-indices."
            )
        self.chain = chain
        self.comm = as_mpi(comm)
        self.basis = basis_of(chain)
        bounds = self.basis.split(self.comm.size)
        self.row_counts = np.diff(self.basis.starts[bounds])
        self._segments = range(bounds[self.comm.rank], bounds[self.comm.rank + 1])
        self.links = Links(self.basis, self._segments, chain.boundary == "periodic")
        self.rows = self.links.rows
        self.first_row = self.links.first_row
        self.dimension = self.basis.dimension

    @property
    def matrix_sizes(self) -> tuple[tuple[int, int], ...]:
        return ((self.rows, self.dimension),) * 2

    def states(self) -> np.ndarray:
        return self.basis.states(self._segments)

    def sum(self, partial: np.ndarray) -> np.ndarray:
        total = np.ascontiguousarray(partial)
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def project_out(self, orthonormal: np.ndarray, vector: np.ndarray) -> None:
        vector -= self.sum(orthonormal @ vector) @ orthonormal

    def agree(self, compute: Callable[[], Result]) -> Result:
        """Compute on one rank for all, since LAPACK may pick different signs on different CPUs."""
        if self.comm.size == 1:
            return compute()
        return self.comm.bcast(compute() if self.comm.rank == 0 else None)

    def deal(self, pieces: np.ndarray) -> tuple[slice, np.ndarray]:
        """Each rank holds a piece of every vector; give each rank a few of the vectors whole."""
        comm = self.comm
        bounds = np.linspace(0, len(pieces), comm.size + 1).round().astype(int)
        mine = slice(bounds[comm.rank], bounds[comm.rank + 1])
        if comm.size == 1:
            return mine, pieces
        widths = np.array(comm.allgather(pieces.shape[1]))
        share = mine.stop - mine.start
        received = np.empty(share * widths.sum())
        comm.Alltoallv(
            (np.ascontiguousarray(pieces), np.diff(bounds) * pieces.shape[1]),
            (received, share * widths),
        )
        parts = np.split(received, share * np.cumsum(widths)[:-1])
        return mine, np.hstack([p.reshape(share, w) for p, w in zip(parts, widths, strict=True)])
