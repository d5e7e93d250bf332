"""An array carries its device: it is NumPy's on the host, or CuPy's on a GPU.

Code that takes one asks it for its module, `xp`. Only `to_host` reads from a GPU.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

Array = Any
GPU_CHUNK = 1 << 23  # entries of a temporary array; fewer cost launches, and more cost memory


class Turn:
    """Samples that share a GPU each have a thread, but only one thread runs at a time.

    So MPI, PETSc and our caches never see two. A thread gives way only while it waits.
    """

    def __init__(self) -> None:
        self._lock, self._holder = threading.Lock(), 0

    def __enter__(self) -> None:
        self._lock.acquire()
        self._holder = threading.get_ident()

    def __exit__(self, *_error: object) -> None:
        self._holder = 0
        self._lock.release()

    @contextmanager
    def given_up(self) -> Iterator[None]:
        if self._holder != threading.get_ident():
            yield
            return
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()


TURN = Turn()


def on_host(array: Array) -> bool:
    return isinstance(array, np.ndarray | np.generic)


def module_of(array: Array) -> Any:
    return np if on_host(array) else sys.modules["cupy"]


def special_functions(array: Array) -> Any:
    return import_module("scipy.special" if on_host(array) else "cupyx.scipy.special")


def to_host(array: Array) -> np.ndarray:
    if on_host(array):
        return array
    with TURN.given_up():
        return array.get()


def beside(other: Array, array: Array) -> Array:
    """The array on the other one's device. It is copied only if it lies elsewhere."""
    return to_host(array) if on_host(other) else module_of(other).asarray(array)


def as_lanes(vectors: Array) -> Array:
    """Real vectors: those given, or the real and then the imaginary part of each."""
    if vectors.dtype.kind != "c":
        return vectors
    parts = module_of(vectors).stack((vectors.real, vectors.imag), axis=1)
    return parts.reshape(2 * len(vectors), vectors.shape[1])


def from_lanes(lanes: Array, dtype: Any) -> Array:
    """The inverse of `as_lanes`, for vectors of that type."""
    return lanes[::2] + 1j * lanes[1::2] if np.dtype(dtype).kind == "c" else lanes


def real_times(large: Array, other: Array) -> Array:
    """large @ other. NumPy would make a complex copy of a real matrix beside a complex one."""
    if large.dtype.kind == "c" or other.dtype.kind != "c":
        return large @ other
    return large @ other.real.copy() + 1j * (large @ other.imag.copy())


def chunk_entries(array: Array, in_cache: int) -> int:
    """How many entries to work on at a time: what a CPU's cache holds, or what fills a GPU."""
    return in_cache if on_host(array) else GPU_CHUNK


def column_chunks(vectors: Array, in_cache: int) -> Iterator[Array]:
    """Views of a few entries of every vector, for work in place with little scratch memory."""
    rows = max(1, chunk_entries(vectors, in_cache) // len(vectors)) if len(vectors) else GPU_CHUNK
    return (vectors[:, first : first + rows] for first in range(0, vectors.shape[1], rows))


def combine_in_place(vectors: Array, first: int, coefficients: np.ndarray) -> None:
    """vectors[first + j] ← Σ_i coefficients[i, j] vectors[i]."""
    (inputs, outputs), weights = coefficients.shape, beside(vectors, coefficients.T)
    used = vectors[: max(inputs, first + outputs)]
    for chunk in column_chunks(used, 2048 * len(used)):
        chunk[first : first + outputs] = weights @ chunk[:inputs]
