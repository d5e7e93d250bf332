"""The leapfrog's steps on one wave. Each line of real parts is followed by its imaginary parts."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from slepc_mbl.kernels.arrays import CACHE_LINE, add_scaled, address, aligned_copy
from slepc_mbl.kernels.flips.sums import Entries, line_registers, line_sums, matrix_arguments
from slepc_mbl.kernels.jit import compile_cached
from slepc_mbl.kernels.simd import INT, PairAt, Registers, both_cases, moved, opaque
from slepc_mbl.kernels.updates import Coefficients, WaveStep, update_in_place


def real_place(row: Any, dtype: np.dtype) -> Any:
    """In its half. The imaginary part is a line further."""
    return row + (row & -(CACHE_LINE // dtype.itemsize))


def _emit_step(registers: Registers, arguments: list[Any]) -> None:
    detunings, coefficients, other, *parts, has_extra, is_apart = arguments[5:]
    builder, width, fields = registers.builder, registers.width, range(len(Coefficients._fields))
    row = Coefficients(*(registers.broadcast(coefficients, field) for field in fields))

    def pair_at(start: Any, line: int) -> PairAt:
        return PairAt(registers, *(moved(builder, start, line + k, CACHE_LINE) for k in (0, 1)))

    for first, sums in line_sums(registers, arguments[:5], other):
        starts = [opaque(builder, builder.add(each, first)) for each in parts]
        by_row = builder.add(detunings, builder.lshr(first, INT(1)))
        for with_extra in both_cases(builder, has_extra):
            for kept_apart in both_cases(builder, is_apart):
                for line in range(0, len(sums), 2):
                    own, extra, read = (pair_at(start, line) for start in starts)
                    places = own, extra if with_extra else None, read if kept_apart else None
                    detuning = registers.load(by_row, line // 2 * width)
                    update_in_place(*places, (sums[line], sums[line + 1]), detuning, row)


@intrinsic
def _step(_context: Any, like: Any, arguments: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        registers = line_registers(builder, np.dtype(like.dtype.name))
        _emit_step(registers, cgutils.unpack_tuple(builder, values[1]))

    return types.void(like, arguments), generate


def _steps(arguments: tuple[Any, ...]) -> None:
    flips, values, plain, detunings, coefficients, parts, state, sums, first, weights = arguments
    size = 2 * detunings.shape[1]
    matrix = address(flips), address(values), plain, len(flips), size
    for step, weight in enumerate(weights, first):
        half, start, stride = step % 2, address(state), size * state.itemsize
        own, extra = start + parts[half] * stride, start + (2 + half) * stride
        places = start + (1 - half) * stride, own, extra, start + half * stride
        tables = address(detunings[half]), address(coefficients[step % len(coefficients)])
        _step(values, matrix + tables + places + (2 + half < len(parts), parts[half] != half))
        for part in range(half, len(parts) if weight else 0, 2):
            add_scaled(sums[part * size :][:size], weight, state[parts[part] * size :][:size])


@cache
def _compiled(dtype: np.dtype) -> Callable[..., None]:
    real, doubles = numba.from_dtype(dtype), types.float64[::1]
    tables = types.int64[::1], real[::1], types.int64, *[real[:, ::1]] * 2, types.int64[::1]
    arguments = *tables, real[::1], doubles, types.int64, doubles
    return compile_cached(_steps, types.void(types.Tuple(arguments)))


def bind(
    entries: Entries, diagonals: list[np.ndarray], step: WaveStep, parts: list[int]
) -> Callable[..., None]:
    """`steps(state, sums, first, weights)`. Rows and flips count within a half.

    `parts` says where each half and each extra state is updated, in halves of the state.
    """
    dtype = step.dtype
    doubled = {real_place(flip, dtype): 2 * values for flip, values in entries.items()}
    doubled |= {0: np.array([-2 * step.centre])} if step.centre else {}
    detunings = [
        row.scale * (each - step.shift) for row, each in zip(step.halves, diagonals, strict=True)
    ]
    fixed = (
        *matrix_arguments(doubled, dtype),
        aligned_copy(np.array(detunings), dtype),
        np.array(step.cycle, dtype),
        np.array(parts),
    )
    return lambda *arguments: _compiled(dtype)(fixed + arguments)
