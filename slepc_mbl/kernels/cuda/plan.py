"""A CUDA kernel together with its tables, before anything is on the device.

Threads stride over their tasks, so any grid gives the same result. Each entry has one writer, so
there are no atomics.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import cuda

from slepc_mbl.kernels.updates import Coefficients, plain_update, update_with_extra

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


def step_plan(
    kernel: Any, grid: tuple[int, int], tables: tuple[Any, ...], dtype: np.dtype = DOUBLES
) -> Plan:
    """For x, its halo, out and extra; and the fields of a `Step`."""
    return Plan(kernel, grid, tables, (dtype,) * 4, (float, float, bool, float))


@cuda.jit(device=True, inline="always")
def first_task() -> int:
    return np.int64(cuda.blockIdx.x) * cuda.blockDim.x + cuda.threadIdx.x


@cuda.jit(device=True, inline="always")
def task_stride() -> int:
    """Kernels loop with `while`, since a strided range costs a 64-bit division."""
    return np.int64(cuda.gridDim.x) * cuda.blockDim.x


def leapfrog_plan(
    kernel: Any, grid: tuple[int, int], tables: tuple[Any, ...], dtype: np.dtype
) -> Plan:
    """For what the half reads and its halo, the state, the extra state, the sums of both, and the
    unrelaxed rows; then `moves`, whether it keeps those rows, the relaxation and a weight.

    A state is complex, with the waves of a row side by side, and the copies of each wave too. A
    launch updates one half, and adds the new values to the sums, which saves a pass through the
    memory. Unless it `moves`, it only adds to the sums.
    """
    state, sums = np.result_type(dtype, np.complex64), np.dtype(complex)
    vectors = state, state, state, state, sums, sums, state
    return Plan(kernel, grid, tables, vectors, (bool, bool, float, float))


@cuda.jit(device=True, inline="always")
def coefficients_in(table: Any, relaxation: float) -> Coefficients:
    return Coefficients(table[0], table[1], table[2], table[3], table[4], relaxation)


@cuda.jit(device=True, inline="always")
def update_entry(
    row: Coefficients,
    state: Any,
    extra: Any,
    sums: Any,
    extra_sums: Any,
    whole: Any,
    moves: bool,
    keeps_whole: bool,
    weight: float,
    own: int,
    flips: complex,
    offset: float,
) -> None:
    """`offset` is H_ii − σ."""
    before, pull, detuning = state[own], (flips.real, flips.imag), row.scale * offset
    if not moves:
        after = unrelaxed = np.float64(before.real), np.float64(before.imag)
    elif row.extra_mass == 0.0:
        after, unrelaxed = plain_update((before.real, before.imag), pull, detuning, row)
    else:
        old = extra[own]
        after, unrelaxed, lagging = update_with_extra(
            (before.real, before.imag), (old.real, old.imag), pull, detuning, row
        )
        extra[own] = complex(lagging[0], lagging[1])
        if weight != 0.0:
            extra_sums[own] += complex(weight * lagging[0], weight * lagging[1])
    state[own] = complex(after[0], after[1])
    if keeps_whole:
        whole[own] = complex(unrelaxed[0], unrelaxed[1])
    if weight != 0.0:
        sums[own] += complex(weight * after[0], weight * after[1])
