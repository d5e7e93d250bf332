"""Which rows each rank holds, and the collective steps built on that."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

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
