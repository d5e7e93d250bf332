"""PETSc's loan of a Vec's device address, for a PETSc without CUDA.

It is stricter than the real one: each loan has a new address, and a "w" loan begins as NaN.
"""

import ctypes
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from slepc_mbl.backends import select
from slepc_mbl.plugin import cuda

_petsc, _lent = ctypes.CDLL(PETSc.__file__), set()


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
def _create_cuda_vector(vector):
    return _petsc.VecSetType(ctypes.c_void_p(vector), b"standard")


@contextmanager
def _borrowed(vector, mode):
    assert vector.handle not in _lent and mode in ("r", "w")
    _lent.add(vector.handle)
    entries = vector.getArray(readonly=True).copy()
    lent = entries.copy() if mode == "r" else np.full_like(entries, np.nan)
    yield lent.ctypes.data
    _lent.remove(vector.handle)
    if mode == "r":
        assert np.array_equal(lent, entries)
    else:
        assert not np.isnan(lent).any()
        vector.getArray()[:] = lent


def install():
    PETSc.Vec().createSeq(1, comm=PETSc.COMM_SELF).destroy()
    _petsc.VecRegister(b"cuda", _create_cuda_vector)
    select.cuda_obstacle, cuda.borrowed = lambda _through_petsc: None, _borrowed
