"""The memory and time of shift-invert."""

from __future__ import annotations

import numpy as np

from slepc_mbl.model.matrix_statistics import MatrixStatistics
from slepc_mbl.operators.base import OperatorSize
from slepc_mbl.request import Request
from slepc_mbl.solvers.sizing import (
    GPU_SCRATCH_BYTES,
    GUARD_LEVELS,
    Forecast,
    Memory,
    Pace,
    RankBytes,
    krylov_basis_size,
)

_MINRES_VECTORS = 11  # nine of its own, the solution and the preconditioner
_FUSED_VECTORS = 6
_SMALL_MATRICES = 6  # with a row and a column for each vector of the basis
_FACTOR_BYTES_PER_ENTRY = 0.3  # of the dense matrix; about what sparse LDLᵀ takes at L = 18 to 20
_FACTOR_FLOPS_PER_ENTRY = 1150  # of the dense matrix too, by MUMPS at L = 16 and 18
_ROWS_FOR_ONE_MINRES_ROW = 3  # a lone vector fills no register, and MINRES has its own passes
_MINRES_ITERATIONS = {1.0: 2.1, 3.0: 1.0, 5.0: 0.5, 10.0: 0.25, 100.0: 0.05}  # by h, in units of n


def basis_size(_dimension: int, request: Request) -> int:
    return krylov_basis_size(request.nev + GUARD_LEVELS) + 1


def largest_dense(nev: int) -> int:
    """Up to this dimension the basis would fill the sector."""
    return krylov_basis_size(nev + GUARD_LEVELS) + GUARD_LEVELS


def memory(size: OperatorSize, request: Request, held: RankBytes) -> Memory:
    small, matrix = 8 * _SMALL_MATRICES * basis_size(size.dimension, request) ** 2, 0.0
    if request.mat_type == "aij":
        factor = request.factorizes * _FACTOR_BYTES_PER_ENTRY * size.dimension / 8
        matrix = (8 * (size.entries_in_a_row + 1) + factor) * held.vector
    minres = _MINRES_VECTORS * held.vector + held.halo
    if request.device != "cpu":
        # PETSc gives every CUDA vector that spans several ranks a pinned copy on the host.
        basis = (request.basis_memory == "device") * basis_size(size.dimension, request)
        pinned = (held.ranks > 1) * (minres + basis * held.vector)
        pairs = bool(basis) * (request.nev + GUARD_LEVELS) * held.vector  # they come to the host
        device = GPU_SCRATCH_BYTES + minres + size.device_bytes / held.ranks
        return Memory(small + matrix + pinned + pairs, device + pairs)
    return Memory(small + matrix + minres + (held.ranks == 1) * _FUSED_VECTORS * held.vector, 0.0)


def forecast(
    n: int, request: Request, statistics: MatrixStatistics, h: float, pace: Pace
) -> Forecast:
    if request.factorizes:
        return Forecast(_FACTOR_FLOPS_PER_ENTRY * n**2 * pace.flop)
    strengths, counts = zip(*_MINRES_ITERATIONS.items(), strict=True)
    iterations = n * float(np.interp(h, strengths, counts))
    an_iteration = _ROWS_FOR_ONE_MINRES_ROW * (n + 1000) * pace.row_of(statistics)
    return Forecast((3 * request.nev + 30) * iterations * an_iteration)
