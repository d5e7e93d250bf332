"""A circuit's waves over ranks. Each rank steps its own waves whole, so no period exchanges any."""

from __future__ import annotations

import numpy as np

from slepc_mbl.arrays import Array, as_lanes, from_lanes, module_of
from slepc_mbl.kernels.arrays import copy_vectors
from slepc_mbl.kernels.circuit.cpu import Periods
from slepc_mbl.kernels.updates import LANES
from slepc_mbl.parallel.layout import Layout, each_alone

WAVES_IN_A_BLOCK = LANES // 2


class SharedPeriods:
    """Waves come and go as this rank's rows of complex vectors. Every method is collective."""

    def __init__(self, periods: Periods, layout: Layout) -> None:
        self._periods, self._layout = periods, layout
        self._teams = each_alone(layout) if layout.comm.size > 1 else None
        self._xp = module_of(periods.zeros(0))

    def _lanes_each(self, waves: int) -> int:
        return LANES * -(-waves // (WAVES_IN_A_BLOCK * self._layout.comm.size))

    def load(self, waves: Array) -> list[Array]:
        """This rank's blocks of them. The last ranks may get none."""
        lanes, each = as_lanes(waves), self._lanes_each(len(waves))
        ours = len(range(len(lanes))[each * self._layout.comm.rank :][:each])
        lanes = lanes if self._teams is None else self._teams.deal(lanes, each)
        blocks = []
        for first in range(0, ours, LANES):
            blocks.append(block := self._periods.zeros(self._layout.dimension))
            some = lanes[first : first + LANES]
            copy_vectors(some, block.reshape(-1, LANES).T[: len(some)])
        return blocks

    def unload(self, blocks: list[Array], count: int) -> Array:
        """The inverse of `load`, for that many waves."""
        lanes = self._xp.empty((self._lanes_each(count), self._layout.dimension))
        for number, block in enumerate(blocks):
            copy_vectors(block.reshape(-1, LANES).T, lanes[LANES * number :][:LANES])
        ours = lanes[: 2 * count] if self._teams is None else self._teams.collect(lanes, 2 * count)
        return from_lanes(ours, complex)

    def run(
        self, blocks: list[Array], weights: np.ndarray, sums: list[Array] | None = None
    ) -> None:
        """For each weight, add the blocks to any sums with it, and then take a period."""
        for number, block in enumerate(blocks):
            self._periods.run(block, weights, sums[number] if sums else None)

    def destroy(self) -> None:
        del self._periods
        if self._teams is not None:
            self._teams.destroy()
