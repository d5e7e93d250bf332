"""The leapfrog's steps for a chain, on the CPU."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from slepc_mbl.kernels.arrays import address, aligned_zeros
from slepc_mbl.kernels.chain.halves import REGISTERS, Halves
from slepc_mbl.kernels.chain.strip import Arguments, StripEmitter
from slepc_mbl.kernels.chain.tables import Tables
from slepc_mbl.kernels.jit import compile_cached
from slepc_mbl.kernels.updates import Coefficients, WaveStep

_EXTRA_MASS = Coefficients._fields.index("extra_mass")


@intrinsic(prefer_literal=True)
def _update_strip(_context: Any, low_bits: Any, itemsize: Any, width: Any, arguments: Any) -> Any:
    shape = (low_bits, itemsize, width)
    if not all(isinstance(each, types.IntegerLiteral) for each in shape):
        return None

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        args = Arguments(*cgutils.unpack_tuple(builder, values[3]))
        dtype = np.dtype(f"f{itemsize.literal_value}")
        StripEmitter(builder, args, low_bits.literal_value, dtype, width.literal_value).emit()

    return types.void(*shape, arguments), generate


@cache
def _compiled(low_bits: int, itemsize: int, width: int) -> Callable[..., None]:
    def steps(arguments: tuple[Any, ...]) -> None:
        strips, low_diagonal, offsets, coefficients, flips, periodic = arguments[:6]
        extra_start, state, first, count = arguments[6:]
        for step in range(first, first + count):
            half = step % 2
            for row in range(half * strips.shape[1], (half + 1) * strips.shape[1]):
                addresses = (
                    address(strips) + row * strips.strides[1],
                    address(state),
                    address(state) + itemsize * extra_start,
                    address(low_diagonal),
                    address(offsets) + itemsize * row,
                    address(coefficients) + half * coefficients.strides[0],
                    address(flips),
                    periodic,
                    coefficients[half, _EXTRA_MASS] != 0,
                )
                _update_strip(low_bits, itemsize, width, addresses)

    steps.__qualname__ = f"leapfrog_{low_bits}_{itemsize}_{width}"  # Numba's cache goes by name
    real = numba.from_dtype(np.dtype(f"f{itemsize}"))
    tables = (types.int32[:, :, ::1], real[::1], real[:, ::1], real[:, ::1], real[::1])
    arguments = (*tables, types.boolean, types.int64, real[::1], types.int64, types.int64)
    return compile_cached(steps, types.void(types.Tuple(arguments)))


def bind(halves: Halves, tables: Tables, step: WaveStep) -> Callable[[np.ndarray, int, int], None]:
    """`steps(state, first, count)`. Even steps update half 0, and odd ones half 1."""
    shift, rows, dtype = step
    offsets = np.outer([row.scale for row in rows], tables.segment_diagonal - shift)
    padded = halves.low_diagonal(tables, dtype)
    low_diagonal = aligned_zeros(len(padded), dtype)
    low_diagonal[:] = padded
    longest = int(halves.strips[:, :, REGISTERS].max(initial=1))
    fixed = (
        halves.strips,
        low_diagonal,
        offsets.astype(dtype),
        np.array(rows, dtype),
        aligned_zeros(2 * halves.width * longest, dtype),
        tables.periodic,
        halves.entries,
    )
    kernel = _compiled(tables.low_bits, dtype.itemsize, halves.width)
    return lambda *arguments: kernel(fixed + arguments)
