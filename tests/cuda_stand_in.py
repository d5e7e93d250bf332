"""Stands in for the one thing that a CPU can't do: lend a PETSc Vec's device pointer.

It lends a simulated device array instead, and is stricter than a GPU. Data behind a "w" handle
and behind a restored handle is NaN, and any misuse raises. Needs NUMBA_ENABLE_CUDASIM=1.
"""

import ctypes

import numpy as np
from numba import cuda
from petsc4py import PETSc

from slepc_mbl.parallel import device_pointer

_petsc = ctypes.CDLL(PETSc.__file__)


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
def _create_cuda_vector(vector):
    return _petsc.VecSetType(ctypes.c_void_p(vector), b"standard")


class Misuse(AssertionError):
    pass


class StandIn:
    def __init__(self):
        self.loans = {}
        self.count = 0

    def install(self):
        PETSc.Vec().createSeq(1, comm=PETSc.COMM_SELF).destroy()
        _petsc.VecRegister(b"cuda", _create_cuda_vector)
        device_pointer.acquire, device_pointer.restore = self.acquire, self.restore
        return self

    def acquire(self, vector, mode):
        if mode not in ("r", "w", "rw"):
            raise Misuse(f"mode {mode}")
        for other, other_mode, _ in self.loans.values():
            if other == vector.handle and (mode, other_mode) != ("r", "r"):
                raise Misuse("a vector is lent for writing while it is lent already")
        entries = vector.getArray(readonly=True)
        array = cuda.device_array(len(entries))
        array._ary[:] = np.nan if mode == "w" else entries
        array._ary.flags.writeable = mode != "r"
        self.count += 1
        self.loans[self.count] = vector.handle, mode, array
        return self.count, array

    def restore(self, vector, handle, mode):
        if self.loans.get(handle, ())[:2] != (vector.handle, mode):
            raise Misuse("restored twice, or to another vector, or in another mode")
        array = self.loans.pop(handle)[2]
        if mode != "r":
            if np.isnan(array._ary).any():
                raise Misuse('a "w" handle was read, or not filled')
            vector.getArray()[:] = array._ary
        array._ary = _Restored()

    def assert_all_restored(self):
        if self.loans:
            raise Misuse(f"{len(self.loans)} handle(s) not restored")


class _Restored:
    def __getattr__(self, name):
        raise Misuse("a pointer was used after its restore")

    def __getitem__(self, index):
        raise Misuse("a pointer was used after its restore")

    __setitem__ = __len__ = lambda self, *_: self[0]
