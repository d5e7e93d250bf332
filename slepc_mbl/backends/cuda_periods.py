"""A circuit's periods on one GPU."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import cupy
import numpy as np

from slepc_mbl.arrays import Array
from slepc_mbl.kernels.circuit.cpu import Periods
from slepc_mbl.kernels.circuit.stages import Gate, Kicks, Stage
from slepc_mbl.kernels.cuda.launch import Graphs, as_struct, on_complex_numbers
from slepc_mbl.kernels.updates import LANES

_SITES_IN_A_PASS = 4  # their 16 complex numbers take half of a thread's registers
Launch = Callable[[Array], None]


def _of_gate(gate: Gate) -> Launch:
    kernel, threads = on_complex_numbers("gate", SIZE=gate.rows.shape[1]), 2 * len(gate.rows)
    tables = [cupy.asarray(each) for each in (gate.rows, gate.codes, gate.matrices)]
    return lambda block: kernel(threads, block, *tables, np.int64(threads))


def _of_pass(bits: int, lowest: int, phases: Array, factors: np.ndarray) -> Launch:
    kernel, rest = on_complex_numbers("kicks", BITS=bits), (np.int32(lowest), as_struct(factors))

    def launch(block: Array) -> None:
        threads = len(block) // 2 >> bits
        kernel(threads, block, phases, np.int64(threads), *rest)

    return launch


def _of_kicks(kicks: Kicks) -> Iterator[Launch]:
    for number, factors in enumerate(kicks.passes(_SITES_IN_A_PASS)):
        lowest = _SITES_IN_A_PASS * number
        phases = cupy.asarray(kicks.phases) if len(kicks.phases) and not number else None
        yield _of_pass(min(_SITES_IN_A_PASS, len(kicks.sines) - lowest), lowest, phases, factors)


class CudaPeriods(Periods):
    def __init__(self, stages: Sequence[Stage]) -> None:
        self._kernels, self._graphs = [], Graphs()
        for stage in stages:
            self._kernels += [_of_gate(stage)] if isinstance(stage, Gate) else _of_kicks(stage)
        self._accumulate = on_complex_numbers("accumulate")

    @staticmethod
    def zeros(rows: int) -> Array:
        return cupy.zeros(LANES * rows)

    def run(self, block: Array, weights: np.ndarray, sums: Array = None) -> None:
        def launch(_number: int, weight_at: Array) -> None:
            if sums is not None:
                entries = len(block) // 2
                self._accumulate(entries, sums, block, np.int64(entries), weight_at)
            for kernel in self._kernels:
                kernel(block)

        if len(weights) == 1 and sums is None:  # such blocks come and go, so a graph would not pay
            launch(0, None)
            return
        addresses = block.data.ptr, None if sums is None else sums.data.ptr
        self._graphs.run(addresses, launch, weights)
