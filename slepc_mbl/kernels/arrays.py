"""Arrays as SIMD kernels want them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import DTypeLike

from slepc_mbl.kernels.jit import compile_cached
from slepc_mbl.kernels.step import LANES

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


def _copy_lanes(vectors: np.ndarray, entries: np.ndarray, into_entries: bool) -> None:
    for row in range(vectors.shape[1]):
        for lane in range(LANES):
            if into_entries:
                entries[np.uint64(row * LANES + lane)] = vectors[lane, row]
            else:
                vectors[lane, row] = entries[np.uint64(row * LANES + lane)]


@cache
def _compiled_copy() -> Callable[..., None]:
    arguments = (numba.float64[:, ::1], numba.float64[::1], numba.boolean)
    return compile_cached(_copy_lanes, numba.void(*arguments))


def copy_vectors(source: np.ndarray, target: np.ndarray) -> None:
    """target[:] = source. NumPy is several times slower where just one has interleaved lanes."""
    if len(source) == LANES and source.dtype == target.dtype == float:
        for plain, lanes in ((source, target), (target, source)):
            if plain.flags.carray and lanes.T.flags.carray:
                _compiled_copy()(plain, lanes.T.ravel(), lanes is target)
                return
    target[:] = source


def aligned_zeros(size: int, dtype: DTypeLike = float) -> np.ndarray:
    padded = np.empty(size + CACHE_LINE, dtype)  # unlike np.zeros, this asks for huge pages
    padded.fill(0)
    return align(padded, size)


def align(padded: np.ndarray, size: int) -> np.ndarray:
    skip = -padded.ctypes.data % CACHE_LINE // padded.itemsize
    return padded[skip : skip + size]
