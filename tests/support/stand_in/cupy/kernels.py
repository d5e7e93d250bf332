import ctypes
import hashlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from cupy.arrays import CARD, ndarray

_HARNESS = Path(__file__).with_name("harness.cpp")
_BUILDS = Path(sys.prefix) / "kernels-for-the-cpu"
_FLAGS = "-std=c++17 -O2 -shared -fPIC -Wall -Werror -Wno-unknown-pragmas -Wno-unused-function"


def _built(source, name):
    whole = _HARNESS.read_text().replace("KERNEL_SOURCE", source).replace("KERNEL_NAME", name)
    flags = [*_FLAGS.split(), *os.environ.get("STAND_IN_FLAGS", "").split()]
    library = _BUILDS / f"{hashlib.sha256(repr((whole, flags)).encode()).hexdigest()[:20]}.so"
    if not library.exists():
        _BUILDS.mkdir(exist_ok=True)
        own = library.with_suffix(f".{os.getpid()}")
        subprocess.run(["c++", *flags, "-xc++", "-", "-o", own], input=whole.encode(), check=True)
        own.replace(library)
    return ctypes.PyDLL(str(library))  # it keeps the GIL, so one launch runs at a time


def _by_value(argument):
    """As CuPy passes it; and the kinds of parameter that may take it."""
    if argument is None:
        return np.zeros(1, np.uint64), "p"
    if isinstance(argument, ndarray):
        assert argument.values.flags.c_contiguous
        return np.array([argument.data.ptr], np.uint64), "p"
    assert isinstance(argument, np.generic | np.ndarray) and argument.size == 1, argument
    return np.array(argument), {"f": "f", "i": "i", "u": "ip", "V": "s"}[argument.dtype.kind]


class RawKernel:
    def __init__(self, code, name, options):
        self.code, self.name, self.options, self._library = code, name, options, None

    def compile(self):
        assert CARD.captured is None
        self._library = self._library or _built(self.code, self.name)

    def __call__(self, grid, block, args):
        if self._library is None:
            self.compile()
        values, kinds = zip(*map(_by_value, args), strict=True)
        count = ctypes.c_int.in_dll(self._library, "parameter_count").value
        wanted = (ctypes.c_int * 2 * count).in_dll(self._library, "parameters")
        for value, kind, (c_kind, c_size) in zip(values, kinds, wanted, strict=True):
            assert chr(c_kind) in kind and c_size == value.nbytes, (self.name, value)
        assert 0 < grid[0] < 2**31 and 0 < block[0] <= 1024

        def launch():
            CARD.launches += 1
            addresses = (ctypes.c_void_p * count)(*(each.ctypes.data for each in values))
            self._library.launch(*grid, *block, addresses)

        if CARD.captured is None:
            launch()
        else:
            CARD.captured.append(launch)
