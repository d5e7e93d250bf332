"""The paper's method: shift-invert Lanczos, with MINRES and the row-norm preconditioner inside.

All of it is only the default. PETSc's options are applied last, so the user's win.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from slepc_mbl.errors import InputError
from slepc_mbl.plugin.matrices import aij_matrix
from slepc_mbl.plugin.rownorm import RowNormPC
from slepc_mbl.request import DEFAULT_TOL
from slepc_mbl.solvers.krylov import InaccurateError, nearest_levels, new_eps
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.shift_invert.inner_solve import InnerSolve

_DAVIDSON = ("jd", "gd")
# Shifts to try, in level spacings from the target. A shift on a level makes the system singular.
_DISPLACEMENTS = (0.0, 0.37, -0.83)


@contextmanager
def _default_options(defaults: dict[str, object]) -> Iterator[None]:
    """For settings that petsc4py has no method for."""
    options = PETSc.Options()
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options.setValue(name, defaults[name])
    try:
        yield
    finally:
        for name in added:
            options.delValue(name)


def _defaults(problem: Problem) -> dict[str, object]:
    defaults: dict[str, object] = {"st_pc_jacobi_abs": True, "eps_lanczos_reorthog": "full"}
    factorizes = problem.request.factorizes
    if factorizes and PETSc.Sys.hasExternalPackage("mumps"):
        defaults["st_pc_factor_mat_solver_type"] = "mumps"
        defaults["st_mat_mumps_icntl_14"] = defaults["mat_mumps_icntl_14"] = 100  # room to pivot
    elif factorizes:
        defaults["st_pc_factor_mat_ordering_type"] = "nd"
        if problem.layout.comm.size > 1 and "st_pc_factor_mat_solver_type" not in PETSc.Options():
            raise InputError(
                "This PETSc has no MUMPS, so it can't factorize over several ranks. Use "
                "-mbl_ranks_per_sample 1, or a PETSc with MUMPS."
            )
    return defaults


def _set_linear_defaults(problem: Problem, ksp: PETSc.KSP, rtol: float) -> None:
    ksp.setType(PETSc.KSP.Type.MINRES)
    ksp.setTolerances(rtol=rtol, max_it=min(1000 + 40 * problem.layout.dimension, 2**31 - 1))
    _set_default_preconditioner(ksp)


def _set_default_preconditioner(ksp: PETSc.KSP) -> None:
    options, pc = PETSc.Options(), ksp.getPC()
    kind = options.getString("st_pc_type", "python")
    pc.setType(kind)
    if kind == "python" and not options.hasName("st_pc_python_type"):
        pc.setPythonContext(RowNormPC())
    pc.destroy()


def _solve_at(problem: Problem, matrix: PETSc.Mat, shift: float, tol: float) -> Eigenpairs:
    eps = new_eps(problem, matrix)
    transform = problem.own(eps.getST())
    ksp = problem.own(transform.getKSP())
    davidson = PETSc.Options().getString("eps_type", "") in _DAVIDSON
    # An error in a solve reaches the residual times the level's distance from the shift.
    rtol = max(tol / 10, 1e-14)
    if davidson:
        eps.setExtraction(SLEPc.EPS.Extraction.HARMONIC)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        eps.setTolerances(tol, 100_000)
        _set_default_preconditioner(ksp)
    else:
        transform.setType(SLEPc.ST.Type.SINVERT)
        _set_linear_defaults(problem, ksp, rtol)
    with _default_options(_defaults(problem)):
        eps.setFromOptions()
        # -eps_tol bounds the true residual, which is the inverse's times up to ‖H − σ‖.
        outer_tol = max(tol / (2 if davidson else problem.spectrum.radius + 1), 1e-15)
        eps.setTolerances(outer_tol, eps.getTolerances()[1])  # older slepc4py resets one left out
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        eps.setTarget(shift)
        if transform.getType() != SLEPc.ST.Type.SINVERT:
            return nearest_levels(problem, eps, shift)
        transform.setShift(shift)

        inner = problem.own(PETSc.KSP().create(problem.layout.comm))
        inner.setOptionsPrefix("st_")
        _set_linear_defaults(problem, inner, rtol)
        context = InnerSolve(problem, eps, inner, shift)
        inner.setFromOptions()
        outer = problem.own(PETSc.KSP().createPython(context, problem.layout.comm))
        outer.setOptionsPrefix("st_outer_")
        problem.own(outer.getPC()).setType(PETSc.PC.Type.NONE)
        transform.setKSP(outer)
        return nearest_levels(problem, eps, shift, context)


def _level_spacing(problem: Problem) -> float:
    """For a Gaussian density of states, at its peak; levels are further apart elsewhere."""
    return 0.7 * problem.spectrum.radius / problem.layout.dimension


def solve_sinvert(problem: Problem) -> Eigenpairs:
    assembled = problem.request.mat_type == "aij"
    matrix = problem.own(aij_matrix(problem.operator)) if assembled else problem.matrix
    tol = min(problem.request.tol, DEFAULT_TOL)  # looser vectors could hide a level or a gap
    spacing = _level_spacing(problem)
    # A target at an edge is known to be on a level.
    at_edge = np.abs(np.array(problem.spectrum) - problem.sigma).min() < 1e-3 * spacing
    displacements = _DISPLACEMENTS[1:] if at_edge else _DISPLACEMENTS
    for displacement in displacements:
        last = displacement == displacements[-1]
        mark = problem.mark()
        try:
            pairs = _solve_at(problem, matrix, problem.sigma + displacement * spacing, tol)
            if last or pairs.residuals.max() <= problem.request.tol:
                break
        except InaccurateError:
            if last:
                raise
        problem.release_to(mark)
        tol /= 10
    return pairs
