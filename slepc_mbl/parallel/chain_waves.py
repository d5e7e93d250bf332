"""The leapfrog's waves for a chain, on CPUs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from slepc_mbl.kernels.chain import cpu_leapfrog
from slepc_mbl.kernels.chain.halves import Halves
from slepc_mbl.kernels.leapfrog import Coefficients
from slepc_mbl.kernels.simd import register_bytes
from slepc_mbl.parallel.chain_layout import ChainLayout
from slepc_mbl.parallel.host_waves import ROWS_AT_ONCE, HostWaves
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.parallel.wave_memory import WaveMemory
from slepc_mbl.parallel.waves import count_waves


class ChainWaves(HostWaves):
    def __init__(
        self,
        layout: ChainLayout,
        meter: Meter,
        shift: float,
        rows: Sequence[Coefficients],
        dtype: np.dtype,
        count: int | None,
    ) -> None:
        comm, self._layout, self._meter = layout.comm, layout, meter
        self._teams, each = count_waves(comm.size, dtype, count)
        self.count, team = self._teams * each, comm.rank * self._teams // comm.size
        self._team = own = ChainLayout(layout.chain, comm.Split(team))
        halves = Halves(own.links, register_bytes() // dtype.itemsize)
        self._kernel = cpu_leapfrog.bind(halves, own.tables(), shift, rows, dtype)

        first, second = parts = [halves.owned_entries(0), halves.owned_entries(1)]
        size = halves.entries
        if rows[0].extra_mass:
            parts.append(slice(size + first.start, size + first.stop))
            size += halves.half_entries
        self._memory = WaveMemory(own, halves, each, size, dtype)
        places = halves.places()
        between = (places >= halves.half_entries) * (second.start - first.stop)
        super().__init__(self._memory.states, parts, places - first.start - between)

        self._incoming = [
            (slice(2 * each * other, 2 * each * (other + 1)), layout.overlap(start, start + length))
            for other, start, length in comm.allgather((team, own.first_row, own.rows))
        ]
        ends = np.cumsum(layout.row_counts)
        self._outgoing = list(map(own.overlap, ends - layout.row_counts, ends))

    def _advance(self, state: np.ndarray, times: int) -> None:
        at_once = max(1, ROWS_AT_ONCE // self._layout.dimension // 2)
        for done in range(0, times, at_once):
            steps = 2 * min(at_once, times - done)
            if self._team.comm.size == 1:
                self._kernel(state, 0, steps)
            else:
                for step in range(steps):
                    self._memory.share(state, 1 - step % 2)
                    self._kernel(state, step, 1)
            self._meter.count(steps * self._teams)

    def _wait_for_readers(self) -> None:
        self._memory.wait_for_readers()

    def _exchange(self, sent: list[np.ndarray], received: list[np.ndarray]) -> None:
        """Each list has a part of an array for every rank."""
        sizes = [part.size for part in received]
        buffer = np.empty(sum(sizes))
        outgoing = np.concatenate([part.ravel() for part in sent])
        self._layout.comm.Alltoallv((outgoing, [part.size for part in sent]), (buffer, sizes))
        for part, message in zip(received, np.split(buffer, np.cumsum(sizes)), strict=False):
            part[:] = message.reshape(part.shape)

    def _to_host(self, ours: np.ndarray) -> np.ndarray:
        if self._teams == 1:
            return ours
        vectors = np.empty((2 * self.count, self._layout.rows))
        self._exchange(
            [ours[:, rows] for rows in self._outgoing], [vectors[part] for part in self._incoming]
        )
        return vectors

    def _from_host(self, vectors: np.ndarray) -> np.ndarray:
        ours = np.empty((len(vectors) // self._teams, self._team.rows))
        self._exchange(
            [vectors[part] for part in self._incoming], [ours[:, rows] for rows in self._outgoing]
        )
        return ours

    def destroy(self) -> None:
        if self._memory.states:
            self._states = []
            self._memory.destroy()
            self._team.comm.Free()
