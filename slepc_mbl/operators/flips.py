"""A stored matrix over all states, whose long recurrences on one rank need none of its tables."""

from __future__ import annotations

import numpy as np

from slepc_mbl.kernels.arrays import CACHE_LINE, aligned_zeros
from slepc_mbl.kernels.cuda.matrices import Matrix, of_flips
from slepc_mbl.kernels.flips import cpu, cpu_leapfrog
from slepc_mbl.kernels.flips.sums import FEWEST_SITES, SIGNED_SITES, Entries
from slepc_mbl.kernels.stored.cpu_leapfrog import waves_in_a_row
from slepc_mbl.kernels.stored.rows import signed_sums
from slepc_mbl.kernels.updates import StepKernel, WaveStep
from slepc_mbl.model.paulis import by_flips, side_of
from slepc_mbl.model.terms import Model
from slepc_mbl.operators.stored import StoredOperator
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.parallel.waves import HostWaves

_ROWS_AT_ONCE = 15_000_000  # each call copies the blocks, which costs as much as a few steps


def flip_entries(model: Model) -> Entries:
    """Empty unless the kernels can take the model.

    A bipartite one's halves leave out site 1, whose spin must then follow from the others.
    """
    families, side = by_flips(model.strings), side_of(model.strings, model.L)
    signs = max((max(family) for family in families.values()), default=0)
    fits = signs < 1 << SIGNED_SITES if side is None else side & 1 and not signs
    if model.basis.labels or model.L < FEWEST_SITES or model.is_complex or not fits:
        return {}
    return {
        flip: signed_sums(~np.arange(1 << SIGNED_SITES), family)
        for flip, family in families.items()
    }


class FlipOperator(StoredOperator):
    entries: Entries

    def cpu_step(self, lanes: int, shared_memory: bool = False) -> StepKernel:
        steps = cpu.bind(self.entries, self.diagonal(), lanes)
        return StepKernel(super().cpu_step(lanes, shared_memory).step, steps, _ROWS_AT_ONCE)

    def cpu_waves(self, meter: Meter, step: WaveStep, count: int) -> HostWaves:
        return _FlipWaves(self, self._members(), meter, step)

    def cuda_matrix(self, half: int | None = None) -> Matrix:
        if half is None:
            return of_flips(self.entries, self.diagonal())
        entries = {flip >> 1: values for flip, values in self.entries.items()}
        return of_flips(entries, self.diagonal()[self._members()[half]])


class _FlipWaves(HostWaves):
    """As many as the stored matrix has, so that any ranks can take up a checkpoint."""

    def __init__(
        self, operator: FlipOperator, members: list[np.ndarray], meter: Meter, step: WaveStep
    ) -> None:
        dropped, dtype, size = int(operator.halves is not None), step.dtype, 2 * len(members[0])
        entries = {flip >> dropped: values for flip, values in operator.entries.items()}
        parts = [step.relaxed * (2 + step.extra_states), *range(1, 2 + step.extra_states)]
        diagonals = [operator.diagonal()[own] for own in members]
        self._kernel = cpu_leapfrog.bind(entries, diagonals, step, parts)
        real = np.empty((2 - dropped, operator.layout.rows), int)
        for half, own in enumerate(members):
            real[half % len(real), own] = half * size + cpu_leapfrog.real_place(
                own >> dropped, dtype
            )
        places = (real[:, None] + [[0], [CACHE_LINE // dtype.itemsize]]).reshape(2 * len(real), -1)
        spans = [slice(part * size, (part + 1) * size) for part in parts]
        states = [
            aligned_zeros((max(parts) + 1) * size, dtype) for _ in range(waves_in_a_row(dtype))
        ]
        super().__init__(operator.layout, meter, states, spans, places, len(real))

    def _step(self, state: np.ndarray, sums: np.ndarray, first: int, weights: np.ndarray) -> None:
        self._kernel(state, sums, first, weights)
