"""H on blocks of interleaved vectors: all that the Chebyshev recurrence needs of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from slepc_mbl.kernels.arrays import aligned_zeros, copy_vectors
from slepc_mbl.kernels.updates import LANES, Step, StepKernel
from slepc_mbl.parallel.halo import NodeMemory
from slepc_mbl.parallel.layout import Layout, Teams

Block = Any  # opaque to solvers: one of `Blocks.work`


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
    """Every method is collective. Host vectors have the shape (lanes, this rank's rows)."""

    work: list[Block]

    def __init__(self, layout: Layout, meter: Meter) -> None:
        self.layout, self.meter = layout, meter

    @abstractmethod
    def step(self, x: Block, out: Block, step: Step, extra: Block = None) -> None: ...

    @abstractmethod
    def dot(self, left: Block, right: Block) -> float:
        """Summed over the lanes."""

    @abstractmethod
    def load(self, block: Block, vectors: np.ndarray) -> None:
        """Lanes beyond the given vectors are cleared."""

    @abstractmethod
    def unload(self, block: Block) -> np.ndarray:
        """Valid until the block changes."""

    @abstractmethod
    def destroy(self) -> None: ...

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
        self.load(block, np.empty((0, self.layout.rows)))

    def products(self, vectors: np.ndarray, shift: float) -> Iterator[tuple[slice, np.ndarray]]:
        """(H − shift) times a few host vectors at a time. Later results overwrite earlier ones."""
        x, out = self.work[:2]
        for first in range(0, len(vectors), LANES):
            some = vectors[first : first + LANES]
            self.load(x, some)
            self.step(x, out, Step(shift))
            yield slice(first, first + len(some)), self.unload(out)[: len(some)]


def interleave(vectors: np.ndarray, entries: np.ndarray, lanes: int) -> None:
    by_lane = entries.reshape(-1, lanes).T
    copy_vectors(vectors, by_lane[: len(vectors)])
    by_lane[len(vectors) :] = 0


class NodeBlocks(Blocks):
    """Plain arrays in the memory of one node."""

    def __init__(
        self, layout: Layout, meter: Meter, count: int, lanes: int, kernel: StepKernel
    ) -> None:
        """The kernel's halo is the whole vector."""
        super().__init__(layout, meter)
        self._lanes, size = lanes, layout.dimension * lanes
        self._shared = None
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
        self.meter.count(self._lanes)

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
            self.meter.count(len(some) * self._lanes)
        return previous, current

    def dot(self, left: Block, right: Block) -> float:
        return self.layout.comm.allreduce(float(left[0] @ right[0]))

    def load(self, block: Block, vectors: np.ndarray) -> None:
        self._wait_for_neighbours()
        interleave(vectors, block[0], self._lanes)

    def unload(self, block: Block) -> np.ndarray:
        return block[0].reshape(-1, self._lanes).T

    def destroy(self) -> None:
        if self._shared is not None:
            self._shared.destroy()


class TeamBlocks(Blocks):
    """Each team steps some of the lanes."""

    def __init__(self, teams: Teams, meter: Meter, ours: Blocks) -> None:
        super().__init__(teams.layout, meter)
        self._teams, self._ours, self.work = teams, ours, ours.work

    def step(self, x: Block, out: Block, step: Step, extra: Block = None) -> None:
        self._ours.step(x, out, step, extra)
        self.meter.count(LANES)

    def dot(self, left: Block, right: Block) -> float:
        total = self._ours.dot(left, right)
        return self.layout.comm.allreduce(total if self._teams.team.comm.rank == 0 else 0.0)

    def load(self, block: Block, vectors: np.ndarray) -> None:
        missing = np.zeros((LANES - len(vectors), self.layout.rows))
        self._ours.load(block, self._teams.deal(np.vstack((vectors, missing))))

    def unload(self, block: Block) -> np.ndarray:
        return self._teams.collect(self._ours.unload(block))

    def clear(self, block: Block) -> None:
        self._ours.clear(block)

    def destroy(self) -> None:
        self._ours.destroy()
        self._teams.destroy()
