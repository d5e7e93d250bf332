"""Which rows each rank holds, and the collective steps built on that."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from slepc_mbl.kernels.chain.tables import Tables
from slepc_mbl.kernels.stored.groups import StoredTables

Result = TypeVar("Result")
MAX_INDEX = int(np.iinfo(PETSc.IntType).max)


class Layout:
    def __init__(self, comm: MPI.Intracomm, row_counts: np.ndarray) -> None:
        self.comm, self.row_counts = comm, row_counts
        self.rows = int(row_counts[comm.rank])
        self.first_row = int(row_counts[: comm.rank].sum())
        self.dimension = int(row_counts.sum())

    @property
    def matrix_sizes(self) -> tuple[tuple[int, int], ...]:
        return ((self.rows, self.dimension),) * 2

    def overlap(self, first: int, stop: int) -> slice:
        """Those of our rows that lie in this range of global rows."""
        return slice(*np.clip(np.array([first, stop]) - self.first_row, 0, self.rows))

    def sum(self, partial: np.ndarray) -> np.ndarray:
        total = np.ascontiguousarray(partial)
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def largest(self, values: np.ndarray) -> float:
        return max(self.comm.allgather(float(values.max(initial=-np.inf))))

    def whole(self, pieces: np.ndarray) -> np.ndarray:
        """Each rank holds a piece of every vector; give every rank all of them whole."""
        vectors = np.empty((len(pieces), self.dimension), pieces.dtype)
        for piece, vector in zip(pieces, vectors, strict=True):
            self.comm.Allgatherv(np.ascontiguousarray(piece), (vector, self.row_counts))
        return vectors

    def project_out(self, orthonormal: np.ndarray, vector: np.ndarray) -> None:
        vector -= self.sum(orthonormal @ vector) @ orthonormal

    def compute_on_root(self, compute: Callable[[], Result]) -> Result:
        """Compute on one rank for all, since LAPACK may pick different signs on different CPUs."""
        if self.comm.size == 1:
            return compute()
        return self.comm.bcast(compute() if self.comm.rank == 0 else None)

    def redistribute(self, pieces: np.ndarray) -> tuple[slice, np.ndarray]:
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


class MatrixLayout(Layout, ABC):
    """With what each rank knows of its rows of a matrix. The methods need no other rank."""

    description: str
    entries_in_a_row: float  # on average

    @abstractmethod
    def tables(self, shared_memory: bool = False) -> Tables | StoredTables:
        """For the kernels. With `shared_memory`, the halo is the whole vector."""

    @abstractmethod
    def halo_map(self) -> tuple[np.ndarray, np.ndarray]:
        """The global rows that the kernels read from the halo, and their places there."""

    @property
    @abstractmethod
    def halo_rows(self) -> int: ...

    @abstractmethod
    def diagonal(self) -> np.ndarray: ...

    @abstractmethod
    def hopping_sums(self, power: int) -> np.ndarray:
        """Of that power of the sizes of each row's off-diagonal entries."""

    @abstractmethod
    def local_rows(self) -> sparse.csr_matrix:
        """With every diagonal entry stored, even a zero."""

    def _with_diagonal(
        self, rows: list[np.ndarray], columns: list[np.ndarray], values: list[np.ndarray]
    ) -> sparse.csr_matrix:
        own = np.arange(self.rows)
        places = np.concatenate([own, *rows]), np.concatenate([self.first_row + own, *columns])
        entries = np.concatenate([self.diagonal(), *values])
        return sparse.csr_matrix((entries, places), shape=(self.rows, self.dimension))
