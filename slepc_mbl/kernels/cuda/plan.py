"""A CUDA kernel together with its tables, before anything is on the device.

Threads stride over their tasks, so any grid gives the same result. Each entry has one writer, so
there are no atomics. All indices have 64 bits.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import cuda

_WARP = 32
_MAX_THREADS = 256
_MAX_BLOCKS = 1 << 16
DOUBLES = np.dtype(float)


class Plan(NamedTuple):
    """The kernel's parameters are the tables, then the vectors, then the scalars."""

    kernel: Any
    grid: tuple[int, int]  # blocks, and threads in each
    tables: tuple[Any, ...]  # host arrays and numbers, which never change
    vectors: tuple[np.dtype, ...]
    scalars: tuple[type, ...]


def grid_of(blocks: int, threads: int) -> tuple[int, int]:
    whole_warps = -(-max(1, threads) // _WARP) * _WARP
    return min(_MAX_BLOCKS, max(1, blocks)), min(_MAX_THREADS, whole_warps)


def grid_for(tasks: int) -> tuple[int, int]:
    return grid_of(-(-tasks // _MAX_THREADS), tasks)


def step_plan(kernel: Any, grid: tuple[int, int], tables: tuple[Any, ...]) -> Plan:
    """For x, its halo, out and extra; and the fields of a `Step`."""
    return Plan(kernel, grid, tables, (DOUBLES,) * 4, (float, float, bool, float))


@cuda.jit(device=True, inline="always")
def first_task() -> int:
    return np.int64(cuda.blockIdx.x) * cuda.blockDim.x + cuda.threadIdx.x


@cuda.jit(device=True, inline="always")
def task_stride() -> int:
    """Kernels loop with `while`, since a strided range costs a 64-bit division."""
    return np.int64(cuda.gridDim.x) * cuda.blockDim.x
