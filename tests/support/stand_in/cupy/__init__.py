"""A stand-in for CuPy on a machine with no GPU. It has only the names that we use.

Its arrays refuse to mix with NumPy's, it counts their memory and each byte that goes to the host,
and it runs the kernels' real source, built for the CPU. It shows no race and no speed.
"""

from types import SimpleNamespace

import numpy as np

from cupy import cuda
from cupy.arrays import CARD, ndarray, on_device, wrapped
from cupy.kernels import RawKernel

__all__ = ["CARD", "RawKernel", "cuda", "ndarray"]
__version__ = "stand-in"


def asarray(array):
    return array if isinstance(array, ndarray) else wrapped(np.array(array))


def empty(shape, dtype=float):
    return wrapped(np.full(shape, np.nan, dtype))


def empty_like(array):
    return empty(array.shape, array.dtype)


def bincount(places, weights):
    assert len(places), "CuPy 13 fails on an empty array"
    return on_device(np.bincount)(places, weights)


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0, free_all_blocks=lambda: None)


arange, eye, hstack, sign, stack, vdot, vstack, zeros = map(
    on_device, (np.arange, np.eye, np.hstack, np.sign, np.stack, np.vdot, np.vstack, np.zeros)
)
linalg = SimpleNamespace(
    **{name: on_device(getattr(np.linalg, name)) for name in ("eigh", "eigvalsh", "solve")}
)
