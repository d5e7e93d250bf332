"""H on blocks of interleaved vectors: all that the Chebyshev recurrence needs of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from slepc_mbl.arrays import Array, as_lanes, from_lanes
from slepc_mbl.kernels.arrays import aligned_zeros, copy_vectors
from slepc_mbl.kernels.updates import Step, StepKernel
from slepc_mbl.parallel.halo import Halo, NodeMemory, Reads, as_vec
from slepc_mbl.parallel.layout import Layout, Teams

Block = Any  # opaque to solvers: one of `Blocks.work`
_STEPS_BETWEEN_COUNTS = 128  # at each count, rank 0 serves the others


@dataclass
class Meter:
    """Counts products H·x, and lets the caller report progress or serve other ranks meanwhile."""

    listener: Callable[[Meter], None] | None = None
    products: int = 0
    expected: int = 0  # the solver's current estimate of the final count; 0 if it has none
    earlier: int = 0  # of the products, those before the checkpoint that this run took up

    def count(self, products: int) -> None:
        self.products += products
        if self.listener is not None:
            self.listener(self)


class Blocks(ABC):
    """Every method is collective. Vectors come and go as arrays of (lanes, this rank's rows)."""

    work: list[Block]

    def __init__(self, layout: Layout, meter: Meter, lanes: int) -> None:
        self.layout, self.meter, self.lanes = layout, meter, lanes

    @abstractmethod
    def step(self, x: Block, out: Block, step: Step, extra: Block = None) -> None: ...

    @abstractmethod
    def entries(self, block: Block) -> Array:
        """This rank's share of the block, flat. It may be changed just after a step wrote it."""

    @abstractmethod
    def destroy(self) -> None: ...

    def dot(self, left: Block, right: Block) -> Array:
        """This rank's part of the sum over all lanes. It stays on the device."""
        return self.entries(left) @ self.entries(right)

    def load(self, block: Block, vectors: Array) -> None:
        """Lanes beyond the given vectors are cleared."""
        by_lane, vectors = self.unload(block), as_lanes(vectors)
        copy_vectors(vectors, by_lane[: len(vectors)])
        by_lane[len(vectors) :] = 0

    def unload(self, block: Block) -> Array:
        """The result is valid until the block changes."""
        return self.entries(block).reshape(-1, self.lanes).T

    def recur(
        self,
        previous: Block,
        current: Block,
        step: Step,
        weights: Sequence[float],
        extra: Block = None,
    ) -> tuple[Block, Block]:
        """A step for each weight. With no inner product, this needs no reduction or round trip."""
        for weight in weights:
            self.step(current, previous, step._replace(weight=weight), extra)
            previous, current = current, previous
        return previous, current

    def clear(self, block: Block) -> None:
        self.load(block, self.unload(block)[:0])

    def apply(self, vectors: Array, shift: float, out: Array, times: int = 1) -> None:
        """out ← (H − shift)^times vectors. It overwrites the first two work blocks."""
        at_once = self.lanes * 8 // vectors.dtype.itemsize
        for first in range(0, len(vectors), at_once):
            (x, product), some = self.work[:2], vectors[first : first + at_once]
            self.load(x, some)
            for _ in range(times):
                self.step(x, product, Step(shift))
                x, product = product, x
            products = from_lanes(self.unload(x), some.dtype)
            copy_vectors(products[: len(some)], out[first : first + len(some)])


class NodeBlocks(Blocks):
    """Plain arrays in the memory of one node."""

    def __init__(
        self, layout: Layout, meter: Meter, count: int, lanes: int, kernel: StepKernel
    ) -> None:
        """The kernel's halo is the whole vector."""
        super().__init__(layout, meter, lanes)
        self._shared, size = None, layout.dimension * lanes
        if layout.comm.size == 1:
            wholes = [aligned_zeros(size) for _ in range(count)]
        else:
            self._shared = NodeMemory(layout.comm, count, size, np.dtype(float))
            wholes = self._shared.arrays
        first, last = layout.first_row * lanes, (layout.first_row + layout.rows) * lanes
        self.work = [(whole[first:last], whole) for whole in wholes]
        self._kernel, self._recurrence = kernel.step, kernel.steps if not self._shared else None
        self._rows_at_once = kernel.rows_at_once

    def _wait_for_neighbours(self) -> None:
        if self._shared is not None:
            self._shared.synchronize()

    def step(self, x: Block, out: Block, step: Step, extra: Block = None) -> None:
        self._wait_for_neighbours()
        self._kernel(x[0], x[1], out[0], (extra or x)[0], *step)
        self.meter.count(self.lanes)

    def recur(
        self,
        previous: Block,
        current: Block,
        step: Step,
        weights: Sequence[float],
        extra: Block = None,
    ) -> tuple[Block, Block]:
        if self._recurrence is None:
            return super().recur(previous, current, step, weights, extra)
        at_once, addend = 2 + self._rows_at_once // self.layout.rows, (extra or current)[0]
        for first in range(0, len(weights), at_once):
            some = np.array(weights[first : first + at_once], float)
            self._recurrence(*current, previous[0], addend, *step[:3], some[0], some[1:])
            if len(some) % 2:
                previous, current = current, previous
            self.meter.count(len(some) * self.lanes)
        return previous, current

    def entries(self, block: Block) -> np.ndarray:
        return block[0]

    def load(self, block: Block, vectors: Array) -> None:
        self._wait_for_neighbours()
        super().load(block, vectors)

    def destroy(self) -> None:
        if self._shared is not None:
            self._shared.destroy()


class HaloBlocks(Blocks):
    """Plain arrays on any number of nodes. PETSc copies the rows that other ranks read."""

    def __init__(
        self,
        layout: Layout,
        meter: Meter,
        count: int,
        lanes: int,
        kernel: StepKernel,
        halo_rows: int,
        reads: Reads,
    ) -> None:
        super().__init__(layout, meter, lanes)
        arrays = (aligned_zeros(layout.rows * lanes) for _ in range(count))
        self.work = [(array, as_vec(array, lanes, layout.comm)) for array in arrays]
        self._kernel, self._remote = kernel.step, aligned_zeros(max(1, halo_rows) * lanes)
        self._target = as_vec(self._remote, lanes)
        self._halo = Halo(self.work[0][1], self._target, reads)

    def step(self, x: Block, out: Block, step: Step, extra: Block = None) -> None:
        self._halo.fill(x[1])
        self._kernel(x[0], self._remote, out[0], (extra or x)[0], *step)
        self.meter.count(self.lanes)

    def entries(self, block: Block) -> np.ndarray:
        return block[0]

    def destroy(self) -> None:
        for owned in (self._halo, self._target, *(vector for _, vector in self.work)):
            owned.destroy()


class TeamBlocks(Blocks):
    """Each team steps some of the lanes."""

    def __init__(self, teams: Teams, meter: Meter, ours: Blocks, lanes: int) -> None:
        super().__init__(teams.layout, meter, lanes)
        self._teams, self._ours, self.work = teams, ours, ours.work

    def step(self, x: Block, out: Block, step: Step, extra: Block = None) -> None:
        self._ours.step(x, out, step, extra)
        self.meter.count(self.lanes)

    def recur(
        self,
        previous: Block,
        current: Block,
        step: Step,
        weights: Sequence[float],
        extra: Block = None,
    ) -> tuple[Block, Block]:
        for first in range(0, len(weights), _STEPS_BETWEEN_COUNTS):
            some = weights[first : first + _STEPS_BETWEEN_COUNTS]
            previous, current = self._ours.recur(previous, current, step, some, extra)
            self.meter.count(self.lanes * len(some))
        return previous, current

    def entries(self, block: Block) -> Array:
        return self._ours.entries(block)

    def load(self, block: Block, vectors: Array) -> None:
        self._ours.load(block, self._teams.deal(as_lanes(vectors), self._ours.lanes))

    def unload(self, block: Block) -> Array:
        return self._teams.collect(self._ours.unload(block), self.lanes)

    def clear(self, block: Block) -> None:
        self._ours.clear(block)

    def destroy(self) -> None:
        self._ours.destroy()
        self._teams.destroy()
