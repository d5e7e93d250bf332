"""H on blocks of interleaved vectors: all that the Chebyshev recurrence needs from a device."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from slepc_mbl.kernels.arrays import copy_vectors
from slepc_mbl.kernels.step import LANES, Step
from slepc_mbl.parallel.device import Device, host_array
from slepc_mbl.parallel.layout import Layout, MatrixLayout
from slepc_mbl.parallel.meter import Meter
from slepc_mbl.parallel.stencil import Stencil

Block = Any  # opaque to solvers: one of `Blocks.work`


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


class VecBlocks(Blocks):
    """Blocks as PETSc vectors, on any device and any number of nodes."""

    def __init__(
        self, layout: MatrixLayout, meter: Meter, device: Device, count: int, lanes: int = LANES
    ) -> None:
        super().__init__(layout, meter)
        self._lanes = lanes
        self._stencil = Stencil(layout, device, lanes)
        self.work = [device.zeros(layout.comm, layout.rows, lanes) for _ in range(count)]

    def step(self, x: PETSc.Vec, out: PETSc.Vec, step: Step, extra: PETSc.Vec = None) -> None:
        self._stencil.step(x, out, step, extra)
        self.meter.count(self._lanes)

    def recur(
        self,
        previous: PETSc.Vec,
        current: PETSc.Vec,
        step: Step,
        weights: Sequence[float],
        extra: PETSc.Vec = None,
    ) -> tuple[PETSc.Vec, PETSc.Vec]:
        device: Any = self._stencil.device
        # Only a GPU gains from one call for all steps, and only with no halo to exchange.
        if device.name == "cpu" or self.layout.comm.size > 1:
            return super().recur(previous, current, step, weights, extra)
        device.recur(self._stencil.kernel, previous, current, extra, step, weights)
        self.meter.count(self._lanes * len(weights))
        return (current, previous) if len(weights) % 2 else (previous, current)

    def dot(self, left: PETSc.Vec, right: PETSc.Vec) -> float:
        return left.dot(right)

    def load(self, block: PETSc.Vec, vectors: np.ndarray) -> None:
        interleave(vectors, host_array(block, "w"), self._lanes)

    def unload(self, block: PETSc.Vec) -> np.ndarray:
        return host_array(block, "r").reshape(-1, self._lanes).T

    def clear(self, block: PETSc.Vec) -> None:
        block.set(0)

    def destroy(self) -> None:
        for owned in (self._stencil, *self.work):
            owned.destroy()
