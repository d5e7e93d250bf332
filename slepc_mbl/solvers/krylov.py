"""Drive a SLEPc EPS until it has every wanted level.

One Krylov sequence sees only one copy of a degenerate level, and Davidson methods can skip levels.
So a result stands only after a probe, or a fresh solve with the known vectors deflated, finds
nothing more in the window.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from slepc_mbl.errors import ConvergenceError, root_cause
from slepc_mbl.operators.device import host_array
from slepc_mbl.sizing import GUARD_LEVELS, krylov_basis_size
from slepc_mbl.solvers.polish import polish
from slepc_mbl.solvers.probe import finds_nothing
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.ritz import distances, keep_nearest, rayleigh_ritz

_MAX_RESTARTS = 2000
_MAX_RESIDUAL = 1e-4  # of the window's width; above it, "nearest" means little


class InaccurateError(ConvergenceError):
    """A failure that another shift, or tighter inner solves, may cure."""


def run_eps(eps: SLEPc.EPS) -> None:
    try:
        eps.solve()
    except BaseException as error:
        eps.incRef()  # destroying an interrupted EPS crashes SLEPc, so let it leak
        raise root_cause(error) from None


def new_eps(problem: Problem, matrix: PETSc.Mat) -> SLEPc.EPS:
    eps = problem.own(SLEPc.EPS().create(problem.layout.comm))
    eps.setOperators(matrix)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setTolerances(problem.request.tol, _MAX_RESTARTS)
    eps.setMonitor(lambda *_: problem.meter.count(0))
    return eps


def _converged_vectors(problem: Problem, eps: SLEPc.EPS) -> np.ndarray:
    """A view of the EPS's own basis where possible: a copy would raise the peak memory by half."""
    count, rows = eps.getConverged(), problem.layout.rows
    basis = eps.getBV()
    columns = []
    in_place = problem.basis_device.name == "cpu" and basis.getType() in ("svec", "mat")
    for index in range(count):
        column = basis.getColumn(index)
        entries = host_array(column, "rw" if in_place else "r")
        columns.append(entries.ctypes.data if in_place else entries.copy())
        del entries
        basis.restoreColumn(index, column)
    basis.destroy()
    if not in_place or rows == 0:
        return np.array(columns).reshape(count, rows) if rows else np.empty((count, 0))
    stride = columns[1] - columns[0] if count > 1 else 8 * rows

    class Storage:
        __array_interface__ = {  # noqa: RUF012
            "version": 3,
            "typestr": "<f8",
            "shape": (count, rows),
            "strides": (stride, 8),
            "data": (columns[0], False),
        }

    return np.asarray(Storage())


def _solve_for(
    problem: Problem, eps: SLEPc.EPS, count: int, known: np.ndarray, diagnose: Callable[[], None]
) -> np.ndarray:
    room = problem.layout.dimension - len(known)
    count = min(count, room)
    chosen = PETSc.Options().getInt(f"{eps.getOptionsPrefix() or ''}eps_ncv", 0)
    # Explicit restarts throw the basis away, so those methods get room to need none.
    usual = krylov_basis_size(count) * (2 if eps.getType() in ("lanczos", "arnoldi") else 1)
    size = min(room, max(chosen, count + 1) if chosen else usual)
    projected = PETSc.Options().getInt(f"{eps.getOptionsPrefix() or ''}eps_mpd", size)
    eps.setDimensions(count, size, min(size, projected))
    vectors = [problem.basis_device.zeros(problem.layout.comm, len(row)) for row in known]
    for vector, row in zip(vectors, known, strict=True):
        host_array(vector, "w")[:] = row
    if vectors:
        eps.setDeflationSpace(vectors)
        # The default start is the same each time, and has no part in the copies that it missed.
        start = problem.basis_device.zeros(problem.layout.comm, problem.layout.rows)
        host_array(start, "w")[:] = problem.random.standard_normal(problem.layout.rows)
        eps.setInitialSpace([start])
        vectors.append(start)
    for vector in vectors:
        vector.destroy()
    run_eps(eps)
    diagnose()
    if eps.getConverged() < count:
        raise ConvergenceError(
            f"The eigensolver (EPS {eps.getType()}) stopped after {eps.getIterationNumber()} "
            f"iterations with {eps.getConverged()} of {count} pairs. Raise -eps_max_it or -eps_ncv."
        )
    return _converged_vectors(problem, eps)


def _refined(problem: Problem, vectors: np.ndarray) -> Eigenpairs:
    pairs = rayleigh_ritz(problem, vectors)
    if pairs.residuals.max() > _MAX_RESIDUAL * max(1.0, np.ptp(pairs.energies)):
        raise InaccurateError(
            f"The eigensolver's pairs have true residuals up to {pairs.residuals.max():.1e}. "
            "Lower -st_ksp_rtol, or try -mbl_solver chebyshev."
        )
    return pairs


def nearest_levels(
    problem: Problem, eps: SLEPc.EPS, shift: float, diagnose: Callable[[], None] = lambda: None
) -> Eigenpairs:
    """`eps` finds the levels nearest `shift`. `diagnose` raises if an inner solve has failed."""
    layout, nev, offset = problem.layout, problem.nev, abs(shift - problem.sigma)
    count = nev + GUARD_LEVELS
    pairs = _refined(problem, _solve_for(problem, eps, count, np.empty((0, layout.rows)), diagnose))
    complete_to, count = -np.inf, 1
    while len(pairs.energies) < layout.dimension:
        reach = np.sort(distances(problem, pairs))[:nev][-1]
        if len(pairs.energies) >= nev:
            if reach <= max(complete_to, 0.0) + problem.tie:
                break
            known_reach = np.abs(pairs.energies - shift).max() - offset
            on_cpu = problem.device.name == "cpu"  # the probe would be slow beside a GPU
            if on_cpu and finds_nothing(problem, pairs.vectors, reach, known_reach):
                break
        known = pairs.vectors.copy()  # the next solve overwrites the EPS's basis
        found = _refined(problem, _solve_for(problem, eps, count, known, diagnose))
        complete_to = np.abs(found.energies - shift).min() - offset
        pairs = rayleigh_ritz(problem, np.vstack((known, found.vectors)))
        if len(pairs.energies) <= len(known):
            raise InaccurateError(
                f"The eigensolver (EPS {eps.getType()}) keeps returning the same levels, so some "
                "may be missing. Try -mbl_solver chebyshev."
            )
        count = min(2 * count, nev)
    return keep_nearest(problem, polish(problem, pairs))


def solve_edge(problem: Problem) -> Eigenpairs:
    """Plain restarted Lanczos, for a target at an edge of the spectrum."""
    spectrum = problem.spectrum
    lower = problem.sigma < spectrum.centre
    eps = new_eps(problem, problem.matrix)
    which = SLEPc.EPS.Which
    eps.setWhichEigenpairs(which.SMALLEST_REAL if lower else which.LARGEST_REAL)
    eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
    tol = max(min(problem.request.tol, 1e-9) / 10, spectrum.rounding)
    eps.setTolerances(tol, PETSc.Options().getInt("eps_max_it", _MAX_RESTARTS))
    return nearest_levels(problem, eps, spectrum.e_min if lower else spectrum.e_max)
