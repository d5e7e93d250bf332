"""The block solver on a user's own matrix."""

from __future__ import annotations

import math
import numbers
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from slepc_mbl.devices.select import select_device, survey
from slepc_mbl.errors import ConvergenceError, InputError
from slepc_mbl.kernels.updates import LANES
from slepc_mbl.machine.memory import Machine
from slepc_mbl.machine.process import one_blas_thread
from slepc_mbl.machine.ranks import agreed
from slepc_mbl.operators.base import OperatorSize
from slepc_mbl.operators.user_matrix import as_matrix, scaled_operator, size_of_matrix
from slepc_mbl.options.table import parse_option
from slepc_mbl.parallel.blocks import Meter
from slepc_mbl.plugin.library import all_options, as_mpi
from slepc_mbl.request import BLOCK, DEFAULT_TOL, Request
from slepc_mbl.solvers import planning
from slepc_mbl.solvers.dispatch import find_eigenpairs
from slepc_mbl.solvers.problem import Problem

_REACHABLE = 2e-13  # the least residual that rounding allows, over the bound on the norm
_HEEDED = ("mbl_device", "mbl_basis_memory", "mbl_cpu_fallback")
_BEATEN = {"eps_nev": "k", "eps_target": "sigma", "mbl_epsilon": "sigma", "eps_tol": "tol"}


def _checked_arguments(k: int, sigma: float | None, tol: float) -> dict[str, object]:
    def is_real(value: object) -> bool:
        return isinstance(value, numbers.Real) and math.isfinite(value)

    if not (is_real(k) and k >= 1 and k % 1 == 0):
        raise InputError(f"k is {k!r}. Ask for a whole number of levels, 1 or more.")
    if not (sigma is None or is_real(sigma)):
        raise InputError(f"sigma is {sigma!r}. Give a finite real number, or None.")
    if not (is_real(tol) and tol >= 0):
        raise InputError(f"tol is {tol!r}. Give a positive number, or 0 for the least possible.")
    return {"k": int(k), "sigma": None if sigma is None else float(sigma), "tol": float(tol)}


def _require_room(size: OperatorSize, request: Request, machine: Machine) -> None:
    if LANES * size.dimension > machine.max_index:
        raise InputError(
            f"The matrix can't fit: its {size.dimension:,} rows overflow PETSc's indices. Use a "
            "PETSc configured with --with-64-bit-indices."
        )
    if not (needed := planning.memory(size, request, machine.ranks)).fits(machine):
        raise InputError(
            f"The matrix can't fit: {request.nev} pairs need "
            f"{needed.shortage(machine, machine.ranks)}. Lower k, or spread a PETSc.Mat over more "
            "nodes."
        )


def eigsh(
    A: Any, k: int = 50, sigma: float | None = None, tol: float = DEFAULT_TOL
) -> tuple[np.ndarray, np.ndarray]:
    """The `k` eigenpairs nearest `sigma` of a real symmetric matrix, by the block solver.

    Args:
        A: A SciPy sparse matrix or a NumPy array, which the calling rank solves alone; or an
            assembled `PETSc.Mat`, whose ranks all make this call. It is left unchanged.
        k: The number of eigenpairs.
        sigma: The target; by default halfway between the lowest and the highest level.
        tol: A bound on every residual ‖Ax − λx‖. It shrinks with a matrix whose entries are small.
            Where rounding makes it unreachable, a warning gives the residual that was reached.

    Returns:
        The levels in ascending order, and their orthonormal vectors as columns. For a distributed
        matrix, each rank gets its own rows of those.

    Raises:
        ValueError: For a matrix that is complex, not square, not symmetric, not finite or too
            large, and for other bad input.
        ConvergenceError: In place of pairs that fail their checks.
    """
    comm = as_mpi(A.getComm() if isinstance(A, PETSc.Mat) and A.handle else MPI.COMM_SELF)
    options = all_options()

    def prepare() -> tuple[tuple[Any, list[Any]], dict[str, object]]:
        heeded = {f"-{name}": parse_option(options, name) for name in _HEEDED}
        return (as_matrix(A), list(heeded.values())), _checked_arguments(k, sigma, tol) | heeded

    matrix, (device_name, basis_memory, fallback) = agreed(comm, prepare)
    notices = [
        f"-{name} is ignored, since eigsh's argument {argument} sets that."
        for name, argument in _BEATEN.items()
        if name in options
    ]
    request = Request(nev=int(k), solver=BLOCK, device=device_name, basis_memory=basis_memory)
    device = select_device(request, fallback, comm, notices.append)
    request = replace(request, device=device.name, bounds_may_be_rough=True)
    size = size_of_matrix(matrix)
    _require_room(size, request, survey(comm, device))

    with one_blas_thread():
        operator, unit, offset = scaled_operator(matrix, comm)
        bound = max(operator.norm_bound, 1.0)
        target = None if sigma is None else min(max((sigma - offset) / unit, -bound), bound)
        goal = max(min(tol, tol / unit, 0.1), _REACHABLE * bound)
        try:
            with Problem(
                operator, replace(request, target=target, tol=goal), device, Meter()
            ) as problem:
                pairs = find_eigenpairs(problem)[1]
                energies, vectors = unit * pairs.energies + offset, pairs.vectors.T.copy(order="F")
        except ConvergenceError as error:
            cause = str(error).rpartition(". ")[0].replace("-eps_tol", "the goal of")
            raise ConvergenceError(
                f"{cause}, on the matrix divided by {unit:g}. Raise tol or move sigma."
            ) from error

    worst = np.hypot(unit * pairs.residuals, np.spacing(energies)).max()
    if 0 < tol < worst:
        notices.append(
            f"Rounding at this matrix's scale leaves residuals of {worst:.0e}, above tol."
        )
    if k > size.dimension:
        notices.append(
            f"The matrix has fewer than {k} levels, so all {size.dimension} are returned."
        )
    for notice in notices:
        warnings.warn(notice, stacklevel=2)
    return energies, vectors
