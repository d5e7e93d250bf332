"""H on blocks of interleaved vectors: all that the Chebyshev recurrence needs from a device."""

from __future__ import annotations

import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from slepc_mbl.kernels import cpu
from slepc_mbl.kernels.tables import LANES
from slepc_mbl.operators.device import Device, host_array
from slepc_mbl.operators.layout import Layout
from slepc_mbl.operators.meter import Meter
from slepc_mbl.operators.stencil import Stencil

Block = Any  # opaque to solvers: one of `Blocks.work`


class Blocks(ABC):
    """Every method is collective."""

    work: list[Block]

    def __init__(self, layout: Layout, meter: Meter) -> None:
        self.layout, self.meter = layout, meter

    @abstractmethod
    def step(
        self,
        x: Block,
        out: Block,
        shift: float,
        scale: float = 1.0,
        subtract: bool = False,
        extra: Block = None,
        weight: float = 0.0,
    ) -> None:
        """out ← scale (H − shift) x − [subtract] out + weight extra."""

    @abstractmethod
    def dot(self, left: Block, right: Block) -> float:
        """Summed over the lanes."""

    @abstractmethod
    def lanes(self, block: Block, mode: str) -> np.ndarray:
        """A host view of shape (LANES, local rows); `mode` is "r" or "w"."""

    @abstractmethod
    def destroy(self) -> None: ...

    def load(self, block: Block, vectors: np.ndarray) -> None:
        """Up to LANES host vectors; the other lanes are cleared."""
        lanes = self.lanes(block, "w")
        lanes[: len(vectors)] = vectors
        lanes[len(vectors) :] = 0

    def clear(self, block: Block) -> None:
        self.load(block, np.empty((0, self.layout.rows)))

    def products(self, vectors: np.ndarray, shift: float) -> Iterator[tuple[slice, np.ndarray]]:
        """(H − shift) times a few host vectors at a time. Each result overwrites the last."""
        x, out = self.work[:2]
        for first in range(0, len(vectors), LANES):
            which = slice(first, min(first + LANES, len(vectors)))
            self.load(x, vectors[which])
            self.step(x, out, shift)
            yield which, self.lanes(out, "r")[: which.stop - first]


class VecBlocks(Blocks):
    """Blocks as PETSc vectors, on any device and any number of nodes."""

    def __init__(self, layout: Layout, meter: Meter, device: Device, count: int) -> None:
        super().__init__(layout, meter)
        self._stencil = Stencil(layout, device, LANES)
        self.work = [device.zeros(layout.comm, layout.rows, LANES) for _ in range(count)]

    def step(
        self,
        x: PETSc.Vec,
        out: PETSc.Vec,
        shift: float,
        scale: float = 1.0,
        subtract: bool = False,
        extra: PETSc.Vec | None = None,
        weight: float = 0.0,
    ) -> None:
        self._stencil.step(x, out, shift, scale, subtract, extra, weight)
        self.meter.count(LANES)

    def dot(self, left: PETSc.Vec, right: PETSc.Vec) -> float:
        return left.dot(right)

    def lanes(self, block: PETSc.Vec, mode: str) -> np.ndarray:
        return host_array(block, mode).reshape(-1, LANES).T

    def clear(self, block: PETSc.Vec) -> None:
        block.set(0)

    def destroy(self) -> None:
        for owned in (self._stencil, *self.work):
            owned.destroy()


class NodeBlocks(Blocks):
    """Blocks in the memory of one node, where ranks read each other's rows in place.

    A halo is about as large as a rank's own rows, so copying it would cost more than the step.
    """

    def __init__(self, layout: Layout, meter: Meter, count: int) -> None:
        super().__init__(layout, meter)
        size = layout.dimension * LANES
        self._window = None
        if layout.comm.size == 1:
            wholes = [cpu.aligned_zeros(size) for _ in range(count)]
        else:
            total = count * (size + cpu.ALIGNMENT_PADDING)
            held = total if layout.comm.rank == 0 else 0
            self._window = MPI.Win.Allocate_shared(8 * held, 8, comm=layout.comm)
            self._window.Lock_all(MPI.MODE_NOCHECK)
            memory = np.frombuffer(self._window.Shared_query(0)[0], count=total)
            wholes = [cpu.align(part, size) for part in np.split(memory, count)]
        first, last = layout.first_row * LANES, (layout.first_row + layout.rows) * LANES
        self.work = [(whole[first:last], whole[last:]) for whole in wholes]
        self._kernel = cpu.bind(layout.links.tables(layout.chain, shared_memory=True), LANES)
        for block in self.work:
            self.clear(block)

    def _wait_for_neighbours(self) -> None:
        if self._window is not None:
            self._window.Sync()
            self.layout.comm.Barrier()
            self._window.Sync()

    def step(
        self,
        x: Block,
        out: Block,
        shift: float,
        scale: float = 1.0,
        subtract: bool = False,
        extra: Block = None,
        weight: float = 0.0,
    ) -> None:
        self._wait_for_neighbours()
        self._kernel(x[0], x[1], out[0], (extra or x)[0], shift, scale, subtract, weight)
        self.meter.count(LANES)

    def dot(self, left: Block, right: Block) -> float:
        return self.layout.comm.allreduce(float(left[0] @ right[0]))

    def lanes(self, block: Block, mode: str) -> np.ndarray:
        if mode != "r":
            self._wait_for_neighbours()
        return block[0].reshape(-1, LANES).T

    def destroy(self) -> None:
        if self._window is not None:
            self._window.Unlock_all()
            self._window.Free()


def _can_share_memory(layout: Layout, count: int) -> bool:
    if layout.comm.size == 1:
        return True
    if layout.ranks_on_node() < layout.comm.size:
        return False

    def has_room() -> bool:
        # Containers often have a tiny /dev/shm, and other groups of ranks need their share.
        groups = -(-MPI.COMM_WORLD.size // layout.comm.size)
        needed = 8 * count * LANES * layout.dimension
        try:
            return shutil.disk_usage("/dev/shm").free > 2 * groups * needed
        except OSError:
            return False

    return layout.agree(has_room)


def make_blocks(layout: Layout, meter: Meter, device: Device, count: int) -> Blocks:
    """The caller destroys them."""
    if device.name == "cpu" and _can_share_memory(layout, count):
        return NodeBlocks(layout, meter, count)
    return VecBlocks(layout, meter, device, count)
