"""Compile kernels with CuPy, and launch them: one at a time, or many as a graph."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cache
from typing import Any

import cupy
import numpy as np

from slepc_mbl.arrays import TURN, Array
from slepc_mbl.kernels.cuda.matrices import Matrix, source_of
from slepc_mbl.kernels.updates import Step

_THREADS_IN_A_BLOCK = 128
_LONGEST_GRAPH = 128  # launches; a longer one takes longer to capture than it saves a short chain
_DOUBLE = np.dtype(float)


@cache
def _compiled(source: str, name: str) -> Any:
    """CuPy keeps the binary on the disk too."""
    return cupy.RawKernel(source, name, options=("--std=c++17",))


def _launch(kernel: Any, threads: int, arguments: tuple[Any, ...]) -> None:
    if threads:
        kernel((-(-threads // _THREADS_IN_A_BLOCK),), (_THREADS_IN_A_BLOCK,), arguments)


def as_struct(fields: np.ndarray) -> np.ndarray:
    """CuPy passes a NumPy array of one item by value."""
    return fields.view([("fields", fields.dtype, fields.shape)])


def normal(seed: int, shape: tuple[int, int]) -> Array:
    out, kernel = cupy.empty(shape), _compiled(source_of(["normal"], _DOUBLE, 1), "normal")
    _launch(kernel, out.size, (out, np.int64(out.size), np.uint64(seed)))
    return out


def on_complex_numbers(name: str, **constants: object) -> Callable[..., None]:
    """A kernel of a circuit, as a function of its number of threads and then its arguments."""
    kernel = _compiled(source_of([name], _DOUBLE, 2, **constants), name)
    kernel.compile()  # now, since its first launch may be captured
    return lambda threads, *arguments: _launch(kernel, threads, arguments)


class MatrixKernel:
    """A step's kernel for one matrix, whose tables it holds on the device."""

    def __init__(
        self, matrix: Matrix, step: str, dtype: np.dtype, width: int, **constants: object
    ) -> None:
        source = source_of([matrix.kind, step], dtype, width, **matrix.constants, **constants)
        self._kernel, self._threads = _compiled(source, step), matrix.threads
        self._kernel.compile()  # now, since its first launch may be captured
        tables = [*matrix.indices, *(each.astype(dtype) for each in matrix.reals)]
        self._tables = [cupy.asarray(np.ascontiguousarray(each)) for each in tables]
        fields = [matrix.rows, matrix.threads, *(each.data.ptr for each in self._tables)]
        self._struct = as_struct(np.array(fields, np.uint64))

    def __call__(self, *arguments: Any) -> None:
        _launch(self._kernel, self._threads, (self._struct, *arguments))


class Product:
    def __init__(self, matrix: Matrix, lanes: int) -> None:
        self._kernel = MatrixKernel(matrix, "product", _DOUBLE, lanes)

    def __call__(self, vectors: tuple[Any, ...], step: Step, weight_at: Array = None) -> None:
        """The vectors are x, its halo, out and extra, as arrays or as addresses."""
        shift, scale, weight = map(np.float64, (step.shift, step.scale, step.weight))
        self._kernel(*vectors, shift, scale, np.int32(step.subtract), weight, weight_at)


class Graphs:
    """A launch from Python takes longer than a short chain's step, so runs of them are replayed."""

    def __init__(self) -> None:
        self._weights = cupy.empty(_LONGEST_GRAPH)
        self._graphs: dict[Hashable, Any] = {}

    def _graph(self, key: Hashable, launch: Callable[[int, Array], None], length: int) -> Any:
        if (key, length) not in self._graphs:
            with cupy.cuda.Stream(non_blocking=True) as stream:
                stream.begin_capture()
                try:
                    for number in range(length):
                        launch(number, self._weights[number:])
                finally:
                    graph = stream.end_capture()
            self._graphs[key, length] = graph
        return self._graphs[key, length]

    def run(self, key: Hashable, launch: Callable[[int, Array], None], weights: np.ndarray) -> None:
        """Calls `launch(number, weight_at)` for each weight, and waits for the device.

        The launches must repeat after a small power of two, and be the same for the same key.
        """
        waiting = cupy.asarray(weights)
        while len(waiting):
            length = min(_LONGEST_GRAPH, 1 << len(waiting).bit_length() - 1)
            self._weights[:length], waiting = waiting[:length], waiting[length:]
            self._graph(key, launch, length).launch()
        with TURN.given_up():
            cupy.cuda.get_current_stream().synchronize()
