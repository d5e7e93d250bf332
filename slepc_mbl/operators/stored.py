"""Any Hermitian matrix, from its stored entries."""

from __future__ import annotations

from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from mpi4py import MPI
from scipy import sparse

from slepc_mbl.kernels.arrays import aligned_zeros
from slepc_mbl.kernels.cuda.matrices import Matrix, of_octets
from slepc_mbl.kernels.stored import cpu, cpu_leapfrog
from slepc_mbl.kernels.stored.octets import (
    Octets,
    Pattern,
    Renumbering,
    StoredTables,
    code_type,
    in_octets,
    index_type,
)
from slepc_mbl.kernels.updates import StepKernel, WaveStep
from slepc_mbl.model.matrix_statistics import MatrixStatistics
from slepc_mbl.operators.base import Operator
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.parallel.halo import ArrayHalo, Reads, RemoteRows
from slepc_mbl.parallel.layout import Layout
from slepc_mbl.parallel.waves import HostWaves


class Structure:
    """Where one rank's entries are, apart from their values. Samples can share it."""

    def __init__(self, pattern: Pattern, row_counts: np.ndarray, rank: int) -> None:
        self.pattern, self.row_counts = pattern, row_counts
        self._own = range(row_counts[:rank].sum(), row_counts[: rank + 1].sum())
        self._octets: dict[bool, Octets] = {}

    @cached_property
    def read_rows(self) -> np.ndarray:
        own = np.arange(self._own.start, self._own.stop)
        return np.union1d(np.unique(self.pattern.columns).astype(int), own)

    def octets(self, whole_vector: bool) -> Octets:
        """Columns count in the whole vector, or else in `read_rows`."""
        if whole_vector not in self._octets:
            own = np.arange(self._own.start, self._own.stop)
            renumber: Renumbering = np.asarray if whole_vector else self.read_rows.searchsorted
            sources = self.row_counts.sum() if whole_vector else len(self.read_rows)
            self._octets[whole_vector] = in_octets(
                self.pattern, own - self._own.start, renumber, renumber(own), sources
            )
        return self._octets[whole_vector]


class StoredOperator(Operator):
    matrix_free = False
    halves: np.ndarray | None = None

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
        self.values = values if len(values) else np.zeros(1, values.dtype)
        self.is_complex = np.iscomplexobj(values)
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
        diagonal = np.bincount(owners[on_diagonal], rows.data[on_diagonal].real, rows.shape[0])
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
            hopping_range=(-self._hopping_bound, self._hopping_bound),
            bipartite=self.halves is not None,
            entries_in_a_row=1 + mean(np.diff(self.structure.pattern.starts)),
            is_complex=self.is_complex,
        )

    def tables(self, shared_memory: bool = False) -> StoredTables:
        octets = self.structure.octets(whole_vector=shared_memory or self.layout.comm.size == 1)
        return StoredTables(octets, self.values, self._diagonal)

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

    @cached_property
    def whole(self) -> StoredOperator:
        rows, layout = self.local_rows(), self.layout
        starts = np.append(0, np.cumsum(layout.joined(np.diff(rows.indptr).astype(np.int64))))
        entries = layout.joined(rows.data), layout.joined(rows.indices.astype(np.int64)), starts
        matrix = sparse.csr_matrix(entries, (layout.dimension, layout.dimension))
        whole = StoredOperator.from_rows(MPI.COMM_SELF, matrix)
        whole.halves = None if self.halves is None else layout.joined(self.halves)
        return whole

    def halo(self) -> tuple[int, Reads]:
        rows = self.structure.read_rows
        return len(rows), (rows, np.arange(len(rows)))

    def cpu_step(self, lanes: int, shared_memory: bool = False) -> StepKernel:
        return cpu.bind(self.tables(shared_memory), lanes)

    def _members(self) -> list[np.ndarray]:
        if self.halves is None:
            return [np.arange(self.layout.rows)] * 2
        return [np.flatnonzero(self.halves == half) for half in (0, 1)]

    def cpu_waves(self, meter: Meter, step: WaveStep, count: int) -> HostWaves:
        assert count <= cpu_leapfrog.waves_in_a_row(step.dtype)
        return _StoredWaves(self, self._members(), meter, step)

    def cuda_matrix(self, half: int | None = None) -> Matrix:
        if half is None:
            return of_octets(*self.tables())
        rows, others = self._members()[:: 1 - 2 * half]
        pattern, fillers = self.structure.pattern, np.zeros_like(rows)
        octets = in_octets(pattern, rows, others.searchsorted, fillers, len(others))
        return of_octets(octets, self.values, self._diagonal[rows])


def _read_by(
    operator: StoredOperator, rows: np.ndarray, others: np.ndarray
) -> tuple[Octets, np.ndarray]:
    """The octets of our rows in one half, and the remote rows that they read in the other.

    Columns count through our `others`, the remote rows and a zero row. The remote rows count
    through every rank's `others`.
    """
    layout, pattern = operator.layout, operator.structure.pattern
    remote = RemoteRows(layout, np.unique(pattern.columns[pattern.entries_of(rows)[0]]).astype(int))
    own, zero = others.searchsorted(np.arange(layout.rows)), len(others) + len(remote.rows)
    places = np.append(own, np.arange(len(others), zero))
    octets = in_octets(
        pattern, rows, lambda read: places[remote.places(read)], np.full(len(rows), zero), zero + 1
    )
    before = layout.comm.exscan(len(others)) or 0
    return octets, remote.extended(before + own)[layout.rows :]


class _StoredWaves(HostWaves):
    """One state holds all waves, side by side in each row."""

    def __init__(
        self, operator: StoredOperator, members: list[np.ndarray], meter: Meter, step: WaveStep
    ) -> None:
        layout, copies = operator.layout, operator.statistics.copies
        lanes = 2 * cpu_leapfrog.waves_in_a_row(step.dtype)
        first = _read_by(operator, *members)
        reading = first, first if copies == 2 else _read_by(operator, *members[::-1])
        # For each half: our rows, and then the halo and the zero row that the other half reads.
        sizes = [len(members[0]), len(reading[1][1]) + 1, len(members[1]), len(first[1]) + 1]
        sizes += map(len, members[: step.extra_states] + members[: step.relaxed])
        ends = np.cumsum([0, *sizes]).tolist()
        state = aligned_zeros(lanes * ends[-1], step.dtype)
        spans = [slice(lanes * start, lanes * stop) for start, stop in pairwise(ends)]
        del spans[1:4:2]
        read = spans[:2]
        if step.relaxed:
            spans[0] = spans.pop()
        self._kernels, self._halos = [], []
        for half, (octets, sources) in enumerate(reading):
            own, other = state[spans[half]], state[read[1 - half].start :]
            extra = state[spans[2 + half]] if half < step.extra_states else own
            detunings = operator.diagonal()[members[half]] - step.shift
            kernel = cpu_leapfrog.bind(octets, operator.values, detunings, step, half)
            self._kernels.append(partial(kernel, other, own, extra, state[read[half]]))
            if layout.comm.size > 1:
                reads = sources, len(members[1 - half]) + np.arange(len(sources))
                halo = ArrayHalo(layout.comm, state[read[1 - half]], other, lanes, reads)
                self._halos.append(halo)
        rows = np.argsort(np.concatenate(members), kind="stable").reshape(layout.rows, copies).T
        waves_and_parts = np.arange(lanes).reshape(2, -1).T
        places = lanes * rows[:, None] + waves_and_parts[:, None, :, None]
        by_vector = places.reshape(lanes * copies, layout.rows)
        super().__init__(layout, meter, [state], spans, by_vector, copies)

    def _step(self, state: np.ndarray, sums: np.ndarray, first: int, weights: np.ndarray) -> None:
        for step, weight in enumerate(weights.tolist(), first):
            if self._halos:
                self._halos[step % 2].fill()
            self._kernels[step % 2](step // 2)
            self._add_to_sums(state, sums, step % 2, weight)

    def destroy(self) -> None:
        super().destroy()
        self._kernels = []
        for halo in self._halos:
            halo.destroy()
