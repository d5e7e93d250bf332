"""What the leapfrog costs on each backend, in products of the Chebyshev recurrence there.

The rates are fixed rather than timed, so that the same command always takes the same schemes.
`run/benchmark kernels` measures them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from slepc_mbl.kernels.simd import register_bytes
from slepc_mbl.kernels.updates import LANES
from slepc_mbl.model.matrix_statistics import MatrixStatistics

_CPU_CHAIN, _CPU_STORED = {4: 0.39, 8: 0.76}, {4: 0.57, 8: 1.15}  # with AVX-512, by precision
_CPU_SNAPSHOT_ROWS = 80_000  # a snapshot's calls from Python take as long as this many rows do
# Estimates for an H100, which multiplies a row in about 12 ps. They have not been measured.
_GPU_LAUNCH_ROWS = 170_000  # a launch within a graph takes 2 µs
_GPU_SNAPSHOT_ROWS = 4_000_000


class StepShape(NamedTuple):
    statistics: MatrixStatistics
    dimension: int
    itemsize: int
    extra_states: int
    waves: int


class Rates(NamedTuple):
    step: Callable[[StepShape], float]  # of one wave and copy
    snapshot: Callable[[int], float]  # Python's share of one vector, from the dimension
    sums: float  # of adding a state to its sums
    relaxing: float  # the factor by which relaxation lengthens a step
    cores: int  # that it is worth, on the low side; this sets only how often a solver pauses


def _cpu_step(shape: StepShape) -> float:
    wide, statistics, extra = register_bytes() == 64, shape.statistics, shape.extra_states
    if not statistics.matrix_free:
        return _CPU_STORED[shape.itemsize] * (1 + (0.13 if wide else 0.15) * extra)
    # Short chains and short segments leave panels and registers partly empty.
    width = register_bytes() // shape.itemsize
    empty = (1 + 340 * width / shape.dimension) * (1 + width / 2 / statistics.segment_rows)
    by_registers = 1 + 0.28 * extra if wide else 1.3 * (1 + 0.21 * extra)
    return _CPU_CHAIN[shape.itemsize] * by_registers * empty


def _gpu_product(dimension: int) -> float:
    """A Chebyshev product with its share of a launch, over one without."""
    return 1 + _GPU_LAUNCH_ROWS / (LANES * dimension)


def _gpu_step(shape: StepShape) -> float:
    """A GPU is bound by the bytes that it moves, and for a short chain by its launches."""
    entries = shape.statistics.entries_in_a_row + 2
    moved = shape.itemsize / 8 * (1 + shape.extra_states / entries)
    launch = _GPU_LAUNCH_ROWS / (shape.waves * shape.statistics.copies * shape.dimension)
    return (moved + launch) / _gpu_product(shape.dimension)


RATES = {
    "cpu": Rates(_cpu_step, lambda n: _CPU_SNAPSHOT_ROWS / n, sums=0.3, relaxing=1.07, cores=1),
    "cuda": Rates(
        _gpu_step,
        lambda n: _GPU_SNAPSHOT_ROWS / n / _gpu_product(n),
        sums=0.3,
        relaxing=1.05,
        cores=50,
    ),
}
