"""All levels at once: by LAPACK or cuSOLVER, or by sorting a diagonal."""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy import linalg

from slepc_mbl.arrays import Array, beside, module_of, on_host, to_host
from slepc_mbl.backends.cpu import CPU, Backend
from slepc_mbl.errors import ConvergenceError
from slepc_mbl.request import Request
from slepc_mbl.solvers.block.schemes import DENSE_FLOPS
from slepc_mbl.solvers.problem import Eigenpairs, Problem, Spectrum
from slepc_mbl.solvers.ritz import residual_norms
from slepc_mbl.solvers.sizing import GPU_SCRATCH_BYTES, Memory

LARGEST_FOR_EVD = 32_766  # that driver counts its workspace of 2n² in 32 bits
_SMALLEST_FOR_A_GPU = 500
_SMALLEST_FOR_TWO_STAGES = 2000  # the matrix then outgrows the caches, which slows one stage most
_TRACE_ROUNDING = 1e-12  # for each level, relative to the largest


def memory(n: int, entry_bytes: int, request: Request) -> Memory:
    wanted = min(request.nev, n)
    on_gpu = request.device != CPU.name and n >= _SMALLEST_FOR_A_GPU
    vectors = n + 300 if request.levels_only else 3 * (n + wanted)
    return Memory(entry_bytes * n * vectors, on_gpu * (GPU_SCRATCH_BYTES + 6 * entry_bytes * n**2))


def flops(n: int, request: Request) -> float:
    return (2 if request.levels_only else DENSE_FLOPS) * n**3


@cache
def _two_stage_routine(is_complex: bool) -> Any:
    """SciPy doesn't wrap it, but as a rule links to a LAPACK that has it."""
    library, name = ctypes.CDLL(linalg.lapack._flapack.__file__), "zhe" if is_complex else "dsy"
    found = (getattr(library, f"{prefix}{name}ev_2stage_", None) for prefix in ("scipy_", ""))
    return next(filter(None, found), None)


def _levels_alone(matrix: np.ndarray) -> np.ndarray:
    """It overwrites the matrix."""
    n, is_complex = len(matrix), np.iscomplexobj(matrix)
    if n < _SMALLEST_FOR_TWO_STAGES or not (routine := _two_stage_routine(is_complex)):
        return linalg.eigvalsh(matrix, driver="ev", overwrite_a=True, check_finite=False)
    levels, size, info = np.empty(n), np.array(n, np.int32), np.zeros((), np.int32)
    matrix, work = np.asfortranarray(matrix), np.zeros(1, matrix.dtype)
    for is_query in (True, False):
        work = work if is_query else np.empty(int(work[0].real), matrix.dtype)
        length = np.array(-1 if is_query else len(work), np.int32)
        arrays = size, matrix, size, levels, work, length, *[np.empty(3 * n)] * is_complex, info
        letter = ctypes.c_size_t(1)  # Fortran takes each text's length last
        routine(b"N", b"L", *(ctypes.c_void_p(a.ctypes.data) for a in arrays), letter, letter)
    return levels if not info else np.full(n, np.nan)


def _diagonalized(matrix: Array, levels_only: bool) -> tuple[np.ndarray, Array]:
    """The eigenvalues, and any vectors as rows."""
    if not on_host(matrix):
        solver = module_of(matrix).linalg
        values, vectors = (solver.eigvalsh(matrix), matrix) if levels_only else solver.eigh(matrix)
        return to_host(values), vectors.T
    if levels_only:
        return _levels_alone(matrix), None
    driver = "evd" if len(matrix) <= LARGEST_FOR_EVD else "evr"
    values, vectors = linalg.eigh(matrix, driver=driver, overwrite_a=True, check_finite=False)
    return values, vectors.T


def _nearest(problem: Problem, levels: np.ndarray) -> np.ndarray:
    """Their places, in ascending order of the levels."""
    nearest = np.argsort(np.abs(levels - problem.sigma), kind="stable")[: problem.nev]
    return nearest[np.argsort(levels[nearest], kind="stable")]


def _check_traces(values: np.ndarray, traces: np.ndarray) -> None:
    size = max(np.abs(values).max(), 1.0)
    for power, trace in enumerate(traces, 1):
        if not (error := abs((values**power).sum() - trace)) <= (
            _TRACE_ROUNDING * len(values) * size**power
        ):
            raise ConvergenceError(
                f"The levels miss the trace of the matrix's power {power} by {error:.1e}. Drop "
                "-mbl_levels_only, or use another LAPACK."
            )


def solve_dense(problem: Problem, backend: Backend) -> Eigenpairs:
    """It also sets the problem's spectrum, since it finds the edges on the way."""
    layout, levels_only = problem.layout, problem.request.levels_only
    backend = backend if layout.dimension >= _SMALLEST_FOR_A_GPU else CPU
    (matrix, levels_of, traces), levels, rows = problem.whole_matrix(backend), None, None
    if layout.comm.rank == 0:
        values, rows = _diagonalized(matrix, levels_only)
        levels, matrix = levels_of(values), None
    levels, traces = layout.comm.bcast((levels, traces))
    _check_traces(problem.eigenvalues(levels), traces)
    problem.set_spectrum(Spectrum(float(levels.min()), float(levels.max())))
    nearest = _nearest(problem, levels)
    energies = levels[nearest]
    if levels_only:  # LAPACK's own bound stands in for the residuals
        errors = np.full(problem.nev, problem.spectrum.rounding)
        return Eigenpairs(energies, errors, np.empty((0, layout.rows), problem.dtype))
    rows = rows if rows is None else rows[beside(rows, nearest)]
    vectors = backend.xp.asarray(layout.scatter(rows, problem.nev, problem.dtype))
    return Eigenpairs(energies, residual_norms(problem, energies, vectors), vectors)


def solve_diagonal(problem: Problem, diagonal: np.ndarray) -> Eigenpairs:
    """From this rank's levels. It also sets the problem's spectrum."""
    layout = problem.layout
    problem.set_spectrum(Spectrum(-layout.largest(-diagonal), layout.largest(diagonal)))
    ours = _nearest(problem, diagonal)
    levels, rows = (layout.joined(each) for each in (diagonal[ours], ours + layout.first_row))
    nearest = _nearest(problem, levels)
    vectors = rows[nearest, None] == layout.first_row + np.arange(layout.rows)
    return Eigenpairs(levels[nearest], np.zeros(problem.nev), vectors.astype(problem.dtype))
