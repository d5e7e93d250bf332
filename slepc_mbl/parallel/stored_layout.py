"""One rank's rows of a stored matrix."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import sparse

from slepc_mbl.kernels.stored.groups import (
    Groups,
    Pattern,
    Renumbering,
    StoredTables,
    code_type,
    group_rows,
    index_type,
)
from slepc_mbl.parallel.layout import MatrixLayout


class Structure:
    """Where one rank's entries are, apart from their values. Samples can share it."""

    def __init__(self, pattern: Pattern, row_counts: np.ndarray, rank: int) -> None:
        self.pattern, self.row_counts = pattern, row_counts
        self._own = range(row_counts[:rank].sum(), row_counts[: rank + 1].sum())
        self._groups: dict[bool, Groups] = {}

    @cached_property
    def read_rows(self) -> np.ndarray:
        own = np.arange(self._own.start, self._own.stop)
        return np.union1d(np.unique(self.pattern.columns).astype(int), own)

    def groups(self, whole_vector: bool) -> Groups:
        """Columns count in the whole vector, or else in `read_rows`."""
        if whole_vector not in self._groups:
            own = np.arange(self._own.start, self._own.stop)
            renumber: Renumbering = np.asarray if whole_vector else self.read_rows.searchsorted
            sources = self.row_counts.sum() if whole_vector else len(self.read_rows)
            self._groups[whole_vector] = group_rows(
                self.pattern, own - self._own.start, renumber, renumber(own), sources
            )
        return self._groups[whole_vector]


class StoredLayout(MatrixLayout):
    def __init__(
        self,
        comm: MPI.Intracomm,
        structure: Structure,
        values: np.ndarray,
        diagonal: np.ndarray,
        description: str = "stored matrix",
    ) -> None:
        """`values` has the off-diagonal entry for each code of the structure's pattern."""
        super().__init__(comm, structure.row_counts)
        self.structure, self._diagonal, self.description = structure, diagonal, description
        self.values = values if len(values) else np.zeros(1)
        self.entries_in_a_row = 1 + len(structure.pattern.columns) / max(1, self.rows)

    @classmethod
    def from_rows(cls, comm: MPI.Intracomm, rows: sparse.csr_matrix) -> StoredLayout:
        """Collective. Each rank gives the next few rows of the matrix, with no entry twice."""
        row_counts = np.array(comm.allgather(rows.shape[0]))
        owners = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
        on_diagonal = rows.indices == owners + row_counts[: comm.rank].sum()
        diagonal = np.bincount(owners[on_diagonal], rows.data[on_diagonal], rows.shape[0])
        kept = ~on_diagonal & (rows.data != 0)
        values, codes = np.unique(rows.data[kept], return_inverse=True)
        if code_type(len(values)).itemsize > 2:  # so large a table is read faster in order
            values, codes = rows.data[kept], np.arange(len(codes))
        pattern = Pattern(
            np.concatenate(([0], np.cumsum(np.bincount(owners[kept], minlength=rows.shape[0])))),
            rows.indices[kept].astype(index_type(rows.shape[1])),
            codes.astype(code_type(len(values))),
        )
        return cls(comm, Structure(pattern, row_counts, comm.rank), values, diagonal.astype(float))

    def with_entries(self, values: np.ndarray, diagonal: np.ndarray) -> StoredLayout:
        return StoredLayout(self.comm, self.structure, values, diagonal, self.description)

    def tables(self, shared_memory: bool = False) -> StoredTables:
        groups = self.structure.groups(whole_vector=shared_memory or self.comm.size == 1)
        return StoredTables(groups, self.values, self._diagonal)

    def halo_map(self) -> tuple[np.ndarray, np.ndarray]:
        return self.structure.read_rows, np.arange(self.halo_rows)

    @property
    def halo_rows(self) -> int:
        return len(self.structure.read_rows)

    def diagonal(self) -> np.ndarray:
        return self._diagonal

    def _hopping(self, values: np.ndarray) -> sparse.csr_matrix:
        starts, columns, codes = self.structure.pattern
        return sparse.csr_matrix((values[codes], columns, starts), (self.rows, self.dimension))

    def hopping_sums(self, power: int) -> np.ndarray:
        return np.asarray(self._hopping(np.abs(self.values) ** power).sum(axis=1)).ravel()

    def local_rows(self) -> sparse.csr_matrix:
        hopping = self._hopping(self.values).tocoo()
        return self._with_diagonal([hopping.row], [hopping.col], [hopping.data])
