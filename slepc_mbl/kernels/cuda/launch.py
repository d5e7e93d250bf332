"""Link kernels, and launch them from arguments that are packed beforehand, in a compiled loop.

Numba's own launch inspects and converts every argument each time, which takes longer than our
kernels do up to L = 22.
"""

from __future__ import annotations

import ctypes
import re
import struct
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from cuda.bindings.driver import CUresult
from cuda.bindings.nvjitlink import nvJitLinkError
from cuda.pathfinder import load_nvidia_dynamic_lib
from llvmlite import ir
from numba import cuda, types
from numba.cuda.cudadrv.driver import driver
from numba.extending import intrinsic

from slepc_mbl.errors import REINSTALL_CUDA, InputError, first_line
from slepc_mbl.kernels.cuda.plan import Plan
from slepc_mbl.kernels.jit import compile_cached

Span = tuple[int, int]  # of device memory: its address, and its length in bytes

_CODES = {bool: "?", int: "q", float: "d"}
_TYPES = {bool: types.boolean, int: types.int64, float: types.float64}
_VECTOR_WORDS = 7
# Columns of a launch's row. The last five are the `extra` list that cuLaunchKernel takes.
_FUNCTION, _BLOCKS, _THREADS, _BYTES, _EXTRA = range(5)
_BUFFER_POINTER, _BUFFER_SIZE, _END = 1, 2, 0
_FIRST, _NO_WEIGHTS = np.zeros(1, np.int64), np.empty(0)


def find_assembler() -> Path | None:
    """The ptxas that came with Numba's compiler."""
    compiler = Path(load_nvidia_dynamic_lib("nvvm").abs_path or "/")
    return next((found for up in compiler.parents[:3] for found in up.glob("bin/ptxas")), None)


def _linked(kernel: Any, signature: tuple[Any, ...]) -> tuple[bytes, str]:
    kernel.compile(signature)
    compiled = kernel.overloads[signature]
    return compiled.library.get_cubin().code, compiled.entry_name


def _assembled(assembler: Path, kernel: Any, signature: tuple[Any, ...]) -> tuple[bytes, str]:
    capability = cuda.get_current_device().compute_capability
    ptx, _ = cuda.compile_ptx(kernel.py_func, signature, cc=capability)
    with tempfile.TemporaryDirectory() as folder:
        source, binary = Path(folder, "kernel.ptx"), Path(folder, "kernel.cubin")
        source.write_text(ptx)
        architecture = "-arch=sm_{}{}".format(*capability)
        subprocess.run([assembler, architecture, source, "-o", binary], check=True)
        return binary.read_bytes(), re.findall(r"\.entry (\w+)", ptx)[0]


def _binary(kernel: Any, signature: tuple[Any, ...]) -> tuple[bytes, str]:
    """Numba links through nvJitLink, and a CUDA build of PETSc brings in the site's copy of that.

    If it is older than Numba's compiler, it refuses the code. Our kernels call no other code, so
    the compiler's own assembler can then finish them alone.
    """
    try:
        return _linked(kernel, signature)
    except (nvJitLinkError, RuntimeError) as error:  # the latter from before CUDA 12.3
        if (assembler := find_assembler()) is None:
            raise InputError(
                f"Our CUDA kernels can't be linked ({str(error).splitlines()[0]}). The nvJitLink "
                "that PETSc loaded is probably older than Numba's compiler, which has no ptxas to "
                'stand in. Run `pip install "numba-cuda[cu12]"`, or load CUDA 12.9 or later.'
            ) from None
    return _assembled(assembler, kernel, signature)


@cache
def load(kernel: Any, signature: tuple[Any, ...]) -> int:
    """The driver's handle, which lasts as long as the process does."""
    try:
        binary, name = _binary(kernel, signature)
        return int(driver.cuModuleGetFunction(driver.cuModuleLoadData(binary), name.encode()))
    except InputError:
        raise
    except Exception as error:  # Numba, its compiler and the driver each have their own
        raise InputError(
            f"A CUDA kernel can't be loaded ({first_line(error)}). {REINSTALL_CUDA}."
        ) from error


def span_of(array: Any) -> Span:
    return array.__cuda_array_interface__["data"][0], array.nbytes


def _type_of(table: Any) -> Any:
    if isinstance(table, np.ndarray):
        return types.Array(numba.from_dtype(table.dtype), table.ndim, "C")
    return _TYPES[type(table)]


def signature_of(plan: Plan) -> tuple[Any, ...]:
    vectors = (numba.from_dtype(dtype)[::1] for dtype in plan.vectors)
    return (*map(_type_of, plan.tables), *vectors, *(_TYPES[kind] for kind in plan.scalars))


@intrinsic
def _launch(_context: Any, entry: Any, function: Any, blocks: Any, threads: Any, extra: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        word, small = ir.IntType(64), ir.IntType(32)
        kind = ir.FunctionType(small, [word, *[small] * 7, word, word, word])
        shape = [
            each for size in values[2:4] for each in (builder.trunc(size, small), *[small(1)] * 2)
        ]
        # No shared memory, the NULL stream, and no list of pointers to arguments.
        arguments = [values[1], *shape, small(0), word(0), word(0), values[4]]
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)

    return types.int32(entry, function, blocks, threads, extra), generate


def _launch_all(
    entry: int, rows: np.ndarray, packed: np.ndarray, order: np.ndarray, weights: np.ndarray
) -> int:
    for step, slot in enumerate(order):
        if weights.size:  # the driver has copied the last launch's arguments by now
            packed[slot, rows[slot, _BYTES] // 8 - 1] = weights[step]
        extra = np.int64(rows.ctypes.data) + slot * rows.strides[0] + 8 * _EXTRA
        row = rows[slot]
        status = _launch(entry, row[_FUNCTION], row[_BLOCKS], row[_THREADS], extra)
        if status:
            return status
    return 0


@cache
def _compiled_loop() -> tuple[Callable[..., int], int]:
    """And the address of the driver's entry, which it calls."""
    arrays = (types.int64[:, ::1], types.float64[:, ::1], types.int64[::1], types.float64[::1])
    entry = ctypes.cast(ctypes.CDLL("libcuda.so.1").cuLaunchKernel, ctypes.c_void_p).value
    return compile_cached(_launch_all, types.int64(types.int64, *arrays)), entry or 0


class _Loaded:
    """A plan on the device. Its tables are packed, and the other arguments will follow them."""

    def __init__(self, plan: Plan, resident: dict[int, Any]) -> None:
        """`resident` has the tables that are on the device already, by their identity."""
        self.function, self.grid = load(plan.kernel, signature_of(plan)), plan.grid
        self._resident = resident
        codes = ""
        values: list[Any] = []
        for table in plan.tables:
            words = self._sent(table) if isinstance(table, np.ndarray) else [table]
            codes, values = codes + _CODES[type(words[0])] * len(words), values + words
        self.head = struct.pack(f"{codes}0q", *values)
        self.itemsizes = [dtype.itemsize for dtype in plan.vectors]
        scalars = "".join(_CODES[kind] for kind in plan.scalars)
        self.tail = struct.Struct("q" * _VECTOR_WORDS * len(plan.vectors) + scalars)
        self.size = len(self.head) + self.tail.size

    def _sent(self, table: np.ndarray) -> list[int]:
        """Numba passes an array as two null pointers, and then the other words below."""
        plain = np.ascontiguousarray(table)
        if id(table) not in self._resident:
            self._resident[id(table)] = cuda.to_device(plain)
        address = span_of(self._resident[id(table)])[0]
        return [0, 0, plain.size, plain.itemsize, address, *plain.shape, *plain.strides]


class Launches:
    """A few *slots*, each with a kernel and room for its arguments."""

    def __init__(self, plans: Sequence[Plan]) -> None:
        resident: dict[int, Any] = {}
        self._kernels = [_Loaded(plan, resident) for plan in plans]
        self._packed = np.zeros((len(plans), max(kernel.size for kernel in self._kernels) // 8 + 1))
        self._buffers = [row.view(np.uint8).data for row in self._packed]
        self._rows = np.zeros((len(plans), _EXTRA + 5), np.int64)
        for kernel, row, buffer, packed in zip(
            self._kernels, self._rows, self._buffers, self._packed, strict=True
        ):
            buffer[: len(kernel.head)] = kernel.head
            size_at = row[_BYTES:].ctypes.data
            row[:_EXTRA] = kernel.function, *kernel.grid, kernel.size
            row[_EXTRA:] = _BUFFER_POINTER, packed.ctypes.data, _BUFFER_SIZE, size_at, _END
        self._loop, self._entry = _compiled_loop()

    def pack(self, slot: int, vectors: Sequence[Span], scalars: Sequence[Any]) -> None:
        kernel = self._kernels[slot]
        words: list[int] = []
        for (address, length), itemsize in zip(vectors, kernel.itemsizes, strict=True):
            words += (0, 0, length // itemsize, itemsize, address, length // itemsize, itemsize)
        kernel.tail.pack_into(self._buffers[slot], len(kernel.head), *words, *scalars)

    def run(self, order: np.ndarray, weights: np.ndarray) -> None:
        """Launch these slots in turn. Each launch takes the next weight as its last argument."""
        if status := self._loop(self._entry, self._rows, self._packed, order, weights):
            raise RuntimeError(f"The CUDA driver refused a launch: {CUresult(status).name}.")

    def __call__(self, vectors: Sequence[Span], scalars: Sequence[Any]) -> None:
        """One launch of the first slot."""
        self.pack(0, vectors, scalars)
        self.run(_FIRST, _NO_WEIGHTS)
