"""The check that every solver's result must pass before it is reported."""

from __future__ import annotations

import numpy as np

from slepc_mbl.errors import ConvergenceError
from slepc_mbl.solvers.problem import Eigenpairs, Problem
from slepc_mbl.solvers.ritz import residual_norms

_ORTHONORMAL = 1e-10


def check(problem: Problem, pairs: Eigenpairs) -> Eigenpairs:
    """Trusts nothing that the solver says; the pairs come back with their true residuals."""
    energies, vectors = pairs.energies, pairs.vectors
    tol, rounding = problem.request.tol, problem.spectrum.rounding
    if len(energies) != problem.nev:
        raise ConvergenceError(
            f"The eigensolver found {len(energies)} distinct pairs of {problem.nev}. "
            "Raise -eps_max_it, or try another -mbl_solver."
        )
    residuals = residual_norms(problem, energies, vectors)
    worst = residuals.max()
    if not worst <= tol:
        if worst < 100 * rounding:
            mend = f"That is rounding error at these energies: raise -eps_tol above {worst:.0e}."
        else:
            mend = problem.request.traits.if_inaccurate
        raise ConvergenceError(f"A true residual is {worst:.1e}, above -eps_tol {tol:g}. {mend}")
    overlap = np.abs(problem.layout.sum(vectors @ vectors.T) - np.eye(len(vectors))).max()
    if not overlap <= max(_ORTHONORMAL, tol):
        raise ConvergenceError(
            f"The eigenvectors are {overlap:.1e} from orthonormal. Try another -mbl_solver."
        )
    if np.any(np.diff(energies) < 0):
        raise ConvergenceError("The levels are out of order. Try another -mbl_solver.")
    return pairs._replace(residuals=residuals)
