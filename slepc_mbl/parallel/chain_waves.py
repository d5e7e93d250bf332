"""The leapfrog's waves for a chain, on CPUs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from slepc_mbl.kernels.arrays import add_multiple
from slepc_mbl.kernels.chain import cpu_leapfrog
from slepc_mbl.kernels.chain.halves import Halves
from slepc_mbl.kernels.leapfrog import Coefficients
from slepc_mbl.kernels.simd import register_bytes
from slepc_mbl.parallel.chain_layout import ChainLayout
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.parallel.wave_memory import WaveMemory
from slepc_mbl.parallel.waves import count_waves

_ROWS_AT_ONCE = 2_000_000  # a few milliseconds, after which rank 0 serves the others


class ChainWaves:
    def __init__(
        self,
        layout: ChainLayout,
        meter: Meter,
        shift: float,
        rows: Sequence[Coefficients],
        dtype: np.dtype,
    ) -> None:
        comm, self._layout, self._meter = layout.comm, layout, meter
        self._teams, each = count_waves(comm.size, dtype)
        self.count, team = self._teams * each, comm.rank * self._teams // comm.size
        self._team = own = ChainLayout(layout.chain, comm.Split(team))
        halves = Halves(own.links, register_bytes() // dtype.itemsize)
        self._kernel = cpu_leapfrog.bind(halves, own.links.tables(own.chain), shift, rows, dtype)

        # Our parts of a state: half 0, half 1, and perhaps the extra state.
        self._parts = [halves.owned_entries(0), halves.owned_entries(1)]
        size = halves.entries
        if rows[0].extra_mass:
            self._parts.append(slice(size + self._parts[0].start, size + self._parts[0].stop))
            size += halves.half_entries
        self._memory = WaveMemory(own, halves, each, size, dtype)
        self._bounds = np.cumsum([part.stop - part.start for part in self._parts])
        places = halves.places()
        in_second = places >= halves.half_entries
        skipped = np.where(in_second, self._parts[1].start - self._bounds[0], self._parts[0].start)
        self._places = places - skipped  # of our rows, in our parts laid end to end

        self._incoming = [
            (slice(2 * each * other, 2 * each * (other + 1)), layout.overlap(first, first + count))
            for other, first, count in comm.allgather((team, own.first_row, own.rows))
        ]
        ends = np.cumsum(layout.row_counts)
        self._outgoing = list(map(own.overlap, ends - layout.row_counts, ends))

    def _advance(self, state: np.ndarray, times: int) -> None:
        at_once = max(1, _ROWS_AT_ONCE // self._layout.dimension // 2)
        for done in range(0, times, at_once):
            steps = 2 * min(at_once, times - done)
            if self._team.comm.size == 1:
                self._kernel(state, 0, steps)
            else:
                for step in range(steps):
                    self._memory.share(state, 1 - step % 2)
                    self._kernel(state, step, 1)
            self._meter.count(steps * self._teams)

    def _new_sum(self, parts: int) -> tuple[np.ndarray, list[np.ndarray]]:
        total = np.zeros(self._bounds[parts - 1])
        return total, np.split(total, self._bounds[: parts - 1])

    def _set(self, state: np.ndarray, pieces: list[np.ndarray]) -> None:
        self._memory.wait_for_readers()
        for part, piece in zip(self._parts, pieces, strict=True):
            state[part] = piece

    def randomize(self, random: np.random.Generator) -> None:
        total, pieces = self._new_sum(len(self._parts))
        for state in self._memory.states:
            total[self._places] = random.standard_normal(self._places.shape)
            self._set(state, pieces)

    def advance(self, times: int) -> None:
        for state in self._memory.states:
            self._advance(state, times)

    def average(self, weights: np.ndarray, spacing: int) -> None:
        for state in self._memory.states:
            _, pieces = self._new_sum(len(self._parts))
            for weight in weights:
                self._advance(state, spacing)
                for part, piece in zip(self._parts, pieces, strict=True):
                    add_multiple(piece, weight, state[part])
            self._set(state, pieces)

    def sample(self, delay: int, weights: np.ndarray) -> np.ndarray:
        # Half 1 is one step ahead, so its value at a time is the mean of the two around it.
        by_half = np.append(0.0, weights), np.convolve(weights, [0.5, 0.5])
        vectors = []
        for state in self._memory.states:
            total, pieces = self._new_sum(2)
            for time, pair in enumerate(zip(*by_half, strict=True)):
                self._advance(state, 1 if time else delay)
                for part, piece, weight in zip(self._parts, pieces, pair, strict=False):
                    add_multiple(piece, weight, state[part])
            vectors.append(total[self._places])
        return self._to_host(np.vstack(vectors))

    def _to_host(self, ours: np.ndarray) -> np.ndarray:
        if self._teams == 1:
            return ours
        vectors = np.empty((2 * self.count, self._layout.rows))
        messages = [ours[:, rows].ravel() for rows in self._outgoing]
        sizes = [vectors[part].size for part in self._incoming]
        received = np.empty(vectors.size)
        self._layout.comm.Alltoallv(
            (np.concatenate(messages), [message.size for message in messages]), (received, sizes)
        )
        for part, message in zip(
            self._incoming, np.split(received, np.cumsum(sizes)), strict=False
        ):
            vectors[part] = message.reshape(vectors[part].shape)
        return vectors

    def destroy(self) -> None:
        if self._memory.states:
            self._memory.destroy()
            self._team.comm.Free()
