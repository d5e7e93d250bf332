"""A step on a block, for a stored matrix on a GPU. Adjacent threads take adjacent entries."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda

from slepc_mbl.kernels.chain.cuda import grid_for
from slepc_mbl.kernels.step import LANES
from slepc_mbl.kernels.stored.groups import GROUP, StoredTables


def _step_kernel(lanes: int) -> Any:
    @cuda.jit
    def step(
        starts: Any,
        run_columns: Any,
        run_codes: Any,
        columns: Any,
        codes: Any,
        values: Any,
        diagonal: Any,
        x: Any,
        halo: Any,
        out: Any,
        extra: Any,
        shift: float,
        scale: float,
        subtract: bool,
        weight: float,
    ) -> None:
        own = np.int64(cuda.blockIdx.x) * cuda.blockDim.x + cuda.threadIdx.x
        while own < diagonal.size * lanes:
            row, lane = own // lanes, own % lanes
            group, member = row // GROUP, row % GROUP
            total = (diagonal[row] - shift) * x[own]
            for run in range(starts[group, 0], starts[group + 1, 0]):
                source = np.int64(run_columns[run]) + member
                total += values[run_codes[run]] * halo[source * lanes + lane]
            for single in range(starts[group, 1], starts[group + 1, 1]):
                source = np.int64(columns[single, member])
                total += values[codes[single, member]] * halo[source * lanes + lane]
            total *= scale
            if subtract:
                total -= out[own]
            if weight != 0.0:
                total += weight * extra[own]
            out[own] = total
            own += np.int64(cuda.gridDim.x) * cuda.blockDim.x

    return step


STEP_KERNELS = {lanes: _step_kernel(lanes) for lanes in (1, LANES)}


def bind(tables: StoredTables, lanes: int) -> Callable[..., None]:
    """The same call as `cpu.bind` gives, on device arrays. The tables go to the device once."""
    arrays = (*tables.groups[:-1], np.insert(tables.values, 0, 0), tables.diagonal)
    resident = [cuda.to_device(array) for array in arrays]
    grid = grid_for(len(tables.diagonal) * lanes)
    return lambda *arguments: STEP_KERNELS[lanes][grid](*resident, *arguments)
