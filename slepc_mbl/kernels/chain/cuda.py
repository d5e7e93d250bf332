"""The CUDA kernels.

A block of threads takes a segment, and adjacent threads take adjacent entries, so that access is
coalesced. Each entry has one writer, so there are no atomics. All indices have 64 bits.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda

from slepc_mbl.kernels.chain.row import step_entry
from slepc_mbl.kernels.chain.tables import LENGTH, Tables
from slepc_mbl.kernels.step import LANES

_WARP = 32
_MAX_THREADS = 256
_MAX_BLOCKS = 1 << 16
_step_entry = cuda.jit(device=True, inline="always")(step_entry)


def _step_kernel(lanes: int) -> Any:
    @cuda.jit
    def step(
        segments: Any,
        segment_diagonal: Any,
        low_words: Any,
        low_rank: Any,
        low_diagonal: Any,
        low_bits: int,
        periodic: bool,
        x: Any,
        halo: Any,
        out: Any,
        extra: Any,
        shift: float,
        scale: float,
        subtract: bool,
        weight: float,
    ) -> None:
        # Loops by hand, since a strided range costs a 64-bit division.
        # fmt: off
        segment = np.int64(cuda.blockIdx.x)
        while segment < segments.shape[0]:
            entry = np.int64(cuda.threadIdx.x)
            while entry < segments[segment, LENGTH] * lanes:
                _step_entry(
                    segments, segment_diagonal, low_words, low_rank, low_diagonal, low_bits,
                    periodic, x, halo, out, extra, shift, scale, subtract, weight,
                    lanes, segment, entry,
                )
                entry += cuda.blockDim.x
            segment += cuda.gridDim.x
        # fmt: on

    return step


STEP_KERNELS = {lanes: _step_kernel(lanes) for lanes in (1, LANES)}


@cuda.jit
def lane_kernel(block: Any, lane: int, vector: Any, into_block: bool) -> None:
    row = np.int64(cuda.blockIdx.x) * cuda.blockDim.x + cuda.threadIdx.x
    while row < vector.size:
        if into_block:
            block[row * LANES + lane] = vector[row]
        else:
            vector[row] = block[row * LANES + lane]
        row += np.int64(cuda.gridDim.x) * cuda.blockDim.x


def _threads_for(entries: int) -> int:
    return min(_MAX_THREADS, -(-entries // _WARP) * _WARP)


def bind(tables: Tables, lanes: int) -> Callable[..., None]:
    """The same call as `cpu.bind` gives, on device arrays. The tables go to the device once."""
    resident = [cuda.to_device(item) if isinstance(item, np.ndarray) else item for item in tables]
    blocks = min(_MAX_BLOCKS, len(tables.segments))
    threads = _threads_for(int(tables.segments[:, LENGTH].max()) * lanes)
    return lambda *arguments: STEP_KERNELS[lanes][blocks, threads](*resident, *arguments)


def grid_for(tasks: int) -> tuple[int, int]:
    """Blocks and threads, for a kernel whose threads stride over its tasks."""
    threads = _threads_for(tasks)
    return min(_MAX_BLOCKS, -(-tasks // threads)), threads


def copy_lane(block: Any, lane: int, vector: Any, into_block: bool) -> None:
    lane_kernel[grid_for(vector.size)](block, lane, vector, into_block)
