"""Any real symmetric matrix, from its stored entries."""

from __future__ import annotations

from functools import cached_property, partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI
from scipy import sparse

from slepc_mbl.kernels.arrays import aligned_zeros
from slepc_mbl.kernels.stored import cpu, cpu_leapfrog
from slepc_mbl.kernels.stored.groups import (
    Groups,
    Pattern,
    Renumbering,
    StoredTables,
    code_type,
    group_rows,
    index_type,
)
from slepc_mbl.kernels.updates import StepKernel, WaveStep
from slepc_mbl.model.matrix_statistics import MatrixStatistics
from slepc_mbl.operators.base import CudaLeapfrog, Operator
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.parallel.halo import ArrayHalo, Reads, RemoteRows
from slepc_mbl.parallel.layout import Layout
from slepc_mbl.parallel.waves import HostWaves

if TYPE_CHECKING:
    from slepc_mbl.kernels.cuda.plan import Plan

_LANES = 2 * cpu_leapfrog.WAVES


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


class StoredOperator(Operator):
    matrix_free = False

    def __init__(
        self,
        comm: MPI.Intracomm,
        structure: Structure,
        values: np.ndarray,
        diagonal: np.ndarray,
        description: str = "stored matrix",
    ) -> None:
        """Collective. `values` has the off-diagonal entry for each code of the pattern."""
        self.layout = layout = Layout(comm, structure.row_counts)
        self.structure, self._diagonal, self.description = structure, diagonal, description
        self.values = values if len(values) else np.zeros(1)
        self.halves: np.ndarray | None = None  # of each of our rows, if the matrix is bipartite
        self.entries_in_a_row = 1 + len(structure.pattern.columns) / max(1, layout.rows)
        sums = self.hopping_sums(1)
        self._hopping_bound = layout.largest(sums)
        self.norm_bound = layout.largest(np.abs(diagonal) + sums)

    @classmethod
    def from_rows(cls, comm: MPI.Intracomm, rows: sparse.csr_matrix) -> StoredOperator:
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

    def with_entries(self, values: np.ndarray, diagonal: np.ndarray) -> StoredOperator:
        return StoredOperator(self.layout.comm, self.structure, values, diagonal, self.description)

    @cached_property
    def statistics(self) -> MatrixStatistics:
        layout, diagonal = self.layout, self._diagonal

        def mean(values: np.ndarray) -> float:
            return layout.comm.allreduce(float(values.sum())) / layout.dimension

        centre = mean(diagonal)
        return MatrixStatistics(
            mean=centre,
            diagonal_variance=mean((diagonal - centre) ** 2),
            diagonal_range=(-layout.largest(-diagonal), layout.largest(diagonal)),
            hopping_variance=mean(self.hopping_sums(2)),
            hopping_norm=self._hopping_bound,
            bipartite=self.halves is not None,
            entries_in_a_row=1 + mean(np.diff(self.structure.pattern.starts)),
        )

    def tables(self, shared_memory: bool = False) -> StoredTables:
        groups = self.structure.groups(whole_vector=shared_memory or self.layout.comm.size == 1)
        return StoredTables(groups, self.values, self._diagonal)

    def diagonal(self) -> np.ndarray:
        return self._diagonal

    def _hopping_with(self, values: np.ndarray) -> sparse.csr_matrix:
        (starts, columns, codes), layout = self.structure.pattern, self.layout
        return sparse.csr_matrix((values[codes], columns, starts), (layout.rows, layout.dimension))

    def hopping_sums(self, power: int) -> np.ndarray:
        return np.asarray(self._hopping_with(np.abs(self.values) ** power).sum(axis=1)).ravel()

    def _hopping_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        hopping = self._hopping_with(self.values).tocoo()
        return hopping.row, hopping.col, hopping.data

    def hopping(self) -> StoredOperator:
        return self.with_entries(self.values, np.zeros(self.layout.rows))

    def halo(self) -> tuple[int, Reads]:
        rows = self.structure.read_rows
        return len(rows), (rows, np.arange(len(rows)))

    def cpu_step(self, lanes: int, shared_memory: bool = False) -> StepKernel:
        return cpu.bind(self.tables(shared_memory), lanes)

    def cuda_step(self, lanes: int) -> Plan:
        from slepc_mbl.kernels.stored.cuda import plan_step

        return plan_step(self.tables(), lanes)

    def _members(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.halves == half) for half in (0, 1)]

    def cpu_waves(self, meter: Meter, step: WaveStep, count: int) -> HostWaves:
        assert count <= cpu_leapfrog.WAVES
        return _StoredWaves(self, self._members(), meter, step)

    def cuda_waves(self, step: WaveStep, count: int) -> CudaLeapfrog:
        from slepc_mbl.kernels.stored.cuda import plan_leapfrog

        assert self.halves is not None and count <= cpu_leapfrog.WAVES
        tables, waves, (sources, places) = self.tables(), cpu_leapfrog.WAVES, self.halo()[1]
        plans = [
            plan_leapfrog(tables, own, h, step, waves) for h, own in enumerate(self._members())
        ]
        remote = RemoteRows(self.layout, sources)
        of_sources = remote.extended(self.halves)[remote.places(sources)]
        reads = [(sources[of_sources != half], places[of_sources != half]) for half in (0, 1)]
        return CudaLeapfrog(waves, plans, reads, np.arange(self.layout.rows))


def _look_up(in_state: np.ndarray, remote: RemoteRows, rows: np.ndarray) -> np.ndarray:
    return in_state[remote.places(rows)]


class _StoredWaves(HostWaves):
    """A state holds our rows of each half, the extra state, each half's halo, and a zero row."""

    def __init__(
        self, operator: StoredOperator, members: list[np.ndarray], meter: Meter, step: WaveStep
    ) -> None:
        layout, pattern = operator.layout, operator.structure.pattern
        places = np.argsort(np.concatenate(members))
        read = (np.unique(pattern.columns[pattern.entries_of(rows)[0]]) for rows in members)
        remotes = [RemoteRows(layout, rows.astype(np.int64)) for rows in read]
        sizes = [*map(len, (*members, members[0])), *(len(each.rows) for each in remotes)]
        ends = np.cumsum([0, *sizes]).tolist()
        state = aligned_zeros(_LANES * (ends[-1] + 1), step.dtype)
        spans = [slice(_LANES * start, _LANES * stop) for start, stop in pairwise(ends)]
        self._kernels, self._halos = [], []
        for half, (rows, remote) in enumerate(zip(members, remotes, strict=True)):
            halo_places = np.arange(*ends[3 + half : 5 + half])
            renumber = partial(_look_up, np.append(places, halo_places), remote)
            groups = group_rows(pattern, rows, renumber, np.full(len(rows), ends[-1]), ends[-1] + 1)
            detunings, row = operator.diagonal()[rows] - step.shift, step.halves[half]
            kernel = cpu_leapfrog.bind(groups, operator.values, detunings, row, step.dtype)
            self._kernels.append(partial(kernel, state, state[spans[half]], state[spans[2]]))
            if layout.comm.size > 1:
                sources = remote.extended(layout.first_row + places)[layout.rows :]
                own = state[: spans[1].stop]
                self._halos.append(
                    ArrayHalo(layout.comm, own, state, _LANES, (sources, halo_places))
                )
        by_vector = _LANES * places + np.arange(_LANES).reshape(2, -1).T.reshape(-1, 1)
        super().__init__(layout, meter, [state], spans[: 2 + step.has_extra], by_vector)

    def _update(self, state: np.ndarray, first: int, count: int) -> None:
        for step in range(first, first + count):
            if self._halos:
                self._halos[step % 2].fill()
            self._kernels[step % 2]()

    def destroy(self) -> None:
        super().destroy()
        self._kernels = []
        for halo in self._halos:
            halo.destroy()
