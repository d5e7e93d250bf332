"""Arrays as SIMD kernels want them, and the few sums over them that BLAS does slowly."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import DTypeLike

from slepc_mbl.arrays import Array, beside, on_host
from slepc_mbl.kernels.jit import compile_cached
from slepc_mbl.kernels.updates import LANES

CACHE_LINE = 64
_MOST_FOR_OUR_LOOP = 16
_CHUNK = 4096  # entries of the few that stay in the cache while the many stream past


@register_jitable
def address(array: np.ndarray) -> np.int64:
    return np.int64(array.ctypes.data)


@register_jitable
def add_scaled(total: np.ndarray, weight: float, values: np.ndarray) -> None:
    """For compiled code; `add_multiple` is the same for Python."""
    for index in range(len(values)):
        total[index] += weight * values[index]


@cache
def _compiled_add(dtype: np.dtype) -> Callable[..., None]:
    arguments = (numba.float64[::1], numba.float64, numba.from_dtype(dtype)[::1])
    return compile_cached(add_scaled, numba.void(*arguments))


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


def copy_vectors(source: Array, target: Array) -> None:
    """target[:] = source, between any devices.

    NumPy is several times slower where just one of them has interleaved lanes.
    """
    source = beside(target, source)
    if on_host(target) and len(source) == LANES and source.dtype == target.dtype == float:
        for plain, lanes in ((source, target), (target, source)):
            if plain.flags.carray and lanes.T.flags.carray:
                _compiled_copy()(plain, lanes.T.ravel(), lanes is target)
                return
    target[:] = source


def aligned_zeros(size: int, dtype: DTypeLike = float) -> np.ndarray:
    padded = np.empty(size + CACHE_LINE, dtype)  # unlike np.zeros, this asks for huge pages
    padded.fill(0)
    return align(padded, size)


def aligned_copy(array: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    copy = aligned_zeros(array.size, dtype).reshape(array.shape)
    copy[:] = array
    return copy


def align(padded: np.ndarray, size: int) -> np.ndarray:
    skip = -padded.ctypes.data % CACHE_LINE // padded.itemsize
    return padded[skip : skip + size]


def _inner_products(many: np.ndarray, few: np.ndarray, products: np.ndarray) -> None:
    """Two of the many meet four of the few at a time. An odd last one meets them twice."""
    for first in range(0, many.shape[1], _CHUNK):
        chunk = slice(first, first + _CHUNK)
        for i in range(0, len(many), 2):
            a, b = many[i, chunk], many[min(i + 1, len(many) - 1), chunk]
            for j in range(0, len(few), 4):
                p, q, r, s = few[j, chunk], few[j + 1, chunk], few[j + 2, chunk], few[j + 3, chunk]
                ap = aq = ar = as_ = bp = bq = br = bs = 0.0
                for k in range(len(a)):
                    ap, aq = ap + a[k] * p[k], aq + a[k] * q[k]
                    ar, as_ = ar + a[k] * r[k], as_ + a[k] * s[k]
                    bp, bq = bp + b[k] * p[k], bq + b[k] * q[k]
                    br, bs = br + b[k] * r[k], bs + b[k] * s[k]
                for place, total in enumerate((ap, aq, ar, as_, bp, bq, br, bs)):
                    products[i + place // 4, j + place % 4] += total


@cache
def _compiled_products() -> Callable[..., None]:
    return compile_cached(_inner_products, numba.void(*[numba.float64[:, ::1]] * 3), True)


def inner_products(many: Array, few: Array) -> Array:
    """⟨many_i|few_j⟩, for contiguous rows. The host's BLAS would first copy all of the many."""
    if not on_host(few) or few.dtype != float or len(few) % 4 or len(few) > _MOST_FOR_OUR_LOOP:
        return (many @ few.conj().T).conj()
    products = np.zeros((len(many) + 1, len(few)))
    _compiled_products()(many, few, products)
    return products[:-1]
