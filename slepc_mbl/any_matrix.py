"""The block solver on a user's own matrix."""

from __future__ import annotations

import math
import numbers
import sys
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from slepc_mbl.arrays import to_host
from slepc_mbl.backends.select import select_backend, survey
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
from slepc_mbl.request import BLOCK, DEFAULT_TOL, REACHABLE, Request
from slepc_mbl.solvers import planning
from slepc_mbl.solvers.dispatch import find_eigenpairs
from slepc_mbl.solvers.problem import Problem

_HEEDED = ("mbl_device", "mbl_basis_memory", "mbl_cpu_fallback")
_BEATEN = {"eps_nev": "k", "eps_target": "sigma", "mbl_epsilon": "sigma", "eps_tol": "tol"}


def _checked_arguments(k: int, sigma: float | None, tol: float) -> dict[str, object]:
    def is_real(value: Any) -> bool:
        plain = value.item() if isinstance(value, np.ndarray) and not value.ndim else value
        return isinstance(plain, numbers.Real) and math.isfinite(plain)

    if not (is_real(k) and k >= 1 and k % 1 == 0):
        raise InputError(f"k is {k!r}. Ask for a whole number of levels, 1 or more.")
    if not (sigma is None or is_real(sigma)):
        raise InputError(f"sigma is {sigma!r}. Give a finite real number, or None.")
    if not (is_real(tol) and tol >= 0):
        raise InputError(f"tol is {tol!r}. Give a positive number, or 0 for the least possible.")
    return {"k": int(k), "sigma": None if sigma is None else float(sigma), "tol": float(tol)}


def _refuse_other_levels(sigma: float | None, which: str | None, M: Any) -> None:
    if M is not None:
        raise InputError("M asks for a generalized problem, which eigsh can't solve. Pass M=None.")
    if which is not None and (which != "LM" or sigma is None):
        raise InputError(
            f"which={which!r} asks for other levels than those nearest sigma. Leave it out, and "
            "write sigma=-1e300 for the lowest levels, sigma=1e300 for the highest, or sigma=0 for "
            "the smallest in size."
        )


def _require_determined(energies: np.ndarray, error: float, tol: float, entry: float) -> None:
    """The error must be small beside the levels, their spacing or a typical `entry`."""
    spacing = np.ptp(energies) / max(1, len(energies) - 1)
    if error > max(tol, 1e-6 * entry, 1e-6 * np.abs(energies).max(), 0.1 * spacing):
        raise ConvergenceError(
            f"Rounding at this matrix's scale is {error:.0e}, which leaves the levels near sigma "
            "undetermined. Remove the rows with huge entries, such as penalties, or use a direct "
            "solver."
        )


def _require_room(size: OperatorSize, request: Request, machine: Machine) -> None:
    if size.dimension > machine.most_rows:
        raise InputError(
            f"The matrix has {size.dimension:,} rows, and a GPU's kernels can count only "
            f"{machine.most_rows:,}. Pass device='cpu'."
        )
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
    A: Any,
    k: int = 50,
    sigma: float | None = None,
    tol: float = DEFAULT_TOL,
    *,
    return_eigenvectors: bool = True,
    which: str | None = None,
    M: None = None,
    v0: Any = None,
    ncv: Any = None,
    maxiter: Any = None,
    device: str | None = None,
) -> Any:
    """The `k` eigenpairs nearest `sigma` of a symmetric or Hermitian matrix, by the block solver.

    Args:
        A: A SciPy sparse matrix, a NumPy array, or an operator of QuSpin or QuTiP, which the
            calling rank solves alone; or an assembled `PETSc.Mat`, whose ranks all make this call.
            It is left unchanged. One of CuPy's matrices is solved on its own GPU.
        k: The number of eigenpairs.
        sigma: The target; by default halfway between the lowest and the highest level.
        tol: A bound on every residual ‖Ax − λx‖. It shrinks with a matrix whose entries are small.
            Where rounding makes it unreachable, a warning gives the residual that was reached.
        return_eigenvectors: If it is false, the levels come back alone.
        which: Only "LM" beside a sigma, which in SciPy asks for the same levels.
        M: Only None.
        v0: Ignored, so that SciPy's calls work.
        ncv: Ignored.
        maxiter: Ignored.
        device: "cpu" or "cuda"; by default `-mbl_device`.

    Returns:
        The levels in ascending order, and their orthonormal vectors as columns. For a distributed
        matrix, each rank gets its own rows of those. They are NumPy arrays, or CuPy's for a CuPy
        matrix.

    Raises:
        ValueError: For a matrix that is not square, not Hermitian, not finite or too large, and
            for other bad input.
        ConvergenceError: In place of pairs that fail their checks, or that rounding swamps.

    Example:
        >>> path = np.eye(3, k=1) + np.eye(3, k=-1)
        >>> eigsh(path, k=1, sigma=1.0)[0].round(6).tolist()
        [1.414214]
    """
    comm = as_mpi(A.getComm() if isinstance(A, PETSc.Mat) and A.handle else MPI.COMM_SELF)
    options, gpu = all_options(), None
    if type(A).__module__.startswith("cupy"):
        entries = A if hasattr(A, "device") else A.data
        A, gpu, device = A.get(), entries.device, device or "cuda"
    options |= {} if device is None else {"mbl_device": str(device)}

    def prepare() -> tuple[tuple[Any, list[Any]], dict[str, object]]:
        _refuse_other_levels(sigma, which, M)
        heeded = {f"-{name}": parse_option(options, name) for name in _HEEDED}
        return (as_matrix(A), list(heeded.values())), _checked_arguments(k, sigma, tol) | heeded

    matrix, (device_name, basis_memory, fallback) = agreed(comm, prepare)
    notices = [
        f"-{name} is ignored, since eigsh's argument {argument} sets that."
        for name, argument in _BEATEN.items()
        if name in options
    ]
    request = Request(nev=int(k), solver=BLOCK, device=device_name, basis_memory=basis_memory)
    backend = select_backend(request, fallback, comm, notices.append, gpu and gpu.id)
    request = replace(request, device=backend.name, bounds_may_be_rough=True)
    size = size_of_matrix(matrix)
    _require_room(size, request, survey(comm, backend))

    with one_blas_thread(), backend.working():
        operator, unit, offset = scaled_operator(matrix, comm)
        bound = max(operator.norm_bound, 1.0)
        target = None if sigma is None else min(max((float(sigma) - offset) / unit, -bound), bound)
        goal = max(min(tol, tol / unit, 0.1), REACHABLE * bound)
        try:
            with Problem(
                operator, replace(request, target=target, tol=goal), backend, Meter()
            ) as problem:
                method, pairs = find_eigenpairs(problem)
                energies = unit * pairs.energies + offset
                vectors = (pairs.vectors if gpu else to_host(pairs.vectors)).T.copy(order="F")
        except ConvergenceError as error:
            cause = str(error).rpartition(". ")[0].replace("-eps_tol", "the goal of")
            raise ConvergenceError(
                f"{cause}, on the matrix divided by {unit:g}. Raise tol or move sigma."
            ) from error

    worst = np.hypot(unit * pairs.residuals, np.spacing(energies)).max()
    if method != "diagonal":
        hops = np.abs(operator.values)[operator.structure.pattern.codes]
        entry = unit * operator.layout.largest(
            np.median(hops, keepdims=True) if len(hops) else hops
        )
        _require_determined(energies, max(worst, unit * 1e-15 * operator.norm_bound), tol, entry)
    if 0 < tol < worst:
        notices.append(
            f"Rounding at this matrix's scale leaves residuals of {worst:.0e}, above tol."
        )
    if k > len(energies):
        notices.append(
            f"The matrix has fewer than {k} levels, so all {len(energies)} are returned."
        )
    for notice in notices:
        warnings.warn(notice, stacklevel=2)
    if gpu is not None:
        with gpu:
            energies, vectors = map(sys.modules["cupy"].asarray, (energies, vectors))
    return (energies, vectors) if return_eigenvectors else energies
