"""An eigensolver's memory and time, before anything is allocated."""

from __future__ import annotations

import math

from slepc_mbl.kernels.updates import LANES
from slepc_mbl.model.matrix_statistics import MatrixStatistics
from slepc_mbl.operators.base import OperatorSize
from slepc_mbl.request import Request
from slepc_mbl.solvers import dense
from slepc_mbl.solvers.dispatch import SOLVERS, uses_dense, uses_lanczos
from slepc_mbl.solvers.sizing import Forecast, Memory, Pace, RankBytes

_SCRATCH_VECTORS = 12
_WIDER_BAND = 1.1
COMPILER_BYTES = 110e6  # about half of it, once the kernels are in the cache
# From whole samples at L = 12 to 18: Python's share, and all that is done with the basis.
_OVERHEAD_FLOPS, _DENSE_PASSES = 1e9, 6


def _earlier_pairs(request: Request, largest_slice: Request) -> int:
    """Those that other slices have found, and of which some lie beyond the window."""
    return request.nev + largest_slice.nev if largest_slice.nev < request.nev else 0


def basis_size(dimension: int, request: Request) -> int:
    solver = SOLVERS[request.solver]
    _, largest = solver.slicing(dimension, request)
    return solver.costs.basis_size(dimension, largest) + _earlier_pairs(request, largest)


def operator_bytes(size: OperatorSize, ranks: int) -> float:
    """On each rank, with the compiler."""
    return COMPILER_BYTES + size.bytes_on_each_rank + size.host_bytes / ranks


def halo_bytes(size: OperatorSize, ranks: int) -> float:
    """Of one vector."""
    if size.matrix_free or ranks == 1:
        return min(ranks - 1, 1 + math.log2(ranks) / 2) * 8 * size.dimension / ranks
    return min(ranks, 1 + size.entries_in_a_row / 2) * 8 * size.dimension / ranks  # from any rank


def memory(size: OperatorSize, request: Request, ranks: int) -> Memory:
    """Above start-up."""
    n, wanted = size.dimension, min(request.nev, size.dimension)
    host = operator_bytes(size, ranks)
    if uses_dense(n, request):
        own = dense.memory(n, size.entry_bytes, request)
        return own._replace(host=host + own.host)
    solver, vector, halo = SOLVERS[request.solver], 8 * n / ranks, halo_bytes(size, ranks)
    stored = size.entry_bytes * n / ranks  # a complex vector takes two lanes
    _, largest = solver.slicing(n, request)
    nev, columns = min(wanted, largest.nev), solver.costs.basis_size(n, largest)
    earlier = _earlier_pairs(request, largest)
    own = solver.costs.memory(size, largest, RankBytes(ranks, vector, halo))
    host += own.host + (LANES * request.traits.work_blocks + _SCRATCH_VECTORS + nev / 8) * vector
    host += (LANES + 6) * halo  # with its index lists
    if request.device == "cpu" or request.basis_memory == "host":
        return Memory(host + (columns + earlier) * stored, own.device)
    # A GPU has no pages that cost nothing until they are used. So the basis counts with the levels
    # by which a band may be wider than asked, and the slices count twice while they are joined.
    vectors = max(_WIDER_BAND * columns, wanted) + earlier + nev / 8
    return Memory(host, own.device + vectors * stored)


def dense_step_flops(n: int, columns: int, multiplies: int) -> float:
    return _OVERHEAD_FLOPS + multiplies * _DENSE_PASSES * n * columns**2


def forecast(
    n: int, request: Request, statistics: MatrixStatistics, h: float, pace: Pace
) -> Forecast:
    """The time on one core of a CPU, and the likely scheme."""
    multiplies = 4 if statistics.is_complex else 1
    if uses_dense(n, request):
        return Forecast(pace.flop * (_OVERHEAD_FLOPS / 8 + dense.flops(n, request) * multiplies))
    solver = SOLVERS[request.solver]
    slices, largest = solver.slicing(n, request)
    iterations = solver.costs.forecast(n, largest, statistics, h, pace)
    at_edge = request.target is None and uses_lanczos(request, request.epsilon)
    flops = dense_step_flops(n, solver.costs.basis_size(n, largest), multiplies)
    seconds = slices * (iterations.seconds + pace.flop * flops)
    return Forecast(seconds, "" if at_edge else iterations.scheme)
