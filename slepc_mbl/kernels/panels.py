"""Inner products of many long vectors with a few. BLAS would first copy all of the many."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numba
import numpy as np

from slepc_mbl.kernels.jit import compile_cached

_MOST_FOR_OUR_LOOP = 16
_CHUNK = 4096  # entries of the few that stay in the cache while the many stream past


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
def _compiled() -> Callable[..., None]:
    return compile_cached(_inner_products, numba.void(*[numba.float64[:, ::1]] * 3), True)


def inner_products(many: np.ndarray, few: np.ndarray) -> np.ndarray:
    """many @ few.T, for contiguous rows."""
    if len(few) % 4 or len(few) > _MOST_FOR_OUR_LOOP:
        return many @ few.T
    products = np.zeros((len(many) + 1, len(few)))
    _compiled()(many, few, products)
    return products[:-1]
