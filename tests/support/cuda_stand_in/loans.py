"""PETSc's loan of a Vec's device pointer, for a PETSc without CUDA.

It is stricter than the real one. Data behind a "w" handle is NaN, and any misuse raises.
"""

import ctypes
import weakref
from collections import deque
from importlib import import_module
from pathlib import Path

import numpy as np
from petsc4py import PETSc

from cuda_stand_in.driver import Misuse, poisoned
from slepc_mbl.devices import cpu, cuda, select

_petsc = ctypes.CDLL(PETSc.__file__)
_PACKAGE = Path(cpu.__file__).parents[1]
_VIEWERS = [
    ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts)
    for path in _PACKAGE.rglob("*.py")
    if "host_array(" in path.read_text()
]


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
def _create_cuda_vector(vector):
    return _petsc.VecSetType(ctypes.c_void_p(vector), b"standard")


class Loans:
    def __init__(self, driver):
        self._regions, self._open = driver.regions, {}
        self._restored = deque(maxlen=50)  # kept, so that a stale address isn't soon valid again
        PETSc.Vec().createSeq(1, comm=PETSc.COMM_SELF).destroy()
        _petsc.VecRegister(b"cuda", _create_cuda_vector)
        select.cuda_obstacle = lambda: None
        cuda.acquire, cuda.restore = self.acquire, self.restore
        self._views = {}
        host_array = cpu.host_array

        def noting_the_view(vector, mode):
            view = host_array(vector, mode)
            if mode != "r":
                self._views[id(view)] = vector.handle
                weakref.finalize(view, self._views.pop, id(view))
            return view

        for module in list(map(import_module, _VIEWERS)):
            module.host_array = noting_the_view

    def acquire(self, vector, mode):
        if mode not in ("r", "w", "rw"):
            raise Misuse(f"mode {mode}")
        for other, other_mode in self._open.values():
            if other == vector.handle and (mode, other_mode) != ("r", "r"):
                raise Misuse("a vector is lent for writing while it is lent already")
        if mode != "r" and vector.handle in self._views.values():
            raise Misuse("a writable host view is open, whose end would discard what kernels write")
        entries = vector.getArray(readonly=True).view(np.uint8)
        region = poisoned(len(entries)) if mode == "w" else entries.copy()
        self._regions[region.ctypes.data] = region
        self._open[region.ctypes.data] = vector.handle, mode
        return region.ctypes.data

    def restore(self, vector, address, mode):
        if self._open.get(address) != (vector.handle, mode):
            raise Misuse("restored twice, or to another vector, or in another mode")
        del self._open[address]
        self._restored.append(region := self._regions.pop(address))
        if mode == "r":
            if region.tobytes() != vector.getArray(readonly=True).tobytes():
                raise Misuse('an "r" handle was written to')
        elif np.isnan(region.view(float)).any():
            raise Misuse('a "w" handle was read, or not filled')
        else:
            vector.getArray()[:] = region.view(float)

    def assert_all_restored(self):
        if self._open:
            raise Misuse(f"{len(self._open)} handle(s) not restored")
