"""The memory of one team's waves, and how its ranks see each other's rows."""

from __future__ import annotations

import mmap

import numpy as np
from mpi4py import MPI

from slepc_mbl.kernels.arrays import aligned_zeros
from slepc_mbl.kernels.chain.halves import Halves
from slepc_mbl.parallel.chain_layout import ChainLayout
from slepc_mbl.parallel.node_memory import NodeMemory, can_share


def _sparse_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    """It takes memory only where it is used."""
    return np.frombuffer(mmap.mmap(-1, size * dtype.itemsize, flags=mmap.MAP_PRIVATE), dtype)


class WaveMemory:
    """Each rank addresses whole states, but updates only its own strips."""

    def __init__(
        self, layout: ChainLayout, halves: Halves, count: int, size: int, dtype: np.dtype
    ) -> None:
        self._comm, self._shared = layout.comm, None
        # For each half: the call, the other rank, and the strips that pass between us.
        self._messages: list[list[tuple[str, int, MPI.Datatype]]] = [[], []]
        if layout.comm.size == 1:
            self.states = [aligned_zeros(size, dtype) for _ in range(count)]
        elif can_share(layout, count * size * dtype.itemsize):
            self._shared = NodeMemory(layout.comm, count, size, dtype)
            self.states = self._shared.arrays
        else:
            self.states = [_sparse_zeros(size, dtype) for _ in range(count)]
            self._plan_messages(layout, halves, MPI.DOUBLE if dtype.itemsize == 8 else MPI.FLOAT)

    def _plan_messages(self, layout: ChainLayout, halves: Halves, entry: MPI.Datatype) -> None:
        needed = layout.links.halo_segments
        wanted = np.split(needed, np.searchsorted(needed, layout.sector.segment_bounds[1:-1]))
        for call, by_rank in (("Irecv", wanted), ("Isend", self._comm.alltoall(wanted))):
            for rank, segments in enumerate(by_rank):
                for half in (0, 1) if len(segments) else ():
                    starts, lengths = halves.spans(half, segments)
                    strips = entry.Create_hindexed(lengths.tolist(), (starts * entry.size).tolist())
                    self._messages[half].append((call, rank, strips.Commit()))

    def share(self, state: np.ndarray, half: int) -> None:
        """Before a step that reads this half."""
        self.wait_for_readers()
        MPI.Request.Waitall(
            [
                getattr(self._comm, call)((state, 1, strips), rank)
                for call, rank, strips in self._messages[half]
            ]
        )

    def wait_for_readers(self) -> None:
        if self._shared is not None:
            self._shared.synchronize()

    def destroy(self) -> None:
        self.states = []
        if self._shared is not None:
            self._shared.destroy()
        for messages in self._messages:
            for _, _, strips in messages:
                strips.Free()
