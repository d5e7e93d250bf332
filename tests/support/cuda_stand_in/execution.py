"""Check each launch against the kernel's own parameters, and run its source on the CPU.

One thread takes all tasks. Numba's simulator, which is far slower, tests many threads.
"""

import ctypes
import struct
import types
from collections import namedtuple
from functools import cache

import numba
from numba.np.numpy_support import as_dtype

from cuda_stand_in.driver import Misuse
from slepc_mbl.kernels.cuda import launch

_ONE_THREAD = types.ModuleType("one_thread")
_ONE_THREAD.blockIdx = _ONE_THREAD.threadIdx = namedtuple("Index", "x")(0)
_ONE_THREAD.blockDim = _ONE_THREAD.gridDim = _ONE_THREAD.blockIdx._replace(x=1)
_SCALARS = {"bool": "B", "int64": "q", "float64": "d"}


@cache
def _on_cpu(kernel):
    source = kernel.py_func
    names = source.__globals__ | {"cuda": _ONE_THREAD}
    for name in source.__code__.co_names:
        if hasattr(names.get(name), "py_func"):
            names[name] = _on_cpu(names[name])
    twin = types.FunctionType(source.__code__, names, closure=source.__closure__)
    return numba.njit(twin, boundscheck=True, error_model="numpy")


def _codes(kind):
    return "q" * (5 + 2 * kind.ndim) if hasattr(kind, "ndim") else _SCALARS[str(kind)]


class Execution:
    def __init__(self, driver):
        self._driver, self._sources = driver, {}
        load = launch.load

        def noting_the_source(kernel, signature):
            function = load(kernel, signature)
            self._sources[function] = kernel, signature
            return function

        launch.load = noting_the_source
        driver.on_launch(self._launch)

    def _array(self, kind, words):
        owner, parent, size, itemsize, address, *rest = words
        dtype, shape, strides = as_dtype(kind.dtype), rest[: kind.ndim], rest[kind.ndim :]
        array = self._driver.memory(address, size * dtype.itemsize).view(dtype).reshape(shape)
        if (owner, parent, itemsize) != (0, 0, dtype.itemsize) or address % itemsize:
            raise Misuse(f"{words} is no {kind}")
        if size and any(
            n > 1 and a != b for n, a, b in zip(shape, strides, array.strides, strict=True)
        ):
            raise Misuse(f"{strides} are not the strides of {shape}")
        return array

    def _arguments(self, function, packed):
        signature, parameters = self._sources[function][1], self._driver.functions[function - 1]
        codes = "".join(map(_codes, signature))
        if [size for _, size in parameters] != list(map(struct.calcsize, codes)):
            raise Misuse("the binary's parameters are not those of the signature")
        if len(packed) != sum(parameters[-1]):
            raise Misuse(f"{len(packed)} bytes of arguments, for {sum(parameters[-1])}")
        words = (
            struct.unpack_from(code, packed, offset)[0]
            for code, (offset, _) in zip(codes, parameters, strict=True)
        )
        for kind in signature:
            own = [next(words) for _ in _codes(kind)]
            if hasattr(kind, "ndim"):
                yield self._array(kind, own)
            else:
                yield (False, True)[own[0]] if str(kind) == "bool" else own[0]

    def _launch(self, function, shape, stream, pointers, extra):
        blocks, *grid, threads, y, z, shared = (ctypes.c_uint * 7).from_address(shape)
        if not (0 < blocks < 2**31 and 0 < threads <= 1024 and [*grid, y, z] == [1] * 4):
            raise Misuse("a grid that no GPU takes")
        first, buffer, second, size, end = (ctypes.c_size_t * 5).from_address(extra)
        if (shared, stream, pointers, first, second, end) != (0, 0, 0, 1, 2, 0):
            raise Misuse("not a packed launch on the NULL stream")
        packed = ctypes.string_at(buffer, ctypes.c_size_t.from_address(size).value)
        _on_cpu(self._sources[function][0])(*self._arguments(function, packed))
