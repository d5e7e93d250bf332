"""Arrays as SIMD kernels want them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import DTypeLike

from slepc_mbl.kernels.jit import compile_cached

CACHE_LINE = 64


@register_jitable
def address(array: np.ndarray) -> np.int64:
    return np.int64(array.ctypes.data)


def _add_multiple(total: np.ndarray, weight: float, values: np.ndarray) -> None:
    for index in range(len(total)):
        total[index] += weight * values[index]


@cache
def _compiled_add(dtype: np.dtype) -> Callable[..., None]:
    arguments = (numba.float64[::1], numba.float64, numba.from_dtype(dtype)[::1])
    return compile_cached(_add_multiple, numba.void(*arguments))


def add_multiple(total: np.ndarray, weight: float, values: np.ndarray) -> None:
    """BLAS has no axpy that sums single-precision values in double precision."""
    _compiled_add(values.dtype)(total, weight, values)


def _transpose(rows: np.ndarray, entries: np.ndarray) -> None:
    for column in range(rows.shape[1]):
        for row in range(len(rows)):
            entries[np.uint64(column * len(rows) + row)] = rows[row, column]


@cache
def _compiled_transpose() -> Callable[..., None]:
    return compile_cached(_transpose, numba.void(numba.float64[:, ::1], numba.float64[::1]))


def transpose(rows: np.ndarray, entries: np.ndarray) -> None:
    """Of a few long rows, which NumPy copies several times more slowly."""
    _compiled_transpose()(rows, entries)


def aligned_zeros(size: int, dtype: DTypeLike = float) -> np.ndarray:
    padded = np.empty(size + CACHE_LINE, dtype)  # unlike np.zeros, this asks for huge pages
    padded.fill(0)
    return align(padded, size)


def align(padded: np.ndarray, size: int) -> np.ndarray:
    skip = -padded.ctypes.data % CACHE_LINE // padded.itemsize
    return padded[skip : skip + size]
