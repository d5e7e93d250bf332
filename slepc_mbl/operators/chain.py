"""The uniform chain, whose entries are never stored."""

from __future__ import annotations

import itertools
import mmap
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from mpi4py import MPI

from slepc_mbl.kernels.arrays import aligned_zeros
from slepc_mbl.kernels.chain import cpu, cpu_leapfrog
from slepc_mbl.kernels.chain.halves import Halves, Shape, parity
from slepc_mbl.kernels.chain.tables import HIGH, Links, Tables, diagonal
from slepc_mbl.kernels.cuda.matrices import Matrix, of_chain
from slepc_mbl.kernels.simd import register_bytes
from slepc_mbl.kernels.updates import StepKernel, WaveStep
from slepc_mbl.model.basis import low_bits_for
from slepc_mbl.model.chain import Chain
from slepc_mbl.model.matrix_statistics import MatrixStatistics, statistics_of
from slepc_mbl.operators.base import Operator, OperatorSize
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.parallel.halo import ArrayHalo, NodeMemory, Reads, can_share
from slepc_mbl.parallel.layout import Layout
from slepc_mbl.parallel.waves import HostWaves


class ChainOperator(Operator):
    matrix_free = True

    def __init__(self, chain: Chain, comm: MPI.Intracomm) -> None:
        self._chain, self.layout = chain, Layout.of(chain.basis, comm)
        segments = chain.basis.segments
        owned = range(*segments.split(comm.size)[comm.rank :][:2])
        self.links = Links(segments, owned, chain.boundary == "periodic")
        self._tables: dict[bool, Tables] = {}
        self.entries_in_a_row = chain.L / 2 + 1
        self.norm_bound = abs(chain.fields).sum() / 2 + chain.L * (2 + abs(chain.delta)) / 4
        self.description = (
            f"matrix-free XXZ chain: L={chain.L}, {chain.boundary}, delta={chain.delta:g}, "
            f"Sz={chain.sz:g}"
        )

    @staticmethod
    def size(chain: Chain) -> OperatorSize:
        L, ups, segments = chain.L, chain.basis.up_spins, chain.basis.segment_count
        tables = 8 * (HIGH + min(L - low_bits_for(L), 2 * ups, 2 * (L - ups))) * segments
        return OperatorSize(chain.dimension, L / 2 + 1, True, 5 * tables, tables)

    @cached_property
    def statistics(self) -> MatrixStatistics:
        return statistics_of(self._chain)

    def tables(self, shared_memory: bool = False) -> Tables:
        shared_memory = shared_memory and self.layout.comm.size > 1
        if shared_memory not in self._tables:
            self._tables[shared_memory] = self.links.tables(self._chain, shared_memory)
        return self._tables[shared_memory]

    def diagonal(self) -> np.ndarray:
        return diagonal(self.tables())

    def _flips(self) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """For each bond: the rows that it flips, the states that they become, and the entry."""
        states = self._chain.basis.states(self.layout.own)
        for left, right, flip, _ in self._chain.all_couplings:
            rows = np.flatnonzero((states >> left ^ states >> right) & 1)
            yield rows, states[rows] ^ (1 << left | 1 << right), flip / 2

    def hopping_sums(self, power: int) -> np.ndarray:
        sums = np.zeros(self.layout.rows)
        for rows, _, entry in self._flips():
            sums[rows] += entry**power
        return sums

    def _hopping_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, states, entries = zip(*self._flips(), strict=True)
        columns = self._chain.basis.rows(np.concatenate(states))
        return np.concatenate(rows), columns, np.repeat(entries, list(map(len, rows)))

    def on(self, comm: MPI.Intracomm) -> ChainOperator:
        return ChainOperator(self._chain, comm)

    @property
    def halves(self) -> np.ndarray | None:
        bipartite = self.statistics.bipartite
        return parity(self._chain.basis.states(self.layout.own), True) if bipartite else None

    def halo(self) -> tuple[int, Reads]:
        return self.links.halo_rows, self.links.halo_map()

    def cpu_step(self, lanes: int, shared_memory: bool = False) -> StepKernel:
        return cpu.bind(self.tables(shared_memory), lanes)

    def cpu_waves(self, meter: Meter, step: WaveStep, count: int) -> HostWaves:
        return _ChainWaves(self, meter, step, count)

    def cuda_matrix(self, half: int | None = None) -> Matrix:
        return of_chain(self.links, self.tables(), half)


def _sparse_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    """It takes memory only where it is used."""
    return np.frombuffer(mmap.mmap(-1, size * dtype.itemsize, flags=mmap.MAP_PRIVATE), dtype)


class _ChainWaves(HostWaves):
    """Each rank addresses whole states, but updates only its own part."""

    def __init__(self, operator: ChainOperator, meter: Meter, step: WaveStep, count: int) -> None:
        layout, dtype = operator.layout, step.dtype
        bipartite, width = operator.statistics.bipartite, register_bytes() // dtype.itemsize
        shape = Shape(operator.links.sector.low_bits, bipartite, dtype.itemsize, width)
        halves = Halves(operator.links, shape, layout.comm.size)
        first, second = read = [halves.owned_entries(0), halves.owned_entries(1)]
        size = halves.entries + (0, halves.half_entries, halves.entries)[step.extra_states]
        starts = [size * step.relaxed, 0] + [halves.entries] * step.extra_states
        spans = [
            slice(start + own.start, start + own.stop)
            for start, own in zip(starts, 2 * read, strict=False)
        ]
        size += step.relaxed * halves.half_entries
        self._kernel = cpu_leapfrog.bind(halves, operator.tables(), step, starts[0])
        self._alone, self._shared = layout.comm.size == 1, None
        self._halos: dict[int, list[ArrayHalo]] = {}  # by the state's identity, for each half
        if self._alone:
            states = [aligned_zeros(size, dtype) for _ in range(count)]
        elif can_share(layout, count * size * dtype.itemsize):
            self._shared = NodeMemory(layout.comm, count, size, dtype)
            states = self._shared.arrays
        else:
            states = [_sparse_zeros(size, dtype) for _ in range(count)]
            for state in states:
                self._halos[id(state)] = [
                    ArrayHalo(layout.comm, state[read[h]], state, halves.pair, halves.reads(h))
                    for h in (0, 1)
                ]
        places = halves.places()
        between = (places >= halves.half_entries) * (second.start - first.stop)
        super().__init__(
            layout, meter, states, spans, places - first.start - between, operator.statistics.copies
        )

    def _step(self, state: np.ndarray, sums: np.ndarray, first: int, weights: np.ndarray) -> None:
        if self._alone:
            self._kernel(state, sums, first, weights)
            return
        for step, weight in enumerate(weights[:, None], first):
            self._wait_for_readers()
            if self._halos:
                self._halos[id(state)][1 - step % 2].fill()
            self._kernel(state, sums, step, weight)

    def _wait_for_readers(self) -> None:
        if self._shared is not None:
            self._shared.synchronize()

    def destroy(self) -> None:
        super().destroy()
        for owned in filter(None, (self._shared, *itertools.chain(*self._halos.values()))):
            owned.destroy()
