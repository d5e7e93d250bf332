"""The CUDA driver, for one A100 whose memory is the host's. It ignores launches until told."""

import ctypes
import inspect
import subprocess
import tempfile
import traceback
from ctypes import CFUNCTYPE, c_char_p, c_int, c_size_t, c_void_p
from pathlib import Path

import numpy as np

from cuda_stand_in import cubins

MEMORY = 40 << 30
_CONTEXT, _INVALID_VALUE, _NOT_SUPPORTED = 0x1000, 1, 801
_ATTRIBUTES = {75: 8, 76: 0}  # the compute capability
_AT_EXIT = ("Destroy", "Release", "Unload")  # these may come when Python is gone


class Misuse(AssertionError):
    pass


def poisoned(size):
    """NaN, in either precision."""
    return np.full(size, 255, np.uint8)


def _answer(place, value, kind=c_size_t):
    kind.from_address(place).value = value


def _answer_text(place, text):
    ctypes.memmove(place, text, len(text))


def _low(argument):
    """Of a 32-bit argument, the register's other half is undefined."""
    return argument & 0xFFFFFFFF


class Driver:
    def __init__(self, identity=0):
        with tempfile.TemporaryDirectory() as folder:
            source, path = Path(__file__).with_name("libcuda.c"), Path(folder, "libcuda.so.1")
            flags = ["-O2", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1"]
            subprocess.run(["cc", *flags, source, "-o", path], check=True)
            self._library = ctypes.CDLL(str(path))
        self.identity, self.faults = identity, []
        self.regions = {}  # of memory that a kernel may touch, by address
        self.modules, self.functions = [], []
        self._callbacks = []
        finder = CFUNCTYPE(c_void_p, c_char_p)(self._find_entry)
        c_void_p.in_dll(self._library, "find_entry").value = self._address_of(finder)

    @property
    def launches(self):
        return ctypes.c_int64.in_dll(self._library, "launches").value

    def _address_of(self, callback):
        self._callbacks.append(callback)
        return ctypes.cast(callback, c_void_p).value

    def _as_entry(self, function):
        def guarded(*arguments):
            try:
                return function(*arguments) or 0
            except Exception as error:
                traceback.print_exc()
                self.faults.append(error)
                return _INVALID_VALUE

        count = len(inspect.signature(function).parameters)
        return self._address_of(CFUNCTYPE(c_int, *[c_size_t] * count)(guarded))

    def _find_entry(self, name):
        name = name.decode()

        def unknown():
            print(f"The stand-in has no {name}.", flush=True)
            return _NOT_SUPPORTED

        if name in ("cuInit", "cuDeviceGetCount", "cuLaunchKernel", "cuLaunchKernelEx"):
            return self._address_of(getattr(self._library, name))
        if name == "cuCtxSynchronize" or any(word in name for word in _AT_EXIT):
            return self._address_of(self._library.succeed)
        return self._as_entry(getattr(self, name, unknown))

    def on_launch(self, handler):
        c_void_p.in_dll(self._library, "on_launch").value = self._as_entry(handler)

    def memory(self, address, size):
        for start, region in self.regions.items():
            if start <= address and address + size <= start + len(region):
                return region[address - start :][:size]
        if size:
            raise Misuse(f"{size} bytes lie outside the memory that is allocated or lent")
        return poisoned(0)

    def cuDriverGetVersion(self, version):
        _answer(version, 12090, c_int)

    def cuDeviceGet(self, device, _ordinal):
        _answer(device, 0, c_int)

    def cuCtxGetDevice(self, device):
        _answer(device, 0, c_int)

    def cuDeviceGetAttribute(self, value, attribute, _device):
        _answer(value, _ATTRIBUTES.get(_low(attribute), 0), c_int)

    def cuDeviceGetName(self, name, _length, _device):
        _answer_text(name, b"stand-in\0")

    def cuDeviceGetUuid(self, uuid, _device):
        _answer_text(uuid, self.identity.to_bytes(16, "big"))

    def cuCtxGetCurrent(self, context):
        _answer(context, _CONTEXT)

    def cuDevicePrimaryCtxRetain(self, context, _device):
        _answer(context, _CONTEXT)

    def cuCtxSetCurrent(self, context):
        assert context == _CONTEXT

    cuCtxPushCurrent = cuCtxSetCurrent

    def cuMemGetInfo(self, free, total):
        _answer(free, MEMORY - sum(map(len, self.regions.values())))
        _answer(total, MEMORY)

    def cuMemAlloc(self, address, size):
        region = poisoned(size)
        self.regions[region.ctypes.data] = region
        _answer(address, region.ctypes.data)

    def cuMemFree(self, address):
        del self.regions[address]

    def cuMemcpyHtoD(self, target, source, size):
        ctypes.memmove(self.memory(target, size).ctypes.data, source, size)

    def cuMemcpyDtoH(self, target, source, size):
        ctypes.memmove(target, self.memory(source, size).ctypes.data, size)

    def cuMemcpyDtoD(self, target, source, size):
        if abs(target - source) < size:
            raise Misuse("a copy overlaps its source")
        self.memory(target, size)[:] = self.memory(source, size)

    def cuModuleLoadData(self, module, image):
        self.modules.append(cubins.read(image))
        _answer(module, len(self.modules))

    def cuModuleGetFunction(self, function, module, name):
        self.functions.append(cubins.parameters(self.modules[module - 1], ctypes.string_at(name)))
        _answer(function, len(self.functions))

    # Numba's dispatcher loads each kernel for itself too.
    def cuLibraryLoadData(self, library, image):
        self.cuModuleLoadData(library, image)

    def cuKernelGetAttribute(self, value):
        _answer(value, 0, c_int)

    cuLibraryGetKernel = cuModuleGetFunction
