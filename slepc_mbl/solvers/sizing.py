"""The terms in which solvers and tasks state their needs, before anything is allocated."""

from __future__ import annotations

from typing import NamedTuple

from slepc_mbl.arrays import GPU_CHUNK
from slepc_mbl.machine.memory import Machine
from slepc_mbl.machine.units import format_bytes
from slepc_mbl.model.matrix_statistics import MatrixStatistics
from slepc_mbl.operators.base import OperatorSize

_ENTRIES_FOR_ONE_CHAIN_ROW = 7  # stored ones that take as long as a matrix-free row
_FOR_COMPLEX_ENTRIES = 1.5
GUARD_LEVELS = 3  # found beyond the wanted ones, to mark where the window ends
# On a GPU: the workspace and code of its libraries, and the temporary arrays of work in chunks.
GPU_SCRATCH_BYTES = 300e6 + 4 * 8 * GPU_CHUNK


class RankBytes(NamedTuple):
    """The bytes that one rank holds."""

    ranks: int
    vector: float
    halo: float  # of one vector


class Memory(NamedTuple):
    """The bytes that one rank needs."""

    host: float
    device: float

    def fits(self, machine: Machine) -> bool:
        return self.host <= machine.host_bytes and self.device <= machine.device_bytes

    def shortage(self, machine: Machine, ranks: int) -> str:
        on_host = self.host > machine.host_bytes
        need, free = (
            (self.host, machine.host_bytes) if on_host else (self.device, machine.device_bytes)
        )
        return (
            f"about {format_bytes(need)} of {'' if on_host else 'GPU '}memory on each of {ranks} "
            f"rank(s), but each has {format_bytes(free)}"
        )


def gpu_operator_bytes(size: OperatorSize, ranks: int) -> Memory:
    """Each GPU holds all of the matrix, and once more by halves. Its host gathers that."""
    return Memory(2 * size.host_bytes * (ranks > 1), GPU_SCRATCH_BYTES + 2 * size.device_bytes)


class Pace(NamedTuple):
    """Seconds on this machine."""

    row: float  # for each row of a product, in a Chebyshev step on the matrix-free chain
    flop: float  # in a product of dense matrices

    def row_of(self, statistics: MatrixStatistics) -> float:
        stored = 0.0 if statistics.matrix_free else statistics.entries_in_a_row
        stored *= _FOR_COMPLEX_ENTRIES if statistics.is_complex else 1
        return self.row * max(1.0, stored / _ENTRIES_FOR_ONE_CHAIN_ROW)


class Forecast(NamedTuple):
    seconds: float  # on one core
    scheme: str = ""


def krylov_basis_size(levels: int) -> int:
    return max(2 * (levels - GUARD_LEVELS), levels + 15)
