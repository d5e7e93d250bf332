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
        rows: Any,
        starts: Any,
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
        task = np.int64(cuda.blockIdx.x) * cuda.blockDim.x + cuda.threadIdx.x
        while task < rows.shape[0] * GROUP * lanes:
            group, member, lane = task // (GROUP * lanes), task // lanes % GROUP, task % lanes
            row = np.int64(rows[group, member])
            if member == 0 or row != rows[group, member - 1]:  # so each entry has one writer
                own = row * lanes + lane
                total = (diagonal[row] - shift) * x[own]
                for entry in range(starts[group], starts[group + 1]):
                    source = np.int64(columns[entry, member]) * lanes + lane
                    total += values[codes[entry, member]] * halo[source]
                total *= scale
                if subtract:
                    total -= out[own]
                if weight != 0.0:
                    total += weight * extra[own]
                out[own] = total
            task += np.int64(cuda.gridDim.x) * cuda.blockDim.x

    return step


STEP_KERNELS = {lanes: _step_kernel(lanes) for lanes in (1, LANES)}


def bind(tables: StoredTables, lanes: int) -> Callable[..., None]:
    """The same call as `cpu.bind` gives, on device arrays. The tables go to the device once."""
    resident = [cuda.to_device(item) for item in (*tables.groups, *tables[1:])]
    grid = grid_for(tables.groups.rows.size * lanes)
    return lambda *arguments: STEP_KERNELS[lanes][grid](*resident, *arguments)
